"""What one reading tells about each column, and its two-sample statistic at a split."""

import math
from typing import NamedTuple

from .._backends import Array, Backend, Window, tree_map
from .._panel import Panel, moments
from .segments import Tally
from .vectors import average, before, median, ratio, shifted, total

# The share of a column's variance that is left unexplained even by a noiseless step.
_UNEXPLAINED = 1e-5


class Columns(NamedTuple):
    """Per column, (..., p). `counts` is (..., 1) if no column differs."""

    sums: Array
    counts: Array
    spread: Array  # sum of squares about the mean
    roughness: Array  # mean squared difference of adjacent cells
    reach: Array  # the largest squared distance of a cell from the centre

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
    energy: Array  # (..., T-1) see `moments.step_energy`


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
    found = moments.measure(panel, ends)
    grid = Tally(found.sums, panel.counts(before(b, panel.rows, b.as_index(b.array(ends, xp.int32)))))
    whole = Tally(grid.sums[..., -1, :] * 1, grid.counts[..., -1, :] * 1)  # copies, so `grid` can be freed
    spread = xp.maximum(found.squares - whole.sums * whole.mean(b), 0.0)
    columns = Columns(*whole, spread, found.roughness, found.reach * found.reach)
    return Profile(columns, grid, moments.step_energy(panel, found.roughness, 1))


class Contrast(NamedTuple):
    information: Array  # k² = n1·n2/n
    jump: Array  # the later mean less the earlier
    explained: Array  # the sum of squares that the split explains


def normal_scale(b: Backend, r_squared: Array, n: Array, variance: Array | float = 1.0) -> Array:
    """z² from the share of variance explained. Unlike t², it has no heavy tail when n is small."""
    return b.xp.minimum(2.5 - n, 0.0) / variance * b.xp.log1p(-b.xp.minimum(r_squared, 1 - _UNEXPLAINED))


def _excess(b: Backend, columns: Columns, early: Tally) -> tuple[Array, Array, Array]:
    """k², its reciprocal (zero if a side is empty), and the CUSUM."""
    share = early.counts / b.xp.maximum(columns.counts, 1.0)
    information = share * (columns.counts - early.counts)
    precision = b.cast(information > 0) / b.xp.maximum(information, 0.25)
    return information, precision, share * columns.sums - early.sums


def explained_by(b: Backend, columns: Columns, early: Tally) -> tuple[Array, Array]:
    """`Contrast.information` and `Contrast.explained` alone."""
    information, precision, excess = _excess(b, columns, early)
    return information, excess * excess * precision


def contrast(b: Backend, columns: Columns, early: Tally) -> Contrast:
    information, precision, excess = _excess(b, columns, early)
    jump = excess * precision
    return Contrast(information, jump, jump * excess)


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


def clumping(b: Backend, energy: Array, live: Array) -> Array:
    """How many columns move as one, (..., 1): the variance of `energy` over that for independent columns."""
    xp, typical = b.xp, median(b, energy)[..., None]
    deviation = ratio(b, 1.4826 * median(b, xp.abs(energy - typical))[..., None], typical)
    voters = xp.minimum(total(b, live), float(moments.sample_size(live.shape[-1])))
    return xp.minimum(xp.maximum(deviation**2 * voters / 2, 1.0), xp.maximum(total(b, live), 1.0))


def split_loudness(b: Backend, loud: Array, taus: Array) -> Array:
    """By how much unequal rows scale the variance of the contrast at each of `taus`, (..., k)."""
    xp, rows = b.xp, loud.shape[-1]
    taus = xp.broadcast_to(taus, (*loud.shape[:-1], taus.shape[-1]))
    excess = b.cumsum(loud - 1)
    early, n = xp.take_along_axis(excess, taus - 1, axis=-1), b.cast(taus)
    return 1 + (1 - n / rows) * early / n + n / rows * (excess[..., -1:] - early) / (rows - n)
