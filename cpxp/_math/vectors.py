"""Small operations along the last axis that the estimators share."""

import math
from typing import NamedTuple

import numpy as np

from .._backends import Array, Backend, elementwise

_NEGLIGIBLE = -60.0  # a logarithm whose exponential is nothing beside one, yet is no slow subnormal number


@elementwise
def ratio(b: Backend, top: Array, bottom: Array) -> Array:
    """`top / bottom` for a `bottom` that is never negative, and zero only where `top` is."""
    return top / b.xp.maximum(bottom, b.tiny)


@elementwise
def clip(b: Backend, a: Array, low: float, high: float) -> Array:
    return b.xp.minimum(b.xp.maximum(a, low), high)  # `xp.clip` would make a GPU wait


def finite(b: Backend, a: Array) -> Array:
    """Zero in place of NaN, which would make a matrix factorisation raise for the whole batch."""
    return b.xp.where(b.xp.isfinite(a), a, 0.0)


def total(b: Backend, a: Array) -> Array:
    """Sum over the last axis, which is kept."""
    return b.xp.sum(a, axis=-1, keepdims=True)


def inner(b: Backend, a: Array, c: Array) -> Array:
    """`total(a * c)` with no temporary."""
    return (a[..., None, :] @ c[..., None])[..., 0]


@elementwise
def root(b: Backend, a: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return b.xp.where(a > 0, b.xp.sqrt(b.xp.where(a > 0, a, 1.0)), 0.0)


def average(b: Backend, a: Array, weight: Array) -> Array:
    return ratio(b, total(b, a * weight), total(b, weight))


def median(b: Backend, a: Array, axis: int = -1) -> Array:
    ordered = b.xp.moveaxis(b.xp.sort(a, axis=axis, stable=False), axis, -1)
    size = a.shape[axis]
    return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2


@elementwise
def garrote(b: Backend, estimate: Array, noise: Array | float) -> Array:
    """Zero for an estimate whose square is below `noise`, and nearly unchanged far above it."""
    return estimate * b.xp.maximum(1 - noise / b.xp.maximum(estimate * estimate, 1e-20), 0.0)


def pick(b: Backend, a: Array, index: Array) -> Array:
    """`a[..., index]`, with one index for each member."""
    a = b.xp.broadcast_to(a, (*index.shape, a.shape[-1]))
    return b.kernels.take(a, index[..., None])[..., 0]


def shifted(b: Backend, a: Array, lag: int) -> Array:
    """`a[..., t - lag]`, and zero where that is outside the array."""
    if lag == 0:
        return a
    size = min(abs(lag), a.shape[-1])
    pad = b.xp.zeros_like(a[..., :size])
    return b.xp.concat([pad, a[..., : a.shape[-1] - size]] if lag > 0 else [a[..., size:], pad], axis=-1)


def tail_sums(b: Backend, a: Array) -> Array:
    """The sum of `a[..., t:]` for each t."""
    return b.xp.flip(b.kernels.cumsum(b.xp.flip(a, axis=-1)), axis=-1)


def before(b: Backend, rows: int, tau: Array) -> Array:
    """One for the rows before `tau`, zero for the others."""
    return b.cast(b.arange(0, rows) < tau[..., None])


class Step(NamedTuple):
    """Two levels fitted to a series. Each scalar keeps a last axis of length one."""

    low: Array  # the level before the change
    size: Array
    information: Array  # n1·n2/n, the precision of `size` under unit noise
    residual: Array


def fit_step(b: Backend, series: Array, weight: Array, first: Array) -> Step:
    """Weighted least squares, where `first` marks the first segment."""
    early, late = weight * first, weight * (1 - first)
    low, high = average(b, series, early), average(b, series, late)
    information = ratio(b, total(b, early) * total(b, late), total(b, weight))
    return Step(low, high - low, information, series - first * low - (1 - first) * high)


def log_sum_exp(b: Backend, a: Array, axis: int = -1) -> Array:
    top = b.xp.max(a, axis=axis, keepdims=True)
    terms = b.xp.exp(b.xp.maximum(a - top, _NEGLIGIBLE))
    return b.xp.log(b.xp.sum(terms, axis=axis)) + b.xp.squeeze(top, axis=axis)


def one_hot(b: Backend, index: Array, size: int) -> Array:
    return b.cast(index[..., None] == b.arange(0, size))


def ramp(b: Backend, size: int) -> Array:
    """0, 1, 2, … in the working precision."""
    return b.cast(b.arange(0, size))


def median_of(b: Backend, a: Array, counted: Array) -> Array:
    """The median of the entries along the last axis that are `counted`, or zero if none is.

    The axis is kept.
    """
    xp = b.xp
    ordered = xp.sort(xp.where(counted > 0, a, math.inf), axis=-1, stable=False)
    count = xp.broadcast_to(total(b, b.cast(counted > 0)), (*a.shape[:-1], 1))
    middle = b.as_index(xp.maximum(xp.concat([count - 1, count], axis=-1), 0.0) / 2)
    return xp.where(count > 0, total(b, b.kernels.take(ordered, middle)) / 2, 0.0)


def moving_average(b: Backend, a: Array, reach: int) -> Array:
    """Over the entries within `reach` places, of which there are fewer at the ends."""
    xp, size = b.xp, a.shape[-1]
    sums = b.kernels.cumsum(xp.concat([xp.zeros_like(a[..., :1]), a], axis=-1))
    places = np.arange(size)
    low, high = np.maximum(places - reach, 0), np.minimum(places + reach + 1, size)
    return (
        b.kernels.gather(sums, b.indices(high), -1) - b.kernels.gather(sums, b.indices(low), -1)
    ) / b.array(high - low)


@elementwise
def beyond_chance(b: Backend, value: Array, base: Array | float, variance: Array | float) -> Array:
    """`base`, unless `value` is two standard errors above it, and then nearly `value`.

    A correction that is applied this way costs clean data almost nothing.
    """
    return base + garrote(b, b.xp.maximum(value - base, 0.0), 4 * variance)


def padded(b: Backend, a: Array, size: int, axis: int = -1) -> Array:
    """`a` with zeros after it, up to `size` along `axis`."""
    shape = list(a.shape)
    shape[axis] = size - a.shape[axis]
    if not shape[axis]:
        return a
    return b.xp.concat([a, b.xp.zeros(tuple(shape), dtype=a.dtype, device=b.device)], axis=axis)
