"""Choose the few series that are worth thinking about, among any number of columns."""

import functools
import math
from typing import NamedTuple

from ..._backends import Array, Backend, Window
from ..._panel import Panel, Tally
from ..evidence.fit import view
from ..evidence.scan import information, scores
from ..evidence.sparsity import Census, dense_evidence, hinge, hinged_by_chance, rough_evidence
from ..noise.cleaning import Columns, tidy
from ..noise.shared import Options, Separated, Shared, find_shared, own_noise, separate
from ..vectors import average, before, beyond_chance, clip, finite, garrote, one_hot, ramp, ratio, total
from . import passes, thin
from .passes import Curves, Reading, Tests, Typical
from .steps import Rows

LONGEST = 1280  # rows that are thought about at once; a longer series is seen through views
VIEW = 512  # rows in such a view
_SAMPLE = 128  # columns, enough to find a season, a factor or the usual kind of noise
_BASIS = 8  # series that stand for all that the columns share
_SHARED_SHARE = 0.01  # of the sample's variance, that such a series must explain
_TRENDING = 3.0  # the mean z² of the sample's slopes, each capped at its square, that shows a trend
_UNEVEN = 1.5  # the loudness of a row, beyond which the rows are weighted
_FAVOUR = 5.0  # added to a z² at the panel's best split, since it was not chosen among all the rows
_SIDE_LISTS = 8  # each of the two lesser rankings gets one place in this many
_SLOW, _SHORTLIST = 0.6, 256  # the usual lag-one correlation from which so many columns are ranked again
# a mean z² must beat chance, and what AR(1) may miss of the memory
_DENSE_ERRORS, _MISFIT_PER_PHI = 3.0, 0.125
# the mean z² with no change, and the memory, up to which that is looked for
_MOST_MISFIT, _MOST_PHI = 1.5, 0.7
_LEAK_ERRORS = 2.2  # by so much the root of a χ² passes that of its freedom, at the best of the splits
_CLEAR_STEP = 5.0  # a mean z² at which many columns show the step on their own
_NEAR_PEAK = 0.95  # of the summed z², at a row that may be the same step's
_CONTROL_ROWS = 8  # a shorter side says nothing about the slow noise


class Effort(NamedTuple):
    width: int  # columns that are kept
    narrow: int  # columns up to which all are
    projections: int  # the most changes that are sought spread thinly over all the columns


class Tested(NamedTuple):
    tau: Array
    tests: Tests
    early: Tally


class Chosen(NamedTuple):
    series: Array  # (..., W + D, T) the kept columns as they are stored, then the projections
    kept: Array  # (..., W) which columns those are
    doubt: Array  # (..., W + D) see `Small`
    dropped: Array  # (..., 1)
    valid: Array  # (...)
    sample: Separated | None = None  # these two for wide data that is not long
    shared: Shared | None = None
    reading: Reading | None = None  # these two for wide or long data
    tested: Tested | None = None
    dense: Array = None  # (..., T) the mean z² over the columns at each split, if there is a projection


def _typical(b: Backend, options: Options, sample: Columns) -> Typical:
    xp, rows = b.xp, sample.values.shape[-1]
    values = sample.values - xp.mean(sample.values, axis=-1, keepdims=True)
    moves = values[..., 1:] - values[..., :-1]
    squares, rough = xp.vecdot(values, values), xp.vecdot(moves, moves)
    count = xp.maximum(total(b, sample.live), 1.0)
    kurtosis = (
        average(b, ratio(b, rows * xp.vecdot(values * values, values * values), squares**2), sample.live) - 3
    )
    kurtosis = xp.maximum(kurtosis, 0.0)
    if not options.serial:
        return Typical(0 * count, 0 * count, kurtosis)
    phi = 1 - ratio(b, rough * rows, 2 * (rows - 1) * squares)
    phi = xp.minimum(phi + (2 + 2 * phi) / rows - 2 / rows, 1.0)
    mean = average(b, phi, sample.live)
    chance = (1.2 - mean * mean) / rows
    spread = beyond_chance(b, average(b, (phi - mean) ** 2, sample.live), chance, 2 * chance**2 / count)
    return Typical(garrote(b, mean, 6 * spread / count), 1 - chance / spread, kurtosis)


def _orthonormal(b: Backend, series: Array, trust: Array, least: Array | float) -> Array:
    """The leading principal series under the rows' weights. One whose energy is below `least` is zero."""
    xp, trust = b.xp, trust[..., None, :]
    series = series - total(b, series * trust) / total(b, trust)
    values, vectors = b.kernels.eigh(finite(b, (series * trust) @ series.mT))
    scale = xp.where(values > least, xp.maximum(values, b.tiny) ** -0.5, 0.0)
    return xp.flip(vectors * scale[..., None, :], axis=-1).mT @ series


def _row_constants(
    b: Backend, options: Options, sample: Columns, shared: Shared, apart: Separated, typical: Typical
) -> Rows:
    """What the columns share, as weights on the rows and as a few series to take out."""
    xp, rows = b.xp, sample.values.shape[-1]
    own = apart.own.values - xp.mean(apart.own.values, axis=-1, keepdims=True)
    scale = ratio(b, apart.own.live, xp.sqrt(xp.vecdot(own, own)))[..., None]
    line = (ramp(b, rows) - (rows - 1) / 2) * math.sqrt(12 / rows**3)
    phi = clip(b, typical.phi, 0.0, _SLOW)
    slopes = xp.minimum(
        (own @ line[:, None] * scale)[..., 0] ** 2 * (rows * (1 - phi) / (1 + phi)), _TRENDING**2
    )
    trending = (average(b, slopes, sample.live)[..., 0] > _TRENDING) & options.serial
    sharing = (
        trending | xp.any(shared.scores != 0, axis=(-2, -1)) | xp.any(shared.seasons != 0, axis=(-2, -1))
    )
    wild = xp.all(apart.own.seen == 0, axis=-2) & xp.any(sample.seen > 0, axis=(-2, -1))[..., None]
    uneven = xp.any(wild | (shared.loudness > _UNEVEN), axis=-1)
    trust = xp.where(uneven[..., None], b.cast(~wild) / shared.loudness, 1.0)
    if not b.flow.possible(sharing):
        return passes.row_constants(b, rows, trust if b.flow.possible(uneven) else None)
    candidates = xp.concat([shared.seasons, shared.scores, line * b.cast(trending)[..., None, None]], axis=-2)
    candidates = ratio(b, candidates, xp.sqrt(total(b, candidates**2)))
    span = _orthonormal(b, candidates, trust, 1e-3)
    # Within that span, the series that explain most of the sample come first.
    loadings = (sample.values * scale * trust[..., None, :]) @ span.mT
    values, vectors = b.kernels.eigh(finite(b, loadings.mT @ loadings))
    useful = b.cast(values > _SHARED_SHARE * total(b, sample.live))[..., None, :]
    count = max(b.flow.bound(total(b, useful), _BASIS), 1)
    basis = xp.flip(vectors * useful, axis=-1)[..., :count].mT @ span
    return passes.row_constants(b, rows, trust, basis)


def _dense_evidence(
    b: Backend, dense: Array, live: Array, typical: Typical, null: Array | float = 1.0
) -> Array:
    return dense_evidence(b, dense / null, live, _DENSE_ERRORS, b.xp.abs(typical.phi) * _MISFIT_PER_PHI)


def _best_split(b: Backend, curves: Curves, live: Array, typical: Typical, columns: int) -> Array:
    sparse = (curves.sparse - hinged_by_chance(hinge(columns)) * live) / 2
    return passes.place_of(b, b.xp.maximum(sparse, _dense_evidence(b, curves.dense, live, typical)))


def _leading(panel: Panel, reading: Reading, curves: Curves, tests: Tests, width: int, count: int) -> Array:
    """(..., count): the columns that lead any of the rankings, with the lesser rankings' share of `width`
    first.
    """
    b, xp = panel.b, panel.b.xp
    column = reading.moments, reading.typical, curves.peak, tests.z * tests.z + _FAVOUR
    main, *others = panel.per_column(passes.rankings, column)
    lists = [b.kernels.largest(finite(b, a), width // _SIDE_LISTS) for a in others]
    listed = xp.concat([*lists, b.kernels.largest(finite(b, main), count)], axis=-1)
    place = ramp(b, listed.shape[-1])
    repeated = xp.any((listed[..., :, None] == listed[..., None, :]) & (place[:, None] > place), axis=-1)
    return b.kernels.take(listed, b.kernels.largest(-place - b.cast(repeated) * listed.shape[-1], count))


def _under_own_noise(panel: Panel, options: Options, shared: Shared, listed: Array, width: int) -> Array:
    """The best `width` of the `listed` columns when each has the noise that suits it. The first half stay."""
    b, xp, rows = panel.b, panel.b.xp, panel.rows
    own = separate(b, options, tidy(b, panel.gather(listed), panel.omit, options.outliers), shared).own
    models, noise = own_noise(b, options, own, b.full((*panel.batch, 1, rows), 0.0))
    under, place = view(b, models, noise), ramp(b, rows)
    known = information(b, under.information, place * (rows - place) / rows)
    z2 = ratio(b, scores(b, shared.loudness, under.scored) ** 2, known) * b.cast(place > 0)
    census = Census(own.live, 0 * own.live, b.full((*panel.batch, 1), panel.columns - listed.shape[-1]))
    here = one_hot(b, xp.argmax(rough_evidence(b, census, z2), axis=-1), rows)[..., None]
    promise = finite(b, xp.maximum(xp.max(z2, axis=-1), (z2 @ here)[..., 0] + _FAVOUR) * own.live)
    promise = xp.where(ramp(b, listed.shape[-1]) < width // 2, math.inf, promise)
    return b.kernels.take(listed, b.kernels.largest(promise, width))


def _keep(
    panel: Panel, options: Options, shared: Shared | None, read: tuple[Reading, Curves, Tests], width: int
) -> Array:
    """(..., W). AR(1) ranks slow noise by its wandering, so there a longer list is ranked again."""
    b, slow = panel.b, read[0].typical.phi[..., 0] > _SLOW
    again = shared is not None and b.flow.possible(slow)
    listed = _leading(panel, *read, width, min(panel.columns, _SHORTLIST) if again else width)
    kept = listed[..., :width]
    if again and shared is not None:
        kept = b.flow.when(slow, lambda: _under_own_noise(panel, options, shared, listed, width), kept)
    return b.xp.sort(kept, axis=-1)


def _leak(b: Backend, shared: Shared) -> Array:
    """The most that the sample's own noise in the factors' scores adds to every column's z²."""
    factors = total(b, b.cast(b.xp.any(shared.scores != 0, axis=-1)))
    return (b.xp.sqrt(factors) + _LEAK_ERRORS) ** 2 / _SAMPLE * b.cast(factors > 0)


def _projections(
    panel: Panel, first: Reading, curves: Curves, live: Array, leak: Array | float, most: int
) -> tuple[Array, Array, Array]:
    """(..., D, T), their doubts, and the mean z² at each split if they are sought.

    Each step that is found joins the basis, so that the next can show.
    """
    b, xp, rows = panel.b, panel.b.xp, panel.rows

    def worth(dense: Array) -> Array:
        return xp.any(
            (_dense_evidence(b, dense, live, first.typical) > 0) & (dense > (1 + leak) * live), axis=-1
        )

    # The correction for a fitted direction rests on the noise model, which these would strain.
    trust = b.full((*panel.batch, rows), 1.0) if first.rows.trust is None else first.rows.trust
    plain = ~xp.any((trust > 0) & (trust < 1 / _MOST_MISFIT**2), axis=-1) & (
        first.typical.phi[..., 0] < _MOST_PHI
    )
    zero, even = b.as_index(b.full(panel.batch, 0.0)), xp.ones_like(curves.dense)
    loud = b.flow.when(
        worth(curves.dense) & plain, lambda: thin.unevenness(panel, first), thin.Uneven(even, even)
    )

    def project(reading: Reading, tau: Array) -> tuple[Array, Array]:
        tests = passes.contrast(panel, reading, zero, tau, zero + rows)[0]
        # Slow noise that AR(1) misses shows on both sides of the split, and another change on one at most.
        sides = ((tests.early_control, tau), (tests.late_control, rows - tau))
        early, late = (
            xp.where(n[..., None] >= _CONTROL_ROWS, total(b, z2) / live, math.inf) for z2, n in sides
        )
        null = beyond_chance(b, finite(b, xp.minimum(early, late)), 1.0, 2 / live) ** 2
        sound, null = null < _MOST_MISFIT, xp.maximum(null, thin.variance_at(b, reading.rows, loud, tau))
        sums = total(b, xp.minimum(tests.z**2, passes.steps.DENSE_CAP))
        passed = b.cast(sound & (_dense_evidence(b, sums, live, first.typical, null) > 0))
        series, doubt = thin.projection(panel, reading, tests, tau, null, loud.row)
        return series * passed, doubt * passed

    def is_clear(curves: Curves) -> Array:
        return xp.any(curves.dense > _CLEAR_STEP * live, axis=-1)

    def sharpened(curves: Curves) -> Array:
        """Capped z² place a clear step badly, and a step in the basis at a wrong row leaves a rest."""
        near = curves.dense >= _NEAR_PEAK * xp.max(curves.dense, axis=-1, keepdims=True)
        return passes.place_of(b, xp.where(near, curves.sparse, -math.inf))

    nothing = b.full((*panel.batch, rows), 0.0), b.full((*panel.batch, 1), 0.0)
    reading, found, known = first, list[tuple[Array, Array]](), list(first.rows.basis)
    curves = curves._replace(dense=(dense := curves.dense / loud.split))
    while len(found) < most and b.flow.possible(going := worth(curves.dense) & plain):
        tau = passes.place_of(b, curves.dense)
        tau = xp.where(is_clear(curves), sharpened(curves), tau) if most > 1 else tau
        found.append(b.flow.when(going, functools.partial(project, reading, tau), nothing))
        # A clear step needs no projection, and spoils its own control if it was taken for a trend.
        if len(found) == most or not b.flow.known((found[-1][1][..., 0] > 0) | is_clear(curves)):
            break
        known.append(before(b, rows, tau) / math.sqrt(rows))
        constants = passes.row_constants(
            b, rows, trust, _orthonormal(b, xp.stack(known, axis=-2), trust, 1e-5)
        )
        reading = passes.measure(panel, constants, first.cleaning, first.typical)
        curves = passes.scan(panel, reading, panel.columns)
        curves = curves._replace(dense=curves.dense / loud.split)
    if not found:
        return b.full((*panel.batch, 0, rows), 0.0), b.full((*panel.batch, 0), 0.0), None
    series, doubts = zip(*found, strict=True)
    return xp.stack(series, axis=-2), xp.concat(doubts, axis=-1), dense / live


def every_column(panel: Panel) -> Chosen:
    b, xp = panel.b, panel.b.xp
    series = b.constant(panel.everything())
    squarable = xp.abs(series) < b.tiny**-0.5
    bad = ~(squarable | xp.isnan(series)) if panel.omit else ~squarable
    valid = ~xp.any(bad, axis=(-2, -1))
    b.flow.check(valid)
    doubt = b.full(series.shape[:-1], 0.0)
    return Chosen(series, panel.evenly(panel.columns), doubt, doubt[..., :1], valid)


def choose(panel: Panel, options: Options, effort: Effort) -> Chosen:
    b, xp, rows = panel.b, panel.b.xp, panel.rows
    wide, long = panel.columns > effort.narrow, rows > LONGEST
    if not wide and not long:
        return every_column(panel)

    stretch = Window((rows - VIEW) // 2, VIEW, rows) if long else None
    sample = tidy(
        b, panel.gather(panel.evenly(min(_SAMPLE, panel.columns)), stretch), panel.omit, options.outliers
    )
    shared, apart = (None, None) if long else find_shared(b, options, sample)
    if shared is None or apart is None:
        constants, typical = passes.row_constants(b, rows), _typical(b, options, sample)
    else:
        typical = _typical(b, options, apart.own)
        constants = _row_constants(b, options, sample, shared, apart, typical)

    reading, curves = passes.read(panel, constants, typical, options.outliers)
    valid = passes.is_valid(b, reading)
    b.flow.check(valid)
    live = xp.maximum(total(b, b.cast(curves.peak > 0)), 1.0)
    tau = _best_split(b, curves, live, typical, panel.columns)
    tested = Tested(tau, *passes.contrast(panel, reading, 0 * tau, tau, 0 * tau + rows))
    if not wide:
        return every_column(panel)._replace(valid=valid, reading=reading, tested=tested)

    kept = _keep(panel, options, shared, (reading, curves, tested.tests), effort.width)
    projections, doubt, dense = _projections(
        panel, reading, curves, live, 0.0 if shared is None else _leak(b, shared), effort.projections
    )
    series = panel.gather(kept)
    if projections.shape[-2]:
        unseen = xp.all(xp.isnan(series), axis=-2, keepdims=True)
        series = xp.concat([series, xp.where(unseen, math.nan, projections)], axis=-2)
    doubt = xp.concat([b.full(kept.shape, 0.0), doubt], axis=-1)
    dropped = xp.maximum(live - effort.width, 0.0)
    return Chosen(series, kept, doubt, dropped, valid, apart, shared, reading, tested, dense)
