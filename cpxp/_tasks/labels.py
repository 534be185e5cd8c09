"""Names for rows and columns, and the table of changed columns. No data frame library is needed here."""

import datetime
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Labels:
    """Plain tuples, so that a labelled result can be hashed as a pytree's static part, and pickled."""

    rows: tuple[Any, ...] | None = None
    columns: tuple[Any, ...] | None = None

    def row(self, index: np.ndarray) -> Any:
        """The label of each row number, or None for the row after the last."""
        if self.rows is None:
            return index.tolist() if index.ndim == 0 else index
        found = np.empty(index.shape, dtype=object)
        for at, row in np.ndenumerate(index):
            found[at] = self.rows[row] if row < len(self.rows) else None
        return found[()] if index.ndim == 0 else found

    def column(self, index: int) -> Any:
        return int(index) if self.columns is None else self.columns[index]


def label_text(label: Any) -> str:
    """A label as people write it: a date has no time of day unless it needs one."""
    if isinstance(label, datetime.datetime):
        midnight = label.time() == datetime.time() and label.tzinfo is None
        return label.date().isoformat() if midnight else label.isoformat(sep=" ")
    return str(label)


def printable(label: Any) -> str:
    """`label_text` with the characters that could steer a terminal spelt out."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in unsafe else c
        for c in label_text(label)
    )


def spreadsheet_safe(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """A plain table, with the first columns to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = lambda i, cell: cell.ljust(widths[i]) if i < text_columns else cell.rjust(widths[i])
    return "\n".join("  ".join(pad(i, cell) for i, cell in enumerate(row)).rstrip() for row in rows)


# The top layer, which alone knows pandas, puts its way of making a DataFrame here.
converters: dict[str, Callable[..., Any]] = {}


class ChangedColumn(NamedTuple):
    column: Any
    before: float
    after: float
    shift: float


@dataclass(frozen=True, repr=False)
class ChangedColumns(Sequence[ChangedColumn]):
    """The changed columns, strongest first. Each row has `column`, `before`, `after` and `shift`."""

    rows: tuple[ChangedColumn, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return ChangedColumns(self.rows[index]) if isinstance(index, slice) else self.rows[index]

    def __iter__(self) -> Iterator[ChangedColumn]:
        return iter(self.rows)

    def to_dataframe(self) -> Any:
        """The same table as a pandas DataFrame."""
        return converters["dataframe"](list(self.rows), columns=ChangedColumn._fields)

    def __repr__(self) -> str:
        return table_text(self, 20)


def table_text(table: ChangedColumns, most: int) -> str:
    if not table:
        return "(no single column stands out)"
    body = [
        (printable(r.column), f"{r.before:.6g}", f"{r.after:.6g}", f"{r.shift:+.4g}") for r in table[:most]
    ]
    rest = f"\n... and {len(table) - most:,} more" if len(table) > most else ""
    return aligned([ChangedColumn._fields, *body]) + rest


def changed_columns(
    labels: Labels, support: np.ndarray, strength: np.ndarray, *values: np.ndarray
) -> ChangedColumns:
    """The table for one change, from its means before and after and its shift."""
    order = strongest(support, strength)
    cells = zip(map(labels.column, order), *(v[order].tolist() for v in values), strict=True)
    return ChangedColumns(tuple(ChangedColumn(*row) for row in cells))


def strongest(support: np.ndarray, strength: np.ndarray) -> np.ndarray:
    chosen = np.flatnonzero(support)
    return chosen[np.argsort(-strength[chosen], kind="stable")]
