"""The one place that decides what is time, what is data and what is neither."""

import re
from typing import Any

import numpy as np

from ..._tasks.labels import Labels
from . import clock, numeric, shapes
from .cells import Parsed
from .grid import Grid, Time, objects
from .margins import without_margins
from .reading import Reading, Table, Unclear, choose_columns, quoted

_UNNAMED = re.compile(r"(Unnamed: ?\d+)?")


def _observations(
    grid: Grid, how: Reading, ignored: set[int], notes: list[str]
) -> tuple[Grid, dict[int, Parsed]]:
    grid, parsed = numeric.with_numbers(grid, how, ignored, notes)
    kept = without_margins(grid, {i: column.bad for i, column in parsed.items()}, notes)
    if kept.all():
        return grid, parsed
    if not kept.any():
        raise Unclear("The table has no rows of data.", "--delimiter", "--header")
    return grid.only_rows(kept), {
        i: Parsed(*(a[kept] for a in column[:4]), column.units) for i, column in parsed.items()
    }  # type: ignore[call-arg]


def _is_blank(grid: Grid, i: int) -> bool:
    """A column with nothing in it, and no name of a series."""
    name = grid.names[i]
    unnamed = isinstance(name, str) and (_UNNAMED.fullmatch(name) or numeric.REMARKS.fullmatch(name))
    return bool(unnamed) and bool(np.isnan(grid.columns([i])).all())


def _leave_out(grid: Grid, positions: list[int], asked: list[int], notes: list[str]) -> None:
    """Text is remarks, unless it was asked for or looks like numbers in a form that is not known."""
    for i in positions:
        filled = [cell for cell in grid.cells(i)[:200] if cell]
        digits = (
            i in grid.text
            and sum(bool(re.fullmatch(r"\W{0,2}\d[\d\W]*\w{0,3}", str(cell))) for cell in filled)
            > len(filled) / 2
        )
        if i in asked or (digits and not asked and not numeric.REMARKS.fullmatch(str(grid.names[i]))):
            row = next((row for row, cell in enumerate(grid.cells(i)) if cell), 0)
            raise Unclear(f"{grid.where(row, i)} is not a number.", "--missing", "--decimal", "--exclude")
        notes += [f"left out column {quoted(grid.name(i))}, which is not numbers"] * (not asked)


def _names_of_rows(grid: Grid, words: list[int]) -> tuple[Time | None, list[int]]:
    """With no time: a frame's index, or a first column of names."""
    if grid.index:
        levels = list(grid.index.values())
        return Time(
            levels[0] if len(levels) == 1 else objects(list(zip(*levels, strict=True))), None, "name"
        ), list(grid.index)
    if words and words[0] < grid.numeric[:1].sum():
        return Time(grid.cells(words[0]), None, "name"), words[:1]
    return None, []


def interpret(grid: Grid, how: Reading, notes: list[str], turned: bool = False) -> Table:
    """The table's data, oldest row first. `notes` says how it was parsed, and gains every guess that is made here."""
    pick = lambda wanted, flag: choose_columns(
        [grid.name(i) for i in range(len(grid.names))] if wanted else [], wanted, flag
    )
    excluded = set(
        pick(
            [
                name
                for name in how.exclude
                if turned or (not how.transpose and (name in grid.names or not shapes.times_across(grid)))
            ],
            "--exclude",
        )
    )
    grid, parsed = _observations(grid, how, excluded, notes)
    if not len(grid.numeric) and not grid.text:
        raise ValueError("x has no columns of numbers.")
    if not turned and how.transpose is not False and len(grid.numeric):
        downward = lambda: any(
            time.keys is not None and time.kind != "count"
            for time in clock.find_times(grid, how, [], excluded).values()
        )
        if how.transpose or (
            not how.no_index and not how.index and shapes.times_across(grid) and not downward()
        ):
            numeric.data_block(grid, list(parsed), parsed, notes)
            notes += ["time runs across the top"] * (not how.transpose)
            return interpret(shapes.turned(grid, notes), how, notes, True)

    forced, series = pick(how.index, "--index"), pick(how.series, "--series")
    asked = pick(how.values, "--values") or pick(how.columns, "--columns")
    barred = excluded | set(series) | {i for i in asked if grid.numbers(i) is not None and i not in forced}
    alone = len(grid.names) - len(grid.index) == 1 and not forced
    times = clock.find_times(
        grid, how, forced, barred | (set(grid.numeric.tolist()) - set(grid.index) if alone else set())
    )
    if turned and not any(grid.cells(0)):
        times.pop(0, None)
        excluded.add(0)
    taken, is_numeric = excluded | set(times) | set(series), np.zeros(len(grid.names), bool)
    is_numeric[grid.numeric] = True
    blank = {i for i in grid.numeric[np.isnan(grid.block[0])].tolist() if _is_blank(grid, i)}
    words = [i for i in np.flatnonzero(~is_numeric).tolist() if i not in taken and i not in grid.index]
    is_numeric[list(taken | blank | set(grid.index))] = False
    data = [i for i in asked if is_numeric[i]] or np.flatnonzero(is_numeric).tolist()

    time, used = clock.together({i: times[i] for i in forced} or times) if times else (None, [])
    if time is None or (time.keys is None and grid.index and not forced):
        time, used = _names_of_rows(grid, words)
        if series and time is None:
            raise Unclear("A long table needs a column that tells the time.", "--index")
    if time is not None and time.keys is not None and np.isnan(time.keys).any():
        raise Unclear(f"Row {grid.rows[np.isnan(time.keys).argmax()]} has no date.", "--index")
    if time is not None and not series and (times or how.values):
        spare = [i for i in times if i not in used and times[i].kind == "name"]
        free = {
            *words,
            *spare,
            *(i for i in grid.index if i not in times),
            *np.flatnonzero(is_numeric)[:64].tolist(),
        }
        series = shapes.series_columns(grid, time, sorted(free))
    if series:
        data = [i for i in data if i not in series]
        data = data if asked else [i for i in data if not shapes.describes_series(grid, series, i)] or data
    _leave_out(grid, [i for i in words if i not in used and i not in series], asked, notes)
    if not data:
        raise Unclear("No column of data is left.", "--no-index", "--delimiter")
    numeric.data_block(grid, data, parsed, notes)
    notes += [
        f"column {quoted(grid.name(i))} is an index, not data"
        for i in times
        if i not in used and i not in series and i not in grid.index
    ]
    return _arranged(grid, how, notes, time, used, series, data)


def _arranged(
    grid: Grid,
    how: Reading,
    notes: list[str],
    time: Time | None,
    used: list[int],
    series: list[int],
    data: list[int],
) -> Table:
    listed = lambda positions: ", ".join(quoted(grid.name(i)) for i in positions)
    values: Any = grid.columns(data)
    names = (
        grid.names[data[0] : data[-1] + 1]
        if data[-1] - data[0] + 1 == len(data) and data == sorted(data)
        else None
    )
    names = names if names is not None and "" not in names else [grid.name(i) for i in data]
    if time is not None and not set(used) <= set(grid.index) and "time runs across the top" not in notes:
        notes.append(f"rows labelled by column{'s' * (len(used) > 1)} {listed(used)}")
    if time is not None and series:
        values, time, names = shapes.pivoted(grid, time, series, data)
        notes.append(f"a long table: {listed(series)} names the series, and {listed(data)} holds the values")
    if time is not None:
        order = clock.order_of(grid, used[0], time, how, notes)
        values, time = values[order], time.at(order)
    return Table(values, Labels(None if time is None else tuple(time.labels), tuple(names), tuple(notes)))
