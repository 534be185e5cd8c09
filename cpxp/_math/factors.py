"""Common factors: take them out of the columns, and treat their scores as a few columns more.

A change along a factor, or a dense change that passes for one, is then found in the scores and not lost.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends import Array, Backend
from .._panel import Panel, moments
from .columns import Profile, measure
from .segments import Tally
from .vectors import clip, finite, ratio, total

_MOST = 8
_ITERATIONS = 3
_MARGIN = 2.5  # over the largest eigenvalue of pure noise, so that correlated neighbours are no factor
_SCREENED_FROM = 512  # columns; with fewer the search is cheap, and the screen is blunt


class Factors(NamedTuple):
    scores: Array  # (..., K, T), of unit variance, and zero beyond the number found
    loadings: Array  # (..., K, p) in the data's units
    excess: Array  # (..., K) each eigenvalue over the threshold for a factor, or zero

    @property
    def found(self) -> Array:
        return self.excess[..., 0] > 0

    def removed_from(self, panel: Panel) -> Panel:
        if not panel.b.possible(self.found):
            return panel
        return panel.cleaned(panel.delicate, scores=self.scores, loadings=self.loadings)

    def number(self, b: Backend) -> Array:
        return total(b, b.cast(self.excess > 0))

    def seen_rows(self, panel: Panel) -> Array:
        """An empty row has no scores."""
        return panel.b.cast(panel.b.xp.any(self.scores != 0, axis=-2)) * panel.kept_rows()


def no_factors(panel: Panel) -> Factors:
    b, shape = panel.b, (*panel.batch, max(1, min(_MOST, panel.columns // 2, panel.rows // 10)))
    zero = b.full((), 0.0)
    return Factors(
        *(b.xp.broadcast_to(zero, s) for s in ((*shape, panel.rows), (*shape, panel.columns), shape))
    )


def _screen(b: Backend, profile: Profile) -> Array:
    """Whether the columns' means over the cells of the grid move together more than noise would."""
    xp = b.xp

    c, grid = moments.sampled(b, profile.columns.spread.shape[-1], (profile.columns, profile.grid))
    cells = Tally(*(a[..., 1:, :] - a[..., :-1, :] for a in grid))
    centred = cells.sums - cells.counts * Tally(c.sums, c.counts).mean(b)[..., None, :]
    # Scaled by its own cells where those vary more than its rows, a column that jumps far counts only once.
    between = b.column_products(centred, centred / xp.maximum(cells.counts, 1.0)) / cells.sums.shape[-2]
    standard = (
        centred * xp.sqrt(ratio(b, c.live(b), xp.maximum(c.spread, between * c.counts / 1.5)))[..., None, :]
    )
    shares = cells.counts * ratio(b, c.live(b), c.counts)[..., None, :]
    products = standard @ standard.mT + shares @ shares.mT  # the second term undoes the centring
    scale = xp.sqrt(ratio(b, 1.0, xp.linalg.diagonal(products)))
    top = xp.linalg.eigvalsh(finite(b, products * scale[..., None] * scale[..., None, :]))[..., -1]
    return top > 1.05 * (1 + xp.sqrt(2 * scale.shape[-1] / xp.maximum(xp.sum(c.live(b), axis=-1), 1.0))) ** 2


def _search(panel: Panel, profile: Profile) -> Factors:
    """Leading principal components of the standardised data, by subspace iteration."""
    b, xp, c = panel.b, panel.b.xp, profile.columns
    rows, size = panel.rows, no_factors(panel).excess.shape[-1]
    live, mean = c.live(b), Tally(c.sums, c.counts).mean(b)[..., None, :]
    precision = ratio(b, live, c.variance(b))[..., None, :]

    def onto_columns(scores: Array) -> Array:
        # A constant column must get no loading, not even a rounding error, or it would cease to be constant.
        return (panel.sums(scores) - panel.counts(scores) * mean) * live[..., None, :]

    def onto_rows(loadings: Array) -> Array:
        directions = loadings * precision
        return panel.project(directions) - panel.coverage(directions * mean)

    def iterate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = xp.linalg.qr(finite(b, onto_rows(state[1])).mT)[0].mT
        return basis, onto_columns(basis)

    guess = b.array(
        np.random.default_rng(0).standard_normal((size, rows), dtype=np.float32) / math.sqrt(rows)
    )
    guess = xp.broadcast_to(guess, (*panel.batch, size, rows))
    basis, loadings = b.repeat(iterate, (guess, onto_columns(guess)), _ITERATIONS, None)
    values, vectors = xp.linalg.eigh(finite(b, (loadings * precision) @ loadings.mT))
    values, rotation = xp.flip(values, axis=-1), xp.flip(vectors, axis=-1).mT
    scores, loadings = (rotation @ basis) * math.sqrt(rows), (rotation @ loadings) / math.sqrt(rows)

    # Each eigenvalue is set against the Marchenko-Pastur edge of what is left once it is taken out.
    width, everything = total(b, live), total(b, live * xp.maximum(c.counts - 1, 0.0))
    taken = b.cast(b.arange(1, size + 1))
    left = xp.maximum(everything - b.cumsum(values), 1e-4 * everything)
    rough = total(b, live * c.counts * ratio(b, c.roughness, c.variance(b)))
    rough_scores = xp.mean((scores[..., 1:] - scores[..., :-1]) ** 2, axis=-1)
    phi = clip(b, 1 - ratio(b, rough - b.cumsum(values * rough_scores), 2 * left), -0.9, 0.9)
    others = xp.maximum(width - taken, 1.0)
    edge = (1 + xp.sqrt((1 + phi * phi) / (1 - phi * phi) * others / (rows - taken))) ** 2
    threshold = _MARGIN * edge * left / others
    stands_out = b.cast((values > threshold) & (2 * taken <= width))
    number = xp.max(stands_out * taken, axis=-1, keepdims=True)
    active = b.cast(taken <= number)
    excess = active * ratio(b, values, total(b, threshold * b.cast(taken == number)))
    found = Factors(scores * active[..., None], loadings * active[..., None], excess)
    return (
        b.when(found.found, lambda: _fill_gaps(panel, found, mean, precision), found) if panel.omit else found
    )


def _fill_gaps(panel: Panel, factors: Factors, mean: Array, precision: Array) -> Factors:
    """Gaps were read as zeros, which shrinks the fit. Refit it to the observed cells."""
    b, xp = panel.b, panel.b.xp
    centred = panel.cleaned(centre=panel.cleaning.centre + mean[..., 0, :])

    def refit(f: Factors) -> Factors:
        # The floors damp the steps of rows and columns with too few cells to tell the factors apart.
        seen = xp.maximum(centred.counts(f.scores**2), 0.3 * panel.rows)
        f = f._replace(loadings=f.loadings + f.removed_from(centred).sums(f.scores) / seen)
        directions = f.loadings * precision
        seen = xp.maximum(centred.coverage(directions * f.loadings), 0.3 * total(b, directions * f.loadings))
        return f._replace(scores=f.scores + ratio(b, f.removed_from(centred).project(directions), seen))

    return b.repeat(refit, factors, 3, None)


def remove_factors(panel: Panel, profile: Profile) -> tuple[Factors, Profile]:
    """The factors of a centred panel, and the profile of what they leave."""
    b, xp = panel.b, panel.b.xp
    factors = no_factors(panel)
    if panel.columns < 2 or panel.rows < 10:
        return factors, profile
    if panel.columns < _SCREENED_FROM:
        factors = _search(panel, profile)
    else:
        factors = b.when(_screen(b, profile), lambda: _search(panel, profile), factors)

    def residual_profile() -> Profile:
        rest = measure(factors.removed_from(panel))
        # A column that the factors explain whole leaves only rounding error, which must not pass for data.
        real = rest.columns.spread > (1e3 * b.eps) ** 2 * panel.rows * profile.columns.spread / 100
        return rest._replace(columns=rest.columns._replace(spread=xp.where(real, rest.columns.spread, 0.0)))

    return factors, b.when(factors.found, residual_profile, profile)
