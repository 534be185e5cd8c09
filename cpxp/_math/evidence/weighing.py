"""From a regression on the changes to each column's z² for them, and from those to their evidence."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..noise.regression import TRENDS, Design, Regression
from ..vectors import clip, log_sum_exp, ratio, total
from .shapes import Changes
from .small import Small
from .sparsity import Census, Prior, chance_moved, log_factor, width

SHAPE_COST = 3.0  # the log prior odds of a step against a ramp or a decay
_FULL_COST_FROM = 3.0  # rows; a shorter ramp is nearly a step, and pays in proportion
_PLATEAU = (4.0, 24.0)  # rows: a level that holds for the first is a blip, and for the second is plain to see
_PLATEAU_SHARE = 1 / 8  # of the rows, which is plain to see however few they are
_WANDER = 4.0  # among p wandering columns, chance gives one a prominence of about this times log p
_LONE_WANDER = 16.0  # the prominence that the best split of one walk often has
_FAINT = 5.0  # a log Bayes factor below which a change has as many distinct places as one of this strength
_HABIT_ROUNDS = 3  # of EM for how often each column moves
_HABIT_SLAB = 16.0  # the least prior variance of a z in a column that often moves


def gain(b: Backend, given: Design, found: Regression, log_posterior: Array) -> Array:
    """(..., W, K): twice the log likelihood that is lost without each change, when the noise may adapt.

    Steps that follow a walk's wandering each look needed while the others stay. So the changes of a column
    together get no more than it loses without them all: the whole segmentation is set against none.
    """
    xp, variance = b.xp, b.xp.linalg.diagonal(given.inverse)[..., TRENDS:, None]
    lost = [found.coefficients[..., TRENDS:, :] ** 2 / variance, found.explained[..., None, :]]
    relative = xp.concat(lost, axis=-2) / found.squares[..., None, :]
    without = log_posterior[..., None, :] - found.freedom[..., None] / 2 * xp.log1p(relative)
    gains = 2 * (log_sum_exp(b, log_posterior, -2)[..., None, :] - log_sum_exp(b, without, -3)).mT
    each, together = xp.maximum(gains[..., :-1], 0.0), xp.maximum(gains[..., -1:], 0.0)
    return each * xp.minimum(ratio(b, together, total(b, each)), 1.0)


def prominence(b: Backend, small: Small, given: Design, found: Regression, lone: Array) -> Array:
    """What the eye goes by: a change's squared size, if it lasts, over the variance that the changes leave.

    By their innovations alone, many plain steps are a walk with heavy tails. A single change must also stand
    above the walk's best split, so far as it is `lone` (..., W, K): the only one, and resting on one row.
    """
    xp, held = b.xp, 1 / b.xp.linalg.diagonal(given.inverse[..., 0, :, :])[..., None, TRENDS:]
    standing = found.coefficients[..., 0, TRENDS:, :].mT ** 2 * small.rows / found.squares[..., 0, :, None]
    plain = min(_PLATEAU[1], small.rows * _PLATEAU_SHARE)
    blip = min(_PLATEAU[0], small.rows * _PLATEAU_SHARE / 2)
    lasting = clip(b, (held - blip) / (plain - blip), 0.0, 1.0)
    by_chance = _WANDER * xp.log(width(b, small.census)) * (1 - small.summary)
    return xp.maximum(standing * lasting - by_chance[..., None] - _LONE_WANDER * lone, 0.0)


class Odds(NamedTuple):
    """Of each change, given its place, if its columns are chosen afresh."""

    z2: Array  # (..., W, K)
    log_odds: Array  # (..., K)
    prior: Prior  # the likeliest, (..., W, K) and (..., 1, K)
    moved: Array  # (..., W, K)


def familiarity(b: Backend, census: Census, fresh: Odds, steady: Array, used: Array) -> Array:
    """(..., K): what each change saves on choosing its columns, if the other changes move the same ones.

    Only the `steady` columns count, since slow noise strays in the same columns again and again.
    """
    xp, count = b.xp, b.xp.maximum(total(b, used), 1.0)
    counted, slab = steady[..., None] * used[..., None, :], xp.maximum(fresh.prior.slab, _HABIT_SLAB)
    least = census.live[..., None] / width(b, census)[..., None]

    def habit(moved: Array) -> Prior:
        moved = moved * counted
        return Prior(xp.maximum((total(b, moved) - moved) / count[..., None], least), slab)

    moved = b.flow.repeat(lambda a: chance_moved(b, fresh.z2, habit(a)), fresh.moved, _HABIT_ROUNDS, None)
    log_odds = xp.sum(log_factor(b, fresh.z2, habit(moved)), axis=-2)
    return xp.maximum(log_odds - fresh.log_odds, 0.0) * (1 - 1 / count)


def price(b: Backend, rows: int, changes: Changes, rests_on: Array, strength: Array, level: Array) -> Array:
    """(..., K): the log prior odds against each change's place and shape.

    A contrast that `rests_on` many rows has fewer distinct places. Each change makes another likelier, so far
    as the mean is `level` between them: many jumps in a series that wanders are only its heavy tail.
    """
    xp, room = b.xp, rows / b.xp.maximum(total(b, changes.used), 1.0) ** level
    places = xp.maximum(room / (1 + rests_on / 2 / xp.maximum(strength, _FAINT)), 1.0)
    shape = SHAPE_COST * xp.minimum(xp.abs(changes.length) / _FULL_COST_FROM, 1.0)
    return xp.where(changes.used > 0, xp.log(places) + shape, math.inf)
