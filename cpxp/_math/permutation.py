"""A permutation test of "no change".

Rows are merged into runs, which keeps the cost flat in T and absorbs short memory. The runs are whitened
and shuffled whole, so heavy tails and correlation between columns are the same in every resample.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

from .._backends import Array, Backend, Parts, Window
from .._panel import Panel, moments
from .columns import Columns, explained_by, split_grid
from .outliers import repair, survey
from .segments import Tally
from .serial import long_run, shrink
from .vectors import average, clip, garrote, ratio, total

_MOST_RUNS = 160


class Test(NamedTuple):
    statistic: Array
    pvalue: Array
    valid: Array


def run_count(rows: int) -> int:
    return rows // math.ceil(rows / _MOST_RUNS)


def splits_for(rows: int, columns: int) -> list[int]:
    return split_grid(run_count(rows), density=2.0 if columns <= 10_000 else 1.0)


def _lagged(b: Backend, a: Array, lag: int) -> Array:
    return b.xp.concat([b.xp.zeros_like(a[..., :lag, :]), a[..., :-lag, :]], axis=-2)


def _standardised(b: Backend, runs: Tally) -> Array:
    """Each run's sum about the column's mean, over the root of its count."""
    whole = Tally(b.column_sums(runs.sums), b.column_sums(runs.counts))
    return (runs.sums - runs.counts * whole.mean(b)[..., None, :]) / b.xp.sqrt(b.xp.maximum(runs.counts, 1.0))


def _correlations(b: Backend, values: Array, seen: Array) -> tuple[Array, Array]:
    """At lags one and two, unbiased for independent runs."""
    n = b.xp.maximum(b.column_sums(seen), 3.0)
    variance = b.column_products(values, values) / n

    def at(lag: int) -> Array:
        pairs = b.xp.maximum(b.column_products(seen, _lagged(b, seen, lag)), 1.0)
        r = ratio(b, b.column_products(values, _lagged(b, values, lag)) / pairs, variance)
        return clip(b, r + (1 + 3 * r) / (n - 1), -0.9, 0.98)

    return at(1), at(2)


def _describe(b: Backend, runs: Tally, _: Window) -> Parts:
    """Each column's memory, net of its best split if that is clear, and the energy of each run."""
    xp, seen = b.xp, b.cast(runs.counts > 0)
    values = _standardised(b, runs)
    squares, n = b.column_products(values, values), b.column_sums(seen)
    early = Tally(*(xp.cumulative_sum(a, axis=-2) for a in runs))
    whole = Tally(early.sums[..., -1:, :], early.counts[..., -1:, :])
    explained = explained_by(b, Columns(*whole, None, None, None), early)[1]
    first = b.cast(b.arange(0, values.shape[-2])[:, None] <= xp.argmax(explained, axis=-2)[..., None, :])
    net = sum(_standardised(b, Tally(runs.sums * side, runs.counts * side)) for side in (first, 1 - first))
    raw_r, net_r = _correlations(b, values, seen), _correlations(b, net, seen)
    memory = long_run(xp.maximum(net_r[0], 0.0)) ** 1.5
    clear = xp.max(explained, axis=-2) * (n - 2) > 16 * memory * b.column_products(net, net)
    r1, r2 = (xp.where(clear, u, v) for u, v in zip(net_r, raw_r, strict=True))

    # A large step that is made in one go is no wandering, even if it then decays.
    jumps = (values - _lagged(b, values, 1))[..., 1:, :] ** 2
    sudden = b.column_sums(jumps * (first[..., :-1, :] - first[..., 1:, :]))
    abrupt = (xp.max(explained, axis=-2) > 0.25 * squares) & (sudden * (n + 20) > 20 * b.column_sums(jumps))

    live = b.cast(squares > b.tiny)
    energy = (values * values) @ ratio(b, live * n, squares)[..., None]
    voters = xp.broadcast_to(seen, values.shape) @ live[..., None]
    return Parts(joined=(r1, r2, live * b.cast(~abrupt), n * live * b.cast(~abrupt)), summed=(energy, voters))


class Whitening(NamedTuple):
    lag1: Array  # (..., p)
    lag2: Array
    gain: Array  # (..., runs, 1) evens out loud and quiet runs
    discount: Array  # (..., 1) on the real order, for memory that a short series cannot show


def _whitening(panel: Panel, ends: tuple[int, ...], serial: bool) -> Whitening:
    b, xp, n = panel.b, panel.b.xp, len(ends)
    parts = moments.over_runs(panel, ends, lambda sums, counts, w: _describe(b, Tally(sums, counts), w))
    (r1, r2, live, counts), (energy, voters) = parts.joined, parts.summed
    gain = xp.sqrt((voters + 20) / (energy + 20))
    if not serial:
        return Whitening(
            xp.zeros_like(r1[..., :1]), xp.zeros_like(r1[..., :1]), gain, xp.ones_like(r1[..., :1])
        )
    # Chance correlation is not whitened, so on independent rows the test stays exact.
    chance = 3 / xp.maximum(total(b, counts), 1.0) + (1 / n) ** 2
    found = shrink(b, r1, live, counts)
    lag1 = found.correlation - found.pooled + garrote(b, found.pooled, chance)
    # Only more memory than AR(1) is corrected. Less makes the test cautious, which is safe.
    partial = (average(b, r2, counts) - average(b, found.correlation**2, counts)) / (1 - found.pooled**2)
    lag2 = clip(b, garrote(b, partial, 2 * chance), 0.0, 0.6)
    memory = long_run(xp.maximum(found.pooled, 0.0)) * long_run(lag2) - 1
    discount = 1 / (1 + xp.minimum(memory * (6 / n) * b.cast(found.pooled**2 > chance), 1.0))
    return Whitening(lag1 * live, lag2 * live, gain, discount)


def _hinges(columns: int) -> list[float]:
    """The z² that about √p/2 columns pass by chance, and that about two do."""
    shares = (min(0.3, 0.5 / math.sqrt(columns)), min(0.1, 2 / columns))
    return [NormalDist().inv_cdf(share / 2) ** 2 for share in shares]


def permutation_test(panel: Panel, key: Any, resamples: int, serial: bool) -> Test:
    b, xp = panel.b, panel.b.xp
    panel, profile, valid = survey(panel)
    panel = repair(panel, profile)[0].applied(panel)
    del profile
    n = run_count(panel.rows)
    ends = tuple(panel.rows * (k + 1) // n for k in range(n))
    white = _whitening(panel, ends, serial)

    # Where each run falls in each order. The first order is the real one.
    places = xp.concat([b.arange(0, n)[None, :], xp.argsort(b.draw("uniform", key, (resamples, n)), axis=-1)])
    splits = b.as_index(b.array(splits_for(panel.rows, panel.columns), xp.int32))[:, None]

    def on_strip(sums: Array, counts: Array, strip: Window) -> Parts:
        values, root = _standardised(b, Tally(sums, counts)), xp.sqrt(counts)
        lag1, lag2 = strip.of(white.lag1)[..., None, :], strip.of(white.lag2)[..., None, :]
        # With no run before it, a run is scaled to an innovation's variance instead of being filtered.
        opening = 1 - _lagged(b, b.cast(counts > 0), 1)
        scale = 1 + opening * (xp.sqrt((1 - lag1**2) * (1 - lag2**2)) - 1)
        values = values * scale - lag1 * (1 - lag2) * _lagged(b, values, 1) - lag2 * _lagged(b, values, 2)
        values = _standardised(b, Tally(values * white.gain * root, counts))
        squares, seen = b.column_products(values, values), b.column_sums(b.cast(counts > 0))
        sums = values * root * xp.sqrt(ratio(b, b.cast(squares > b.tiny) * (seen - 1), squares))[..., None, :]
        everything, ones = b.column_sums(counts)[..., None, :], b.full((strip.size, 1), 1.0)

        def some_orders(w: Window) -> Parts:
            first = xp.reshape(b.cast(w.of(places, 0)[:, None, :] < splits), (-1, n))
            early, cusum = first @ counts, first @ sums
            information = early * (everything - early)
            real = b.arange(0, first.shape[0])[:, None] + w.start * splits.shape[0] < splits.shape[0]
            weight = everything * b.cast(information > 0) * xp.where(real, white.discount[..., None], 1.0)
            z2 = cusum * cusum * (weight / xp.maximum(information, 1.0))
            levels = [z2 @ ones, *(xp.maximum(z2 - hinge, 0.0) @ ones for hinge in _hinges(panel.columns))]
            levels.append(xp.max(z2, axis=-1, keepdims=True))
            by_order = xp.reshape(xp.concat(levels, axis=-1), (*panel.batch, w.size, -1, len(levels)))
            return Parts(joined=xp.moveaxis(by_order, -3, -1))

        together = max(1, b.block // (2 * math.prod(panel.batch) * splits.shape[0] * strip.size))
        levels = b.sweep(some_orders, resamples + 1, together).joined  # (..., split, level, order)
        return Parts(summed=levels[..., :-1, :], largest=levels[..., -1:, :])

    parts = moments.over_runs(panel, ends, on_strip)
    best = xp.max(xp.concat([parts.summed, parts.largest], axis=-2), axis=-3)
    # Every order has the same part in the scaling, so the orders stay exchangeable.
    best = best - xp.mean(best, axis=-1, keepdims=True)
    score = xp.max(ratio(b, best, xp.sqrt(xp.mean(best * best, axis=-1, keepdims=True))), axis=-2)
    as_large = b.cast(xp.count_nonzero(score >= score[..., :1] - 1e-4, axis=-1))
    return Test(
        xp.where(valid, score[..., 0], math.nan), xp.where(valid, as_large / (resamples + 1), math.nan), valid
    )
