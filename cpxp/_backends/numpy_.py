"""NumPy, with blocks spread over the cores."""

import collections
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .base import Backend
from .host import cores
from .pieces import Array, Parts, Window

_thread = threading.local()


@dataclass(frozen=True)
class NumPy(Backend):
    name: ClassVar[str] = "numpy"

    def to_host(self, a: Array) -> np.ndarray:
        return np.asarray(a)

    def holds(self, a: Array) -> bool:
        return isinstance(a, np.ndarray | np.generic) and not np.ma.isMaskedArray(a)

    def cast(self, a: Array) -> Array:
        return np.asarray(a, dtype=self.dtype)

    def as_index(self, a: Array) -> Array:
        return np.asarray(a, dtype=np.int64)

    @property
    def workers(self) -> int:
        return cores.count()

    def column_squares(self, a: Array) -> Array:
        return np.einsum("...ij,...ij->...j", a, a)

    def gather(self, a: Array, indices: Array, axis: int) -> Array:
        return a[(slice(None),) * (axis % a.ndim) + (indices,)]  # `take` copies a strided array whole

    def multiplies_in_place(self, a: Array) -> bool:
        strides = a.strides[-2:]
        return bool(a.dtype == self.dtype and a.flags.aligned and min(strides) == a.itemsize)

    def possible(self, needed: Array) -> bool:
        return bool(needed.any())

    def _each(self, fn: Callable[[Window], Parts], windows: list[Window]) -> Iterator[Parts]:
        workers = 1 if getattr(_thread, "working", False) else self.workers
        if workers == 1:
            yield from map(fn, windows)
            return

        def work(window: Window) -> Parts:
            _thread.working = True
            with self.scope():
                return fn(window)

        # Results are taken in order, so sums do not depend on timing, and few are held at once.
        waiting: collections.deque[Future[Any]] = collections.deque()
        with cores.borrowed(), ThreadPoolExecutor(workers) as pool:
            for window in windows:
                waiting.append(pool.submit(work, window))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
