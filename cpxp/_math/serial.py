"""Each column's serial dependence, and what it does to a contrast."""

import math
from typing import NamedTuple

from .._backends import Array, Backend, Parts, Window, tree_map
from .columns import Columns, Contrast, Profile, contrast, split_grid, within_variance
from .segments import Tally
from .vectors import average, before, clip, fit_step, garrote, median, ratio, total

_MOST_PERSISTENT = 0.98


class Persistence(NamedTuple):
    correlation: Array  # (..., p) at lag one
    pooled: Array  # (..., 1)


def long_run(correlation: Array) -> Array:
    """Long-run variance over variance, for AR(1) noise."""
    return (1 + correlation) / (1 - correlation)


def _difference_variance(b: Backend, long_run: Array, information: Array, count: Array) -> Array:
    """The variance of a difference of adjacent means, over what it would be on independent noise.

    The rational form is exact for one row and to first order in 1/n for AR(1) noise, and needs no powers.
    """
    span = b.xp.maximum(information * (1 + information * (4 / 3) / b.xp.maximum(count, 1.0)), 1.0)
    return 1 + (long_run - 1) * (span - 1) / (span + (long_run - 1) / 2)


def _hidden_variance(b: Backend, long_run: Array, count: Array, means: int) -> Array:
    """By what factor the variance of dependent noise exceeds its estimate about fitted means."""
    return b.xp.minimum(1 + (long_run - 1) * (means / b.xp.maximum(count, 1.0)), 2.0)


def _own_correlation(b: Backend, c: Columns, explained: Array, jump_squared: Array) -> Array:
    """Lag-one correlation from von Neumann's ratio, net of a step, with its first-order bias removed."""
    xp, n = b.xp, b.xp.maximum(c.counts, 3.0)
    netted = b.cast(explained > 0)
    variance = within_variance(b, c, explained) * ((n - 2) / (n - 1 - netted))
    roughness = c.roughness - xp.minimum(jump_squared, c.peak) / (n - 1)
    return clip(b, (1 - ratio(b, roughness / 2, variance)) * (1 + (4 + 2 * netted) / (n + 6)), -0.9, _MOST_PERSISTENT)


def _sampling_variance(b: Backend, pooled: Array, counts: Array) -> Array:
    n = b.xp.maximum(counts, 1.0)
    return (1 - pooled * pooled + 4 / n) / n


def _usable(b: Backend, c: Columns, explained: Array, jump_squared: Array) -> Array:
    """Whether a column's correlation can be told. A large sudden step that is slightly misplaced ruins it."""
    abrupt = (explained > 0.3 * c.spread) & (c.peak > 0.5 * jump_squared)
    abrupt = abrupt & (c.peak * (1 + 12 / b.xp.maximum(c.counts, 1.0)) > 12 * c.roughness)
    return b.cast((c.roughness > b.tiny) & (c.spread > b.tiny) & ~abrupt)


def _shrink(b: Backend, own: Array, usable: Array, counts: Array) -> Persistence:
    """Toward the mean over columns, but never by more than three standard errors."""
    xp = b.xp
    pooled = average(b, own, usable * counts)
    noise = _sampling_variance(b, pooled, counts)
    deviation = (own - pooled) * usable
    between = xp.maximum(average(b, deviation * deviation - noise, usable * counts), 0.0)
    limit = 3 * xp.sqrt(noise)
    pull = xp.minimum(xp.maximum(deviation * (noise / (between + noise)), -limit), limit)
    return Persistence(pooled + deviation - pull, pooled)


def persistence_at(b: Backend, c: Columns, step: Contrast) -> Persistence:
    """Net of a known split."""
    square = step.jump * step.jump
    own = _own_correlation(b, c, step.explained, square)
    return _shrink(b, own, _usable(b, c, step.explained, square), c.counts)


def persistence(b: Backend, profile: Profile) -> Persistence:
    """Before the split is known: net of each column's best split on the grid, where that is clear."""
    xp = b.xp

    def piece(w: Window) -> Parts:
        c, grid = profile.columns.cut(w), tree_map(w.of, profile.grid)
        n = xp.maximum(c.counts, 1.0)[..., None, :]
        share = grid.counts / n
        excess = share * c.sums[..., None, :] - grid.sums
        information = share * (n - grid.counts)
        precision = b.cast(information > 0) / xp.maximum(information, 0.25)
        by_split = excess * excess * precision
        explained = xp.max(by_split, axis=-2)
        # Weighted toward the best split's own jump without the cost of looking it up.
        square = xp.max(by_split * precision * b.cast(by_split >= explained[..., None, :]), axis=-2)
        net = _own_correlation(b, c, explained, square)
        clear = explained > 12 * long_run(xp.maximum(net, 0.0)) * within_variance(b, c, explained)
        own = xp.where(clear, net, _own_correlation(b, c, xp.zeros_like(explained), xp.zeros_like(square)))
        return Parts(joined=(own, _usable(b, c, explained, square)))

    *height, columns = profile.grid.sums.shape
    return _shrink(b, *b.columnwise(piece, columns, math.prod(height)).joined, profile.columns.counts)


def misfit(b: Backend, profile: Profile, rows: int, found: Persistence) -> Array:
    """By what factor AR(1) understates the long-run variance, (..., 1).

    Neighbouring wide cells of the grid are compared. A change spoils two of those pairs, so the median is used.
    """
    xp, correlation = b.xp, found.correlation
    ends = [0, *split_grid(rows), rows]
    wide = [i for i in range(1, len(ends) - 2) if ends[i + 1] - ends[i] >= max(rows / 24, 3)]
    if len(wide) < 6:
        return xp.ones_like(correlation[..., :1])
    first, last = wide[0] - 1, wide[-1]

    def piece(w: Window) -> Parts:
        c = profile.columns.cut(w).for_each_split()
        at = tree_map(lambda a: w.of(a)[..., first : last + 1, :], profile.grid)
        cells = Tally(*(a[..., 1:, :] - a[..., :-1, :] for a in at))
        means, left, right = cells.mean(b), cells.counts[..., :-1, :], cells.counts[..., 1:, :]
        information = left * right / xp.maximum(left + right, 1.0)
        model = long_run(w.of(correlation))[..., None, :]
        expected = _difference_variance(b, model, information, left + right) * _hidden_variance(b, model, c.counts, 1)
        squares = (means[..., 1:, :] - means[..., :-1, :]) ** 2 * information * ratio(b, c.live(b), c.variance(b))
        return Parts(summed=(total(b, squares / expected), total(b, c.live(b) * b.cast(information > 0))))

    *height, columns = profile.grid.sums.shape
    observed, voters = b.columnwise(piece, columns, math.prod(height)).summed
    factor = median(b, ((observed + 1e-3) / (voters + 1e-3))[..., 0])[..., None]
    noise = 6 / xp.maximum(xp.mean(voters, axis=-2), 1.0) + 0.03**2
    logged = garrote(b, xp.log(clip(b, factor, 0.5, 8.0)), noise)
    # Memory that is long beside a cell shows only in part: enlarge an excess, and distrust a shortfall.
    unseen = xp.minimum(long_run(found.pooled) * xp.maximum(factor, 1.0) * (16 / rows), 1.0)
    return xp.exp(logged * xp.where(logged > 0, 1.1 + unseen, 1 - unseen))


def false_step_shape(b: Backend, tau: Array, long_run: Array, loud: Array) -> Array:
    """How each row's noise covaries with the contrast at `tau`, as a series that steps from -1/2 to 1/2."""
    xp, rows = b.xp, loud.shape[-1]
    first, t, split = before(b, rows, tau), b.cast(b.arange(0, rows)), b.cast(tau)[..., None]
    rho = clip(b, (long_run - 1) / (long_run + 1), -0.9, _MOST_PERSISTENT)

    def decay(distance: Array) -> Array:
        return xp.pow(rho, xp.minimum(distance, 400.0))

    early, late = 1 / split, 1 / (rows - split)
    border = decay(xp.abs(t - split + 0.5) + 0.5) * (early + late)
    own_side = (1 - first) * late - first * early
    shape = (1 + rho) * own_side + (2 * first - 1) * border + early * decay(t + 1) - late * decay(rows - t)
    step = fit_step(b, shape * loud, xp.ones_like(loud), first)
    return ratio(b, shape * loud - step.low, step.size) - 0.5


def studentise(b: Backend, c: Columns, early: Tally, long_run: Array, scale: Array) -> tuple[Contrast, Array]:
    """The contrast at a split, and its z², which allows for the long-run variance and a further `scale`."""
    step = contrast(b, c, early)
    variance = _difference_variance(b, long_run, step.information, c.counts)
    return step, step.chi / (variance * (_hidden_variance(b, long_run, c.counts, 2) * scale))
