"""Fit a set of changes under every noise model at once, and weigh the evidence for each."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend, tree_map
from ..noise import regression
from ..noise.gaps import filled, levels
from ..noise.regression import TRENDS, Design, Noise, Regression
from ..noise.spectra import BRIEF, MILD, Models
from ..vectors import padded, ramp, ratio, total
from . import calibration, consensus, weighing
from .calibration import Reach
from .shapes import Changes, profiles
from .small import Small
from .sparsity import Prior, chance_moved, combine, for_columns
from .weighing import Odds

BENT = 13.0  # see `bent`: the right shape seldom reaches it
_PROMINENT = 4.0  # see `weighing.prominence`
_CHANCE_VOTES = 2.0  # sampled columns that may follow any model by chance
_SLOWEST_SHARE = 0.1  # of the frequencies: a missed change fills them, so they do not choose a short memory
_BEND_ROWS = (1, 3, 8, 20, 50)  # on each side of a change, over which a wrong shape may show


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
    lasting: Array  # (..., W, K) the size if the memory were short, which goes by the levels on each side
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


class _Noises(NamedTuple):
    log_posterior: Array  # (..., M, W)
    model: Array  # (..., W) the likeliest
    own: Noise
    bold: Noise
    errors: Array


def _noises(
    b: Backend, models: Models, small: Small, votes: Array, changes: Changes, given: Design, found: Regression
) -> _Noises:
    xp = b.xp
    # Where some rows are much louder than others, there are in effect fewer rows to choose the noise by.
    evenness = xp.mean(small.loudness, axis=-1) ** 2 / xp.mean(small.loudness**2, axis=-1)
    likelihood = found.log_likelihood - xp.max(found.log_likelihood, axis=-2, keepdims=True)
    chosen = _CHANCE_VOTES * b.cast(small.dropped > 0)[..., None]
    further = consensus.votes_without(b, small, changes, found)
    posterior = regression.log_posterior(
        b, models, likelihood * evenness[..., None, None], small.columns, votes, chosen, further
    )
    model = xp.argmax(posterior, axis=-2)
    own = regression.under(b, model, given, found, small.y)
    bold = regression.under(b, short_memory(b, models, own.residual), given, found, small.y)
    # The stand-ins for gaps have no noise, and make the rest look louder.
    scale = small.live[..., None] * xp.sqrt(xp.mean(small.seen, axis=-1, keepdims=True))
    return _Noises(posterior, model, own, bold, regression.innovations(b, models, own) * small.seen * scale)


class _Sizes(NamedTuple):
    """Of each change in each column, in units of the innovations."""

    size: Array
    information: Array
    sd: Array

    @property
    def z2(self) -> Array:
        return self.size * self.size * self.information

    @property
    def direction(self) -> Array:
        return self.size * self.information / self.sd


def _sizes(b: Backend, small: Small, given: Design, noise: Noise) -> _Sizes:
    variances = noise.chosen @ b.xp.linalg.diagonal(given.inverse)[..., TRENDS:]
    return _Sizes(noise.coefficients[..., TRENDS:] * small.live[..., None], 1 / variances, noise.sd)


def _reach(b: Backend, changes: Changes, contrast: Array, information: Array) -> Reach:
    xp, spread = b.xp, b.kernels.from_cosines(contrast) ** 2
    spread, rows = ratio(b, spread, total(b, spread)), contrast.shape[-1]
    sudden = calibration.narrowness(b, information, 0 * information)
    sudden = sudden / (1 + xp.maximum(changes.length, 0.0))[..., None, :]
    narrow = xp.maximum(xp.maximum(sudden, total(b, spread * spread).mT), 1 / rows)
    return Reach(spread, narrow, changes.tau(b))


def _odds(b: Backend, small: Small, *kinds: Array) -> list[Odds]:
    """For several kinds of z², in one go."""
    z2, slots = b.xp.concat(kinds, axis=-1), kinds[0].shape[-1]
    log_odds, prior = combine(b, small.census, z2)
    prior = Prior(for_columns(b, small.census, prior.share), prior.slab)
    together = Odds(z2, log_odds, prior, chance_moved(b, z2, prior))
    return [tree_map(lambda a, i=i: a[..., i : i + slots], together) for i in range(0, z2.shape[-1], slots)]


def _covariance(b: Backend, given: Design, noise: Noise) -> Array:
    """(..., W, 2 + K, 2 + K): each column's own inverse of the Gram matrix."""
    *batch, models, count, _ = given.inverse.shape
    flat = noise.chosen @ b.xp.reshape(given.inverse, (*batch, models, count * count))
    return b.xp.reshape(flat, (*flat.shape[:-1], count, count))


def refilled(b: Backend, small: Small, shapes: Array) -> tuple[Array, Array]:
    """The cosine coefficients with stand-ins that follow the `shapes`, and so argue for no other change.

    Also the share (..., W, K) of the information about each that is in the observed cells.
    """

    def anew() -> tuple[Array, Array]:
        values = b.kernels.from_cosines(small.y * b.cast(b.arange(0, small.rows) > 0))
        level, share = levels(b, values, small.seen, shapes)
        return b.kernels.to_cosines(filled(b, values, small.seen, level)), share

    whole = small.y, b.full((*small.live.shape, shapes.shape[-2]), 1.0)
    return whole if small.gappy is None else b.flow.when(small.gappy, anew, whole)


def _fit(b: Backend, models: Models, small: Small, votes: Array, changes: Changes) -> Fit:
    xp, rows, live = b.xp, small.rows, small.live[..., None]
    shapes = profiles(b, rows, changes)
    y, observed = refilled(b, small, shapes)
    small, given = small._replace(y=y), regression.design(b, models, b.kernels.to_cosines(shapes))
    found = regression.regress(b, models, given, small.y, small.floor)
    noise = _noises(b, models, small, votes, changes, given, found)
    own, bold = (_sizes(b, small, given, kind) for kind in (noise.own, noise.bold))
    contrast = given.inverse[..., 0, TRENDS:, :] @ given.regressors * b.cast(b.arange(0, rows) > 0)
    reach, slow = _reach(b, changes, contrast, own.information), b.cast(noise.model >= MILD) * small.live
    weight = noise.own.of(b, models.weight)
    white = noise.own.residual * xp.sqrt(weight) * live

    # Each column's z².
    trusted = calibration.observed_share(b, small, reach, observed) / (1 + small.doubt[..., None]) * live
    trusted = trusted * consensus.sound(b, models, small, given)[..., None]
    plain = own.z2 * trusted / calibration.slow_misfit(b, small, white)
    gain = xp.minimum(weighing.gain(b, given, found, noise.log_posterior), plain)
    kurtosis = calibration.kurtosis(b, small, noise.errors, slow)
    inflated = calibration.inflation(b, small, noise.errors, reach, gain, slow)
    z2 = calibration.calibrated(b, plain, gain, inflated, kurtosis, reach, rows)
    lone = reach.narrowness * b.cast(total(b, changes.used) <= 1)[..., None]
    prominence = weighing.prominence(b, small, given, found, lone)
    z2 = xp.minimum(z2 + prominence, xp.maximum(gain, z2))

    # Each change's evidence.
    odds, gaussian, brief = _odds(b, small, z2, gain / inflated, bold.z2 * trusted)
    pull = odds.moved * xp.sqrt(z2) * xp.where(own.size < 0, -xp.ones_like(z2), 1.0)
    band = xp.abs(contrast) * xp.sqrt(pull.mT**2 @ weight)
    band = ratio(b, band, total(b, band))
    overlap = calibration.overlap(b, small, pull, white, band, noise.errors, reach.narrowness)
    strength, hope = (xp.where(a > 0, a / overlap, a) for a in (odds.log_odds, gaussian.log_odds))
    usual = lambda a: ratio(b, xp.sum(pull * pull * a, axis=-2), xp.sum(pull * pull, axis=-2))
    level = usual(xp.maximum(1 - slow[..., None], b.cast(prominence > _PROMINENT)))
    cost = weighing.price(b, rows, changes, usual(1 / reach.narrowness), strength, level)
    if changes.used.shape[-1] > 1:
        cost = cost - weighing.familiarity(b, small.census, odds, small.live - slow, changes.used) / overlap

    # A change that does not yet hold may be part of one that its noise has absorbed.
    holds = (hope > cost)[..., None, :]
    return Fit(
        changes=changes,
        own=View(noise.own.residual * weight, noise.own.of(b, models.information)),
        bold=view(b, models, noise.bold),
        weight=weight,
        errors=noise.errors,
        sd=own.sd,
        slow=slow,
        coloured=b.cast(noise.model > 0) * small.live,
        kurtosis=kurtosis,
        inverse=_covariance(b, given, noise.own),
        size=own.size,
        lasting=bold.size * bold.sd / own.sd,
        z2=z2,
        moved=odds.moved,
        direction=xp.where(holds, odds.moved * own.direction, brief.moved * bold.direction),
        overlap=overlap,
        evidence=strength - cost,
        hope=hope - cost,
        boldly=brief.log_odds - cost,
        bent=bent(b, noise.errors, pull, reach.tau),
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
        name: pad(getattr(fit, name))
        for name in ("size", "lasting", "z2", "moved", "direction", "overlap", "bent")
    }
    inverse = padded(b, padded(b, fit.inverse, TRENDS + slots), TRENDS + slots, -2)
    return fit._replace(changes=changes, inverse=inverse, **scores, **plain)


def fit_changes(b: Backend, models: Models, small: Small, votes: Array, changes: Changes) -> Fit:
    """Only the slots that some member uses are worked on."""
    slots = changes.used.shape[-1]
    needed = max(b.flow.bound(total(b, changes.used), slots), 1)
    return in_slots(b, _fit(b, models, small, votes, changes.first(needed)), slots)
