"""`detect` and `segment`: false alarms and power, beside skchange and ruptures."""

from collections.abc import Callable

import numpy as np
import peers
import report
from scenarios import CHANGES, NOISES, batches, in_units, spread, with_five_changes

import cpxp
from cpxp import Design

_SIZE = {"T": 200, "p": 100}
_NEAR = 15  # rows within which a reported change counts as a true one


def _tests(design: Design, count: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Our p-value and the largest ESAC score, for each data set."""
    pvalues, scores = [], []
    for x, rng in batches(design, count, name):
        x = in_units(x, rng)
        pvalues += list(cpxp.detect(x, rng=rng).pvalue)
        scores += [peers.esac_scores(one).max() for one in peers.rescaled(x)]
    return np.array(pvalues), np.array(scores)


def detection(count: int) -> list[str]:
    designs = {f"no change, {name}": Design(**_SIZE, scale=0, **noise) for name, noise in NOISES.items()}
    for moved, length in ((1, 0.7), (10, 0.9), (100, 1.0)):
        jump = spread(_SIZE["p"], moved, length)
        designs[f"jump of {length} in {moved} of the columns"] = Design(
            **_SIZE, tau=0.3, mean_after=jump, rho=0
        )
    critical = np.quantile(_tests(Design(**_SIZE, scale=0, rho=0), 2 * count, "calibration")[1], 0.95)
    rows = []
    for name, design in designs.items():
        pvalues, scores = _tests(design, count, name)
        rows.append([name, f"{np.mean(pvalues <= 0.05):.3f}", f"{np.mean(scores > critical):.3f}"])
    return [report.table(["share rejected at 0.05", "`detect`", "ESAC, calibrated on Gaussian noise"], rows)]


def _counts(find: Callable[[np.ndarray], list[int]], pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    found = [np.array(find(changing)) for _, changing in pairs]
    matched = [(np.abs(taus[:, None] - np.array(CHANGES)) <= _NEAR).any(axis=0).sum() for taus in found]
    shares = (
        np.mean([len(taus) == len(CHANGES) for taus in found]),
        np.mean([len(taus) > n for taus, n in zip(found, matched, strict=True)]),
        np.mean([len(find(still)) > 0 for still, _ in pairs]),
    )
    return [f"{share:.2f}" for share in shares] + [f"{np.median([len(taus) for taus in found]):g}"]


def segmentation(count: int) -> list[str]:
    rows = []
    for name in ("independent", "Toeplitz", "Student t4", "factor", "AR(1) 0.5"):
        pairs = [
            (in_units(noise, rng), in_units(with_five_changes(noise, rng), rng))
            for x, rng in batches(Design(T=600, p=500, scale=0, **NOISES[name]), count, name)
            for noise in x
        ]
        covered: list[bool] = []

        def ours(x: np.ndarray, covered: list[bool] = covered) -> list[int]:
            result = cpxp.segment(x)
            if len(result.taus) == len(CHANGES):
                low, high = result.confidence_interval(0.95, simultaneous=True)
                covered.append(bool(np.all((low <= CHANGES) & (high >= CHANGES))))
            return result.taus.tolist()

        rows.append([name, "cpxp", *_counts(ours, pairs), f"{np.mean(covered):.2f}" if covered else ""])
        for tool, find in (("skchange", peers.seeded_esac), ("ruptures", peers.kernel_pelt)):
            few = [
                (peers.rescaled(still), peers.rescaled(changing))
                for still, changing in pairs[: max(count // 4, 1)]
            ]
            rows.append(["", tool, *_counts(find, few), ""])
    header = ["noise", "tool", "exactly five", "adds a false one", "alarm with no change", "median found"]
    return [report.table([*header, "simultaneous coverage"], rows)]
