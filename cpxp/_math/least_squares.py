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
    thresholds = b.array(grid)[:, None]

    def terms(w: Window) -> Parts:
        sides = [Tally(w.of(side.sums), w.of(side.counts)) for side in (early, late)]
        sizes = [xp.abs(side.mean(b))[..., None, :] for side in sides]
        selected = b.cast(xp.maximum(*sizes) > thresholds)
        bic = selected @ b.full((w.size, 1), math.log(rows))
        for side, size in zip(sides, sizes, strict=True):
            # Thresholding a mean by λ adds n·min(|mean|, λ)² to the residual sum of squares.
            lost = xp.minimum(size, thresholds)
            bic = bic + (lost * lost) @ (side.counts * b.full((w.size,), 1.0))[..., None]
        return Parts(summed=bic[..., 0])

    *batch, columns = early.sums.shape
    bic = b.columnwise(terms, columns, math.prod(batch) * len(grid)).summed
    best = xp.argmin(bic, axis=-1)
    return xp.reshape(xp.take(thresholds[:, 0], xp.reshape(best, (-1,))), (*batch, 1))


def squared_loss(panel: Panel, mean_before: Array, mean_after: Array) -> Array:
    """Q(τ) − Q(0) for τ = 1 … T: one projection and one cumulative sum."""
    jump = (mean_after - mean_before)[..., None, :]
    midpoint = ((mean_before + mean_after) / 2)[..., None, :]
    increments = (panel.project(jump) - panel.coverage(jump * midpoint))[..., 0, :]
    return panel.b.cumsum(increments) * (2 / panel.rows)


def minimiser(b: Backend, loss: Array) -> Array:
    """The first τ with the least loss, for a loss over τ = 1, 2, …"""
    return b.as_index(b.xp.argmin(loss, axis=-1) + 1)
