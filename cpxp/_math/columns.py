"""What one reading tells about each column, and its two-sample statistic at a split."""

import math
from typing import NamedTuple

from .._backends import Array, Backend, Window, tree_map
from .._panel import Panel
from .segments import Tally
from .vectors import average, before, ratio, shifted

# The share of a column's variance that is left unexplained even by a noiseless step.
_UNEXPLAINED = 1e-5


class Columns(NamedTuple):
    """Per column, (..., p). `counts` is (..., 1) if no column differs."""

    sums: Array
    counts: Array
    spread: Array  # sum of squares about the mean
    roughness: Array  # mean squared difference of adjacent cells
    peak: Array  # the largest such squared difference

    def cut(self, w: Window) -> "Columns":
        return tree_map(w.of, self)

    def for_each_split(self) -> "Columns":
        return tree_map(lambda a: a[..., None, :], self)

    def live(self, b: Backend) -> Array:
        """One for the columns that vary."""
        return b.cast(self.spread > b.tiny)

    def variance(self, b: Backend) -> Array:
        return self.spread / b.xp.maximum(self.counts - 1, 1.0)


class Profile(NamedTuple):
    columns: Columns
    grid: Tally  # (..., G + 1, p): the rows before each split of `split_grid`, then all rows
    energy: Array  # (..., T-1) see `Moments`


def split_grid(rows: int, density: float = 1.0) -> list[int]:
    """Splits that are even in the middle and geometric toward both ends, symmetric in time."""
    half = math.ceil(density * math.log2(rows))
    logits = [math.log(rows - 1) * (0.6 * u + 0.4 * u**3) for u in (k / half for k in range(half + 1))]
    early = {max(1, round(rows / (1 + math.exp(logit)))) for logit in logits}
    return sorted(early | {rows - tau for tau in early})


def measure(panel: Panel) -> Profile:
    """Read a centred panel once."""
    b, xp = panel.b, panel.b.xp
    ends = (*split_grid(panel.rows), panel.rows)
    moments = panel.moments(ends)
    grid = Tally(moments.sums, panel.counts(before(b, panel.rows, b.as_index(b.array(ends, xp.int32)))))
    whole = Tally(grid.sums[..., -1, :] * 1, grid.counts[..., -1, :] * 1)  # copies, so `grid` can be freed
    spread = moments.squares - whole.sums * whole.mean(b)
    return Profile(Columns(*whole, xp.maximum(spread, 0.0), moments.roughness, moments.peak), grid, moments.energy)


class Contrast(NamedTuple):
    information: Array  # k² = n1·n2/n
    jump: Array  # the later mean less the earlier
    explained: Array  # the sum of squares that the split explains
    chi: Array  # the squared t statistic, mapped so that it is χ²(1) on independent noise


def normal_scale(b: Backend, r_squared: Array, n: Array) -> Array:
    """z² from the share of variance explained. Unlike t², it has no heavy tail when n is small."""
    return b.xp.minimum(2.5 - n, 0.0) * b.xp.log1p(-b.xp.minimum(r_squared, 1 - _UNEXPLAINED))


def contrast(b: Backend, columns: Columns, early: Tally) -> Contrast:
    xp, n = b.xp, columns.counts
    share = early.counts / xp.maximum(n, 1.0)
    information = share * (n - early.counts)
    excess = share * columns.sums - early.sums
    jump = excess * (b.cast(information > 0) / xp.maximum(information, 0.25))
    explained = jump * excess
    chi = normal_scale(b, explained * ratio(b, columns.live(b), columns.spread), n)
    return Contrast(information, jump, explained, chi)


def within_variance(b: Backend, columns: Columns, explained: Array) -> Array:
    left = b.xp.maximum(columns.spread - explained, _UNEXPLAINED * columns.spread)
    return left / b.xp.maximum(columns.counts - 2, 1.0)


def loudness(b: Backend, energy: Array, columns: int) -> Array:
    """Each row's noise variance relative to the average row's, (..., T).

    It is the quieter of the row's two steps, since a change makes one step loud but not both.
    """
    xp = b.xp
    later = xp.concat([energy, energy[..., -1:]], axis=-1)
    earlier = shifted(b, later, 1)
    level = xp.where(earlier * later > 0, xp.minimum(earlier, later), earlier + later)
    known = b.cast(level > 0)
    trust = columns / (columns + 20)  # a few columns say little about one row
    return 1 + trust * known * (ratio(b, level, average(b, level, known)) - 1)


def split_loudness(b: Backend, loud: Array, first: Array) -> Array:
    """By how much unequal rows scale the variance of the contrast that `first` marks, (..., 1)."""
    share = b.xp.mean(first, axis=-1, keepdims=True)
    return (1 - share) * average(b, loud, first) + share * average(b, loud, 1 - first)
