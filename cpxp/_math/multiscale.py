"""Tests for a change on many intervals at once, with a noise model that is net of the changes known so far.

A triple (start, split, stop) compares the rows start:split with the rows split:stop.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._backends import Array, Backend, Parts, Window
from .._panel import Block, Panel, moments
from .columns import Columns, clumping
from .segments import Tally
from .serial import difference_variance, long_run, own_correlation, shrink
from .vectors import average, clip, garrote, ratio, total

_MEDIAN_OF_CHI2 = 0.4549


def seeded_triples(rows: int, min_size: int) -> np.ndarray:
    """Overlapping intervals whose lengths shrink by a third, each split at 1/5, 1/2 and 4/5."""
    found, length = [], float(rows)
    while True:
        size = max(round(length), 2 * min_size)
        starts = np.linspace(0, rows - size, math.ceil(5 * (rows - size) / size) + 1).round().astype(int)
        offsets = {size // 2} | ({size // 5, size - size // 5} if size // 5 >= min_size else set())
        found += [np.stack([starts, starts + offset, starts + size], axis=1) for offset in offsets]
        if size == 2 * min_size:
            return np.unique(np.concatenate(found), axis=0)
        length /= 1.5


def even_triples(rows: int, half: int, most: int) -> np.ndarray:
    """`most` pairs of adjacent runs of `half` rows, or as many as there are, spread over the series."""
    starts = np.linspace(0, rows - 2 * half, min(most, rows - 2 * half + 1)).round().astype(int)
    return starts[:, None] + np.array([0, half, 2 * half])


def unbroken(triples: np.ndarray, taus: list[int]) -> np.ndarray:
    """Which triples have none of the sorted `taus` inside."""
    return np.searchsorted(taus, triples[:, 0], "right") == np.searchsorted(taus, triples[:, 2])


def _prefixes(b: Backend, k: Block) -> Tally:
    """Sums and counts of the first 0 … T rows."""
    seen = b.full((k.rows.size, 1), 1.0) if k.observed is None else k.observed
    return Tally(*(b.xp.concat([b.xp.zeros_like(a[:1, :]), b.cumsum(a, axis=0)]) for a in (k.values, seen)))


def _between(b: Backend, prefixes: Tally, start: Array, stop: Array) -> Tally:
    return Tally(*(b.gather(a, stop, 0) - b.gather(a, start, 0) for a in prefixes))


def _contrasts(b: Backend, prefixes: Tally, triples: Array) -> tuple[Array, Array, Array]:
    """For each triple and column: the count, k², and the sum of squares that the split explains."""
    left, right = (_between(b, prefixes, triples[:, i], triples[:, i + 1]) for i in (0, 1))
    count = left.counts + right.counts
    information = left.counts * right.counts / b.xp.maximum(count, 1.0)
    return count, information, (right.mean(b) - left.mean(b)) ** 2 * information


def _robust_variance(b: Backend, explained: Array, usable: Array) -> tuple[Array, Array]:
    """From the median of each column's usable contrasts, and how many those are."""
    xp = b.xp
    usable = xp.broadcast_to(usable, explained.shape)
    ordered = xp.sort(xp.where(usable, explained, math.inf).mT, axis=-1, stable=False)
    count = xp.count_nonzero(usable, axis=0)
    middle = xp.take_along_axis(ordered, b.as_index(xp.maximum(count - 1, 0) // 2)[:, None], axis=-1)[:, 0]
    return xp.where(count > 0, middle, 0.0) / _MEDIAN_OF_CHI2, b.cast(count)


class Noise(NamedTuple):
    variance: Array  # (p,) zero for a constant column
    long_run: Array  # (p,), or None for independent rows
    freedom: Array  # (p,) the effective degrees of freedom behind both
    clumping: Array  # (1,) how many columns move as one, on average


def _floored(panel: Panel, variance: Array, spread: Array) -> Array:
    """No less than the rounding error of a running sum, so a noiseless series is not all changes."""
    return panel.b.xp.maximum(variance, spread / panel.rows * max(1e-10, (4 * panel.b.eps * panel.rows) ** 2))


def _clumping(panel: Panel, roughness: Array, live: Array) -> Array:
    return clumping(panel.b, moments.step_energy(panel, roughness, 1), live)


def sudden_noise(panel: Panel, triples: Array, clean: Array) -> Noise:
    """Noise as the shortest `triples` see it, which needs no model of memory.

    It is their mean over the `clean` ones or, before any change is known, their median.
    """
    b, xp = panel.b, panel.b.xp

    def on_strip(k: Block) -> Parts:
        _, information, explained = _contrasts(b, _prefixes(b, k), triples)
        usable = information > 0 if clean is None else (information > 0) & clean[:, None]
        count = xp.broadcast_to(b.column_sums(b.cast(usable)), explained.shape[1:])
        variance = b.column_sums(explained * b.cast(usable)) / xp.maximum(count, 1.0)
        if clean is None:  # discrete data can have a median of zero, so the mean sets a floor
            variance = xp.maximum(_robust_variance(b, explained, usable)[0], variance / 50)
        return Parts(
            joined=(
                _floored(panel, variance, b.column_products(k.values, k.values)) * b.cast(count > 0),
                count,
            )
        )

    variance, count = panel.strips(on_strip, 2 * panel.rows).joined
    clumps = _clumping(panel, 2 * variance, b.cast(variance > b.tiny))
    return Noise(variance, None, xp.maximum(count * 0.7, 1.0), clumps)


def segment_means(panel: Panel, edges: Array) -> Tally:
    """Sums and counts between consecutive `edges`, (segments, p)."""

    def on_strip(k: Block) -> Parts:
        sums, counts = _between(panel.b, _prefixes(panel.b, k), edges[:-1], edges[1:])
        return Parts(joined=(sums, panel.b.xp.broadcast_to(counts, sums.shape)))

    return Tally(*panel.strips(on_strip, 2 * panel.rows).joined)


def noise_between(panel: Panel, edges: Array, wide: Array, clean: Array, serial: bool) -> Noise:
    """Noise about the means between `edges`. The `clean` `wide` triples show memory that AR(1) misses."""
    b, xp = panel.b, panel.b.xp
    segment = xp.searchsorted(edges, b.arange(0, panel.rows), side="right") - 1

    def on_strip(k: Block) -> Parts:
        prefixes = _prefixes(b, k)
        pieces = _between(b, prefixes, edges[:-1], edges[1:])
        residual = k.values - b.gather(pieces.mean(b), segment, 0)
        residual = residual if k.observed is None else residual * k.observed
        steps, pairs = moments.steps(b, k._replace(values=residual), 1)
        fitted, count = b.column_sums(b.cast(pieces.counts > 0)), prefixes.counts[-1, :]
        spread = b.column_products(residual, residual)
        roughness = b.column_products(steps, steps) / xp.maximum(b.column_sums(pairs), 1.0)
        _, information, explained = _contrasts(b, prefixes, wide)
        robust = _robust_variance(b, explained, (information > 0) & clean[:, None])
        per_column = (fitted, count, spread, roughness, *robust, b.column_products(k.values, k.values))
        return Parts(joined=tuple(xp.broadcast_arrays(*per_column)))

    fitted, count, spread, roughness, wide_variance, wide_count, raw = panel.strips(
        on_strip, 2 * panel.rows
    ).joined
    freedom = xp.maximum(count - fitted, 1.0)
    variance = _floored(panel, spread / freedom, raw)
    live = b.cast(variance > b.tiny)
    clumps = _clumping(panel, xp.maximum(roughness, variance / 100), live)
    if not serial:
        return Noise(variance, None, freedom, clumps)

    own = own_correlation(b, Columns(None, freedom + 1, spread, roughness, None), xp.zeros_like(spread))
    # Splits are put where the noise wanders most, so each hides more memory than a fixed one would.
    own = xp.minimum(own + (1 + own) * 3 * (fitted - 1) / xp.maximum(count, 1.0) * xp.maximum(own, 0.0), 0.98)
    usable = b.cast((roughness > b.tiny) & (spread / freedom >= variance))
    model = long_run(shrink(b, own, usable, count).correlation)

    half = b.cast(wide[:1, 1] - wide[:1, 0])
    excess = ratio(b, wide_variance, variance * difference_variance(b, model, half / 2, 2 * half))
    error = 8 / xp.maximum(wide_count, 1.0)  # the variance of its logarithm
    weight = usable * wide_count
    common = xp.log(xp.maximum(average(b, clip(b, excess, 0.0, 10.0), weight), 0.1))
    common = garrote(b, common, ratio(b, 4 * 8 * clumps, total(b, weight)) + 0.1**2)
    own_excess = xp.log(xp.maximum(excess, 1e-3)) * usable - 2 * xp.sqrt(error)
    # Memory that is long beside the triples shows only in part: enlarge an excess, and distrust a shortfall.
    logged = xp.maximum(common, own_excess)
    factor = xp.exp(xp.maximum(1.25 * logged, 0.4 * logged))
    return Noise(variance, model * factor, freedom / xp.maximum(model * factor, 1.0), clumps)


def strengths(panel: Panel, noise: Noise, triples: Array, tails: float, jointly: bool) -> Array:
    """For each triple, the squared normal score of the best of three tests: one column, some, and all.

    `tails` discounts large values on few rows, where a mean is not yet Gaussian. The last two tests are
    made only `jointly`: they need columns that share no strong factor.
    """
    b, xp = panel.b, panel.b.xp
    share = min(0.3, 1 / math.sqrt(panel.columns))
    root = -NormalDist().inv_cdf(share / 2)
    chance = 2 * (root * NormalDist().pdf(root) + (1 - root**2) * NormalDist().cdf(-root))
    left, right = (b.cast(triples[:, i + 1] - triples[:, i]) for i in (0, 1))
    coarseness = tails / xp.sqrt(xp.maximum(xp.minimum(left, right), 1.0))
    hinges = (root**2 * (1 + coarseness * root / 2))[:, None]

    def on_strip(k: Block) -> Parts:
        prefixes, ones = _prefixes(b, k), b.full((k.columns.size, 1), 1.0)
        variance, freedom = k.columns.of(noise.variance), k.columns.of(noise.freedom)
        live = b.cast(variance > b.tiny)
        precision = ratio(b, live / freedom, variance)

        def some(w: Window) -> Parts:
            count, information, explained = _contrasts(b, prefixes, w.of(triples, 0))
            if noise.long_run is not None:
                explained = explained / difference_variance(
                    b, k.columns.of(noise.long_run), information, count
                )
            z2 = xp.log1p(explained * precision) * freedom
            voters = (
                b.cast(information > 0) @ live[:, None]
                if panel.omit
                else b.cast(information > 0) * xp.sum(live)
            )
            sums = xp.concat([z2 @ ones, xp.maximum(z2 - w.of(hinges, 0), 0.0) @ ones, voters], axis=1)
            return Parts(joined=(sums, xp.max(z2, axis=1)))

        sums, top = b.sweep(some, triples.shape[0], max(1, b.block // (8 * k.columns.size)), axis=0).joined
        return Parts(summed=sums, largest=top)

    parts = panel.strips(on_strip, 2 * panel.rows)
    dense, sparse, live = xp.unstack(parts.summed, axis=1)
    live = xp.maximum(live, 1.0)
    one = parts.largest / (1 + coarseness * xp.minimum(xp.sqrt(parts.largest), 8.0)) - 2 * xp.log(live)
    if not jointly:
        return xp.maximum(one, 0.0)
    # A sum of exceedances is near normal on the root scale, and a mean of χ² on the cube root scale.
    some = xp.maximum(xp.sqrt(sparse) - xp.sqrt(chance * live), 0.0) ** 2 / noise.clumping
    varying = b.cast(noise.variance > b.tiny)
    doubt = 1 / panel.rows + average(b, 1 / noise.freedom, varying)  # the error to allow in the mean of z²
    if noise.long_run is not None:
        memory = average(b, xp.abs(xp.log(noise.long_run)), varying)
        doubt = doubt + 0.08 * memory / (1 + memory)
    spread = 2 * noise.clumping / (9 * live)
    every = xp.maximum((dense / live) ** (1 / 3) - 1 + spread, 0.0) ** 2 / (spread + (doubt / 3) ** 2)
    several = xp.maximum(some / (1 + chance * live * (1.5 * doubt) ** 2), every) / (1 + 3 * coarseness)
    return xp.maximum(xp.maximum(one, several), 0.0)


def critical_strength(level: float, tests: int) -> float:
    """Bonferroni's bound over the triples, for the two-sided test of one column."""
    return NormalDist().inv_cdf(level / (2 * tests)) ** 2
