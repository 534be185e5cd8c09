"""Ask the engine about the most prominent change. `locate` and `detect` both start here."""

import math
from typing import NamedTuple

import numpy as np

from .._backends import Array, Backend
from .estimate import GRADUAL, NONE, SEVERAL, STEP
from .evidence.chance import LEVEL, needed_evidence
from .evidence.events import Events, events, main_event
from .evidence.fit import Fit
from .evidence.posterior import FAR, Placed, place
from .evidence.search import search
from .evidence.shapes import bounds
from .laws.intervals import posterior_quantile
from .noise.shared import Options
from .reading.reduce import Reduced, pooled, reduce
from .reading.screen import LONGEST, VIEW, Chosen
from .support import Kept, kept_columns
from .vectors import average, before, finite, fit_step, pick, ratio, shifted, total

_MOST_CHANGES = 24
_WHITE_ENOUGH = 2.0  # the long-run variance of pooled rows, up to which their levels can place a step
_AGREES = 12.0  # the loss of the pooled view at which the close one has found another change


class Verdict(NamedTuple):
    placed: Placed
    pattern: Array
    evidence: Array  # the log Bayes factor of the best event
    first: Array  # the step that was tried first
    low: Array  # the changes on either side of the main one, or the ends
    high: Array
    kept: Kept
    direction: Array  # (..., W + D) weights on the chosen series, in their own units
    signal: Array  # false if no column varies


def describe(b: Backend, reduced: Reduced, fit: Fit, found: Events, slot: Array, width: int) -> Verdict:
    """The event that the change in `slot` leads."""
    xp, small, count = b.xp, reduced.small, reduced.unit.shape[-1]
    of = lambda a: total(b, xp.where(slot > 0, a, 0.0))
    others = fit.changes._replace(used=b.cast(found.real) * (1 - slot))
    low, high = (b.as_index(edge[..., 0]) for edge in bounds(b, small.rows, others, of(fit.changes.tau(b))))
    jumps = ((fit.moved * fit.size * fit.sd) @ slot[..., None])[..., 0]
    whole = jumps[..., :count] + (reduced.loadings @ jumps[..., count:, None])[..., 0]
    return Verdict(
        placed=place(b, small, fit, found, slot),
        pattern=b.as_index(of(found.pattern)[..., 0]),
        evidence=of(found.evidence)[..., 0],
        first=low,
        low=low,
        high=high,
        kept=kept_columns(b, reduced, fit, slot, width),
        direction=whole * small.live[..., :count] / (fit.sd[..., :count, 0] ** 2 * reduced.unit),
        signal=xp.any(small.live > 0, axis=-1),
    )


def _at_once(b: Backend, options: Options, chosen: Chosen, gaps: bool) -> Verdict:
    reduced, needed = reduce(b, options, chosen, gaps), needed_evidence(LEVEL)
    fit, first = search(b, options, reduced.small, _MOST_CHANGES, needed)
    found = events(b, reduced.small, fit, needed)
    slot, pattern = main_event(b, found)
    verdict = describe(b, reduced, fit, found, slot, chosen.kept.shape[-1])
    evidence = b.xp.where(verdict.signal, b.xp.max(found.evidence, axis=-1), -math.inf)
    return verdict._replace(
        pattern=pattern * b.as_index(verdict.signal), evidence=evidence, first=b.as_index(first)
    )


def _edges(rows: int) -> np.ndarray:
    """Of `VIEW` runs that cover the rows, the longer ones first."""
    size, longer = divmod(rows, VIEW)
    return np.arange(VIEW + 1) * size + np.minimum(np.arange(VIEW + 1), longer)


def along(b: Backend, series: Array, direction: Array, gaps: bool) -> tuple[Array, Array]:
    """The chosen series (..., W, T) along `direction`, and the share of that which each row observes."""
    xp = b.xp
    if not gaps:
        projected = (direction[..., None, :] @ (series - series[..., :1]))[..., 0, :]
        return projected, xp.ones_like(projected)
    seen, values = b.cast(~xp.isnan(series)), finite(b, series)
    values = (values - ratio(b, total(b, values), total(b, seen))) * seen
    shares = direction**2 * xp.vecdot(values, values)
    return (direction[..., None, :] @ values)[..., 0, :], (
        ratio(b, shares, total(b, shares))[..., None, :] @ seen
    )[..., 0, :]


def _unpooled(b: Backend, chosen: Chosen, gaps: bool, far: Verdict) -> Placed:
    """A pooled view's answer at the rows' own resolution."""
    xp, rows = b.xp, chosen.series.shape[-1]
    edges = _edges(rows)
    run = b.indices(np.repeat(np.arange(VIEW), np.diff(edges)))
    within = b.array(
        (np.arange(rows) - np.repeat(edges[:-1], np.diff(edges))) / np.repeat(np.diff(edges), np.diff(edges))
    )
    coarse = far.placed.loss
    coarse = xp.concat([coarse[..., 1:2], coarse[..., 1:], coarse[..., -1:]], axis=-1)
    left, right = (b.kernels.gather(coarse, run + i, -1) for i in (0, 1))
    spread = (
        xp.minimum(left, right)
        + xp.minimum(xp.abs(left - right), _AGREES) * xp.where(left < right, within, 1 - within) ** 2
    )

    # Algorithm 2: with the levels known from the pooled view, a plug-in scan of the rows places the step.
    series, weight = along(b, chosen.series, far.direction, gaps)
    tau, low, high = (
        pick(b, b.indices(edges), a)
        for a in (posterior_quantile(b, far.placed.loss[..., 1:], 0.5), far.low, far.high)
    )
    between = weight * (before(b, rows, high) - before(b, rows, low))
    step = fit_step(b, ratio(b, series, weight), between, before(b, rows, tau))
    runs = pooled(b, (step.residual * between)[..., : VIEW * (rows // VIEW)], rows // VIEW, False)
    variance = (
        average(b, runs * runs, b.cast(runs != 0)) * (rows // VIEW) * xp.maximum(far.placed.long_run, 1.0)
    )
    gains = (ratio(b, series, weight) - step.low - step.size / 2) * weight * step.size
    scanned = xp.where(
        spread < 4 * _AGREES, 2 * ratio(b, shifted(b, b.kernels.cumsum(gains), 1), variance), math.inf
    )
    scanned = xp.minimum(scanned - xp.min(scanned, axis=-1, keepdims=True), FAR)
    plain = (far.placed.long_run < _WHITE_ENOUGH) & ((far.pattern != NONE) & (far.pattern != GRADUAL))[
        ..., None
    ]
    unit = xp.sqrt(average(b, step.residual**2, between))
    return Placed(
        xp.where(plain, scanned, spread), ratio(b, series, unit), weight, ratio(b, variance, unit * unit)
    )


def _in_two_views(b: Backend, options: Options, chosen: Chosen, gaps: bool) -> Verdict:
    """All the rows pooled into runs, and then the rows themselves around the likeliest change."""
    xp, rows = b.xp, chosen.series.shape[-1]
    assert chosen.tested is not None
    size, edges, hint = rows // VIEW, _edges(rows), chosen.tested.tau
    split = int(edges[rows % VIEW])
    runs = [pooled(b, chosen.series[..., :split], size + 1, gaps)] if split else []
    everything = xp.concat([*runs, pooled(b, chosen.series[..., split:], size, gaps)], axis=-1)

    def look(series: Array) -> Verdict:
        return _at_once(b, options, chosen._replace(series=series), gaps)

    far = look(everything)
    placed = _unpooled(b, chosen, gaps, far)
    centre = xp.where(far.pattern == NONE, hint, posterior_quantile(b, placed.loss[..., 1:], 0.5))
    start = xp.minimum(xp.maximum(centre - VIEW // 2, 0 * centre), 0 * centre + rows - VIEW)
    window = start[..., None] + b.arange(0, VIEW)
    near = look(b.kernels.take(chosen.series, xp.broadcast_to(window[..., None, :], everything.shape)))

    # The close view was chosen among all that there could have been.
    evidence = near.evidence - math.log(rows / VIEW)
    tau = start + posterior_quantile(b, near.placed.loss[..., 1:], 0.5)
    confirms = (
        (near.pattern != NONE)
        & (xp.abs(tau - centre) <= 2 * size + 2)
        & ((far.pattern != GRADUAL) | (near.pattern == STEP))
    )
    alone = (evidence > needed_evidence(LEVEL)) & ((far.pattern == NONE) | (evidence > far.evidence))
    inside = (near.pattern == STEP) & (pick(b, placed.loss, tau) < _AGREES) & (far.pattern != GRADUAL)
    closer = xp.where(far.pattern == NONE, alone, confirms | alone | inside)

    offset = b.arange(0, rows) - start[..., None]
    close = b.kernels.take(near.placed.loss, xp.where((offset > 0) & (offset < VIEW), offset, 0 * offset))
    several = (far.pattern > GRADUAL) & (near.pattern != SEVERAL)
    in_rows = lambda a: pick(b, b.indices(edges), a)
    far = far._replace(first=in_rows(far.first), low=in_rows(far.low), high=in_rows(far.high), placed=placed)
    series, weight = b.flow.when(
        closer & (far.pattern == NONE), lambda: along(b, chosen.series, near.direction, gaps), placed[1:3]
    )
    near = near._replace(
        placed=Placed(close, series, weight, placed.long_run),
        pattern=xp.where(several, far.pattern, near.pattern),
        first=far.first,
        low=xp.where(near.low > 0, start + near.low, xp.where(far.low < tau, far.low, 0 * tau)),
        high=xp.where(
            near.high < VIEW, start + near.high, xp.where(far.high > tau, far.high, 0 * tau + rows)
        ),
        kept=b.flow.select(far.pattern == NONE, near.kept, far.kept),
    )
    verdict = b.flow.select(closer, near, far)
    return verdict._replace(evidence=xp.maximum(far.evidence, evidence), signal=far.signal | near.signal)


def main_change(b: Backend, options: Options, chosen: Chosen, gaps: bool) -> Verdict:
    chosen = chosen._replace(series=b.constant(chosen.series))
    return (_at_once if chosen.series.shape[-1] <= LONGEST else _in_two_views)(b, options, chosen, gaps)
