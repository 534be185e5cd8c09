"""Moving each change to the step or ramp that fits its projection best, between its neighbours."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends import Array, Backend
from ..vectors import along, clip, ramp, shifted, total
from . import gls
from .changes import LONGEST_RAMP, Changes
from .fit import Fit
from .propose import EDGE
from .scan import ramps, scan
from .spectra import Spectra
from .statistic import Evidence

# In log likelihood. A long ramp is reached through short ones, so they are cheap until the search has ended.
# By chance, the best ramp gains the second on a true step about once in a hundred.
_RAMP_PRICES = (3.0, 5.5)
_CLIMBS = 3
_LEAST_GAIN = 0.5  # in log likelihood


class Moves(NamedTuple):
    changes: Changes
    gain: Array  # (..., K) in log likelihood, or zero for a change that stays


def with_neighbours(b: Backend, regressors: Array, fixed: int) -> Array:
    """(..., K, 3, T): for each change, the trend and the regressors of the changes on each side."""
    own = regressors[..., fixed:, :]
    beside = (shifted(b, own.mT, lag).mT for lag in (1, -1))
    return b.xp.stack([b.xp.broadcast_to(regressors[..., :1, :], own.shape), *beside], axis=-2)


def _offsets(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of moves, at every scale, of a ramp's two ends."""
    sizes = np.unique(np.rint(np.geomspace(1, rows / 2, rows.bit_length() + 1)))
    moves = np.concatenate([[0.0], sizes, -sizes])
    return np.repeat(moves, len(moves)), np.tile(moves, len(moves))


def refine(b: Backend, spectra: Spectra, found: Fit, weighed: Evidence, apart: int, strict: Array) -> Moves:
    xp, changes, shown, regressors = b.xp, found.changes, weighed.projections, found.design.regressors
    rows, fixed = regressors.shape[-1], found.fixed
    own = xp.linalg.diagonal(shown.amounts[..., fixed:])[..., None]
    series = (
        shown.residual + own * regressors[..., fixed:, :] + shown.amounts[..., :1] * regressors[..., :1, :]
    )
    precision = gls.by_frequency(b, spectra, spectra.precision, shown.model)
    scanned = scan(
        b, precision, series, with_neighbours(b, regressors, fixed), shown.model >= spectra.level.shape[0]
    )
    tables, information = ramps(b, spectra, precision, scanned)
    floor = shown.nugget[..., None] * total(b, precision) + 64 * b.eps * xp.abs(scanned.squares) + b.tiny
    low, high = changes.neighbours(b, changes.middle + apart, changes.middle - apart, float(rows))

    price = (_RAMP_PRICES[0] + (_RAMP_PRICES[1] - _RAMP_PRICES[0]) * b.cast(strict))[..., None]

    def log_likelihood(score: Array, information: Array) -> Array:
        left = xp.maximum(scanned.squares - xp.maximum(score, 0.0) ** 2 / information, 0.0) + floor
        return -shown.df[..., None] / 2 * xp.log(left / (xp.abs(scanned.squares) + floor))

    def allowed(start: Array, end: Array) -> Array:
        middle = (start + end + 1) / 2
        return (
            (start >= EDGE - 1)
            & (end <= rows - EDGE)
            & (middle >= low[..., None])
            & (middle <= high[..., None])
        )

    def of_ramps(start: Array, end: Array) -> Array:
        first = clip(b, start, 0.0, rows - 2.0)
        return (
            log_likelihood(*tables.of(b, scanned, first, clip(b, end, first + 1, rows - 1.0)))
            - price[..., None]
        )

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, end = (
            a[..., None] + moves for a, moves in zip(state[:2], b.kernels.table(_offsets, rows), strict=True)
        )
        fits = allowed(start, end) & (end - start > 1) & (end - start <= LONGEST_RAMP * rows)
        values = xp.where(fits, of_ramps(start, end), -math.inf)
        best = xp.argmax(values, axis=-1)[..., None]
        return along(b, start, best)[..., 0], along(b, end, best)[..., 0], xp.max(values, axis=-1)

    tau, is_ramp = ramp(b, rows), changes.length > 1
    steps = log_likelihood(*scanned.netted(b, scanned.scores, information))
    as_ramp = of_ramps(changes.start[..., None], changes.end[..., None])[..., 0]
    start, end, best_ramp = b.flow.repeat(climb, (changes.start, changes.end, as_ramp), _CLIMBS, None)
    if weighed.dense_loss is not None:  # a projection is too sure of the shape that it was fitted to
        steps = xp.where(weighed.dense[..., None], -weighed.dense_loss / 2, steps)
        as_ramp, best_ramp = (
            xp.where(weighed.dense, -price, as_ramp),
            xp.where(weighed.dense, -math.inf, best_ramp),
        )
    now = xp.where(is_ramp, as_ramp, along(b, steps, changes.end[..., None])[..., 0])
    steps = xp.where(allowed(tau - 1, tau), steps, -math.inf)
    step, best_step = b.cast(xp.argmax(steps, axis=-1)), xp.max(steps, axis=-1)
    gain, sudden = xp.maximum(best_step, best_ramp) - now, best_step >= best_ramp
    moves = (gain > _LEAST_GAIN) & (changes.used > 0)
    start, end = xp.where(sudden, step - 1, start), xp.where(sudden, step, end)
    moved = Changes(xp.where(moves, start, changes.start), xp.where(moves, end, changes.end), changes.used)
    return Moves(moved, xp.where(moves, gain, 0.0))
