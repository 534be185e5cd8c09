"""What the columns share: seasons, common factors and loud rows.

It is found in a sample, and taken out of any.
"""

from typing import NamedTuple

from ..._backends import Array, Backend
from ..vectors import average, clip, finite, ramp, ratio, total
from . import spectra
from .cleaning import Columns, loudness, without_spikes
from .gaps import filled
from .regression import TRENDS, Noise, design, innovations, log_posterior, regress, under
from .seasons import energy, heights, seasons

_MOST_FACTORS = 8
# over the largest eigenvalue of independent noise, so that correlated neighbours are no factor
_FACTOR_MARGIN = 2.0
_FURTHER_MARGIN = 1.6  # less once a factor is found, since one that is missed passes for a change
_CLIP = 4.0  # standard deviations, so that one cell makes no factor
# the variance of the pooled spectrum over that of independent columns, beyond which it is searched
_CLUMPED = 3.0
# a line in it: standard errors, and a term for the long tail of few columns
_PEAK_ERRORS, _PEAK_TAIL = 8.0, 16.0
_EXPLAINED = 1e-6  # the share of a column's variance below which what is left of it is rounding error
_LEAST_SHARE = 0.3  # of a column's cells; with fewer, its loadings are left too small
_FEWEST_ROWS = 10  # for each factor, and for any season


class Options(NamedTuple):
    """Those of `Adaptive`."""

    serial: bool
    factors: bool
    outliers: bool

    def models(self, b: Backend, rows: int, count: int) -> spectra.Models:
        return spectra.models(b, rows, count if self.serial else spectra.WHITE)


def most_factors(rows: int, columns: int) -> int:
    return max(1, min(_MOST_FACTORS, columns // 3, rows // _FEWEST_ROWS))


def _has_gaps(b: Backend, columns: Columns) -> Array:
    return b.xp.any(columns.seen == 0, axis=(-2, -1))


def _for_gaps(b: Backend, columns: Columns, margin: float) -> Array:
    """A `margin` over independent noise, made smaller since stand-ins weaken every correlation."""
    return 1 + (margin - 1) * average(b, b.xp.mean(columns.seen, axis=-1), columns.live) ** 2


def may_share(b: Backend, columns: Columns, cosines: Array) -> Array:
    """A quick look. Independent columns have a smooth pooled spectrum: a season adds a line, a factor makes
    it rough.
    """
    xp, count = b.xp, b.xp.maximum(total(b, columns.live), 1.0)
    height = heights(b, energy(b, cosines, columns.live))
    roughness = average(b, (height - 1) ** 2, b.cast(height > 0)) * count / 2
    line = xp.max(height, axis=-1, keepdims=True) > 1 + _PEAK_ERRORS * xp.sqrt(2 / count) + _PEAK_TAIL / count
    return ((roughness > _for_gaps(b, columns, _CLUMPED)) | line)[..., 0]


def own_noise(
    b: Backend, options: Options, columns: Columns, regressors: Array
) -> tuple[spectra.Models, Noise]:
    """Each column on the `regressors`, under its own noise.

    A change passes for slow noise, and so does no harm.
    """
    models = options.models(b, regressors.shape[-1], spectra.EVERYDAY)
    given, y = design(b, models, b.kernels.to_cosines(regressors)), b.kernels.to_cosines(columns.values)
    found = regress(b, models, given, y, columns.floor)
    model = b.xp.argmax(log_posterior(b, models, found.log_likelihood, columns.live, 0.0), axis=-2)
    return models, under(b, model, given, found, y)


def without(b: Backend, options: Options, columns: Columns, regressors: Array) -> tuple[Columns, Array]:
    """The columns less what the `regressors` explain, and their loadings on those."""
    xp = b.xp

    def fitted(some: Columns) -> Array:
        noise = own_noise(b, options, some, regressors)[1]
        return noise.coefficients[..., TRENDS:] * noise.sd * columns.live[..., None]

    def refilled(loadings: Array) -> Columns:
        return columns._replace(values=filled(b, columns.values - loadings @ regressors, columns.seen))

    def in_spite_of_gaps(loadings: Array) -> tuple[Columns, Array]:
        """The stand-ins follow no regressor, so a fit finds only the observed share of what is left."""
        share = xp.maximum(xp.mean(columns.seen, axis=-1, keepdims=True), _LEAST_SHARE)
        loadings = loadings + fitted(refilled(loadings)) / share
        return refilled(loadings), loadings

    def explained() -> tuple[Columns, Array]:
        first = fitted(columns)
        whole = columns._replace(values=columns.values - first @ regressors), first
        rest, loadings = b.flow.when(_has_gaps(b, columns), lambda: in_spite_of_gaps(first), whole)
        left, whole = (xp.var(c.values, axis=-1) for c in (rest, columns))
        rest = rest._replace(live=rest.live * b.cast(left > _EXPLAINED * whole))
        return without_spikes(b, rest) if options.outliers else rest, loadings

    nothing = b.full((*columns.live.shape, regressors.shape[-2]), 0.0)
    return b.flow.when(xp.any(regressors != 0, axis=(-2, -1)), explained, (columns, nothing))


def _factor_scores(b: Backend, options: Options, columns: Columns) -> Array:
    """The loadings come from the innovations, since in levels independent walks look like factors."""
    xp, (*batch, count, rows) = b.xp, columns.values.shape
    models, noise = own_noise(b, options, columns, b.full((*batch, 1, rows), 0.0))
    errors = innovations(b, models, noise) * columns.live[..., None] * columns.seen
    errors = clip(b, errors, -_CLIP, _CLIP)
    errors = ratio(b, errors, xp.sqrt(xp.mean(errors * errors, axis=-1, keepdims=True)))
    # With every row made equally loud, or a loud stretch would become several factors.
    live = xp.maximum(total(b, columns.live), 1.0)
    errors = ratio(b, errors, xp.sqrt(xp.sum(errors * errors, axis=-2) / live)[..., None, :])
    values, vectors = b.kernels.eigh(finite(b, errors @ errors.mT) / rows)
    most = most_factors(rows, count)
    values, loadings = xp.flip(values, axis=-1)[..., :most], xp.flip(vectors, axis=-1)[..., :most].mT
    # The noise has only the variance that the stronger factors leave.
    rank = ramp(b, most)
    left = (live - b.kernels.cumsum(values) + values) / xp.maximum(live - rank, 1.0)
    margin = xp.where(rank > 0, _FURTHER_MARGIN, _for_gaps(b, columns, _FACTOR_MARGIN))
    short = b.cast(values <= margin * left * (1 + xp.sqrt(live / rows)) ** 2)
    found = (b.kernels.cumsum(short) == 0) & (3 * (rank + 1) <= live)
    scores = (loadings * (columns.live / noise.sd[..., 0])[..., None, :]) @ columns.values
    scores = scores - xp.mean(scores, axis=-1, keepdims=True)
    return ratio(b, scores, xp.sqrt(2 * xp.maximum(values, 1.0))[..., None]) * b.cast(found)[..., None]


class Shared(NamedTuple):
    seasons: Array  # (..., n, T) regressors; those not in use are zero
    scores: Array  # (..., k, T) of the common factors, likewise
    loudness: Array  # (..., T)


class Separated(NamedTuple):
    """Columns with the shared part taken out."""

    level: Array  # (..., n, T) without the seasons
    own: Columns  # without the factors too
    loadings: Array  # (..., n, k) on the factors


def _without_factors(b: Backend, options: Options, level: Columns, scores: Array) -> Separated:
    own, loadings = without(b, options, level, scores)
    completed = lambda: b.xp.where(level.seen > 0, level.values, own.values + loadings @ scores)
    return Separated(b.flow.when(_has_gaps(b, level), completed, level.values), own, loadings)


def separate(b: Backend, options: Options, columns: Columns, shared: Shared) -> Separated:
    return _without_factors(b, options, without(b, options, columns, shared.seasons)[0], shared.scores)


def find_shared(b: Backend, options: Options, sample: Columns) -> tuple[Shared, Separated]:
    """What the columns of `sample` share, and those columns without it."""
    xp, (*batch, count, rows) = b.xp, sample.values.shape
    cosines, most = b.kernels.to_cosines(sample.values), most_factors(rows, count)
    searched = may_share(b, sample, cosines) if rows >= _FEWEST_ROWS else b.full(tuple(batch), 0.0) > 0
    waves, scores = b.full((*batch, 1, rows), 0.0), b.full((*batch, most, rows), 0.0)
    if options.serial and b.flow.possible(searched):
        waves = seasons(b, sample, cosines) * b.cast(searched)[..., None, None]
    level = without(b, options, sample, waves)[0]
    if options.factors and count >= 3:
        scores = b.flow.only(searched, lambda some: _factor_scores(b, options, some), level, scores)

        def again() -> Array:
            """Once the stand-ins follow the factors, a row's scores hardly depend on which cells it has."""
            completed = _without_factors(b, options, level, scores).level
            return _factor_scores(b, options, level._replace(values=completed))

        scores = b.flow.when(_has_gaps(b, level) & xp.any(scores != 0, axis=(-2, -1)), again, scores)
    used = b.flow.bound(xp.sum(b.cast(xp.any(scores != 0, axis=-1)), axis=-1), most)
    scores = scores[..., :used, :]
    apart = _without_factors(b, options, level, scores)
    return Shared(waves, scores, loudness(b, apart.own)), apart
