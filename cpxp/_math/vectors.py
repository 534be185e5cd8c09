"""Small operations along the last axis that the estimators share."""

from typing import NamedTuple

from .._backends import Array, Backend


def ratio(b: Backend, top: Array, bottom: Array) -> Array:
    """`top / bottom` for a `bottom` that is never negative, and zero only where `top` is."""
    return top / b.xp.maximum(bottom, b.tiny)


def clip(b: Backend, a: Array, low: float, high: float) -> Array:
    return b.xp.minimum(b.xp.maximum(a, low), high)  # `xp.clip` would make a GPU wait


def finite(b: Backend, a: Array) -> Array:
    """Zero in place of NaN, which would make a matrix factorisation raise for the whole batch."""
    return b.xp.where(b.xp.isfinite(a), a, 0.0)


def total(b: Backend, a: Array) -> Array:
    """Sum over the last axis, which is kept."""
    return b.xp.sum(a, axis=-1, keepdims=True)


def average(b: Backend, a: Array, weight: Array) -> Array:
    return ratio(b, total(b, a * weight), total(b, weight))


def median(b: Backend, a: Array, axis: int = -1) -> Array:
    ordered = b.xp.moveaxis(b.xp.sort(a, axis=axis, stable=False), axis, -1)
    size = a.shape[axis]
    return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2


def garrote(b: Backend, estimate: Array, noise: Array | float) -> Array:
    """Zero for an estimate whose square is below `noise`, and nearly unchanged far above it."""
    return estimate * b.xp.maximum(1 - noise / b.xp.maximum(estimate * estimate, 1e-20), 0.0)


def pick(b: Backend, a: Array, index: Array) -> Array:
    """`a[..., index]`, with one index for each member."""
    a = b.xp.broadcast_to(a, (*index.shape, a.shape[-1]))
    return b.xp.take_along_axis(a, index[..., None], axis=-1)[..., 0]


def shifted(b: Backend, a: Array, lag: int) -> Array:
    """`a[..., t - lag]`, and zero where that is outside the array."""
    if lag == 0:
        return a
    size = min(abs(lag), a.shape[-1])
    pad = b.xp.zeros_like(a[..., :size])
    return b.xp.concat([pad, a[..., : a.shape[-1] - size]] if lag > 0 else [a[..., size:], pad], axis=-1)


def tail_sums(b: Backend, a: Array) -> Array:
    """The sum of `a[..., t:]` for each t."""
    return b.xp.flip(b.cumsum(b.xp.flip(a, axis=-1)), axis=-1)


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
