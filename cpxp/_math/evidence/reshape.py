"""The best place and shape for one change, judged on the one series that best shows it."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends import Array, Backend, tree_map
from ..noise import regression
from ..noise.spectra import Models
from ..vectors import log_sum_exp, pick, ratio, total
from .fit import refilled
from .shapes import Changes, profiles
from .small import Small
from .weighing import SHAPE_COST

_QUICKEST_DECAY = 2.0  # rows; anything quicker is a wild cell
_LONGEST_RAMP, _LONGEST_DECAY = 0.55, 0.2  # in the first grid, as shares of the rows
_TREND = 0.65  # a ramp over a greater share of the rows is a trend, which belongs to the noise
_RAMPS, _DECAYS = 11, 5  # lengths in the first grid
_STEP_MOVES = (1, 2, 3, 5, 8, 13)  # rows, each way, in the first grid
_REFINEMENTS = (0.12, 0.04)  # the spacing of the later grids, as a share of the length
_MOVES = np.arange(-2.0, 3.0)
_CHOICE_COST = 1.5  # for picking a length, beyond that of being no step
_DISTINCT = 1e-4  # the share of a candidate that the other changes must leave unexplained


class Aim(NamedTuple):
    changes: Changes
    slot: Array  # (..., K) one for the change to reshape
    direction: Array  # (..., 1, W) weights on the panel's series that best show it


def _first_grid(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts, counted from the change's present middle, and lengths."""
    ramps = np.geomspace(1, max(_LONGEST_RAMP * rows, 1), _RAMPS)
    decays = np.geomspace(_QUICKEST_DECAY, max(_LONGEST_DECAY * rows, _QUICKEST_DECAY), _DECAYS)
    grid = [(0, 0.0)] + [(sign * move, 0.0) for move in _STEP_MOVES for sign in (-1, 1)]
    grid += [(-share * length, length) for length in ramps for share in (0.0, 0.25, 0.5, 0.75, 1.0)]
    grid += [(-share * length, -length) for length in decays for share in (0.0, 0.5, 1.0, 2.0)]
    moves, lengths = np.rint(grid).T
    return moves, lengths


def _around(b: Backend, now: Changes, spacing: Array) -> Changes:
    """A grid that moves a ramp's two ends, or a step's or decay's start and the decay's time constant."""
    xp = b.xp
    first, second = b.array(np.repeat(_MOVES, len(_MOVES))), b.array(np.tile(_MOVES, len(_MOVES)))
    size = xp.maximum(xp.round(spacing * xp.abs(now.length)), 1.0)
    start = now.start + first * xp.where(now.length > 0, size, 1.0)
    rising = xp.maximum(now.length + (second - first) * size, 0.0) * b.cast(now.length > 0)
    decaying = xp.minimum(xp.round(now.length * (1 + 1.5 * spacing) ** second), -_QUICKEST_DECAY)
    return Changes(start, xp.where(now.length < 0, decaying, rising), xp.ones_like(start))


def reshaped(b: Backend, models: Models, small: Small, aim: Aim) -> Changes:
    """The changes, with one of them moved and reshaped. The noise is chosen anew for each shape."""
    xp, rows, (changes, slot, direction) = b.xp, small.rows, aim
    y = small.y if small.gappy is None else refilled(b, small, profiles(b, rows, changes))[0]
    series = ratio(b, direction, xp.sqrt(total(b, direction**2))) @ y
    floor = total(b, ratio(b, direction**2, total(b, direction**2))[..., 0, :] * small.floor) + b.eps
    others = changes._replace(used=changes.used * (1 - slot))
    others = others.first(max(b.flow.bound(total(b, changes.used), slot.shape[-1]), 1))
    given = regression.design(b, models, b.kernels.to_cosines(profiles(b, rows, others)))
    found = regression.regress(b, models, given, series, floor)
    scored = models.weight * (series - found.coefficients[..., 0] @ given.regressors)

    def best(grid: Changes, now: Changes) -> Changes:
        grid = tree_map(lambda a, c: xp.concat([a, c], axis=-1), now, grid)
        shapes = b.kernels.to_cosines(profiles(b, rows, grid))
        cross, whole = (
            regression.products(b, models, given.regressors, shapes),
            b.kernels.product(shapes * shapes, models.weight.mT).mT,
        )
        information = xp.maximum(whole - xp.sum(cross * (given.inverse @ cross), axis=-2), _DISTINCT * whole)
        explained = ratio(b, (scored @ shapes.mT) ** 2, information * found.squares)
        gain = -found.freedom / 2 * xp.log(xp.maximum(1 - explained, 64 * b.eps))
        score = log_sum_exp(b, found.log_likelihood + xp.log(models.prior)[:, None] + gain, -2)
        score = score - (SHAPE_COST + _CHOICE_COST) * xp.minimum(xp.abs(grid.length) / 2, 1.0)
        last = grid.start + xp.maximum(grid.length, -2 * grid.length)
        taken = (grid.start[..., None] == others.start[..., None, :]) & (
            grid.length[..., None] == others.length[..., None, :]
        )
        fits = (grid.start >= 1) & (last < rows) & (grid.length <= _TREND * rows)
        fits = fits & ~xp.any(taken & (others.used[..., None, :] > 0), axis=-1)
        index = xp.argmax(xp.where(fits, score, -math.inf), axis=-1)
        return tree_map(lambda a: pick(b, a, index)[..., None], grid)

    now = tree_map(lambda a: total(b, a * slot), changes)
    moves, lengths = b.kernels.table(_first_grid, rows)
    start = now.tau(b) + moves
    now = best(Changes(start, lengths + 0 * start, xp.ones_like(start)), now)

    def refine(state: tuple[Changes, Array]) -> tuple[Changes, Array]:
        return best(_around(b, state[0], state[1]), state[0]), state[1] * (_REFINEMENTS[1] / _REFINEMENTS[0])

    moved = lambda state: ((state[0].length != 0) | (state[0].start != total(b, changes.start * slot)))[
        ..., 0
    ]
    now = b.flow.repeat(refine, (now, _REFINEMENTS[0] + 0 * now.start), len(_REFINEMENTS), moved)[0]
    return tree_map(lambda new, old: xp.where(slot > 0, new, old), now, changes)


def strayed(b: Backend, old: Changes, new: Changes) -> Array:
    """(..., K): one for a change that went beyond where steps were tried, and so deserves another try."""
    return b.cast(b.xp.abs(new.tau(b) - old.tau(b)) > _STEP_MOVES[-1])
