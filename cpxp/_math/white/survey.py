"""What the short path asks of every column: its first four moments, and its evidence for a step at a few
splits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._backends import Array, Backend, Parts, Past, Totals, Window, elementwise
from ..._panel import Panel, Tally
from ..evidence.sparsity import dense_evidence, hinge, hinged_by_chance
from ..vectors import inner, median, ratio, total

_ODDS_STEP = 2.5  # from one split to the next in t/(T − t), so that a step between two keeps 63% of its z²
_LEAST_VARIANCE = 1e-30  # below it a fourth power is out of any range
_WILD_MARGIN = 10.0  # over the largest z² that Gaussian cells reach by chance
_ROUNDING = 0.01  # the error in a z that a column's offset may cause
UNEXPLAINED = 1e-5  # the share of a column's variance that even a noiseless step leaves
# Departures from white Gaussian noise that do no harm, and standard errors that chance hardly reaches.
_HARMLESS_KURTOSIS, _HARMLESS_PHI, _ERRORS = 0.3, 0.03, 4.0
_SPLIT_ERRORS = 5.0  # the same for the best of the splits, with room for correlated neighbours
_HARMFUL_PHI = 0.15  # which is never let pass, however few the cells
_ONE_STRAY = 14.0  # by so much a single z² seldom passes the hinge
_SAME_SPLIT = 0.9  # the squared correlation of two splits, beyond which one says nothing more than the other
_FACTOR_MARGIN = 2.0  # over the largest eigenvalue of independent noise
_NEIGHBOURS = 3.5  # an eigenvalue that correlated neighbours stay below, however many the rows
_TRIED_FROM, _TRIED_COLUMNS, _TRIED_ROWS = 2**22, 32, 512  # a sample is tried before so many cells are read


class Column(NamedTuple):
    """Each field is (..., p)."""

    precision: Array  # one over the variance, or zero for a constant
    kurtosis: Array  # in excess; not finite where the column is out of range
    roughness: Array  # half the mean squared move, over the variance
    offset: Array  # the squared first cell, over the variance


class Survey(NamedTuple):
    column: Column
    # (..., K, p) at the `splits`, in the data's units; K is zero if no column is to be dropped
    contrasts: Array
    live: Array  # (..., 1) how many columns vary
    tame: Array  # (...) whether the tails are Gaussian


def _powers(xp: Any, past: Past, cell: Array, row: Any, first: Array) -> Totals:
    value = cell - first
    square, move = value * value, value - past.previous(value)
    return Totals(sums=(value, square, square * value, square * square, move * move))


def _column(xp: Any, given: tuple[tuple[Array, ...], Array, Array]) -> Column:
    sums, first, rows = given
    mean, second, third, fourth, moves = (a / rows for a in sums)
    variance = second - mean * mean
    fourth = fourth - mean * (4 * third - mean * (6 * second - 3 * mean * mean))
    constant, usable = (second == 0) & (mean == 0), variance > _LEAST_VARIANCE
    precision = xp.where(usable, 1 / variance, 0.0)
    kurtosis = xp.where(constant, 0.0, xp.where(usable, fourth * (precision * precision) - 3, math.inf))
    return Column(precision, kurtosis, moves * precision / 2, first * first * precision)


def splits(rows: int) -> np.ndarray:
    count = math.ceil(math.log(rows, _ODDS_STEP))
    return np.unique(np.clip(np.rint(rows / (1 + _ODDS_STEP ** np.arange(-count, count + 1))), 1, rows - 1))


@elementwise
def unit_step(b: Backend, rows: Array | int, tau: Array, row: Array) -> Array:
    """At each `row`, the step at `tau` that has mean zero and length one."""
    return (b.cast(row >= tau) - (rows - tau) / rows) / b.xp.sqrt(tau * (rows - tau) / rows)


def survey(panel: Panel, screened: bool) -> Survey:
    b, xp, rows = panel.b, panel.b.xp, panel.rows
    at = b.kernels.table(splits, rows)[:, None]
    at = at if screened else at[:0, :]
    wildest = (2 * math.log(rows * panel.columns) + _WILD_MARGIN) ** 2 / rows + _ERRORS * math.sqrt(24 / rows)

    def in_range(column: Column) -> Array:
        return xp.all(
            (column.kurtosis < wildest) & (column.offset < (_ROUNDING / b.eps) ** 2 / rows), axis=-1
        )

    def on_strip(strip: Panel) -> Parts:
        first = strip.row(0)
        column = strip.per_column(_column, (strip.fold(_powers, (), first).sums, first, b.full((1,), rows)))
        nothing = lambda: b.full((*strip.batch, at.shape[0], strip.columns), 0.0)
        contrasts = lambda: strip.weigh(lambda row: unit_step(b, rows, at, row), splits(rows))
        return Parts(
            joined=(column, b.flow.either(in_range(column), contrasts, nothing) if screened else nothing())
        )

    column, contrasts = panel.in_strips(on_strip).joined
    live = total(b, b.cast(column.precision > 0))
    usual = _HARMLESS_KURTOSIS * live + _ERRORS * xp.sqrt(24 * live / rows)
    return Survey(column, contrasts, live, in_range(column) & (total(b, column.kurtosis) < usual)[..., 0])


def peaks(b: Backend, found: Survey) -> tuple[Array, Array]:
    """Each column's largest z² over the splits (..., p), and each split's sum of them (..., K)."""

    def piece(w: Window) -> Parts:
        squares, precision = w.of(found.contrasts) ** 2, w.of(found.column.precision)
        return Parts(b.xp.max(squares, axis=-2) * precision, (squares @ precision[..., None])[..., 0])

    return b.flow.columnwise(piece, found.contrasts.shape[-1], math.prod(found.contrasts.shape[:-1]))[:2]


class AtStep(NamedTuple):
    """Every column once the step is fitted, each (..., p)."""

    z2: Array  # on the scale of a χ²
    memory: Array  # the z-score of the lag-one correlation
    pull: Array  # the step's contrast times the precision
    explained: Array  # its z² against the variance with the step in
    jump: Array
    variance: Array  # of the jump


def _at_step(xp: Any, given: tuple[Column, Tally, Tally]) -> AtStep:
    column, early, late = given
    rows, jump = early.counts + late.counts, late.sums / late.counts - early.sums / early.counts
    information, relative = early.counts * late.counts / rows, jump * jump * column.precision
    left = xp.maximum(1 - relative * information / rows, UNEXPLAINED)
    # The move across the step is taken off, though its noise is not known.
    phi = 1 - (column.roughness - relative / (2 * rows)) * (rows - 2) / ((rows - 1) * left)
    memory = xp.where(column.precision > 0, phi * rows / xp.sqrt(rows + 2 * relative / left), 0.0)
    variance = xp.where(
        column.precision > 0, left * rows / ((rows - 2) * information * column.precision), 0.0
    )
    return AtStep(
        left, memory, jump * xp.sqrt(information) * column.precision, relative * information, jump, variance
    )


def at_step(panel: Panel, found: Survey, early: Tally, late: Tally) -> AtStep:
    fitted = panel.per_column(_at_step, (found.column, early, late))
    return fitted._replace(z2=(2.5 - panel.rows) * panel.b.xp.log(fitted.z2))


def forgetful(b: Backend, live: Array, memory: Array, rows: int) -> Array:
    """Whether neither the columns on the whole, nor any few of them, remember the previous row."""
    xp, columns, live = b.xp, memory.shape[-1], b.xp.maximum(live, 1.0)
    phi, chance = total(b, memory) / (live * math.sqrt(rows)), _ERRORS / xp.sqrt(live * rows)
    usual = (xp.abs(phi) < xp.maximum(chance, _HARMLESS_PHI)) & (phi < _HARMFUL_PHI)
    squares = xp.maximum(memory, 0.0) ** 2
    for height in (hinge(columns), hinge(columns) / 2):  # for a very few columns, and for some more
        expected = columns * hinged_by_chance(height) / 2
        strays = total(b, xp.maximum(squares - height, 0.0))
        usual = usual & (strays < expected + _ERRORS * math.sqrt(4 * expected) + _ONE_STRAY)
    return usual[..., 0]


def nothing_further(b: Backend, found: Survey, sums: Array, fitted: AtStep, tau: Array, rows: int) -> Array:
    """Whether the step at `tau` (..., 1) leaves no faint change in many columns. `sums` is from `peaks`."""
    xp, at = b.xp, b.kernels.table(splits, rows)
    low, high = xp.minimum(at, tau), xp.maximum(at, tau)
    alike = low * (rows - high) / (high * (rows - low))
    shared = (found.contrasts @ fitted.pull[..., None])[..., 0]
    left = (sums - 2 * xp.sqrt(alike) * shared + alike * total(b, fitted.explained)) / (
        1 - xp.minimum(alike, _SAME_SPLIT)
    )
    return xp.all(
        (dense_evidence(b, left, xp.maximum(found.live, 1.0), _SPLIT_ERRORS) <= 0) | (alike > _SAME_SPLIT),
        axis=-1,
    )


def independent(b: Backend, series: Array) -> Array:
    """Whether `series` (..., n, T), of mean zero and variance one, share no factor."""
    count, rows = series.shape[-2:]
    limit = max(_FACTOR_MARGIN * (1 + math.sqrt(count / rows)) ** 2, min(_NEIGHBOURS, count / 2))
    power = (series @ series.mT if count <= rows else series.mT @ series) / (rows * limit)
    for _ in range(3):  # the sixteenth powers of the eigenvalues sum to little more than the largest one's
        power = power @ power
    return b.xp.sum(power * power, axis=(-2, -1)) < 1


def worth_a_survey(panel: Panel, tried_from: int = _TRIED_FROM) -> Array:
    """False where a few columns, of data with so many cells, already show tails, memory or a factor.

    Moves hide the steps.
    """
    b, xp = panel.b, panel.b.xp
    if panel.rows * panel.columns < tried_from or not panel.source.resident:
        return b.full(panel.batch, 1.0) > 0
    size = min(_TRIED_ROWS, panel.rows)
    sample = panel.gather(panel.evenly(min(_TRIED_COLUMNS, panel.columns)), Window(0, size, panel.rows))
    moves = sample[..., 1:] - sample[..., :-1]
    moves = ratio(b, moves, xp.sqrt(inner(b, moves, moves) / size))
    kurtosis = median(b, xp.mean(moves**4, axis=-1)) - 3
    phi = median(b, inner(b, moves[..., 1:], moves[..., :-1])[..., 0]) / size * 2 + 1
    remembers = (phi > _HARMFUL_PHI + _ERRORS / math.sqrt(size * sample.shape[-2])) & (kurtosis > -2)
    return (kurtosis < 2 * _HARMLESS_KURTOSIS) & ~remembers & independent(b, moves)
