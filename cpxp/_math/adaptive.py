"""The default estimator, and the test of "no change". Both read, reduce and think."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from .._backends import Array, Backend
from .._panel import Panel, Tally
from .estimate import NONE, STEP, Estimate, status_of
from .evidence.chance import LEVEL, needed_evidence, normal_score, p_value
from .evidence.posterior import FAR, Placed
from .evidence.sparsity import hinge
from .laws.intervals import posterior_quantile
from .laws.shifts import misplacement
from .noise.shared import Options
from .reading.screen import LONGEST, Chosen, Effort, choose
from .support import Kept, Shifts, all_columns, discoveries
from .vectors import before, fit_step, ratio, shifted, total
from .verdict import Verdict, main_change
from .white import path as white
from .white.survey import worth_a_survey

Result = TypeVar("Result")

# Placing a change needs only the columns that show it best. Judging a faint one needs more of them.
_LOCATING, _TESTING = Effort(width=32, narrow=64, projections=1), Effort(width=96, narrow=128, projections=1)
_NEAR_EVIDENCE = -1.5  # from this log Bayes factor, the search's best change is a better guess than its first
_STANDS_OUT = 0.3  # the share of a thin change's z² that may lie beyond the hinge, in single columns
_NEARLY_WHITE = 2.0  # the long-run variance along the jump
_FEW_ROWS = 4.0  # a variance is raised by this over T, for Student's tails
# The short path keeps one column in so many, and the fewest of a long series. That makes a large batch quick.
_WHITE_SHARE = 8
_WHOLE_UP_TO = 2**19  # cells, up to which it keeps all the columns for a change that is spread over them


def _means(xp: Any, column: tuple[Array, Array, Tally, Tally]) -> tuple[Array, Array, Array]:
    """The means before and after, which are one outside the support, and their difference."""
    support, centre, early, late = column
    common = early.plus(late).mean(xp)
    changed = (support > 0) & (early.counts > 0) & (late.counts > 0)
    first, second = (xp.where(changed, side.mean(xp), common) for side in (early, late))
    centre = xp.where(early.counts + late.counts > 0, centre, math.nan)
    return first + centre, second + centre, second - first


def summary(
    b: Backend,
    options: Options,
    verdict: Verdict,
    tau: Array,
    valid: Array,
    columns: tuple[Array, ...],
    shifts: Shifts,
) -> Estimate:
    """`columns` holds the means before and after, the shift and the support."""
    xp, placed, rows = b.xp, verdict.placed, verdict.placed.loss.shape[-1]
    between = placed.row_weight * (before(b, rows, verdict.high) - before(b, rows, verdict.low))
    step = fit_step(b, placed.projection, between, before(b, rows, tau))
    residual = step.residual * xp.sqrt(between)
    variance = ratio(b, total(b, residual * residual), total(b, b.cast(between > 0)))
    correlation = ratio(b, total(b, residual * shifted(b, residual, 1)), total(b, residual * residual))
    dilution = misplacement(
        b,
        placed.loss[..., 1:],
        tau,
        xp.maximum(xp.minimum(tau - verdict.low, verdict.high - tau), 0 * tau + 1),
    )
    return Estimate(
        tau,
        verdict.first,
        mean_before=columns[0],
        mean_after=columns[1],
        shift=columns[2],
        support=columns[3],
        jump_size=xp.abs(step.size[..., 0]),
        noise_variance=variance[..., 0],
        projection=placed.projection,
        loss=placed.loss[..., 1:],
        status=status_of(b, valid, verdict.signal),
        serial_correlation=correlation[..., 0] * float(options.serial),
        n_factors=verdict.kept.factors,
        strength=xp.sqrt(shifts.z2),
        row_weight=placed.row_weight,
        long_run=ratio(b, placed.long_run, variance)[..., 0],
        pattern=verdict.pattern * b.as_index(valid),
        effect=shifts.effect,
        error=xp.sqrt(shifts.variance * (1 + _FEW_ROWS / rows) + (shifts.effect * dilution) ** 2),
    )


def best_row(b: Backend, placed: Placed) -> Array:
    """The posterior median, whose error is a little smaller than the mode's."""
    return posterior_quantile(b, placed.loss[..., 1:], 0.5)


def _guess(b: Backend, verdict: Verdict) -> Array:
    """With no evidence the posterior is wide, and its median says little.

    Far from any, the plainest step is taken.
    """
    return b.xp.where(
        verdict.evidence > _NEAR_EVIDENCE,
        b.as_index(b.xp.argmin(verdict.placed.loss, axis=-1)),
        verdict.first,
    )


def _by_all_columns(b: Backend, chosen: Chosen, verdict: Verdict, columns: int) -> Verdict:
    """Where one faint step is spread over the columns, the sum of their z² gives its posterior exactly.

    A projection is sure of the row that its direction was fitted at, and too quick to rule out distant ones.
    """
    if chosen.dense is None:
        return verdict
    xp, placed, top = b.xp, verdict.placed, b.xp.max(chosen.dense, axis=-1, keepdims=True)
    live = chosen.dropped + chosen.kept.shape[-1]
    loss = (top - chosen.dense) * live * xp.maximum(1 - 1 / top, 0.0) / xp.maximum(placed.long_run, 1.0)
    loss = xp.where(b.arange(0, loss.shape[-1]) > 0, xp.minimum(loss, FAR), FAR)
    beyond = total(b, xp.maximum(verdict.kept.shifts.z2 - hinge(columns), 0.0))
    faint = (beyond < _STANDS_OUT * (top - 1) * live)[..., 0]
    plain = (verdict.kept.factors == 0) & (placed.long_run[..., 0] < _NEARLY_WHITE)
    thin = xp.any(chosen.doubt > 0, axis=-1) & faint & plain
    return verdict._replace(
        placed=placed._replace(
            loss=xp.where((thin & (verdict.pattern == STEP))[..., None], loss, placed.loss)
        ),
        first=xp.where(thin, b.as_index(xp.argmin(loss, axis=-1)), verdict.first),
    )


def _in_full(panel: Panel, options: Options) -> Estimate:
    b, xp, fixed = panel.b, panel.b.xp, panel.constant()
    chosen = choose(fixed, options, _LOCATING)
    verdict = _by_all_columns(b, chosen, main_change(b, options, chosen, panel.omit), panel.columns)
    tau = xp.where(verdict.pattern == NONE, _guess(b, verdict), best_row(b, verdict.placed))
    shifts, early = all_columns(fixed, chosen, verdict.kept, verdict.low, tau, verdict.high)
    support = discoveries(b, shifts.z2) & verdict.signal[..., None]
    if chosen.reading is None or early is None or fixed is not panel or b.flow.known(verdict.low > 0):
        centre, first = fixed.rough_centre(), before(b, panel.rows, tau)
        early, late = panel.less(centre).tallies(first, 1 - first)
    else:
        centre, late = chosen.reading.cleaning.centre, chosen.reading.moments.raw.minus(early)
    before_, after, shift = panel.per_column(_means, (b.cast(support), centre, early, late))
    support = support & (early.counts > 0) & (late.counts > 0) if panel.omit else support
    valid = chosen.valid & xp.all(xp.isfinite(verdict.placed.loss), axis=-1)
    return summary(b, options, verdict, tau, valid, (before_, after, shift, support), shifts)


def _from_white(panel: Panel, options: Options, found: white.Answer) -> Estimate:
    b, fitted, zero = panel.b, found.fitted, 0 * found.tau
    pattern = b.as_index(fitted.evidence > needed_evidence(LEVEL)) * STEP
    ends, kept = (zero, zero + panel.rows), Kept(found.shifts, None, zero)
    verdict = Verdict(fitted.placed, pattern, fitted.evidence, fitted.first, *ends, kept, None, zero == 0)
    support = discoveries(b, found.shifts.z2)
    means = panel.per_column(_means, (b.cast(support), b.full((1,), 0.0), found.early, found.late))
    return summary(b, options, verdict, found.tau, found.stands, (*means, support), found.shifts)


def _under_white_noise(panel: Panel, width: int) -> white.Answer | None:
    """None as soon as it is known that the answer would stand for no member."""
    b = panel.b
    if panel.rows < white.FEWEST_ROWS or not b.flow.possible(worth := worth_a_survey(panel.constant())):
        return None
    surveyed = white.read(panel, width)
    if not b.flow.possible(worth & surveyed.tame):
        return None
    found = white.answer(panel, surveyed, width, needed := needed_evidence(LEVEL))
    if width < panel.columns and panel.rows * panel.columns <= _WHOLE_UP_TO and not b.hasty:
        whole = lambda some: white.answer(some, white.read(some, some.columns), some.columns, needed)
        found = panel.only(found.thin, whole, found)
    return found._replace(stands=stands) if b.flow.possible(stands := worth & found.stands) else None


def _white_first(
    panel: Panel, width: int, quick: Callable[[white.Answer], Result], in_full: Callable[[Panel], Result]
) -> Result:
    """The short path's answer for the members where it stands, and the full engine's for the others.

    A hasty backend leaves those others marked as invalid.
    """
    if (found := _under_white_noise(panel, width)) is None:
        return in_full(panel)
    return quick(found) if panel.b.hasty else panel.only(~found.stands, in_full, quick(found))


def adaptive(panel: Panel, options: Options) -> Estimate:
    wanted = panel.columns // _WHITE_SHARE if panel.rows <= LONGEST else 0
    width = min(max(wanted, _LOCATING.width // 2), _LOCATING.width)
    quick = lambda found: _from_white(panel, options, found)
    return _white_first(panel, width, quick, lambda some: _in_full(some, options))


def test(panel: Panel, options: Options, least: float) -> tuple[Array, Array, Array]:
    """The evidence for any change as a normal score, a p-value of at least `least`, and which members are
    valid.
    """
    b, xp = panel.b, panel.b.xp

    def in_full(some: Panel) -> tuple[Array, Array]:
        chosen = choose(some, options, _TESTING)
        return main_change(b, options, chosen, panel.omit).evidence, chosen.valid

    quick = lambda found: (found.fitted.evidence, found.stands)
    evidence, valid = _white_first(panel.constant(), _TESTING.narrow, quick, in_full)
    pvalue = xp.maximum(p_value(b, evidence), least)
    valid = valid & ~xp.isnan(evidence)
    return xp.where(valid, normal_score(b, evidence), math.nan), xp.where(valid, pvalue, math.nan), valid
