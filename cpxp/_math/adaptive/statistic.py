"""The evidence for each change, given the others: a log Bayes factor less the price of its place."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..vectors import inner, ramp, ratio, total
from . import dense, gls, mixture
from .changes import Changes
from .fit import Fit
from .prepare import Reduced, observed_rows
from .scores import Scores, Sides, sides_of, z_squared
from .spectra import Spectra

_RAMP_PRICE = 3.0
_POOL_PRICE = 1.0  # for the dense test, as a second look
_SEARCH_PRICE = 1.6  # for looking beyond one step in white noise, on which the p-value is calibrated
_PEAK_WIDTH = 3.0  # a step's posterior covers about this many rows, over its squared size
_SHARED_PRICE = 0.6  # the kth strongest change pays this much less for each unit of log k
_LOST = 2.0  # the log Bayes factor below which no series shows a change
_POOL_PRIOR = 0.9  # that the dense projection has the noise of the usual column


class Projections(NamedTuple):
    """For each change, the series that shows it best, with innovations of about unit variance."""

    residual: Array  # (..., K, T) cosine coefficients
    amounts: Array  # (..., K, R) its coefficient on each regressor
    model: Array  # (..., K)
    variance: Array  # (..., K) of the change's estimate
    nugget: Array  # (..., K)
    df: Array  # (..., K) how many rows its likelihood is worth


class Evidence(NamedTuple):
    own: Array  # (..., K) and −∞ for a slot that is not used
    adjusted: Array  # (..., K) see `step_up`
    inclusion: Array  # (..., K, W) the chance that each series moved
    design_effect: Array  # (..., K)
    scores: Scores
    projections: Projections
    dense: Array  # (..., K) whether the dense test has the most evidence
    dense_loss: Array | None  # (..., K, T)
    dense_further: Array | None  # (..., T)


class _Test(NamedTuple):
    log_factor: Array  # (..., K)
    width: Array  # (..., K) see `_peak_width`
    shown: Projections
    details: tuple[Array, Array]  # its own two entries of `Evidence`


def design_effect(b: Backend, variance: Array, parts: Array) -> Array:
    """From the `variance` of a projection's estimate over what independent series would give it, and their
    shares `parts` of that. One series alone has none.
    """
    return 1 + b.xp.maximum(variance - 1, 0.0) * (1 - inner(b, parts, parts)[..., 0])


def step_up(b: Backend, own: Array) -> Array:
    """As in Simes' test: a change is as significant as any weaker one, at a level that grows with the rank.

    Otherwise many like changes are pruned one by one, since each that goes makes the noise look slower.
    """
    xp, order = b.xp, ramp(b, own.shape[-1])
    mine, theirs = own[..., None], own[..., None, :]
    ahead = (theirs > mine) | ((theirs == mine) & (order <= order[:, None]))
    ranked = own + _SHARED_PRICE * xp.log(xp.sum(b.cast(ahead), axis=-1))
    return xp.max(xp.where(ahead.mT, ranked[..., None, :], mine), axis=-1)


def _peak_width(b: Backend, changes: Changes, sides: Sides, rows: Array, z2: Array) -> Array:
    """The log of how many places fit about as well, for an estimate that rests on so many `rows`."""
    width = _PEAK_WIDTH * (rows + changes.length - 1) / (z2 + 1)
    return b.xp.log1p(b.xp.minimum(width, (sides.high - sides.low) / 3))


def _projected_noise(
    b: Backend, spectra: Spectra, found: Fit, series: Array, nugget: Array, cells: Array, prior: Array
) -> tuple[Array, Array]:
    """The likeliest model of each projection, and the variance of its change's estimate over the models."""
    xp, variances = b.xp, gls.unit_variances(b, found.design)[..., found.fixed :]
    estimates = gls.estimate(b, spectra, found.design, series, nugget, cells)
    log_posterior = gls.log_posterior(b, estimates, prior)
    weights = gls.probabilities(b, log_posterior)
    return xp.argmax(log_posterior, axis=-2), xp.sum(weights * estimates.variance * variances, axis=-2)


def _project(
    b: Backend, reduced: Reduced, found: Fit, scores: Scores, inclusion: Array, lost: Array
) -> tuple[Array, Array]:
    """Each series' weight (..., K, W), which is its z over its standard error so far as it moved; and what it
    adds to the variance of the projection's estimate.

    A change of the wrong shape shows in no series. While it is so `lost`, it looks where the fit is worst.
    """
    xp, noise, active = b.xp, found.noise, reduced.census.active[..., None, :]
    variances = gls.unit_variances(b, found.design)[..., found.fixed :]
    errors = variances.mT @ (found.posterior * found.estimates.variance)
    sizes = xp.sqrt(ratio(b, scores.z2 * scores.observed, errors * scores.inflation))
    worst = ratio(b, scores.unexplained**2, xp.sqrt(noise.variance)[..., None, :]) * b.cast(lost)[..., None]
    weights = inclusion * sizes + (worst + b.eps**2) * active
    under_white = found.estimates.coefficients[..., 0, found.fixed :, :]
    jumps = xp.where(lost[..., None], under_white, noise.coefficients[..., found.fixed :].mT)
    weights = xp.where(jumps < 0, -weights, weights)
    weights = ratio(b, weights, xp.sqrt((weights * weights) @ noise.variance[..., None]))
    return weights, weights * weights * errors


def _of_the_series(
    b: Backend, spectra: Spectra, reduced: Reduced, found: Fit, sides: Sides, scores: Scores, strict: Array
) -> _Test:
    xp, changes, noise, census = b.xp, found.changes, found.noise, reduced.census
    combined = mixture.combine(b, census, scores.z2)
    inclusion = mixture.inclusion(b, census, scores.z2, combined.prior)
    weights, parts = _project(
        b, reduced, found, scores, inclusion, (combined.one < _LOST) & ~strict[..., None]
    )
    independent = xp.maximum(total(b, parts), b.tiny)
    parts = parts / independent
    mean = lambda a: xp.sum(parts * a, axis=-1)

    residual, amounts = weights @ noise.residual, weights @ noise.coefficients
    nugget = ((weights * weights) @ reduced.series.nugget)[..., 0]
    cells = mean(xp.sum(reduced.series.observed, axis=-1)[..., None, :])
    prior = (found.posterior @ parts.mT + gls.base_prior(b, spectra)) / 2
    series = residual + amounts @ found.design.regressors
    model, variance = _projected_noise(b, spectra, found, series, nugget, cells, prior)
    df = xp.maximum(mean(found.estimates.df), 1.0) / xp.maximum(mean(scores.inflation), 1.0)
    shown = Projections(residual, amounts, model, variance, nugget, df)

    effect, sudden = design_effect(b, variance / independent[..., 0], parts), mean(scores.sudden)
    z2 = xp.sum(inclusion * scores.z2, axis=-1) / effect
    log_factor = combined.log_factor(b, effect)
    moved = inclusion * changes.used[..., None]
    log_factor = log_factor + mixture.recurrence(b, census, scores.z2, moved, log_factor, effect)

    smoothing = mean(gls.of_model(b, spectra.width, noise.model)[..., None, :])
    rows = (1 - sudden) * sides.information + sudden * xp.maximum(smoothing - 1, 0.0) / 2
    return _Test(log_factor, _peak_width(b, changes, sides, rows, z2), shown, (inclusion, effect))


def _of_the_pool(
    b: Backend,
    spectra: Spectra,
    reduced: Reduced,
    pool: dense.Pool,
    found: Fit,
    scores: Scores,
    strict: Array,
) -> _Test:
    xp, pooled = b.xp, dense.regress(b, spectra, pool, found.design.regressors, found.fixed)
    voters = (reduced.sampled / xp.maximum(total(b, reduced.sampled), 1.0))[..., None]
    prior = _POOL_PRIOR * (found.posterior @ voters) + (1 - _POOL_PRIOR) * gls.base_prior(b, spectra)
    none = xp.zeros_like(pooled.mean)
    model, variance = _projected_noise(b, spectra, found, pooled.residual, none, none + reduced.rows, prior)
    effect = xp.maximum(variance / pooled.variance, 1.0)
    seen = (scores.observed @ voters)[..., 0]
    z2 = dense.z_squared(b, pooled, effect, found.changes.length > 1, strict) * seen * seen
    return _Test(
        mixture.log_lone_factor(b, z2) - _POOL_PRICE,
        xp.log1p(_PEAK_WIDTH * pooled.rows / 4 / (z2 + 1)),
        Projections(pooled.residual, pooled.amounts, model, variance, none, none + reduced.rows),
        (dense.loss_of_splits(b, pooled, pool.count, effect), dense.further_step(b, pooled, pool.count)),
    )


def evidence(b: Backend, spectra: Spectra, reduced: Reduced, found: Fit, strict: Array) -> Evidence:
    xp, changes, sides = b.xp, found.changes, sides_of(b, found.changes, reduced.rows)
    scores = z_squared(b, spectra, reduced, found, sides, strict)
    log_factor, width, shown, (inclusion, effect) = _of_the_series(
        b, spectra, reduced, found, sides, scores, strict
    )
    wins, loss, further = changes.used < 0, None, None
    if reduced.pool is not None:
        pooled = _of_the_pool(b, spectra, reduced, reduced.pool, found, scores, strict)
        wins, log_factor = pooled.log_factor > log_factor, xp.logaddexp(log_factor, pooled.log_factor)
        width, shown = b.flow.merge(wins, (pooled.width, pooled.shown), (width, shown))
        loss, further = pooled.details

    places = xp.log(xp.maximum(total(b, observed_rows(b, reduced.series)), 2.0))
    own = log_factor + width - places - _RAMP_PRICE * b.cast(changes.length > 1) - _SEARCH_PRICE
    own = xp.where(changes.used > 0, own, -math.inf)
    return Evidence(own, step_up(b, own), inclusion, effect, scores, shown, wins, loss, further)
