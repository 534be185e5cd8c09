"""Telling a file's format from its first bytes, and opening it."""

import contextlib
import gzip
import importlib
import io
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._tasks.labels import Labels, printable
from . import text
from .layout import arrange
from .numbers import MISSING
from .reading import Column, Line, Loaded, Reading
from .table import assemble, choose_columns

TEXT_LIMIT = 200 * 10**6  # bytes, once unpacked
_TOO_LARGE = (
    f"This table is over the limit of {TEXT_LIMIT // 10**6} MB for text, xlsx and piped input. "
    "Save it with numpy.save as .npy, which is read in place at any size."
)


@contextlib.contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Each library has its own errors for a broken file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"The file is not a sound {kind} file ({error}). Save or download it again."
        ) from None


def _library(name: str, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f'Reading {kind} needs an extra. Run pip install ".[files]" in the cpxp folder.'
        ) from None


def _within_limit(raw: bytes) -> bytes:
    if len(raw) > TEXT_LIMIT:
        raise ValueError(_TOO_LARGE)
    return raw


def _one_of(names: list[str], wanted: str | None, flag: str) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise ValueError("The file is empty.")
    raise ValueError(f"The file holds {', '.join(map(printable, names))}. Choose one with {flag}.")


def _from_array(array: np.ndarray, how: Reading, note: str) -> Loaded:
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise ValueError(
            f"The array has shape {array.shape} and type {array.dtype}. Save real numbers shaped (T, p)."
        )
    array = array[:, None] if array.ndim == 1 else array.T if how.transpose else array
    if not (how.columns or how.exclude):
        return Loaded(array, Labels(), [note])
    names = [str(j) for j in range(array.shape[1])]
    excluded = set(choose_columns(names, how.exclude, "--exclude"))
    kept = [
        j for j in choose_columns(names, how.columns, "--columns") or range(len(names)) if j not in excluded
    ]
    return Loaded(array[:, kept], Labels(None, tuple(kept)), [note])


def _npy(source: Path | IO[bytes], how: Reading) -> Loaded:
    mapped = isinstance(source, Path)
    with _damage("numeric .npy"):
        array = np.load(source, mmap_mode="r" if mapped else None, allow_pickle=False)
    return _from_array(array, how, ".npy" + ", memory-mapped" * mapped)


def _npz(file: IO[bytes], how: Reading) -> Loaded:
    with np.load(file, allow_pickle=False) as archive:
        name = _one_of(archive.files, how.array, "--array")
        with _damage("numeric .npz"):
            array = archive[name]
    return _from_array(array, how, f".npz, array '{printable(name)}'")


def _cell(value: Any, decimal: str | None) -> str:
    if isinstance(
        value, float
    ):  # with an exponent, so that its point is never taken for a thousands separator
        return str(int(value)) if value.is_integer() else f"{value:.17e}".replace(".", decimal or ".")
    return "" if value is None else str(value).strip()


def _from_lines(lines: list[Line], how: Reading, delimiter: str | None, note: str) -> Loaded:
    missing = MISSING | {token.strip().lower() for token in how.missing} if how.missing else MISSING
    notes = [note]
    return assemble(*arrange(lines, how, missing, notes), how, missing, delimiter, notes)


def _xlsx(file: IO[bytes], how: Reading) -> Loaded:
    openpyxl = _library("openpyxl", "xlsx")
    with _damage("xlsx"), warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        used = [s.title for s in book.worksheets if any(v is not None for row in s.values for v in row)]
    name = _one_of(used, how.sheet, "--sheet")
    with _damage("xlsx"), warnings.catch_warnings(action="ignore"):
        rows = [[_cell(value, how.decimal) for value in row] for row in book[name].values]
    width = max(map(len, rows))
    lines = [Line(number, row + [""] * (width - len(row))) for number, row in enumerate(rows, 1)]
    return _from_lines(lines, how, None, f"xlsx, sheet '{printable(name)}'")


def _parquet(file: IO[bytes], how: Reading) -> Loaded:
    arrow, parquet = _library("pyarrow", "Parquet"), _library("pyarrow.parquet", "Parquet")
    with _damage("Parquet"):
        table = parquet.ParquetFile(file).read()
    if not table.num_rows:
        raise ValueError("The file has no rows of data.")
    stored_index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    pairs = sorted(
        zip(table.column_names, table.columns, strict=True), key=lambda pair: pair[0] not in stored_index
    )
    if how.transpose:
        rows = zip(*([name, *cells.to_pylist()] for name, cells in pairs), strict=True)
        lines = [Line(n, [_cell(value, how.decimal) for value in row]) for n, row in enumerate(rows, 1)]
        return _from_lines(lines, how, None, "Parquet")
    columns = []
    for i, (name, cells) in enumerate(pairs):
        column, kind = Column(name, i, True), cells.type
        if (
            arrow.types.is_floating(kind) or arrow.types.is_integer(kind) or arrow.types.is_decimal(kind)
        ) and not how.missing:
            column.values = cells.cast(arrow.float64(), safe=False).to_numpy()
        else:
            column.cells = [_cell(value, how.decimal) for value in cells.to_pylist()]
        columns.append(column)
    missing = MISSING | {token.strip().lower() for token in how.missing}
    return assemble(columns, list(range(1, table.num_rows + 1)), how, missing, None, ["Parquet"])


def _dispatch(file: IO[bytes], path: Path | None, how: Reading) -> Loaded:
    head, size = file.read(8), file.seek(0, io.SEEK_END)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        with _damage("gzip"):
            raw = gzip.GzipFile(fileobj=file).read(TEXT_LIMIT + 1)
        loaded = _dispatch(io.BytesIO(_within_limit(raw)), None, how)
        loaded.notes[0] = f"gzipped {loaded.notes[0]}"
        return loaded
    if head.startswith(b"\x93NUMPY"):
        return _npy(path or file, how)
    if head.startswith(b"PAR1"):
        return _parquet(file, how)
    if head.startswith(b"PK\x03\x04"):
        with _damage("xlsx or .npz"):
            members = zipfile.ZipFile(file).infolist()
        file.seek(0)
        if all(member.filename.endswith(".npy") for member in members):
            return _npz(file, how)
        if not any(member.filename.startswith("xl/") for member in members):
            raise ValueError("The file is a zip archive, but not xlsx or .npz. Unpack it, or save it as CSV.")
        if sum(member.file_size for member in members) > TEXT_LIMIT:
            raise ValueError(_TOO_LARGE)
        return _xlsx(file, how)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old or encrypted Excel workbook. Save it as plain xlsx or CSV.")
    if head.startswith(b"\x89HDF"):
        raise ValueError(
            "The file is HDF5. Open it with h5py, and pass the data set to cpxp.locate in Python."
        )
    if size > TEXT_LIMIT:
        raise ValueError(_TOO_LARGE)
    lines, delimiter, note = text.split(file.read(), how)
    return _from_lines(lines, how, delimiter, note)


def read(name: str, how: Reading) -> Loaded:
    """The numbers and labels in a file, or on standard input if `name` is "-"."""
    if name == "-":
        return _dispatch(io.BytesIO(_within_limit(sys.stdin.buffer.read(TEXT_LIMIT + 1))), None, how)
    with open(name, "rb") as file:
        if file.seekable():
            return _dispatch(file, Path(name), how)
        return _dispatch(io.BytesIO(_within_limit(file.read(TEXT_LIMIT + 1))), None, how)
