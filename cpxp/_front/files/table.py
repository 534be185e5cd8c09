"""From columns to labelled numbers: telling the index from the data, and putting the rows in order."""

import datetime as dt
import re
from typing import Any

import numpy as np

from ..._tasks.labels import Labels, printable
from . import numbers
from .dates import parse_dates
from .reading import Column, Loaded, Reading

_INDEX_NAME = re.compile(
    r"(#|n[or]?\.?|i|t|id[x]?|index|rows?|obs(ervation)?|sample|step|frame|period|epoch"
    r"|unnamed: ?\d+|__index_level_\d+__|year|month|week|day|hour|date(time)?|time(stamp)?)"
    r"([ _.]?(id|no\.?|num(ber)?|index|m?s|\(.*\)|\[.*\]))?",
    re.IGNORECASE,
)


def _quoted(column: Column) -> str:
    return f"'{printable(column.name)}'"


def _cell(column: Column, rows: list[int], i: int) -> str:
    """Where a cell is and what it holds, to open an error."""
    return f"Row {rows[i]}, column {_quoted(column)}: '{printable((column.cells or [])[i][:40])}'"


def choose_columns(names: list[str], wanted: tuple[str, ...], flag: str) -> list[int]:
    """Positions for a flag's values: names or positions from zero, several of them separated by commas."""
    known: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        known.setdefault(name, []).append(i)
    chosen: list[int] = []
    for item in (
        part for value in wanted for part in ([value] if value in known else map(str.strip, value.split(",")))
    ):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
        if item in known:
            chosen += known[item]
        elif span and int(span[1]) <= int(span[2] or span[1]) < len(names):
            chosen += range(int(span[1]), int(span[2] or span[1]) + 1)
        else:
            some = ", ".join(printable(name) for name in names[:8]) + ", ..." * (len(names) > 8)
            raise ValueError(
                f"{flag}: there is no column '{printable(item)}'. The {len(names)} columns are {some}."
            )
    return list(dict.fromkeys(chosen))


def _decimal(columns: list[Column], rows: list[int], how: Reading, delimiter: str | None) -> str:
    if how.decimal:
        return how.decimal
    textual = [column for column in columns if column.cells is not None]
    cells = (column.cells[i] for i in range(len(rows)) for column in textual if column.cells)
    mark, doubtful = numbers.decimal_mark(cells)
    if mark is None and doubtful is not None and ("," in doubtful or delimiter == ";"):
        column = next(c for c in textual if c.cells and doubtful in c.cells)
        raise ValueError(
            f"{_cell(column, rows, (column.cells or []).index(doubtful))} may have a "
            "decimal mark or a thousands separator. Pass --decimal point or --decimal comma."
        )
    return mark or "."


def _dates(column: Column, rows: list[int], how: Reading) -> list[Any] | None:
    cells = column.cells
    if column.values is not None:  # only as 20200401
        if not np.all((column.values >= 19000101) & (column.values <= 20991231) & (column.values % 1 == 0)):
            return None
        cells = [str(int(value)) for value in column.values]
    assert cells is not None
    dates = parse_dates(cells, how.date_order, _quoted(column))
    if dates and len(dates) < len(cells) and column.values is None:
        raise ValueError(
            f"{_cell(column, rows, len(dates))} is not a date like "
            "those above it. Correct it, or pass --date-order or --exclude."
        )
    return dates if len(dates) == len(cells) else None


def _counts_rows(column: Column, leading: bool, rows: list[int]) -> bool:
    """Whether a numeric column is an index."""
    values, called_so = column.values, bool(_INDEX_NAME.fullmatch(column.name))
    steps = np.diff(values)
    if len(values) < 3 or not np.isfinite(values).all():
        return called_so and leading
    if called_so and (leading or np.all(steps > 0) or np.all(steps < 0)):
        return bool(
            np.all(values % 1 == 0) and len(column.name) > 2 or np.all(steps > 0) or np.all(steps < 0)
        )
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    if np.allclose(steps, steps[0], rtol=1e-3, atol=0) and (
        leading or (abs(steps[0]) == 1 and values[0] % 1 == 0)
    ):
        return True
    if leading and column.position == 0 and len(values) >= 10 and np.all(values % 1 == 0):
        if not column.named:
            return True
        raise ValueError(
            f"Column {_quoted(column)} runs one way from row {rows[0]} on, so it may be an index or data. "
            f"Pass --index {_quoted(column)} or --no-index."
        )
    return False


def _index_values(
    column: Column, leading: bool, rows: list[int], how: Reading, forced: bool
) -> list[Any] | None:
    """The column as row labels, or None if it is data."""
    if (column.values is None or leading or forced) and (dates := _dates(column, rows, how)) is not None:
        return dates
    if column.values is not None:
        is_index = forced or _counts_rows(column, leading, rows)
        return [int(v) if v % 1 == 0 else v for v in column.values.tolist()] if is_index else None
    cells = column.cells or []
    names = column.position == 0 and sum(map(numbers.is_number, cells[:200])) < min(len(cells), 200) / 10
    return cells if forced or names else None


def _best_labels(indexes: list[tuple[Column, list[Any]]]) -> tuple[Column, list[Any]]:
    """Dates are preferred. A date and a time of day, or a year, month and day, are put together."""
    by_name = {column.name.lower(): values for column, values in indexes}
    dated, clocked = (
        [pair for pair in indexes if isinstance(pair[1][0], kind)] for kind in (dt.datetime, dt.timedelta)
    )
    if dated and clocked:
        return dated[0][0], [day + time for day, time in zip(dated[0][1], clocked[0][1], strict=True)]
    if not dated and {"year", "month"} <= set(by_name):
        parts = [by_name[part] for part in ("year", "month")] + [by_name.get("day", [1] * len(indexes[0][1]))]
        try:
            return indexes[0][0], [dt.datetime(*date) for date in zip(*parts, strict=True)]
        except (TypeError, ValueError):
            pass
    return (dated or clocked or indexes)[0]


def _newest_first(column: Column, labels: list[Any], rows: list[int]) -> bool:
    if isinstance(labels[0], str):
        return False
    rising = [i for i in range(1, len(labels)) if labels[i] > labels[i - 1]]
    falling = [i for i in range(1, len(labels)) if labels[i] < labels[i - 1]]
    if rising and falling and isinstance(labels[0], dt.datetime):
        i = min(falling, rising, key=len)[0]
        raise ValueError(
            f"Row {rows[i]}, column {_quoted(column)}: the dates are out of order "
            f"({printable(labels[i])} after {printable(labels[i - 1])}). "
            "Sort the rows by date, or pass --date-order if they were misread."
        )
    return bool(falling) and not rising


def assemble(
    columns: list[Column],
    rows: list[int],
    how: Reading,
    missing: frozenset[str],
    delimiter: str | None,
    notes: list[str],
) -> Loaded:
    names = [column.name for column in columns]
    excluded, wanted = (
        set(choose_columns(names, how.exclude, "--exclude")),
        choose_columns(names, how.columns, "--columns"),
    )
    forced = choose_columns(names, (how.index,), "--index") if how.index else []
    decimal = _decimal([columns[i] for i in wanted] or columns, rows, how, delimiter)
    notes += ["decimal commas"] * (decimal == ",")

    indexes: list[tuple[Column, list[Any]]] = []
    data, asked = {}, set(wanted)
    for i, column in enumerate(columns):
        if i in excluded:
            continue
        bad = None
        if column.cells is not None:
            parsed = numbers.parse_all(column.cells, decimal, missing)
            bad, column.values = (parsed, None) if isinstance(parsed, int) else (None, parsed)
        leading = len(indexes) == i
        may_label = i in forced or not (how.no_index or len(columns) == 1 or (forced and bad is None))
        if (
            may_label
            and (i not in asked or bad is not None)
            and (labels := _index_values(column, leading, rows, how, i in forced))
        ):
            indexes.insert(0 if i in forced else len(indexes), (column, labels))
        elif not wanted or i in asked:
            if bad is not None:
                raise ValueError(
                    f"{_cell(column, rows, bad)} is not a number. "
                    "Correct it, or pass --missing, --decimal or --exclude."
                )
            data[i] = column
    chosen = [data[i] for i in wanted if i in data] or list(data.values())
    if not chosen:
        raise ValueError(
            "No column of data is left. If an index was taken to be there, pass --no-index or --delimiter."
        )
    values = np.stack([column.values for column in chosen], axis=1)
    if np.isinf(values).any():
        row, j = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"Row {rows[row]}, column {_quoted(chosen[j])} is infinite. Correct it, or pass --exclude."
        )

    labels = None
    if indexes:
        column, labels = indexes[0] if forced else _best_labels(indexes)
        notes.append(f"rows labelled by column {_quoted(column)}")
        notes += [
            f"column {_quoted(other)} is an index, not data" for other, _ in indexes if other is not column
        ]
        if _newest_first(column, labels, rows):
            values, labels = values[::-1].copy(), labels[::-1]
            notes.append("the newest row was first, so the rows were turned round")
    return Loaded(values, Labels(labels and tuple(labels), tuple(column.name for column in chosen)), notes)  # type: ignore[arg-type]
