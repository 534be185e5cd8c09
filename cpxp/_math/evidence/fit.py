"""Fit a set of changes under every noise model at once, and weigh the evidence for each."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..noise import regression
from ..noise.regression import TRENDS, Design, Noise, Regression
from ..noise.spectra import BRIEF, MILD, Models
from ..vectors import clip, log_sum_exp, padded, ramp, ratio, total
from . import calibration
from .calibration import Reach
from .shapes import Changes, profiles
from .small import Small
from .sparsity import Prior, chance_moved, combine, for_columns, width

SHAPE_COST = 3.0  # the log prior odds of a step against a ramp or a decay
BENT = 13.0  # see `bent`: the right shape seldom reaches it
_FULL_COST_FROM = 3.0  # rows; a shorter ramp is nearly a step, and pays in proportion
_CHANCE_VOTES = 2.0  # sampled columns that may follow any model by chance
# of the frequencies, which a missed change fills, and which do not choose a short memory
_SLOWEST_SHARE = 0.1
_PLATEAU = (4.0, 24.0)  # rows: a level that holds for the first is a blip, and for the second is plain to see
_PLATEAU_SHARE = 1 / 8  # of the rows, which is plain to see however few they are
_WANDER = 4.0  # among p wandering columns, chance gives one a prominence of about this times log p
_BEND_ROWS = (1, 3, 8, 20, 50)  # on each side of a change, over which a wrong shape may show
_FAINT = 5.0  # a log Bayes factor below which a change has as many distinct places as one of this strength


class View(NamedTuple):
    """The residual under one noise model for each column."""

    scored: Array  # (..., W, T) cosine coefficients times the model's weights, over the innovations' sd
    information: Array  # (..., W, knots) see `Models`


class Fit(NamedTuple):
    """A small panel with K changes. Sizes are in units of each column's innovations."""

    changes: Changes
    own: View  # under each column's likeliest noise
    bold: View  # under a short memory, which has not taken a missed change for a walk
    weight: Array  # (..., W, T) of each frequency under the likeliest noise
    errors: Array  # (..., W, T) the innovations, and zero in the gaps
    sd: Array  # (..., W, 1)
    slow: Array  # (..., W) one where that noise has more than a little memory
    coloured: Array  # (..., W) one where it is not white
    kurtosis: Array  # (..., W, 1)
    inverse: Array  # (..., W, 2 + K, 2 + K) the covariance of the trend's and the changes' sizes
    size: Array  # (..., W, K)
    z2: Array  # (..., W, K) on the scale of a χ² with no change
    moved: Array  # (..., W, K) the chance that each column takes part
    direction: Array  # (..., W, K) weights on the panel's series that best show each change
    overlap: Array  # (..., K) see `calibration.overlap`
    evidence: Array  # (..., K) the log Bayes factor, given the others, after paying for its place and shape
    hope: Array  # (..., K) the same if the tails were Gaussian
    boldly: Array  # (..., K) the same if the memory were short
    bent: Array  # (..., K) see the function of that name


def votes_of_sample(b: Backend, models: Models, small: Small, changes: Changes) -> Array:
    """(..., M): how many of the dropped columns follow each model. The kept ones are no fair sample."""
    if not small.sample.shape[-2]:
        return b.full((*small.batch, models.prior.shape[0]), 0.0)
    given = regression.design(b, models, b.kernels.to_cosines(profiles(b, small.rows, changes)))
    found = regression.regress(b, models, given, small.sample, small.sample_floor)
    counts = regression.headcount(b, models, found.log_likelihood, small.sample_live)
    return b.xp.maximum(counts - _CHANCE_VOTES, 0.0) * ratio(
        b, small.dropped, b.xp.maximum(total(b, small.sample_live), 1.0)
    )


def short_memory(b: Backend, models: Models, residual: Array) -> Array:
    """(..., W): each column's best model of those with a short memory, at the frequencies that changes hardly
    touch.
    """
    xp, low, count = b.xp, int(residual.shape[-1] * _SLOWEST_SHARE) + 1, min(BRIEF, models.prior.shape[0])
    weight = models.weight[:count, low:]
    squares = b.kernels.product(residual[..., low:] ** 2, weight.mT) + b.tiny
    fit = xp.sum(xp.log(weight), axis=-1) - weight.shape[-1] * xp.log(squares)
    return xp.argmax(fit + 2 * xp.log(models.prior[:count]), axis=-1)


def view(b: Backend, models: Models, noise: Noise) -> View:
    return View(noise.residual * noise.of(b, models.weight), noise.of(b, models.information))


def _gain(b: Backend, given: Design, found: Regression, log_posterior: Array) -> Array:
    """(..., W, K): twice the log likelihood that is lost without each change, when the noise may adapt to
    that.

    Steps that follow a walk's wandering each look needed while the others stay. So the changes of a column
    together get no more than it loses without them all: the whole segmentation is set against none.
    """
    xp, variance = b.xp, b.xp.linalg.diagonal(given.inverse)[..., TRENDS:, None]
    lost = xp.concat(
        [found.coefficients[..., TRENDS:, :] ** 2 / variance, found.explained[..., None, :]], axis=-2
    )
    without = log_posterior[..., None, :] - found.freedom[..., None] / 2 * xp.log1p(
        lost / found.squares[..., None, :]
    )
    gain = xp.maximum(
        2 * (log_sum_exp(b, log_posterior, -2)[..., None, :] - log_sum_exp(b, without, -3)).mT, 0.0
    )
    each, together = gain[..., :-1], gain[..., -1:]
    return each * xp.minimum(ratio(b, together, total(b, each)), 1.0)


def bent(b: Backend, errors: Array, pull: Array, tau: Array) -> Array:
    """(..., K): the largest z² by which the innovations along each jump lean near it, as those of a wrong
    shape do.
    """
    xp, along = b.xp, pull.mT @ errors
    since = (ramp(b, errors.shape[-1]) + 0.5 - tau[..., None])[..., None, :]
    tent = xp.maximum(1 - xp.abs(since) / (b.array(_BEND_ROWS)[:, None] + 0.5), 0.0)
    early, late = ((tent * b.cast(side) @ along[..., None])[..., 0] for side in (since < 0, since > 0))
    variance = total(b, tent * tent)[..., 0] * xp.mean(along * along, axis=-1, keepdims=True)
    return xp.max(ratio(b, (xp.abs(early) + xp.abs(late)) ** 2, variance), axis=-1)


def _prominence(b: Backend, small: Small, given: Design, found: Regression) -> Array:
    """What the eye goes by: a change's squared size, if it lasts, over the variance that all the changes
    leave.

    By their innovations alone, many plain steps are a walk with heavy tails.
    """
    xp, held = b.xp, 1 / b.xp.linalg.diagonal(given.inverse[..., 0, :, :])[..., None, TRENDS:]
    standing = found.coefficients[..., 0, TRENDS:, :].mT ** 2 * small.rows / found.squares[..., 0, :, None]
    blip, plain = (
        min(_PLATEAU[0], small.rows * _PLATEAU_SHARE / 2),
        min(_PLATEAU[1], small.rows * _PLATEAU_SHARE),
    )
    lasting = clip(b, (held - blip) / (plain - blip), 0.0, 1.0)
    by_chance = _WANDER * xp.log(width(b, small.census)) * (1 - small.summary)
    return xp.maximum(standing * lasting - by_chance[..., None], 0.0)


def _price_of_place(b: Backend, rows: Array, rests_on: Array, strength: Array) -> Array:
    """The log of the number of distinct places among so many rows. A blunt contrast has fewer."""
    return b.xp.log(b.xp.maximum(rows / (1 + rests_on / 2 / b.xp.maximum(strength, _FAINT)), 1.0))


def _familiarity(b: Backend, moved: Array, share: Array, used: Array) -> Array:
    """(..., K): what each change saves on choosing its columns, if the other changes move the same ones."""
    xp, count = b.xp, b.xp.maximum(total(b, used), 1.0)
    moved = moved * used[..., None, :]
    again = (total(b, moved) - moved) / count[..., None]
    saved = moved * xp.log(xp.maximum(ratio(b, again, share), 1.0)) + (1 - moved) * xp.log1p(-again)
    return xp.maximum(xp.sum(saved, axis=-2), 0.0) * (1 - 1 / count)


def _fit(b: Backend, models: Models, small: Small, votes: Array, changes: Changes) -> Fit:
    xp, rows, live = b.xp, small.rows, small.live[..., None]
    given = regression.design(b, models, b.kernels.to_cosines(profiles(b, rows, changes)))
    found = regression.regress(b, models, given, small.y, small.floor)
    # Where some rows are much louder than others, there are in effect fewer rows to choose the noise by.
    evenness = xp.mean(small.loudness, axis=-1) ** 2 / xp.mean(small.loudness**2, axis=-1)
    likelihood = found.log_likelihood - xp.max(found.log_likelihood, axis=-2, keepdims=True)
    teaching = small.live * (1 - small.summary)
    posterior = regression.log_posterior(
        b,
        models,
        likelihood * evenness[..., None, None],
        teaching,
        votes,
        _CHANCE_VOTES * b.cast(small.dropped > 0)[..., None],
    )
    model = xp.argmax(posterior, axis=-2)
    own = regression.under(b, model, given, found, small.y)
    bold = regression.under(b, short_memory(b, models, own.residual), given, found, small.y)
    # The stand-ins for gaps have no noise, and make the rest look louder.
    errors = (
        regression.innovations(b, models, own)
        * small.seen
        * (live * xp.sqrt(xp.mean(small.seen, axis=-1, keepdims=True)))
    )

    slow, count = b.cast(model >= MILD) * small.live, given.inverse.shape[-1]
    flat = xp.reshape(given.inverse, (*small.batch, -1, count * count))
    inverse = xp.reshape(own.chosen @ flat, (*own.chosen.shape[:-1], count, count))
    variances = xp.linalg.diagonal(given.inverse)[..., TRENDS:]
    size, bold_size = (noise.coefficients[..., TRENDS:] * live for noise in (own, bold))
    information, bold_information = (1 / (noise.chosen @ variances) for noise in (own, bold))

    contrast = given.inverse[..., 0, TRENDS:, :] @ given.regressors * b.cast(b.arange(0, rows) > 0)
    spread = b.kernels.from_cosines(contrast) ** 2
    spread = ratio(b, spread, total(b, spread))
    sudden = (
        calibration.narrowness(b, information, 0 * information)
        / (1 + xp.maximum(changes.length, 0.0))[..., None, :]
    )
    narrow = xp.maximum(xp.maximum(sudden, total(b, spread * spread).mT), 1 / rows)
    reach = Reach(spread, narrow, changes.tau(b))
    trusted = calibration.observed_share(b, small, reach) / (1 + small.doubt[..., None]) * live
    weight = own.of(b, models.weight)
    white = own.residual * xp.sqrt(weight) * live
    plain = size * size * information * trusted / calibration.slow_misfit(b, small, white)
    gain, kurtosis = (
        xp.minimum(_gain(b, given, found, posterior), plain),
        calibration.kurtosis(b, small, errors, slow),
    )
    inflated = calibration.inflation(b, small, errors, reach, gain)
    z2 = calibration.calibrated(b, plain, gain, inflated, kurtosis, reach, rows)
    z2 = xp.minimum(z2 + _prominence(b, small, given, found), xp.maximum(gain, z2))

    kinds = xp.concat([z2, gain / inflated, bold_size**2 * bold_information * trusted], axis=-1)
    odds, prior = combine(b, small.census, kinds)
    chances = chance_moved(b, kinds, Prior(for_columns(b, small.census, prior.share), prior.slab))
    slots = changes.used.shape[-1]
    moved, bold_moved = chances[..., :slots], chances[..., 2 * slots :]
    pull = moved * xp.sqrt(z2) * xp.where(size < 0, -xp.ones_like(size), 1.0)
    band = xp.abs(contrast) * xp.sqrt(pull.mT**2 @ weight)
    overlap = calibration.overlap(b, small, pull, white, ratio(b, band, total(b, band)), errors, narrow)
    strength, hope, boldly = (odds[..., i * slots : (i + 1) * slots] for i in range(3))
    strength, hope = (xp.where(a > 0, a / overlap, a) for a in (strength, hope))
    rests_on = ratio(b, xp.sum(pull**2 / narrow, axis=-2), xp.sum(pull**2, axis=-2))
    # Each change makes another likelier.
    cost = _price_of_place(b, rows / xp.maximum(total(b, changes.used), 1.0), rests_on, strength)
    # Slow noise strays in the same columns again and again, so they earn nothing by it.
    cost = (
        cost
        - _familiarity(b, moved * (1 - slow[..., None]), prior.share[..., :slots], changes.used) / overlap
    )
    cost = cost + SHAPE_COST * xp.minimum(xp.abs(changes.length) / _FULL_COST_FROM, 1.0)
    evidence, hope, boldly = (
        xp.where(changes.used > 0, a - cost, -math.inf) for a in (strength, hope, boldly)
    )

    # A change that does not yet hold may be part of one that its noise has absorbed.
    direction = xp.where(
        (hope > 0)[..., None, :],
        moved * size * information / own.sd,
        bold_moved * bold_size * bold_information / bold.sd,
    )
    return Fit(
        changes=changes,
        own=View(own.residual * weight, own.of(b, models.information)),
        bold=view(b, models, bold),
        weight=weight,
        errors=errors,
        sd=own.sd,
        slow=slow,
        coloured=b.cast(model > 0) * small.live,
        kurtosis=kurtosis,
        inverse=inverse,
        size=size,
        z2=z2,
        moved=moved,
        direction=direction,
        overlap=overlap,
        evidence=evidence,
        hope=hope,
        boldly=boldly,
        bent=bent(b, errors, pull, reach.tau),
    )


def in_slow_noise(b: Backend, fit: Fit) -> Array:
    """(..., K): the share of each change's columns whose noise is slow."""
    return ratio(b, (fit.slow[..., None, :] @ fit.moved)[..., 0, :], b.xp.sum(fit.moved, axis=-2))


def in_slots(b: Backend, fit: Fit, slots: int) -> Fit:
    """The same fit, with unused slots added."""
    if fit.changes.used.shape[-1] == slots:
        return fit
    changes, pad = fit.changes.in_slots(b, slots), lambda a: padded(b, a, slots)
    scores = {
        name: b.xp.where(changes.used > 0, pad(getattr(fit, name)), -math.inf)
        for name in ("evidence", "hope", "boldly")
    }
    plain = {
        name: pad(getattr(fit, name)) for name in ("size", "z2", "moved", "direction", "overlap", "bent")
    }
    inverse = padded(b, padded(b, fit.inverse, TRENDS + slots), TRENDS + slots, -2)
    return fit._replace(changes=changes, inverse=inverse, **scores, **plain)


def fit_changes(b: Backend, models: Models, small: Small, votes: Array, changes: Changes) -> Fit:
    """Only the slots that some member uses are worked on."""
    slots = changes.used.shape[-1]
    needed = max(b.flow.bound(total(b, changes.used), slots), 1)
    return in_slots(b, _fit(b, models, small, votes, changes.first(needed)), slots)
