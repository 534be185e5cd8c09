"""The parts of the paper's estimator: soft thresholding, its tuning by BIC, and the loss scan."""

import math

from .._backends import Array, Backend, Parts, Window
from .._panel import Panel
from .segments import Tally

PAPER_THRESHOLDS = tuple(0.5 * k / 26 for k in range(1, 26))


def soft_threshold(b: Backend, a: Array, threshold: Array | float) -> Array:
    return a - b.xp.minimum(b.xp.maximum(a, -threshold), threshold)


def tune_threshold(b: Backend, early: Tally, late: Tally, rows: int, grid: tuple[float, ...]) -> Array:
    """The first λ of the ascending `grid` with the least BIC, shaped (..., 1)."""
    xp = b.xp
    thresholds = b.array(grid)

    def terms(w: Window) -> Parts:
        sides = [Tally(w.of(side.sums), w.of(side.counts)) for side in (early, late)]
        sizes = [xp.abs(side.mean(b)) for side in sides]
        # Thresholding a mean by λ adds n·min(|mean|, λ)² to the residual sum of squares.
        fit = [
            b.capped_squares(size, side.counts, thresholds) for size, side in zip(sizes, sides, strict=True)
        ]
        return Parts(summed=fit[0] + fit[1] + b.count_above(xp.maximum(*sizes), thresholds) * math.log(rows))

    *batch, columns = early.sums.shape
    bic = b.columnwise(terms, columns, math.prod(batch) * len(grid) // 8 + 1).summed
    best = xp.argmin(bic, axis=-1)
    return xp.reshape(xp.take(thresholds, xp.reshape(best, (-1,))), (*batch, 1))


def squared_loss(panel: Panel, mean_before: Array, mean_after: Array) -> Array:
    """Q(τ) − Q(0) for τ = 1 … T: one projection and one cumulative sum."""
    jump = (mean_after - mean_before)[..., None, :]
    midpoint = ((mean_before + mean_after) / 2)[..., None, :]
    increments = (panel.project(jump) - panel.coverage(jump * midpoint))[..., 0, :]
    return panel.b.cumsum(increments) * (2 / panel.rows)


def minimiser(b: Backend, loss: Array) -> Array:
    """The first τ with the least loss, for a loss over τ = 1, 2, …"""
    return b.as_index(b.xp.argmin(loss, axis=-1) + 1)
