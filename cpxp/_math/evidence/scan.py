"""The evidence for one more step, at every row at once."""

import math

import numpy as np

from ..._backends import Array, Backend
from ..noise.spectra import knots
from ..vectors import (
    clip,
    median,
    median_of,
    moving_average,
    one_hot,
    pick,
    ramp,
    ratio,
    shifted,
    tail_sums,
    total,
)
from .calibration import narrowness, normal_scale
from .fit import View
from .shapes import Changes, neighbours
from .small import Small
from .sparsity import rough_evidence

_SUDDEN_ROWS = 4  # on each side of a sudden step
_SHORTEST_BUMP, _BUMPS, _BUMP_PLACES = 6, 6, 4  # rows; lengths that are tried; places tried within a length
_EDGE_MISFIT = 4.0  # times the usual misfit, one row from a change or an end
_BLUR = 0.25  # a ramp leaves a step at its middle about this share of its length in information
_CHI2_MEDIAN = 0.455
_SUSPECT = 4.0  # a z² that may be a step
_POWER_STEPS, _COMMON_PRICE = 4, 2.0  # the price is that of a step in one series
_BUSIEST = 8.0  # the mean of the sudden contrasts counts as noise beyond this many times their median


def white_information(b: Backend, rows: int, changes: Changes) -> Array:
    """(..., T): n₁·n₂/(n₁ + n₂) for a step at each row, between its neighbours among the `changes`."""
    place = b.xp.broadcast_to(ramp(b, rows), (*changes.start.shape[:-1], rows))
    low, high = neighbours(b, rows, changes, place, _BLUR)
    return (place - low) * (high - place) / (high - low)


def information(b: Backend, table: Array, white: Array, rows: int = 0) -> Array:
    """(..., W, T): each column's information for those steps, interpolated in its `table`."""
    at = b.kernels.table(knots, rows or white.shape[-1])[:, None]
    passed = clip(b, (white[..., None, :] - at[:-1, :]) / (at[1:, :] - at[:-1, :]), 0.0, 1.0)
    return table[..., :1] + (table[..., 1:] - table[..., :-1]) @ passed


def scores(b: Backend, loudness: Array, scored: Array) -> Array:
    """(..., W, T): the score of a step at each row, with loud rows turned down."""
    trust = 1 / loudness[..., None, :]
    by_row = b.kernels.from_cosines(scored) * trust
    return tail_sums(b, by_row - trust * (total(b, by_row) / total(b, trust)))


def scan(
    b: Backend,
    small: Small,
    under: View,
    kurtosis: Array,
    changes: Changes,
    misfit: Array | float = 0.0,
    least: Array = None,
) -> Array:
    """(..., T): about the log Bayes factor of a further step at each row, given that row.

    Beside a change or an end, the tabulated information is least exact, so a `misfit` counts for more there.
    With a `least` kurtosis, what the step itself gives a column's is not held against it.
    """
    xp, white = b.xp, white_information(b, small.rows, changes)
    known = information(b, under.information, white)
    near = 1 + _EDGE_MISFIT * misfit / xp.maximum(white, 0.5)[..., None, :]
    z2 = scores(b, small.loudness, under.scored) ** 2 / xp.maximum(known * near, b.tiny)
    narrow = narrowness(b, known, 1 / xp.maximum(2 * white[..., None, :] - 1, 1.0))
    if least is not None:
        kurtosis = xp.maximum(kurtosis - (z2 * narrow) ** 2 * narrow / small.rows, least)
    return xp.where(
        white > 0, rough_evidence(b, small.census, normal_scale(b, z2, kurtosis * narrow), misfit), -math.inf
    )


def bumps(rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lengths that are tried; and for each bump, which of them it has, and its first row."""
    lengths = np.unique(np.rint(np.geomspace(min(_SHORTEST_BUMP, rows // 2), rows // 2, _BUMPS))).astype(int)
    # A bump's z changes slowly with its place, so long ones are tried at few places.
    starts = [np.arange(1, rows - length, max(length // _BUMP_PLACES, 1)) for length in lengths]
    return lengths, np.repeat(np.arange(len(lengths)), list(map(len, starts))), np.concatenate(starts)


def bump_scan(b: Backend, small: Small, under: View, kurtosis: Array, misfit: Array | float = 0.0) -> Array:
    """As `scan`, at the two edges of the likeliest bump, of which neither need show alone."""
    xp, rows = b.xp, small.rows
    sums, (lengths, kinds, first) = scores(b, small.loudness, under.scored), bumps(rows)
    white = b.array(lengths * (rows - lengths) / rows)
    known = information(b, under.information, white, rows) + under.information[..., :1]
    edges, at = (first, first + lengths[kinds]), lambda a, index: b.kernels.gather(a, b.indices(index), -1)
    z2 = ratio(b, (at(sums, edges[0]) - at(sums, edges[1])) ** 2, at(known, kinds))
    narrow = at(narrowness(b, known, 1 / white), kinds)
    curve = rough_evidence(b, small.census, normal_scale(b, z2, kurtosis * narrow), misfit) - math.log(
        len(lengths)
    )
    best = xp.argmax(curve, axis=-1)
    start, end = (pick(b, b.indices(edge), best)[..., None] == b.arange(0, rows) for edge in edges)
    return xp.where(start | end, xp.max(curve, axis=-1, keepdims=True), -math.inf)


def _against_usual(b: Backend, contrasts: Array, floor: Array | float) -> Array:
    xp, squares = b.xp, contrasts * contrasts
    usual = xp.maximum(median(b, squares) / _CHI2_MEDIAN, xp.mean(squares, axis=-1) / _BUSIEST)
    return ratio(b, contrasts, xp.sqrt(usual + floor)[..., None])


def _leading_series(b: Backend, series: Array) -> Array:
    """(..., 1, T): the first principal component, by power steps from the row with the most energy."""
    xp, energy = b.xp, b.xp.sum(series * series, axis=-2)

    def improve(lead: Array) -> Array:
        lead = (lead @ series.mT) @ series
        return ratio(b, lead, xp.sqrt(total(b, lead * lead)))

    start = one_hot(b, xp.argmax(energy, axis=-1), series.shape[-1])[..., None, :]
    return b.flow.repeat(improve, start, _POWER_STEPS, None)


def sudden_contrasts(b: Backend, small: Small, most: int = _SUDDEN_ROWS) -> Array:
    """(..., W, T): the z of a step from the few rows on each side alone, against what is usual in its column.

    Many like steps pass for noise until nearly all are fitted, but each still stands out nearby.
    """
    reach, place = max(min(most, small.rows // 8), 1), b.arange(0, small.rows)
    values = b.kernels.from_cosines(small.y * b.cast(place > 0))
    later = sum(shifted(b, values, -lag) for lag in range(reach))
    trust = b.cast((place >= reach) & (place <= small.rows - reach)) / b.xp.sqrt(small.loudness[..., None, :])
    return _against_usual(b, (later - shifted(b, later, reach)) * trust, 2 * reach * small.floor)


def sudden_scan(b: Backend, small: Small, contrasts: Array) -> Array:
    """As `scan`, from the sudden contrasts."""
    return rough_evidence(b, small.census, contrasts * contrasts)


def largest_move(b: Backend, small: Small) -> Array:
    """As `scan`, at the one row that moves most. In slow noise, a step one row from it explains nothing."""
    curve = sudden_scan(b, small, sudden_contrasts(b, small, 1))
    return b.xp.where(curve == b.xp.max(curve, axis=-1, keepdims=True), curve, -math.inf)


def common_scan(b: Backend, contrasts: Array) -> Array:
    """The same from what those contrasts have in common, which shows steps that recur in the same columns."""
    z2 = _against_usual(b, _leading_series(b, contrasts), 0.0)[..., 0, :] ** 2
    # Where the steps are close together they make the usual contrast too, unless their rows are left out.
    calm = (z2 > 0) & (moving_average(b, b.cast(z2 > _SUSPECT), _SUDDEN_ROWS // 2) == 0)
    usual = b.xp.maximum(median_of(b, z2, b.cast(calm)) / _CHI2_MEDIAN, 1 / _BUSIEST)
    return z2 / usual / 2 - _COMMON_PRICE


def local_peaks(b: Backend, curve: Array) -> Array:
    """The curve where it is highest within the reach of a sudden step, and minus infinity elsewhere."""
    xp, height = b.xp, b.xp.maximum(curve, 0.0)
    peak = height > 0
    for lag in range(1, _SUDDEN_ROWS + 1):
        peak = peak & (height > shifted(b, height, lag)) & (height >= shifted(b, height, -lag))
    return xp.where(peak, curve, -math.inf)


def segment_peaks(b: Backend, curve: Array, changes: Changes) -> Array:
    """The curve at its highest row between each two changes, and minus infinity elsewhere."""
    xp, rows = b.xp, curve.shape[-1]
    segment = xp.sum(changes.used[..., None] * b.cast(changes.tau(b)[..., None] <= ramp(b, rows)), axis=-2)
    inside = segment[..., None, :] == ramp(b, changes.used.shape[-1] + 1)[:, None]
    best = xp.argmax(xp.where(inside, curve[..., None, :], -math.inf), axis=-1)
    return xp.where(xp.any(inside & (best[..., None] == b.arange(0, rows)), axis=-2), curve, -math.inf)
