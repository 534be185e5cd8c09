"""All the changes. The number of them is data, so this part is steered from the host.

A series that is short enough is one view. A longer one is cut into overlapping views, and then again with its
rows pooled more and more, so that the cost grows in proportion to the rows. The closest view of a change
places it.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import Array, Backend, tree_map
from .._panel import Panel
from .adaptive import best_row, summary
from .estimate import NONE, STEP, Estimate
from .evidence.chance import needed_evidence
from .evidence.events import Events, events
from .evidence.fit import Fit
from .evidence.posterior import FAR, Placed
from .evidence.search import reweighed, search
from .laws.intervals import equal_tailed
from .noise.shared import Options
from .reading.reduce import Reduced, pooled, reduce
from .reading.screen import LONGEST, VIEW, Chosen, Effort, choose, every_column
from .support import Kept, Shifts, all_columns, discoveries
from .vectors import before, finite, one_hot, ratio, tail_sums, total
from .verdict import Verdict, describe
from .white import several

_EFFORT = Effort(width=96, narrow=128, projections=4)
_MOST_CHANGES = 96  # in one view
_MARGIN = VIEW // 8  # rows at each end of a view, whose changes are left to the next view
_POOLING = 8  # from one scale to the next
_VIEWS_AT_ONCE = 8
_SURELY = 0.999  # the level of the interval within which a closer view's change is the same change

# Calls `fn(panel, options, *arrays)` on the data, compiled where the library compiles.
Run = Callable[..., Any]


class Limits(NamedTuple):
    level: float
    apart: int  # the fewest rows between two changes
    from_ends: int
    fewest: int
    most: int


class Found(NamedTuple):
    """One change, whose `verdict` is about the rows from `offset` on."""

    tau: int
    low: int  # the rows within which it surely lies
    high: int
    evidence: float
    offset: int
    verdict: Verdict


class _Thinking(NamedTuple):
    options: Options
    gaps: bool
    needed: float


def _think(b: Backend, how: _Thinking, chosen: Chosen) -> tuple[Reduced, Fit, Events]:
    reduced = reduce(b, how.options, chosen, how.gaps)
    fit = search(b, how.options, reduced.small, _MOST_CHANGES, how.needed)[0]
    fit = reweighed(b, how.options, reduced.small, fit, how.needed)
    found = events(b, reduced.small, fit, how.needed)
    return (
        reduced,
        fit,
        found._replace(real=found.real & b.xp.any(reduced.small.live > 0, axis=-1)[..., None]),
    )


def _sure_rows(b: Backend, placed: Placed) -> Array:
    return b.xp.stack([best_row(b, placed), *equal_tailed(b, placed.loss[..., 1:], _SURELY)])


def _describe(
    b: Backend, width: int, thought: tuple[Reduced, Fit, Events], view: Any, slot: Array
) -> tuple[Any, ...]:
    reduced, fit, found = tree_map(lambda a: a[view, ...], thought)
    verdict = describe(b, reduced, fit, found, one_hot(b, slot, found.real.shape[-1]), width)
    return verdict, _sure_rows(b, verdict.placed)


def _stretched(b: Backend, verdict: Verdict, size: int) -> Verdict:
    """A verdict on pooled rows, for the rows themselves."""
    if size == 1:
        return verdict
    placed, rows = verdict.placed, verdict.placed.loss.shape[-1]
    spread = lambda a, shift: b.kernels.gather(
        a, b.indices(np.minimum((np.arange(rows * size) + shift) // size, rows - 1)), -1
    )
    noise = spread(placed.projection, 0), spread(placed.row_weight, 0), placed.long_run * size
    return verdict._replace(
        placed=Placed(spread(placed.loss, size // 2), *noise),
        low=verdict.low * size,
        high=verdict.high * size,
    )


def _in_views(b: Backend, how: _Thinking, chosen: Chosen, size: int) -> Iterator[Found]:
    """The changes that show when runs of `size` rows are pooled."""
    xp, rows = b.xp, chosen.series.shape[-1] // size
    series = pooled(b, chosen.series[..., : rows * size], size, how.gaps)
    length = rows if rows <= LONGEST else VIEW
    starts = np.unique(np.minimum(np.arange(0, rows, VIEW - 2 * _MARGIN), rows - length))
    borders = [0, *((starts[1:] + starts[:-1] + length) // 2), rows]
    # Every view has the same chance of a false change to share.
    how = how._replace(needed=how.needed + math.log(len(starts)))
    for first in range(0, len(starts), _VIEWS_AT_ONCE):
        some = starts[first : first + _VIEWS_AT_ONCE].tolist()
        some += some[-1:] * (b.flow.padded(len(some), min(len(starts), _VIEWS_AT_ONCE)) - len(some))
        views = tree_map(
            lambda a, some=some: xp.broadcast_to(a, (len(some), *a.shape)),
            chosen._replace(series=None, reading=None, tested=None, dense=None),
        )
        thought = b.run(
            _think, how, views._replace(series=xp.stack([series[:, s : s + length] for s in some]))
        )
        real, evidence = map(b.to_host, (thought[2].real, thought[2].evidence))
        for view, slot in np.argwhere(real[: len(starts) - first]).tolist():
            verdict, ends = b.run(_describe, chosen.kept.shape[-1], thought, view, b.indices(slot))
            tau, low, high = (b.to_host(ends) + some[view]).tolist()
            # Two views may place one change on either side of their border, so both reach a little past it.
            if borders[first + view] - _MARGIN // 2 <= tau < borders[first + view + 1] + _MARGIN // 2:
                span = (low - 1) * size + 1, (high + 1) * size - 1
                yield Found(
                    tau * size,
                    *span,
                    float(evidence[view, slot]),
                    some[view] * size,
                    _stretched(b, verdict, size),
                )


def _at_all_scales(b: Backend, how: _Thinking, chosen: Chosen) -> list[Found]:
    rows, sizes, found = chosen.series.shape[-1], [1], list[Found]()
    while rows // sizes[-1] > LONGEST:
        sizes.append(sizes[-1] * _POOLING)
    for size in sizes:
        for new in list(_in_views(b, how._replace(needed=how.needed + math.log(len(sizes))), chosen, size)):
            slack = 2 * (size - 1)
            same = lambda old, new=new, slack=slack: (
                new.low - slack <= old.tau <= new.high + slack and (slack or old.offset != new.offset)
            )
            found += [] if any(map(same, found)) else [new]
    return found


def _within_limits(found: list[Found], limits: Limits, rows: int) -> list[Found]:
    """The strongest changes that leave room for each other. One that is too near an end is left out."""
    kept: list[Found] = []
    for change in sorted(found, key=lambda change: -change.evidence):
        tau = min(max(change.tau, limits.from_ends), rows - limits.from_ends)
        room = change.low <= tau <= change.high and all(
            abs(tau - other.tau) >= limits.apart for other in kept
        )
        kept += [change._replace(tau=tau)] * (room and len(kept) < limits.most)
    return sorted(kept, key=lambda change: change.tau)


def _least_squares(b: Backend, chosen: Chosen, low: int, high: int) -> tuple[Array, Array]:
    """Each kept series' z² for a step at each row between `low` and `high`, and those series in units of
    their noise.
    """
    xp, series = b.xp, chosen.series[:, low:high]
    seen, values = b.cast(~xp.isnan(series)), finite(b, series)
    values = (values - ratio(b, total(b, values), total(b, seen))) * seen
    values = ratio(b, values, xp.sqrt(ratio(b, total(b, values * values), total(b, seen))))
    later = tail_sums(b, seen)
    return tail_sums(b, values) ** 2 / xp.maximum(
        later - ratio(b, later * later, total(b, seen)), 0.5
    ), values


def _forced(b: Backend, chosen: Chosen, found: list[Found], limits: Limits) -> Found:
    """One more change than there is evidence for, by least squares."""
    xp, rows = b.xp, chosen.series.shape[-1]
    edges, best = [0, *(change.tau for change in found), rows], (-math.inf, 0, 0, 0)
    for low, high in zip(edges, edges[1:], strict=False):
        first, last = (limits.apart if 0 < edge < rows else limits.from_ends for edge in (low, high))
        if first + last <= high - low:
            gains = b.to_host(xp.sum(_least_squares(b, chosen, low, high)[0], axis=0))[
                first : high - low - last + 1
            ]
            best = max(best, (float(gains.max()), low + first + int(gains.argmax()), low, high))
    _, tau, low, high = best
    if not high:
        raise ValueError(
            f"There is no room for {limits.fewest} changes that are min_size={limits.apart} rows apart. "
            "Lower one of them."
        )
    z2, values = _least_squares(b, chosen, low, high)
    series, one, zero = xp.mean(values, axis=0), b.full((1,), 1.0), b.indices(0)
    # With no evidence for it, it may be anywhere between its neighbours.
    placed = Placed(FAR * b.cast(b.arange(0, high - low) == 0), series, xp.ones_like(series), one)
    z2 = z2[: chosen.kept.shape[-1], tau - low]
    kept = Kept(Shifts(z2, 0 * z2, 0 * z2 + math.inf), zero > 0, zero)
    verdict = Verdict(placed, zero + NONE, 0 * one[0], zero, zero, zero + high - low, kept, None, zero == 0)
    return Found(tau, low, high, 0.0, low, verdict)


def _choose(panel: Panel, options: Options) -> Chosen:
    return choose(panel, options, _EFFORT)


def _survey(panel: Panel, _: None) -> tuple[Chosen, several.Standard]:
    return every_column(panel), several.standardised(panel)


def _as_verdict(b: Backend, _: None, change: several.Change, ends: Array) -> tuple[Verdict, Array]:
    low, tau, high = b.xp.unstack(ends)
    kept, never = Kept(change.shifts, tau < 0, 0 * tau), tau < 0
    verdict = Verdict(change.placed, 0 * tau + STEP, change.evidence, tau, low, high, kept, None, ~never)
    return verdict, _sure_rows(b, change.placed)


def _under_white_noise(
    b: Backend, run: Run, shape: tuple[int, ...], needed: float
) -> tuple[Chosen, list[Found]] | None:
    """The short path's answer, if it stands."""
    if not several.suits(*shape) or not run(several.worth_trying, None):
        return None
    chosen, standard = run(_survey, None)
    if (answer := several.steps(b, standard, needed)) is None:
        return None
    edges, changes, found = *answer, []
    for i, change in enumerate(changes):
        verdict, ends = b.run(_as_verdict, None, change, b.indices(edges[i : i + 3]))
        tau, low, high = b.to_host(ends).tolist()
        found.append(Found(tau, low, high, float(change.evidence), 0, verdict))
    return chosen, found


def _means(panel: Panel, _: None, low: Array, high: Array) -> Array:
    b, centred = panel.b, panel.less(panel.rough_centre())
    (found,) = centred.tallies(before(b, panel.rows, high) - before(b, panel.rows, low))
    return b.xp.where(found.counts > 0, found.mean(b.xp) + centred.centre, math.nan)


def _estimate(
    panel: Panel, options: Options, chosen: Chosen, verdict: Verdict, rows: Array, means: Any
) -> Estimate:
    b, xp = panel.b, panel.b.xp
    low, tau, high, offset = xp.unstack(rows)
    shifts, shift = all_columns(panel, chosen, verdict.kept, low, tau, high)[0], means[1] - means[0]
    support = discoveries(b, shifts.z2) & xp.isfinite(shift)  # a column may be unobserved for a whole segment
    return summary(
        b,
        options,
        verdict,
        tau - offset,
        chosen.valid,
        (*means, xp.where(support, shift, 0.0), support),
        shifts,
    )


class Segments(NamedTuple):
    changes: list[Found]
    estimates: list[Estimate]  # each about the rows from its change's offset on
    means: list[Array]


def segment(
    b: Backend,
    run: Run,
    check: Callable[[Array], None],
    shape: tuple[int, ...],
    options: Options,
    gaps: bool,
    limits: Limits,
) -> Segments:
    rows, needed = shape[0], needed_evidence(limits.level)
    if (plain := _under_white_noise(b, run, shape, needed)) is not None:
        chosen, found = plain
    else:
        chosen = run(_choose, options)
        check(chosen.valid)
        found = _at_all_scales(b, _Thinking(options, gaps, needed), chosen)
    found = _within_limits(found, limits, rows)
    while len(found) < limits.fewest:
        found = sorted([*found, _forced(b, chosen, found, limits)], key=lambda change: change.tau)
    edges = [0, *(change.tau for change in found), rows]
    means = [
        run(_means, None, b.indices(low), b.indices(high))
        for low, high in zip(edges, edges[1:], strict=False)
    ]
    light = chosen._replace(series=None, sample=None, shared=None)
    estimates = [
        run(
            _estimate,
            options,
            light,
            change.verdict,
            b.indices([*edges[i : i + 3], change.offset]),
            tuple(means[i : i + 2]),
        )
        for i, change in enumerate(found)
    ]
    return Segments(found, estimates, means)
