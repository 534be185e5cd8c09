"""Each column's serial dependence, and what it does to a contrast."""

import math
from typing import NamedTuple

from .._backends import Array, Backend, Parts, Window, tree_map
from .._panel import Panel, moments
from .columns import Columns, Profile, contrast, explained_by, normal_scale, split_grid, within_variance
from .least_squares import soft_threshold
from .segments import Tally
from .vectors import average, clip, fit_step, garrote, median, ratio, total

_MOST_PERSISTENT = 0.98


class Persistence(NamedTuple):
    correlation: Array  # (..., p) at lag one
    pooled: Array  # (..., 1)


def long_run(correlation: Array) -> Array:
    """Long-run variance over variance, for AR(1) noise."""
    return (1 + correlation) / (1 - correlation)


def difference_variance(b: Backend, long_run: Array, information: Array, count: Array) -> Array:
    """The variance of a difference of adjacent means, over what it would be on independent noise.

    The rational form is exact for one row and to first order in 1/n for AR(1) noise, and needs no powers.
    """
    span = b.xp.maximum(information * (1 + information * (4 / 3) / b.xp.maximum(count, 1.0)), 1.0)
    half = (long_run - 1) / 2
    return (span * long_run - half) / (span + half)


def _hidden_variance(b: Backend, long_run: Array, count: Array, means: int) -> Array:
    """By what factor the variance of dependent noise exceeds its estimate about fitted means."""
    return b.xp.minimum(1 + (long_run - 1) * (means / b.xp.maximum(count, 1.0)), 2.0)


def own_correlation(b: Backend, c: Columns, explained: Array) -> Array:
    """Lag-one correlation from von Neumann's ratio, net of a step, with its first-order bias removed."""
    n, netted = b.xp.maximum(c.counts, 3.0), b.cast(explained > 0)
    estimate = 1 - ratio(b, c.roughness * (n - 1 - netted), 2 * (c.spread - explained))
    return clip(b, estimate * (1 + (4 + 2 * netted) / (n + 6)), -0.9, _MOST_PERSISTENT)


def _measurable(b: Backend, c: Columns) -> Array:
    return (c.roughness > b.tiny) & (c.spread > b.tiny)


def _sampling_variance(b: Backend, pooled: Array, counts: Array) -> Array:
    n = b.xp.maximum(counts, 1.0)
    return (1 - pooled * pooled + 4 / n) / n


def shrink(b: Backend, own: Array, usable: Array, counts: Array) -> Persistence:
    """Toward the mean over columns, but never by more than three standard errors."""
    xp = b.xp
    pooled = average(b, own, usable * counts)
    noise = _sampling_variance(b, pooled, counts)
    deviation = (own - pooled) * usable
    between = xp.maximum(average(b, deviation * deviation - noise, usable * counts), 0.0)
    pull = soft_threshold(b, deviation * (noise / (between + noise)), 3 * xp.sqrt(noise))
    return Persistence(pooled + deviation * (between / (between + noise)) + pull, pooled)


def persistence_at(b: Backend, c: Columns, early: Tally) -> Persistence:
    """Net of a known split."""

    def own(_: Array, c: Columns, early: Tally) -> tuple[Array, Array]:
        step = contrast(b, c, early)
        roughness = c.roughness - b.xp.minimum(step.jump**2 / b.xp.maximum(c.counts, 2.0), c.roughness / 2)
        usable = _measurable(b, c) & (step.explained < 0.9 * c.spread)
        return own_correlation(b, c._replace(roughness=roughness), step.explained), b.cast(usable)

    return shrink(b, *b.map_columns(own, c.spread, c, early), c.counts)


def persistence(panel: Panel, profile: Profile) -> Persistence:
    """Before the split is known: net of each column's best split on the grid, where that is clear."""
    b, xp, c = panel.b, panel.b.xp, profile.columns

    def best_split(w: Window) -> Parts:
        own = c.cut(w).for_each_split()
        return Parts(joined=xp.max(explained_by(b, own, tree_map(w.of, profile.grid))[1], axis=-2))

    def own(explained: Array, c: Columns) -> tuple[Array, Array]:
        net = xp.maximum(own_correlation(b, c, explained), 0.0)
        clear = explained > 12 * long_run(net) * within_variance(b, c, explained)
        large = (explained > 0.3 * c.spread) & (explained > c.roughness * (c.counts - 1) * 0.8)
        return own_correlation(b, c, explained * b.cast(clear)), large

    explained = b.columnwise(best_split, panel.columns, math.prod(profile.grid.sums.shape[:-1])).joined
    correlation, large = b.map_columns(own, explained, c)

    def abrupt() -> Array:
        """A large step made in one row. If the grid misses it slightly, what is left looks persistent."""
        peak, n = moments.largest_steps(panel, large), xp.maximum(c.counts, 1.0)
        return large & (peak * n > 2 * explained) & (peak * (1 + 12 / n) > 12 * c.roughness)

    spoilt = b.when(xp.any(large, axis=-1), abrupt, large)
    return shrink(b, correlation, b.cast(_measurable(b, c) & ~spoilt), c.counts)


def misfit(b: Backend, profile: Profile, rows: int, found: Persistence) -> Array:
    """By what factor AR(1) understates the long-run variance, (..., 1).

    Neighbouring wide cells of the grid are compared. A change spoils two pairs, so the median is used.
    """
    xp, correlation = b.xp, found.correlation
    ends = [0, *split_grid(rows), rows]
    wide = [i for i in range(1, len(ends) - 2) if ends[i + 1] - ends[i] >= max(rows / 24, 3)]
    if len(wide) < 6:
        return xp.ones_like(correlation[..., :1])
    first, last = wide[0] - 1, wide[-1]

    c, at, correlation = moments.sampled(
        b, profile.columns.spread.shape[-1], (profile.columns, profile.grid, correlation)
    )
    c, model = c.for_each_split(), long_run(correlation)[..., None, :]
    cells = Tally(*(a[..., first + 1 : last + 1, :] - a[..., first:last, :] for a in at))
    means, left, right = cells.mean(b), cells.counts[..., :-1, :], cells.counts[..., 1:, :]
    information = left * right / xp.maximum(left + right, 1.0)
    expected = difference_variance(b, model, information, left + right) * _hidden_variance(
        b, model, c.counts, 1
    )
    squares = (means[..., 1:, :] - means[..., :-1, :]) ** 2 * information * ratio(b, c.live(b), c.variance(b))
    observed, voters = total(b, squares / expected), total(b, c.live(b) * b.cast(information > 0))
    factor = median(b, ((observed + 1e-3) / (voters + 1e-3))[..., 0])[..., None]
    noise = 6 / xp.maximum(xp.mean(voters, axis=-2), 1.0) + 0.03**2
    logged = garrote(b, xp.log(clip(b, factor, 0.5, 8.0)), noise)
    # Memory that is long beside a cell shows only in part: enlarge an excess, and distrust a shortfall.
    unseen = xp.minimum(long_run(found.pooled) * xp.maximum(factor, 1.0) * (16 / rows), 1.0)
    return xp.exp(logged * xp.where(logged > 0, 1.1 + unseen, 1 - unseen))


def false_step_shape(b: Backend, first: Array, seen: Array, long_run: Array, loud: Array) -> Array:
    """How each row's noise covaries with the contrast that `first` marks, as a step from -1/2 to 1/2."""
    xp = b.xp
    t, split = xp.maximum(b.cumsum(seen) - 1, 0.0), xp.maximum(total(b, seen * first), 1.0)
    rows = xp.maximum(total(b, seen), split + 1)
    rho = clip(b, (long_run - 1) / (long_run + 1), -0.9, _MOST_PERSISTENT)

    def decay(distance: Array) -> Array:
        return xp.pow(rho, xp.minimum(distance, 400.0))

    early, late = 1 / split, 1 / (rows - split)
    border = decay(xp.abs(t - split + 0.5) + 0.5) * (early + late)
    own_side = (1 - first) * late - first * early
    shape = (1 + rho) * own_side + (2 * first - 1) * border + early * decay(t + 1) - late * decay(rows - t)
    step = fit_step(b, shape * loud, seen, first)
    return ratio(b, shape * loud - step.low, step.size) - 0.5


def z_squared(
    b: Backend, c: Columns, information: Array, explained: Array, long_run: Array, scale: Array
) -> Array:
    """The squared two-sample statistic on the normal scale, allowing for dependence and a further `scale`."""
    chi = normal_scale(
        b, explained * ratio(b, c.live(b), c.spread), c.counts, _hidden_variance(b, long_run, c.counts, 2)
    )
    return chi / (difference_variance(b, long_run, information, c.counts) * scale)


def studentise(b: Backend, c: Columns, early: Tally, long_run: Array, scale: Array) -> Array:
    """`z_squared` at one split."""

    def piece(_: Array, c: Columns, early: Tally, long_run: Array) -> Array:
        return z_squared(b, c, *explained_by(b, c, early), long_run, scale)

    return b.map_columns(piece, c.spread, c, early, long_run)
