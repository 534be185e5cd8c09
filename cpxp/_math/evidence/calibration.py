"""Making a z-score mean what it would under Gaussian noise, and not counting the same noise twice."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend, elementwise
from ..noise.swell import for_contrasts
from ..vectors import average, beyond_chance, median_of, moving_average, ramp, ratio, total
from .small import Small

NEAR = 12  # rows on each side, over which a local variance is good to about a quarter
_LEAST_FREEDOM = 4.0  # the heaviest Student tail that a kurtosis can describe
_LEAST_KURTOSIS = 0.01
_CHI2_MEDIAN = 0.455  # of a squared standard normal
_ROW_CAP = 9.0  # on a squared error, so that one cell does not make its row loud
_FEWEST_FOR_MEDIAN = 3
_MANY, _SMALL_Z2 = 16, 9.0  # columns, and a z² that says little in one of them
_SLOWEST_TRUSTED, _SLOW_BAND = 5, 0.1  # a frequency, and the share of them from there on


def kurtosis(b: Backend, small: Small, errors: Array, slow: Array) -> Array:
    """(..., W, 1): each column's excess kurtosis, and no less than is usual in the panel."""
    xp, squares = b.xp, errors * errors
    count = total(b, small.seen)
    own = ratio(b, xp.vecdot(squares, squares)[..., None] * count, total(b, squares) ** 2) - 3
    usual = median_of(b, own[..., 0], small.live) * b.cast(total(b, small.live) >= _FEWEST_FOR_MEDIAN)
    # Under slow noise a column is kept for its largest move, which adds to its kurtosis.
    cells = 2 * math.log(small.rows) + 2 * xp.log1p(small.dropped / small.live.shape[-1])
    chosen = (cells**2 - (2 * math.log(small.rows)) ** 2) / small.rows * average(b, slow, small.live)
    own, usual = own - chosen[..., None], usual - chosen
    # The columns say nothing of a summary's tails.
    peers = xp.maximum(total(b, small.columns) * (1 - small.summary), 1.0)[..., None]
    chance, usual = 24 / xp.maximum(count, 1.0), xp.maximum(usual, _LEAST_KURTOSIS)[..., None]
    found = beyond_chance(b, own, usual, chance * b.cast(peers >= _FEWEST_FOR_MEDIAN))
    # In slow noise a step rests on one row, and so on tails that the other rows may not have shown.
    return found + slow[..., None] * xp.sqrt(chance) / peers


@elementwise
def narrowness(b: Backend, information: Array, white: Array) -> Array:
    """One over the number of rows that a step's z rests on, given that number's reciprocal under `white`
    noise.

    Memory leaves a step less information, and gathers it in the first rows: all of it in one, for a walk.
    """
    rows = b.xp.maximum(information, 1.0)
    return b.xp.maximum(white, 1 / (rows * b.xp.sqrt(rows)))


@elementwise
def normal_scale(b: Backend, z2: Array, excess: Array) -> Array:
    """The z² that is as rare under the normal law as `z2` is under Student's with this `excess` kurtosis.

    This is Wallace's (1959) bound.
    """
    freedom = _LEAST_FREEDOM + 6 / excess
    return b.xp.minimum(z2, (freedom - 0.5) * b.xp.log1p(z2 / (freedom - 2)))


class Reach(NamedTuple):
    """Where each of K changes' estimates comes from."""

    white: Array  # (..., K, T) each row's share of the variance, if the noise were white
    narrowness: Array  # (..., W, K)
    tau: Array  # (..., K)


@elementwise
def _local(b: Backend, nearby: Array, whole: Array, narrow: Array) -> Array:
    """The fewer rows a z rests on, the more its variance is that of the rows `nearby`."""
    locality = b.xp.minimum(2 * NEAR * narrow, 1.0)
    return locality * nearby + (1 - locality) * whole


def inflation(b: Backend, small: Small, errors: Array, reach: Reach, gain: Array, slow: Array) -> Array:
    """(..., W, K): the variance of each z over what the model says, from how loud its rows are.

    `slow` (..., W) is one for a column whose z does not draw on the rows as under white noise.
    """
    xp, rows, squares = b.xp, small.rows, errors * errors
    live = small.live[..., None, :]
    centre = xp.minimum(xp.maximum(reach.tau, float(NEAR)), float(rows - NEAR))[..., None]
    near = b.cast(xp.abs(ramp(b, rows) + 0.5 - centre) < NEAR)
    nearby, whole = (ratio(b, squares @ w.mT, small.seen @ w.mT) for w in (near, reach.white))
    sandwich, chance = _local(b, nearby, whole, reach.narrowness), 2 / (2 * NEAR + 1 / reach.narrowness)
    count = xp.maximum(total(b, small.live), 1.0)[..., None]
    usual = beyond_chance(b, median_of(b, sandwich.mT, live).mT, 1.0, live @ chance / count**2)
    sandwich = beyond_chance(b, sandwich, usual, chance * usual**2)
    # That blurs a short side, which matters to a sum of many small z². In few columns, steps pass for swells.
    short = xp.minimum(2 * NEAR * total(b, reach.white**2).mT, 1.0) * b.cast(count >= _MANY)
    swell = (
        short
        * (1 - slow[..., None])
        * xp.minimum(for_contrasts(b, small.swell, reach.white)[..., None, :] - 1, 1.0)
    )
    sandwich = xp.maximum(sandwich, 1 + swell * _SMALL_Z2 / xp.maximum(gain, _SMALL_Z2))

    # If rows are often loud in all the columns at once, the change's own row may be too. The median column
    # tells.
    capped = xp.minimum(squares, _ROW_CAP)
    by_row = (live @ capped)[..., 0, :]
    # A change's own row tells nothing, since under slow noise the fit leaves no error there.
    others = b.cast(xp.all(xp.abs(ramp(b, rows) - reach.tau[..., None]) >= 1, axis=-2))
    together = average(b, (by_row - moving_average(b, by_row, NEAR)) ** 2, others)[..., None]
    apart = live @ xp.var(capped, axis=-1, keepdims=True)
    shared = (beyond_chance(b, together, apart, 2 * apart**2 / rows) - apart) / xp.maximum(
        count * (count - 1), 1.0
    )
    most = xp.exp(3 * xp.sqrt(xp.log1p(shared * (live @ reach.narrowness) / count)))
    typical = median_of(b, (gain / sandwich).mT, live).mT / _CHI2_MEDIAN
    return sandwich * xp.minimum(xp.maximum(typical, 1.0), most)


def slow_misfit(b: Backend, small: Small, white: Array) -> Array:
    """(..., 1, 1): how much more slow noise the usual column has than its model says, from its whitened
    residual.

    A small error hardly matters in one column, but passes for a faint change if all have it. The slowest
    frequencies are left out, since fitting and choosing the columns both act on them.
    """
    band = white[..., _SLOWEST_TRUSTED : _SLOWEST_TRUSTED + int(small.rows * _SLOW_BAND) + 1]
    size, count = band.shape[-1], total(b, small.live)
    if not size:
        return b.xp.ones_like(count)[..., None]
    usual = median_of(b, b.xp.mean(band * band, axis=-1), small.live) / (1 - 2 / (3 * size))
    return beyond_chance(
        b, usual * b.cast(count >= _FEWEST_FOR_MEDIAN), 1.0, 1 / (size * b.xp.maximum(count, 1.0))
    )[..., None]


def observed_share(b: Backend, small: Small, reach: Reach, most: Array) -> Array:
    """(..., W, K): the share of a z² that is owed to observed cells, and not to their stand-ins.

    `most` is the share that least squares gives them.
    """
    xp, row = b.xp, ramp(b, small.rows)
    across = b.cast(xp.abs(row + 0.5 - reach.tau[..., None]) < 1) / 2
    at_split, around = small.seen @ across.mT, xp.minimum(small.seen @ reach.white.mT, most)
    sudden = reach.narrowness * b.cast(reach.narrowness > total(b, reach.white**2).mT)
    share = sudden * at_split * at_split + (1 - sudden) * around
    return share * xp.mean(small.seen, axis=-1, keepdims=True)


@elementwise
def _excess(b: Backend, heavy: Array, narrow: Array, inflated: Array) -> Array:
    """The excess kurtosis of a z, from that of its rows."""
    # A sample of heavy tails seldom shows half their kurtosis, which matters where one row decides.
    heavy = heavy * (1 + narrow * b.xp.minimum(heavy, 1.0))
    # An estimated variance has an error of its own, which lengthens the tail too.
    return heavy * narrow + 6 * (1 - 1 / inflated) / (2 * NEAR + 1 / narrow)


def calibrated(
    b: Backend, z2: Array, gain: Array, inflated: Array, heavy: Array, reach: Reach, rows: int
) -> Array:
    """The `gain` of each change on the scale of a χ², given its plain `z2`, inflation and kurtosis."""
    xp, z2, narrow = b.xp, z2 / inflated, reach.narrowness
    # The other sudden changes may be only the heavy tail of the noise.
    sudden = xp.minimum(z2, 1 / b.eps) ** 2 * narrow**3 / rows
    heavy = heavy + xp.maximum(total(b, sudden) - sudden, 0.0)
    return xp.minimum(gain / inflated, normal_scale(b, z2, _excess(b, heavy, narrow, inflated)))


def overlap(
    b: Backend, small: Small, pull: Array, white: Array, band: Array, errors: Array, narrow: Array
) -> Array:
    """(..., K): how many times over the moved columns count the same noise, at a change's frequencies or in
    its rows.

    `pull` (..., W, K) weighs the columns, `white` is their whitened residual, and `band` (..., K, T) sums to
    one.
    """
    xp, weights = b.xp, pull.mT**2
    together, apart = (pull.mT @ white) ** 2, weights @ (white * white)
    broad = xp.maximum(ratio(b, total(b, together), total(b, apart)), 1.0)
    in_band = ratio(b, total(b, band * together), total(b, band * apart))
    linear = beyond_chance(b, in_band, broad, total(b, band * band) * broad**2)
    squares = xp.minimum(errors * errors / small.loudness[..., None, :], 2 * _ROW_CAP)
    weights = ratio(b, weights, total(b, weights))
    alike = ratio(
        b,
        xp.var(weights @ squares, axis=-1, keepdims=True),
        weights**2 @ xp.var(squares, axis=-1, keepdims=True),
    )
    return xp.maximum(linear, 1 + (alike - 1) * total(b, weights * narrow.mT))[..., 0]
