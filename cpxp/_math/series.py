"""One change in one series with autoregressive noise: the scan behind the posterior interval."""

from typing import NamedTuple

from .._backends import Array, Backend
from .vectors import average, before, clip, fit_step, garrote, ratio, shifted, tail_sums, total

_ORDER = 3
_PRIOR_ROWS = 20  # how firmly each side's variance is drawn to the common one


class Noise(NamedTuple):
    """An autoregression. Each field has a last axis of length one."""

    coefficients: tuple[Array, ...]
    innovation: Array  # variance of an innovation over that of the noise
    long_run: Array  # long-run variance over variance
    correlation: Array  # at lag one, before any shrinkage


def _extend(coefficients: list[Array], partial: Array) -> list[Array]:
    """One step of the Levinson recursion."""
    return [*(c - partial * r for c, r in zip(coefficients, coefficients[::-1], strict=True)), partial]


def fit_noise(b: Backend, residual: Array, seen: Array, order: int) -> Noise:
    """Yule-Walker, keeping each partial autocorrelation only so far as it stands clear of chance."""
    xp = b.xp
    n = xp.maximum(total(b, seen), 1.0)
    variance = total(b, residual * residual) / n
    correlations = []
    for lag in range(1, max(order, 1) + 1):
        pairs = xp.maximum(total(b, seen * shifted(b, seen, lag)), 1.0) + lag
        correlations.append(
            clip(b, ratio(b, total(b, residual * shifted(b, residual, lag)) / pairs, variance), -1, 1)
        )
    # Fitting two levels pulls every correlation down, by about twice the variance of the mean.
    pull = xp.minimum(2 * (1 + correlations[0]) / (1.01 - correlations[0]) / n, 0.25)
    correlations = [r + (1 - r) * pull for r in correlations]

    full: list[Array] = []
    kept: list[Array] = []
    left = innovation = xp.ones_like(n)
    for k in range(order):
        predicted = sum(c * r for c, r in zip(full, correlations[:k][::-1], strict=True))
        partial = clip(b, (correlations[k] - predicted) / left, -0.9, 0.97 if k == 0 else 0.8)
        full, left = _extend(full, partial), left * (1 - partial * partial)
        partial = garrote(b, partial, (2 if k == 0 else 4) / n)
        kept, innovation = _extend(kept, partial), innovation * (1 - partial * partial)
    return Noise(tuple(kept), innovation, innovation / (1 - sum(kept)) ** 2, correlations[0])


class Scan(NamedTuple):
    tau: Array
    loss: Array  # (..., T-1) minus twice the log posterior, zero at its mode
    gain: Array  # twice the log likelihood ratio of the best step against none
    long_run: Array
    correlation: Array


def scan_series(b: Backend, series: Array, weight: Array, tau: Array, serial: bool) -> Scan:
    """The profile likelihood of a rise in `series`, with its noise modelled around the split `tau`.

    A row's variance is inverse to its `weight`, and a row of weight zero is missing.
    """
    xp, rows = b.xp, series.shape[-1]
    root, seen, first = xp.sqrt(weight), b.cast(weight > 0), before(b, rows, tau)
    residual = root * fit_step(b, series, weight, first).residual
    noise = fit_noise(b, residual, seen, min(_ORDER, rows // 8) if serial else 0)
    taps = [1.0, *(-c for c in noise.coefficients)]
    while len(taps) > 1 and not b.possible(taps[-1] != 0):
        taps.pop()
    # After a gap nothing predicts the noise, so that row keeps its whole variance.
    gain = seen * xp.where(shifted(b, seen, 1) > 0, 1.0, xp.sqrt(noise.innovation))

    def whiten(a: Array) -> Array:
        return gain * sum(tap * shifted(b, a, lag) for lag, tap in enumerate(taps))

    def against_steps(a: Array) -> Array:
        """The inner product of `a` with the whitened step at each τ."""
        back = sum(tap * shifted(b, gain * a, -lag) for lag, tap in enumerate(taps))
        return tail_sums(b, root * back)[..., 1:]

    level = whiten(root)
    data = whiten(root * (series - average(b, series, weight)))
    level_norm = total(b, level * level)
    data = data - level * ratio(b, total(b, data * level), level_norm)

    # A whitened step ramps up over its first rows, and then equals the whitened level.
    order = len(taps) - 1
    norm = shifted(b, tail_sums(b, level * level), -order)
    for i in range(order):
        ramp = shifted(b, gain, -i) * sum(taps[lag] * shifted(b, root, lag - i) for lag in range(i + 1))
        norm = norm + ramp * ramp
    overlap = against_steps(level)
    norm = norm[..., 1:] - overlap * ratio(b, overlap, level_norm)
    seen_before = b.cumsum(seen)[..., :-1]
    n = total(b, seen)
    inside = (seen_before > 0) & (seen_before < n)
    rise = xp.where(inside, xp.maximum(against_steps(data), 0.0), 0.0)
    squares = total(b, data * data)
    explained = ratio(b, rise * (rise / xp.maximum(norm, 4 * b.eps * level_norm + b.tiny)), squares)
    unexplained = xp.maximum(1 - xp.max(explained, axis=-1, keepdims=True), 16 * b.eps)
    shortfall = xp.max(explained, axis=-1, keepdims=True) - explained
    loss = xp.maximum(n - 2, 1.0) * xp.log1p(shortfall / unexplained)

    # If the change is later than the mode, the rows in between have the first segment's variance.
    innovations = whiten(residual) ** 2
    innovations = ratio(b, innovations, average(b, innovations, seen))
    early, late = (
        (total(b, innovations * side) + _PRIOR_ROWS) / (total(b, seen * side) + _PRIOR_ROWS)
        for side in (first, 1 - first)
    )
    later = b.arange(0, rows - 1) > xp.argmin(loss, axis=-1)[..., None]
    loss = loss / xp.where(later, early, late)
    scalars = (-xp.maximum(n - 2, 1.0) * xp.log(unexplained), noise.long_run, noise.correlation)
    return Scan(posterior_quantile(b, loss, 0.5), loss, *(a[..., 0] for a in scalars))


def posterior_quantile(b: Backend, loss: Array, probability: float) -> Array:
    """The least τ with more than `probability` of the posterior at or below it."""
    mass = b.cumsum(b.xp.exp(-0.5 * loss))
    below = b.xp.count_nonzero(mass[..., :-1] <= probability * mass[..., -1:], axis=-1)
    return b.as_index(below + 1)
