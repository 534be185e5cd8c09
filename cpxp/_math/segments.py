"""Column sums on each side of a split."""

from typing import NamedTuple

from .._backends import Array, Backend
from .._panel import Panel
from .vectors import before


class Tally(NamedTuple):
    """Sums (..., p) over some rows, and counts of observed cells, (..., 1) if no column differs."""

    sums: Array
    counts: Array

    def plus(self, other: "Tally") -> "Tally":
        return Tally(self.sums + other.sums, self.counts + other.counts)

    def minus(self, other: "Tally") -> "Tally":
        return Tally(self.sums - other.sums, self.counts - other.counts)

    def mean(self, b: Backend) -> Array:
        """Zero where nothing was observed."""
        return self.sums * (b.xp.minimum(self.counts, 1.0) / b.xp.maximum(self.counts, 1.0))


def tally(panel: Panel, weight: Array) -> Tally:
    weights = weight[..., None, :]
    return Tally(panel.sums(weights)[..., 0, :], panel.counts(weights)[..., 0, :])


def both_sides(panel: Panel, tau: Array) -> tuple[Tally, Tally]:
    first = before(panel.b, panel.rows, tau)
    if panel.reads_only_used_rows:
        return tally(panel, first), tally(panel, 1 - first)
    weights = panel.b.xp.stack([first, 1 - first], axis=-2)
    sums, counts = panel.sums(weights), panel.counts(weights)
    return Tally(sums[..., 0, :], counts[..., 0, :]), Tally(sums[..., 1, :], counts[..., 1, :])


def crossing(panel: Panel, old: Array, new: Array, like: Tally) -> Tally:
    """What the first segment gains when the split moves. Only the rows in between need reading."""
    b = panel.b
    return b.either(
        old != new,
        lambda: tally(panel, before(b, panel.rows, new) - before(b, panel.rows, old)),
        lambda: Tally(b.xp.zeros_like(like.sums), b.xp.zeros_like(like.counts)),
    )
