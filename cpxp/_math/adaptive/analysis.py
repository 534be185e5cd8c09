"""The full method, from the data to its events; and what it says of one of them."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend, tree_map
from ..._panel import Panel
from ..estimate import NONE, SEVERAL, TRANSIENT, Estimate
from ..laws.intervals import posterior_quantile
from ..vectors import along, ramp, ratio, total
from . import calibration, covariates, diagnostics, effects, iid, inference
from .events import Events, events
from .fit import design
from .mixture import Census
from .options import Options
from .prepare import Reduced, observed_rows, prepare
from .screen import Layout, Passed, screen
from .search import SLOTS, Found, blank_result, search, trimmed
from .spectra import dictionary
from .summary import Summary, summarise

_CERTAIN, _AS_SURE = 0.01, 2.0  # the main event has such a p-value, or evidence so near to the best
_MANY = 5  # significant changes, which confirm that a search was crowded
_LEAST_ROWS, _MOST_COLUMNS = 96.0, 32.0
_SHRINK = 4  # from one window to the next
LEAST_WINDOW = 6 * SLOTS  # rows. In fewer, the slots could follow values that are held for a few rows


class Analysis(NamedTuple):
    reduced: Reduced  # without its pool
    found: Found
    events: Events
    pvalues: Array  # (..., K) of each event, and one for a change that leads none
    crowded: Array  # (...) whether there may be changes that found no room
    kept: Array
    plain: Array  # (..., T − 1) the score of a step in the kept columns as they are, under white noise
    valid: Array
    passed: Passed | None


def _pvalues(b: Backend, reduced: Reduced, evidence: Array) -> Array:
    """The closed form's evidence is lower in shorter or wider data, where its law would flatter this one."""
    rows = b.xp.maximum(total(b, observed_rows(b, reduced.series)), _LEAST_ROWS)
    return calibration.p_value(b, evidence, rows, b.xp.minimum(reduced.census.columns(b), _MOST_COLUMNS))


def _within(b: Backend, reduced: Reduced, centre: Array, length: Array) -> Reduced:
    """With all but about `length` rows around `centre` made gaps."""
    low = b.xp.minimum(b.xp.maximum(centre - length / 2, 0.0), reduced.rows - length)
    inside = (ramp(b, reduced.rows) >= low) & (ramp(b, reduced.rows) < low + length)
    observed = reduced.series.observed * b.xp.maximum(b.cast(inside)[..., None, :], 1 - reduced.series.active)
    return reduced._replace(series=reduced.series._replace(observed=observed))


class _Attempt(NamedTuple):
    found: Found
    window: tuple[Array, Array]  # the centre and the length that gave it, each (..., 1)
    crowded: Array  # (...) whether any attempt was
    going: Array


def _search(b: Backend, options: Options, reduced: Reduced) -> tuple[Reduced, Found, Array]:
    """Changes that find no slot pass for noise, and may hide the rest. Then a window of the rows is tried."""
    xp, spectra = b.xp, dictionary(b, reduced.rows, options.serial)

    def attempt(last: _Attempt) -> _Attempt:
        best = xp.argmax(last.found.evidence.own, axis=-1)[..., None]
        window = (
            along(b, last.found.changes.middle, best),
            xp.maximum(last.window[1] / _SHRINK, float(min(LEAST_WINDOW, reduced.rows))),
        )
        found = search(b, spectra, options, _within(b, reduced, *window))
        evidence = xp.max(found.evidence.own, axis=-1, keepdims=True)
        hidden = _pvalues(b, reduced, evidence)[..., 0] > calibration.LEVEL
        return _Attempt(found, window, last.crowded | found.crowded, found.crowded & hidden)

    whole = b.full((*reduced.batch, 1), _SHRINK * reduced.rows)
    start = _Attempt(blank_result(b, reduced), (whole, whole), whole[..., 0] < 0, whole[..., 0] > 0)
    attempts = max(math.ceil(math.log(reduced.rows / (2 * LEAST_WINDOW), _SHRINK)), 0) + 1
    last = b.flow.repeat(attempt, start, attempts, lambda state: state.going)
    return _within(b, reduced, *last.window), trimmed(b, reduced, last.found), last.crowded


def _plain_scores(b: Backend, raw: Array, gaps: bool) -> Array:
    active = b.xp.ones_like(raw[..., 0])
    cusum, none = iid.standardise(b, raw, active, gaps).cusum, 0 * active[..., :1]
    return iid.rough_scores(b, Census(active, 0 * active, none), cusum, none)


def _covariates(panel: Panel) -> Array:
    b, given = panel.b, panel.covariates
    regressors = (
        b.full((0, panel.rows), 0.0) if given is None else covariates.regressors(b, b.constant(given))
    )
    return b.xp.broadcast_to(regressors, (*panel.batch, *regressors.shape))


def analyse(panel: Panel, options: Options) -> Analysis:
    b, screened = panel.b, screen(panel.constant(), options)
    b.flow.check(screened.valid)
    reduced = prepare(b, options, Layout.of(panel.rows, panel.columns), screened, _covariates(panel))
    reduced, found, crowded = _search(b, options, reduced)
    merged = events(b, found, panel.rows)
    signal = b.xp.any(reduced.census.active > 0, axis=-1, keepdims=True)
    merged = merged._replace(evidence=b.xp.where(signal, merged.evidence, -math.inf))
    crowded = crowded & (
        b.xp.count_nonzero(_pvalues(b, reduced, found.evidence.own) <= calibration.LEVEL, axis=-1) >= _MANY
    )
    plain, pvalues = _plain_scores(b, screened.raw, panel.omit), _pvalues(b, reduced, merged.evidence)
    return Analysis(
        reduced._replace(pool=None),
        found,
        merged,
        pvalues,
        crowded,
        screened.kept,
        plain,
        screened.valid,
        screened.passed,
    )


def main_event(b: Backend, analysis: Analysis) -> Array:
    """(..., 1): the slot of the likeliest event, or of one about as sure that splits the levels better."""
    xp, evidence = b.xp, analysis.events.evidence
    best = xp.max(evidence, axis=-1, keepdims=True)
    sure = analysis.pvalues <= xp.where(evidence > best - _AS_SURE, calibration.LEVEL + 0 * best, _CERTAIN)
    split = xp.where(sure, along(b, analysis.plain, analysis.events.tau - 1), -math.inf)
    return xp.where(xp.any(sure, axis=-1), xp.argmax(split, axis=-1), xp.argmax(evidence, axis=-1))[..., None]


def report(b: Backend, options: Options, analysis: Analysis) -> Array:
    return diagnostics.of_analysis(
        b, dictionary(b, analysis.reduced.rows, options.serial), analysis.reduced, analysis.found
    )


def _differentiable(panel: Panel, shift: Array, kept: Array, weights: Array, moved: Array) -> Array:
    """`shift`, with the derivative that it has while the noise model is held fixed.

    The kept columns have their own `weights` on the rows. The others take those of the columns that `moved`.
    """
    b, xp = panel.b, panel.b.xp
    (others,) = panel.tallies(ratio(b, moved[..., None, :] @ weights, total(b, moved)[..., None])[..., 0, :])
    raw = panel.gather(kept)
    own = xp.sum(xp.where(xp.isnan(raw), 0.0, raw) * weights, axis=-1)
    linear = b.kernels.put(others.sums, kept, own)
    return shift + (linear - b.constant(linear))


def describe(
    panel: Panel, options: Options, analysis: Analysis, slot: Array, level: Array | float, among_all: bool
) -> Estimate:
    """The event in `slot` (..., 1). Its pattern is its own, or says how it stands `among_all` the events."""
    b, xp, rows, fixed = panel.b, panel.b.xp, panel.rows, panel.constant()
    reduced, found, merged = analysis[:3]
    spectra, significant = dictionary(b, rows, options.serial), analysis.pvalues <= level
    given = design(b, spectra, reduced.with_waves(found.frequencies), found.changes)[1]
    span = inference.span_of(b, found, merged, significant, slot, rows)
    placed = inference.place(b, spectra, reduced, found, given.regressors, merged, significant, slot, span)
    of = lambda a: along(b, a, slot)[..., 0]
    median = posterior_quantile(b, placed.loss[..., 1:], 0.5)
    # With no evidence the median says little. One row at an end was taken for outliers, but is the best
    # guess.
    first = xp.argmax(analysis.plain, axis=-1) + 1
    at_an_end = (first == 1) | (first == rows - 1)
    guess = xp.where(
        at_an_end & (of(analysis.pvalues) > 0.1),
        b.as_index(first),
        b.as_index(xp.argmin(placed.loss, axis=-1)),
    )
    tau = xp.where(
        of(significant),
        xp.where(of(merged.step) >= 0, median, b.as_index(of(merged.tau))),
        xp.maximum(guess, 0 * guess + 1),
    )
    pattern, count = of(merged.pattern), xp.count_nonzero(significant, axis=-1)
    if among_all:
        several = xp.where(
            (count == 2) & of(merged.returns) & ~analysis.crowded, 0 * pattern + TRANSIENT, SEVERAL
        )
        pattern = xp.where(count > 1, several, pattern)

    rise = inference.of_slot(b, merged.rise, slot)
    contrast = xp.concat(
        [b.full((*panel.batch, given.regressors.shape[-2] - rise.shape[-1]), 0.0), rise], axis=-1
    )
    moved, weights = effects.of_panel(b, spectra, reduced, found, given, contrast, slot)
    importance = moved.z2 + b.eps
    if analysis.passed is not None:
        others = effects.of_dropped(fixed, spectra, reduced, given, contrast, span, analysis.passed)
        moved = tree_map(lambda every, some: b.kernels.put(every, analysis.kept, some), others, moved)
    shift = (
        moved.effect
        if fixed is panel
        else _differentiable(panel, moved.effect, analysis.kept, weights, importance)
    )
    inside, centre = b.cast((ramp(b, rows) >= span.low) & (ramp(b, rows) < span.high)), fixed.rough_centre()
    sides = panel.less(centre).tallies(inside * (1 - span.profile), inside * span.profile)
    signal = xp.any(reduced.census.active > 0, axis=-1)
    summary = Summary(
        placed,
        tau,
        b.as_index(first),
        xp.where(of(significant), pattern, NONE),
        span.low,
        span.high,
        signal,
        analysis.valid,
        report(b, options, analysis),
        xp.min(analysis.pvalues, axis=-1) if among_all else of(analysis.pvalues),
        span.profile + span.others * float(among_all),
    )
    return summarise(panel, options, summary, moved, shift, centre, sides)
