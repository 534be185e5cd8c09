"""Which columns changed at a known change."""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

from .._backends import Array, Backend, tree_map
from .._panel import Panel, Tally
from .evidence.events import ONE_EVENT
from .evidence.fit import Fit
from .noise.regression import TRENDS
from .reading import passes
from .reading.reduce import Reduced
from .reading.screen import Chosen
from .vectors import finite, one_hot, ratio, total

_FALSE_DISCOVERY_RATE = 0.05
_RANK_GROWTH = 1.1
_LEAK = 8.0  # with the factors left in, a column must show at least this small a part of its z²


class Shifts(NamedTuple):
    """Of one change in each column. The last two are in the data's units."""

    z2: Array
    effect: Array
    variance: Array


class Kept(NamedTuple):
    """What the small panel says of one change."""

    shifts: Shifts  # (..., W) of the kept columns
    along_factor: Array  # (...) whether a factor moved
    factors: Array  # (...) how many there are, not counting one that is only the change


def _movers(b: Backend, fit: Fit, slot: Array) -> Array:
    """(..., W, K): for each series, the change in `slot`, or one of the same event that moves it instead."""
    xp, tau = b.xp, fit.changes.tau(b)
    near = fit.changes.used * b.cast(xp.abs(tau - total(b, tau * slot)) <= ONE_EVENT)
    claim = fit.moved * near[..., None, :] + slot[..., None, :] / 2
    return one_hot(b, xp.argmax(claim, axis=-1), slot.shape[-1])


def kept_columns(b: Backend, reduced: Reduced, fit: Fit, slot: Array, width: int) -> Kept:
    xp, (count, factors) = b.xp, reduced.loadings.shape[-2:]
    movers = _movers(b, fit, slot)
    of = lambda a: xp.sum(a * movers, axis=-1)
    own, sd, unit = of(fit.z2)[..., :width], fit.sd[..., 0], finite(b, reduced.unit[..., :width])
    # The stand-ins for gaps hide some of the noise, and add nothing to the estimate.
    seen = xp.maximum(xp.mean(reduced.small.seen, axis=-1), 1 / reduced.small.rows)
    jump, variance = of(fit.size) * sd, of(xp.linalg.diagonal(fit.inverse)[..., TRENDS:]) * (sd / seen) ** 2
    in_units = lambda z2, jump, variance: Shifts(z2, jump * unit, variance * unit * unit)
    if not factors:
        none = xp.zeros_like(own[..., 0])
        return Kept(in_units(own, jump[..., :width], variance[..., :width]), none > 0, b.as_index(none))
    live, loadings = reduced.small.live[..., count:], reduced.loadings[..., :width, :]
    whole = jump[..., :width] + (loadings @ jump[..., count:, None])[..., 0]
    variance = variance[..., :width] + (loadings**2 @ (variance[..., count:] * live)[..., None])[..., 0]
    z2, moved = ratio(b, whole * whole, variance), xp.any(of(fit.moved)[..., count:] > 0.9, axis=-1)
    # A change in a few columns leaks into the others through the scores, so a column must lean the same way
    # whole.
    sparse = xp.where(whole * jump[..., :width] > 0, xp.minimum(own, _LEAK * z2), 0.0)
    return Kept(
        in_units(xp.where(moved[..., None], z2, sparse), whole, variance),
        moved,
        b.as_index(xp.sum(live, axis=-1)),
    )


def all_columns(
    panel: Panel, chosen: Chosen, kept: Kept, low: Array, tau: Array, high: Array
) -> tuple[Shifts, Tally | None]:
    """Every column's shift for the step at `tau` between `low` and `high`; and, if the data was read, its
    sums before.
    """
    b, xp, reading, tested = panel.b, panel.b.xp, chosen.reading, chosen.tested
    if reading is None or tested is None:
        return kept.shifts, None

    def test() -> tuple[Shifts, Tally]:
        used = reading
        if reading.rows.basis and b.flow.possible(kept.along_factor):
            # The change has gone out with the factor, so the columns are measured again with it in.
            basis = tuple(series * b.cast(~kept.along_factor)[..., None] for series in reading.rows.basis)
            used = passes.measure(
                panel, reading.rows._replace(basis=basis), reading.cleaning, reading.typical
            )
        tests, early = passes.contrast(panel, used, low, tau, high)
        return Shifts(tests.t2, tests.jump, tests.variance), early

    other = (tau != tested.tau) | (low != 0) | (high != panel.rows) | kept.along_factor
    found, early = b.flow.when(
        other, test, (Shifts(tested.tests.t2, tested.tests.jump, tested.tests.variance), tested.early)
    )
    # On the normal scale, or Student's tails would flood the support when the rows are few and the columns
    # many.
    freedom = xp.maximum(reading.moments.level.counts - 2, 1.0)
    found = found._replace(z2=(freedom - 0.5) * xp.log1p(finite(b, found.z2) / freedom))
    return tree_map(lambda every, some: b.kernels.put(every, chosen.kept, some), found, kept.shifts), early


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
