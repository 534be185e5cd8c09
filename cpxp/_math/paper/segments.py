"""Column sums on each side of a split."""

from ..._backends import Array
from ..._panel import Panel, Tally
from ..vectors import before


def tally(panel: Panel, weight: Array) -> Tally:
    return panel.tallies(weight)[0]


def both_sides(panel: Panel, tau: Array) -> tuple[Tally, ...]:
    first = before(panel.b, panel.rows, tau)
    return panel.tallies(first, 1 - first)


def crossing(panel: Panel, old: Array, new: Array) -> Tally:
    """What the first segment gains when the split moves. Only the rows in between need reading."""
    return tally(panel, before(panel.b, panel.rows, new) - before(panel.b, panel.rows, old))
