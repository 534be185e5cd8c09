"""One change: error beside the peers', and coverage on noise that breaks the paper's assumptions."""

import numpy as np
import peers
import report
from coverage_cases import CASES
from scenarios import ONE_CHANGE, batches, in_units

import cpxp


def _scenario(name: str, design: cpxp.Design, count: int) -> dict[str, float]:
    found: dict[str, list[np.ndarray]] = {}
    changed = np.diff(design.means(), axis=0)[0] != 0
    for x, rng in batches(design, count, name):
        x = in_units(x, rng)
        fit, scaled = cpxp.locate(x), peers.rescaled(x)
        low, high = fit.confidence_interval(0.95)
        estimates = {
            "cpxp": fit.tau,
            "Inspect": cpxp.locate(x, method="inspect").tau,
            "ESAC": [peers.esac(one) for one in scaled],
            "least squares": [peers.least_squares(one) for one in scaled],
        }
        values = {tool: np.abs(np.subtract(taus, design.tau)) for tool, taus in estimates.items()} | {
            "coverage": (low <= design.tau) & (design.tau <= high),
            "width": high - low + 1,
            "false support": (fit.support & ~changed).sum(axis=-1) / np.maximum(fit.support.sum(axis=-1), 1),
        }
        for key, value in values.items():
            found.setdefault(key, []).append(value)
    return {key: float(np.concatenate(parts).mean()) for key, parts in found.items()}


def errors(count: int) -> list[str]:
    rows, ratios = [], []
    for name, design in ONE_CHANGE.items():
        found = _scenario(name, design, count if design.p < 10**4 else max(count // 5, 1))
        ours, *theirs, coverage, width, false = found.values()
        ratios.append(max(ours, 1 / count) / max(min(theirs), 1 / count))
        figures = [f"{value:.2f}" for value in (ours, *theirs)]
        rows.append(
            [name, f"{design.T} × {design.p:,}", *figures, f"{coverage:.3f}", f"{width:.1f}", f"{false:.0%}"]
        )
    mean = np.exp(np.mean(np.log(ratios)))
    return [
        report.table(["scenario", "T × p", *found], rows),
        f"Our error over the best peer's: geometric mean {mean:.2f}, largest {max(ratios):.2f}.",
    ]


def shifts(count: int) -> list[str]:
    """Of `shift_interval`, among the columns in the support. Twenty columns of 200 move."""
    rows = []
    for ar in (0, 0.5):
        for name, size in (("marginal", 0.45), ("strong", 2.0)):
            jump, held = np.pad(np.full(20, size * (1 + 1.5 * ar)), (0, 180)), []
            for x, _ in batches(
                cpxp.Design(T=200, p=200, tau=80, mean_after=jump, rho=0, ar=ar), count, name
            ):
                fit = cpxp.locate(x)
                low, high = fit.shift_interval()
                held.append(((low <= jump) & (jump <= high))[fit.support])
            rows.append([f"AR(1) {ar}" if ar else "white", name, f"{np.concatenate(held).mean():.3f}"])
    return [report.table(["noise", "shifts", "coverage"], rows)]


def coverage(count: int) -> list[str]:
    levels, rows = (0.8, 0.95, 0.99), []
    for name, (design, spoil) in CASES.items():
        ends = []
        for x, rng in batches(design, count, name):
            if spoil is not None:
                spoil(x, rng)
            fit = cpxp.locate(in_units(x, rng), nan_policy="omit" if np.isnan(x).any() else "raise")
            ends.append(np.array([fit.confidence_interval(level) for level in levels]))
        low, high = np.concatenate(ends, axis=-1).swapaxes(0, 1)
        covered = ((low <= design.tau) & (design.tau <= high)).mean(axis=-1)
        rows.append([name, *(f"{share:.3f}" for share in covered), f"{np.mean(high[1] - low[1] + 1):.1f}"])
    return [report.table(["noise", *(f"at {level}" for level in levels), "width at 0.95"], rows)]
