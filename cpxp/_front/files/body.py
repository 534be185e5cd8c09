"""The body of a text table, parsed by Arrow."""

import contextlib
import csv
import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..tables import Grid, Reading
from ..tables.cells import decimal_mark, missing_marks
from . import text
from .arrow import grid_of
from .layout import Line, arrange, squared

Text = bytes | memoryview

_HEAD_LINES, _HEAD_CELLS = 200, 2**18  # that are looked at for the header and the types
_IN_BULK_FROM = 2**16  # characters; in a smaller file every line is checked before Arrow sees it
_TAIL_LINES = 30  # in which a footer may lie
_BLOCK_LINES = 4000  # Arrow parses a block at a time, and each block has an array for every column
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?|", re.ASCII) for mark in ".,"}


def _head(lines: Iterable[Line], how: Reading) -> list[Line]:
    head, cells = list[Line](), 0
    for line in lines:
        if any(line.cells):
            head.append(line)
            cells += len(line.cells)
        if (len(head) >= _HEAD_LINES or (cells > _HEAD_CELLS and len(head) > 4)) and line.number > (
            how.header or 0
        ) + 3:
            break
    return head


def _rewritten(lines: Iterable[Line], width: int, delimiter: str) -> tuple[bytes, list[int]]:
    """The lines that are not empty, all of one width, and their numbers."""
    out, numbers = io.StringIO(), []
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
    for line in lines:
        if any(line.cells) and not (line.cells[0].startswith("# ") or line.cells[0] == "#"):
            writer.writerow(cell.replace("\n", " ") for cell in squared(line, width))
            numbers.append(line.number)
    return out.getvalue().encode(errors="replace"), numbers


def _parsed(
    data: Text, delimiter: str, shape: tuple[int, int], sample: list[Line], how: Reading, source: str | None
) -> Any:
    """Columns that begin with plain numbers are parsed as such.

    If one does not go on so, all are left as text.
    """
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    lines, width = shape
    missing, names = missing_marks(how), list(map(str, range(width)))
    told, doubtful = decimal_mark(cell for line in sample for cell in line.cells)
    mark = how.decimal or told or "."
    spellings = [spelt for cell in missing for spelt in {cell, cell.upper(), cell.title()}]
    block = min(max(_BLOCK_LINES * (len(data) // max(lines, 1) + 1), 2**20), 2**30)

    def read(plain: list[bool]) -> Any:
        types = {
            name: pa.float64() if number else pa.large_string()
            for name, number in zip(names, plain, strict=True)
        }
        return arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, block_size=block),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(
                column_types=types, null_values=[*spellings, "NaN", *how.missing], decimal_point=mark
            ),
        )

    is_plain = lambda cell: _PLAIN[mark].fullmatch(cell) or cell.lower() in missing
    rows = [line.cells[:width] for line in sample if len(line.cells) >= width][
        : max(_HEAD_CELLS // 4 // width, 2)
    ]
    plain = [all(map(is_plain, cells)) for cells in zip(*rows, strict=True)] or [False] * width
    # Text must keep its say in the decimal mark, and a mark that it settles must hold for every column.
    settled = how.decimal or (
        told == "." or (told is None and doubtful is None and source != ";") or all(plain[1:]) and told
    )
    if settled or (source == "," and "," not in (doubtful or "") and told is None):
        with contextlib.suppress(pa.ArrowInvalid):
            return read(plain), mark
    return read([False] * width), None


def _grid(
    data: Text,
    numbers: Any,
    delimiter: str,
    names: list[str],
    sample: list[Line],
    how: Reading,
    source: str | None,
    notes: list[str],
) -> Grid | None:
    table, mark = _parsed(data, delimiter, (len(numbers), len(names)), sample, how, source)
    if table.num_rows != len(numbers):
        return None
    notes += ["decimal commas"] * (mark == "," and not how.decimal)
    if inside := int(numbers[-1] - numbers[0] + 1 - len(numbers)):
        notes.append(f"skipped {inside} empty row{'s' * (inside > 1)}")
    return grid_of(table, names, np.asarray(numbers), source)


def from_lines(lines: list[Line], how: Reading, source: str | None, notes: list[str]) -> Grid:
    """`source` is the delimiter that the lines were split by, if any."""
    head = _head(lines, how)
    names, start = arrange(head, how, notes)
    data, numbers = _rewritten((line for line in lines if line.number >= start), len(names), ",")
    grid = _grid(
        data, numbers, ",", names, [line for line in head if line.number >= start], how, source, notes
    )
    assert grid is not None
    return grid


def _in_bulk(content: str, delimiter: str, how: Reading, notes: list[str]) -> Grid | None:
    """None unless every line between the header and the last few is one row of the usual width."""
    import pyarrow as pa

    head = _head(text.lines_of(text.head_of(content, 6 + (how.header or 0)), delimiter, False), how)
    names, start = arrange(head, how, notes)
    stored, mark = content.encode(errors="replace"), delimiter.encode()
    begin, end = 0, len(stored)
    for _ in range(start - 1):
        begin = stored.find(b"\n", begin) + 1
    for _ in range(min(_TAIL_LINES, _HEAD_CELLS // len(names) + 2)):
        end = max(stored.rfind(b"\n", begin, end), begin)
    empty_row, end = b"\n" + mark * (len(names) - 1) + b"\n", end + 1
    if end == begin + 1 or stored.find(empty_row, begin, end) >= 0 or mark + b' "' in stored[: begin + 2**16]:
        return None
    after = start + stored.count(b"\n", begin, end)
    last_lines = text.lines_of(stored[end:].decode(), delimiter, True)
    tail, numbers = _rewritten(
        (Line(after + line.number - 1, line.cells) for line in last_lines), len(names), delimiter
    )
    # Copying the text would cost a third as much as parsing it.
    whole = memoryview(stored)
    data = whole[begin:] if tail == stored[end:] else b"".join([whole[begin:end], tail])
    numbered = np.concatenate([np.arange(start, after), np.array(numbers, int)])
    sample = [line for line in head if line.number >= start]
    try:
        return _grid(data, numbered, delimiter, names, sample, how, delimiter, notes)
    except pa.ArrowInvalid:
        return None


def from_text(raw: bytes, how: Reading, notes: list[str]) -> Grid:
    content, delimiter, description = text.dialect(raw, how)
    notes.append(description)
    if delimiter != " " and delimiter.isascii() and len(content) > _IN_BULK_FROM:
        more = list[str]()
        if (grid := _in_bulk(content, delimiter, how, more)) is not None:
            notes += more
            return grid
    return from_lines(list(text.lines_of(content, delimiter, True)), how, delimiter, notes)
