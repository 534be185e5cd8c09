"""The passes that project the data along a faint jump in many columns."""

from typing import NamedTuple

from ..._backends import Array, Backend
from ..._panel import Panel
from ..noise import swell
from ..vectors import average, before, finite, inner, pick, ratio, total
from . import steps
from .passes import Reading, Tests, row_weights, whiten
from .steps import Rows


class Uneven(NamedTuple):
    """What the rows' weights leave of their unevenness, each (..., T)."""

    row: Array  # each row's variance, over the mean
    split: Array  # the mean z² of a step there, with no change


def unevenness(panel: Panel, reading: Reading) -> Uneven:
    b, rows, moves = panel.b, reading.rows, reading.moments.moves
    even = rows._replace(paired=b.cast(rows.paired > 0))
    column = reading.cleaning, finite(b, ratio(b, moves.counts * b.cast(moves.sums > 0), moves.sums))
    found = swell.from_moves(b, *panel.fold(steps.Moves(panel.omit), even, column).by_row)
    found = swell.under(b, found, weights := row_weights(b, rows))
    return Uneven(found.variance, swell.for_splits(b, found, weights))


def _netted(b: Backend, rows: Rows, step: Array) -> tuple[Array, Array]:
    """The `step` less its mean, and less what the basis explains too."""
    weights = row_weights(b, rows)
    step = step - total(b, step * weights) / total(b, weights)
    if not rows.basis:
        return step, step
    basis = b.xp.stack(rows.basis, axis=-2)
    return step, step - (inner(b, basis, (step * weights)[..., None, :]).mT @ basis)[..., 0, :]


def variance_at(b: Backend, rows: Rows, loud: Uneven, tau: Array) -> Array:
    """(..., 1): of a z at `tau`. Beside a step in the basis, it rests on the few rows between the two."""
    whole = pick(b, loud.split, tau)[..., None]
    if not rows.basis:
        return whole
    netted = _netted(b, rows, 1 - before(b, loud.row.shape[-1], tau))[1]
    return b.xp.maximum(whole, average(b, loud.row, netted * netted * row_weights(b, rows)))


def projection(
    panel: Panel, reading: Reading, tests: Tests, tau: Array, null: Array, variance: Array
) -> tuple[Array, Array]:
    """The data along a faint jump in many columns, and by how much more than one its z varies with no change.

    The direction was fitted on the same rows, so noise alone gives the series a step. By Stein's lemma that
    is the sum of the direction's derivatives, which is taken off. `null` is the mean z² where nothing
    changes, and each row has a part in the false step that goes with its `variance`.
    """
    b, xp, rows = panel.b, panel.b.xp, reading.rows
    white = panel.per_column(whiten, (reading.moments, reading.typical))
    faint = b.cast((tests.z * tests.z < steps.DENSE_CAP) & (white.precision > 0))
    z = finite(b, tests.z * faint)
    column = reading.cleaning, white.mean, z * xp.sqrt(white.precision), z * z * tests.per_jump
    series, observed = panel.fold(steps.Along(panel.omit), rows, column).by_row
    whole, derivatives = total(b, column[-1]), inner(b, faint, tests.per_jump)
    # A row that lacks some of the columns shows only part of the jump.
    series = series if observed is None else ratio(b, series * whole, observed)
    step, weights = 1 - before(b, panel.rows, tau), row_weights(b, rows)
    sides = (average(b, variance, side * weights) for side in (step, 1 - step))
    within, false = variance - xp.where(step > 0, *sides), derivatives * null
    step, netted = _netted(b, rows, step)
    series = series - derivatives * within * step
    return series - whole * netted + xp.maximum(whole - false, 0.0) * step, xp.minimum(
        ratio(b, false, whole), 1.0
    )
