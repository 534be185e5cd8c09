"""Column statistics of a panel. A step is the difference of two observed cells in a column."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backends import Array, Backend, Parts, Window, tree_map
from .panel import Block, Only, Panel

Arrays = TypeVar("Arrays")

# Averages over all the columns are precise enough on a sample, taken as evenly spaced runs.
_RUNS, _RUN = 16, 512
_SAMPLED_FROM = 4 * _RUNS * _RUN
_FUSED_ROWS = 8


class Moments(NamedTuple):
    sums: Array  # (..., k, p) over the rows before each of the given ends
    squares: Array  # (..., p)
    roughness: Array  # (..., p) the mean squared step
    reach: Array  # (..., p) the largest magnitude


def _run_spacing(columns: int) -> int:
    return -(-columns // _RUNS) if columns >= _SAMPLED_FROM else 1


def sample_size(columns: int) -> int:
    return columns if columns < _SAMPLED_FROM else _RUNS * _RUN


def sampled(b: Backend, columns: int, arrays: Arrays) -> Arrays:
    """Per-column arrays, cut down to the sample if they are very wide and on one device."""
    if columns < _SAMPLED_FROM or not b.divisible:
        return arrays
    index = b.array(
        (np.arange(0, columns - _RUN, _run_spacing(columns))[:, None] + np.arange(_RUN)).ravel(), b.xp.int32
    )
    return tree_map(lambda a: a if a.shape[-1] == 1 else b.gather(a, index, -1), arrays)


def rough_centre(panel: Panel) -> Array:
    """A value near each column's middle. Subtracting it removes an offset, and zeroes a constant exactly."""
    xp, source = panel.b.xp, panel.source
    if panel.omit:
        low, high = extremes(panel)
        return xp.where(low <= high, low / 2 + high / 2, 0.0)
    columns, picks = Window.whole(panel.columns), (0, panel.rows // 2, panel.rows - 1)
    u, v, w = (source.read(Window(row, 1, panel.rows), columns)[..., 0, :] for row in picks)
    return xp.maximum(xp.minimum(u, v), xp.minimum(xp.maximum(u, v), w))


def extremes(panel: Panel) -> tuple[Array, Array]:
    """The smallest and the largest observed value of each column."""
    xp = panel.b.xp

    def on_block(k: Block) -> tuple[Any, Any, Any]:
        barred = (
            0.0 if k.observed is None else panel.b.masked(xp.full_like(k.values, math.inf), k.observed == 0)
        )
        return (), (-xp.min(k.values + barred, axis=-2), xp.max(k.values - barred, axis=-2)), ()

    low, high = panel.sweep(on_block)[1]
    return -low, high


def inner(panel: Panel, low: Array, high: Array, centre: Array) -> tuple[Array, Array, Array]:
    """Count, sum and sum of squares about `centre`, of the cells strictly between the bounds."""
    b = panel.b

    def on_block(k: Block) -> tuple[Any, Any, Any]:
        lo, hi, mid = (k.columns.of(a)[..., None, :] for a in (low, high, centre))
        inside = b.cast((k.values > lo) & (k.values < hi))
        if k.observed is not None:
            inside = inside * k.observed
        values = (k.values - mid) * inside
        return (b.column_sums(inside), b.column_sums(values), b.column_products(values, values)), (), ()

    return panel.sweep(on_block)[0]


def steps(b: Backend, k: Block, lag: int) -> tuple[Array, Array]:
    """Differences of rows `lag` apart, and which of them are observed."""
    change = k.values[..., lag:, :] - k.values[..., :-lag, :]
    if k.observed is None:
        return change, b.full((*change.shape[:-1], 1), 1.0)
    both = k.observed[..., lag:, :] * k.observed[..., :-lag, :]
    return change * both, both


def _only_centred(panel: Panel) -> bool:
    return not panel.omit and [k for k, step in panel.cleaning._asdict().items() if step is not None] == [
        "centre"
    ]


def _row_by_row(panel: Panel) -> tuple[Array, Array, Array]:
    """Squares, roughness and reach, as sums of single rows. XLA fuses those, but not a block's reductions."""
    b, xp, columns = panel.b, panel.b.xp, Window.whole(panel.columns)
    row = lambda start: panel.block(b.window(start, 1, panel.rows), columns).values[..., 0, :]

    def some_rows(w: Window) -> Parts:
        starts = [w.start + i for i in range(w.size)]
        rows = [row(xp.maximum(w.start - 1, 0)), *map(row, starts)]
        sums = sum(y * y for y in rows[1:]), sum((z - y) ** 2 for y, z in itertools.pairwise(rows))
        return Parts(summed=sums, largest=functools.reduce(xp.maximum, map(xp.abs, rows[1:])))

    parts = b.sweep(some_rows, panel.rows, _FUSED_ROWS)
    return parts.summed[0], parts.summed[1] / (panel.rows - 1), parts.largest


def measure(panel: Panel, ends: tuple[int, ...]) -> Moments:
    """In one pass over strips, or two over bands."""
    b, xp = panel.b, panel.b.xp

    def levels(k: Block) -> tuple[Any, Any, Any]:
        sums = b.prefix_sums(k.values, k.rows.start, ends), b.column_products(k.values, k.values)
        return sums, b.column_reach(k.values), ()

    def step_sums(k: Block) -> tuple[Array, Array]:
        change, both = steps(b, k, 1)
        return b.column_products(change, change), b.column_sums(both)

    def on_strip(k: Block) -> tuple[Any, Any, Any]:
        (sums, squares), reach, _ = levels(k)
        total, pairs = step_sums(k)
        return (sums, squares, total / xp.maximum(pairs, 1.0)), reach, ()

    def on_raw_strip(k: Block) -> tuple[Any, Any, Any]:
        """The same numbers by expanding the squares, which spares two temporaries of the block's size."""
        y, centre, n = k.values, k.columns.of(panel.cleaning.centre), panel.rows
        head = y[..., :8, :] - centre[..., None, :]
        if b.possible(b.eps**0.32 * centre * centre > b.column_products(head, head)):  # offsets would cancel
            y, centre = y - centre[..., None, :], xp.zeros_like(centre)
        sums, squares = b.prefix_sums(y, 0, ends), b.column_products(y, y)
        total = (
            2 * (squares - b.column_products(y[..., 1:, :], y[..., :-1, :]))
            - y[..., 0, :] ** 2
            - y[..., -1, :] ** 2
        )
        roughness = xp.maximum(total, b.eps * squares) / (n - 1)
        squares = squares - centre * (2 * sums[..., -1, :] - n * centre)
        sums -= b.array(ends)[:, None] * centre[..., None, :]
        return (sums, squares, roughness), b.column_reach(y, centre), ()

    in_strips = _only_centred(panel) and panel.source.plan[0]
    if in_strips and b.traces and b.on_cpu and panel.source.resident and panel.source.plan[1] < panel.columns:
        return Moments(panel.sweep(lambda k: (levels(k)[0][0], (), ()))[0], *_row_by_row(panel))
    if in_strips and not b.traces and math.prod(panel.source.shape[-2:]) > 2**16:
        sums, reach, _ = panel.cleaned(centre=None).sweep(on_raw_strip, light=True)
        return Moments(sums[0], sums[1], sums[2], reach)
    if panel.source.plan[0]:
        sums, reach, _ = panel.sweep(on_strip)
        return Moments(sums[0], sums[1], sums[2], reach)
    sums, reach, _ = panel.sweep(levels)
    total, pairs = panel.sweep(lambda k: (step_sums(k), (), ()), overlap=1)[0]
    return Moments(sums[0], sums[1], total / xp.maximum(pairs, 1.0), reach)


def largest_steps(panel: Panel, wanted: Array) -> Array:
    """The largest squared step in each of the `wanted` columns. The others may hold anything."""
    b, xp = panel.b, panel.b.xp
    if _only_centred(panel) and panel.source.multiplies_in_place and not b.traces:
        used = b.used_columns(b.cast(wanted))
        if 32 * used.shape[0] <= panel.columns:
            few = b.gather(panel.source.read(Window.whole(panel.rows), Window.whole(panel.columns)), used, -1)
            place = xp.minimum(xp.searchsorted(used, b.arange(0, panel.columns)), used.shape[0] - 1)
            return b.gather(b.column_reach(few[..., 1:, :] - few[..., :-1, :]) ** 2, place, -1)
    only = Only(wanted, lambda w: ((), b.full((*panel.batch, w.size), 0.0), ()))
    return panel.sweep(lambda k: ((), b.column_reach(steps(b, k, 1)[0]), ()), 1, only)[1] ** 2


def step_energy(panel: Panel, roughness: Array, lag: int) -> Array:
    """The squared steps between rows `lag` apart, over `roughness`, averaged over the sample of columns."""
    b, xp = panel.b, panel.b.xp
    spacing = _run_spacing(panel.columns)
    if _only_centred(panel):  # a step is the same with or without the centre
        panel = panel.cleaned(centre=None)

    def on_block(k: Block) -> tuple[Any, Any, Any]:
        change, both = steps(b, k, lag)
        change *= change
        scale = k.columns.of(roughness)[..., None]
        in_sample = (b.arange(0, k.columns.size) + k.columns.start) % spacing < _RUN
        voting = b.cast((scale > b.tiny) & in_sample[:, None])
        voters = both @ voting if panel.omit else both * xp.sum(voting, axis=-2, keepdims=True)
        return (), (), ((change @ (voting / xp.maximum(scale, b.tiny)))[..., 0], voters[..., 0])

    def on_run(w: Window) -> Parts:
        run = b.window(w.start * spacing, _RUN, panel.columns)
        return Parts(summed=on_block(panel.block(Window.whole(panel.rows), run))[2])

    if spacing > 1 and panel.source.plan[0] and b.divisible:
        total, voters = b.sweep(on_run, _RUNS, 1).summed
    else:
        total, voters = panel.sweep(on_block, lag)[2]
    return total / xp.maximum(voters, 1.0)


def over_runs(panel: Panel, ends: tuple[int, ...], fn: Callable[[Array, Array, Window], Parts]) -> Parts:
    """Merge the rows into runs that stop at `ends`, and combine `fn(sums, counts, columns)` over strips."""
    b = panel.b
    stops = b.array((0, *ends), b.xp.int32)[:, None]

    def merge(k: Block) -> tuple[Array, Array]:
        seen = b.full((*panel.batch, k.rows.size, 1), 1.0) if k.observed is None else k.observed
        if len(ends) == k.rows.size == panel.rows:
            return k.values, seen
        row = b.arange(0, k.rows.size) + k.rows.start
        member = b.cast((row >= stops[:-1, :]) & (row < stops[1:, :]))
        return member @ k.values, member @ seen

    strips, step = panel.source.plan
    if strips:
        return b.sweep(lambda w: fn(*merge(panel.block(Window.whole(panel.rows), w)), w), panel.columns, step)
    sums, counts = panel.sweep(lambda k: (merge(k), (), ()))[0]
    return b.columnwise(lambda w: fn(w.of(sums), w.of(counts), w), panel.columns, math.prod(sums.shape[:-1]))
