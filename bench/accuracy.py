"""Accuracy, coverage, false alarms and power, beside the peers. Each part is a `cpxp.study`, and resumes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import peers
import report
from coverage_cases import CASES
from scenarios import CHANGES, NOISES, ONE_CHANGE, add_five_changes, drawn, spread

import cpxp
from cpxp import Design

Run = Callable[..., cpxp.Study]
Row = dict[str, Any]

_NEAR = 15  # rows within which a reported change counts as a true one
_WIDE = 10**4  # columns, from which a scenario has a fifth of the replications


def _by_design(*studies: cpxp.Study) -> dict[str, dict[str, Row]]:
    found: dict[str, dict[str, Row]] = {}
    for row in (row for study in studies for row in study.rows):
        found.setdefault(row["design"], {})[row["method"]] = row
    return found


def _shown(row: Row, *names: str, digits: int = 2) -> list[str]:
    return ["" if row[name] is None else f"{row[name]:.{digits}f}" for name in names]


def errors(run: Run, count: int) -> list[str]:
    methods = {
        "cpxp": "adaptive",
        "Inspect": "inspect",
        "ESAC": peers.rival(peers.esac),
        "least squares": peers.rival(peers.least_squares),
    }
    studies = (
        run(
            {name: drawn(design)},
            methods,
            replications=count if design.p < _WIDE else -(-count // 5),
            laws=("posterior", "brownian"),
        )
        for name, design in ONE_CHANGE.items()
    )
    rows, ratios = [], []
    for study in studies:
        ours = study.rows[0]
        maes = {row["method"]: row["mae"] for row in study.rows}
        own, *theirs = (max(mae, 1 / count) for mae in maes.values())
        ratios.append(own / min(theirs))
        figures = [*(f"{mae:.2f}" for mae in maes.values()), *_shown(ours, "coverage", digits=3)]
        rows.append(
            [ours["design"], f"{ours['T']} × {ours['p']:,}", *figures, *_shown(ours, "width", digits=1)]
        )
    mean = np.exp(np.mean(np.log(ratios)))
    return [
        report.table(["scenario", "T × p", *methods, "coverage", "width"], rows),
        f"Our error over the best peer's: geometric mean {mean:.2f}, largest {max(ratios):.2f}.",
    ]


def coverage(run: Run, count: int) -> list[str]:
    study = run({name: drawn(*case) for name, case in CASES.items()}, replications=count)
    rows = [
        [row["design"], *_shown(row, "coverage", digits=3), *_shown(row, "width", digits=1)]
        for row in study.rows
    ]
    return [report.table(["noise", "coverage", "width"], rows)]


def columns(_: Run, count: int) -> list[str]:
    """The support and `shift_interval`, which a study does not score. Twenty columns of 200 move."""
    rows = []
    for ar, (name, size) in ((ar, kind) for ar in (0, 0.5) for kind in (("marginal", 0.45), ("strong", 2.0))):
        jump = np.pad(np.full(20, size * (1 + 1.5 * ar)), (0, 180))
        fit = cpxp.locate(
            cpxp.simulate(T=200, p=200, tau=80, mean_after=jump, rho=0, ar=ar, size=count, rng=0).x
        )
        low, high = fit.shift_interval()
        false = np.mean(fit.support[:, 20:].sum(axis=1) / np.maximum(fit.support.sum(axis=1), 1))
        held = ((low <= jump) & (jump <= high))[fit.support].mean()
        rows.append([f"AR(1) {ar}" if ar else "white", name, f"{false:.3f}", f"{held:.3f}"])
    return [report.table(["noise", "shifts", "false discoveries", "coverage"], rows)]


def detection(run: Run, count: int) -> list[str]:
    sized = functools.partial(Design, T=200, p=100)
    designs = {f"no change, {name}": drawn(sized(scale=0, **noise)) for name, noise in NOISES.items()}
    for moved, length in ((1, 0.7), (10, 0.9), (100, 1.0)):
        design = sized(tau=0.3, mean_after=spread(100, moved, length), rho=0)
        designs[f"jump of {length} in {moved} of the columns"] = drawn(design)
    score = peers.rival(lambda x: peers.esac_scores(x).max())
    critical = np.quantile(score(cpxp.simulate(sized(scale=0, rho=0), size=2 * count, rng=0).x), 0.95)
    methods = {"`detect`": "adaptive", "ESAC, calibrated on Gaussian noise": lambda xs: score(xs) > critical}
    found = _by_design(run(designs, methods, task="detect", replications=count))
    rows = [
        [name, *(f"{row['rejection_rate']:.3f}" for row in each.values())] for name, each in found.items()
    ]
    return [report.table(["share rejected at 0.05", *methods], rows)]


def segmentation(run: Run, count: int) -> list[str]:
    designs = {}
    for name in ("independent", "Toeplitz", "Student t4", "factor", "AR(1) 0.5"):
        noise = Design(T=600, p=500, scale=0, **NOISES[name])
        designs |= {name: drawn(noise, add_five_changes, CHANGES), f"{name}, still": drawn(noise, taus=())}
    rivals = {"skchange": peers.rival(peers.seeded_esac), "ruptures": peers.rival(peers.kernel_pelt)}
    run = functools.partial(run, designs, task="segment", tolerance=_NEAR)
    found = _by_design(
        run({"cpxp": "adaptive"}, replications=count), run(rivals, replications=-(-count // 4))
    )
    rows = [
        [name, tool, *_shown(row, "right_count", "any_false", "f1", "joint_coverage")]
        + _shown(found[f"{name}, still"][tool], "any_false")
        for name in list(designs)[::2]
        for tool, row in found[name].items()
    ]
    header = [
        "noise",
        "tool",
        "exactly five",
        "adds a false one",
        "F1",
        "joint coverage",
        "alarm with no change",
    ]
    return [report.table(header, rows)]


PARTS = {
    "errors": (errors, 1000),
    "coverage": (coverage, 1000),
    "columns": (columns, 200),
    "detect": (detection, 1000),
    "segment": (segmentation, 200),
}


def main() -> None:
    options = report.parser(__doc__, parts=tuple(PARTS))
    options.add_argument("--replications", type=int, help="by default 1,000, or 200 for columns and segment")
    options.add_argument("--workers", type=int, default=1)
    args = options.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name in [args.part] if args.part else PARTS:
        part, count = PARTS[name]
        count = 1 if args.quick else args.replications or count
        run = functools.partial(cpxp.study, path=args.out / f"{name}.jsonl", workers=args.workers)
        report.publish(args.out, name, *part(run, count), f"{count:,} replications.")


if __name__ == "__main__":
    main()
