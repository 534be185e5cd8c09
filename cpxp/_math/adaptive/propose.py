"""Where to try further changes: at the clear multiscale contrasts of the residual, and at its best steps."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends import Array, Backend
from ..vectors import (
    along,
    differences,
    inner,
    mean_square,
    moving_sum,
    one_hot,
    padded,
    ramp,
    ratio,
    t_to_z,
    total,
)
from . import contrasts, gls, mixture, scores
from .changes import Changes, in_order
from .fit import Fit, chosen_models
from .prepare import Reduced
from .scan import step_information, step_scores
from .screen import unless_steep
from .spectra import Spectra

EDGE = 2  # rows that the first and the last level must have
_CLEAR = 0.0  # the log Bayes factor from which any number of contrasts are proposed
_PLAUSIBLE = -4.0  # and from which the best one is, as are the best steps
_OBVIOUS = 5.0  # above it, a narrower contrast goes before a higher one, so that steps are not merged
_GRADUAL = 3.0  # from which a wide contrast is first tried as a ramp
_LOCAL = 8  # rows on each side that give the volatility
_HUBER_TURNS, _POWER_TURNS = 2, 3
_COMPONENT_PRICE = 4.0
_BEST_STEPS = 2
_MOST_INDEPENDENT = 30  # columns that the dense sum counts, since they may be correlated


def _series(b: Backend, reduced: Reduced, found: Fit) -> Array:
    """(..., W, T): the residual, with what may be a change put back: a mild trend, and at first the waves."""
    xp, noise = b.xp, found.noise
    error = (gls.unit_variances(b, found.design)[..., None, :, 0] @ chosen_models(b, found))[..., 0, :]
    z2 = xp.minimum(ratio(b, noise.coefficients[..., 0] ** 2, error * noise.variance), 1e9)
    first = b.cast(found.changes.count(b) == 0)[..., None, None]
    place = b.arange(0, found.fixed)
    waves = first * b.cast(place < found.fixed - reduced.covariates.shape[-2])
    back = xp.where(place == 0, unless_steep(z2)[..., None], waves)
    fixed = (noise.coefficients[..., : found.fixed] * back) @ found.design.regressors[..., : found.fixed, :]
    return b.kernels.from_cosines(noise.residual + fixed)


def _combined(b: Backend, reduced: Reduced, z2: Array) -> Array:
    count = b.xp.maximum(total(b, reduced.sampled), 1.0)
    mean = (reduced.sampled[..., None, :] @ z2)[..., 0, :] / count
    dense = mixture.dense_score(b, mean, count / (1 + count / _MOST_INDEPENDENT)) - 2
    return b.xp.maximum(mixture.sparse_score(b, reduced.census, z2), dense)


def _leading_component(b: Backend, series: Array) -> Array:
    """(..., 1, T), by power iteration from the series that varies most."""
    start = b.xp.argmax(mean_square(b, series), axis=-2)
    component = one_hot(b, start, series.shape[-2]) @ series

    def iterate(component: Array) -> Array:
        loadings = component @ series.mT
        return ratio(b, loadings, b.xp.sqrt(inner(b, loadings, loadings))) @ series

    return b.flow.repeat(iterate, component, _POWER_TURNS, None)


def _standardised_contrasts(b: Backend, reduced: Reduced, series: Array) -> tuple[Array, Array]:
    """Of the `series` and then their leading component: z² (..., W + 1, N) against the variance that each
    width has with no change, and the variance of the narrowest (..., W + 1, 1).
    """
    xp, rows, columns = b.xp, reduced.rows, reduced.series
    observed = xp.concat(
        [columns.observed, xp.max(columns.observed * columns.active, axis=-2, keepdims=True)], axis=-2
    )
    counts = observed if b.flow.possible(columns.observed == 0) else observed[..., :1, :]
    squares, usable = contrasts.squared_contrasts(
        b, *(b.kernels.laid_out(a.mT) for a in (series * observed, counts))
    )
    floor = 3 * padded(b, columns.nugget.mT, series.shape[-2]) + 1e-6
    sizes = xp.maximum(contrasts.variances(b, squares, usable, rows, _HUBER_TURNS), floor)
    own = contrasts.growth(b, sizes)
    usual = own[..., :-1] @ columns.active / (xp.sum(columns.active, axis=-2, keepdims=True) + 2)
    windows = b.array(rows / 2.0 ** np.arange(1, contrasts.levels(rows)))[:, None]
    null = xp.maximum(contrasts.null_variances(b, sizes[..., :1, :], own, usual, windows), floor)
    level = b.kernels.table(contrasts.grid, rows).level
    return (squares / b.kernels.gather(null, level, -2)).mT, null[..., 0, :, None]


def contrast_heights(b: Backend, reduced: Reduced, series: Array) -> Array:
    """(..., N): about each contrast's log Bayes factor.

    Many steps in the same few columns look like noise in each, but stand out in their principal component.
    """
    xp, rows, grid = b.xp, reduced.rows, b.kernels.table(contrasts.grid, reduced.rows)
    series = xp.concat([series, _leading_component(b, series)], axis=-2)
    z2, narrowest = _standardised_contrasts(b, reduced, series)

    energy = differences(series) ** 2
    local = moving_sum(b, xp.minimum(energy / (2 * narrowest), 9.0), _LOCAL)
    volatility = xp.maximum(local / moving_sum(b, b.full((rows - 1,), 1.0), _LOCAL), 1.0) ** 0.7
    z2 = z2 / xp.where(grid.level <= 4, b.kernels.gather(volatility, grid.split - 1, -1), 1.0)

    observed = reduced.series.observed[..., 1:]
    energy = ratio(b, energy, xp.mean(energy, axis=-1, keepdims=True))[..., :-1, :] * observed
    kurtosis = scores.of_the_others(b, scores.kurtosis(b, energy, total(b, observed)), reduced.sampled, 4.0)
    kurtosis = xp.concat([kurtosis, xp.min(kurtosis, axis=-1, keepdims=True)], axis=-1)
    shorter = b.cast(xp.minimum(grid.split - grid.low, grid.high - grid.split))
    z2 = t_to_z(b, z2, scores.student_df(b, kurtosis)[..., None] * shorter**0.75)
    shared = z2[..., -1, :] / 2 - _COMPONENT_PRICE
    return xp.maximum(_combined(b, reduced, z2[..., :-1, :]), shared) - xp.log1p(rows / (2 * shorter))


def step_heights(b: Backend, spectra: Spectra, reduced: Reduced, found: Fit) -> Array:
    """(..., T): about the log Bayes factor of one more step, under the noise as it is fitted."""
    xp, rows, noise, changes = b.xp, reduced.rows, found.noise, found.changes
    precision, tau = gls.by_frequency(b, spectra, spectra.precision, noise.model), ramp(b, rows)
    # The other changes take from a step only the information that lies in the levels.
    middle, used = changes.middle[..., None], changes.used[..., None] > 0
    low = xp.max(xp.where(used & (middle < tau), middle, 0.0), axis=-2, keepdims=True)
    high = xp.min(xp.where(used & (middle >= tau), middle, float(rows)), axis=-2, keepdims=True)
    whole, between = (
        xp.maximum(tau * (1 - tau / rows), 0.5),
        xp.maximum((tau - low) * (high - tau) / (high - low), 0.5),
    )
    gross, level = (
        step_information(b, spectra, precision),
        gls.of_model(b, spectra.level, noise.model)[..., None],
    )
    information = (
        xp.maximum(gross - level * (whole - between), gross * between / whole) * noise.variance[..., None]
    )
    z2 = ratio(b, step_scores(b, noise.residual * precision) ** 2 * b.cast(tau > 0), information)
    return _combined(b, reduced, z2) - math.log(rows)


def _is_free(b: Backend, changes: Changes, tau: Array, rows: int, apart: int) -> Array:
    """(..., n): whether a change at each `tau` would leave room for the others and the ends."""
    near = (b.xp.abs(tau[..., None] - changes.middle[..., None, :]) < apart) & (
        changes.used[..., None, :] > 0
    )
    return ~b.xp.any(near, axis=-1) & (tau >= EDGE) & (tau <= rows - EDGE)


def _peaks(b: Backend, curves: Array, apart: int) -> tuple[Array, Array]:
    """The places and the heights (..., n · _BEST_STEPS) of the highest peaks of the `curves` (..., n, T)."""
    xp, tau, found = b.xp, ramp(b, curves.shape[-1]), []
    for _ in range(_BEST_STEPS):
        found.append((b.cast(xp.argmax(curves, axis=-1)), xp.max(curves, axis=-1)))
        curves = xp.where(
            xp.abs(tau - found[-1][0][..., None]) < max(curves.shape[-1] // 12, apart), -math.inf, curves
        )
    places, heights = zip(*found, strict=True)
    return xp.concat(places, axis=-1), xp.concat(heights, axis=-1)


class _Offer(NamedTuple):
    priority: Array  # (..., N) of the candidates that are left
    changes: Changes
    new: Array


def propose(
    b: Backend,
    spectra: Spectra,
    reduced: Reduced,
    found: Fit,
    further: Array | None,
    changes: Changes,
    apart: int,
) -> tuple[Changes, Array]:
    """The `changes` with further ones in their free slots, and one for each that is new.

    `further` (..., T) is the dense test's evidence for one more step. With no change yet, there is always
    one.
    """
    xp, rows, slots = b.xp, reduced.rows, changes.used.shape[-1]
    grid = b.kernels.table(contrasts.grid, rows)
    split, width = b.cast(grid.split), 2 ** b.cast(grid.level)
    heights = contrast_heights(b, reduced, _series(b, reduced, found))
    heights = xp.where(_is_free(b, changes, split, rows, apart), xp.maximum(heights, -1e9), -math.inf)
    priority = xp.where(heights > _OBVIOUS, _OBVIOUS + (heights - _OBVIOUS) / width**1.5, heights)
    is_best = (heights == xp.max(heights, axis=-1, keepdims=True)) & (
        (heights > _PLAUSIBLE) | (changes.used[..., :1] == 0)
    )
    priority = xp.where((heights > _CLEAR) | is_best, priority, -math.inf)

    curves = [step_heights(b, spectra, reduced, found)] + (
        [] if further is None else [further - 2 - math.log(rows)]
    )
    free = _is_free(b, changes, ramp(b, rows), rows, apart)[..., None, :]
    steps, step_height = _peaks(b, xp.where(free, xp.stack(curves, axis=-2), -math.inf), apart)
    # The steps come last, and are given slots of their own.
    joined = lambda a, c: xp.concat([a + xp.zeros_like(heights), c + xp.zeros_like(steps)], axis=-1)
    priority = joined(priority, xp.where(step_height > _PLAUSIBLE, -1e10 + 0 * steps, -math.inf))
    half = xp.minimum(xp.floor(width / 3), xp.minimum(split, rows - split) - EDGE) * b.cast(
        (heights > _GRADUAL) & (width > 4)
    )
    tau, half, width = joined(split, steps), joined(half, 0.0), joined(width, 0.0)
    reserved = min(steps.shape[-1], slots // 4)

    def take(offer: _Offer) -> _Offer:
        best, count = xp.argmax(offer.priority, axis=-1)[..., None], total(b, offer.changes.used)
        at, reach, wide = (along(b, a, best) for a in (tau, half, width))
        slot = one_hot(b, b.as_index(count[..., 0]), slots)
        placed = (
            xp.where(slot > 0, new, old)
            for new, old in zip((at - 1 - reach, at + reach, slot), offer.changes, strict=True)
        )
        shadow = xp.where(width > 0, xp.maximum(width, xp.minimum(wide, rows / 8) / 2), 0.0)
        gone = (xp.abs(tau - at) < xp.maximum(shadow, float(apart))) | (
            (width > 0) & (count + 1 >= slots - reserved)
        )
        return _Offer(xp.where(gone, -math.inf, offer.priority), Changes(*placed), offer.new + slot)

    going = lambda offer: xp.any(offer.priority > -math.inf, axis=-1) & (offer.changes.used[..., -1] == 0)
    offer = b.flow.repeat(take, _Offer(priority, changes, 0 * changes.used), slots, going)
    return in_order(b, offer.changes, offer.new)
