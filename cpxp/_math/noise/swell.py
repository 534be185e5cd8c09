"""Slight changes in the variance that all the columns share.

A z² that is a tenth too large does no harm in one column. In hundreds it passes for a faint change.
"""

from typing import Any, NamedTuple

from ..._backends import Array, Backend
from ..vectors import beyond_chance, ratio, shifted, tail_sums, total

_MOVE_CAP = 16.0  # on a squared move over its usual size, so that one cell does not make its row loud
_PER_CELL = 4.0  # the variance of a row's estimate from one column, with its neighbours' covariance


class Swell(NamedTuple):
    variance: Array  # (..., T) of each row, over the mean of them
    columns: Array  # (..., 1) how many it was measured in


def capped_square(xp: Any, move: Array, precision: Array) -> Array:
    """`precision` is one over the column's usual squared move."""
    return xp.minimum(move * move * precision, _MOVE_CAP)


def from_moves(b: Backend, squares: Array, counts: Array) -> Swell:
    """From the sums (..., T), over so many columns, of the squared moves into each row."""
    xp = b.xp
    energy = ratio(b, squares * total(b, counts), counts * total(b, squares))
    energy = xp.where((counts > 0) | (b.arange(0, counts.shape[-1]) == 0), energy, 1.0)
    # A step makes one move large, and a loud row two.
    energy = xp.minimum(energy, xp.maximum(shifted(b, energy, 1), shifted(b, energy, -1)))
    energy = xp.maximum(energy, shifted(b, energy, -1))
    return Swell(
        ratio(b, energy, xp.mean(energy, axis=-1, keepdims=True)), xp.mean(counts, axis=-1, keepdims=True)
    )


def swell_of(b: Backend, values: Array, seen: Array) -> Swell:
    """`values` is (..., n, T), and `seen` is one for the cells that count."""
    paired = seen * shifted(b, seen, 1)
    moves = (values - shifted(b, values, 1)) * paired
    squares = capped_square(b.xp, moves, ratio(b, total(b, paired), total(b, moves * moves)))
    return from_moves(b, b.xp.sum(squares, axis=-2), b.xp.sum(paired, axis=-2))


def under(b: Backend, swell: Swell, weights: Array) -> Swell:
    """What is left of it once the rows have these `weights`."""
    left = weights * swell.variance
    return swell._replace(variance=ratio(b, left * total(b, weights), total(b, left)))


def _believed(b: Backend, variance: Array, narrowness: Array, columns: Array) -> Array:
    """An error that is left matters √columns times more than in one column, so less is put down to chance."""
    return beyond_chance(b, variance, 1.0, _PER_CELL * narrowness / b.xp.maximum(columns, 1.0) ** 1.5)


def for_contrasts(b: Backend, swell: Swell, shares: Array) -> Array:
    """(..., K): the variance, at least one, of each z that draws these `shares` (..., K, T) from the rows."""
    variance = (shares @ swell.variance[..., None])[..., 0]
    return _believed(b, variance, total(b, shares * shares)[..., 0], swell.columns)


def for_splits(b: Backend, swell: Swell, weights: Array) -> Array:
    """(..., T): the same for a step at each row, by Welch's formula. `swell` is `under` the `weights`."""
    late, loud = tail_sums(b, weights), tail_sums(b, weights * swell.variance)
    early = total(b, weights) - late
    variance = ratio(b, (loud[..., :1] - loud) * late, early) + ratio(b, loud * early, late)
    narrowness = ratio(b, b.xp.ones_like(late), b.xp.minimum(early, late))
    return _believed(b, variance / total(b, weights), narrowness, swell.columns)
