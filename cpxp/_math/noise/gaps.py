"""Stand-ins for missing cells, so that the cosine transform sees a whole series.

The evidence allows for them.
"""

import numpy as np

from ..._backends import Array, Backend
from ..vectors import clip, inner, one_hot, ratio, shifted, tail_sums, total

_SHARPNESS = (4.0, 1.5)  # powers of the distance by which a cell's neighbours are weighed
# the z² of a step that white noise seldom gives; a stand-in would magnify one that is only chance
_CLEAR = 14.0
_FAR = 8  # rows, over which a memory must last for the edge of a long gap to say anything about its middle
_LASTING = 0.6  # the correlation over that distance at which the edge is carried all the way


def _nearness(rows: int) -> np.ndarray:
    distance = np.abs(np.arange(rows)[:, None] - np.arange(rows))
    return np.concatenate(
        [np.maximum(distance, 1) ** -power * (distance > 0) for power in _SHARPNESS], axis=1
    )


def _two_levels(b: Backend, values: Array, seen: Array) -> Array:
    """Each column's best single step if that is clear, by least squares on its observed cells, or else its
    mean.
    """
    xp, count = b.xp, total(b, seen)
    mean = ratio(b, inner(b, values, seen), count)
    later, sums = tail_sums(b, seen), tail_sums(b, (values - mean) * seen)
    information = xp.maximum(later - ratio(b, later * later, count), 0.5)
    best = one_hot(b, xp.argmax(sums * sums / information * seen, axis=-1), seen.shape[-1])
    step = b.kernels.cumsum(best) - ratio(b, inner(b, best, later), count)
    z2 = ratio(b, inner(b, best, sums * sums / information) * count, inner(b, (values - mean) ** 2, seen))
    return mean + step * inner(b, best, sums / information) * b.cast(z2 > _CLEAR)


def filled(b: Backend, values: Array, seen: Array) -> Array:
    """Each gap takes its column's level, or an average of its neighbours if that predicts the observed cells
    better.
    """
    xp, rows, level = b.xp, values.shape[-1], _two_levels(b, values, seen)
    shape = (*values.shape[:-1], len(_SHARPNESS), rows)
    nearness = b.kernels.table(_nearness, rows)
    sums, weights = (xp.reshape(b.kernels.product(a, nearness), shape) for a in (values * seen, seen))
    residual = (values - level) * seen
    lasting = ratio(
        b,
        inner(b, residual, shifted(b, residual, _FAR)),
        inner(b, residual, residual * shifted(b, seen, _FAR)),
    )
    reach = xp.maximum(
        xp.sqrt(clip(b, weights[..., :1, :], 0.0, 1.0)), clip(b, lasting / _LASTING, 0.0, 1.0)[..., None]
    )
    level = level[..., None, :]
    guesses = xp.concat([level, level + reach * (ratio(b, sums, weights) - level)], axis=-2)
    misses = xp.sum(xp.abs(guesses - values[..., None, :]) * seen[..., None, :], axis=-1)
    best = one_hot(b, xp.argmin(misses, axis=-1), guesses.shape[-2])
    return xp.where(seen > 0, values, (best[..., None, :] @ guesses)[..., 0, :])
