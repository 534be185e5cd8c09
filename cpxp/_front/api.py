"""The three entry points. They add labels to the tasks, which know only arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._tasks import detect as _detect
from .._tasks import locate as _locate
from .._tasks import segment as _segment
from .._tasks.change_point import ChangePoint
from .._tasks.detect import Detection
from .._tasks.inputs import BadCell
from .._tasks.labels import printable
from .._tasks.methods import Method
from .._tasks.segmentation import Segmentation
from .frames import unwrap


def _labelled(task: Callable[..., Any], x: Any, time_axis: int | None, **options: Any) -> Any:
    values, labels, time_axis = unwrap(x, time_axis)
    try:
        result = task(values, time_axis=time_axis, **options)
    except BadCell as error:
        value, masked, member, row, column = error.args
        name = lambda i, names: f"{i} ({printable(names[i])})" if names else i
        raise BadCell(value, masked, member, name(row, labels.rows), name(column, labels.columns)) from None
    return replace(result, _labels=labels) if hasattr(result, "_labels") else result


def locate(
    x: Any,
    *,
    method: str | Method = "adaptive",
    nan_policy: str = "raise",
    time_axis: int | None = None,
    backend: str | None = None,
    memory: int | str | None = None,
) -> ChangePoint:
    """Locate one change in the mean. It assumes that there is one: `detect` tests that.

    Parameters
    ----------
    x : array (..., T, p) or (T,)
        Time runs down the rows, and any leading axes are a batch. It may be an array of any backend, a
        pandas, Polars or xarray object, or anything with a shape and slicing, which is read in blocks.
    method : "adaptive", "plugin", "inspect", or an `Adaptive`, `PlugIn` or `Inspect`
    nan_policy : "raise" or "omit"
        "omit" treats NaN and masked cells as missing.
    time_axis : int, optional
        The axis that is time, if it is not the last but one. No copy is made.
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
        _locate.locate, x, time_axis, method=method, nan_policy=nan_policy, backend=backend, memory=memory
    )


def detect(
    x: Any,
    *,
    n_resamples: int = 199,
    serial: bool = True,
    rng: Any = 0,
    nan_policy: str = "raise",
    time_axis: int | None = None,
    backend: str | None = None,
    memory: int | str | None = None,
) -> Detection:
    """Test "no change" against a change in one column, a few or all, by permutation.

    Parameters
    ----------
    x, nan_policy, time_axis, backend, memory
        As for `locate`.
    n_resamples : int
        The number of shuffled orders. The time is proportional to it.
    serial : bool
        Allow for serial dependence.
    rng : int, numpy.random.Generator, JAX key or None

    Examples
    --------
    >>> float(cpxp.detect(cpxp.simulate(T=200, p=100, rng=0).x).pvalue)
    0.005
    """
    reading = {"nan_policy": nan_policy, "backend": backend, "memory": memory}
    return _labelled(_detect.detect, x, time_axis, n_resamples=n_resamples, serial=serial, rng=rng, **reading)


def segment(
    x: Any,
    *,
    level: float = 0.05,
    min_size: int | None = None,
    max_changes: int | None = None,
    n_changes: int | None = None,
    method: str | Method = "adaptive",
    nan_policy: str = "raise",
    time_axis: int | None = None,
    backend: str | None = None,
    memory: int | str | None = None,
) -> Segmentation:
    """Find all the changes in the mean of one data set. It cannot be traced by `jax.jit`.

    Parameters
    ----------
    x, nan_policy, time_axis, backend, memory
        As for `locate`, without batch axes.
    level : float
        The significance level: about the most that the chance of a false change should be.
    min_size : int
        The fewest rows in a segment.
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
    return _labelled(_segment.segment, x, time_axis, level=level, method=method, **counts, **reading)
