"""The speed and memory targets, each as a ratio measured in one run."""

import time
from collections.abc import Iterator

import numpy as np
import peers
from scenarios import CHANGES, with_five_changes
from timing import check, clear_change, duration, locating, one_pass, peak_bytes, race, usable_backends

import cpxp

HEADER = ("work", "measured", "target", "met", "times")
Row = tuple[str, str, str, str, str]


def _row(work: str, value: float, unit: str, target: str, *seconds: float) -> Row:
    limit = float(target[2:])
    met = value <= limit if target.startswith("≤") else value >= limit
    figure = f"{value:.0f}" if value >= 100 else f"{value:.2g}" if value < 10 else f"{value:.1f}"
    return work, figure + unit, target, "yes" if met else "**no**", " and ".join(map(duration, seconds))


def _shape(x: np.ndarray) -> str:
    return f"{x.shape[0]:,} × {x.shape[1]:,} {x.dtype}"


def _jitted(x: np.ndarray) -> Iterator[Row]:
    import jax

    def whole_job(x: jax.Array) -> tuple[object, object]:
        fit = cpxp.locate(x)
        return fit, fit.confidence_interval()

    for columns in (x.shape[1] // 10, x.shape[1]):
        began = time.perf_counter()
        compiled = jax.jit(whole_job).lower(jax.ShapeDtypeStruct((len(x), columns), x.dtype)).compile()
        yield _row(
            f"JAX: tracing and compiling at p = {columns:,}", time.perf_counter() - began, " s", "≤ 10"
        )
    on_device = jax.numpy.asarray(x)
    ours, floor = race(lambda: int(jax.block_until_ready(compiled(on_device))[0].tau), one_pass(x))
    passes = check(ours, 102) / floor.seconds
    yield _row(f"{_shape(x)}, `adaptive`, jitted JAX", passes, " passes", "≤ 30", ours.seconds, floor.seconds)
    share = compiled.memory_analysis().temp_size_in_bytes / x.nbytes
    yield _row("the same: working memory", 100 * share, "% of the input", "≤ 25")


def against_one_pass(shrink: int) -> Iterator[Row]:
    x = clear_change(256, 10**6 // shrink, "float32")
    floor, *timings = race(one_pass(x), locating(x, "plugin"), locating(x), rounds=5)
    for method, ours, target in zip(("plugin", "adaptive"), timings, ("≤ 5", "≤ 15"), strict=True):
        passes = check(ours, 102) / floor.seconds
        yield _row(f"{_shape(x)}, `{method}`, NumPy", passes, " passes", target, ours.seconds, floor.seconds)
    for name, work in (("locate", locating(x)), ("detect", lambda: cpxp.detect(x))):
        yield _row(
            f"the same: working memory of `{name}`",
            100 * peak_bytes(work) / x.nbytes,
            "% of the input",
            "≤ 25",
        )
    if "jax" in usable_backends() and shrink == 1:
        yield from _jitted(x)
    x = clear_change(500_000 // shrink, 500, "float32")
    yield _row(
        f"{_shape(x)}: working memory", 100 * peak_bytes(locating(x)) / x.nbytes, "% of the input", "≤ 25"
    )


def against_peers(shrink: int) -> Iterator[Row]:
    for rows, columns, peer, name, target in (
        (256, 10**5 // shrink, peers.esac, "skchange's ESAC", "≥ 15"),
        (256, 10**4 // shrink, peers.binseg, "ruptures' Binseg", "≥ 100"),
        (425, 750, peers.esac, "skchange's ESAC", "≥ 1"),
    ):
        x = clear_change(rows, columns, "float64")
        times = [check(timing, int(0.4 * rows)) for timing in race(locating(x), lambda: peer(x))]  # noqa: B023
        yield _row(f"{_shape(x)}, against {name}", times[1] / times[0], "× faster", target, *times)
    x = with_five_changes(cpxp.simulate(T=600, p=500, scale=0, rho=0, rng=0).x, np.random.default_rng(0))
    ours, theirs = race(lambda: cpxp.segment(x).taus, lambda: peers.seeded_esac(x))
    name = f"`segment` on {_shape(x)}, against seeded ESAC"
    yield _row(name, theirs.seconds / check(ours, CHANGES), "× faster", "≥ 3", ours.seconds, theirs.seconds)


def batch_against_loop(shrink: int) -> Iterator[Row]:
    xs = clear_change(200, 50, "float64", size=10_000 // shrink)
    both = race(locating(xs), lambda: np.array([locating(x)() for x in xs]), rounds=1)
    batch, loop = (check(timing, np.full(len(xs), 80)) for timing in both)
    yield _row(
        f"{len(xs):,} data sets of 200 × 50, against a loop", loop / batch, "× faster", "≥ 3", batch, loop
    )


def growth(shrink: int) -> Iterator[Row]:
    """With `segment`, the target for rows is what T·log T allows."""
    n = 10**5 // shrink
    for task, axis, shapes, target in (
        ("locate", "columns", ((256, n), (256, 10 * n)), "≤ 12"),
        ("locate", "rows", ((n // 2, 500), (5 * n, 500)), "≤ 12"),
        ("segment", "columns", ((200, n // 10), (200, n)), "≤ 12"),
        ("segment", "rows", ((n // 10, 100), (n, 100)), "≤ 12.5"),
    ):
        xs = [clear_change(*shape, "float32") for shape in shapes]
        works = [locating(x) if task == "locate" else lambda x=x: cpxp.segment(x).taus.squeeze() for x in xs]
        timings = race(*works, rounds=2)
        small, large = (check(timing, int(0.4 * len(x))) for timing, x in zip(timings, xs, strict=True))
        name = f"`{task}`: ten times the {axis}, up to {_shape(xs[1])}"
        yield _row(name, large / small, "× the time", target, small, large)
        yield _row("the same", peak_bytes(works[1]) / peak_bytes(works[0]), "× the memory", target)


def study_against_noise(shrink: int) -> Iterator[Row]:
    for rows, columns in ((275, 50), (425, 750)):
        design, count = cpxp.Design(T=rows, p=columns), max(500 // shrink, 20)

        def run(design: cpxp.Design = design, count: int = count) -> float:
            return cpxp.study(design, "plugin", replications=count, laws=("brownian", "random_walk")).rows[0][
                "bias"
            ]

        def draw(design: cpxp.Design = design, count: int = count) -> None:
            rng = np.random.default_rng(0)
            for _ in range(count):
                rng.standard_normal((design.T, design.p))

        ours, noise = race(run, draw)
        name = f"`plugin` study of {count} × {rows} × {columns}, against drawing its noise"
        yield _row(name, check(ours, 0) / noise.seconds, "× the time", "≤ 3", ours.seconds, noise.seconds)


GROUPS = (against_one_pass, against_peers, batch_against_loop, growth, study_against_noise)
