"""An Arrow table as typed columns."""

from typing import Any

import numpy as np

from ..tables import Grid
from ..tables.grid import Time, dates, objects
from ..tables.written import key_of


def as_text(cells: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    try:
        cells = cells.cast(pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cells = pa.array(
            [None if cell is None else str(cell) for cell in cells.to_pylist()], pa.large_string()
        )
    return pc.utf8_trim_whitespace(pc.fill_null(cells, ""))


def _time(cells: Any) -> Time:
    import pyarrow as pa

    if pa.types.is_timestamp(cells.type) and cells.type.tz is None or pa.types.is_date(cells.type):
        return dates(cells.to_numpy())
    labels = cells.to_pylist()
    return Time(
        objects(labels),
        np.array([np.nan if label is None else key_of(label) for label in labels]),
        "date" if pa.types.is_timestamp(cells.type) else "clock",
    )


def grid_of(table: Any, names: list[Any], rows: np.ndarray, delimiter: str | None = None) -> Grid:
    import pyarrow as pa

    is_a, types = pa.types, table.schema.types
    tests = (is_a.is_floating, is_a.is_integer, is_a.is_decimal, is_a.is_boolean, is_a.is_null)
    numbers = {kind for kind in set(types) if any(test(kind) for test in tests)}
    numeric = [i for i, kind in enumerate(types) if kind in numbers]
    others = {i: table.column(i) for i, kind in enumerate(types) if kind not in numbers}
    times = {i: _time(cells) for i, cells in others.items() if is_a.is_temporal(cells.type)}
    narrow = bool(numbers) and all(
        kind.bit_width <= 16 or kind == pa.float32() for kind in numbers - {pa.null()}
    )
    real, part = pa.float32() if narrow else pa.float64(), table.select(numeric)
    if numbers - {real}:
        part = part.cast(pa.schema([(name, real) for name in part.column_names]), safe=False)
    pieces = [
        batch.to_tensor(null_to_nan=True).to_numpy() for batch in part.to_batches() if numeric and len(batch)
    ]
    block = np.concatenate(pieces) if pieces else np.empty((table.num_rows, len(numeric)))
    text = {i: as_text(cells) for i, cells in others.items() if i not in times}
    return Grid(names, rows, block, np.array(numeric, int), text, times, delimiter=delimiter)
