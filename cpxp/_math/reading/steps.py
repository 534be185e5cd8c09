"""The steps that the fold runs over all the data.

Here each column's noise is AR(1), which is enough to rank them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._backends import Array, Past, Totals
from ..._panel import Tally, observed
from ..noise.swell import capped_square

_TINY = 1e-20  # keeps a split with nothing on one side from dividing by zero
DENSE_CAP = 16.0  # on a z² in the sum over all the columns: a column beyond four stands out by itself


class Rows(NamedTuple):
    """Constants of each row. `None` and the empty tuple leave a feature out of the kernel."""

    paired: Array  # the weight of the move from the previous row
    trust: Array = None  # the weight of the row
    basis: tuple[Array, ...] = ()  # orthonormal series that are taken out of every column


class Cleaning(NamedTuple):
    """Constants of each column."""

    centre: Array
    bound: Array  # cells are clipped this far from the centre
    loadings: tuple[Array, ...] = ()  # on the basis


class Whitening(NamedTuple):
    """A step's score is `level` times the sum after it plus `sudden` times the move across it."""

    mean: Array
    count: Array
    level: Array  # (1 − φ)²
    sudden: Array  # φ
    precision: Array  # of the innovations


class Cell(NamedTuple):
    raw: Array  # less the centre, and zero in a gap
    seen: Array  # one or zero, or None if there are no gaps
    value: Array  # clipped, and less the basis
    weight: Array  # or None if it is one

    def weighted(self, a: Array) -> Array:
        return a if self.weight is None else a * self.weight


@dataclass(frozen=True)
class _Step:
    gaps: bool

    def read(self, xp: Any, cell: Array, row: Rows, cleaning: Cleaning) -> Cell:
        raw, seen = observed(xp, cell, cleaning.centre, self.gaps)
        value = xp.minimum(xp.maximum(raw, -cleaning.bound), cleaning.bound)
        for series, loading in zip(row.basis, cleaning.loadings, strict=False):
            value = value - series * loading
        return Cell(
            raw, seen, value, row.trust if seen is None else seen if row.trust is None else seen * row.trust
        )

    def move(self, past: Past, cell: Cell, row: Rows) -> tuple[Array, Array]:
        """The move from the previous row, and its weight."""
        paired = row.paired if cell.seen is None else cell.seen * past.previous(cell.seen) * row.paired
        return cell.value - past.previous(cell.value), paired


@dataclass(frozen=True)
class Spread(_Step):
    """The squares of a running median of three, which no single wild cell reaches."""

    def __call__(self, xp: Any, past: Past, cell: Array, counted: Array, centre: Array) -> Totals:
        last = observed(xp, cell, centre, self.gaps)[0]
        middle = past.previous(last)
        first = past.previous(middle)
        median = xp.maximum(xp.minimum(first, middle), xp.minimum(xp.maximum(first, middle), last))
        return Totals(sums=(median * median * counted,))


@dataclass(frozen=True)
class Loadings(_Step):
    def __call__(self, xp: Any, past: Past, cell: Array, row: Rows, cleaning: Cleaning) -> Totals:
        read = self.read(xp, cell, row, cleaning._replace(loadings=()))
        value = read.weighted(read.value)
        along = lambda a: tuple(a * series for series in row.basis)
        if not self.gaps:
            return Totals(sums=(along(value), None))
        # The basis is orthonormal, and has mean zero, over all the rows but not over those that a column has.
        overlaps = along(read.weight)
        gram = tuple(tuple(a * series for series in row.basis[i:]) for i, a in enumerate(overlaps))
        return Totals(sums=(along(value), (gram, overlaps, Tally(value, read.weight))))


class Moments(NamedTuple):
    """Sums down each column. A count is None where it is the same for all."""

    raw: Tally
    level: Tally
    squares: Array
    moves: Tally  # of their squares


@dataclass(frozen=True)
class Measure(_Step):
    def __call__(self, xp: Any, past: Past, cell: Array, row: Rows, cleaning: Cleaning) -> Totals:
        read = self.read(xp, cell, row, cleaning)
        value, (move, paired) = read.weighted(read.value), self.move(past, read, row)
        counts = (read.weight, paired) if self.gaps else (None, None)
        level, moves = Tally(value, counts[0]), Tally(move * move * paired, counts[1])
        return Totals(sums=Moments(Tally(read.raw, read.seen), level, value * read.value, moves))


class Left(NamedTuple):
    """What the basis leaves of a step's information n₁·n₂/n, in a column with no gaps."""

    share: Array
    per_row: Array

    def of(self, xp: Any, information: Array, count: Array) -> Array:
        """In a column of `count` cells. Gaps far from the split take no more than they would anywhere."""
        return xp.maximum(information * self.share, xp.minimum(information, self.per_row * count))


class Splits(NamedTuple):
    """Constants of the split before each row."""

    information: Array  # n₁·n₂/n less what the basis takes, or None if there are gaps
    left: Left | None  # if there are gaps and a basis
    temper: Array  # discounts a z² that rests on few rows, if the tails are heavy
    hinge: Array  # the z² beyond which a column counts toward a sparse change


@dataclass(frozen=True)
class Scan(_Step):
    """Each column's largest z² for a step; and for each split, the sums for a dense change and for a sparse
    one.
    """

    def __call__(self, xp: Any, past: Past, cell: Array, row: tuple[Rows, Splits], column: Any) -> Totals:
        (rows, splits), (cleaning, white) = row, column
        read = self.read(xp, cell, rows, cleaning)
        value, (move, paired) = read.weighted(read.value - white.mean), self.move(past, read, rows)
        information = splits.information
        if self.gaps:
            earlier = past.running_sum(read.weight) - read.weight
            information = xp.maximum(earlier - earlier * earlier / white.count, 0.0)
            information = information if splits.left is None else splits.left.of(xp, information, white.count)
        score = white.level * (value - past.running_sum(value)) + white.sudden * (move * paired)
        known = white.level * information + white.sudden * paired
        z2 = score * score * white.precision / xp.maximum(known, 0.05 * white.level + _TINY)
        tempered = z2 * splits.temper
        return Totals(
            maxima=(tempered,), by_row=(xp.minimum(z2, DENSE_CAP), xp.maximum(tempered - splits.hinge, 0.0))
        )


class Sides(NamedTuple):
    parts: tuple[Tally, ...]  # of the cleaned cells, in each stretch of rows
    move: Tally  # across the split
    early: Tally  # of the raw cells before the split


@dataclass(frozen=True)
class Contrast(_Step):
    def __call__(
        self, xp: Any, past: Past, cell: Array, row: tuple[Rows, Sides], cleaning: Cleaning
    ) -> Totals:
        rows, marks = row
        read = self.read(xp, cell, rows, cleaning)
        value, (move, paired) = read.weighted(read.value), self.move(past, read, rows)
        tally = lambda mark, a, count: Tally(mark * a, mark * count if self.gaps else None)
        parts = tuple(tally(mark, value, read.weight) for mark in marks.parts)
        across = tally(marks.move, move * paired, paired)
        return Totals(sums=Sides(parts, across, tally(marks.early, read.raw, read.seen)))


@dataclass(frozen=True)
class Moves(_Step):
    """For each row, the squared moves into it, and how many columns they are from."""

    def __call__(self, xp: Any, past: Past, cell: Array, row: Rows, column: Any) -> Totals:
        cleaning, precision = column
        move, paired = self.move(past, self.read(xp, cell, row, cleaning), row)
        counted = xp.where(precision > 0, paired, 0.0)
        return Totals(by_row=(capped_square(xp, move, precision) * counted, counted))


@dataclass(frozen=True)
class Along(_Step):
    """Each row along a direction, and the sum of the shares of the columns that it has."""

    def __call__(self, xp: Any, past: Past, cell: Array, row: Rows, column: Any) -> Totals:
        cleaning, mean, direction, share = column
        read = self.read(xp, cell, row._replace(trust=None), cleaning)
        observed = read.seen * share if self.gaps else None
        return Totals(by_row=(read.weighted(read.value - mean) * direction, observed))
