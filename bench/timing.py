"""Measuring time and memory fairly on any backend."""

import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import cpxp
from cpxp._backends import BACKENDS, describe, to_host

Work = Callable[[], Any]
ENOUGH_SECONDS = 3.0  # short work is repeated until about this much time has gone


class Timing(NamedTuple):
    seconds: float  # the best of the later calls
    first: float  # with compilation
    answer: Any


def usable_backends() -> list[str]:
    return [name for name in BACKENDS if describe(name).problem is None]


def race(*works: Work, rounds: int = 3) -> list[Timing]:
    """Time the works in turn, so that a busy machine slows all alike. Each must return host values."""

    def once(work: Work) -> tuple[float, Any]:
        began = time.perf_counter()
        answer = work()
        return time.perf_counter() - began, answer

    firsts, best = [once(work) for work in works], [math.inf] * len(works)
    began, done = time.perf_counter(), 0
    while done < rounds or (rounds > 1 and done < 30 and time.perf_counter() - began < ENOUGH_SECONDS):
        best, done = [min(old, once(work)[0]) for old, work in zip(best, works, strict=True)], done + 1
    return [Timing(seconds, *first) for seconds, first in zip(best, firsts, strict=True)]


def peak_bytes(work: Work) -> int:
    """The most memory that NumPy holds at once during the work, with its result."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def clear_change(rows: int, columns: int, dtype: str, **options: Any) -> Any:
    """Data whose change, in ten columns after 40% of the rows, every tool should find."""
    scale = max(2.5, 0.3 * columns**0.25)  # least squares needs it to outgrow the noise of all the columns
    return cpxp.simulate(T=rows, p=columns, scale=scale, rho=0, rng=0, dtype=dtype, **options).x


def locating(x: Any, method: str = "adaptive", **options: Any) -> Work:
    """An estimate with its default interval. Bringing both to the host waits for the device."""

    def work() -> np.ndarray:
        fit = cpxp.locate(x, method=method, **options)
        return np.stack([to_host(a) for a in (fit.tau, *fit.confidence_interval())])[0]

    return work


def one_read(x: np.ndarray) -> Work:
    return lambda: np.ones(len(x), x.dtype) @ x


def check(timing: Timing, truth: Any, tolerance: float = 2) -> float:
    """The time, provided that the answer was right."""
    if (
        np.shape(timing.answer) != np.shape(truth)
        or not np.mean(np.abs(np.subtract(timing.answer, truth))) <= tolerance
    ):
        raise SystemExit(f"A benchmark gave {timing.answer} where the truth is {truth}.")
    return timing.seconds


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"
