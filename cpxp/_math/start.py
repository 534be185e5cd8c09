"""Where the adaptive estimator starts: the split of a coarse grid with the most evidence."""

import math
from typing import NamedTuple

from .._backends import Array, Backend, Parts, Window, tree_map
from .._panel import Panel
from .columns import Profile, clumping, explained_by, loudness, split_grid, split_loudness
from .factors import Factors
from .prior import evidence, evidence_terms
from .scores import change_in_scores
from .segments import Tally, tally
from .serial import long_run, misfit, persistence, z_squared
from .vectors import before, pick, total

# The z² that one row can contribute, so that a wild cell near an end is no start.
_PER_ROW = 14.0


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


def dependence(panel: Panel, profile: Profile, serial: bool) -> Dependence:
    b, xp, spread = panel.b, panel.b.xp, profile.columns.spread
    loud = loudness(b, profile.energy, spread.shape[-1])
    if not serial:
        one = xp.ones_like(spread[..., :1])
        return Dependence(one, one, one, loud)
    found = persistence(panel, profile)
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
    scale = (split_loudness(b, noise.loud, splits) / (1 - used))[..., None]

    def piece(w: Window) -> Parts:
        early = tree_map(lambda a: w.of(a)[..., :-1, :], profile.grid)
        c = profile.columns.cut(w).for_each_split()
        information, explained = explained_by(b, c, early)
        live = c.live(b) * b.cast(information > 0) if panel.omit else c.live(b)
        z2 = z_squared(b, c, information, explained, w.of(noise.long_run)[..., None, :], scale)
        return Parts(
            summed=(evidence_terms(b, z2, _PER_ROW * information, panel.columns), total(b, live)[..., 0])
        )

    terms, live = b.columnwise(piece, panel.columns, math.prod(profile.grid.sums.shape[:-1])).summed
    score = evidence(b, terms, live, panel.columns, noise.doubt(b) / 2 + 2 * used + 1 / panel.rows)
    best = xp.argmax(score, axis=-1)
    chosen = b.cast(b.arange(0, splits.shape[0] + 1) == best[..., None])[..., None, :]
    early = Tally(*((chosen @ a)[..., 0, :] for a in profile.grid))
    start = Start(pick(b, splits, best), early, xp.max(score, axis=-1))

    def or_in_scores() -> Start:
        tau, score = change_in_scores(b, factors, factors.seen_rows(panel), serial)
        moved = lambda: Start(tau, tally(panel, before(b, panel.rows, tau)), score)
        # Residual columns that move as one, such as duplicates, repeat the same evidence.
        repeats = clumping(b, profile.energy, profile.columns.live(b))[..., 0]
        return b.when(factors.found & (score * repeats > start.evidence), moved, start)

    return b.when(factors.found, or_in_scores, start)
