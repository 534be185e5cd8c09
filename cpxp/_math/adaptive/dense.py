"""A change that is faint in each column, and present in very many: the mean z² of a large sample.

Stationary noise is uncorrelated across frequencies, whatever its spectrum, and a change is not. So the mean
z² is compared with the part of it that the power at each frequency explains, and no noise model is trusted.
Everything here needs the sample only through two thin products.
"""

from typing import NamedTuple

import numpy as np

from ..._backends import Array, Backend
from ..vectors import cumulative, finite, inner, mean_square, median, moving_sum, ratio, t_to_z, total
from . import gls
from .scan import step_information, step_scores
from .spectra import Spectra

_MISFIT, _RAMP_MISFIT = 0.02, 0.1  # standard deviations of the log mean z² that no number of columns removes
_ROW_TAILS = 5.0  # degrees of freedom for the variance of a single row
_NEAR, _WIDE = 4, 16  # rows on each side that give a row's variance, and that of its surroundings
_UNEXPLAINED = 1e-3  # the least share of a series that the regressors are taken to leave


class Pool(NamedTuple):
    whitened: Array  # (..., n, T) cosine coefficients, whose squares add up to about one at each frequency
    gain: Array  # (..., 1, T) of the whitening filter
    count: Array  # (..., 1)
    powers: Array  # (..., 3, T) see `_views`, summed over the columns


def _views(b: Backend, whitened: Array, gain: Array) -> Array:
    """(..., 3, n, T): whitened series by frequency, by row, and as the score of a step at each τ."""
    return b.xp.stack([whitened, b.kernels.from_cosines(whitened), step_scores(b, whitened * gain)], axis=-3)


def _neighbourhoods(rows: int) -> tuple[np.ndarray, np.ndarray]:
    at = np.arange(rows)
    return np.maximum(at - at // 2 - 2, 1), np.minimum(at + at // 2 + 3, rows)


def pool(b: Backend, series: Array, count: Array, regressors: Array, serial: bool) -> Pool:
    """The `series` at one scale, whitened by the smoothed mean periodogram that the `regressors` leave.

    Both are cosine coefficients. All but `count` (..., 1) of the series are zero.
    """
    xp, rows = b.xp, series.shape[-1]
    dual = gls.inverse(b, regressors @ regressors.mT)[0] @ regressors
    power = (series - series @ dual.mT @ regressors) ** 2
    moving = b.cast(b.arange(0, rows) > 0) + 0 * power[..., :1, :]
    free = xp.maximum(moving - xp.sum(dual * regressors, axis=-2, keepdims=True), _UNEXPLAINED)
    low, high = b.kernels.table(_neighbourhoods, rows)

    def nearby(a: Array) -> Array:
        sums = cumulative(b, a)
        return b.kernels.gather(sums, high, -1) - b.kernels.gather(sums, low, -1)

    precision, least = moving, _UNEXPLAINED**2 * mean_square(b, series) + b.eps**2
    for _ in range(2):
        weight = 1 / (power @ precision.mT / rows + least) / count[..., None]
        smoothed = nearby(weight.mT @ power) / nearby(free)
        precision = moving / xp.maximum(smoothed, 64 * b.eps) if serial else moving
    gain = xp.sqrt(precision)
    whitened = series * xp.sqrt(weight) * gain
    views = _views(b, whitened, gain)
    return Pool(whitened, gain, count, b.kernels.column_sums(views * views))


def repool(b: Backend, sample: Pool, regressors: Array, serial: bool) -> Pool:
    """Once a plain change is fitted, it need no longer count as noise."""
    return pool(b, ratio(b, sample.whitened, sample.gain), sample.count, regressors, serial)


class Dense(NamedTuple):
    """For K changes."""

    mean: Array  # (..., K) z²
    expected: Array  # (..., K) with no change
    independent: Array  # (..., K) the variance of the log of their ratio that correlated columns multiply
    fixed: Array  # (..., K) and the rest of that variance
    rows: Array  # (..., K) Kish's effective number
    profile: Array  # (..., K, T) the mean z² if the change were a step at each τ
    further: Array  # (..., T) that of one more step
    row_variance: Array  # (..., 1) of the log of a row's energy
    residual: Array  # (..., K, T) projected on each change, for innovations of unit variance
    amounts: Array  # (..., K, R) the coefficients on that projection, less what fitting its direction adds
    variance: Array  # (..., K) of the change's own, if the columns were independent


def regress(b: Backend, spectra: Spectra, sample: Pool, regressors: Array, fixed: int) -> Dense:
    xp, count, regressors = b.xp, sample.count, regressors * sample.gain
    covariance = gls.inverse(b, regressors @ regressors.mT)[0]
    dual, error = covariance @ regressors, xp.sqrt(xp.linalg.diagonal(covariance))[..., fixed:, None]
    coefficients = dual @ sample.whitened.mT
    moments, projected = coefficients @ coefficients.mT, coefficients @ sample.whitened
    left = projected - moments @ regressors
    z, contrast, along = (a[..., fixed:, :] / error for a in (coefficients, dual, left))
    mean, size = inner(b, z, z), regressors.shape[-2]

    # The residual's powers, and the share of each that the regressors leave, in all three views.
    views = _views(b, xp.concat([regressors, dual, projected, left], axis=-2), sample.gain)
    own, duals, whole, rest = (views[..., i * size : (i + 1) * size, :] for i in range(4))
    powers = sample.powers - xp.sum(own * (whole + rest), axis=-2)
    power, energy, scores = xp.unstack(xp.maximum(powers, 64 * b.eps * sample.powers)[..., None, :], axis=-3)
    leverage, row_leverage, taken = xp.unstack(xp.sum(own * duals, axis=-2)[..., None, :], axis=-3)
    by_row, overlap, across = (
        duals[..., 1, fixed:, :] / error,
        duals[..., 2, fixed:, :] / error,
        rest[..., 2, fixed:, :] / error,
    )

    weight = contrast * contrast
    diagonal = inner(b, weight, weight)
    free = xp.maximum(weight @ (1 - leverage).mT + diagonal, b.eps)
    by_frequency = (weight @ power.mT + 2 * inner(b, weight * contrast, along) + mean * diagonal) / free

    spare = xp.maximum(1 - row_leverage, 1e-3)
    local = lambda reach: (moving_sum(b, energy, reach) + b.eps) / moving_sum(b, spare, reach)
    volatility = xp.maximum(
        ratio(b, (by_row * by_row) @ local(_NEAR).mT * total(b, spare), total(b, energy)), 1.0
    )
    row_variance = xp.maximum(
        total(b, (energy / local(_WIDE) - spare) ** 2) / total(b, spare) - 2 / count[..., None], 0.0
    )
    narrowness = xp.maximum(total(b, by_row**4), b.eps)
    tails = xp.maximum(ratio(b, total(b, z**4) * count[..., None], mean * mean) - 3, 0.0)
    expected = xp.maximum(by_frequency * volatility, b.eps)

    information = step_information(b, spectra, sample.gain**2)
    information = xp.maximum(information - taken, 1e-4 * information + b.tiny)
    scale = xp.sqrt(count[..., None] / xp.maximum(mean, b.eps))
    selection = xp.minimum(expected, 0.98 * mean) * covariance[..., fixed:, :]
    return Dense(
        mean[..., 0],
        expected[..., 0],
        (2 * (1 - diagonal / free))[..., 0] / count,
        (tails / count[..., None] + row_variance * narrowness)[..., 0],
        1 / narrowness[..., 0],
        (scores + 2 * overlap * across + mean * overlap * overlap) / (information + overlap * overlap),
        (scores / information)[..., 0, :],
        row_variance[..., 0],
        finite(b, along * scale / sample.gain),
        (moments[..., fixed:, :] - selection) / error * scale,
        error[..., 0] ** 2,
    )


def z_squared(b: Backend, found: Dense, design_effect: Array, ramps: Array, strict: Array) -> Array:
    """(..., K): of the log mean z². Noise that is not quite stationary mimics a ramp more easily."""
    xp = b.xp
    misfit = xp.where(ramps, _RAMP_MISFIT + 0 * found.mean, _MISFIT)
    excess = xp.log(xp.maximum(found.mean / found.expected, 1.0))
    z2 = (
        excess * excess / (design_effect * xp.maximum(found.independent, 0.0) + found.fixed + misfit * misfit)
    )
    return xp.where(strict[..., None], t_to_z(b, z2, _ROW_TAILS * found.rows), z2)


def further_step(b: Backend, found: Dense, count: Array) -> Array:
    """(..., T): half the z² of one more step, against the median over the rows of the mean z²."""
    xp, rows = b.xp, found.further.shape[-1]
    usual = median(b, found.further[..., 1:])[..., None]
    tau, excess = b.cast(b.arange(0, rows)), xp.log(xp.maximum(ratio(b, found.further, usual), 1.0))
    variance = 3 / count + _MISFIT**2 + found.row_variance / xp.maximum(xp.minimum(tau, rows - tau), 1.0)
    return excess * excess / (2 * variance)


def loss_of_splits(b: Backend, found: Dense, count: Array, design_effect: Array) -> Array:
    """(..., K, T): −2 log posterior of each change as a step, up to a constant."""
    shrinkage = b.xp.maximum(1 - ratio(b, found.expected, found.mean), 0.05)
    weight = count * shrinkage / (found.expected * design_effect)
    return (found.mean[..., None] - found.profile) * weight[..., None]
