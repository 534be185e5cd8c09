"""The reduced panel: the kept columns without their seasons and factors, and the factors as series."""

from typing import NamedTuple

from ..._backends import Array, Backend, tree_map
from ..vectors import ramp, total
from . import dense, factors, seasons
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
    pool: dense.Pool | None  # if some columns were dropped

    @property
    def rows(self) -> int:
        return int(self.series.values.shape[-1])

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.sampled.shape[:-1])


def _some(columns: Columns, start: int, stop: int | None) -> Columns:
    return tree_map(lambda a: a[..., start:stop, :], columns)


def _with_factors(b: Backend, columns: Columns, scores: Array, count: Array) -> Columns:
    """A factor is observed wherever any column is."""
    xp, seen = b.xp, b.xp.max(columns.observed * columns.active, axis=-2, keepdims=True)
    active = b.cast(ramp(b, scores.shape[-2]) < count)[..., None]
    extra = Columns(scores * active, xp.maximum(seen, 1 - active), active, 0 * active, active)
    return tree_map(lambda *parts: xp.concat(parts, axis=-2), columns, extra)


def prepare(b: Backend, options: Options, layout: Layout, screened: Screened) -> Reduced:
    xp, columns, (width, chosen, _) = b.xp, screened.columns, layout
    clean_again = lambda some: restandardise(b, some, options.outliers)
    values, smooth, found = seasons.adjust(b, columns, width, options.serial)
    seasonal = xp.any((found.periods > 1) | (found.frequencies > 0), axis=-1)
    smooth = smooth[..., :width, :] * columns.unit[..., :width, :]
    columns = b.flow.when(seasonal, lambda: clean_again(columns._replace(values=values)), columns)

    series = _some(columns, 0, width)
    loadings = series.values[..., :0]
    if options.factors and width >= 4 and values.shape[-1] >= 8:
        scores, count = factors.scores(b, _some(columns, chosen, chosen + width))
        if scores.shape[-2]:
            unused = columns.values, scores, 0 * columns.unit * scores[..., None, :, 0]
            left, scores, loadings = b.flow.when(count[..., 0] > 0, lambda: factors.remove(b, columns, scores), unused)
            columns, loadings = columns._replace(values=left), (loadings * columns.unit)[..., :width, :]
            series = _with_factors(b, _some(columns, 0, width), scores, count)
            series = b.flow.when(count[..., 0] > 0, lambda: clean_again(series), series)

    # The waves go back in, since they are fitted with the changes, and may turn out to be those.
    waves = smooth / xp.maximum(series.unit[..., :width, :], b.tiny) * series.active[..., :width, :]
    series = series._replace(values=xp.concat([series.values[..., :width, :] + waves, series.values[..., width:, :]], axis=-2))
    place, active = b.arange(0, series.values.shape[-2]), series.active[..., 0]
    census = Census(active, b.cast(place >= width) + 0 * active, screened.dropped)
    pool = dense.pool(b, _some(columns, chosen, None), options.serial) if chosen else None
    return Reduced(series, census, active * b.cast((place >= chosen) & (place < width)), loadings, found, pool)


def observed_rows(b: Backend, series: Columns) -> Array:
    """(..., T): one where any active series is observed."""
    return b.cast(total(b, (series.observed * series.active).mT)[..., 0] > 0)
