"""Pictures of a change or a segmentation."""

import datetime
import importlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from .._backends import Window, to_host
from .._panel import Source
from .._tasks.change_point import ChangePoint, Status
from .._tasks.inputs import accept
from .._tasks.labels import Labels, printable, strongest
from .._tasks.options import one_of
from .._tasks.segmentation import Segmentation
from .frames import unwrap

PANELS = ("projection", "scan", "columns")
_MOST_POINTS, _MOST_COLUMNS = 1500, 16
_INK, _ACCENT = "#33475b", "#d1495b"


def matplotlib_module(name: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{name}")
    except ImportError:
        raise ImportError('Plots need Matplotlib. Run pip install ".[plot]" in the cpxp folder.') from None


class _Change(NamedTuple):
    fit: ChangePoint
    offset: int  # the row at which the fit's own arrays begin
    tau: int
    low: int
    high: int
    rows: range  # the stretch that this change is drawn over


class _Picture(NamedTuple):
    changes: list[_Change]
    labels: Labels
    shape: tuple[int, int]
    edges: np.ndarray  # where each row begins on the horizontal axis, and where the last one ends
    dated: bool
    title: str


def _positions(labels: Labels, rows: int) -> tuple[np.ndarray, bool]:
    stamps = [
        label.to_timestamp() if hasattr(label, "to_timestamp") else label for label in labels.rows or ()
    ]
    if not stamps or not isinstance(stamps[0], datetime.date) or stamps[0] == stamps[-1]:
        return np.arange(rows + 1.0), False
    local = [s.replace(tzinfo=None) for s in stamps] if getattr(stamps[0], "tzinfo", None) else stamps
    days = np.maximum.accumulate(matplotlib_module("dates").date2num(local))
    return np.append(days, days[-1] + (days[-1] - days[0]) / (rows - 1)), True


def _describe(result: ChangePoint | Segmentation, level: float) -> _Picture:
    if isinstance(result, ChangePoint):
        if result.tau.ndim:
            raise ValueError("plot draws one data set. Locate a single member of the batch.")
        shape, found = (result.projection.shape[0], result.shift.shape[0]), int(result.status) == Status.OK
        ends = [int(end) for end in result.confidence_interval(level)]
        changes = [_Change(result, 0, int(result.tau), ends[0], ends[1], range(shape[0]))] * found
    elif isinstance(result, Segmentation):
        shape, taus = (result._rows, result.means.shape[1]), to_host(result.taus).tolist()
        cuts = [0, *((a + z) // 2 for a, z in itertools.pairwise(taus)), shape[0]]
        lows, highs = (to_host(end).tolist() for end in result.confidence_interval(level))
        each = zip(result._fits, result._offsets, taus, lows, highs, itertools.pairwise(cuts), strict=False)
        changes = [_Change(*fields, range(*span)) for *fields, span in each]  # type: ignore[call-arg]
    else:
        raise TypeError(f"plot takes the result of locate or segment, not {type(result).__name__}.")
    name = lambda row: printable(result._labels.row(np.array(row)))
    title = f"{len(changes)} changes, with {100 * level:g}% intervals" if changes else "No change found"
    if len(changes) == 1:
        c = changes[0]
        title = f"Change at {name(c.tau)} ({100 * level:g}% interval {name(c.low)} to {name(c.high)})"
    return _Picture(changes, result._labels, shape, *_positions(result._labels, shape[0]), title)


def _line(ax: Any, picture: _Picture, rows: np.ndarray, y: np.ndarray) -> None:
    """A long series is drawn as the range and the mean of each bin."""
    x, most = picture.edges[rows], max(50, _MOST_POINTS // len(picture.changes))
    if len(x) <= most:
        ax.plot(x, y, color=_INK, linewidth=0.9, marker=".", markersize=4 * (picture.shape[0] < 80))
        return
    starts = np.linspace(0, len(x), most // 2, endpoint=False).astype(int)
    ax.fill_between(
        x[starts],
        np.fmin.reduceat(y, starts),
        np.fmax.reduceat(y, starts),
        color=_INK,
        alpha=0.2,
        linewidth=0,
    )
    ax.plot(x[starts], _bin_means(y, starts), color=_INK, linewidth=0.9)


def _bin_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    counts = np.add.reduceat(np.isfinite(values) * 1.0, starts, axis=-1)
    return np.add.reduceat(np.nan_to_num(values), starts, axis=-1) / np.where(counts > 0, counts, np.nan)


def _projection(ax: Any, picture: _Picture) -> None:
    """Each of several changes has its own projection, drawn halfway to its neighbours.

    The pieces are joined at their levels, so that the only steps are changes, and each steps the way that
    its strongest column does.
    """
    joint = None
    for c in picture.changes:
        rows = np.array(c.rows)
        series, weight = (to_host(a)[rows - c.offset] for a in (c.fit.projection, c.fit._row_weight))
        if len(picture.changes) > 1 and to_host(c.fit.shift)[to_host(c.fit._strength).argmax()] < 0:
            series = -series
        sides = (weight * (rows < c.tau), weight * (rows >= c.tau))
        levels = np.array([series @ side / max(side.sum(), 1e-30) for side in sides])
        lift = 0 if joint is None else joint - levels[0]
        _line(ax, picture, rows, np.where(weight > 0, series + lift, np.nan))
        for level, span in zip(levels + lift, ([c.rows.start, c.tau], [c.tau, c.rows.stop]), strict=True):
            ax.plot(picture.edges[span], [level] * 2, color=_ACCENT, linewidth=2)
        joint = levels[1] + lift
    ax.set_ylabel("projection on the jump")


def _scan(ax: Any, picture: _Picture) -> None:
    for c in picture.changes:
        taus = np.array(c.rows)[1:]
        loss = to_host(c.fit.loss)[taus - c.offset - 1]
        _line(ax, picture, taus, loss - loss.min())
    ax.set_ylabel("loss")


def _moved_most(picture: _Picture) -> list[int]:
    """Each change's strongest columns in turn. If none stands out, the nearest to doing so."""
    ranked = []
    for c in picture.changes:
        strength, support = to_host(c.fit._strength), to_host(c.fit.support)
        ranked.append(
            strongest(support if support.any() else strength > 0, strength)[:_MOST_COLUMNS].tolist()
        )
    in_turn = [j for group in itertools.zip_longest(*ranked) for j in group if j is not None]
    chosen = set(list(dict.fromkeys(in_turn))[:_MOST_COLUMNS])
    in_order = [j for j in dict.fromkeys(itertools.chain(*ranked)) if j in chosen]
    return in_order or list(range(min(picture.shape[1], _MOST_COLUMNS)))


def _columns(ax: Any, picture: _Picture, source: Source) -> None:
    (rows, columns), chosen = picture.shape, _moved_most(picture)
    with source.b.scope():
        values = np.stack(
            [to_host(source.read(Window.whole(rows), Window(j, 1, columns)))[:, 0] for j in chosen]
        )
    masked = np.ma.masked_invalid(values.astype(float))
    masked = masked - masked.mean(axis=1, keepdims=True)
    starts = np.unique(np.linspace(0, rows, _MOST_POINTS // 2, endpoint=False).astype(int))
    binned = _bin_means(
        (masked / np.maximum(masked.std(axis=1, keepdims=True), 1e-300)).filled(np.nan), starts
    )
    limit = float(np.percentile(np.abs(np.nan_to_num(binned)), 99)) or 1.0
    edges = picture.edges[np.append(starts, rows)], np.arange(len(chosen) + 1)
    mesh = ax.pcolormesh(*edges, binned, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    ax.set_facecolor("0.8")
    names = [printable(picture.labels.column(j)) for j in chosen]
    short = [name if len(name) <= 28 else f"{name[:27]}…" for name in names]
    ax.set_yticks(np.arange(len(chosen)) + 0.5, short, fontsize=8, parse_math=False, usetex=False)
    ax.set_ylim(len(chosen), 0)
    ax.figure.colorbar(mesh, cax=ax.inset_axes([1.01, 0, 0.015, 1]), label="standard deviations")


def _time_axis(ax: Any, picture: _Picture, shade: bool) -> None:
    edges, rows = picture.edges, picture.labels.rows
    for c in picture.changes:
        ax.axvline(edges[c.tau], color=_ACCENT if shade else "black", linewidth=1)
        if shade:
            pad = (edges[c.tau] - edges[c.tau - 1]) / 2
            ax.axvspan(edges[c.low] - pad, edges[c.high] + pad, color=_ACCENT, alpha=0.18, linewidth=0)
    ax.set_xlim(edges[0], edges[-1])
    if picture.dated:
        dates = matplotlib_module("dates")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=10))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif rows:
        ticks = np.unique(np.linspace(0, len(rows) - 1, 7).round().astype(int))
        ax.set_xticks(ticks, [printable(rows[i])[:16] for i in ticks], parse_math=False, usetex=False)
    else:
        ax.set_xlabel("row")


def plot(
    result: ChangePoint | Segmentation,
    x: Any = None,
    *,
    panel: str | None = None,
    ax: Any = None,
    level: float = 0.95,
    time_axis: int | None = None,
) -> Any:
    """Draw a result of `locate` or `segment`, and return the Matplotlib figure.

    Parameters
    ----------
    result : ChangePoint or Segmentation
    x : optional
        The data, for the heat map. Only the columns that are shown are read.
    panel : "projection", "scan" or "columns", optional
        The projected series with its levels, the loss, or a heat map of the columns that moved most.
        By default all that can be drawn, or the projection alone on a given `ax`.
    ax : matplotlib.axes.Axes, optional
    level : float
        Of the shaded interval.
    time_axis : int, optional
        As it was given to `locate` or `segment`.
    """
    default = PANELS[: 1 if ax is not None else 2 if x is None else 3]
    panels = default if panel is None else (one_of("panel", panel, PANELS),)
    picture, source = _describe(result, level), None
    if "columns" in panels:
        if x is None:
            raise ValueError("The heat map needs the data. Call plot(result, x).")
        values, _, time_axis = unwrap(x, time_axis)
        data = accept(values, time_axis=time_axis, nan_policy="omit", backend=None, memory=None, least_rows=2)
        if data.shape != picture.shape:
            raise ValueError(
                f"x is {data.shape} but the result is for {picture.shape}. Pass the same data and time_axis."
            )
        source = Source(data.b, data.array, data.time_axis)
        if panel is None and not picture.changes:
            panels = ("columns",)
    axes = [ax]
    if ax is None:
        heights = [{"projection": 2.4, "scan": 1.4, "columns": 2.8}[name] for name in panels]
        layout = {"sharex": True, "squeeze": False, "layout": "constrained", "height_ratios": heights}
        axes = matplotlib_module("pyplot").subplots(len(panels), figsize=(9, sum(heights) + 0.6), **layout)[
            1
        ][:, 0]
    for name, axis in zip(panels, axes, strict=True):
        if source is not None and name == "columns":
            _columns(axis, picture, source)
        else:
            (_projection if name == "projection" else _scan)(axis, picture)
        _time_axis(axis, picture, shade=name != "columns")
    for axis in axes[:-1]:
        axis.set_xlabel("")
    axes[0].set_title(picture.title, parse_math=False, usetex=False)
    return axes[0].figure
