"""The monitor's run lengths on many noises, its delays beside gridcp's, and its speed."""

import time
from collections.abc import Callable, Iterator

import gridcp
import numpy as np
import random_cases
import report
from gridcp.scores import CUSUM
from timing import race

import cpxp

HISTORY = 300
_WANDERS = ("walks", "walks with noise", "trend", "variance step")  # these are not stationary
_SCORES = ("max", "sum")
Noise = Callable[[np.random.Generator, int, int], np.ndarray]


def white(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return rng.standard_normal((rows, columns))


def of_kind(table: str, kind: str) -> Noise:
    """A season's period suits the history, and gaps and wild rows recur as they would in its length."""
    step = (random_cases.NOISE[table] | random_cases.FURTHER[table])[kind]

    def draw(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
        x = white(rng, rows + random_cases.BURN, columns)
        if table == "calendar" and kind != "trend":
            t, period = (
                np.arange(rows)[:, None],
                rng.choice([7, 12, 24, 48] if kind != "wave" else [12, 30.4, 52]),
            )
            shape = (
                np.sin(2 * np.pi * t / period + rng.uniform(0, 2, columns))
                if kind == "wave"
                else 2.0 * (t % period < 0.7 * period)
            )
            return x[:rows] + random_cases.log_uniform(rng, 0.5, 8) * rng.uniform(0.5, 1.5, columns) * shape
        if kind in ("wild row", "outages", "empty rows"):
            return np.concatenate(
                [step(rng, part) for part in np.array_split(x[:rows], max(rows // HISTORY, 1))]
            )
        if kind == "late starts":
            return np.concatenate([step(rng, x[:HISTORY]), x[HISTORY:rows]])
        return step(rng, x)[random_cases.BURN :]

    return draw


def alarms(streams: np.ndarray, run_length: float) -> cpxp.Alarm:
    x = streams.astype(np.float32)
    return cpxp.Monitor(x[:, :HISTORY], run_length=run_length, nan_policy="omit").update(x[:, HISTORY:])[1]


def measured(
    noise: Noise, columns: int, run_length: int, streams: int, lengths: int = 3
) -> tuple[float, int]:
    """The rows for each alarm over the run length that was asked for, and the number of alarms."""
    rng = np.random.default_rng([columns, run_length, streams])
    x = np.stack([noise(rng, HISTORY + lengths * run_length, columns) for _ in range(streams)])
    raised = alarms(x, run_length).raised
    return raised.size / max(raised.sum(), 1) / run_length, int(raised.sum())


def _shown(found: tuple[float, int]) -> str:
    return f"{found[0]:.1f}" if found[1] else f"> {found[0]:.0f}"


def gaussian(scale: float) -> list[str]:
    rows = [
        [
            f"{p:,}",
            *(
                _shown(measured(white, p, length, max(int(scale * streams * share), 2)))
                for length, share in ((100, 1), (1000, 0.3))
            ),
        ]
        for p, streams in ((1, 300), (10, 200), (100, 100), (2000, 20))
    ]
    return [report.table(["columns", "asked for 100", "asked for 1,000"], rows)]


def kinds(scale: float) -> Iterator[list[str]]:
    for table, steps in random_cases.NOISE.items():
        for kind in steps:
            sizes = ((2, 30), (20, 16), (200, 6))
            found = [measured(of_kind(table, kind), p, 500, max(int(scale * n), 1), 2) for p, n in sizes]
            yield [kind + " (not stationary)" * (kind in _WANDERS), *map(_shown, found)]


def noises(scale: float) -> list[str]:
    return [report.table(["noise", "2 columns", "20", "200"], kinds(scale))]


def _gridcp_scores(x: np.ndarray) -> np.ndarray:
    """(rows, 2): its largest max score and sum score at each row after the history, with the scale known."""
    detector = gridcp.GridDetector(CUSUM(x.shape[1], "max-sum", enable_penalty=False), np.inf)
    state, found = detector.init_state(), []
    for row in x:
        state, output = detector.update(state, row)
        found.append(output["max_score"])
    return np.array(found[HISTORY:])


def _first(flags: np.ndarray) -> np.ndarray:
    """The rows up to the first flag of each stream, or all of them."""
    return np.where(flags.any(axis=1), flags.argmax(axis=1) + 1, flags.shape[1])


def _run_length(flags: np.ndarray) -> float:
    return _first(flags).sum() / max(flags.any(axis=1).sum(), 1)


def _threshold(scores: np.ndarray, run_length: float) -> float:
    """The one at which the null `scores` (streams, rows) have this run length."""
    return next(
        (cut for cut in np.sort(scores.max(axis=1)) if _run_length(scores > cut) >= run_length), scores.max()
    )


def delays(scale: float) -> list[str]:
    """Each of gridcp's scores gets the threshold that gives it our measured run length."""
    rows, asked, rng = [], 300, np.random.default_rng(0)
    for p, streams in ((100, max(int(200 * scale), 4)), (2000, max(int(60 * scale), 4))):
        null = rng.standard_normal((streams, HISTORY + 2 * asked, p), np.float32)
        monitor = cpxp.Monitor(null[:, :HISTORY], run_length=asked)
        length = _run_length(monitor.update(null[:, HISTORY:])[1].raised)
        scores = np.array(list(map(_gridcp_scores, null)))
        cuts = [_threshold(scores[..., k], length) for k in range(len(_SCORES))]
        for moved, size in ((1, 1.0), (10, 0.5), (p, 1.5 * p**-0.375 / 1.5)):
            x = null[:, : HISTORY + 100].copy()
            x[:, HISTORY:, :moved] += size
            ours = _first(monitor.update(x[:, HISTORY:])[1].raised).mean()
            scores = np.array(list(map(_gridcp_scores, x)))
            theirs = [_first(scores[..., k] > cut).mean() for k, cut in enumerate(cuts)]
            figures = (f"{delay:.1f}" for delay in (ours, *theirs))
            rows.append(
                [f"{p:,}", f"{length:.0f}", f"{moved:,} by {size:.2f}", *figures, f"{ours / min(theirs):.2f}"]
            )
        if p == 100:
            others = [["noise", "cpxp", *(f"gridcp {name}" for name in _SCORES)]]
            for name, design in (("AR(1) 0.5", {"ar": 0.5}), ("three factors", {"n_factors": 3})):
                x = cpxp.simulate(T=len(null[0]), p=p, scale=0, rho=0, size=streams // 4, rng=1, **design).x
                scores = np.array(list(map(_gridcp_scores, x)))
                flags = [alarms(x, asked).raised, *(scores[..., k] > cut for k, cut in enumerate(cuts))]
                others.append([name, *(f"{_run_length(f):.0f}" for f in flags)])
    header = [
        "columns",
        "run length",
        "that move",
        "cpxp",
        *(f"gridcp {name}" for name in _SCORES),
        "over the best",
    ]
    return [report.table(header, rows), report.table(others[0], others[1:])]


def speed(scale: float) -> list[str]:
    import jax

    p, n = int(100_000 * min(scale, 1)), 32
    x = np.random.default_rng(0).standard_normal((100 + n, p), np.float32)
    x[-16:, 7] += 8
    monitor, block, ones = cpxp.Monitor(x[:100]), x[100:], np.ones(n, np.float32)
    detector = gridcp.GridDetector(CUSUM(p, "max-sum"), np.inf)
    state = detector.init_state()
    for row in np.resize(np.arange(100), 1000):  # its grid grows with the stream
        state = detector.update(state, x[row])[0]
    jitted, began = jax.jit(cpxp.Monitor.update), time.perf_counter()
    on_device = jax.tree.map(jax.numpy.asarray, (monitor, block))
    jax.block_until_ready(jitted(on_device[0], on_device[1][0]))
    compiling = time.perf_counter() - began
    changes = lambda alarms: [tau for tau in alarms.tau.tolist() if tau >= 0]
    works = {
        "a read": lambda: ones @ block,
        "gridcp": lambda: [detector.update(state, row) for row in block] and None,
        "NumPy, row by row": lambda: [monitor.update(row) for row in block] and None,
        "NumPy, a block": lambda: changes(monitor.update(block)[1]),
        "jitted JAX, a block": lambda: changes(jitted(*on_device)[1]),
    }
    times = dict(zip(works, race(*works.values(), rounds=3), strict=True))
    assert times["NumPy, a block"].answer == times["jitted JAX, a block"].answer == [len(x) - 16]
    read, theirs = times.pop("a read").seconds, times["gridcp"].seconds
    rows = [[name, f"{t.seconds / read:.0f}", f"{t.seconds / theirs:.2f}"] for name, t in times.items()]
    return [
        report.table([f"{p:,} columns", "reads", "over gridcp"], rows),
        f"A jitted row compiles in {compiling:.1f} s.",
    ]


PARTS = {"gaussian": gaussian, "noises": noises, "delays": delays, "speed": speed}

if __name__ == "__main__":
    options = report.parser(__doc__, parts=tuple(PARTS))
    options.add_argument("--scale", type=float, default=1.0, help="of the numbers of streams")
    args = options.parse_args()
    for name in [args.part] if args.part else PARTS:
        report.publish(args.out, f"monitor-{name}", *PARTS[name](0.02 if args.quick else args.scale))
