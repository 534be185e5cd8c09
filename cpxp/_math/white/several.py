"""Several steps under white noise, by binary segmentation on all the columns of a small panel.

The number of steps is data, so the host steers. Whatever is in doubt is left to the full engine.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends import Array, Backend
from ..._panel import Panel
from ..evidence.chance import FURTHER
from ..evidence.posterior import FAR, Placed
from ..evidence.scan import bumps
from ..evidence.sparsity import Census, rough_evidence
from ..noise.swell import Swell, for_contrasts, swell_of
from ..reading.screen import LONGEST
from ..support import Shifts
from ..vectors import garrote, inner, pick, ramp, ratio, total
from . import survey
from .path import FEWEST_ROWS
from .step import Step, evenly_loud, forgetful_sums, weigh

_MOST_CELLS = 2**20  # with more, choosing a few columns first is quicker
_TRIED_FROM = 2**15  # cells, from which a sample is tried before the search
_MOST_STEPS, _ROUNDS = 30, 4
_LENIENCE = 1.5  # by so much a step's rough evidence may fall short, and it is still weighed
_DOUBTFUL = 1.5  # by so much its exact evidence may, and the engine must decide
_BUMP_MISFIT = 0.15  # of a z², from correlated columns
_BUMP = 2.0  # the log Bayes factor of a bump that is left, from which the engine must look
_CLOSEST, _NEAREST_END = 15, 3  # rows; closer steps may be one event or a season
_SAME_COLUMNS = 0.3  # the cosine between two jumps that relates them
# standard deviations: a smaller step may be a drift, and a smaller one that recurs may be a ramp or a wave
_PLAIN, _PLAIN_AGAIN = 1.5, 3.0
_NOISE_Z2 = 4.0  # below which a column adds only noise to the size of a step
_SAMPLE = 64  # columns, among which a factor is looked for


class Standard(NamedTuple):
    values: Array  # (p, T) of mean zero and variance one
    sums: Array  # (p, T + 1) of the rows before each
    unit: Array  # (p,)
    census: Census
    tame: Array


class Change(NamedTuple):
    placed: Placed
    evidence: Array
    shifts: Shifts
    jump: Array  # (p,) in the columns that moved, in units of the noise
    fits: Array


class _Noise(NamedTuple):
    precision: Array  # (p, 1)
    freedom: Array


class _Left(NamedTuple):
    residual: Array  # (p, T) in units of the noise
    sums: Array  # of it, up to each row
    swell: Swell


def suits(rows: int, columns: int) -> bool:
    return FEWEST_ROWS <= rows <= LONGEST and rows * columns <= _MOST_CELLS


def worth_trying(panel: Panel, _: None) -> Array:
    return survey.worth_a_survey(panel, _TRIED_FROM)


def standardised(panel: Panel) -> Standard:
    b, xp = panel.b, panel.b.xp
    # A gap makes its column's sums NaN, and so fails the checks.
    found, series = survey.survey(replace(panel, omit=False), False), panel.everything()
    scale, values = xp.sqrt(found.column.precision), b.kernels.laid_out(series - series[..., :1])
    values = (values - total(b, values) / panel.rows) * scale[:, None]
    sums = xp.concat([0 * values[:, :1], b.kernels.cumsum(values)], axis=-1)
    live = b.cast(scale > 0)
    census = Census(live, 0 * live, b.full((1,), 0.0))
    return Standard(values, sums, ratio(b, live, scale), census, found.tame & (found.live[0] > 0))


def _levels(b: Backend, data: Standard, edges: Array) -> tuple[Array, Array]:
    """Each segment's means (p, K + 1), and its number of rows. The last edge may be repeated."""
    sums, sizes = b.kernels.gather(data.sums, edges, -1), b.cast(edges[1:] - edges[:-1])
    return (sums[:, 1:] - sums[:, :-1]) / b.xp.maximum(sizes, 1.0), sizes


def _noise(b: Backend, _: None, data: Standard, edges: Array) -> _Noise:
    (means, sizes), rows = _levels(b, data, edges), data.values.shape[-1]
    left = b.xp.maximum(rows - (means * means) @ sizes[:, None], survey.UNEXPLAINED * rows)
    freedom = rows - total(b, b.cast(sizes > 0))
    return _Noise(freedom / left, freedom)


def _between(b: Backend, size: int, data: Standard, noise: _Noise, ends: Array) -> tuple[Array, ...]:
    """`size` splits that cover those between the two `ends`, their information, and z (p, size)."""
    xp, full = b.xp, data.sums.shape[-1]
    window = b.flow.window(xp.minimum(ends[0], 0 * ends[0] + full - size), size, full)
    split, (low, high) = window.of(ramp(b, full)), xp.unstack(b.cast(ends))
    share, outer = (split - low) / (high - low), b.kernels.gather(data.sums, ends, -1)
    information = xp.maximum(share * (high - split), 0.0)
    contrast = outer @ xp.stack([1 - share, share]) - window.of(data.sums)
    per_row = ratio(b, b.cast(information > 0), xp.sqrt(information))
    return split, information, contrast * per_row * xp.sqrt(noise.precision)


def _likeliest(b: Backend, size: int, data: Standard, noise: _Noise, ends: Array) -> Array:
    """The best split between the `ends`, and about its log Bayes factor."""
    xp, (split, information, z) = b.xp, _between(b, size, data, noise, ends)
    curve = xp.where(information > 0, rough_evidence(b, data.census, z * z), -math.inf)
    return xp.stack([pick(b, split, xp.argmax(curve)), xp.max(curve)])


def _residual(b: Backend, _: None, data: Standard, noise: _Noise, edges: Array) -> tuple[_Left, Array]:
    """Also whether it is white, even in time and free of bumps."""
    xp, (columns, rows), live = b.xp, data.values.shape, data.census.live
    row, split = b.arange(0, rows), ramp(b, rows)[1:]
    inside = b.cast((row >= edges[:-1, None]) & (row < edges[1:, None]))
    residual = (data.values - _levels(b, data, edges)[0] @ inside) * xp.sqrt(noise.precision)
    sums = b.kernels.cumsum(residual)

    memory = (
        (inner(b, residual[:, 1:], residual[:, :-1])[:, 0] + rows - noise.freedom) * live / math.sqrt(rows)
    )
    sample = residual[:: -(-columns // _SAMPLE), :]
    white = survey.forgetful(b, total(b, live), memory, rows) & survey.independent(b, sample)
    even = evenly_loud(b, residual, live, split * (rows - split) / rows, columns)

    lengths, kinds, first = bumps(rows)
    length, at = lengths[kinds], lambda index: b.kernels.gather(sums, b.indices(index - 1), -1)
    z2 = (at(first + length) - at(first)) ** 2 / b.array(length * (rows - length) / rows)
    bump = xp.max(rough_evidence(b, data.census, z2, _BUMP_MISFIT)) - math.log(len(first))
    swell = swell_of(b, residual, live[:, None] + 0 * residual)
    return _Left(residual, sums, swell), white & even & (bump < _BUMP)


def _weighed(b: Backend, size: int, data: Standard, noise: _Noise, left: _Left, rows_around: Array) -> Change:
    """The step at the middle one of three `rows_around`."""
    xp, rows, (low, tau, high) = b.xp, data.values.shape[-1], b.xp.unstack(b.cast(rows_around))
    split, information, every = _between(b, size, data, noise, rows_around[::2])
    here, row = b.cast(split == tau), ramp(b, rows)
    z, known, scale = every @ here[:, None], inner(b, information, here), xp.sqrt(noise.precision)
    inside = b.cast((row >= low) & (row < high))
    line = (row - (low + high - 1) / 2) * inside
    loud = for_contrasts(
        b, left.swell, (survey.unit_step(b, high - low, tau - low, row - low) * inside)[None, :] ** 2
    )
    slope = data.values @ (line / xp.sqrt(inner(b, line, line)))[:, None] * scale
    gain = (noise.freedom - 0.5) * xp.log1p(z * z / noise.freedom)
    step = Step(tau[None], here, information / known, every * every, left.residual, z, gain / loud, slope)
    found = weigh(b, data.census, step, information > 0)

    place = b.as_index(xp.minimum(xp.maximum(row - split[0], 0.0), float(size - 1)))
    loss = xp.minimum(b.kernels.gather(found.loss, place, -1), FAR)
    projection = ((found.pull * scale).mT @ data.values)[0, :]
    error = data.unit / (scale[:, 0] * xp.sqrt(known))
    return Change(
        Placed(loss, projection, xp.ones_like(projection), found.variance),
        found.evidence[0],
        Shifts(gain[:, 0], z[:, 0] * error, error * error),
        (found.moved * garrote(b, z, _NOISE_Z2))[:, 0] / xp.sqrt(known),
        found.shaped[0] & forgetful_sums(b, left.sums, found.pull[:, 0] ** 2),
    )


class _Search(NamedTuple):
    b: Backend
    data: Standard
    price: float  # the rough evidence from which a step is kept

    def size(self, low: int, high: int) -> int:
        return self.b.flow.padded(high - low + 1, self.data.sums.shape[-1])

    def padded(self, edges: list[int]) -> Array:
        spare = self.b.flow.padded(len(edges), _MOST_STEPS + 2) - len(edges)
        return self.b.indices(edges + edges[-1:] * spare)

    def noise(self, edges: list[int]) -> _Noise:
        return self.b.run(_noise, None, self.data, self.padded(edges))

    def best(self, noise: _Noise, low: int, high: int) -> list[int]:
        """The step between these rows, if there is one."""
        b = self.b
        found = b.run(_likeliest, self.size(low, high), self.data, noise, b.indices([low, high]))
        tau, evidence = b.to_host(found).tolist()
        return [int(tau)] if evidence > self.price else []

    def edges(self) -> list[int] | None:
        """The steps between the two ends, unless they are too many or do not settle."""
        edges, tried = [0, self.data.values.shape[-1]], set[tuple[int, int]]()
        for _ in range(_ROUNDS):
            before = edges
            while untried := set(itertools.pairwise(edges)) - tried:
                noise, tried = self.noise(edges), tried | untried
                edges = sorted(edges + [tau for ends in untried for tau in self.best(noise, *ends)])
                if len(edges) > _MOST_STEPS + 2:
                    return None
            if edges == before or len(edges) == 3:
                return edges
            # A step that was found before its neighbours may have been pulled aside by them.
            noise, placed = self.noise(edges), edges[:1]
            for high in edges[2:]:
                placed += self.best(noise, placed[-1], high)
            edges = [*sorted(set(placed)), edges[-1]]
        return None


def _may_drift(jumps: np.ndarray) -> bool:
    """Whether a step is small, or not large and in the same columns as another. `jumps` is (K, p)."""
    sizes = np.linalg.norm(jumps, axis=-1)
    related = (np.abs(jumps @ jumps.T) > _SAME_COLUMNS * np.outer(sizes, sizes)).sum(axis=-1) > 1
    return bool((sizes < np.where(related, _PLAIN_AGAIN, _PLAIN)).any())


def steps(b: Backend, data: Standard, needed: float) -> tuple[list[int], list[Change]] | None:
    """The edges of the segments and the changes between them, or None if the answer does not stand."""
    search = _Search(b, data, math.log(data.values.shape[-1]) + needed - _LENIENCE)
    if not bool(data.tame) or (edges := search.edges()) is None:
        return None
    noise = search.noise(edges)
    left, white = b.run(_residual, None, data, noise, search.padded(edges))
    if not bool(white):
        return None

    @functools.cache
    def weighed(*around: int) -> Change:
        return b.run(_weighed, search.size(*around[::2]), data, noise, left, b.indices(around))

    # Correlated columns make the rough evidence too high, and so give steps that plainly fail here.
    while True:
        changes = list(map(weighed, edges, edges[1:], edges[2:]))
        evidence = np.array([float(change.evidence) for change in changes])
        spare = evidence - needed - FURTHER * (evidence < evidence.max(initial=-math.inf))
        if not (spare < -_DOUBTFUL).any():
            break
        del edges[1 + int(spare.argmin())]
    sizes = np.diff(edges)
    apart = sizes.min() >= _NEAREST_END and sizes[1:-1].min(initial=_CLOSEST) >= _CLOSEST
    if not (apart and (spare > 0).all() and all(bool(change.fits) for change in changes)):
        return None
    if changes and _may_drift(np.stack([b.to_host(change.jump) for change in changes])):
        return None
    return edges, changes
