"""The evidence for each change, given the others: a log Bayes factor less the price of its place and shape."""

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

RAMP_PRICE = 3.0
_POOL_PRICE = 1.0  # for the dense test, as a second look
_SEARCH_PRICE = 1.3  # for looking beyond one step in white noise, on which the p-value is calibrated
_PEAK_WIDTH = 3.0  # a step's posterior covers about this many rows, over its squared size
_SHARED_PRICE = 0.6  # the kth strongest change pays this much less for each unit of log k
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
    own: Array  # (..., K)
    adjusted: Array  # (..., K) with the price that several changes share
    inclusion: Array  # (..., K, W) the chance that each series moved
    design_effect: Array  # (..., K)
    scores: Scores
    projections: Projections
    dense: Array  # (..., K) whether the dense test has the most evidence
    dense_loss: Array | None  # (..., K, T)
    dense_further: Array | None  # (..., T)


def design_effect(b: Backend, variance: Array, parts: Array) -> Array:
    """From the `variance` of a projection's estimate over what independent series would give it, and their
    shares `parts` of that. One series alone has none.
    """
    return 1 + b.xp.maximum(variance - 1, 0.0) * (1 - inner(b, parts, parts)[..., 0])


def step_up(b: Backend, own: Array, used: Array) -> Array:
    """As in Simes' test: a change is significant if it, or a weaker one, is at a level that grows with its rank."""
    xp, order = b.xp, ramp(b, own.shape[-1])
    ahead = (own[..., None, :] > own[..., None]) | ((own[..., None, :] == own[..., None]) & (order <= order[:, None]))
    ranked = own + _SHARED_PRICE * xp.log(xp.maximum(xp.sum(b.cast(ahead) * used[..., None, :], axis=-1), 1.0))
    return xp.max(xp.where(ahead.mT & (used[..., None, :] > 0), ranked[..., None, :], own[..., None]), axis=-1)


def _peak_width(b: Backend, changes: Changes, sides: Sides, rows: Array, z2: Array) -> Array:
    """The log of how many places fit about as well, for an estimate that rests on so many `rows`."""
    width = _PEAK_WIDTH * (rows + changes.length - 1) / (z2 + 1)
    return b.xp.log1p(b.xp.minimum(width, (sides.high - sides.low) / 3))


def _projected_noise(b: Backend, spectra: Spectra, found: Fit, series: Array, nugget: Array, cells: Array, prior: Array) -> tuple[Array, Array]:
    """The likeliest model of each projection, and the variance of its change's estimate over the models."""
    xp, variances = b.xp, gls.unit_variances(b, found.design)[..., found.fixed :]
    estimates = gls.estimate(b, spectra, found.design, series, nugget, cells)
    log_posterior = gls.log_posterior(b, estimates, prior)
    variances = xp.concat([variances] * (series.shape[-2] // variances.shape[-1]), axis=-1)
    weights = gls.probabilities(b, log_posterior)
    return xp.argmax(log_posterior, axis=-2), xp.sum(weights * estimates.variance * variances, axis=-2)


def evidence(b: Backend, spectra: Spectra, reduced: Reduced, found: Fit, strict: Array, serial: bool) -> Evidence:
    xp, changes, noise, census, pool = b.xp, found.changes, found.noise, reduced.census, reduced.pool
    size, sides = changes.used.shape[-1], sides_of(b, changes, reduced.rows)
    scores = z_squared(b, spectra, reduced, found, sides, strict, serial)
    combined = mixture.combine(b, census, scores.z2)
    inclusion = mixture.inclusion(b, census, scores.z2, combined.prior)

    # Each series' weight is its z over its standard error, so far as it moved.
    errors = gls.unit_variances(b, found.design)[..., found.fixed :].mT @ (found.posterior * found.estimates.variance)
    weights = inclusion * xp.sqrt(ratio(b, scores.z2 * scores.observed, errors * scores.inflation)) + b.eps**2 * census.active[..., None, :]
    weights = xp.where(noise.coefficients[..., found.fixed :].mT < 0, -weights, weights)
    weights = ratio(b, weights, xp.sqrt((weights * weights) @ noise.variance[..., None]))
    independent = xp.maximum(inner(b, weights * errors, weights), b.tiny)
    parts, base = weights * weights * errors / independent, gls.base_prior(b, spectra)
    of_parts = lambda a: xp.sum(parts * a, axis=-1)

    residual, nugget = weights @ noise.residual, ((weights * weights) @ reduced.series.nugget)[..., 0]
    amounts = weights @ noise.coefficients
    series = residual + amounts @ found.design.regressors
    cells, prior = of_parts(xp.sum(reduced.series.observed, axis=-1)[..., None, :]), (found.posterior @ parts.mT + base) / 2
    if pool is not None:
        pooled = dense.regress(b, spectra, pool, found.design.regressors, found.fixed)
        usual = found.posterior @ reduced.sampled[..., None] / xp.maximum(total(b, reduced.sampled), 1.0)[..., None]
        usual = _POOL_PRIOR * usual + (1 - _POOL_PRIOR) * base + 0 * prior
        series, prior = xp.concat([series, pooled.residual], axis=-2), xp.concat([prior, usual], axis=-1)
        nugget, cells = xp.concat([nugget, 0 * nugget], axis=-1), xp.concat([cells, 0 * cells + reduced.rows], axis=-1)
    model, variance = _projected_noise(b, spectra, found, series, nugget, cells, prior)

    effect = design_effect(b, variance[..., :size] / independent[..., 0], parts)
    log_factor, sudden = combined.log_factor(b, effect), of_parts(scores.sudden)
    smoothing = of_parts(gls.of_model(b, spectra.width, noise.model)[..., None, :])
    rows = (1 - sudden) * sides.information + sudden * xp.maximum(smoothing - 1, 0.0) / 2
    width = _peak_width(b, changes, sides, rows, xp.sum(inclusion * scores.z2, axis=-1) / effect)
    df = xp.maximum(of_parts(found.estimates.df), 1.0) / xp.maximum(of_parts(scores.inflation), 1.0)
    shown = Projections(residual, amounts, model[..., :size], variance[..., :size], nugget[..., :size], df)
    wins, loss, further = changes.used < 0, None, None
    if pool is not None:
        pooled_effect = xp.maximum(variance[..., size:] / pooled.variance, 1.0)
        seen = (scores.observed @ reduced.sampled[..., None])[..., 0] / xp.maximum(total(b, reduced.sampled), 1.0)
        z2 = dense.z_squared(b, pooled, pooled_effect, changes.length > 1, strict) * seen * seen
        pooled_factor = mixture.log_lone_factor(b, z2) - _POOL_PRICE
        wins, log_factor = pooled_factor > log_factor, xp.logaddexp(log_factor, pooled_factor)
        width = xp.where(wins, xp.log1p(_PEAK_WIDTH * pooled.rows / 4 / (z2 + 1)), width)
        shown = b.flow.merge(wins, Projections(pooled.residual, pooled.amounts, model[..., size:], variance[..., size:], 0 * df, df), shown)
        loss = dense.loss_of_splits(b, pooled, pool.count, pooled_effect)
        typical = xp.sort(pooled.further[..., 1:], axis=-1, stable=False)[..., reduced.rows // 2 - 1, None]
        further = dense.further_step(b, pooled, pool.count, typical)

    places = xp.log(xp.maximum(total(b, observed_rows(b, reduced.series)), 2.0))
    own = log_factor + width - places - RAMP_PRICE * b.cast(changes.length > 1) - _SEARCH_PRICE
    own = xp.where(changes.used > 0, own, -math.inf)
    return Evidence(own, step_up(b, own, changes.used), inclusion, effect, scores, shown, wins, loss, further)
