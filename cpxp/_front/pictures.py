"""What a picture of a result has to say, before anything is drawn."""

import datetime
import itertools
from typing import Any, NamedTuple

import numpy as np

from .._backends import to_host
from .._tasks.change_point import ChangePoint
from .._tasks.labels import Labels, printable
from .._tasks.results import Pattern
from .._tasks.segmentation import Segmentation
from .extras import optional

_TITLES: dict[int, str] = {
    Pattern.NONE: "Best split at",
    Pattern.STEP: "Change at",
    Pattern.GRADUAL: "Gradual change around",
    Pattern.TRANSIENT: "Passing change at",
    Pattern.SEVERAL: "Several changes, the main one at",
}
_FLAT = 0.01  # the loss is flat over a gradual move


def matplotlib_module(name: str) -> Any:
    return optional(f"matplotlib.{name}", "plot", "Plotting")


class Change(NamedTuple):
    fit: ChangePoint
    offset: int  # the row at which the fit's own arrays begin
    tau: int
    low: int
    high: int
    rows: range  # the stretch that this change is drawn over

    @property
    def move(self) -> tuple[int, int]:
        """The first row that has begun to move, and the first that has arrived."""
        if int(self.fit.pattern) != Pattern.GRADUAL:
            return self.tau, self.tau
        flat = np.flatnonzero(to_host(self.fit.loss) < _FLAT) + 1 + self.offset
        return max(min(int(flat[0]), self.tau), self.rows.start), min(
            max(int(flat[-1]), self.tau), self.rows.stop
        )


class Picture(NamedTuple):
    changes: list[Change]
    labels: Labels
    shape: tuple[int, int]
    edges: np.ndarray  # where each row begins on the horizontal axis, and where the last one ends
    dated: bool
    title: str
    guess: Change | None  # where there is no evidence, what the projection is along


def _positions(labels: Labels, rows: int) -> tuple[np.ndarray, bool]:
    stamps = [
        label.to_timestamp() if hasattr(label, "to_timestamp") else label for label in labels.rows or ()
    ]
    if not stamps or not isinstance(stamps[0], datetime.date) or stamps[0] == stamps[-1]:
        return np.arange(rows + 1.0), False
    local = [s.replace(tzinfo=None) for s in stamps] if getattr(stamps[0], "tzinfo", None) else stamps
    days = np.maximum.accumulate(matplotlib_module("dates").date2num(local))
    return np.append(days, days[-1] + (days[-1] - days[0]) / (rows - 1)), True


def describe(result: ChangePoint | Segmentation, level: float) -> Picture:
    guess, title = None, "No change found"
    if isinstance(result, ChangePoint):
        if result.tau.ndim:
            raise ValueError("plot draws one data set. Locate a single member of the batch.")
        shape = result.projection.shape[0], result._strength.shape[0]
        low, high = (int(end) for end in result.confidence_interval(level))
        changes = [Change(result, 0, int(result.tau), low, high, range(shape[0]))]
        if int(result.pattern) == Pattern.NONE:
            guess, changes, title = changes[0], [], "No evidence of a change"
    elif isinstance(result, Segmentation):
        shape, taus = (result._rows, int(np.prod(result.means.shape[1:]))), to_host(result.taus).tolist()
        cuts = [0, *((a + z) // 2 for a, z in itertools.pairwise(taus)), shape[0]]
        lows, highs = (to_host(end).tolist() for end in result.confidence_interval(level))
        each = zip(result._fits, result._offsets, taus, lows, highs, itertools.pairwise(cuts), strict=False)
        # A long series is looked at in stretches, and a change has arrays for its own only.
        changes = [
            Change(
                fit,
                offset,
                tau,
                low,
                high,
                range(max(first, offset), min(last, offset + fit.projection.shape[0])),
            )
            for fit, offset, tau, low, high, (first, last) in each
        ]
    else:
        raise TypeError(f"plot takes the result of locate or segment, not {type(result).__name__}.")
    name = lambda row: printable(result._labels.row(np.array(row)))
    if len(changes) > 1:
        title = f"{len(changes)} changes, with {100 * level:g}% intervals"
    elif changes:
        c = changes[0]
        title = (
            f"{_TITLES[int(c.fit.pattern)]} {name(c.tau)} "
            f"({100 * level:g}% interval {name(c.low)} to {name(c.high)})"
        )
    return Picture(changes, result._labels, shape, *_positions(result._labels, shape[0]), title, guess)
