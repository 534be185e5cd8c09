"""What the upper layers may ask of a backend, implemented for any eager Array API library."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from .pieces import Array, Parts, Window, tree_map
from .progress import progress

State = TypeVar("State")

# A block is worked on through about this many temporaries of its own size.
_COPIES_PER_BLOCK = 12


class InvalidData(Exception):
    """An eager backend met values that it cannot use. The task finds out where."""


@dataclass(frozen=True)
class Backend:
    """An array library, a device and a working precision.

    Control flow that depends on values goes through these methods. An eager library can then skip work that
    no member of the batch needs, and a tracing one can compile the same text.
    """

    xp: Any
    device: Any
    dtype: Any
    memory: int | None = None
    divisible: bool = True  # false where cutting the columns or the batch would gather a sharded array

    name: ClassVar[str] = "array-api"
    traces: ClassVar[bool] = False

    # Making arrays

    def array(self, host: Any, dtype: Any = None) -> Array:
        """Put host values on the device, in the working precision unless told otherwise."""
        return self.xp.asarray(host, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def cast(self, a: Array) -> Array:
        return a if a.dtype == self.dtype else self.xp.astype(a, self.dtype)

    def arange(self, start: int, stop: int) -> Array:
        return self.xp.arange(start, stop, device=self.device)

    def full(self, shape: tuple[int, ...], value: float) -> Array:
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def as_index(self, a: Array) -> Array:
        return self.xp.astype(a, self.xp.int64)

    def to_host(self, a: Array) -> np.ndarray:
        return np.from_dlpack(a, device="cpu")

    def holds(self, a: Array) -> bool:
        """Whether `a` already lives in this library."""
        return hasattr(a, "__array_namespace__") and a.__array_namespace__() is self.xp

    def fetch(self, host: Any, windows: Sequence[Window]) -> Array:
        """Read one block of a `HostArray` onto the device."""
        return self.array(host.read([(w.start, w.size) for w in windows]))

    @property
    def eps(self) -> float:
        return 2.0**-23 if self.itemsize == 4 else 2.0**-52

    @property
    def tiny(self) -> float:
        """A floor for divisors, whose reciprocal is still far from overflow."""
        return 1e-34 if self.itemsize == 4 else 1e-290

    @property
    def itemsize(self) -> int:
        return 4 if self.dtype == self.xp.float32 else 8

    # Sizing blocks

    def free_memory(self) -> int:
        """Bytes that the device can still give."""
        from .host import free_host_memory

        return free_host_memory()

    @property
    def budget(self) -> int:
        return self.free_memory() // 2 if self.memory is None else self.memory

    @property
    def workers(self) -> int:
        return 1

    @property
    def on_cpu(self) -> bool:
        return True

    @property
    def block_limit(self) -> int:
        """The most elements that the budget allows in a block."""
        return max(1, self.budget // (self.itemsize * _COPIES_PER_BLOCK * self.workers))

    @property
    def block(self) -> int:
        """Elements per block: cache-sized on a CPU, and large on a GPU, where each launch costs."""
        ideal = 2**20 if self.on_cpu else 2**26
        return ideal if self.on_cpu and self.memory is None else min(ideal, self.block_limit)

    # Kernels that some libraries do better in their own way

    def cumsum(self, a: Array, axis: int = -1) -> Array:
        """A running sum without the drift of a long float32 accumulation."""
        if a.shape[axis] < 2**11 or a.dtype != self.xp.float32:
            return self.xp.cumulative_sum(a, axis=axis)
        return self.cast(self.xp.cumulative_sum(a, axis=axis, dtype=self.xp.float64))

    def laid_out(self, block: Array) -> Array:
        """The same block, in the memory order that is quickest to work on."""
        return block

    def column_sums(self, a: Array) -> Array:
        return (self.full((1, a.shape[-2]), 1.0) @ a)[..., 0, :]

    def column_products(self, a: Array, c: Array) -> Array:
        return self.column_sums(a * c)

    def along(self, a: Array, directions: Array) -> Array:
        """(..., T, p) projected on (..., k, p), giving (..., k, T)."""
        return (a @ directions.mT).mT  # the other order would make XLA copy `a` to transpose it

    def column_reach(self, a: Array, centre: Array = None) -> Array:
        """The largest distance from `centre`, or from zero, in each column."""
        return self.xp.max(self.xp.abs(a if centre is None else a - centre[..., None, :]), axis=-2)

    def count_above(self, a: Array, levels: Array) -> Array:
        """How many entries along the last axis exceed each of the ascending `levels`."""
        return self.xp.sum(self.cast(a[..., None, :] > levels[:, None]), axis=-1)

    def capped_squares(self, a: Array, weight: Array, caps: Array) -> Array:
        """Σ weight·min(a, cap)² along the last axis, for each of the ascending `caps`."""
        return self.xp.sum(
            self.xp.minimum(a[..., None, :], caps[:, None]) ** 2 * weight[..., None, :], axis=-1
        )

    def prefix_sums(self, a: Array, first_row: Any, ends: tuple[int, ...]) -> Array:
        """Column sums over the rows before each of `ends`, for a block that starts at `first_row`."""
        return (
            self.cast(self.arange(0, a.shape[-2]) + first_row < self.array(ends, self.xp.int32)[:, None]) @ a
        )

    def masked(self, a: Array, keep: Array) -> Array:
        """`a` where `keep` is true and zero elsewhere, even where `a` is NaN."""
        return self.xp.where(keep, a, 0.0)

    def used_rows(self, weights: Array) -> Window:
        """The stretch of the last axis outside which `weights` is zero."""
        used = self.used_columns(weights)
        first, last = (int(used[0]), int(used[-1])) if used.shape[0] else (0, 0)
        return Window(first, last - first + 1, weights.shape[-1])

    def used_columns(self, weights: Array) -> Array:
        """Where along the last axis `weights` is not zero. Eager backends only."""
        return self.xp.nonzero(self.xp.any(weights != 0, axis=tuple(range(weights.ndim - 1))))[0]

    def gather(self, a: Array, indices: Array, axis: int) -> Array:
        return self.xp.take(a, indices, axis=axis)

    def multiplies_in_place(self, a: Array) -> bool:
        """Whether a matrix product reads `a` as it lies, with no copy."""
        return bool(a.dtype == self.dtype)

    def log_ndtr(self, a: Array) -> Array:
        from scipy.special import log_ndtr

        return self.array(log_ndtr(self.to_host(a)))

    # Control flow

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        # Lanes that a `where` discards may overflow, and invalid data is reported by its position instead.
        return np.errstate(all="ignore")

    def run(self, fn: Callable[..., State], options: Any, *arrays: Any) -> State:
        """Call `fn(backend, options, *arrays)`, compiled where the library compiles. `options` is static."""
        with self.scope():
            return fn(self, options, *arrays)

    def check(self, valid: Array) -> None:
        """Stop at once if values can be seen and some member is invalid."""
        if not bool(self.xp.all(valid)):
            raise InvalidData

    def possible(self, needed: Array) -> bool:
        """False only when it is known that no member needs the work."""
        return bool(self.xp.any(needed))

    def bound(self, value: Array, limit: int) -> int:
        """A static size that is at least every `value`, up to `limit`."""
        return min(math.ceil(float(self.xp.max(value))), limit)

    def select(self, chosen: Array, new: State, old: State) -> State:
        """`new` for the chosen members of the batch and `old` for the others."""
        if not self.traces and bool(self.xp.all(chosen)):
            return new

        def pick(a: Array, c: Array) -> Array:
            flags = self.xp.reshape(chosen, (*chosen.shape, *[1] * (a.ndim - chosen.ndim)))
            return self.xp.where(flags, a, c)

        return tree_map(pick, new, old)

    def either(self, needed: Array, general: Callable[[], State], shortcut: Callable[[], State]) -> State:
        """`general()` if any member needs it, else `shortcut()`."""
        return general() if self.possible(needed) else shortcut()

    def when(self, needed: Array, fn: Callable[[], State], default: State) -> State:
        """`fn()` for the members that need it and `default` for the others."""
        return self.either(needed, lambda: self.select(needed, fn(), default), lambda: default)

    def repeat(
        self, step: Callable[[State], State], state: State, times: int, going: Callable[[State], Array] | None
    ) -> State:
        """Apply `step` up to `times` times. A member stops changing once `going` is false for it."""
        for _ in range(times):
            if going is None:
                state = step(state)
            elif self.possible(active := going(state)):
                state = self.select(active, step(state), state)
            else:
                break
        return state

    def tabulate(self, fn: Callable[[Any], Array], needed: Array, default: Array) -> Array:
        """Stack `fn(i)` for each `i` where the vector `needed` is true, and `default` elsewhere."""
        flags = self.to_host(needed)
        windows = [Window(int(i), 1, len(flags)) for i in np.flatnonzero(flags)]
        rows = [default, *(part.joined for part in self._each(lambda w: Parts(fn(w.start)), windows))]
        return self.xp.take(self.xp.stack(rows), self.array(np.cumsum(flags) * flags, self.xp.int64), axis=0)

    def sweep(self, fn: Callable[[Window], Parts], size: int, step: int, axis: int = -1) -> Parts:
        """Run `fn` on consecutive windows, joining its `joined` arrays along `axis` (0 or -1)."""
        if step >= size:
            return fn(Window.whole(size))
        xp = self.xp
        windows = [Window(start, min(step, size - start), size) for start in range(0, size, step)]

        def allocate(piece: Array) -> Array:
            shape = list(piece.shape)
            shape[axis] = size
            return xp.empty(tuple(shape), dtype=piece.dtype, device=self.device)

        result = None
        with contextlib.closing(self._each(fn, windows)) as pieces:  # type: ignore[type-var]
            for window, part in zip(windows, progress(pieces, len(windows), "cpxp"), strict=True):
                if result is None:
                    result = part._replace(joined=tree_map(allocate, part.joined))
                else:
                    summed = tree_map(xp.add, result.summed, part.summed)
                    result = Parts(result.joined, summed, tree_map(xp.maximum, result.largest, part.largest))
                span = slice(window.start, window.start + window.size)
                at = (span, ...) if axis == 0 else (..., span)
                tree_map(lambda out, piece, at=at: out.__setitem__(at, piece), result.joined, part.joined)
        assert result is not None
        return result

    def even_step(self, size: int, step: int) -> int:
        """`step`, or a somewhat smaller one that divides `size` if that matters to the backend."""
        return step

    def window(self, start: Any, size: int, full: int) -> Window:
        """A window whose start was passed to `run` as data."""
        return Window(start, size, full)

    def _each(self, fn: Callable[[Window], Parts], windows: list[Window]) -> Iterator[Parts]:
        yield from map(fn, windows)

    def columnwise(self, fn: Callable[[Window], Parts], columns: int, height: int) -> Parts:
        """Sweep arithmetic on `height` numbers per column, in pieces that stay in cache."""
        step = max(self.block // (4 * height), 256) if self.divisible else columns
        return self.sweep(fn, columns, step)

    def map_columns(self, fn: Callable[..., State], *arrays: Any) -> State:
        """`fn(*arrays)` for arithmetic that treats each column alone. The first array has every column."""
        *height, columns = arrays[0].shape
        piece = lambda w: Parts(joined=fn(*tree_map(w.of, arrays)))
        return self.columnwise(piece, columns, 4 * math.prod(height)).joined

    # Random numbers. A key names a stream, so a draw never depends on what was drawn before it.

    def key(self, rng: Any) -> Any:
        return (seed_from(rng),)

    def fold_in(self, key: Any, index: Any) -> Any:
        return (*key, int(index) + 1)  # SeedSequence ignores trailing zeros

    def generator(self, key: Any) -> Any:
        """The library's own source of randomness, as handed to a user's sampler."""
        return np.random.Generator(np.random.SFC64(list(key)))

    def draw(self, kind: str, key: Any, shape: tuple[int, ...]) -> Array:
        """Standard `"normal"`, `"exponential"` or `"uniform"` variates."""
        method = getattr(self.generator(key), "random" if kind == "uniform" else f"standard_{kind}")
        return self.array(method(shape, dtype=np.float32 if self.itemsize == 4 else np.float64))


def seed_from(rng: Any) -> int:
    """An integer seed from any of the forms that `rng=` takes."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**63))
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        if int(rng) < 0:
            raise ValueError(f"rng must not be negative, but it is {rng}.")
        return int(rng)
    if type(rng).__module__.startswith("jax"):
        from .jax_ import seed_from_key

        return seed_from_key(rng)
    raise TypeError(
        f"rng must be an integer seed, a NumPy Generator, a JAX key or None, not {type(rng).__name__}."
    )


def mixed_seed(key: Sequence[int]) -> int:
    """One 63-bit seed for a whole key."""
    return int(np.random.SeedSequence(list(key)).generate_state(1, np.uint64)[0]) >> 1
