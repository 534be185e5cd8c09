"""NumPy, with blocks spread over the cores."""

import collections
import contextlib
import itertools
import threading
import types
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .base import Backend, State
from .host import cores, spread_out
from .pieces import Array, Parts, Window

_thread = threading.local()
_FREES_THE_GIL = 500  # `matmul` holds it unless the result has more entries than this

# glibc returns large blocks to the system at once, so every temporary would fault its pages in anew.
# Freeing one larger block, never touched, makes it keep and reuse them.
np.empty(30 * 2**20, np.uint8)


def _one_sided(
    extreme: Any, bounds: Callable[[float], tuple[float, float]]
) -> Callable[[Array, Array], Array]:
    """`minimum` and `maximum` with a scalar are not vectorised, but a clip between two scalars is."""
    return lambda a, c: a.clip(*bounds(c)) if type(c) is float and a.size > 4096 else extreme(a, c)


class _Namespace(types.SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        return self.__dict__.setdefault(name, getattr(np, name))


namespace = _Namespace(
    sum=lambda a, axis=None, keepdims=False: np.add.reduce(
        a, axis, keepdims=keepdims
    ),  # without the wrapper's cost
    zeros_like=lambda a: np.zeros(a.shape, a.dtype),
    minimum=_one_sided(np.minimum, lambda c: (-np.inf, c)),
    maximum=_one_sided(np.maximum, lambda c: (c, np.inf)),
)


@contextlib.contextmanager
def _call() -> Iterator[contextlib.ExitStack]:
    """What the outermost call has borrowed, to be given back when it ends."""
    if (stack := getattr(_thread, "stack", None)) is not None:
        yield stack
        return
    try:
        with contextlib.ExitStack() as _thread.stack:
            yield _thread.stack
    finally:
        _thread.stack = _thread.pool = None


def _pool(stack: contextlib.ExitStack) -> ThreadPoolExecutor:
    """One set of workers serves the rest of the call. BLAS's threads rest, as they spin after a product."""
    if getattr(_thread, "pool", None) is None:
        stack.enter_context(cores.borrowed())
        _thread.pool = ThreadPoolExecutor(
            cores.count(), "cpxp", spread_out, (itertools.count(), cores.count())
        )
        stack.callback(_thread.pool.shutdown, cancel_futures=True)
    return _thread.pool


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

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        with super().scope():
            # NumPy copies rows shorter than its buffer before it works on them. The scope undoes this.
            np.setbufsize(512)
            yield

    def cumsum(self, a: Array, axis: int = -1) -> Array:
        if a.ndim != 2 or axis != 0 or a.shape[1] < 256 or len(a) >= 2**11:
            return super().cumsum(a, axis)
        out = np.array(a, order="C")  # NumPy would walk down one column at a time
        for earlier, row in itertools.pairwise(out):
            row += earlier
        return out

    def laid_out(self, block: Array) -> Array:
        thin = block.ndim == 2 and block.shape[1] < 32 and len(block) > 2**12
        return np.asfortranarray(block) if thin else block  # so that inner loops run the long way

    def column_products(self, a: Array, c: Array) -> Array:
        return np.einsum("...ij,...ij->...j", a, c)

    def along(self, a: Array, directions: Array) -> Array:
        if a.ndim > 2 or a.size < 2**20 or a.shape[0] > _FREES_THE_GIL:
            return super().along(a, directions)
        # Cut into a stack of products, so that the result is large enough to let other workers run.
        count = _FREES_THE_GIL // a.shape[0] + 1
        end = a.shape[1] // count * count
        stacks = (m[:, :end].reshape(len(m), count, -1).swapaxes(0, 1) for m in (a, directions))
        return super().along(*stacks).sum(axis=0) + super().along(a[:, end:], directions[:, end:])

    def column_reach(self, a: Array, centre: Array = 0.0) -> Array:
        return np.maximum(a.max(axis=-2) - centre, centre - a.min(axis=-2))

    def count_above(self, a: Array, levels: Array) -> Array:
        if a.ndim > 1:
            return super().count_above(a, levels)
        return self.cast(a.size - np.searchsorted(np.sort(a), levels, side="right"))

    def capped_squares(self, a: Array, weight: Array, caps: Array) -> Array:
        if a.ndim > 1 or weight.size > 1:
            return super().capped_squares(a, weight, caps)
        ordered = np.sort(a)  # NumPy sorts in the time of a few comparisons
        edges = [0, *np.searchsorted(ordered, np.asarray(caps), side="right").tolist()]
        runs = [ordered[start:stop] @ ordered[start:stop] for start, stop in itertools.pairwise(edges)]
        return weight * (np.cumsum(runs) + self.cast(a.size - np.array(edges[1:])) * caps**2)

    def prefix_sums(self, a: Array, first_row: Any, ends: tuple[int, ...]) -> Array:
        if a.shape[-1] < 512:
            return super().prefix_sums(a, first_row, ends)
        # A matrix-vector product for each run of rows reads the block once, and packs nothing.
        edges = np.clip(np.array([0, *ends]) - first_row, 0, a.shape[-2]).tolist()
        ones, out = np.ones(a.shape[-2], a.dtype), np.empty((*a.shape[:-2], len(ends), a.shape[-1]), a.dtype)
        for i, (start, stop) in enumerate(itertools.pairwise(edges)):
            np.matmul(ones[start:stop], a[..., start:stop, :], out=out[..., i, :])
            if i:
                out[..., i, :] += out[..., i - 1, :]
        return out

    def masked(self, a: Array, keep: Array) -> Array:
        bits = np.dtype(f"i{a.itemsize}")  # `where` branches on each cell, which is ten times slower
        return (a.view(bits) * keep).view(a.dtype)

    def gather(self, a: Array, indices: Array, axis: int) -> Array:
        if a.ndim == 2 and axis == 0 and a.flags.f_contiguous:
            return a.T.take(indices, axis=1).T
        return a[(slice(None),) * (axis % a.ndim) + (indices,)]  # `take` copies a strided array whole

    def multiplies_in_place(self, a: Array) -> bool:
        strides = a.strides[-2:]
        return bool(a.dtype == self.dtype and a.flags.aligned and min(strides) == a.itemsize)

    def possible(self, needed: Array) -> bool:
        return bool(needed.any())

    def run(self, fn: Callable[..., State], options: Any, *arrays: Any) -> State:
        with _call():
            return super().run(fn, options, *arrays)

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
        with _call() as stack:
            for window in windows:
                waiting.append(_pool(stack).submit(work, window))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
