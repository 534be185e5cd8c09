"""From a few raw columns to comparable ones: units, gaps, wild cells, wild rows and loud stretches."""

import functools
import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..vectors import beyond_chance, clip, median, median_of, moving_average, ratio, shifted, total
from .gaps import filled

# of a column's moves: two standard deviations of Gaussian noise, and robust to 15% of spikes
_UNIT_CENTILE = 0.85
_SPIKE = 2.0  # units beyond its neighbours at which a cell is clipped: four standard deviations
_HELD = 0.03  # a column that often stands still moves in lumps: this share of a squared lump counts as noise
_LEAST_FLOOR = 1e-8  # keeps a noiseless column's likelihood finite
_LARGEST = 1e6  # units; no change needs more to be seen, and its square stays in range
_WILD_SHARE = 0.6  # of the columns, that must be clipped in a row for the whole row to be left out
_WILD_COLUMNS = 3  # fewer say nothing about a row
_LOUD_REACH = 4  # rows on each side, over which the shared loudness is averaged
_LOUD_CAP = 4.0  # times a column's usual bend, so that one cell cannot make its row loud
_LOUD_CHANCE = 0.2  # the variance that chance gives that average for one column


class Columns(NamedTuple):
    values: Array  # (..., n, T) with no gaps, in units of about two standard deviations
    seen: Array  # (..., n, T) one where the cell was observed
    floor: Array  # (..., n) a least variance, for rounded and held values
    live: Array  # (..., n) one where the column varies
    unit: Array  # (..., n) in the data's units


def _moves(b: Backend, values: Array, counted: Array | None) -> tuple[Array, Array, Array]:
    """Of the moves from row to row: the least, the unit, and how many are zero or not counted."""
    xp, size = b.xp, b.xp.abs(values[..., 1:] - values[..., :-1])
    size = xp.sort(size if counted is None else size * counted, axis=-1, stable=False)
    still, last = total(b, b.cast(size == 0)), size.shape[-1] - 1.0
    places = xp.minimum(xp.concat([still, still + _UNIT_CENTILE * (last - still)], axis=-1), last)
    found = b.kernels.take(size, b.as_index(places))
    return found[..., :1], found[..., 1:], still


def _despiked(b: Backend, values: Array, reach: Array | float) -> Array:
    """Cells are pulled to within `reach` of the middle two of their six neighbours. Steps and ramps pass."""
    xp, rows = b.xp, values.shape[-1]
    # The second row counts twice beyond each end, so that a change two rows from it passes too.
    ends = [values[..., i : i + 1] for i in (2, 1, 1, rows - 2, rows - 2, rows - 3)]
    wide = xp.concat([*ends[:3], values, *ends[3:]], axis=-1)
    lower, upper, third = (
        xp.minimum(wide[..., :-2], wide[..., 1:-1]),
        xp.maximum(wide[..., :-2], wide[..., 1:-1]),
        wide[..., 2:],
    )
    ordered = xp.minimum(lower, third), xp.maximum(lower, xp.minimum(upper, third)), xp.maximum(upper, third)
    # The least of one triple against the greatest of the other, and so on, sorts the six into halves.
    pairs = [(early[..., :-4], late[..., 4:]) for early, late in zip(ordered, ordered[::-1], strict=True)]
    low = functools.reduce(xp.maximum, (xp.minimum(*pair) for pair in pairs))
    high = functools.reduce(xp.minimum, (xp.maximum(*pair) for pair in pairs))
    reach = reach + (high - low)  # the peak of a jump that decays is no wild cell
    return xp.minimum(xp.maximum(values, low - reach), high + reach)


def without_spikes(b: Backend, columns: Columns, reach: Array | float | None = None) -> Columns:
    """Wild cells are clipped.

    A row that is wild in most columns is a gap, unless it is the first or the last.
    """
    xp, live = b.xp, columns.live[..., None, :]
    if reach is None:
        reach = _SPIKE * _moves(b, columns.values, columns.seen[..., 1:] * columns.seen[..., :-1])[1]
        reach = xp.maximum(reach, _SPIKE * xp.sqrt(12 * columns.floor[..., None]))
    values = _despiked(b, columns.values, reach)
    clipped = (live @ b.cast(values != columns.values))[..., 0, :]
    row = b.arange(0, values.shape[-1])
    wild = (clipped > _WILD_SHARE * total(b, columns.live)) & (clipped >= _WILD_COLUMNS)
    wild = wild & (row > 0) & (row < values.shape[-1] - 1)

    def left_out() -> tuple[Array, Array]:
        seen = columns.seen * b.cast(~wild)[..., None, :]
        return filled(b, values, seen), seen

    values, seen = b.flow.when(xp.any(wild, axis=-1), left_out, (values, columns.seen))
    return columns._replace(values=values, seen=seen)


def tidy(b: Backend, raw: Array, gaps: bool, outliers: bool) -> Columns:
    """`raw` is (..., n, T), with NaN in its gaps if there may be any."""
    xp, rows, raw = b.xp, raw.shape[-1], b.kernels.laid_out(raw)
    present = ~xp.isnan(raw)
    seen, gappy = b.cast(present), gaps and b.flow.possible(~present)
    # One of a column's own cells takes out its offset exactly.
    middle = median_of(b, raw, seen) if gappy else xp.sort(raw[..., :: (rows - 1) // 2], axis=-1)[..., 1:2]
    values, pairs = raw - middle, None
    if gappy:
        values, pairs = xp.where(present, values, 0.0), seen[..., 1:] * seen[..., :-1]
    grain, unit, still = _moves(b, values, pairs)
    if pairs is not None:
        still = still - (rows - 1 - total(b, pairs))
        # A column may have no two cells in a row, or may move only within its gaps.
        spread = xp.max(xp.abs(values), axis=-1, keepdims=True)
        unit = xp.where(unit > 0, unit, spread)
    live = (unit > 0) & (unit < math.inf) & (total(b, seen) > 2)
    unit = xp.where(live, unit, math.inf)
    values, grain = clip(b, values / unit, -_LARGEST, _LARGEST), grain / unit
    if gappy:
        values = b.flow.when(xp.any(~present, axis=(-2, -1)), lambda: filled(b, values, seen), values)
    columns = Columns(values, seen, grain[..., 0], b.cast(live[..., 0]), unit[..., 0])
    if outliers:
        columns = without_spikes(b, columns, _SPIKE)

    # Noise is never finer than the rounding, unless the column has none at all.
    moves = columns.values[..., 1:] - columns.values[..., :-1]
    rough = xp.vecdot(moves, moves)[..., None] / (2 * rows)
    floor = xp.maximum(grain * grain / 12 - rough, 0.0) + _HELD * still / rows * (1 - grain) ** 2
    return columns._replace(floor=floor[..., 0] + _LEAST_FLOOR)


def loudness(b: Backend, columns: Columns) -> Array:
    """(..., T): each row's variance over that of an ordinary row, at least one, so far as the columns share
    it.

    It comes from second differences, which steps and ramps hardly touch.
    """
    xp, values, seen = b.xp, columns.values, columns.seen
    whole = seen[..., 2:] * seen[..., 1:-1] * seen[..., :-2]
    bends = xp.abs(values[..., 2:] - 2 * values[..., 1:-1] + values[..., :-2]) * whole
    usual = ratio(b, total(b, bends), total(b, whole))
    live = columns.live[..., None, :]
    voters = (live @ whole)[..., 0, :]
    level = (live @ xp.minimum(ratio(b, bends, usual), _LOUD_CAP))[..., 0, :]
    level = ratio(b, level + b.cast(voters == 0), xp.maximum(voters, 1.0))
    # A step makes two bends loud, and a loud stretch more.
    level = xp.concat([xp.ones_like(level[..., :1]), level, xp.ones_like(level[..., :1])], axis=-1)
    level = xp.minimum(level, xp.maximum(shifted(b, level, 2), shifted(b, level, -2)))
    level = moving_average(b, level, _LOUD_REACH)
    level = ratio(
        b, level, xp.maximum(median(b, level)[..., None], xp.mean(level, axis=-1, keepdims=True) / _LOUD_CAP)
    )
    return beyond_chance(b, level, 1.0, _LOUD_CHANCE / xp.maximum(total(b, columns.live), 1.0)) ** 2
