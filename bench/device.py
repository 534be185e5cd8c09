"""Check the answers on a device against NumPy's, and print the speed there."""

import numpy as np
import report
from hard_cases import NOISES, SHAPES
from timing import check, duration, race

import cpxp
from cpxp._backends import choose, describe, to_host

TASKS = {
    "plugin": lambda x: to_host(cpxp.locate(x, method="plugin").tau),
    "locate": lambda x: to_host(cpxp.locate(x).tau),
    "detect": lambda x: 90 if float(cpxp.detect(x).pvalue) <= 0.01 else 0,
    "segment": lambda x: to_host(cpxp.segment(x).taus).squeeze(),
}


def _data(columns: int) -> np.ndarray:
    x = np.random.default_rng(0).standard_normal((256, columns), np.float32)
    x[90:, :10] += 2
    return x


def agreement(backend: str) -> str:
    rows = []
    for name in ("white", "skewed", "walks", "weekly", "factors and tails", "short ramp", "bump"):
        x = (NOISES | SHAPES)[name].data(0).astype(np.float32)
        ours, expected = (cpxp.locate(x, backend=where).to_dict() for where in (backend, "numpy"))
        if ours["pattern"] != expected["pattern"] or abs(ours["tau"] - expected["tau"]) > 1:
            raise SystemExit(f"On {name}, {backend} gave {ours['tau']} where NumPy gave {expected['tau']}.")
        rows.append([name, ours["tau"], ours["interval"], ours["pattern"]])
    return report.table(["agrees with NumPy on", "tau", "interval", "pattern"], rows)


def speed(backend: str, columns: int) -> str:
    x, rows = _data(columns), []
    placed = choose(x, backend).array(x)
    for name, task in TASKS.items():
        timings = race(lambda task=task: task(placed), lambda task=task: task(x))
        rows.append([name, *(duration(check(timing, 90)) for timing in timings), duration(timings[0].first)])
    return report.table([f"256 × {columns:,} float32", backend, "numpy", "first call"], rows)


def main() -> None:
    options = report.parser(__doc__)
    options.add_argument("backend", choices=("cupy", "jax", "torch"))
    args = options.parse_args()
    tables = agreement(args.backend), speed(args.backend, 2000 if args.quick else 10**6)
    report.publish(args.out, "device", *tables, f"On {', '.join(describe(args.backend).devices)}.")


if __name__ == "__main__":
    main()
