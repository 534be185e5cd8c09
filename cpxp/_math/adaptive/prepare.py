"""The reduced panel: the kept columns without their seasons and factors, and the factors as series."""

from typing import NamedTuple

from ..._backends import Array, Backend, tree_map
from ..vectors import inner, ramp, ratio, total
from . import dense, factors, gls, seasons
from .clean import Columns, restandardise
from .mixture import Census
from .options import Options
from .screen import Layout, Screened
from .seasons import Seasons


class Reduced(NamedTuple):
    """W series: the kept columns, and then r factors."""

    series: Columns
    census: Census
    sampled: Array  # (..., W) one for an active column that was not chosen for its looks
    loadings: Array  # (..., W − r, r) in the data's units, for the factors before they were given a unit
    seasons: Seasons
    covariates: Array  # (..., k, T)
    pool: dense.Pool | None  # if some columns were dropped

    @property
    def rows(self) -> int:
        return int(self.series.values.shape[-1])

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.sampled.shape[:-1])

    def with_waves(self, frequencies: Array) -> "Reduced":
        return self._replace(seasons=self.seasons._replace(frequencies=frequencies))


class _Split(NamedTuple):
    columns: Columns  # all that were screened, less the factors
    series: Columns  # the kept ones, and then the factors
    waves: Array  # of those series, in the data's units
    loadings: Array


def _some(columns: Columns, start: int, stop: int | None) -> Columns:
    return tree_map(lambda a: a[..., start:stop, :], columns)


def _with_factors(b: Backend, columns: Columns, scores: Array, count: Array) -> Columns:
    """A factor is observed wherever any column is."""
    xp, seen = b.xp, b.xp.max(columns.observed * columns.active, axis=-2, keepdims=True)
    active = b.cast(ramp(b, scores.shape[-2]) < count)[..., None]
    extra = Columns(scores * active, xp.maximum(seen, 1 - active), active, 0 * active, active)
    return tree_map(lambda *parts: xp.concat(parts, axis=-2), columns, extra)


def _without_factors(b: Backend, options: Options, layout: Layout, columns: Columns, waves: Array) -> _Split:
    xp, (width, chosen, _) = b.xp, layout
    series = _some(columns, 0, width)
    whole = _Split(columns, series, waves, series.values[..., :0])
    if not options.factors or width < 4 or series.values.shape[-1] < 8:
        return whole
    scores, count = factors.scores(b, _some(columns, chosen, chosen + width))
    if not scores.shape[-2]:
        return whole
    found, unused = count[..., 0] > 0, (columns.values, scores, 0 * columns.unit * scores[..., None, :, 0])
    left, scores, loadings = b.flow.when(found, lambda: factors.remove(b, columns, scores), unused)
    columns, loadings = columns._replace(values=left), loadings[..., :width, :]
    # The waves are shared out between the columns and the factors as the rest was.
    standard = ratio(b, waves, series.unit)
    shared = gls.inverse(b, loadings.mT @ loadings)[0] @ (loadings.mT @ standard)
    waves = xp.concat([(standard - loadings @ shared) * series.unit, shared], axis=-2)
    joined = _with_factors(b, _some(columns, 0, width), scores, count)
    joined = b.flow.when(found, lambda: restandardise(b, joined, options.outliers), joined)
    return _Split(columns, joined, waves, loadings * series.unit)


def _pool(b: Backend, sample: Columns, found: Seasons, covariates: Array, serial: bool) -> dense.Pool:
    fixed = seasons.fixed_regressors(b, sample.values.shape[-1], found.frequencies)
    fixed = gls.cosines(b, b.xp.concat([fixed, covariates], axis=-2))
    series, trend = gls.cosines(b, sample.values), fixed[..., :1, :]
    series = series - (series @ trend.mT) * (trend / inner(b, trend, trend))
    return dense.pool(b, series, b.xp.maximum(total(b, sample.active[..., 0]), 1.0), fixed, serial)


def prepare(b: Backend, options: Options, layout: Layout, screened: Screened, covariates: Array) -> Reduced:
    xp, columns, (width, chosen, _) = b.xp, screened.columns, layout
    values, waves, found = seasons.adjust(b, columns, width, options.serial)
    seasonal = xp.any((found.periods > 1) | (found.frequencies > 0), axis=-1)
    waves = waves[..., :width, :] * columns.unit[..., :width, :]
    adjusted = lambda: restandardise(b, screened.columns._replace(values=values), options.outliers)
    columns = b.flow.when(seasonal, adjusted, columns)
    columns, series, waves, loadings = _without_factors(b, options, layout, columns, waves)

    # The waves go back in, since they are fitted with the changes, and may turn out to be those.
    series = series._replace(values=series.values + ratio(b, waves * series.active, series.unit))
    place, active = b.arange(0, series.values.shape[-2]), series.active[..., 0]
    census = Census(active, b.cast(place >= width) + 0 * active, screened.dropped)
    sampled = active * b.cast((place >= chosen) & (place < width))
    pool = _pool(b, _some(columns, chosen, None), found, covariates, options.serial) if chosen else None
    return Reduced(series, census, sampled, loadings, found, covariates, pool)


def observed_rows(b: Backend, series: Columns) -> Array:
    """(..., T): one where any active series is observed."""
    return b.cast(total(b, (series.observed * series.active).mT)[..., 0] > 0)
