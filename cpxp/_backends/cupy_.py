"""CuPy, on an NVIDIA GPU."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import cupy
import numpy as np
from array_api_compat import cupy as compat

from .base import Backend
from .cuda_source import LARGER, TYPES, WARP, fold_source, formula_source
from .folds import LONGEST_RUN, Carried, Folder, Step, Totals
from .kernels import Kernels
from .numpy_ import NumPy, namespace
from .pieces import Array, Window, leaves, tree_map
from .room import Room
from .streams import Streams, mixed_seed
from .symbols import Program, formula, program

_BLOCK = 128  # threads
_MOST_WARPS = 8192  # enough to fill a large GPU, and each has a row of partial sums
_ENOUGH_WARPS = 2048  # with fewer, the rows are split into bands
_LOWEST_BAND = 128  # rows
_STAGED_UP_TO = 2**22  # bytes. `asarray` copies through pinned memory, which its pool then keeps
_OVERLAPPED_FROM = 2**18  # bytes; a smaller copy is over before it could overlap anything


@functools.lru_cache(maxsize=256)
def _kernel(code: Program, cell: str, real: str) -> Any:
    return cupy.RawKernel(fold_source(code, cell, real), "fold")


@functools.lru_cache(maxsize=256)
def _formula_kernel(fn: Callable[..., Array], types: Any, real: str, tiny: float) -> Any:
    inputs = ", ".join(f"{name} given{i}" for i, name in enumerate(leaves(types)))
    body = formula_source(formula(fn, types, tiny), real)
    return cupy.ElementwiseKernel(inputs, f"{real} out", body, f"cpxp_{fn.__name__}", preamble=LARGER)


# SplitMix64 of each cell's number gives a uniform number in (0, 1].
_MIX = """
__device__ double uniform(unsigned long long seed, unsigned long long count) {
    unsigned long long z = seed + count * 0x9E3779B97F4A7C15ULL;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL;
    return (((z ^ (z >> 31)) >> 11) + 1) / 9007199254740992.0;
}
"""
_VARIATES = {
    "uniform": "min((T) (1 - u), (T) 0.99999994)",
    "exponential": "-log(u)",
    "normal": "sqrt(-2 * log(u)) * cos(6.283185307179586 * uniform(seed, 2ULL * i + 2))",
}


@functools.cache
def _draws(kind: str) -> Any:
    code = f"const double u = uniform(seed, 2ULL * i + 1); out = {_VARIATES[kind]};"
    return cupy.ElementwiseKernel("uint64 seed", "T out", code, f"cpxp_{kind}", preamble=_MIX)


def _strides(a: Array) -> list[np.int64]:
    return [np.int64(stride // a.itemsize) for stride in a.strides]


def _downloaded(arrays: list[Array]) -> list[np.ndarray]:
    """In one copy, so that the host waits once."""
    packed = cupy.asnumpy(cupy.concatenate([a.ravel().view(np.uint8) for a in arrays]))
    pieces = np.split(packed, np.cumsum([a.nbytes for a in arrays])[:-1])
    return [piece.copy().view(a.dtype).reshape(a.shape) for piece, a in zip(pieces, arrays, strict=True)]


def _band_height(code: Program, rows: int, warps: int) -> int:
    bands = min(-(-_ENOUGH_WARPS // warps), rows // _LOWEST_BAND) if code.splits else 1
    return rows if bands <= 2 else -(-rows // (bands * LONGEST_RUN)) * LONGEST_RUN


def _joined(code: Program, out: Array) -> list[Array]:
    """The bands' totals (n, bands, ...) as those of all the rows. The sums come before the maxima."""
    if out.shape[1] == 1:
        return list(out[:, 0])
    sums = len(leaves(code.totals.sums))
    return [*out[:sums].sum(axis=1), *(out[sums:].max(axis=1) if sums < len(out) else ())]


class _Folder(Folder):
    def fuses(self, block: Array, cells: int) -> bool:
        return bool(block.dtype.name in TYPES and (block.ndim <= 3 or block.flags.c_contiguous))

    def fold(
        self, step: Step, block: Array, row: Any, column: Any, carried: Carried, cells: int
    ) -> tuple[Totals, Carried]:
        if not self.fuses(block, cells):
            return super().fold(step, block, row, column, carried, cells)
        code, real, (*batch, rows, columns) = program(step, row, column), self.b.dtype, block.shape
        x = block.reshape(-1, rows, columns)
        members, kernel = len(x), _kernel(code, x.dtype.name, np.dtype(real).name)
        spread = lambda a, size: cupy.broadcast_to(self.b.cast(a), (*batch, size)).reshape(members, size)
        constants = [spread(a, rows) for a in leaves(row)] + [spread(a, columns) for a in leaves(column)]
        warps = max(1, min(-(-columns // WARP), _MOST_WARPS // members))
        bands = -(-rows // (height := _band_height(code, rows, members * warps)))
        state, out = (
            cupy.empty((len(a), bands, *batch, columns), real) for a in (code.left, code.per_column)
        )
        count = len(leaves(code.totals.by_row))
        by_run = cupy.empty((len(leaves(code.totals.by_run)), *batch, -(-rows // code.run), columns), real)

        def launch(fresh: bool) -> Array:
            by_row = (cupy.zeros if count else cupy.empty)((count, *batch, warps, rows), real)
            sizes = map(np.int64, (members, rows, columns, warps, bands, height, fresh))
            strided = (word for a in constants for word in (a, *_strides(a)))
            arguments = (x, *_strides(x), *sizes, state, out, by_row, by_run, *strided)
            kernel((-(-bands * members * warps * WARP // _BLOCK),), (_BLOCK,), arguments)
            return by_row

        if carried:
            state[:, 1:], state[:, 0] = 0, cupy.stack(carried)
        by_row = launch(not carried)
        if bands > 1 and code.running:  # that gave each band's own sums, and the next starts from theirs
            state[:, 1:] = state[:, :-1].cumsum(axis=1)
            state[:, 0] = cupy.stack(carried) if carried else 0
            by_row = launch(False)
        return code.results(_joined(code, out), by_row.sum(axis=-2) if count else (), by_run), tuple(
            state[:, -1]
        )


class _Kernels(Kernels):
    def evaluate(self, fn: Callable[..., Array], arguments: tuple[Any, ...]) -> Array:
        # Plain numbers are arguments too, so that one kernel serves every shape.
        given = tree_map(lambda a: a if self.b.holds(a) else self.b.dtype(a), arguments)
        types, real = tree_map(lambda a: a.dtype.name, given), np.dtype(self.b.dtype).name
        return _formula_kernel(fn, types, real, self.b.tiny)(*leaves(given))

    def small(self, fn: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """On the host, since each operation would be a launch that takes longer than the work."""
        b, host = self.b, NumPy(namespace, "cpu", np.dtype(self.b.dtype))
        fetched = iter(_downloaded([a for a in leaves(arguments) if b.holds(a)]))
        with host.scope():
            found = fn(host, *tree_map(lambda a: next(fetched) if b.holds(a) else a, arguments))
        return tree_map(lambda a: b.array(a, a.dtype), tree_map(np.array, found))

    def put(self, a: Array, indices: Array, values: Array) -> Array:
        a = a.copy()
        cupy.put_along_axis(a, indices, values, -1)
        return a

    def multiplies_in_place(self, a: Array) -> bool:
        return bool(a.dtype == self.b.dtype and (a.flags.c_contiguous or a.flags.f_contiguous))

    def log_ndtr(self, a: Array) -> Array:
        from cupyx.scipy.special import log_ndtr

        return log_ndtr(a)


class _Room(Room):
    on_cpu = False

    def free_memory(self) -> int:
        with self.b.device:
            pool = cupy.get_default_memory_pool()
            allowed = (pool.get_limit() or math.inf) - pool.used_bytes()
            return int(min(self.b.device.mem_info[0] + pool.free_bytes(), allowed))


class _Streams(Streams):
    def generator(self, key: Any) -> Any:
        return cupy.random.default_rng(mixed_seed(key))

    def draw(self, kind: str, key: Any, shape: tuple[int, ...]) -> Array:
        """From a counter, since a generator would first set up a state for each of thousands of threads."""
        return _draws(kind)(np.uint64(mixed_seed(key)), cupy.empty(shape, self.b.dtype))


class _Uploader:
    """Copies blocks on a stream of its own, so that each copy overlaps the work on the block before.

    The pool hands out memory that queued kernels may still be using. So the next block's memory is taken
    before the work on this one is queued, and its copy waits only for what was queued by then.
    """

    def __init__(self) -> None:
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._spare: tuple[Array, Any] | None = None
        self._pinned: collections.deque[tuple[np.ndarray, Any]] = collections.deque()

    def _pinned_bytes(self, size: int) -> np.ndarray:
        """Only a copy from pinned memory overlaps. Two buffers take turns, each when its copy is over."""
        if len(self._pinned) == 2:
            buffer, copied = self._pinned.popleft()
            if not copied.done:
                copied.synchronize()
            if buffer.size >= size:
                return buffer
        return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)

    def upload(self, block: np.ndarray) -> Array:
        if block.strides[0] < block.strides[-1]:  # column-major data stays so
            return self.upload(block.T).T
        working = cupy.cuda.get_current_stream()
        reserve = lambda: (cupy.empty(block.size, block.dtype), working.record())
        fits = self._spare and self._spare[0].size >= block.size and self._spare[0].dtype == block.dtype
        memory, idle = self._spare if self._spare and fits else reserve()
        placed = memory[: block.size].reshape(block.shape)
        self._stream.wait_event(idle)
        buffer = self._pinned_bytes(block.nbytes)
        staged = buffer[: block.nbytes].view(block.dtype).reshape(block.shape)
        staged[...] = block
        placed.set(staged, stream=self._stream)
        working.wait_event(copied := self._stream.record())
        self._pinned.append((buffer, copied))
        self._spare = reserve()
        return placed


@dataclass(frozen=True)
class CuPy(Backend):
    name: ClassVar[str] = "cupy"
    widens_on_device: ClassVar[bool] = True

    @cached_property
    def folder(self) -> Folder:
        return _Folder(self)

    @cached_property
    def kernels(self) -> Kernels:
        return _Kernels(self)

    @cached_property
    def random(self) -> Streams:
        return _Streams(self)

    @cached_property
    def room(self) -> Room:
        return _Room(self)

    def array(self, host: Any, dtype: Any = None) -> Array:
        dtype = self.dtype if dtype is None else dtype
        with self.device:
            if not isinstance(host, np.ndarray) or host.nbytes < _STAGED_UP_TO:
                return cupy.asarray(host, dtype=dtype)
            host = np.asarray(host, dtype, "F" if host.flags.f_contiguous else "C")
            placed = cupy.empty(host.shape, dtype, "F" if host.flags.f_contiguous else "C")
            placed.set(host)
            return placed

    @cached_property
    def _uploader(self) -> _Uploader:
        return _Uploader()

    def fetch(self, host: Any, windows: Sequence[Window]) -> Array:
        block = host.read([(w.start, w.size) for w in windows])
        with self.on_device():
            return (
                self._uploader.upload(block)
                if block.nbytes >= _OVERLAPPED_FROM
                else self.array(block, block.dtype)
            )

    def to_host(self, a: Array) -> np.ndarray:
        return cupy.asnumpy(a)

    def holds(self, a: Array) -> bool:
        return isinstance(a, cupy.ndarray)

    def on_device(self) -> contextlib.AbstractContextManager[Any]:
        return cupy.cuda.Device(self.device.id)

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        return self.on_device()  # CuPy's creation functions ignore `device=`


def devices() -> list[str]:
    count = cupy.cuda.runtime.getDeviceCount()
    if not count:
        raise RuntimeError("no CUDA device was found")
    return [f"cuda:{i} {cupy.cuda.runtime.getDeviceProperties(i)['name'].decode()}" for i in range(count)]


def make(like: Any, double: bool, memory: int | None) -> Backend:
    if like is None:
        devices()
    device = cupy.cuda.Device() if like is None else like.device
    return CuPy(compat, device, cupy.float64 if double else cupy.float32, memory)
