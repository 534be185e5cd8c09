"""Telling a file's format from its first bytes, and opening it."""

import bz2
import gzip
import io
import lzma
import os
import sys
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._tasks.inputs import require_room
from ..extras import optional
from ..tables import Grid, Reading, Table, interpret
from ..tables.reading import quoted
from . import arrays, body, opening
from .arrow import grid_of
from .layout import Line
from .opening import damage, one_of, within_limit

_PACKED: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip),
    b"BZh9": ("bzip2", bz2),
    b"\xfd7zXZ": ("xz", lzma),
}
_DEEPEST = 3  # archives within archives
_FEWEST_NUMBERS = 4  # on a sheet that holds a table, and not only notes


def _cell(value: Any, decimal: str | None) -> str:
    if isinstance(
        value, float
    ):  # with an exponent, so that its point is never taken for a thousands separator
        return (
            str(int(value))
            if value.is_integer()
            else np.format_float_scientific(value).replace(".", decimal or ".")
        )
    return "" if value is None else str(value).strip()


def _xlsx(file: IO[bytes], how: Reading, notes: list[str]) -> Grid:
    openpyxl = optional("openpyxl", "files", "Reading xlsx")
    with damage("xlsx"), warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            if how.sheet in (None, sheet.title) or how.sheet not in book.sheetnames:
                sheets[sheet.title] = list(sheet.values)
    used = [name for name, rows in sheets.items() if any(value is not None for row in rows for value in row)]
    tables = [
        name
        for name in used
        if sum(any(isinstance(v, int | float) for v in row) for row in sheets[name]) >= _FEWEST_NUMBERS
    ]
    wide = [
        name
        for name in used
        if any(sum(isinstance(v, int | float) for v in row) >= _FEWEST_NUMBERS for row in sheets[name])
    ]
    name = one_of(used, how.sheet, "--sheet", list(dict.fromkeys(tables + wide)))
    rows = [[_cell(value, how.decimal) for value in row] for row in sheets[name]]
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    width = max(map(len, rows))
    notes.append(f"xlsx, sheet {quoted(name)}")
    lines = [Line(number, (row + [""] * width)[margin:width]) for number, row in enumerate(rows, 1)]
    return body.from_lines(lines, how, None, notes)


def _columnar(file: IO[bytes], kind: str, how: Reading) -> Grid:
    from pyarrow import feather, parquet

    with damage(kind):
        source = parquet.ParquetFile(file) if kind == "Parquet" else None
    if source is not None:
        require_room(16 * source.metadata.num_rows * source.metadata.num_columns, "This table")
    with damage(kind):
        table = feather.read_table(file) if source is None else source.read()
    if not table.num_rows:
        raise ValueError("The file has no rows of data.")
    stored_index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names = table.column_names
    table = table.select(sorted(range(len(names)), key=lambda i: names[i] not in stored_index))
    grid = grid_of(table, table.column_names, np.arange(1, table.num_rows + 1))
    marks = [float(mark) for mark in how.missing if mark.lstrip("-").replace(".", "", 1).isdigit()]
    return replace(grid, block=np.where(np.isin(grid.block, marks), np.nan, grid.block).astype(float))


def _unpacked(file: IO[bytes], how: Reading, note: str, depth: int) -> Table:
    if depth > _DEEPEST:
        raise ValueError("The file is an archive within archives. Unpack it first.")
    with damage(note.split(",")[0]):
        raw = file.read(opening.TEXT_LIMIT + 1)
    within_limit(len(raw), exact=False)
    table = _dispatch(io.BytesIO(raw), None, how, depth + 1)
    return replace(table, _labels=replace(table._labels, notes=(note, *table.notes)))


def _zip(file: IO[bytes], how: Reading, depth: int) -> Table:
    with damage("xlsx or .npz or zip"):
        archive = zipfile.ZipFile(file)
    members = {
        m.filename: m
        for m in archive.infolist()
        if not m.is_dir() and not Path(m.filename).name.startswith(".")
    }
    if members and all(name.endswith(".npy") for name in members):
        return arrays.npz(archive, how)
    if any(name.startswith("xl/") for name in members):
        within_limit(sum(member.file_size for member in members.values()))
        notes = list[str]()
        return _checked(interpret(_xlsx(file, how, notes), how, notes))
    if "content.xml" in members:
        raise ValueError("The file is an OpenDocument spreadsheet. Save it as xlsx or CSV.")
    data = [
        name for name in members if not Path(name).name.lower().startswith(("readme", "licen", "metadata"))
    ]
    name = one_of(list(members), how.array, "--array", data)
    within_limit(members[name].file_size)
    with damage("zip"):
        member = archive.open(name)
    with member:
        return _unpacked(member, replace(how, array=None), f"zip, member {quoted(name)}", depth)


def _checked(table: Table) -> Table:
    if (infinite := np.isinf(table.values)).any():
        row, column = np.argwhere(infinite)[0]
        place = (
            f"the row labelled {quoted(table.index[row])}" if table.index else f"row {row + 1} of the data"
        )
        raise ValueError(
            f"Column {quoted(table.columns[column])} is infinite in {place}. "
            "Correct it, or pass --missing inf."
        )
    return replace(table, values=np.ascontiguousarray(table.values, float))


def _dispatch(file: IO[bytes], path: Path | None, how: Reading, depth: int = 0) -> Table:
    head, size = file.read(520), file.seek(0, io.SEEK_END)
    file.seek(0)
    for magic, (kind, library) in _PACKED.items():
        if head.startswith(magic):
            with library.open(file) as packed:
                return _unpacked(packed, how, kind, depth)
    if head.startswith(b"\x93NUMPY"):
        return arrays.npy(path or file, how)
    if head.startswith(b"PK\x03\x04"):
        return _zip(file, how, depth)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted Excel workbook. Save it as plain xlsx or CSV.")
    if b"\x89HDF" in (head[:4], head[512:516]):
        return arrays.hdf5(path or file, how, head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return arrays.netcdf(path or file, how, "scipy")
    if head.startswith(b"MATLAB 5.0 MAT"):
        return arrays.mat(file, how)
    notes = list[str]()
    if head.startswith((b"PAR1", b"ARROW1")):
        notes.append("Parquet" if head.startswith(b"PAR1") else "Feather")
        return _checked(interpret(_columnar(file, notes[0], how), how, notes))
    within_limit(size)
    return _checked(interpret(body.from_text(file.read(), how, notes), how, notes))


def _piped(file: IO[bytes], how: Reading) -> Table:
    within_limit(len(raw := file.read(opening.TEXT_LIMIT + 1)), exact=False)
    return _dispatch(io.BytesIO(raw), None, how)


def read(name: str | os.PathLike[str], how: Reading) -> Table:
    """The numbers and labels in a file, or on standard input if `name` is "-"."""
    if name == "-":
        return _piped(sys.stdin.buffer, how)
    if any(Path(name, marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup")):
        return arrays.zarr(Path(name), how)
    with open(name, "rb") as file:
        return _dispatch(file, Path(name), how) if file.seekable() else _piped(file, how)
