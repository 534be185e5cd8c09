"""Taking the numbers and the labels out of pandas, Polars and xarray objects."""

import datetime
import itertools
from typing import Any, NamedTuple

import numpy as np

from .._tasks.labels import Labels, converters, printable


def _dataframe(rows: Any, columns: Any = None) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError('This needs pandas. Run pip install ".[pandas]" in the cpxp folder.') from None
    return pd.DataFrame(rows, columns=columns)


converters["dataframe"] = _dataframe


class Unwrapped(NamedTuple):
    values: Any
    labels: Labels
    time_axis: int | None


def unwrap(x: Any, time_axis: int | None) -> Unwrapped:
    """The bare array and its labels. Anything that is not a labelled object passes through."""
    libraries = {cls.__module__.partition(".")[0] for cls in type(x).__mro__}
    if "xarray" in libraries:
        found = _from_xarray(x, time_axis)
    elif libraries & {"pandas", "polars"}:
        read = _pandas_columns if "pandas" in libraries else _polars_columns
        found = _from_table(read(x), time_axis)
    else:
        return Unwrapped(x, Labels(), time_axis)
    require_time_order(found.labels.rows)
    return found


def _is_time(label: Any) -> bool:
    kinds = datetime.date | datetime.timedelta | datetime.time
    return isinstance(label, kinds) or type(label).__name__ == "Period" or hasattr(label, "calendar")


def require_time_order(rows: tuple[Any, ...] | None) -> None:
    if not rows or not any(map(_is_time, rows[:100])):
        return
    if (
        gap := next((i for i, label in enumerate(rows) if label is None or label != label), None)
    ) is not None:
        raise ValueError(f"Row {gap} has no date. Fill it in, or drop the row.")
    for i, (earlier, later) in enumerate(itertools.pairwise(rows)):
        if later < earlier:
            raise ValueError(
                f"The dates are out of order: row {i + 1} ({printable(later)}) comes after "
                f"{printable(earlier)}. Sort the rows by date, oldest first."
            )


class _Table(NamedTuple):
    """A data frame, in terms that both libraries can meet."""

    names: list[Any]
    kinds: list[str]  # "number", "date", or the name of another type
    row_labels: tuple[Any, ...] | None
    listed: Any  # position -> the column's values
    numbers: Any  # positions -> an array with NaN for missing cells


def _from_table(table: _Table, time_axis: int | None) -> Unwrapped:
    dates = [i for i, kind in enumerate(table.kinds) if kind == "date"]
    for i, (name, kind) in enumerate(zip(table.names, table.kinds, strict=True)):
        if kind != "number" and i not in dates[:1]:
            what = "is a second column of dates" if kind == "date" else f"is not numeric (it holds {kind})"
            raise TypeError(
                f"Column '{printable(name)}' {what}. Drop it, or convert it to numbers or to dates."
            )
    kept = [i for i, kind in enumerate(table.kinds) if kind == "number"]
    rows = tuple(table.listed(dates[0])) if dates else table.row_labels
    names = tuple(table.names[i] for i in kept)
    labels = Labels(names, rows) if time_axis in (1, -1) else Labels(rows, names)
    return Unwrapped(table.numbers(kept), labels, time_axis)


def _common_type(dtypes: set[Any]) -> Any:
    """What the bare array would have, so that the numbers are the same."""
    return np.result_type(np.float32, *dtypes) if dtypes else np.float64


def _pandas_columns(x: Any) -> _Table:
    import pandas as pd

    frame = x if isinstance(x, pd.DataFrame) else pd.Series(x).to_frame()

    def kind(i: int, dtype: Any) -> str:
        if dtype.kind in "fiub":
            return "number"
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
            return "date"
        inferred = pd.api.types.infer_dtype(frame.iloc[:, i])
        numeric = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
        return (
            "number"
            if inferred in numeric
            else "date"
            if inferred in ("date", "datetime")
            else f"{inferred} values"
        )

    def numbers(kept: list[int]) -> np.ndarray:
        part = frame if len(kept) == frame.shape[1] else frame.iloc[:, kept]
        dtypes = set(part.dtypes)
        dtype = _common_type(
            {
                np.float64 if d.kind == "O" else getattr(d, "numpy_dtype", getattr(d, "subtype", d))
                for d in dtypes
            }
        )
        if all(isinstance(d, np.dtype) and d.kind != "O" for d in dtypes):
            return part.to_numpy(dtype=dtype)
        return np.stack(
            [part.iloc[:, i].to_numpy(dtype=dtype, na_value=np.nan) for i in range(len(kept))], axis=1
        )

    index = None if frame.index.equals(pd.RangeIndex(len(frame))) else tuple(frame.index)
    kinds = [kind(i, dtype) for i, dtype in enumerate(frame.dtypes)]
    return _Table(list(frame.columns), kinds, index, lambda i: frame.iloc[:, i].tolist(), numbers)


def _polars_columns(x: Any) -> _Table:
    import polars as pl

    if isinstance(x, pl.LazyFrame):
        raise TypeError("x is a LazyFrame. Pass x.collect().")
    frame = x.to_frame() if isinstance(x, pl.Series) else x

    def kind(dtype: Any) -> str:
        if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
            return "number"
        return "date" if dtype in (pl.Date, pl.Datetime) else f"{dtype} values"

    def numbers(kept: list[int]) -> np.ndarray:
        if not kept:
            return np.empty((frame.height, 0))
        narrow = (pl.Float32, pl.Int8, pl.Int16, pl.UInt8, pl.UInt16, pl.Boolean)
        part = frame[:, kept]
        return part.cast(pl.Float32 if all(d in narrow for d in part.dtypes) else pl.Float64).to_numpy()

    return _Table(
        frame.columns, [kind(d) for d in frame.dtypes], None, lambda i: frame.to_series(i).to_list(), numbers
    )


def _from_xarray(x: Any, time_axis: int | None) -> Unwrapped:
    if not hasattr(x, "dtype"):
        raise TypeError("x is an xarray Dataset. Pass one of its variables, or x.to_dataarray().")
    if not x.ndim:
        return Unwrapped(x.data, Labels(), time_axis)
    if time_axis is None:
        dated = [
            i
            for i, dim in enumerate(x.dims)
            if dim in x.indexes and x.sizes[dim] and _is_time(x.indexes[dim][0])
        ]
        named = [i for i, dim in enumerate(x.dims) if str(dim).lower() == "time"]
        time_axis = (named or dated or [max(x.ndim - 2, 0)])[0]
    if not isinstance(time_axis, int | np.integer) or not -x.ndim <= time_axis < x.ndim:
        return Unwrapped(x.data, Labels(), time_axis)  # the task says what is wrong with it
    others = [dim for dim in x.dims if dim != x.dims[time_axis]]
    along = lambda dim: tuple(x.indexes[dim]) if dim in x.indexes else None
    columns = along(others[-1]) if others else None if x.name is None else (x.name,)
    return Unwrapped(x.data, Labels(along(x.dims[time_axis]), columns), time_axis)
