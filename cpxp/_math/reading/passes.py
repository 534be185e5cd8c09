"""The passes over all the data, and what each says about every column."""

import math
from typing import Any, NamedTuple

from ..._backends import Array, Backend, Parts, Window, tree_map
from ..._panel import Panel, Tally
from ..evidence.sparsity import hinge
from ..vectors import before, finite, padded, ramp, ratio, shifted, tail_sums, total
from . import steps
from .steps import Cleaning, Left, Moments, Rows, Sides, Splits, Whitening

_SPREAD_ROWS = 10  # in each of three runs, from which the bound for clipping comes
_BOUND = 5.5  # root mean squares of the running median, which is about five standard deviations
_BASIS_BLOCK = 4  # the basis is padded to a multiple of this, so that few kernels are compiled
_LEAST_PIVOT = 0.01  # of a series in the basis, should a column's gaps hide nearly all of it
_LEAST_PHI = -0.9
_SURELY_OWN = 3.0  # standard errors by which a column's persistence is believed, whatever the others say
_SKEW_ROWS = 1.5  # a z² that rests on this many rows for each unit of kurtosis is halved
_UNEXPLAINED = 1e-5  # the share of a column's variance that even a noiseless step leaves


class Typical(NamedTuple):
    """What a sample says of the columns, each (..., 1)."""

    phi: Array  # the mean lag-one correlation
    individual: Array  # how far a column's own is to be believed
    kurtosis: Array


class Reading(NamedTuple):
    rows: Rows
    cleaning: Cleaning
    moments: Moments
    typical: Typical


class Curves(NamedTuple):
    peak: Array  # (..., p) each column's largest z²
    dense: Array  # (..., T) see `steps.Scan`
    sparse: Array


def row_constants(b: Backend, rows: int, trust: Array = None, basis: Array = None) -> Rows:
    """`basis` (..., k, T) is orthonormal under `trust`, and each series has mean zero."""
    paired = b.cast(b.arange(0, rows) > 0) if trust is None else b.xp.minimum(trust, shifted(b, trust, 1))
    if basis is None:
        return Rows(paired, trust)
    size = -(-basis.shape[-2] // _BASIS_BLOCK) * _BASIS_BLOCK
    return Rows(paired, trust, tuple(b.xp.unstack(padded(b, basis, size, -2), axis=-2)))


def row_weights(b: Backend, rows: Rows) -> Array:
    return b.xp.ones_like(rows.paired) if rows.trust is None else rows.trust


def _counted(b: Backend, tally: Tally, weights: Array) -> Tally:
    return (
        tally
        if tally.counts is not None
        else Tally(tally.sums, b.xp.broadcast_to(total(b, weights), (*tally.sums.shape[:-1], 1)))
    )


def _bound(xp: Any, column: tuple[Array, ...]) -> tuple[Array]:
    size = _BOUND * xp.sqrt(sum(column[1:], column[0]))
    return (xp.where(size > 0, size, math.inf),)


def bounds(panel: Panel, outliers: bool) -> Cleaning:
    """From a few rows at the start, in the middle and at the end.

    A column that is still there is not clipped.
    """
    b, rows, centre = panel.b, panel.rows, panel.rough_centre()
    if not outliers:
        return Cleaning(centre, b.full(centre.shape, math.inf))
    size = min(_SPREAD_ROWS, rows)
    starts = sorted({0, (rows - size) // 2, rows - size})

    def squares(start: int) -> Array:
        counted = b.cast(b.arange(0, rows) >= start + 2) / (len(starts) * (size - 2))
        return panel.fold(steps.Spread(panel.omit), counted, centre, Window(start, size, rows)).sums[0]

    return Cleaning(centre, *panel.per_column(_bound, tuple(map(squares, starts))))


def _net_of_gaps(xp: Any, column: tuple[Any, Any, Any, Tally]) -> tuple[Array, ...]:
    """Least squares on a column's observed cells, by elimination. `gram` is an upper triangle, by rows."""
    products, gram, overlaps, level = column
    count = xp.maximum(level.counts, _LEAST_PIVOT)
    # Each equation is its coefficients from the diagonal on, and then its right-hand side.
    equations = [
        [
            a - overlaps[i] * c / count
            for a, c in zip((*row, product), (*overlaps[i:], level.sums), strict=True)
        ]
        for i, (row, product) in enumerate(zip(gram, products, strict=True))
    ]
    solved: list[list[Array]] = []
    while equations:
        (pivot, *rest), *equations = equations
        solved.append([a / xp.maximum(pivot, _LEAST_PIVOT) for a in rest])
        equations = [
            [a - rest[i] * c for a, c in zip(later, solved[-1][i:], strict=True)]
            for i, later in enumerate(equations)
        ]
    loadings: list[Array] = []
    for *factors, right in reversed(solved):
        loadings.insert(0, right - sum(a * c for a, c in zip(factors, loadings, strict=True)))
    return tuple(loadings)


def measure(panel: Panel, rows: Rows, cleaning: Cleaning, typical: Typical) -> Reading:
    b, weights = panel.b, row_weights(panel.b, rows)
    cleaning = cleaning._replace(loadings=())
    if rows.basis:
        loadings, uneven = panel.fold(steps.Loadings(panel.omit), rows, cleaning).sums
        if uneven is not None:
            loadings = panel.per_column(_net_of_gaps, (loadings, *uneven))
        cleaning = cleaning._replace(loadings=loadings)
    found = panel.fold(steps.Measure(panel.omit), rows, cleaning).sums
    raw, level = _counted(b, found.raw, b.xp.ones_like(weights)), _counted(b, found.level, weights)
    return Reading(
        rows, cleaning, Moments(raw, level, found.squares, _counted(b, found.moves, rows.paired)), typical
    )


class _Variances(NamedTuple):
    level: Array
    move: Array
    count: Array

    def phi(self, xp: Any) -> Array:
        """The lag-one correlation, less its bias."""
        plain = 1 - self.move / xp.maximum(2 * self.level, 1e-36)
        return xp.minimum(xp.maximum(plain + (2 + 2 * plain) / self.count, _LEAST_PHI), 1.0)


def _variances(xp: Any, moments: Moments, explained: Array | float = 0.0) -> _Variances:
    spread = xp.maximum(moments.squares - moments.level.sums * moments.level.mean(xp), 0.0)
    count = xp.maximum(moments.level.counts, 2.0)
    return _Variances(
        xp.maximum(spread - explained, _UNEXPLAINED * spread) / (count - 1), moments.moves.mean(xp), count
    )


def _whitening(xp: Any, mean: Array, found: _Variances, phi: Array) -> Whitening:
    level = (1 - phi) * (1 - phi)
    innovation = xp.maximum(level * found.level + phi * found.move, 0.1 * xp.minimum(found.level, found.move))
    return Whitening(
        mean, found.count + 0 * mean, level, phi, xp.where(innovation > 1e-34, 1 / innovation, 0.0)
    )


def _shrunk(typical: Typical, phi: Array) -> Array:
    return typical.phi + typical.individual * (phi - typical.phi)


def whiten(xp: Any, column: tuple[Moments, Typical]) -> Whitening:
    """A step passes for persistence, so a column's own counts only so far as the columns differ."""
    moments, typical = column
    found = _variances(xp, moments)
    return _whitening(xp, moments.level.mean(xp), found, _shrunk(typical, found.phi(xp)))


def left_by_basis(b: Backend, rows: Rows) -> tuple[Array, Left]:
    """(..., T): a step's information at each row, and what the basis leaves of it."""
    weights = row_weights(b, rows)
    later = tail_sums(b, weights)
    information = b.xp.maximum(later - later * later / total(b, weights), 0.0)
    share = b.xp.ones_like(information)
    if rows.basis:
        taken = b.xp.sum(tail_sums(b, b.xp.stack(rows.basis, axis=-2) * weights[..., None, :]) ** 2, axis=-2)
        share = b.xp.maximum(1 - ratio(b, taken, information), 0.02)
    return information, Left(share, information * share / total(b, weights))


def scan(panel: Panel, reading: Reading, columns: int) -> Curves:
    b, (information, left) = panel.b, left_by_basis(panel.b, reading.rows)
    temper = 1 / (1 + _SKEW_ROWS * reading.typical.kurtosis / b.xp.maximum(information, 0.5))
    splits = Splits(information * left.share, None, temper, b.full((panel.rows,), hinge(columns)))
    if panel.omit:
        splits = splits._replace(information=None, left=left if reading.rows.basis else None)
    white = panel.per_column(whiten, (reading.moments, reading.typical))
    found = panel.fold(steps.Scan(panel.omit), (reading.rows, splits), (reading.cleaning, white))
    return Curves(found.maxima[0], *found.by_row)


def read(panel: Panel, rows: Rows, typical: Typical, outliers: bool) -> tuple[Reading, Curves]:
    """The first passes. Each needs only its own columns, so a streamed strip is fetched once for all."""

    def on_strip(strip: Panel) -> Parts:
        reading = measure(strip, rows, bounds(strip, outliers), typical)
        curves = scan(strip, reading, panel.columns)
        every = lambda a: a if strip is panel else panel.b.xp.broadcast_to(a, curves.peak.shape)
        return Parts(
            joined=(reading.cleaning, tree_map(every, reading.moments), curves.peak), summed=curves[1:]
        )

    parts = panel.in_strips(on_strip)
    cleaning, moments, peak = parts.joined
    return Reading(rows, cleaning, moments, typical), Curves(peak, *parts.summed)


def is_valid(b: Backend, reading: Reading) -> Array:
    """Whether every cell is finite, and its square within the range of the precision."""
    xp, found = b.xp, reading.moments
    underflows = (found.squares < b.tiny / b.eps) & (found.level.sums != 0)
    return xp.all(xp.isfinite(found.raw.sums + found.squares + found.moves.sums) & ~underflows, axis=-1)


class Tests(NamedTuple):
    """Of one step in every column, each (..., p)."""

    z: Array  # under the noise of the scan
    per_jump: Array  # its derivative by the jump, in units of the innovations
    t2: Array  # under the column's noise once the step is fitted
    early_control: Array  # z² for a step within each side, which a change at the split leaves alone
    late_control: Array
    jump: Array  # the difference of the means, and its variance
    variance: Array


def _difference(xp: Any, early: Tally, late: Tally) -> tuple[Array, Array]:
    information = early.counts * late.counts / xp.maximum(early.counts + late.counts, 1.0)
    return late.mean(xp) - early.mean(xp), information


def _tests(xp: Any, column: tuple[Moments, Typical, Sides, Left]) -> Tests:
    moments, typical, sides, left = column
    parts, white = sides.parts, whiten(xp, (moments, typical))
    jump, information = _difference(xp, parts[0].plus(parts[1]), parts[2].plus(parts[3]))
    net_information = left.of(xp, information, white.count)

    def z_under(noise: Whitening) -> tuple[Array, Array]:
        known = xp.maximum(
            noise.level * net_information + noise.sudden * sides.move.counts, 0.05 * noise.level + 1e-20
        )
        score = noise.level * information * jump + noise.sudden * sides.move.sums
        return score * xp.sqrt(noise.precision / known), 1 / xp.sqrt(known)

    net = _variances(xp, moments, jump * jump * information)
    phi = xp.maximum(_shrunk(typical, net.phi(xp)), net.phi(xp) - _SURELY_OWN / xp.sqrt(net.count))
    t = z_under(_whitening(xp, white.mean, net, phi))[0]
    controls = (_difference(xp, *halves) for halves in (parts[:2], parts[2:]))
    early, late = (
        xp.minimum(d * d * n * white.level * white.precision, steps.DENSE_CAP) for d, n in controls
    )
    rows_worth = xp.maximum(net_information * (1 - phi) / (1 + phi), 0.25)
    return Tests(*z_under(white), t * t, early, late, jump, net.level / rows_worth)


def contrast(panel: Panel, reading: Reading, low: Array, tau: Array, high: Array) -> tuple[Tests, Tally]:
    """Test the rows tau:high against low:tau. The tally is of the raw cells before tau, less the centre."""
    b, rows = panel.b, reading.rows
    edges = [
        before(b, panel.rows, edge) for edge in (low, (low + tau) // 2, tau, (tau + high + 1) // 2, high)
    ]
    marks = Sides(
        tuple(later - earlier for earlier, later in zip(edges, edges[1:], strict=False)),
        b.cast(b.arange(0, panel.rows) == tau[..., None]),
        edges[2],
    )
    used = panel.used_rows(edges[4] - edges[0]) if not panel.batch else None
    found = panel.fold(steps.Contrast(panel.omit), (rows, marks), reading.cleaning, used).sums
    parts = tuple(
        _counted(b, part, mark * row_weights(b, rows))
        for part, mark in zip(found.parts, marks.parts, strict=True)
    )
    sides = Sides(parts, _counted(b, found.move, marks.move * rows.paired), Tally(None, None))
    left = tree_map(lambda a: total(b, a * marks.move), left_by_basis(b, rows)[1])
    return panel.per_column(_tests, (reading.moments, reading.typical, sides, left)), _counted(
        b, found.early, marks.early
    )


def rankings(xp: Any, column: tuple[Moments, Typical, Array, Array]) -> tuple[Array, Array, Array]:
    """Three ways in which a column may promise a change: by a step, by one under its own memory, and by that
    memory.
    """
    moments, typical, peak, favour = column
    own = _variances(xp, moments).phi(xp)
    shrunk = _shrunk(typical, own)
    deflation = (1.02 - own) * (1.02 + shrunk) / ((1.02 + own) * (1.02 - shrunk))
    alive = lambda a: xp.where(peak > 0, a, -1.0)
    return alive(xp.maximum(peak, favour)), alive(peak * xp.minimum(deflation, 1.0)), alive(own)


def place_of(b: Backend, curve: Array) -> Array:
    """The highest row of a curve over the splits."""
    return b.as_index(
        b.xp.argmax(b.xp.where(ramp(b, curve.shape[-1]) > 0, finite(b, curve), -math.inf), axis=-1)
    )
