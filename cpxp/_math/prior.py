"""A spike-and-slab model of the columns' jumps: evidence for a split, weights, and the changed columns."""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

from .._backends import Array, Backend, Parts, Window
from .vectors import average, garrote, total

_SLABS = (4.0, 16.0, 64.0)  # variance of a changed column's z beyond the noise
_SHARES = 5
_SATURATED = 100.0  # beyond this z² a column has surely changed, and exp(z²/2) nears the float32 limit
_FALSE_DISCOVERY_RATE = 0.05


def _sparse_shares(columns: int) -> tuple[float, ...]:
    return min(0.2, 2 / columns), min(0.3, columns**-0.5)


def _hinges(columns: int) -> list[float]:
    """The z² beyond which a column has more likely changed than not, for each share of changed columns."""
    return [2 * math.log(1 / share) + 1.5 for share in _sparse_shares(columns)]


def evidence_terms(b: Backend, z2: Array, most: Array, columns: int) -> Array:
    """Sums over the last axis of z², and of its excess over each hinge. No z² counts for more than `most`."""
    xp, ones = b.xp, b.full((z2.shape[-1], 1), 1.0)
    z2 = xp.minimum(z2, most)
    return xp.concat(
        [z2 @ ones, *(xp.maximum(z2 - hinge, 0.0) @ ones for hinge in _hinges(columns))], axis=-1
    )


def evidence(b: Backend, terms: Array, live: Array, columns: int, tolerance: Array) -> Array:
    """About the largest log likelihood ratio, of a sparse change or a dense one.

    The mean of z² without a change is trusted to the relative `tolerance` only.
    """
    xp = b.xp
    excess = xp.maximum(terms[..., 0] - live, 0.0)
    dense = excess * (excess / (2 * (3 * live + (tolerance * live) ** 2 + 1 + excess)))
    # In a mixture, a column beyond the hinge adds half its excess, and any other costs a little.
    cost = b.array(_sparse_shares(columns)) * live[..., None]
    return xp.maximum(dense, xp.max(terms[..., 1:] / 2 - 0.7 * cost, axis=-1))


def bulk_variance(b: Backend, z2: Array, live: Array) -> Array:
    """The variance of most z, (..., 1), from the mean of exp(-z²/4), which a few large values hardly move."""
    return 2 * (b.xp.maximum(average(b, b.xp.exp(z2 * -0.25), live), 0.03) ** -2 - 1)


class Shrinkage(NamedTuple):
    factor: Array  # the posterior mean of a column's jump over its observed jump
    slope: Array  # the derivative of that posterior mean


def shrinkage(b: Backend, z2: Array, live: Array, bulk: Array) -> Shrinkage:
    """Empirical Bayes, with a faint change in every column as well as a clear one in a few."""
    xp = b.xp
    *batch, columns = z2.shape
    background = 1 + garrote(b, xp.maximum(bulk - 1, 0.0), 8 / xp.maximum(total(b, live), 1.0))
    slabs = b.array(_SLABS)[:, None]
    rarest = min(1 / columns, 0.1)
    shares = [rarest * (0.4 / rarest) ** (k / (_SHARES - 1)) for k in range(_SHARES)]
    height = math.prod(batch) * len(_SLABS)

    def ratios(w: Window) -> Array:
        capped = xp.minimum(w.of(z2) / background, _SATURATED)[..., None, :]
        return xp.exp(capped * (0.5 * slabs / (1 + slabs))) * (1 + slabs) ** -0.5

    def log_likelihood(w: Window) -> Parts:
        excess, counted = ratios(w) - 1, w.of(live)[..., None]
        return Parts(summed=xp.concat([xp.log1p(share * excess) @ counted for share in shares], axis=-1))

    fit = b.columnwise(log_likelihood, columns, height).summed  # (..., slab, share)
    posterior = xp.exp(fit - xp.max(fit, axis=(-2, -1), keepdims=True))
    mix = (posterior @ b.array(shares)[:, None]) / xp.sum(posterior, axis=(-2, -1), keepdims=True)
    spike = 1 - xp.sum(mix, axis=-2)
    spike_factor = 1 - 1 / background
    gain = 1 / background[..., None] - 1 / (background[..., None] * (1 + slabs))
    moments = xp.concat([mix, mix * gain, mix * gain * gain], axis=-1).mT

    def posterior_mean(w: Window) -> Parts:
        sums = moments @ ratios(w)
        mass = spike + sums[..., 0, :]
        mean = sums[..., 1, :] / mass
        spread = xp.maximum(sums[..., 2, :] / mass - mean * mean, 0.0)
        factor = (spike_factor + mean) * w.of(live)
        return Parts(joined=(factor, factor + xp.minimum(w.of(z2), _SATURATED * background) * spread))

    return Shrinkage(*b.columnwise(posterior_mean, columns, height).joined)


@functools.lru_cache(maxsize=64)
def _ladder(columns: int) -> tuple[list[int], list[float]]:
    """Ranks that grow by a tenth, and the z² that Benjamini and Hochberg ask of each."""
    ranks = sorted({min(columns, math.ceil(1.1**k)) for k in range(math.ceil(math.log(columns, 1.1)) + 1)})
    return ranks, [NormalDist().inv_cdf(_FALSE_DISCOVERY_RATE * rank / (2 * columns)) ** 2 for rank in ranks]


def discoveries(b: Backend, z2: Array) -> Array:
    """The Benjamini-Hochberg selection, found by counting down to its fixed point, which needs no sort."""
    xp = b.xp
    ranks, cuts = map(b.array, _ladder(z2.shape[-1]))

    def cut(count: Array) -> Array:
        return xp.min(xp.where(ranks <= count[..., None], cuts, math.inf), axis=-1, keepdims=True)

    def recount(counts: tuple[Array, Array]) -> tuple[Array, Array]:
        return xp.sum(b.cast(z2 >= cut(counts[0])), axis=-1), counts[0]

    everything = b.full(z2.shape[:-1], z2.shape[-1])
    count, _ = b.repeat(recount, (everything, 2 * everything), ranks.shape[0] + 1, lambda c: c[0] < c[1])
    return z2 >= cut(count)
