"""From innovations to W series of unit variance: the columns less their common factors, and the factors."""

from typing import NamedTuple

from ..._backends import Array, Backend
from ..vectors import clip, inner, total
from .forecast import LARGEST

_ISOLATED = 3.0  # standard deviations: the most that a cell counts for, unless the one before was as far out
_VOLATILITY_SPAN, _CALM = 10.0, 1.6  # rows; and the local variance up to which nothing is discounted
_SURGE = 5.0  # times that variance: the most that one row adds to it
_ROW_ERRORS = 3.0  # standard errors of a row's mean square, beyond which the row is scaled down
_LEAST_VARIANCE = 1e-4  # of what the factors leave, or of a column that has gone still


class Factors(NamedTuple):
    deviation: Array  # (..., p) of the innovations
    loadings: Array  # (..., r, p) orthonormal, or zero


class Scales(NamedTuple):
    """Each is (..., W)."""

    variance: Array
    cells: Array  # that it rests on
    volatility: Array  # the recent variance, over that
    last: Array  # the last observed value, standardised


def separated(b: Backend, factors: Factors, innovations: Array, live: Array) -> tuple[Array, Array]:
    """The series (..., n, W) of the `innovations` (..., n, p), and which of them are observed."""
    xp, loadings, standard = b.xp, factors.loadings, innovations / factors.deviation[..., None, :]
    coverage = live @ (loadings * loadings).mT
    scores = standard @ loadings.mT / xp.maximum(coverage, 0.1)
    series = xp.concat([(standard - scores @ loadings) * live, scores * xp.sqrt(coverage)], axis=-1)
    return series, xp.concat([live, b.cast(coverage > 0)], axis=-1)


def joined(b: Backend, factors: Factors, series: Array) -> Array:
    """(..., p): the innovations that `series` (..., W) stand for."""
    columns = factors.deviation.shape[-1]
    common = (series[..., None, columns:] @ factors.loadings)[..., 0, :]
    return (series[..., :columns] + common) * factors.deviation


def standardise(b: Backend, scales: Scales, series: Array, seen: Array) -> tuple[Scales, Array, Array]:
    """One row (..., W), with outliers clipped and volatility discounted; and the unit that it is in."""
    xp, deviation = b.xp, b.xp.sqrt(scales.variance)
    value, volatility = series / deviation, xp.sqrt(xp.maximum(scales.volatility / _CALM, 1.0))
    reach = clip(b, xp.where(value > 0, scales.last, -scales.last), _ISOLATED, LARGEST)
    counted, cells = clip(b, value, -reach, reach) / volatility, xp.maximum(total(b, seen), 1.0)
    allowed = cells + _ROW_ERRORS * xp.sqrt(2 * cells) + LARGEST**2
    outlying = xp.sqrt(xp.maximum(inner(b, counted, counted) / allowed, 1.0))

    # Variances come from differences, in which a change is one row.
    energy, count = (value - scales.last) ** 2 / 2, scales.cells + seen
    recent = xp.minimum(energy, _SURGE * xp.maximum(scales.volatility, 1.0))
    after = Scales(
        xp.maximum(scales.variance * (1 + seen * (energy - 1) / count), _LEAST_VARIANCE),
        count,
        scales.volatility + seen * (recent - scales.volatility) / _VOLATILITY_SPAN,
        xp.where(seen > 0, value, scales.last),
    )
    return after, counted / outlying, deviation * volatility * outlying
