"""The search for changes: one step under a few noise models, and more only where that does not fit.

The full search adds steps until well past the last real one, giving each its best shape as it goes. It then
drops the weakest until all hold, and last tries a move in the factors as a rival. Every round makes one
edit and one fit, and the number of rounds is bounded.
"""

import math
from typing import NamedTuple

from ..._backends import Array, Backend, tree_map
from ..noise import regression, spectra
from ..noise.shared import Options
from ..noise.spectra import Models
from ..vectors import average, median_of, one_hot, ramp, shifted, total
from . import common, scan
from .chance import FURTHER
from .fit import BENT, Fit, fit_changes, in_slots, in_slow_noise, short_memory, view, votes_of_sample
from .reshape import Aim, reshaped, strayed
from .shapes import Changes, ordering, steps
from .small import Small

_LENIENCE = 1.5  # by so much a proposal, and then its hope, may fall short of paying for its place
_SLOW_COLUMNS = 5  # slow noise in one column in so many, or in a few that did not move, may be chance
_MISFIT = 0.5  # the log Bayes factor of a second step at which one step no longer fits
_OWN_KURTOSIS = 0.5  # that a step gives the innovations until it is fitted, which must not count against it
_LEAST_PART = 8  # one part in so many of a column's kurtosis counts all the same
# of a z², from correlated columns, and from the short list's coarse grid
_LEAST_MISFIT, _COLOURED_MISFIT = 0.15, 0.5
_SLACK_EACH, _MOST_SLACK = 0.6, 2.5  # of evidence, for each change that holds and in all
_PATIENCE = 2  # rounds of growth in which no new step holds
_HOPELESS = -4.0  # a round whose best step has less hope than this counts as two
_FIRST_PROPOSALS = 2.0  # steps from each scan in a round, which grows with the number that hold
_SUDDEN_SHARE = 0.8  # of the slots, that the sudden steps may take
_MANY_SUDDEN = 3  # so many sudden steps may have passed for a short memory
_ROUNDS_PER_SLOT = 4
_ROWS_PER_SLOT = 5
_SPARE_SLOTS = 24  # beyond twice the number of sudden steps
_WORTH_SHAPING = 3.0  # a log Bayes factor under short memory, below which a change is dropped as it is


def _first_step(b: Backend, models: Models, small: Small) -> Changes:
    """The best single step if the memory is short."""
    xp = b.xp
    none = steps(b, b.full((*small.batch, 1), 0.0), b.full((*small.batch, 1), 0.0))
    noise = regression.Noise(
        one_hot(b, short_memory(b, models, small.y), models.prior.shape[0]), None, None, small.y
    )
    under = view(b, models, noise)
    variance = total(b, under.scored * small.y) / (small.rows - 1) + small.floor[..., None]
    under = under._replace(scored=under.scored / xp.sqrt(variance))
    # Heavy tails are feared from the start, since a few wild rows at an end must not lead.
    curve = scan.scan(b, small, under, xp.ones_like(variance), none)
    return steps(b, b.cast(xp.argmax(curve, axis=-1))[..., None])


def _misfits(b: Backend, small: Small, fit: Fit) -> Array:
    xp, under = b.xp, (small, fit.bold, fit.kurtosis)
    misfit = (_LEAST_MISFIT + _COLOURED_MISFIT * average(b, fit.coloured, small.live))[..., None]
    further = xp.max(
        xp.maximum(scan.scan(b, *under, fit.changes, misfit), scan.bump_scan(b, *under, misfit)), axis=-1
    )
    slow = xp.sum(fit.slow * (fit.moved[..., 0] + 1 / _SLOW_COLUMNS), axis=-1) > 1 / 2
    slow = slow | (xp.sum(fit.slow, axis=-1) * _SLOW_COLUMNS > xp.sum(small.live, axis=-1))
    return slow | (further - math.log(small.rows) > _MISFIT) | ((fit.bent > BENT) & (fit.hope > 0))[..., 0]


class _State(NamedTuple):
    fit: Fit
    shaped: Array  # (..., K) one for a change whose shape has been tried since its neighbours last changed
    misses: Array  # (..., 1) rounds of growth in which nothing held; growth ends at `_PATIENCE`
    holding: Array  # (..., 1) the most changes that have held at once
    grown: Array  # (..., 1) one after the first round of growth
    rivalled: Array  # (...) true once a common move has been tried, or if there is no factor


class _Edit(NamedTuple):
    changes: Changes
    shaped: Array
    fresh: Array  # (..., K) one for a change that is new, or newly shaped


def _in_order(b: Backend, edit: _Edit, slots: int) -> _Edit:
    order = ordering(b, edit.changes)[..., :slots]
    return tree_map(lambda a: b.kernels.take(a, order), edit)


def _with_steps(b: Backend, edit: _Edit, curve: Array, most: Array) -> _Edit:
    """Up to `most` more steps, at the highest rows of `curve` that come near paying for their place."""
    xp, changes, slots, rows = b.xp, edit.changes, edit.shaped.shape[-1], curve.shape[-1]
    crowded = xp.any(
        (xp.abs(changes.start[..., None] - ramp(b, rows)) < 1) & (changes.used[..., None] > 0), axis=-2
    )
    curve = xp.where(crowded, -math.inf, curve)
    best = b.kernels.largest(curve, min(slots, rows))
    room = xp.minimum(most, slots - total(b, changes.used))
    price = xp.log(rows / (1 + total(b, changes.used))) - _LENIENCE
    used = b.cast((b.kernels.take(curve, best) > price) & (ramp(b, best.shape[-1]) < room))
    more = _Edit(steps(b, b.cast(best), used), xp.zeros_like(used), used)
    return _in_order(b, tree_map(lambda a, c: xp.concat([a, c], axis=-1), edit, more), slots)


def _grown(b: Backend, small: Small, state: _State, sudden: Array) -> _Edit:
    """Steps are proposed under a short memory too, since the fit may have taken a change for a walk."""
    fit, slots = state.fit, state.shaped.shape[-1]
    edit = _Edit(fit.changes, state.shaped, b.xp.zeros_like(state.shaped))
    edit = _with_steps(b, edit, sudden, (1 - state.grown) * (slots * _SUDDEN_SHARE))
    most = _FIRST_PROPOSALS + total(b, b.cast(fit.evidence > 0)) // 2
    kurtosis = b.xp.maximum(fit.kurtosis - _OWN_KURTOSIS, fit.kurtosis / _LEAST_PART)
    usual = b.xp.minimum(median_of(b, kurtosis[..., 0], small.live)[..., None], kurtosis)
    for under, least in ((fit.own, b.xp.maximum(usual, fit.kurtosis / _LEAST_PART)), (fit.bold, None)):
        curve = scan.scan(b, small, under, kurtosis, fit.changes, least=least)
        edit = _with_steps(b, edit, scan.segment_peaks(b, curve, fit.changes), most)
    edit = _with_steps(b, edit, scan.bump_scan(b, small, fit.bold, fit.kurtosis), 2 * (1 - state.grown))
    return edit._replace(shaped=edit.shaped * (1 - _beside(b, edit.fresh) * b.cast(edit.changes.length != 0)))


def _beside(b: Backend, marked: Array) -> Array:
    return b.cast(shifted(b, marked, 1) + shifted(b, marked, -1) > 0)


def _weak(b: Backend, fit: Fit, needed: float) -> Array:
    """The changes to drop: those that fall short and are weaker than both neighbours. The strongest stays."""
    xp, used = b.xp, fit.changes.used
    # Among many that hold, a doubtful one stays in the fit, unreported: without it the rest would pass for
    # noise.
    slack = xp.minimum(
        _SLACK_EACH * xp.maximum(total(b, b.cast(fit.evidence > needed)) - 1, 0.0), _MOST_SLACK
    )
    slack = slack * (1 - in_slow_noise(b, fit))
    lack = xp.where(used > 0, xp.maximum(needed - slack - fit.evidence, 0.0), 0.0)
    lowest = (lack > shifted(b, lack, 1)) & (lack >= shifted(b, lack, -1))
    # One that is near passing waits until the hopeless ones have gone.
    return b.cast(
        lowest & (lack > 0) & (lack >= xp.max(lack, axis=-1, keepdims=True) / 2) & (total(b, used) > 1)
    )


def _pruned(b: Backend, state: _State, needed: float) -> _Edit:
    changes, weak = state.fit.changes, _weak(b, state.fit, needed)
    edit = _Edit(
        changes._replace(used=changes.used * (1 - weak)), state.shaped * (1 - _beside(b, weak)), 0 * weak
    )
    return _in_order(b, edit, weak.shape[-1])


def _best_evidence(b: Backend, fit: Fit) -> Array:
    return b.xp.max(fit.evidence, axis=-1)


def _with_rival(b: Backend, state: _State, rival: Changes, needed: float) -> _Edit:
    changes, any_holds = state.fit.changes, b.cast(_best_evidence(b, state.fit) > needed)[..., None]
    changes = changes._replace(used=(changes.used - common.displaced(b, changes, rival)) * any_holds)
    edits = _Edit(rival, rival.used, rival.used), _Edit(changes, state.shaped, 0 * state.shaped)
    return _in_order(b, tree_map(lambda *a: b.xp.concat(a, axis=-1), *edits), state.shaped.shape[-1])


def _worth_shaping(b: Backend, fit: Fit, shaped: Array) -> Array:
    """`shaped`, with the changes marked that need no try: all but those that hold and are bent, and one that
    does not hold.
    """
    xp, holds = b.xp, fit.hope > 0
    promise = xp.where((shaped == 0) & ~holds, fit.boldly, -math.inf)
    boldest = (promise == xp.max(promise, axis=-1, keepdims=True)) & (promise > _WORTH_SHAPING)
    return xp.maximum(
        shaped, b.cast(~(boldest | (holds & ((fit.bent > BENT / 2) | (fit.changes.length != 0)))))
    )


def _full_search(
    b: Backend, options: Options, small: Small, start: Changes, sudden: Array, *, needed: float
) -> Fit:
    xp, slots = b.xp, start.used.shape[-1]
    models, everyday = (options.models(b, small.rows, count) for count in (spectra.ALL, spectra.EVERYDAY))
    zeros, zero = xp.zeros_like(start.used), b.full((*small.batch, 1), 0.0)
    votes = votes_of_sample(b, models, small, start.first(1))
    best = lambda a, marked: xp.max(xp.where(marked > 0, a, -math.inf), axis=-1, keepdims=True)

    def doing(state: _State) -> tuple[Array, Array, Array, Array]:
        shaping = xp.any(state.shaped < state.fit.changes.used, axis=-1)
        growing = ~shaping & (state.misses[..., 0] < _PATIENCE)
        pruning = ~(shaping | growing) & xp.any(_weak(b, state.fit, needed) > 0, axis=-1)
        return shaping, growing, pruning, ~(shaping | growing | pruning | state.rivalled)

    def one_round(state: _State) -> _State:
        (shaping, growing, pruning, rivalling), old = doing(state), state.fit
        urgency = xp.where(state.shaped < old.changes.used, xp.maximum(old.boldly, old.hope), -math.inf)
        slot = one_hot(b, xp.argmax(urgency, axis=-1), slots) * b.cast(shaping)[..., None]
        tried = xp.maximum(state.shaped, slot)
        aim = Aim(old.changes, slot, (old.direction @ slot[..., None]).mT)
        aim = b.flow.when(rivalling, lambda: common.plainest(b, small, slots), aim)
        anew = b.flow.when(shaping | rivalling, lambda: reshaped(b, everyday, small, aim), old.changes)
        shape = lambda: _in_order(b, _Edit(anew, tried - slot * strayed(b, old.changes, anew), slot), slots)
        edit = b.flow.when(shaping, shape, _Edit(old.changes, tried, zeros))
        edit = b.flow.when(growing, lambda: _grown(b, small, state, sudden), edit)
        edit = b.flow.when(pruning, lambda: _pruned(b, state, needed), edit)
        edit = b.flow.when(rivalling, lambda: _with_rival(b, state, anew.first(1), needed), edit)
        differs = xp.any(xp.stack(edit.changes) != xp.stack(old.changes), axis=(0, -1))
        new = b.flow.when(differs, lambda: fit_changes(b, models, small, votes, edit.changes), old)

        # A new shape must prove itself against the old, each given the same other changes.
        kept = differs & (~shaping | (best(new.hope, edit.fresh) > best(old.hope, slot))[..., 0])
        prevails = lambda: common.prevails(b, small, old, new, edit.fresh, needed)
        kept = b.flow.when(kept & rivalling, prevails, kept)
        fit, shaped = b.flow.select(kept, (new, edit.shaped), (old, tried))
        shaped = xp.where(shaping[..., None], shaped, _worth_shaping(b, fit, shaped))

        holding, hope = total(b, b.cast(fit.evidence > -_LENIENCE)), best(fit.hope, edit.fresh)
        missed = xp.where(growing[..., None], state.misses + 1 + b.cast(hope < _HOPELESS), state.misses)
        over = (pruning | rivalling)[..., None]  # growth, for good
        gained = (holding > state.holding) & kept[..., None] & ~over
        most = xp.where(over, float(slots), xp.maximum(holding, state.holding))
        grown = xp.maximum(state.grown, b.cast(growing)[..., None])
        return _State(fit, shaped, missed * b.cast(~gained), most, grown, state.rivalled | rivalling)

    first = fit_changes(b, models, small, votes, start)
    holding, alone = (
        total(b, b.cast(first.evidence > -_LENIENCE)),
        xp.all(common.factors(b, small) == 0, axis=-1),
    )
    state = _State(first, _worth_shaping(b, first, zeros), zero, holding, zero, alone)
    busy = lambda state: xp.any(xp.stack(doing(state)), axis=0)
    last = b.flow.repeat(one_round, state, _ROUNDS_PER_SLOT * (slots + 4), busy).fit
    # Steps that were added beside the first can take its evidence, and then be dropped after it.
    lost = (_best_evidence(b, last) <= needed) & (_best_evidence(b, first) > needed)
    return b.flow.select(lost, first, last)


def reweighed(b: Backend, options: Options, small: Small, fit: Fit, needed: float) -> Fit:
    """Where several changes hold, their fit with the dropped columns' noise judged anew.

    The search judges that noise given one step, so a faint second one in many columns passes for slow noise.
    It must: steps that do not yet hold could make a faint drift look white, and then hold by that.
    """
    if not small.sample.shape[-2]:
        return fit

    def again() -> Fit:
        models, slots = options.models(b, small.rows, spectra.ALL), fit.changes.used.shape[-1]
        fitted = fit.changes.first(b.flow.bound(total(b, fit.changes.used), slots))
        return fit_changes(b, models, small, votes_of_sample(b, models, small, fitted), fit.changes)

    return b.flow.when(b.xp.sum(b.cast(fit.evidence > needed), axis=-1) > 1, again, fit)


def search(b: Backend, options: Options, small: Small, most: int, needed: float) -> tuple[Fit, Array]:
    """The changes whose log Bayes factors reach `needed`, or else the best one; and the first step that was
    tried.
    """
    models = options.models(b, small.rows, spectra.SHORT)
    first = _first_step(b, models, small)
    quick = fit_changes(b, models, small, votes_of_sample(b, models, small, first), first)
    misfits = _misfits(b, small, quick)
    if not b.flow.possible(misfits | b.xp.any(quick.coloured > 0, axis=-1)):
        return quick, first.start[..., 0]
    contrasts = scan.sudden_contrasts(b, small)
    common = scan.common_scan(b, contrasts * quick.coloured[..., None])
    recurring = b.xp.sum(b.cast(scan.local_peaks(b, common) > math.log(small.rows) + _LENIENCE), axis=-1)
    if not b.flow.possible(misfits := misfits | (recurring >= _MANY_SUDDEN)):
        return quick, first.start[..., 0]
    sudden = scan.local_peaks(b, b.xp.maximum(scan.sudden_scan(b, small, contrasts), common))
    sudden = b.xp.maximum(sudden, scan.largest_move(b, small)) - _LENIENCE
    most = max(2, min(most, small.rows // _ROWS_PER_SLOT))
    slots = b.flow.bound(2 * total(b, b.cast(sudden > 0)) + _SPARE_SLOTS, most)
    thorough = lambda given: _full_search(b, options, *given, needed=needed + FURTHER)
    given = small, first.in_slots(b, slots), sudden
    return b.flow.apart(misfits, thorough, given, in_slots(b, quick, slots)), first.start[..., 0]
