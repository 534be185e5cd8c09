"""Finding the header and the body among the lines of a table."""

import collections
import itertools
import re

from ..._tasks.labels import printable
from .dates import is_date
from .numbers import MISSING, is_number
from .reading import Column, Line, Reading

_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])", re.IGNORECASE)  # a spreadsheet's, and no comment
_RULE = re.compile(r"[-–—=_:]*")


def _filled(line: Line) -> int:
    return sum(map(bool, line.cells))


def _extent(line: Line) -> int:
    return next((i for i in range(len(line.cells), 0, -1) if line.cells[i - 1]), 0)


def _is_data(line: Line, width: int, missing: frozenset[str]) -> bool:
    cells = [cell for cell in line.cells[:60] if cell]
    if line.cells[0].startswith("#") and not _CELL_ERROR.fullmatch(line.cells[0]):
        return False
    if len(line.cells) < width:
        return all(map(is_number, cells)) and len(cells) > 1
    dated = width > 1 and is_date(line.cells[0])
    values = sum(is_number(cell) or cell.lower() in missing for cell in cells)
    # Names such as "NA" or "2020" occur in headers, so most cells must be values, beside one label.
    return dated or (values > 0 and len(cells) - values <= 1) or values > len(cells) / 2


def _is_numeric_header(first: Line, body: list[Line]) -> bool | None:
    """Whether a line of numbers names the columns. None if that cannot be told."""
    corner, *rest = first.cells[: _extent(first)]
    below = [line.cells[0] for line in body[:20]]
    if not below or not rest:
        return False
    corner_is_name = (
        not is_number(corner) and not is_date(corner) and (not corner or corner.lower() not in MISSING)
    )
    if corner and corner_is_name and all(is_number(cell) or is_date(cell) for cell in below):
        return True
    names = rest if corner_is_name else [corner, *rest]
    if not all(cell.isascii() and cell.isdigit() for cell in names):
        return not corner and all(map(is_date, below))
    steps = {int(z) - int(a) for a, z in itertools.pairwise(names)}
    whole_below = all(cell.lstrip("-").isdigit() for line in body[:5] for cell in line.cells[1:20] if cell)
    if not corner and all(below) and steps <= {1}:
        return True
    if steps == {1} and (int(names[0]) <= 1 or len(names) > 3) and (len(names) > 4 or not whole_below):
        return True
    return None if len(names) > 2 and min(steps) > 0 and not whole_below else False


def _header(lines: list[Line], width: int, missing: frozenset[str]) -> tuple[Line | None, int]:
    """The header, and where the body starts."""
    start = next((i for i, line in enumerate(lines) if _is_data(line, width, missing)), None)
    if start is None:
        return lines[0], 1  # the cells are refused later, by name
    # A line such as "Year, 2020" above the header is part of a title.
    later = [
        i for i in range(start + 1, min(start + 12, len(lines) - 1)) if not _is_data(lines[i], width, missing)
    ]
    if later and _filled(lines[later[0]]) > max(map(_filled, lines[: later[0]])):
        return lines[later[0]], later[0] + 1
    above = [line for line in lines[:start] if _filled(line) >= min(max(width - 1, 1), max(2, width // 2))]
    if above:
        fullest = [line for line in above if _filled(line) >= max(map(_filled, above)) - (width > 2)]
        return fullest[0 if width > 2 else -1], start
    numeric = _is_numeric_header(lines[start], lines[start + 1 :])
    if numeric is None:
        number = lines[start].number
        raise ValueError(f"Row {number} may be column names or data. Pass --header {number} or --no-header.")
    return (lines[start], start + 1) if numeric else (None, start)


def _transposed(lines: list[Line], width: int) -> list[Line]:
    kept = itertools.dropwhile(lambda line: width > 2 and _filled(line) < 2, lines)
    turned = itertools.zip_longest(*(line.cells for line in kept), fillvalue="")
    return [Line(number, list(cells)) for number, cells in enumerate(turned, 1) if any(cells)]


def _usual_width(lines: list[Line]) -> int:
    body = lines[len(lines) // 2 :]
    return min(
        collections.Counter(len(line.cells) for line in body).most_common(1)[0][0], max(map(_extent, lines))
    )


def arrange(
    lines: list[Line], how: Reading, missing: frozenset[str], notes: list[str]
) -> tuple[list[Column], list[int]]:
    """The columns, and the line number of each row."""
    blank = [line.number for line in lines if not any(line.cells)]
    lines = [line for line in lines if any(line.cells)]
    if not lines:
        raise ValueError("The file is empty.")
    if how.transpose:
        lines, blank = _transposed(lines, _usual_width(lines)), []
    width = _usual_width(lines)
    if how.header is None:
        header, start = _header(lines, width, missing)
    else:
        start = sum(line.number <= how.header for line in lines)
        header = lines[start - 1] if start else None
        if how.header and (header is None or header.number != how.header):
            raise ValueError(f"--header {how.header} names a row that is empty or beyond the end.")
    body = lines[start:]
    skipped = [line for line in lines[:start] if line is not header]
    if header is not None and width > 1 and body and all(map(_RULE.fullmatch, body[0].cells)):
        skipped.append(body.pop(0))  # a rule, or a row of units with none to give
    while (
        body
        and width > 1
        and _filled(body[-1]) == 1
        and (last := body[-1].cells[0])
        and not (is_number(last) or is_date(last) or last.lower() in missing)
    ):
        skipped.append(body.pop())
    if not body:
        raise ValueError("The file has no rows of data. If it was split wrongly, pass --delimiter.")

    names = [] if header is None else header.cells[: _extent(header)]
    if names and names[0].startswith("#") and (len(names[0]) > 1 or len(names) > width):  # a commented header
        names = [names[0][1:].strip()] * (len(names[0]) > 1) + names[1:]
    width = _usual_width(body)
    if header is not None and len(names) == len(header.cells) == width - 1:  # R leaves its row names unnamed
        names = ["", *names]
    if (
        len(names) > max(len(line.cells) for line in body)
        or 0 < len(names) == len(header.cells if header else ()) < width
    ):
        assert header is not None
        raise ValueError(
            f"Row {header.number} has {len(names)} names for {width} columns. Pass --delimiter or --header."
        )
    width = max(width, len(names))
    for line in body:
        if len(line.cells) < width or (len(line.cells) > width and _extent(line) > width):
            raise ValueError(
                f"Row {line.number} has {_extent(line)} cells where {width} were expected. "
                "Correct it (NA marks a missing cell), or pass --delimiter."
            )

    notes.append("no header" if header is None else f"header on row {header.number}")
    notes += [
        f"skipped row {line.number} ({printable(' '.join(line.cells).strip()[:40])})" for line in skipped[:3]
    ]
    notes += [f"skipped {len(skipped) - 3} more rows of text"] * (len(skipped) > 3)
    if inside := sum(body[0].number < number < body[-1].number for number in blank):
        notes.append(f"skipped {inside} empty row{'s' * (inside > 1)}")
    names += [""] * (width - len(names))
    by_column = zip(*(line.cells[:width] for line in body), strict=True)
    columns = [
        Column(name or str(i), i, bool(name), list(cells))
        for i, (name, cells) in enumerate(zip(names, by_column, strict=True))
    ]
    return [c for c in columns if c.named or any(c.cells or ())], [line.number for line in body]
