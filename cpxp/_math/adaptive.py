"""The default estimator: Algorithm 2 with a regulariser that suits real data."""

import math
from typing import NamedTuple

from .._backends import Array, Parts, Window, tree_map
from .._panel import Panel
from .columns import Columns, contrast, split_loudness, within_variance
from .estimate import Estimate, status_of, step_and_noise
from .factors import Factors, no_factors, remove_factors
from .outliers import no_repair, repair, survey
from .prior import bulk_variance, discoveries, shrinkage
from .scores import combine
from .segments import Tally, both_sides, crossing, tally
from .serial import false_step_shape, studentise
from .series import Scan, scan_series
from .start import Dependence, Start, best_start, dependence
from .support import column_tests
from .vectors import before, ratio, total

_MOST_ROUNDS = 5
_CLEAR = 10.0  # log likelihood ratio; noise alone seldom gives half of it


class Prepared(NamedTuple):
    """The data at each stage of cleaning, and the first guess."""

    centred: Panel
    repaired: Panel
    repaired_columns: Columns
    was_repaired: Array
    residual: Panel  # less the factors
    columns: Columns
    factors: Factors
    noise: Dependence
    tau: Array
    early: Tally
    valid: Array


class Projection(NamedTuple):
    series: Array
    weight: Array
    factor_moved: Array
    n_factors: Array


class Round(NamedTuple):
    scan: Scan
    previous: Array  # the split that the weights were fitted at
    first: Array  # the estimate of the first round, or zero before it
    early: Tally
    projection: Projection


def prepare(panel: Panel, serial: bool, factors: bool, outliers: bool, tau: Array) -> Prepared:
    b, xp = panel.b, panel.b.xp
    centred, profile, valid = survey(panel)
    raw_columns, fix, common = profile.columns, no_repair(centred), no_factors(centred)
    if outliers:
        fix, profile = repair(centred, profile)
    repaired_columns = profile.columns
    if factors:
        common, profile = remove_factors(fix.applied(centred), profile)
    residual = common.removed_from(fix.applied(centred))
    noise = dependence(residual, profile, serial)
    if tau is None:
        start = best_start(residual, profile, noise, common, serial)
    else:
        start = Start(tau, tally(residual, before(b, panel.rows, tau)), b.full(panel.batch, math.inf))
    columns, tau, early = profile.columns, start.tau, start.early

    # A wild first or last row is also a change after one row. It is read so if nothing else changed.
    at_edge = (fix.kept[..., 0] * fix.kept[..., -1] == 0) & (start.evidence < _CLEAR)
    if outliers and b.possible(at_edge):
        edge = b.as_index(xp.where(fix.kept[..., 0] == 0, xp.ones_like(tau), panel.rows - 1))
        tau, early = b.when(
            at_edge, lambda: (edge, tally(centred, before(b, panel.rows, edge))), (tau, early)
        )
        fix, common, repaired_columns, columns = b.select(
            at_edge,
            (no_repair(centred), no_factors(centred), raw_columns, raw_columns),
            (fix, common, repaired_columns, columns),
        )
    repaired = fix.applied(centred)
    residual = common.removed_from(repaired)
    return Prepared(
        centred, repaired, repaired_columns, fix.needed, residual, columns, common, noise, tau, early, valid
    )


def project(data: Prepared, tau: Array, early: Tally, serial: bool) -> Projection:
    """The data along the regularised jump at `tau`, less the step that fitting that jump itself creates."""
    panel, c, noise = data.residual, data.columns, data.noise
    b, xp = panel.b, panel.b.xp
    first = before(b, panel.rows, tau)
    z2 = studentise(b, c, early, noise.long_run, split_loudness(b, noise.loud, tau[..., None]))
    live = c.live(b) * b.cast((early.counts > 0) & (early.counts < c.counts))
    bulk = bulk_variance(b, z2, live)
    # A slight excess in every column is as likely to be an error in the noise model as a change.
    error = xp.minimum(xp.maximum(bulk, 1.0), 1 + noise.doubt(b))
    z2 = z2 / error
    shrunk = shrinkage(b, z2, live, bulk / error)

    def weights(w: Window) -> Parts:
        s, (factor, slope) = contrast(b, c.cut(w), tree_map(w.of, early)), tree_map(w.of, shrunk)
        direction = s.jump * ratio(b, factor * w.of(z2), s.explained)
        midpoint = tree_map(w.of, early).mean(b) + s.jump / 2
        # By Stein's lemma, noise alone makes each column add slope/k² to the step in the projection.
        false_step = slope / xp.maximum(s.information, 0.25)
        by_column = xp.stack([direction * midpoint, false_step, direction * s.jump * factor], axis=-2)
        variance = (direction * xp.sqrt(within_variance(b, c.cut(w), s.explained))) ** 2
        return Parts(joined=(direction[..., None, :], by_column), summed=total(b, variance))

    parts = b.columnwise(weights, panel.columns, 3 * math.prod(panel.batch))
    direction, by_column = parts.joined
    offset, false_step, signal = xp.unstack(panel.coverage(by_column), axis=-2)
    weight = ratio(b, signal, xp.max(signal, axis=-1, keepdims=True))
    series = panel.project(direction)[..., 0, :] - offset
    series = series - false_step * false_step_shape(b, first, b.cast(weight > 0), noise.pooled, noise.loud)
    weight = xp.where(weight > 1e-4, weight, 0.0)
    series = xp.where(weight > 0, ratio(b, series, weight), 0.0)

    def with_factors() -> tuple[Projection, Array]:
        # Where the factors explain everything, the scores are all that there is to scan.
        rows = xp.where(total(b, weight) > 0, weight, data.factors.seen_rows(panel))
        both = combine(b, data.factors, series, rows, first, serial)
        return Projection(both.series, rows, both.moved, both.n_factors), parts.summed + both.variance

    plain = Projection(series, weight, tau < 0, xp.zeros_like(tau))
    result, variance = b.when(data.factors.found, with_factors, (plain, parts.summed))
    return result._replace(
        series=xp.where(result.weight > 0, ratio(b, result.series, xp.sqrt(variance)), 0.0)
    )


def adaptive(panel: Panel, *, serial: bool, factors: bool, outliers: bool, start: Array = None) -> Estimate:
    """Refine the split `start`, or by default the best of a coarse grid."""
    b, xp = panel.b, panel.b.xp
    data = prepare(panel, serial, factors, outliers, start)

    def refine(last: Round) -> Round:
        tau = last.scan.tau
        projection = project(data, tau, last.early, serial)
        # The noise model needs a split and the split a noise model, so a scan that moves is run again.
        rescan = lambda s: (scan_series(b, projection.series, projection.weight, s[0].tau, serial), s[0].tau)
        scan, _ = b.repeat(rescan, (last.scan, xp.zeros_like(tau)), 2, lambda s: s[0].tau != s[1])
        early = last.early.plus(crossing(data.residual, tau, scan.tau, last.early))
        return Round(scan, tau, xp.where(last.first == 0, scan.tau, last.first), early, projection)

    def moving(last: Round) -> Array:
        tau = last.scan.tau
        return (last.first == 0) | (xp.abs(tau - last.previous) > xp.minimum(tau, panel.rows - tau) // 50)

    by_row, scalar, nowhere = (
        xp.zeros_like(data.noise.loud),
        b.full(panel.batch, 0.0),
        xp.zeros_like(data.tau),
    )
    blank = Scan(data.tau, by_row[..., 1:], scalar, scalar, scalar), nowhere, nowhere
    last = Round(*blank, data.early, Projection(by_row, by_row, nowhere < 0, nowhere))
    return _summarise(data, b.repeat(refine, last, _MOST_ROUNDS, moving), serial)


def _summarise(data: Prepared, last: Round, serial: bool) -> Estimate:
    """Choose the changed columns, and refit their means on the data as it was given."""
    panel, scan, projection = data.centred, last.scan, last.projection
    b, xp, tau = panel.b, panel.b.xp, scan.tau
    first = before(b, panel.rows, tau)
    early = b.when(data.factors.found, lambda: tally(data.repaired, first), last.early)

    noise = data.noise.misfit, split_loudness(b, data.noise.loud, tau[..., None]), serial

    def without_factors() -> Array:
        # A column's own change stands out more now, but it leaks into the others through the scores.
        # So the column must lean the same way with the factors left in.
        own_jump, own = column_tests(data.residual, data.columns, last.early, tau, *noise)
        return xp.where((own_jump > 0) == (jump > 0), xp.minimum(own, 4 * z2), 0.0)

    jump, z2 = column_tests(data.repaired, data.repaired_columns, early, tau, *noise)
    z2 = b.when(data.factors.found & ~projection.factor_moved, without_factors, z2)
    signal = xp.any(projection.weight > 0, axis=-1)
    support = discoveries(b, z2) & signal[..., None]

    late = Tally(data.repaired_columns.sums, data.repaired_columns.counts).minus(early)
    early, late = b.when(data.was_repaired, lambda: both_sides(panel, tau), (early, late))
    common = early.plus(late).mean(b)
    mean_before, mean_after = (xp.where(support, side.mean(b), common) for side in (early, late))
    centre = xp.where(early.counts + late.counts > 0, panel.cleaning.centre, math.nan)
    jump_size, noise_variance = step_and_noise(b, projection.series, projection.weight, tau)
    return Estimate(
        tau=tau,
        tau_step1=last.first,
        mean_before=mean_before + centre,
        mean_after=mean_after + centre,
        shift=mean_after - mean_before,
        support=support,
        jump_size=jump_size,
        noise_variance=noise_variance,
        projection=projection.series,
        loss=scan.loss,
        status=status_of(b, data.valid, signal),
        serial_correlation=scan.correlation if serial else xp.zeros_like(jump_size),
        n_factors=projection.n_factors,
        strength=xp.sqrt(z2),
        row_weight=projection.weight,
        long_run=scan.long_run,
    )
