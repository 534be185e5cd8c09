"""Headers within the body of a text table: of a joined export, of a log's next page, or of a second table."""

import itertools
import re
from typing import NamedTuple

from ..tables import Reading
from ..tables.cells import is_number, missing_marks
from .layout import Line, is_data

_MOST_TITLES = 8  # lines above a header


class _Section(NamedTuple):
    header: Line
    titled: bool  # or set off by an empty line
    lines: list[Line]


def _split(header: Line, lines: list[Line], missing: frozenset[str]) -> list[_Section]:
    names, width = set(filter(None, header.cells)), len(lines[0].cells)
    is_title = lambda line: len(line.cells) != width or not is_data(line, width, missing)
    sections = [_Section(header, False, [])]
    for before, line, after in zip([header, *lines], lines, [*lines[1:], header], strict=False):
        body, cells = sections[-1].lines, line.cells
        alike = cells[0] in names or cells[-1] in names or cells[len(cells) // 2] in names
        set_off = line.number > before.number + 1 or not any(before.cells[1:])
        repeats = alike and 2 * len(names.intersection(cells)) > len(names)
        if not (repeats or (set_off and body and _heads(line, after, missing))):
            body.append(line)
            continue
        titles = list(itertools.takewhile(is_title, body[: -_MOST_TITLES - 1 : -1]))
        del body[len(body) - len(titles) :]
        sections.append(_Section(line, bool(titles) or set_off, []))
    return sections


def _heads(line: Line, after: Line, missing: frozenset[str]) -> bool:
    """Whether it has a name above each of the next line's numbers."""
    if len(line.cells) != len(after.cells):
        return False
    above = [name for name, cell in zip(line.cells[1:], after.cells[1:], strict=True) if is_number(cell)]
    return bool(above) and not any(name.lower() in missing or is_number(name) for name in above)


def _continues(first: _Section, later: _Section) -> bool:
    """A second table has other names, or its first column tells the same times again or in another form."""
    names = set(filter(None, first.header.cells[1:])) or set(first.header.cells)
    if 2 * len(names.intersection(later.header.cells)) <= len(names) - (
        first.header.cells[0] in later.header.cells
    ):
        return False
    if not later.titled or not later.lines or later.header.cells[0] != first.header.cells[0]:
        return True
    labels = [line.cells[0] for line in first.lines]
    forms = {re.sub(r"\d", "0", label) for label in labels}
    if len(labels) < 4 or len(forms) > 1 or labels not in (sorted(set(labels)), sorted(set(labels))[::-1]):
        return True  # that column is no time
    label = later.lines[0].cells[0]
    grown = label.isdigit() and labels[-1].isdigit() and 0 < int(label) - int(labels[-1]) < int(labels[-1])
    return label != labels[0] and (grown or re.sub(r"\d", "0", label) in forms)


def _in_order(section: _Section, names: list[str]) -> list[Line]:
    """The section's lines with their cells under the `names`. R's row names stay in front."""
    own = section.header.cells
    if own == names:
        return section.lines
    places = [own.index(name) if name in own else None for name in names]

    def moved(cells: list[str]) -> list[str]:
        if (front := len(cells) - len(own)) not in (0, 1):
            return cells
        return cells[:front] + ["" if i is None else cells[front + i] for i in places]

    return [Line(number, moved(cells)) for number, cells in section.lines]


def joined(
    header: Line | None, lines: list[Line], how: Reading, notes: list[str]
) -> tuple[list[Line], list[str]]:
    """The lines of the first table, joined by name, and the names that only its later sections have."""
    lines = [line for line in lines if any(line.cells)]
    if header is None or not lines or len(sections := _split(header, lines, missing_marks(how))) == 1:
        return lines, []
    kept = [sections[0], *itertools.takewhile(lambda later: _continues(sections[0], later), sections[1:])]
    if len(kept) < len(sections):
        number = sections[len(kept)].header.number
        notes.append(f"left out another table from row {number}, which --header {number} reads")
    more = list(
        dict.fromkeys(name for s in kept for name in s.header.cells if name and name not in header.cells)
    )
    if len(kept) > 1:
        moved = any(section.header.cells != header.cells for section in kept)
        notes.append(
            f"the header repeats at row {kept[1].header.number}"
            + ", and columns were matched by name" * moved
        )
    return [line for section in kept for line in _in_order(section, header.cells + more)], more
