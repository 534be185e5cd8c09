"""Stand-ins for missing cells, so that the cosine transform sees a whole series.

The evidence allows for them.
"""

import numpy as np

from ..._backends import Array, Backend
from ..vectors import average, clip, inner, one_hot, ramp, ratio, shifted, tail_sums, total

_SHARPNESS = (4.0, 1.5)  # powers of the distance by which a cell's neighbours are weighed
# the z² of a step that white noise seldom gives; a stand-in would magnify one that is only chance
_CLEAR = 14.0
_FAR = 8  # rows, over which a memory must last for the edge of a long gap to say anything about its middle
_TRENDING = 2.5  # the mean z² of the columns' slopes, from which each is given its own
_RIDGE = 0.05  # rows' worth of prior, for a shape that falls wholly within a column's gaps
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


def levels(b: Backend, values: Array, seen: Array, shapes: Array) -> tuple[Array, Array]:
    """Least squares on each column's observed cells, for the `shapes` (..., K, T) and a slope if it has one.

    Also the share (..., W, K) of a whole column's information about each shape that those cells hold.
    """
    xp, (*batch, count, rows) = b.xp, shapes.shape
    line = xp.broadcast_to(ramp(b, rows) / rows - 0.5, (*batch, 1, rows))
    shapes = shapes - xp.mean(shapes, axis=-1, keepdims=True)
    regressors, size = xp.concat([line, xp.ones_like(line), shapes], axis=-2), count + 2
    pairs = xp.reshape(regressors[..., None, :] * regressors[..., None, :, :], (*batch, size * size, rows))
    grams = xp.reshape(xp.concat([xp.ones_like(line), seen], axis=-2) @ pairs.mT, (*batch, -1, size, size))
    inverses = b.kernels.inverse(grams + _RIDGE * xp.eye(size, dtype=b.dtype, device=b.device))[0]
    whole, own = inverses[..., :1, :, :], inverses[..., 1:, :, :]

    values = values - (mean := average(b, values, seen))
    sizes = (own @ ((values * seen) @ regressors.mT)[..., None])[..., 0]
    noise = average(b, (values - sizes @ regressors) ** 2, seen)
    z2 = ratio(b, sizes[..., :1] ** 2, noise * own[..., 0, :1])
    usual = average(b, xp.minimum(z2, _CLEAR).mT, b.cast(noise > 0).mT)
    flat = b.cast((z2 < _CLEAR) & (usual < _TRENDING))

    # Fixing the slope at zero moves the other sizes by their regression on it.
    on_slope = lambda inverse: inverse[..., 0, :] / inverse[..., 0, :1] * flat
    variances = lambda inverse: (xp.linalg.diagonal(inverse) - on_slope(inverse) * inverse[..., 0, :])[
        ..., 2:
    ]
    return mean + (sizes - on_slope(own) * sizes[..., :1]) @ regressors, variances(whole) / variances(own)


def filled(b: Backend, values: Array, seen: Array, level: Array = None) -> Array:
    """Each gap takes its column's `level`, or an average of its neighbours if that predicts the observed
    cells better.
    """
    xp, rows = b.xp, values.shape[-1]
    level = _two_levels(b, values, seen) if level is None else level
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
