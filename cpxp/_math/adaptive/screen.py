"""Choosing the columns that are analysed in full, by their largest multiscale contrasts.

Wide data also gives an even sample of its columns, which stands for all the rest.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._backends import LONGEST_RUN, Array, Backend, Parts, Window, tree_map
from ..._panel import Panel
from ..vectors import centred, differences, finite, median, padded, ratio, shifted, total
from . import contrasts, factors, passes
from .clean import Columns, from_raw
from .gls import inverse
from .options import Options
from .passes import Cleaning
from .seasons import line

_WIDEST, _NARROWEST, _PANEL_CELLS = 128, 48, 2**17  # the reduced panel has so many cells, within these widths
_SAMPLE_CELLS = 2**19
_SHARDED_GATHER = 256  # columns that the devices exchange at a time
_BASIS = 8  # series that are taken out before the contrasts: a trend, and principal components
_BASIS_EDGE = 1.3  # times the Marchenko-Pastur edge
_LEVELS_WEIGHT = 0.05  # in the regression on the basis, beside one for the differences
_REACH = 7.0  # times the mean lesser difference, which is about 4.6 standard deviations
_FEWEST_RUNS = 24
_STEEP = 100.0  # the z² of a trend that is half taken out. A milder one may be a step
_QUOTAS = (0.15, 0.25, 0.55, 0.75, 1.0)  # cumulative: narrow contrasts, wide ones, and then `_Scan.steps`


class Layout(NamedTuple):
    """The columns of `Screened` are the chosen ones and then the sample."""

    width: int  # the first so many are the reduced panel
    chosen: int  # for their contrasts
    sampled: int

    @classmethod
    def of(cls, rows: int, columns: int) -> "Layout":
        width = min(_WIDEST, max(_NARROWEST, _PANEL_CELLS // rows))
        if columns <= width:
            return cls(columns, 0, columns)
        return cls(width, width - width // 4, min(columns, max(_SAMPLE_CELLS // rows, width)))


class Passed(NamedTuple):
    """What the passes leave for the effects."""

    cleaning: Cleaning
    basis: Array  # (..., r, T) the series after the trend


class Screened(NamedTuple):
    columns: Columns
    kept: Array  # (..., width) which of the data's columns the reduced panel holds
    raw: Array  # (..., width, T) those, as they are stored
    dropped: Array  # (..., 1) how many others vary
    valid: Array  # (...)
    passed: Passed | None


def unless_steep(z2: Array) -> Array:
    """The share of a trend that is left in when changes are sought, since a step looks like a mild one."""
    return 1 / (1 + (z2 / _STEEP) ** 2)


def _sample_order(columns: int, layout: Layout) -> np.ndarray:
    """Evenly spaced columns, in an order such that the panel's own, and as many as it has, are even too."""
    size = layout.sampled
    wide = np.arange(layout.width) * size // layout.width
    own = wide[np.arange(layout.width - layout.chosen) * layout.width // (layout.width - layout.chosen)]
    order = np.concatenate([own, np.setdiff1d(wide, own), np.setdiff1d(np.arange(size), wide)])
    return order * columns // size


def _gather(panel: Panel, index: Array) -> Array:
    b = panel.b
    if b.divisible:
        return panel.gather(index)
    some = lambda w: Parts(panel.gather(w.of(index)).mT)
    return b.flow.sweep(some, index.shape[-1], _SHARDED_GATHER).joined.mT


def is_valid(b: Backend, squares: Array, moving: Array) -> Array:
    """Whether every cell is finite, and its square within the range of the precision."""
    return b.xp.all(b.xp.isfinite(squares) & ((squares > b.tiny / b.eps) | (moving == 0)), axis=-1)


def _basis(b: Backend, sample: Columns, options: Options) -> Array:
    """(..., r, T): a trend, and the principal components of the sample once its mean AR(1) is taken out."""
    xp, (*batch, width, rows) = b.xp, sample.values.shape
    slope = xp.broadcast_to(line(b, rows), (*batch, 1, rows))
    most = min(_BASIS - 1, rows // 4, width) * (options.factors or options.serial)
    if not most:
        return slope
    series = sample.values * factors.unit_scale(b, sample.values)
    energy = lambda a: xp.sum(a * a, axis=(-2, -1), keepdims=True)
    phi = 1 - ratio(b, energy(differences(series)), 2 * energy(series))
    whitened = centred(b, series[..., 1:] - phi * series[..., :-1])
    scale = factors.unit_scale(b, whitened)
    found = factors.components(b, whitened * scale, sample.active, most, _BASIS_EDGE, 1.0)
    shared = found.loadings.mT @ (series * scale)
    # Either none or all, so that few kernels are compiled.
    shared = padded(b, shared * factors.unit_scale(b, shared), _BASIS - 1, -2)
    return xp.concat([slope, shared], axis=-2) if b.flow.possible(found.count > 0) else slope


def _regression_weights(b: Backend, basis: Array) -> Array:
    """(..., r, T): the weights on a column's cells that give its loadings, from all but the last two rows."""
    xp, series = b.xp, centred(b, basis[..., :-2])
    moves, zero = differences(series), xp.zeros_like(series[..., :1])
    scores = _LEVELS_WEIGHT * series - differences(xp.concat([zero, moves, zero], axis=-1))
    return padded(b, inverse(b, scores @ series.mT)[0] @ scores, basis.shape[-1])


def _reach(xp: Any, given: tuple[passes.Moves, Array]) -> tuple[Array, Array]:
    """How far a cell may lie from the running median, and about the variance of the noise."""
    moves, pairs = given
    pairs = xp.maximum(pairs, 1.0)
    # Where most cells are ties, the lesser difference is zero, and those that move give the scale.
    scale = moves.lesser / pairs + (1 - moves.moving / pairs) * moves.size / xp.maximum(moves.moving, 1.0) / 3
    return xp.where(scale > 0, _REACH * scale, xp.sqrt(moves.squares)), 2 * scale * scale


def _loadings(xp: Any, given: tuple[Any, ...]) -> tuple[Array, ...]:
    """With gaps, the weights no longer add up to zero, nor to one on their own series."""
    sums, masked = given
    if masked is None:
        return sums
    weights, own, cells, count = masked
    mean = cells / xp.maximum(count, 1.0)
    return tuple(
        (a - mean * w) / xp.maximum(share, 0.2) for a, w, share in zip(sums, weights, own, strict=True)
    )


def run_of(rows: int) -> int:
    return int(np.clip(2 ** int(math.log2(max(rows / _FEWEST_RUNS, 1))), 2, LONGEST_RUN))


def run_sums(b: Backend, series: Array) -> Array:
    """(..., runs, n), of `series` (..., n, T)."""
    rows, run = series.shape[-1], run_of(series.shape[-1])
    whole = padded(b, series, -(-rows // run) * run)
    return b.xp.sum(b.xp.reshape(whole, (*series.shape[:-1], -1, run)), axis=-1).mT


def run_counts(b: Backend, rows: int) -> Array:
    """(runs, 1): the rows in each."""
    run = run_of(rows)
    return b.xp.minimum(rows - run * b.cast(b.arange(0, -(-rows // run))), float(run))[:, None]


class _Scan(NamedTuple):
    """Of each column."""

    peaks: Array  # (..., levels, p) of the contrasts of the runs
    variances: Array  # (..., levels + 1, p) of the contrast of two rows, and then of those
    # (..., 3, p) the largest move over the mean one; and the best step, without the principal components and
    # with them, since a change in many columns is one of those.
    steps: Array
    squares: Array
    moving: Array


def _cusum(b: Backend, sums: Array, counts: Array) -> Array:
    """(..., p): the largest share of the variance between the runs that one step explains."""
    xp, over_runs, early = b.xp, b.kernels.column_sums, b.kernels.cumsum(counts, -2)
    count = xp.maximum(early[..., -1:, :], 1.0)
    sums = sums - counts * (over_runs(sums)[..., None, :] / count)
    squares = b.kernels.cumsum(sums, -2) ** 2 * (count / xp.maximum(early * (count - early), count))
    return ratio(b, xp.max(squares, axis=-2), over_runs(sums * sums / xp.maximum(counts, 1.0)))


def _multiscale(b: Backend, found: Any, rows: int, shared: Array | None) -> tuple[Array, Array, Array]:
    """`shared` (..., runs, p) is the mean over each run of what the principal components took out."""
    xp, (sums, counts), (energy, moves, whole) = b.xp, found.by_run, found.sums
    runs = sums.shape[-2]
    if counts is None:
        counts, whole = run_counts(b, rows), rows - 3.0
    squares, usable = contrasts.squared_contrasts(b, sums, counts)
    each = [xp.max(a, axis=-2) for a in contrasts.by_level(squares, runs)]
    narrowest = (energy / (4 * whole + 1e-3))[..., None, :]
    variances = xp.concat([narrowest, contrasts.variances(b, squares, usable, runs, 1)], axis=-2)
    over_runs = b.kernels.column_sums
    spread = over_runs(sums * sums / xp.maximum(counts, 1.0)) - ratio(
        b, over_runs(sums) ** 2, over_runs(counts)
    )
    noise = xp.maximum(spread - each[-1], 0.0) / runs + narrowest[..., 0, :]
    own = ratio(b, each[-1], noise)
    with_shared = own if shared is None else _cusum(b, sums + counts * shared, counts)
    sudden = ratio(b, found.maxima[0] * whole, moves + b.eps * found.maxima[0])
    return xp.stack(each, axis=-2), variances, xp.stack([sudden, own, with_shared], axis=-2)


def _passes(panel: Panel, basis: Array, outliers: bool) -> tuple[Cleaning, _Scan]:
    b, xp, rows = panel.b, panel.b.xp, panel.rows
    weights = panel.small(_regression_weights, basis)
    late = lambda a: tuple(xp.unstack(shifted(b, a, 2), axis=-2))
    for_loadings = late(weights), late(weights * centred(b, basis)) if panel.omit else None
    for_runs = tuple(xp.unstack(basis - basis[..., :1], axis=-2)), b.cast(b.arange(0, rows) >= 3)
    basis_by_run = run_sums(b, basis - basis[..., :1]) / run_counts(b, rows)

    def on_strip(strip: Panel, _: Window) -> Parts:
        centre = strip.rough_centre((0, 1, 2))
        moves = strip.fold(passes.Spread(strip.omit), (), centre).sums
        pairs = moves.pairs if strip.omit else b.full((1,), rows)
        reach, variance = strip.per_column(_reach, (moves, pairs))
        cleaning = Cleaning(centre, reach if outliers else xp.sqrt(moves.squares))
        sums = strip.fold(passes.Loadings(strip.omit), for_loadings, cleaning).sums
        slope, *others = strip.per_column(_loadings, sums) if strip.omit else sums[0]
        z2 = xp.minimum(
            ratio(b, slope * slope * (rows / 3), variance), float(rows * rows) / 4
        )  # few rows show no trend
        slope = slope * (1 - unless_steep(z2))
        cleaning = cleaning._replace(loadings=(slope, *others))
        found = strip.fold(passes.Runs(strip.omit, run_of(rows)), for_runs, cleaning)
        shared = b.kernels.combined(basis_by_run[..., 1:], xp.stack(others, axis=-2)) if others else None
        return Parts(
            joined=(cleaning, _Scan(*_multiscale(b, found, rows, shared), moves.squares, moves.moving))
        )

    return panel.in_strips(on_strip).joined


def _rankings(b: Backend, scan: _Scan, reference: Array, rows: int) -> list[Array]:
    """Each width's peaks are taken relative to those of the `reference` columns."""
    xp, run, count = b.xp, run_of(rows), scan.variances.shape[-2]
    of_reference = lambda a: b.kernels.gather(a, reference, -1)
    octaves = b.array([math.log2(run / 2)] + [1.0] * (count - 2))[:, None]
    windows = b.array(rows / run / 2.0 ** np.arange(count - 1))[:, None]
    active = b.cast(of_reference(scan.moving) > 0)[..., None]
    usual = contrasts.growth(b, of_reference(scan.variances), octaves) @ active / (total(b, active.mT) + 2)

    def standardised(peaks: Array, variances: Array) -> Array:
        own = contrasts.growth(b, variances, octaves)
        return ratio(
            b, peaks, contrasts.null_variances(b, variances[..., :1, :], own, usual, windows)[..., 1:, :]
        )

    typical = median(b, standardised(*map(of_reference, scan[:2])))[..., None] + 1
    middle = max(count - 3, 1)

    def some(w: Window) -> Parts:
        heights = standardised(*map(w.of, scan[:2])) / typical
        return Parts(
            tuple(
                xp.max(heights[..., part, :], axis=-2)
                for part in (slice(middle), slice(min(middle, count - 2), count - 1))
            )
        )

    return [
        *b.flow.columnwise(some, scan.peaks.shape[-1], math.prod(scan.peaks.shape[:-1])).joined,
        *xp.unstack(scan.steps, axis=-2),
    ]


def _choose(b: Backend, rankings: list[Array], taken: Array, count: int) -> Array:
    """(..., count): the best of each ranking in turn, but none that is `taken` already."""
    xp, start = b.xp, taken.shape[-1]
    for ranking, quota in zip(rankings, _QUOTAS, strict=True):
        free = b.kernels.put(finite(b, ranking), taken, -1 + 0 * b.cast(taken))
        taken = xp.concat(
            [taken, b.kernels.largest(free, start + round(quota * count) - taken.shape[-1])], axis=-1
        )
    return taken[..., start:]


def screen(panel: Panel, options: Options) -> Screened:
    b, xp, layout = panel.b, panel.b.xp, Layout.of(panel.rows, panel.columns)
    if not layout.chosen:
        raw = panel.everything()
        cells = xp.where(xp.isnan(raw), 0.0, raw) if panel.omit else raw
        valid = is_valid(b, total(b, cells * cells)[..., 0], total(b, xp.abs(cells))[..., 0])
        columns, none = panel.small(from_raw, raw, options.outliers), b.full((*panel.batch, 1), 0.0)
        return Screened(columns, panel.evenly(panel.columns), raw, none, valid, None)

    order = b.kernels.table(_sample_order, panel.columns, layout)
    index, own = xp.broadcast_to(order, (*panel.batch, layout.sampled)), layout.width - layout.chosen
    sample_raw = _gather(panel, index)
    sample = from_raw(b, sample_raw, options.outliers)
    basis = panel.small(_basis, tree_map(lambda a: a[..., : layout.width, :], sample), options)
    cleaning, scan = _passes(panel, basis, options.outliers)
    chosen = _choose(
        b, _rankings(b, scan, order[: layout.width], panel.rows), index[..., :own], layout.chosen
    )
    raw, join = panel.gather(chosen), functools.partial(xp.concat, axis=-2)
    columns = tree_map(lambda *parts: join(parts), panel.small(from_raw, raw, options.outliers), sample)
    dropped = total(b, b.cast(scan.squares > 0)) - total(b, columns.active[..., : layout.width, 0])
    return Screened(
        columns,
        xp.concat([chosen, index[..., :own]], axis=-1),
        join([raw, sample_raw[..., :own, :]]),
        xp.maximum(dropped, 0.0),
        is_valid(b, scan.squares, scan.moving),
        Passed(cleaning, basis),
    )
