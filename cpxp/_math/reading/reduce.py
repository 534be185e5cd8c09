"""From the chosen series to the small panel.

A long series is seen through views of a fixed number of rows.
"""

import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..evidence.small import Small
from ..noise.cleaning import Columns, tidy, without_spikes
from ..noise.shared import Options, find_shared, separate
from ..noise.swell import swell_of
from ..vectors import ratio, total
from .screen import Chosen

_SCORE_FLOOR = 1e-8


class Reduced(NamedTuple):
    small: Small  # the kept columns, then the projections, then the factors' scores
    loadings: Array  # (..., W + D, k) of the columns and the projections on the factors
    unit: Array  # (..., W + D) of each of those in the small panel


def reduce(b: Backend, options: Options, chosen: Chosen, gaps: bool) -> Reduced:
    xp, (*batch, count, rows) = b.xp, chosen.series.shape
    columns = tidy(b, chosen.series, gaps, options.outliers)
    if chosen.shared is None or chosen.sample is None:
        shared, apart = find_shared(b, options, columns)
        sample = Columns(*(a[..., :0, :] for a in columns[:2]), *(a[..., :0] for a in columns[2:]))
    else:
        shared, apart, sample = chosen.shared, separate(b, options, columns, chosen.shared), chosen.sample.own

    own, level, doubt = apart.own, apart.level, chosen.doubt
    summary = b.cast(b.arange(0, count) >= chosen.kept.shape[-1]) + 0 * doubt
    # The kept columns would not do for this, since many are kept for a loud row.
    fair = sample if sample.live.shape[-1] else own._replace(live=own.live * (1 - summary))
    in_use = lambda series: b.cast(xp.any(series != 0, axis=-1))
    # Each regressor that was taken out has taken a row's worth of the noise with it.
    spent = total(b, in_use(shared.seasons)) + total(b, in_use(shared.scores))
    if shared.scores.shape[-2]:
        live = in_use(shared.scores)
        seen = xp.broadcast_to(xp.max(own.seen, axis=-2, keepdims=True), shared.scores.shape)
        scores = Columns(shared.scores, seen, 0 * live + _SCORE_FLOOR, live, live)
        scores = without_spikes(b, scores) if options.outliers else scores
        own = Columns(*(xp.concat([a, c], axis=len(batch)) for a, c in zip(own, scores, strict=True)))
        level, summary = (
            xp.concat([level, scores.values], axis=-2),
            xp.concat([summary, 1 + 0 * live], axis=-1),
        )
        doubt = xp.concat([doubt, 0 * live], axis=-1)
    small = Small(
        y=b.kernels.to_cosines(own.values),
        level=level,
        seen=own.seen,
        gappy=xp.any(xp.isnan(chosen.series), axis=(-2, -1)) if gaps else None,
        floor=own.floor,
        live=own.live,
        summary=summary,
        doubt=(1 + doubt) * rows / xp.maximum(rows - spent, rows / 2) - 1,
        projection=doubt > 0,
        loudness=xp.maximum(shared.loudness / xp.mean(shared.loudness, axis=-1, keepdims=True), 1.0),
        swell=swell_of(b, fair.values, fair.seen * fair.live[..., None]),
        dropped=chosen.dropped,
        sample=b.kernels.to_cosines(sample.values) if sample.live.shape[-1] else sample.values,
        sample_floor=sample.floor,
        sample_live=sample.live,
    )
    return Reduced(small, apart.loadings, columns.unit)


def pooled(b: Backend, series: Array, size: int, gaps: bool) -> Array:
    """The means of runs of `size` rows, of which the series holds a whole number. An empty run is a gap."""
    xp = b.xp
    runs = xp.reshape(series, (*series.shape[:-1], series.shape[-1] // size, size))
    if size == 1:
        return series
    if not gaps:
        return xp.mean(runs - runs[..., :1], axis=-1) + runs[..., 0]
    seen = ~xp.isnan(runs)
    count = xp.sum(b.cast(seen), axis=-1)
    return xp.where(count > 0, ratio(b, xp.sum(xp.where(seen, runs, 0.0), axis=-1), count), math.nan)
