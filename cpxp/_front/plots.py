"""Pictures of a change or a segmentation."""

import itertools
from typing import Any

import numpy as np

from .._backends import Window, to_host
from .._math.adaptive.inference import FAR
from .._panel import Source
from .._studies.results import Study
from .._tasks.change_point import ChangePoint
from .._tasks.columns import strongest
from .._tasks.inputs import accept
from .._tasks.labels import printable
from .._tasks.options import one_of
from .._tasks.results import Pattern
from .._tasks.segmentation import Segmentation
from .pictures import Change, Picture, describe, matplotlib_module
from .stacks import laid_out
from .study_plots import plot_study
from .tables import Reading

_HEIGHTS = {"projection": 2.4, "scan": 1.4, "columns": 2.8, "levels": 1.2}  # inches, in the order of drawing
_MOST_POINTS, _MOST_COLUMNS, _MOST_LEVELS = 1500, 16, 3
_INK, _ACCENT = "#33475b", "#d1495b"


def _line(ax: Any, picture: Picture, rows: np.ndarray, y: np.ndarray, pieces: int = 0) -> None:
    """A long series is drawn as the range and the mean of each bin."""
    x, most = picture.edges[rows], max(50, _MOST_POINTS // (pieces or len(picture.changes) or 1))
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


def _projection(ax: Any, picture: Picture) -> None:
    """Each of several changes has its own projection, drawn halfway to its neighbours.

    The pieces are joined at their levels, so that the only steps are changes, and each steps the way that
    its strongest column does.
    """
    joint = None
    for c in picture.changes:
        rows = np.array(c.rows)
        series, weight = (to_host(a)[rows - c.offset] for a in (c.fit.projection, c.fit._row_weight))
        if len(picture.changes) > 1 and to_host(c.fit.shift).ravel()[to_host(c.fit._strength).argmax()] < 0:
            series = -series
        (start, end), single = c.move, len(picture.changes) == 1
        sides = (weight * (rows < max(start, rows[0] + 1)), weight * (rows >= min(end, rows[-1])))
        levels = np.array([series @ side / max(side.sum(), 1e-30) for side in sides])
        lift = 0 if joint is None else joint - levels[0]
        _line(ax, picture, rows, np.where(weight > 0, series + lift, np.nan))
        joint = levels[1] + lift
        if single and int(c.fit.pattern) in (Pattern.TRANSIENT, Pattern.SEVERAL):
            continue  # two levels would not describe it
        spans = [([c.rows.start, start], levels[[0, 0]]), ([end, c.rows.stop], levels[[1, 1]])]
        for span, heights in spans + [([start, end], levels)] * (start < end):
            ax.plot(picture.edges[span], heights + lift, color=_ACCENT, linewidth=2)
    if (guess := picture.guess) is not None:
        series, weight = to_host(guess.fit.projection), to_host(guess.fit._row_weight)
        _line(ax, picture, np.array(guess.rows), np.where(weight > 0, series, np.nan))
    ax.set_ylabel("projection on the jump" if picture.changes else "projection on the best guess")


def _with_guess(picture: Picture) -> list[Change]:
    return picture.changes if picture.guess is None else [picture.guess]


def _scan(ax: Any, picture: Picture) -> None:
    for c in _with_guess(picture):
        taus = np.array(c.rows)[1:]
        loss = to_host(c.fit.loss)[taus - c.offset - 1]
        _line(ax, picture, taus, np.where(loss == FAR, np.nan, loss - loss.min()))  # those rows are ruled out
    ax.set_ylabel("loss")


def _moved_most(picture: Picture, most: int = _MOST_COLUMNS) -> list[int]:
    """Each change's strongest columns in turn. If none stands out, the nearest to doing so."""
    ranked = []
    for c in _with_guess(picture):
        strength, support = to_host(c.fit._strength), to_host(c.fit.support).ravel()
        ranked.append(
            strongest(support if support.any() else strength > 0, strength)[:_MOST_COLUMNS].tolist()
        )
    in_turn = [j for group in itertools.zip_longest(*ranked) for j in group if j is not None]
    chosen = set(list(dict.fromkeys(in_turn))[:most])
    in_order = [j for j in dict.fromkeys(itertools.chain(*ranked)) if j in chosen]
    return in_order or list(range(min(picture.shape[1], most)))


def _read(source: Source, column: int) -> np.ndarray:
    rows, columns = source.shape
    with source.b.scope():
        return to_host(source.read(Window.whole(rows), Window(column, 1, columns)))[:, 0].astype(float)


def _name(picture: Picture, column: int) -> str:
    name = printable(picture.labels.column(column))
    return name if len(name) <= 28 else f"{name[:27]}…"


def _levels(ax: Any, picture: Picture, source: Source, column: int) -> None:
    """One column in its own units. Its level steps or slopes only at the changes that it takes part in."""
    values, rows = _read(source, column), picture.shape[0]
    _line(ax, picture, np.arange(rows), values, 1)
    moves = [
        c.move for c in picture.changes if to_host(c.fit.support).ravel()[column] or picture.shape[1] == 1
    ]
    knots = np.maximum.accumulate([0, *itertools.chain(*moves), rows]).reshape(-1, 2)
    means = [_bin_means(values[min(a, rows - 1) : max(z, a + 1)], np.zeros(1, int))[0] for a, z in knots]
    ax.plot(picture.edges[knots.ravel()], np.repeat(means, 2), color=_ACCENT, linewidth=2)
    ax.set_ylabel(_name(picture, column), fontsize=8, parse_math=False, usetex=False)


def _columns(ax: Any, picture: Picture, source: Source) -> None:
    rows, chosen = picture.shape[0], _moved_most(picture)
    masked = np.ma.masked_invalid([_read(source, j) for j in chosen])
    masked = masked - masked.mean(axis=1, keepdims=True)
    starts = np.unique(np.linspace(0, rows, _MOST_POINTS // 2, endpoint=False).astype(int))
    binned = _bin_means(
        (masked / np.maximum(masked.std(axis=1, keepdims=True), 1e-300)).filled(np.nan), starts
    )
    limit = float(np.percentile(np.abs(np.nan_to_num(binned)), 99)) or 1.0
    edges = picture.edges[np.append(starts, rows)], np.arange(len(chosen) + 1)
    mesh = ax.pcolormesh(*edges, binned, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    ax.set_facecolor("0.8")
    short = [_name(picture, j) for j in chosen]
    ax.set_yticks(np.arange(len(chosen)) + 0.5, short, fontsize=8, parse_math=False, usetex=False)
    ax.set_ylim(len(chosen), 0)
    ax.figure.colorbar(mesh, cax=ax.inset_axes([1.01, 0, 0.015, 1]), label="standard deviations")


def _time_axis(ax: Any, picture: Picture, shade: bool) -> None:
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
    result: ChangePoint | Segmentation | Study,
    x: Any = None,
    *,
    panel: str | None = None,
    ax: Any = None,
    level: float = 0.95,
    time_axis: int | str | None = None,
    column_axes: Any = None,
) -> Any:
    """Draw a result of `locate` or `segment`, and return the Matplotlib figure.

    Parameters
    ----------
    result : ChangePoint or Segmentation
    x : optional
        The data, for the last two panels. Only the columns that are shown are read.
    panel : "projection", "scan", "columns" or "levels", optional
        The series along the jump, less any trend or season; the loss; a heat map of the columns that moved
        most; or the leading columns in their own units, with their fitted levels. By default all that can be
        drawn (the last for a segmentation only), or the projection alone on a given `ax`.
    ax : matplotlib.axes.Axes, optional
    level : float
        Of the shaded interval.
    time_axis, column_axes : optional
        As they were given to `locate` or `segment`.
    """
    if isinstance(result, Study):
        return plot_study(result, panel, ax)
    count = 1 if ax is not None else 2 if x is None else 3 + isinstance(result, Segmentation)
    names = list(_HEIGHTS)[:count] if panel is None else [one_of("panel", panel, _HEIGHTS)]
    picture, source = describe(result, level), None
    if {"columns", "levels"} & set(names):
        if x is None:
            raise ValueError(f"The {names[-1]} panel needs the data. Call plot(result, x).")
        values, _, axis = laid_out(x, time_axis, column_axes, Reading())
        data = accept(values, time_axis=axis, nan_policy="omit", backend=None, memory=None, least_rows=2)
        if data.shape != picture.shape:
            raise ValueError(
                f"x is {data.shape} but the result is for {picture.shape}. Pass the same data and axes."
            )
        source = Source(data.b, data.array, data.time_axis)
        if panel is None and not _with_guess(picture):
            names = names[2:]
    leading = _moved_most(picture, _MOST_LEVELS if ax is None else 1)
    panels = [(name, column) for name in names for column in (leading if name == "levels" else [0])]
    axes = [ax]
    if ax is None:
        heights = [_HEIGHTS[name] for name, _ in panels]
        layout = {"sharex": True, "squeeze": False, "layout": "constrained", "height_ratios": heights}
        axes = matplotlib_module("pyplot").subplots(len(panels), figsize=(9, sum(heights) + 0.6), **layout)[
            1
        ][:, 0]
    for (name, column), drawn in zip(panels, axes, strict=True):
        if source is not None and name == "levels":
            _levels(drawn, picture, source, column)
        elif source is not None and name == "columns":
            _columns(drawn, picture, source)
        else:
            (_projection if name == "projection" else _scan)(drawn, picture)
        _time_axis(drawn, picture, shade=name != "columns")
    for upper in axes[:-1]:
        upper.set_xlabel("")
    axes[0].set_title(picture.title, parse_math=False, usetex=False)
    return axes[0].figure
