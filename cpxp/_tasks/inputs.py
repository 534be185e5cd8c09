"""Checking the data, putting it where the backend can read it, and running a computation over its batch."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._backends import (
    ALWAYS_FITS,
    Array,
    Backend,
    HostArray,
    InvalidData,
    Parts,
    Window,
    choose,
    is_native,
    is_sparse,
    is_traced,
    to_host,
    tree_map,
)
from .._panel import Joined, Panel, Source
from .labels import Labels
from .options import byte_count, one_of, size_text, whole_number
from .text import printable

_MOST_SPARSE_CELLS = 10**11
_FEWEST_MENDED = 16  # members of a batch
_COARSE = 0.05  # of a column's spread: a rounding step beyond it spoils the answer


@dataclass(frozen=True)
class Data:
    """The caller's data, checked."""

    b: Backend
    array: Any  # on the backend's device, or a HostArray
    time_axis: int
    omit: bool
    original: Any
    covariates: Array = None  # (k, T), whose first fit has been taken out of `array`
    original_axis: int | None = None  # of time, where that has moved it

    @property
    def shape(self) -> tuple[int, ...]:
        """(batch..., T, p)"""
        return Source(self.b, self.array, self.time_axis).shape


def require_room(size: int, what: str) -> None:
    """Refuse at once what the host's memory cannot hold."""
    if size > ALWAYS_FITS and size > (free := choose(None).room.free_memory()) / 2:
        raise MemoryError(
            f"{what} needs {size_text(size)}, and {size_text(free)} is free. Take fewer rows or series."
        )


def _sliceable(x: Any) -> Any:
    """A sparse matrix in the format that its blocks are cut from quickest."""
    if (cells := math.prod(x.shape)) > _MOST_SPARSE_CELLS:
        raise MemoryError(
            f"This sparse matrix of shape {x.shape} stands for {size_text(8 * cells)}, "
            "all of which would be read, "
            "a block at a time. Drop its empty columns, or add up its rows over longer periods."
        )
    return x.toarray() if len(x.shape) < 2 else x.tocsc() if x.shape[1] >= x.shape[0] else x.tocsr()


def as_array(x: Any, name: str = "x") -> Any:
    """`x` itself if it has a shape and slicing, else as a NumPy array. Either way it holds real numbers."""
    if isinstance(x, Joined):
        return Joined(tuple(as_array(part, name) for part in x.parts))
    if isinstance(x, np.matrix):
        x = np.asarray(x)
    if is_sparse(x):
        x = _sliceable(x) if name == "x" else x.toarray()
    if isinstance(x, str | bytes) or hasattr(x, "__fspath__"):
        raise TypeError(
            f"{name} must be an array, not text. For a file, pass cpxp.read(path), or run `cpxp locate FILE`."
        )
    if not (hasattr(x, "shape") and hasattr(x, "__getitem__")):
        try:
            x = (
                np.ma.array(x)
                if isinstance(x, list | tuple) and any(map(np.ma.isMaskedArray, x[:64]))
                else np.asarray(x)
            )
        except ValueError:
            raise ValueError(
                f"{name} has rows of different lengths. Give every row the same columns."
            ) from None
    if any(size is None or size != size for size in x.shape):
        raise ValueError(
            f"{name} does not know its own shape, {x.shape}. "
            f"For Dask, call {name}.compute_chunk_sizes() first."
        )
    dtype = getattr(x, "dtype", None)
    if "complex" in str(dtype) or getattr(dtype, "kind", "") == "c":
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as separate columns.")
    if isinstance(x, np.ndarray) and x.dtype == object:
        for index, cell in np.ndenumerate(x):
            if cell is not None and (
                isinstance(cell, str | bytes | complex) or not hasattr(cell, "__float__")
            ):
                raise TypeError(f"{name} must hold numbers, but its entry at {index} is {cell!r}.")
        return x.astype(np.float64)
    if isinstance(dtype, np.dtype) and dtype.kind not in "fiub" and "float" not in dtype.name:
        kind = "text" if dtype.kind in "SUT" else f"values of type {dtype}"
        raise TypeError(f"{name} must hold real numbers, but it holds {kind}. Convert or drop those entries.")
    return x


def on_host(x: Any, dtype: Any) -> np.ndarray:
    """The whole of a small array, wherever it is stored, with NaN for a masked cell."""
    stored = to_host(x) if is_native(x) and not isinstance(x, np.ndarray) else x
    return HostArray(stored, dtype).whole()


def leading(x: Any) -> Any:
    """The array whose library, device and precision the work follows."""
    if not isinstance(x, Joined):
        return x
    return max(
        x.parts,
        key=lambda a: (
            is_traced(a),
            not isinstance(a, np.ndarray),
            choose(a).itemsize * ("float" in str(a.dtype)),
        ),
    )


def accept(
    x: Any, *, time_axis: int | None, nan_policy: str, backend: str | None, memory: Any, least_rows: int
) -> Data:
    omit = one_of("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    x = as_array(x)
    shape = tuple(x.shape)
    if not shape:
        raise ValueError("x is a single number. Pass an array shaped (T, p), with time down the rows.")
    axis = max(len(shape) - 2, 0) if time_axis is None else whole_number("time_axis", time_axis, -len(shape))
    if axis >= len(shape):
        raise ValueError(f"time_axis is {axis}, but x has only {len(shape)} axes.")
    b = choose(leading(x), backend, byte_count(memory))
    data = Data(b, _place(b, x, axis % len(shape)), axis % len(shape), omit, x)
    *batch, rows, columns = data.shape
    if rows < least_rows:
        raise ValueError(
            f"x has {rows} row{'s' * (rows != 1)} but at least {least_rows} are needed. "
            f"Its shape is {shape}: time runs down the rows, unless time_axis= names another axis."
        )
    if columns == 0 or 0 in batch:
        raise ValueError(f"x has no {'data sets' if columns else 'columns'}: its shape is {shape}.")
    return data


def _warn_of_rounding(b: Backend, x: Any, time_axis: int) -> None:
    spans = [(0, min(size, 16) if axis == time_axis else size) for axis, size in enumerate(x.shape)]
    first = HostArray(x, np.float64).read(spans)
    spread = np.fmax.reduce(first, time_axis) - np.fmin.reduce(first, time_axis)
    if np.any((spread > 0) & (b.eps * np.fmax.reduce(np.abs(first), time_axis) > _COARSE * spread)):
        warnings.warn(
            f"The {b.name} backend works in float32 here, which is too coarse for columns "
            "whose offset is so much larger than "
            "their spread: the answer may be wrong. "
            'Subtract their means, or call jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=7,
        )


def _place(b: Backend, x: Any, time_axis: int) -> Any:
    """`x` on the device if it is there already or fits with ease. Otherwise it will be read in blocks."""
    if isinstance(x, Joined):
        placed = (_place(b, part, 0) for part in x.parts)
        return Joined(tuple(b.array(a.whole()) if isinstance(a, HostArray) else a for a in placed))
    if b.holds(x):
        return x
    if is_traced(x):
        raise ValueError(
            f"x is being traced by JAX, so it cannot move to the {b.name} backend. Drop backend=."
        )
    if is_native(x) and not isinstance(x, np.ndarray):
        x = to_host(x)
        if b.holds(x):
            return x
    narrow = (
        b.widens_on_device
        and type(x) in (np.ndarray, np.memmap)
        and x.itemsize < b.itemsize
        and x.dtype.isnative
    )
    host = HostArray(x, x.dtype if narrow else f"f{b.itemsize}")
    if b.itemsize < getattr(getattr(x, "dtype", None), "itemsize", 0):
        _warn_of_rounding(b, x, time_axis)
    fits = b.room.takes_whole(math.prod(host.shape) * host.dtype.itemsize) and not is_sparse(x)
    return b.array(host.whole(), host.dtype if narrow else None) if fits else host


class Footprint(NamedTuple):
    """Numbers held for one data set: while it is worked on, and in its result."""

    working: int
    result: int
    at_most: int = 0  # if it takes the longest path. That limits a piece of a batch, and refuses nothing


# A function, its options, what it holds, and perhaps arrays that all the members share.
Work = tuple[Callable[..., Any], Any, Footprint] | tuple[Callable[..., Any], Any, Footprint, tuple[Any, ...]]


class _Job(NamedTuple):
    fn: Callable[..., Any]
    options: Any
    time_axis: int
    omit: bool
    together: int  # members of the first batch axis that are computed at once


def _over_batch(b: Backend, job: _Job, array: Any, shared: Any, *per_member: Array) -> Any:
    covariates, *shared = shared
    source = Source(b, array, job.time_axis)
    if len(source.shape) == 2:
        return job.fn(Panel(source, job.omit, covariates=covariates), job.options, *shared, *per_member)

    def some(w: Window) -> Parts:
        panel = Panel(source.part(w), job.omit, covariates=covariates)
        return Parts(joined=job.fn(panel, job.options, *shared, *(w.of(a, 0) for a in per_member)))

    return b.flow.sweep(some, source.shape[0], job.together, axis=0).joined


def _together(data: Data, footprint: Footprint) -> int:
    """How much of the first batch axis to take at once. Refuses work that cannot fit."""
    b = data.b
    *batch, rows, columns = data.shape
    inner = math.prod(batch[1:])
    working, result = inner * footprint.working * b.itemsize, math.prod(batch) * footprint.result * b.itemsize
    free = b.room.free_memory() if working + result > ALWAYS_FITS and b.divisible else math.inf
    if working + result > free:
        raise MemoryError(
            f"Data of shape {data.shape} needs about {size_text(working + result)} for this method, and "
            f"{size_text(free)} is free. Analyse fewer columns or data sets at a time."
        )
    if not batch or not b.divisible:
        return batch[0] if batch else 1
    together = b.room.block // (inner * rows * columns)
    if (most := inner * footprint.at_most * b.itemsize) * min(together, batch[0]) > min(
        ALWAYS_FITS, b.memory or math.inf
    ):
        together = min(together, b.room.budget // (most * b.room.workers))
    return min(b.flow.even_step(batch[0], max(1, together)), batch[0])


def compute(
    data: Data,
    fn: Callable[..., Any],
    options: Any,
    footprint: Footprint,
    shared: tuple[Any, ...] = (),
    per_member: tuple[Array, ...] = (),
) -> Any:
    """`fn(panel, options, *shared, *per_member)`, in pieces of the batch that fit in a block."""
    job = _Job(fn, options, data.time_axis, data.omit, _together(data, footprint))
    try:
        return data.b.run(_over_batch, job, data.array, (data.covariates, *shared), *per_member)
    except InvalidData:
        raise why_invalid(data) from None


def _run(data: Data, job: Work, per_member: tuple[Array, ...]) -> Any:
    return compute(data, job[0], job[1], job[2], job[3] if len(job) > 3 else (), per_member)


def _mended(data: Data, hasty: Any, failed: Array, job: Work, per_member: tuple[Array, ...]) -> Any:
    """The `hasty` result with the members that `failed` computed in full, or None if they are not few."""
    b, xp = data.b, data.b.xp
    if failed.ndim != 1 or data.time_axis != 1 or not (b.divisible and b.holds(data.array)):
        return None
    marks = to_host(failed)
    members = np.flatnonzero(marks)
    # A power of two, so that few shapes are compiled.
    if 2 * (count := max(1 << (len(members) - 1).bit_length(), _FEWEST_MENDED)) > len(marks):
        return None
    some = lambda a: xp.take(a, b.indices(np.resize(members, count)), axis=0)
    full = _run(replace(data, array=some(data.array)), job, tuple(map(some, per_member)))
    places = b.indices(np.where(marks, len(marks) + np.cumsum(marks) - 1, np.arange(len(marks))))
    return tree_map(lambda *both: xp.take(xp.concat(both, axis=0), places, axis=0), hasty, full)


def compute_valid(
    data: Data,
    invalid: Callable[[Any], Array],
    job: Work,
    tries: bool = True,
    per_member: tuple[Array, ...] = (),
) -> Any:
    """`compute`, raising if the result is known to be `invalid`.

    If it `tries`, the backend may first do so in haste.
    """
    result = None
    for b in data.b.attempts(data.array)[:-1] if tries else ():
        hasty = _run(replace(data, b=b), job, per_member)
        if not bool(b.xp.any(failed := invalid(hasty))):
            return hasty
        result = _mended(data, hasty, failed, job, per_member)
    result = _run(data, job, per_member) if result is None else result
    require_valid(data, invalid(result))
    return result


def require_valid(data: Data, invalid: Array) -> None:
    """Raise if a member is known to be invalid. Traced values cannot be known."""
    if not is_traced(found := data.b.xp.any(invalid)) and bool(found):
        raise why_invalid(data)


def why_invalid(data: Data) -> ValueError:
    """An error that says where the first unusable cell is, found on the host."""
    x = data.original
    if isinstance(x, Joined):
        x = np.hstack([np.reshape(to_host(a), (x.shape[0], -1)) for a in x.parts])
    x = to_host(x) if is_native(x) and not isinstance(x, np.ndarray) else x
    time_axis = data.time_axis if data.original_axis is None else data.original_axis
    source = Source(choose(None), HostArray(x, np.float64), time_axis)
    strips, step = source.plan
    *_, rows, columns = source.shape
    length = columns if strips else rows
    for start in range(0, length, step):
        window = Window(start, min(step, length - start), length)
        spans = (Window.whole(rows), window) if strips else (window, Window.whole(columns))
        block = source.read(*spans)
        bad = np.isinf(block) if data.omit else ~np.isfinite(block)
        if bad.any():
            *member, row, column = (int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
            value = block[(*member, row, column)]
            return BadCell(
                value, np.ma.is_masked(x), tuple(member), row + spans[0].start, column + spans[1].start
            )
    precision = "float32. Rescale them or use float64" if data.b.itemsize == 4 else "float64. Rescale them"
    return ValueError(f"x has values too large or too small to square in {precision}.")


class BadCell(ValueError):
    """A missing or infinite value. Its position is kept so that labelled input can name it."""

    def __init__(self, value: float, masked: bool, member: tuple[int, ...], row: Any, column: Any) -> None:
        super().__init__(value, masked, member, row, column)

    def named(self, labels: Labels) -> "BadCell":
        value, masked, member, row, column = self.args
        if labels.each:
            member, column = member[:-1], member[-1]
        row = f"{row} ({printable(labels.rows[row])})" if labels.rows else row
        column = (
            f"{column} ({printable(labels.column(column))})"
            if labels.columns or labels.grid or labels.tree
            else column
        )
        return BadCell(value, masked, member, row, column)

    def __str__(self) -> str:
        value, masked, member, row, column = self.args
        place = f"row {row}, column {column}" + (f" of data set {member}" if member else "")
        if math.isinf(value):
            return (
                f'x has an infinite value at {place}. Correct it, or make it NaN and pass nan_policy="omit".'
            )
        what = "a masked or NaN entry" if masked else "NaN"
        return f'x has {what} at {place}. Pass nan_policy="omit" to use the observed values only.'
