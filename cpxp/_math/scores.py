"""Changes in the factor scores, and the scores' part in the projection."""

from typing import NamedTuple

from .._backends import Array, Backend
from .factors import Factors
from .series import fit_noise, scan_series
from .vectors import average, before, clip, finite, fit_step, ratio, shifted, tail_sums, total


def _solve(b: Backend, gram: Array, targets: Array) -> Array:
    """The ridge keeps the unused, zero factors out of the way."""
    ridge = 1e-5 * b.xp.eye(gram.shape[-1], dtype=b.dtype, device=b.device)
    return b.xp.linalg.solve(finite(b, gram) + ridge, finite(b, targets))


def _within(b: Backend, scores: Array, weight: Array, first: Array) -> tuple[Array, Array, Array]:
    """The scores' residuals from a step, scaled to give covariances; their covariance; and the step."""
    step = fit_step(b, scores, weight[..., None, :], first[..., None, :])
    weighted = step.residual * ratio(b, weight, total(b, weight))[..., None, :]
    return weighted, finite(b, weighted @ step.residual.mT), step.size


def _likeliest_split(b: Backend, factors: Factors, seen: Array, serial: bool) -> Array:
    """Where a step is best explained by the scores jointly, once both are whitened as AR(1)."""
    xp, scores, seen = b.xp, factors.scores, seen[..., None, :]
    centred = (scores - average(b, scores, seen)) * seen
    lagged = shifted(b, centred, 1)
    phi = clip(b, ratio(b, total(b, centred * lagged), total(b, centred * centred)), -0.9, 0.95) * float(
        serial
    )
    white = centred - phi * lagged
    white = (white - average(b, white, seen)) * seen
    white = ratio(b, white, xp.sqrt(total(b, white * white)))
    tails, later = tail_sums(b, white), xp.maximum(tail_sums(b, seen)[..., 1:] - 1, 0.0)
    norm = 1 + later * (1 - phi) ** 2 - ratio(b, (1 + later * (1 - phi)) ** 2, total(b, seen))
    correlation = (tails - phi * shifted(b, tails, -1))[..., 1:] / xp.sqrt(xp.maximum(norm, 0.25))
    explained = xp.sum(correlation * _solve(b, white @ white.mT, correlation), axis=-2)
    # In a short panel minor factors can imitate a step, so one that moves the data far is preferred.
    size = (factors.excess[..., None, :] @ (correlation * correlation))[..., 0, :]
    return b.as_index(xp.argmax(explained * xp.sqrt(size), axis=-1) + 1)


def change_in_scores(b: Backend, factors: Factors, seen: Array, serial: bool) -> tuple[Array, Array]:
    """The best split of the scores, and its log likelihood ratio less what chance would give."""
    tau = _likeliest_split(b, factors, seen, serial)
    _, within, step = _within(b, factors.scores, seen, before(b, seen.shape[-1], tau))
    discriminant = (_solve(b, within, step).mT @ factors.scores)[..., 0, :]
    scan = scan_series(b, discriminant, seen, tau, serial)
    return scan.tau, (scan.gain - factors.number(b)[..., 0]) / 2 - 2


def _suddenness(b: Backend, series: Array, seen: Array, first: Array) -> Array:
    """The squared rise across the split, over the mean squared step elsewhere."""
    pairs, across = seen * shifted(b, seen, 1), shifted(b, first, 1) * (1 - first)
    steps = (series - shifted(b, series, 1)) * pairs
    usual = average(b, steps * steps, pairs * (1 - across))
    return b.xp.maximum(total(b, steps * across), 0.0) ** 2 / b.xp.maximum(usual, 1e-3)


class Combination(NamedTuple):
    series: Array
    variance: Array  # (..., 1) of the part that the scores add
    moved: Array  # (...) whether the scores changed
    n_factors: Array  # (...) those that remain once the change is taken out


def combine(
    b: Backend, factors: Factors, series: Array, weight: Array, first: Array, serial: bool
) -> Combination:
    """Whiten a projection of the residuals against the scores, and add the scores' own discriminant."""
    xp = b.xp
    weighted, within, step = _within(b, factors.scores, weight, first)
    covariance = weighted @ fit_step(b, series, weight, first).residual[..., None]
    solved = _solve(b, within, xp.concat([covariance, step], axis=-1)).mT @ factors.scores
    leak, discriminant = solved[..., 0, :], solved[..., 1, :]

    own = fit_step(b, discriminant, weight, first)
    noise = fit_noise(b, xp.sqrt(weight) * own.residual, b.cast(weight > 0), 1 if serial else 0)
    z2, number = own.size * own.information / noise.long_run, factors.number(b)
    if serial:  # where the scores wander, the one step across the split says more than the two means do
        z2 = xp.maximum(z2, _suddenness(b, discriminant, b.cast(weight > 0), first) - 2)
    trust = xp.maximum(1 - (number + 2 * xp.sqrt(2 * number) + 2) / xp.maximum(z2, 1.0), 0.0)
    scale = trust * xp.minimum(ratio(b, z2, own.size * own.information), xp.maximum(1 / noise.long_run, 1.0))
    root = xp.sqrt(factors.excess)
    remaining = xp.linalg.eigvalsh(finite(b, within * root[..., None] * root[..., None, :])) > 1
    return Combination(
        series - leak + scale * (discriminant - average(b, discriminant, weight)),
        scale * scale * own.size,
        trust[..., 0] > 0.5,
        b.as_index(xp.count_nonzero(remaining, axis=-1)),
    )
