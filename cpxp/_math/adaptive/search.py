"""The search: a bounded number of rounds, each of which fits once, and then moves, prunes and proposes.

While changes are being proposed they are weighed leniently, under the noise as it is fitted, since one that
is still missing makes the noise look slow. The last rounds weigh them strictly.
"""

import math
from typing import Any, NamedTuple

from ..._backends import Array, Backend, tree_map
from ..vectors import one_hot, padded, ramp, ratio, total
from . import changes as listed
from . import dense, gls
from .changes import Changes, in_order
from .clean import impute
from .fit import Fit, Noise, chosen_models, fit
from .options import Options
from .prepare import Reduced
from .propose import propose
from .refine import Moves, refine
from .scores import Scores
from .seasons import SEASONS, WAVE_TERMS
from .spectra import Spectra
from .statistic import Evidence, Projections, evidence

SLOTS = 24
_PHASES = 5  # of proposals. They stop once one adds nothing
_PHASE_ROUNDS, _STRICT_MOVES = 5, 2  # in which changes may move
_LENIENT_ROUNDS, _ROUNDS = 28, 36
_KEEP, _KEEP_LENIENT = -3.0, -3.5  # the evidence that a change needs to stay in the fit
_CONFUSED = 0.05  # the squared correlation of two estimates, above which only the weaker is dropped at once
_NEARLY_FULL = 5  # free slots, with no more than which there may be changes that found no room
_PLAIN = 10.0  # the mean z² of the sampled columns, from which a change distorts their pooled spectrum
_WAVE_MARGIN = 10.0  # by which a wave's χ² must pass the largest that chance gives


class Found(NamedTuple):
    """The last fit, with its arrays over the changes padded to all the slots."""

    changes: Changes
    frequencies: Array  # of the waves that stayed
    noise: Noise
    evidence: Evidence
    crowded: Array  # (...) whether the slots ran out


class _Progress(NamedTuple):
    """Each is (...)."""

    rounds: Array
    age: Array  # of this phase, in rounds
    phase: Array
    strict: Array
    done: Array
    held: Array  # how many changes the last phase ended with
    best: Array  # and the evidence of its best


class _State(NamedTuple):
    changes: Changes
    new: Array  # (..., K) one for a change of this phase
    saved: Changes  # at the end of the last phase
    values: Array  # with the gaps imputed from the last fit
    pool: dense.Pool | None
    progress: _Progress
    found: Found


def _compatible(b: Backend, changes: Changes, moves: Moves, apart: int) -> Array:
    """(..., K): of moves that would meet, only the best is made, since each took the other as fixed."""
    xp, gain, order = b.xp, moves.gain, ramp(b, moves.gain.shape[-1])
    low = xp.minimum(changes.start, moves.changes.start) - apart / 2
    high = xp.maximum(changes.end, moves.changes.end) + apart / 2
    meet = (low[..., None] < high[..., None, :]) & (low[..., None, :] < high[..., None])
    better = (gain[..., None, :] > gain[..., None]) | (
        (gain[..., None, :] == gain[..., None]) & (order < order[:, None])
    )
    return (gain > 0) & ~xp.any(meet & better, axis=-1)


def _rivals(b: Backend, found: Fit, weighed: Evidence) -> Array:
    """(..., K, K): for each change, the one whose estimate is most correlated with its own, if any is."""
    xp, fixed, order = b.xp, found.fixed, ramp(b, found.changes.used.shape[-1])
    covariance = found.design.covariance[..., fixed:, fixed:]
    variance = gls.unit_variances(b, found.design)[..., fixed:]
    squared = (covariance / variance[..., None]) * (covariance / variance[..., None, :])
    model = one_hot(b, weighed.projections.model, covariance.shape[-3]).mT[..., None]
    others = found.changes.used[..., None, :] * b.cast(order != order[:, None])
    confusion = xp.sum(model * squared, axis=-3) * others
    return (confusion == xp.max(confusion, axis=-1, keepdims=True)) & (confusion > _CONFUSED)


def _survivors(b: Backend, used: Array, weak: Array, rank: Array, new: Array, rivals: Array) -> Array:
    """(..., K): a `weak` change goes, unless its rival has a lower `rank` still.

    Weak newcomers go before any older change does, since they take its information. The best always stays.
    """
    xp, order = b.xp, ramp(b, new.shape[-1])
    weak = weak & ((new > 0) | ~xp.any(weak & (new > 0), axis=-1, keepdims=True))
    mine, theirs = rank[..., None], rank[..., None, :]
    weaker = (theirs < mine) | ((theirs == mine) & (order < order[:, None]))
    weaker = xp.where(new[..., None, :] == new[..., None], weaker, new[..., None, :] > new[..., None])
    best = xp.all(weaker | ~used[..., None, :] | (order == order[:, None]), axis=-1)
    return used & (~weak | xp.any(rivals & weaker, axis=-1) | best)


def _standing_waves(b: Backend, reduced: Reduced, found: Fit) -> Array:
    """The frequencies of the waves that are still significant beside the changes, and zero for the others."""
    xp, noise, active, frequencies = (
        b.xp,
        found.noise,
        reduced.census.active[..., None],
        reduced.seasons.frequencies,
    )
    waves = slice(1, 1 + WAVE_TERMS * frequencies.shape[-1])
    errors = chosen_models(b, found).mT @ gls.unit_variances(b, found.design)[..., waves]
    z2 = ratio(b, noise.coefficients[..., waves] ** 2, errors * noise.variance[..., None])
    chi2 = xp.sum(xp.reshape(z2, (*z2.shape[:-1], frequencies.shape[-1], WAVE_TERMS)), axis=-1) * active
    count, chance = xp.maximum(xp.sum(active, axis=-2), 1.0), 2 * math.log(reduced.rows) + _WAVE_MARGIN
    in_many = xp.sum(chi2 - WAVE_TERMS * active, axis=-2) > chance * xp.sqrt(count)
    in_one = xp.max(chi2, axis=-2) > chance + WAVE_TERMS + 2 * xp.log(count)
    return xp.where(in_many | in_one | (found.changes.used[..., :1] == 0), frequencies, 0.0)


def _blank(b: Backend, reduced: Reduced, slots: int, frequencies: Array) -> Found:
    """No changes, in the shapes that a `Found` has."""
    batch, (width, rows), size = (
        reduced.batch,
        reduced.series.values.shape[-2:],
        1 + WAVE_TERMS * frequencies.shape[-1] + reduced.covariates.shape[-2] + slots,
    )
    zeros = lambda *shape: b.full((*batch, *shape), 0.0)
    each, table, curves = zeros(slots), zeros(slots, width), zeros(slots, rows)
    shown = Projections(curves, zeros(slots, size), b.as_index(each), each, each, each)
    pooled = (None, None) if reduced.pool is None else (curves, zeros(rows))
    weighed = Evidence(
        each - math.inf,
        each - math.inf,
        table,
        each,
        Scores(table, table, table, table, table, zeros(width)),
        shown,
        each > 0,
        *pooled,
    )
    noise = Noise(b.as_index(zeros(width)), zeros(width), zeros(width, size), zeros(width, rows))
    return Found(listed.none(b, batch, slots), frequencies, noise, weighed, zeros() > 0)


def _resized(b: Backend, found: Any, blank: Any) -> Any:
    """Each array of `found`, cut to the shape that it has in `blank`, or filled up with what that holds."""

    def resized(a: Array, filler: Array) -> Array:
        for axis, (size, wanted) in enumerate(zip(a.shape, filler.shape, strict=True)):
            before = [slice(None)] * axis
            if wanted < size:
                a = a[(*before, slice(wanted), ...)]
            elif wanted > size:
                rest = filler[(*before, slice(size, None), *map(slice, a.shape[axis + 1 :]))]
                a = b.xp.concat([a, rest], axis=axis)
        return a

    return tree_map(resized, found, blank)


def trimmed(b: Backend, reduced: Reduced, found: Found) -> Found:
    """Without the slots that no member uses."""
    size = max(b.flow.bound(found.changes.count(b), found.changes.used.shape[-1]), 1)
    return _resized(b, found, _blank(b, reduced, size, found.frequencies))


def _one_round(
    b: Backend, spectra: Spectra, options: Options, given: Reduced, blank: Found, state: _State
) -> _State:
    xp, now, slots = b.xp, state.progress, state.new.shape[-1]
    size = max(b.flow.bound(state.changes.count(b), slots), 1)
    changes, new = state.changes.first(size), state.new[..., :size]
    reduced = given.with_waves(state.found.frequencies)
    reduced = reduced._replace(series=given.series._replace(values=state.values), pool=state.pool)
    found = fit(b, spectra, reduced, changes)
    weighed = evidence(b, spectra, reduced, found, now.strict)

    # Older changes stay where they are while a doubtful newcomer distorts them.
    doubtful = xp.any((new > 0) & (weighed.adjusted < _KEEP_LENIENT + 3), axis=-1, keepdims=True)
    young = (now.age < xp.where(now.strict, _STRICT_MOVES + 0 * now.age, _PHASE_ROUNDS)) & (
        changes.count(b) > 0
    )
    moves = b.flow.when(
        young, lambda: refine(b, spectra, found, weighed, options.apart, now.strict), Moves(changes, 0 * new)
    )
    moves = moves._replace(gain=moves.gain * b.cast((new > 0) | ~doubtful))
    moving = _compatible(b, changes, moves, options.apart)
    bonus = moves.gain * b.cast(moving & ((now.age < 2) & ~now.strict)[..., None])
    used, least = changes.used > 0, xp.where(now.strict, _KEEP + 0 * now.age, _KEEP_LENIENT)[..., None]
    weak, rivals = used & (weighed.adjusted + bonus < least), _rivals(b, found, weighed)
    kept = _survivors(b, used, weak, weighed.own + bonus, new, rivals)
    # A weak change whose rival goes is weighed again where it stands, since the two hid each other.
    moving = moving & ~(xp.any(rivals & ~kept[..., None, :], axis=-1) & (weighed.adjusted < least))
    after = b.flow.merge(moving, moves.changes, changes)._replace(used=b.cast(kept))
    after, new = in_order(b, tree_map(lambda a: padded(b, a, slots), after), padded(b, new, slots))
    frequencies = state.found.frequencies
    frequencies = _standing_waves(b, reduced, found) if frequencies.shape[-1] else frequencies
    settled = xp.all((kept == (changes.used > 0)) & ~moving, axis=-1) & xp.all(
        frequencies == state.found.frequencies, axis=-1
    )

    # At the end of a phase: undo it if it added nothing, and otherwise propose again.
    ends = ~now.strict & (settled | (now.age >= _PHASE_ROUNDS) | (now.rounds >= _LENIENT_ROUNDS))
    held, best = xp.sum(b.cast(weighed.adjusted > _KEEP_LENIENT), axis=-1), xp.max(weighed.own, axis=-1)
    after = b.flow.select(
        ends & (now.phase > 1) & (held <= now.held) & (best <= now.best + 1), state.saved, after
    )
    promising = (held > now.held) | (now.phase == 0) | ((now.phase == 1) & xp.any(frequencies > 0, axis=-1))
    again = ends & promising & (now.phase < _PHASES) & (now.rounds < _LENIENT_ROUNDS)
    more = lambda: propose(b, spectra, reduced, found, weighed.dense_further, after, options.apart)
    proposed, new = b.flow.when(again, more, (after, new * b.cast(~ends)[..., None]))
    strict = now.strict | (ends & (proposed.count(b) == after.count(b)))
    progress = _Progress(
        now.rounds + 1,
        xp.where(ends, 0.0, now.age + 1),
        now.phase + b.cast(ends),
        strict,
        now.strict & settled,
        xp.where(ends, held, now.held),
        xp.where(ends, best, now.best),
    )

    def reimputed() -> Array:
        mean = found.noise.coefficients @ found.regressors
        return mean + impute(b, given.series.values - mean, given.series.observed)

    values = b.flow.either(given.series.observed == 0, reimputed, lambda: state.values)
    crowded = state.found.crowded | (ends & (held >= SLOTS - _NEARLY_FULL))
    noise, weighed = _resized(b, (found.noise, weighed), blank[2:4])
    saved = b.flow.select(ends, after, state.saved)
    pool = state.pool
    if (first := state.pool) is not None:
        plain = xp.max(weighed.scores.z2 @ reduced.sampled[..., None], axis=-2) > _PLAIN * total(
            b, reduced.sampled
        )
        repooled = lambda: dense.repool(b, first, found.design.regressors, options.serial)
        pool = b.flow.when(ends & (now.phase == 1) & plain[..., 0], repooled, pool)
    return _State(
        proposed,
        new,
        saved,
        values,
        pool,
        progress,
        Found(state.changes, frequencies, noise, weighed, crowded),
    )


def search(b: Backend, spectra: Spectra, options: Options, reduced: Reduced) -> Found:
    blank = blank_result(b, reduced)
    zero = 0 * total(b, blank.changes.used)[..., 0]
    progress = _Progress(zero, zero, zero, zero > 0, zero > 0, zero, zero)
    start = _State(
        blank.changes, blank.changes.used, blank.changes, reduced.series.values, reduced.pool, progress, blank
    )
    one_round = lambda state: _one_round(b, spectra, options, reduced, blank, state)
    return b.flow.repeat(one_round, start, _ROUNDS, lambda state: ~state.progress.done).found


def blank_result(b: Backend, reduced: Reduced) -> Found:
    frequencies = reduced.seasons.frequencies
    needed = b.flow.bound(b.cast(frequencies > 0) * (ramp(b, SEASONS) + 1), SEASONS)
    return _blank(b, reduced, min(SLOTS, reduced.rows // 4 + 1), frequencies[..., :needed])
