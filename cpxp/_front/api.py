"""The entry points. They add labels to the tasks, which know only arrays."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._backends import choose
from .._tasks import detect as _detect
from .._tasks import locate as _locate
from .._tasks import segment as _segment
from .._tasks.bad_cells import BadCell
from .._tasks.change_point import ChangePoint
from .._tasks.detect import Detection
from .._tasks.inputs import leading
from .._tasks.methods import IID, Adaptive, Inspect, Method, as_method, uses
from .._tasks.options import flag, one_of, whole_number
from .._tasks.segmentation import Segmentation
from . import files
from .regressors import separated
from .stacks import column_by_column, labelled, laid_out
from .tables import Reading, Table
from .tables.absent import FILLS

DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _several(value: Any) -> tuple[Any, ...]:
    return (
        ()
        if value is None
        else (value,)
        if isinstance(value, str) or not hasattr(value, "__iter__")
        else tuple(value)
    )


def _labelled(
    task: Callable[..., Any],
    x: Any,
    axes: tuple[Any, Any],
    names: tuple[Any, ...],
    each: bool,
    **options: Any,
) -> Any:
    (index, series, named), (time_axis, column_axes) = map(_several, names), axes
    if hasattr(x, "columns") and isinstance(column_axes, tuple | list) and not column_axes:
        if task is _segment.segment:
            raise ValueError(
                "column_axes=() makes each column a series of its own. Call segment on each in turn."
            )
        each, column_axes = True, None
    how = Reading(index=index, series=series, values=named)
    values, labels, time_axis = laid_out(x, time_axis, column_axes, how, options["nan_policy"] == "omit")
    values, labels, options["covariates"] = separated(values, labels, options["covariates"])
    if flag("each", each):
        values, labels, time_axis = column_by_column(values, time_axis), replace(labels, each=True), None
    if options["nan_policy"] is None:
        takes_gaps = not (task is _locate.locate and uses(as_method(options["method"]), Inspect))
        options["nan_policy"] = "omit" if isinstance(x, Table) and takes_gaps else "raise"
    try:
        with choose(leading(values)).on_device():
            result = task(values, time_axis=time_axis, **options)
    except BadCell as error:
        raise error.named(labels) from None
    return labelled(result, labels)


def reading(no_header: bool = False, **flags: Any) -> Reading:
    """The options of `read`, checked."""
    how = Reading(**flags)
    header = None if how.header is None else whole_number("header", how.header, 0)
    checked: dict[str, Any] = {name: flag(name, flags[name]) for name in ("no_index", "sort", "keep_codes")}
    checked |= {name: _several(flags[name]) for name in ("columns", "exclude", "index", "series", "values")}
    return replace(
        how,
        **checked,
        transpose=flag("transpose", how.transpose) or None,
        decimal=how.decimal and DECIMALS[one_of("decimal", how.decimal, DECIMALS)],
        header=0 if flag("no_header", no_header) else header,
        date_order=how.date_order and one_of("date_order", how.date_order, ("dmy", "mdy", "ymd")),
        missing=tuple(map(str, _several(how.missing))),
        absent=how.absent and one_of("absent", how.absent, FILLS),
    )


def read(
    path: str | os.PathLike[str],
    *,
    columns: Any = None,
    exclude: Any = None,
    transpose: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    no_header: bool = False,
    index: Any = None,
    no_index: bool = False,
    series: Any = None,
    values: Any = None,
    sort: bool = False,
    date_order: str | None = None,
    missing: Any = None,
    keep_codes: bool = False,
    absent: str | None = None,
    sheet: str | None = None,
    array: str | None = None,
    time_axis: int | None = None,
) -> Table:
    """Read a file as the command line does. Any task takes the result.

    The options are the command line's reading flags, and are needed only where the file can be read in two
    ways: the error then names one. `columns`, `exclude`, `index`, `series`, `values` and `missing` take one
    name or a list.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must name a file, not be a {type(path).__name__}. A task takes data in memory as it is."
        )
    flags = dict(locals())
    return files.read(flags.pop("path"), reading(**flags))


def locate(
    x: Any,
    *,
    method: str | Method = "adaptive",
    each: bool = False,
    covariates: Any = None,
    nan_policy: str | None = None,
    time_axis: int | str | None = None,
    column_axes: Any = None,
    index: Any = None,
    series: Any = None,
    values: Any = None,
    backend: str | None = None,
    memory: int | str | None = None,
) -> ChangePoint:
    """Locate the main change in the mean. The result's `pattern` says whether there is one, and of what kind.

    Parameters
    ----------
    x : array (..., T, p) or (T,)
        Time runs down the rows, and any leading axes are a batch. It may be an array of any backend, a
        pandas, Polars, Arrow or xarray object, the result of `read`, a sparse matrix, or anything with a
        shape and slicing, which is read in blocks. A dict or other tree of arrays has time first in every
        leaf, and `support`, `shift` and the means come back as such trees.
    method : "adaptive", "iid", "plugin", "inspect", or an `Adaptive`, `IID`, `PlugIn` or `Inspect`
    each : bool
        Give every column its own change. The result is a batch, whose `to_dataframe` has a row for each.
    covariates : array (T, k) or (T,), or names of columns, optional
        Known regressors, such as holidays or load. Their effect on each column is not a change.
    nan_policy : "raise" or "omit"
        "omit" treats NaN and masked cells as missing. The default is "raise", or "omit" for the result of
        `read`.
    time_axis : int, optional
        The axis that is time, if it is not the last but one. No copy is made.
    column_axes : tuple of int, optional
        Axes that together are the columns, as those of an image are. `support` and `shift` have their shape.
    index, series, values : column names, optional
        For a data frame that can be read in two ways: the column that tells the time; and in a long table,
        the one that names the series and the one that holds the numbers.
    backend : "numpy", "jax", "cupy", "torch" or "auto", optional
        Where to work, and where the result lives. By default, where `x` is. "auto" takes a usable GPU.
    memory : int or str, optional
        A budget for the blocks of data in flight, in bytes or as a size such as "2GB".

    Examples
    --------
    >>> truth = cpxp.simulate(T=200, p=1000, tau=70, scale=3, rng=0)
    >>> fit = cpxp.locate(truth.x)
    >>> int(fit.tau), [int(end) for end in fit.confidence_interval(0.95)]
    (70, [70, 70])
    """
    return _labelled(
        _locate.locate,
        x,
        (time_axis, column_axes),
        (index, series, values),
        each,
        covariates=covariates,
        method=method,
        nan_policy=nan_policy,
        backend=backend,
        memory=memory,
    )


def detect(
    x: Any,
    *,
    method: str | Adaptive | IID = "adaptive",
    n_resamples: int | None = None,
    serial: bool = True,
    rng: Any = 0,
    each: bool = False,
    covariates: Any = None,
    nan_policy: str | None = None,
    time_axis: int | str | None = None,
    column_axes: Any = None,
    index: Any = None,
    series: Any = None,
    values: Any = None,
    backend: str | None = None,
    memory: int | str | None = None,
) -> Detection:
    """Test "no change" against any change in the mean, in one column, a few or all.

    Parameters
    ----------
    x, each, covariates, nan_policy, time_axis, column_axes, index, series, values, backend, memory
        As for `locate`.
    method : "adaptive", "iid", "permutation", or an `Adaptive` or `IID`
        "permutation" is exact if the rows are exchangeable when nothing changes, as samples or embeddings
        are. It is wrong for a series with autocorrelation, a trend or a season.
    n_resamples : int, optional
        The permutations, by default 999. The other methods draw none, but if it is given they too report no
        p-value below 1 / (n_resamples + 1).
    serial : bool
        Whether "adaptive" allows for autocorrelation and seasons.
    rng : int, numpy.random.Generator, JAX key or None
        For the permutations.

    Examples
    --------
    >>> cpxp.detect(cpxp.simulate(T=200, p=100, rng=0).x)
    Detection: the mean changed (p < 0.001)
    """
    reading = {"nan_policy": nan_policy, "backend": backend, "memory": memory}
    return _labelled(
        _detect.detect,
        x,
        (time_axis, column_axes),
        (index, series, values),
        each,
        covariates=covariates,
        method=method,
        n_resamples=n_resamples,
        serial=serial,
        rng=rng,
        **reading,
    )


def segment(
    x: Any,
    *,
    level: float = 0.05,
    min_size: int | None = None,
    max_changes: int | None = None,
    n_changes: int | None = None,
    method: str | Method = "adaptive",
    covariates: Any = None,
    nan_policy: str | None = None,
    time_axis: int | str | None = None,
    column_axes: Any = None,
    index: Any = None,
    series: Any = None,
    values: Any = None,
    backend: str | None = None,
    memory: int | str | None = None,
) -> Segmentation:
    """Find all the changes in the mean of one data set. It cannot be traced by `jax.jit`.

    Parameters
    ----------
    x, covariates, nan_policy, time_axis, column_axes, index, series, values, backend, memory
        As for `locate`, without batch axes.
    level : float
        The significance level: about the most that the chance of a false change should be.
    min_size : int, optional
        The fewest rows in a segment. By default five, or two in the first and the last.
    max_changes : int, optional
        Keep no more than this many, dropping the weakest.
    n_changes : int, optional
        The number of changes, if it is known.
    method : "adaptive" or `Adaptive`

    Examples
    --------
    >>> x = cpxp.simulate(T=300, p=50, scale=0, rng=0).x
    >>> x[100:220, :5] += 3
    >>> cpxp.segment(x).taus
    array([100, 220])
    """
    counts = {"min_size": min_size, "max_changes": max_changes, "n_changes": n_changes}
    reading = {"nan_policy": nan_policy, "backend": backend, "memory": memory}
    return _labelled(
        _segment.segment,
        x,
        (time_axis, column_axes),
        (index, series, values),
        False,
        covariates=covariates,
        level=level,
        method=method,
        **counts,
        **reading,
    )
