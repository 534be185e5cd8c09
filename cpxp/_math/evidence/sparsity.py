"""From each column's z² to one Bayes factor, under a prior by which a column moves with some chance."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._backends import Array, Backend, elementwise
from ..vectors import log_sum_exp, pick, ramp, ratio, total

_SLABS = 4.0 ** np.arange(-1, 6)  # the prior variances of a moved column's z, from barely visible to plain
_SHARES = 5  # of the columns that move, spaced evenly in the logarithm from one column to all
_SUMMARY_SHARE = 0.3  # the least prior chance that a summary moves, since it stands for many columns
# counted for each column that was left out: less than chance gives, which pays for the choice
_DROPPED_Z2 = 0.5
_SURE = 30.0  # a log Bayes factor beyond which a column has moved, and its exponential need not be taken
_FAINTEST = 8.0  # the prior leaves out changes whose expected z² over all the columns could never be seen
_EM_ROUNDS = 3
_TIE = 1e-4  # where no column passes a hinge, the sum of their z² decides
_DENSE_MISFIT = 0.02  # of a mean z², which small errors in the noise model may add
_ROUGH_SLABS = (25.0, 9.0, 5.0)  # for one column, for √p of them and, over √p, for all


class Census(NamedTuple):
    """Which series there are to weigh."""

    live: Array  # (..., W) zero for a series that is constant, or an unused place
    summary: Array  # (..., W) one for a factor's scores or a projection
    dropped: Array  # (..., 1) how many varying columns were left out


class Prior(NamedTuple):
    share: Array  # the chance that a column moves
    slab: Array  # the variance of its z if it does


def _moved(b: Backend, z2: Array, slab: Array) -> Array:
    return 0.5 * (z2 * (slab / (1 + slab)) - b.xp.log1p(slab))


@elementwise
def log_factor(b: Backend, z2: Array, prior: Prior) -> Array:
    """One column's log Bayes factor."""
    moved = _moved(b, z2, prior.slab)
    capped = b.xp.minimum(moved, _SURE)
    return moved - capped + b.xp.log(1 - prior.share + prior.share * b.xp.exp(capped))


@elementwise
def chance_moved(b: Backend, z2: Array, prior: Prior) -> Array:
    odds = prior.share * b.xp.exp(b.xp.minimum(_moved(b, z2, prior.slab), _SURE))
    return odds / (odds + 1 - prior.share)


def width(b: Backend, census: Census) -> Array:
    """(..., 1): among how many columns a change was looked for."""
    return b.xp.maximum(total(b, census.live) + census.dropped, 1.0)


@elementwise
def _own_share(b: Backend, share: Array, summary: Array, live: Array) -> Array:
    return b.xp.maximum(share, _SUMMARY_SHARE * summary) * live


def for_columns(b: Backend, census: Census, share: Array) -> Array:
    """`share` (..., 1, n) as (..., W, n), with more for a summary and nothing for an unused place."""
    return _own_share(b, share, census.summary[..., None], census.live[..., None])


@elementwise
def _visible(b: Backend, count: Array, prior: Prior) -> Array:
    """A faint change in many columns adds √(their number) to z, and a clear one in few adds its square."""
    share, slab = prior
    return b.cast(count * share * slab * b.xp.minimum(slab * b.xp.sqrt(share) * 2, 1.0) >= _FAINTEST)


def combine(b: Backend, census: Census, z2: Array) -> tuple[Array, Prior]:
    """For `z2` (..., W, K): the log Bayes factors over a grid of priors, and each change's likeliest."""
    xp, count = b.xp, width(b, census)
    slabs = b.array(np.tile(_SLABS, _SHARES))
    shares = count ** (b.array(np.repeat(np.linspace(-1, 0, _SHARES), len(_SLABS))))
    own = Prior(for_columns(b, census, shares[..., None, :])[..., None, :], slabs)
    table = xp.sum(log_factor(b, z2[..., None], own), axis=-3)
    table = (
        table + (census.dropped * log_factor(b, _DROPPED_Z2 + 0 * shares, Prior(shares, slabs)))[..., None, :]
    )
    visible = _visible(b, count, Prior(shares, slabs))
    table = xp.where(visible[..., None, :] > 0, table, -math.inf)
    best = xp.argmax(table, axis=-1)
    likeliest = Prior(pick(b, shares[..., None, :], best)[..., None, :], pick(b, slabs, best)[..., None, :])
    return log_sum_exp(b, table) - xp.log(total(b, visible)), likeliest


def refined(b: Backend, census: Census, z2: Array, prior: Prior) -> Prior:
    """A few steps of EM from a prior of the grid, for `z2` (..., W, 1)."""
    xp, count = b.xp, width(b, census)[..., None]

    def improve(prior: Prior) -> Prior:
        moved = chance_moved(b, z2, Prior(for_columns(b, census, prior.share), prior.slab))
        number = xp.sum(moved, axis=-2, keepdims=True)
        slab = ratio(b, xp.sum(moved * z2, axis=-2, keepdims=True), number) - 1
        return Prior(xp.minimum(xp.maximum(number, 1.0) / count, 1.0), xp.maximum(slab, float(_SLABS[0])))

    return b.flow.repeat(improve, prior, _EM_ROUNDS, None)


@elementwise
def _break_even(b: Backend, prior: Prior, gain: Array) -> Array:
    """The z² from which a column has more likely moved than not, if each unit of it adds `gain`."""
    xp = b.xp
    return (xp.log1p(prior.slab) / 2 - xp.log(xp.maximum(prior.share, b.tiny) / (1 - prior.share))) / gain


@elementwise
def _beyond(b: Backend, z2: Array, hinge: Array) -> Array:
    return b.xp.maximum(z2 - hinge, 0.0)


def rough_evidence(b: Backend, census: Census, z2: Array, misfit: Array | float = 0.0) -> Array:
    """About the best of three priors' log Bayes factors, for `z2` (..., W, n), with no exponential of it.

    The noise model may leave every z² too large by the share `misfit`, which matters the more, the more
    columns move.
    """
    xp, count = b.xp, width(b, census)[..., None]
    kinds = ramp(b, len(_ROUGH_SLABS))
    shares = count ** (kinds / 2 - 1) * xp.where(kinds < 2, 0.5 + 0 * kinds, 1 - 1e-3)
    slabs = b.array(_ROUGH_SLABS) * xp.where(kinds < 2, xp.ones_like(count), count**-0.5)
    own, gain = for_columns(b, census, shares), slabs / (1 + slabs) / (2 + misfit * kinds)
    hinges = _break_even(b, Prior(own, slabs), gain)
    still = (
        xp.sum(xp.log1p(-own), axis=-2)
        + census.dropped * log_factor(b, 0 * shares, Prior(shares, slabs))[..., 0, :]
    )
    scores = [
        gain[..., i] * (census.live[..., None, :] @ _beyond(b, z2, hinges[..., i : i + 1]))[..., 0, :]
        + still[..., i : i + 1]
        for i in range(len(_ROUGH_SLABS))
    ]
    return xp.maximum(xp.maximum(scores[0], scores[1]), scores[2]) + _TIE * (scores[2] - still[..., 2:])


def hinge(columns: int) -> float:
    """The z² that about √p/10 columns pass by chance."""
    return math.log(columns) + 2


def hinged_by_chance(hinge: float) -> float:
    """The mean of what a χ² has beyond the `hinge`."""
    z = math.sqrt(hinge)
    return 2 * (z * NormalDist().pdf(z) + (1 - z * z) * NormalDist().cdf(-z))


@elementwise
def dense_evidence(
    b: Backend, sums: Array, count: Array, errors: float, misfit: Array | float = 0.0
) -> Array:
    """About the log likelihood ratio of a faint change in all of `count` columns, from the `sums` of their
    z².

    It is positive only beyond so many standard `errors`.
    """
    excess = b.xp.maximum(sums / count - 1 - _DENSE_MISFIT - misfit, 0.0)
    return (excess - b.xp.log1p(excess)) * count / 2 - errors * errors / 2
