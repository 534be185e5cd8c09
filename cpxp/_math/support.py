"""Which columns changed at a known change."""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

from .._backends import Array, Backend
from .._panel import Panel, Tally
from .evidence.fit import Fit
from .noise.regression import TRENDS
from .reading import passes
from .reading.reduce import Reduced
from .reading.screen import Chosen
from .vectors import finite, ratio, total

_FALSE_DISCOVERY_RATE = 0.05
_RANK_GROWTH = 1.1
_LEAK = 8.0  # with the factors left in, a column must show at least this small a part of its z²


class Kept(NamedTuple):
    """What the small panel says of one change."""

    z2: Array  # (..., W) for the kept columns
    along_factor: Array  # (...) whether a factor moved
    factors: Array  # (...) how many there are, not counting one that is only the change


def kept_columns(b: Backend, reduced: Reduced, fit: Fit, slot: Array, width: int) -> Kept:
    xp, (count, factors) = b.xp, reduced.loadings.shape[-2:]
    of = lambda a: (a @ slot[..., None])[..., 0]
    own = of(fit.z2)[..., :width]
    if not factors:
        none = xp.zeros_like(own[..., 0])
        return Kept(own, none > 0, b.as_index(none))
    sd, live = fit.sd[..., 0], reduced.small.live[..., count:]
    jump, variance = of(fit.size) * sd, of(xp.linalg.diagonal(fit.inverse)[..., TRENDS:]) * sd * sd
    loadings = reduced.loadings[..., :width, :]
    whole = jump[..., :width] + (loadings @ jump[..., count:, None])[..., 0]
    z2 = ratio(b, whole * whole, variance[..., :width] + (loadings**2 @ (variance[..., count:] * live)[..., None])[..., 0])
    moved = xp.any(of(fit.moved)[..., count:] > 0.9, axis=-1)
    # A change in a few columns leaks into the others through the scores, so a column must lean the same way whole.
    sparse = xp.where(whole * jump[..., :width] > 0, xp.minimum(own, _LEAK * z2), 0.0)
    return Kept(xp.where(moved[..., None], z2, sparse), moved, b.as_index(xp.sum(live, axis=-1)))


def all_columns(panel: Panel, chosen: Chosen, kept: Kept, low: Array, tau: Array, high: Array) -> tuple[Array, Tally | None]:
    """Every column's z² for the step at `tau` between `low` and `high`; and, if the data was read, its sums before."""
    b, xp, reading, tested = panel.b, panel.b.xp, chosen.reading, chosen.tested
    if reading is None or tested is None:
        return kept.z2, None

    def test() -> tuple[Array, Tally]:
        used = reading
        if reading.rows.basis and b.flow.possible(kept.along_factor):
            # The change has gone out with the factor, so the columns are measured again with it in.
            basis = tuple(series * b.cast(~kept.along_factor)[..., None] for series in reading.rows.basis)
            used = passes.measure(panel, reading.rows._replace(basis=basis), reading.cleaning, reading.typical)
        tests, early = passes.contrast(panel, used, low, tau, high)
        return tests.t2, early

    other = (tau != tested.tau) | (low != 0) | (high != panel.rows) | kept.along_factor
    t2, early = b.flow.when(other, test, (tested.tests.t2, tested.early))
    # On the normal scale, or Student's tails would flood the support when the rows are few and the columns many.
    freedom = xp.maximum(reading.moments.level.counts - 2, 1.0)
    z2 = (freedom - 0.5) * xp.log1p(finite(b, t2) / freedom)
    return b.kernels.put(z2, chosen.kept, kept.z2), early


@functools.lru_cache(maxsize=64)
def _ladder(columns: int) -> tuple[list[int], list[float]]:
    """Ranks that grow by a tenth, and the z² that Benjamini and Hochberg ask of each."""
    powers = range(math.ceil(math.log(columns, _RANK_GROWTH)) + 1)
    ranks = sorted({min(columns, math.ceil(_RANK_GROWTH**k)) for k in powers})
    return ranks, [NormalDist().inv_cdf(_FALSE_DISCOVERY_RATE * rank / (2 * columns)) ** 2 for rank in ranks]


def discoveries(b: Backend, z2: Array) -> Array:
    """The Benjamini-Hochberg selection, found by counting down to its fixed point, which needs no sort."""
    xp = b.xp
    ranks, cuts = map(b.array, _ladder(z2.shape[-1]))

    def cut(count: Array) -> Array:
        return xp.min(xp.where(ranks <= count[..., None], cuts, math.inf), axis=-1, keepdims=True)

    def recount(counts: tuple[Array, Array]) -> tuple[Array, Array]:
        return total(b, b.cast(z2 >= cut(counts[0])))[..., 0], counts[0]

    everything = b.full(z2.shape[:-1], z2.shape[-1])
    count, _ = b.flow.repeat(recount, (everything, 2 * everything), ranks.shape[0] + 1, lambda c: c[0] < c[1])
    return z2 >= cut(count)
