"""Where the adaptive estimator starts: the split of a coarse grid with the most evidence."""

import math
from typing import NamedTuple

from .._backends import Array, Backend, Parts, Window, tree_map
from .._panel import Panel
from .columns import Profile, loudness, split_grid, split_loudness
from .factors import Factors
from .prior import evidence, evidence_terms, sparse_shares
from .scores import change_in_scores
from .segments import Tally, tally
from .serial import long_run, misfit, persistence, studentise
from .vectors import before, pick, total

# The z² that one row can contribute, so that a wild cell near an end is no start.
_PER_ROW = 20.0


class Dependence(NamedTuple):
    """What makes the columns' contrasts vary more than they would on independent, equal rows."""

    long_run: Array  # (..., p)
    pooled: Array  # (..., 1) the typical long-run variance
    misfit: Array  # (..., 1) the part of both that AR(1) does not explain
    loud: Array  # (..., T)

    def doubt(self, b: Backend) -> Array:
        """The relative error to expect in the long-run variances, (..., 1)."""
        persistent = b.xp.abs(b.xp.log(self.pooled))
        return 0.25 * persistent / (1 + persistent)


def dependence(b: Backend, profile: Profile, serial: bool) -> Dependence:
    xp, spread = b.xp, profile.columns.spread
    loud = loudness(b, profile.energy, spread.shape[-1])
    if not serial:
        one = xp.ones_like(spread[..., :1])
        return Dependence(one, one, one, loud)
    found = persistence(b, profile)
    factor = misfit(b, profile, loud.shape[-1], found)
    return Dependence(long_run(found.correlation) * factor, long_run(found.pooled) * factor, factor, loud)


class Start(NamedTuple):
    tau: Array
    early: Tally
    evidence: Array


def best_start(panel: Panel, profile: Profile, noise: Dependence, factors: Factors, serial: bool) -> Start:
    b, xp = panel.b, panel.b.xp
    splits = b.as_index(b.array(split_grid(panel.rows), xp.int32))
    # Each factor that is taken out uses up a row's worth of freedom, and hints at weaker ones left in.
    used = factors.number(b) / panel.rows
    scale = split_loudness(b, noise.loud[..., None, :], before(b, panel.rows, splits)) / (1 - used[..., None])

    def piece(w: Window) -> Parts:
        early = tree_map(lambda a: w.of(a)[..., :-1, :], profile.grid)
        c = profile.columns.cut(w).for_each_split()
        step, z2 = studentise(b, c, early, w.of(noise.long_run)[..., None, :], scale)
        z2 = xp.minimum(z2, 2 * _PER_ROW * step.information)
        live = total(b, c.live(b) * b.cast(step.information > 0))[..., 0]
        return Parts(summed=(evidence_terms(b, z2, sparse_shares(panel.columns)), live))

    terms, live = b.columnwise(piece, panel.columns, math.prod(profile.grid.sums.shape[:-1])).summed
    score = evidence(b, terms, live, noise.doubt(b) / 2 + 2 * used + 1 / panel.rows)
    best = xp.argmax(score, axis=-1)
    chosen = b.cast(b.arange(0, splits.shape[0] + 1) == best[..., None])[..., None, :]
    early = Tally(*((chosen @ a)[..., 0, :] for a in profile.grid))
    start = Start(pick(b, splits, best), early, xp.max(score, axis=-1))

    def or_in_scores() -> Start:
        tau, score = change_in_scores(b, factors, factors.seen_rows(panel), serial)
        moved = lambda: Start(tau, tally(panel, before(b, panel.rows, tau)), score)
        return b.when(factors.found & (score > start.evidence), moved, start)

    return b.when(factors.found, or_in_scores, start)
