"""The result of `segment`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends import Array, choose, to_host
from .change_point import STATIC, ChangePoint, Result
from .labels import ChangedColumns, Labels, aligned, changed_columns, printable
from .options import flag, probability, whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation(Result):
    """N changes in the mean, in order of time.

    Attributes
    ----------
    taus : int array (N,)
        The number of rows before each change. It is empty if there is none, and never holds T.
    strength : array (N,)
        The evidence for each change between its neighbours, as a normal score.
    support : bool array (N, p)
        The columns that moved at each change.
    shift : array (N, p)
        How far they moved. Zero outside `support`.
    means : array (N + 1, p)
        The mean of every column in every segment. NaN where nothing was observed.
    """

    taus: Array
    strength: Array
    support: Array
    shift: Array
    means: Array
    patterns: Array
    _fits: tuple[ChangePoint, ...]
    _offsets: tuple[int, ...] = field(metadata=STATIC)
    _rows: int = field(metadata=STATIC)
    _labels: Labels = field(default=Labels(), metadata=STATIC)

    def confidence_interval(
        self, level: float = 0.95, *, simultaneous: bool = False, **options: Any
    ) -> tuple[Array, Array]:
        """Arrays `low, high` with one entry per change, given that the number of changes is right.

        With `simultaneous`, each has the level ``level ** (1 / N)``, so that all hold together with
        probability `level`. Other options are those of `ChangePoint.confidence_interval`.
        """
        level, b = probability("level", level), choose(self.means)
        if flag("simultaneous", simultaneous) and self._fits:
            level **= 1 / len(self._fits)
        taus = to_host(self.taus)
        ends = np.array(
            [[int(end) for end in fit.confidence_interval(level, **options)] for fit in self._fits]
        )
        low, high = np.reshape(ends, (-1, 2)).T + np.array(self._offsets, dtype=int)
        edges = np.array([0, *taus, self._rows])
        low, high = np.clip(low, edges[:-2] + 1, taus), np.clip(high, taus, edges[2:] - 1)
        with b.scope():
            return b.as_index(b.array(low, b.xp.int32)), b.as_index(b.array(high, b.xp.int32))

    @property
    def labels(self) -> list[Any]:
        """The label of the first row after each change. For a bare array, its number."""
        return self._labels.row(to_host(self.taus)).tolist()

    def label_interval(self, level: float = 0.95, **options: Any) -> tuple[list[Any], list[Any]]:
        """`confidence_interval` in labels."""
        low, high = self.confidence_interval(level, **options)
        return self._labels.row(to_host(low)).tolist(), self._labels.row(to_host(high)).tolist()

    def changed_columns(self, change: int) -> ChangedColumns:
        """The columns that moved at the change with this index, strongest first."""
        count = len(self._fits)
        if whole_number("change", change, -count) >= count:
            raise IndexError(f"There is no change with index {change}: there are {count}.")
        i = change % count
        rows = (
            self.support[i, :],
            self._fits[i]._strength,
            self.means[i, :],
            self.means[i + 1, :],
            self.shift[i, :],
        )
        return changed_columns(self._labels, *map(to_host, rows))

    def __repr__(self) -> str:
        count = len(self._fits)
        head = f"Segmentation (T={self._rows:,}): {count or 'no'} change{'s' * (count > 1)}"
        if not count or not hasattr(self.taus, "device"):
            return head
        low, high = map(to_host, self.confidence_interval())
        columns = zip(
            self.labels,
            to_host(self.taus),
            low,
            high,
            to_host(self.strength),
            to_host(self.support),
            strict=True,
        )
        rows = [
            (printable(name), str(tau), f"[{a}, {z}]", f"{s:.1f}", f"{moved.sum():,}")
            for name, tau, a, z, s, moved in columns
        ]
        table = [("first changed row", "tau", "95% interval", "strength", "columns"), *rows[:20]]
        text = aligned(table) if self._labels.rows else aligned([row[1:] for row in table], 0)
        return f"{head}\n{text}" + (f"\n... and {count - 20:,} more" if count > 20 else "")
