"""Where one change is: the posterior over its row, and the series along its jump."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend, Parts, Window, elementwise
from ..noise.regression import TRENDS
from ..noise.spectra import trends
from ..vectors import average, beyond_chance, log_sum_exp, ramp, ratio, shifted, total
from . import scan
from .calibration import NEAR
from .events import Events
from .fit import Fit
from .shapes import bounds, profiles
from .small import Small
from .sparsity import Census, Prior, combine, for_columns, log_factor, refined

FAR = 1e4  # a loss at which a row is ruled out, and which still adds and subtracts safely
_SURE = 30.0  # a log odds beyond which nothing is left to doubt
_END_ERROR = 2.0  # a ramp's end is uncertain by about (this · length² / jump²)^⅓ rows
_LEAST_SPREAD = 0.2  # of the posterior that is spread over all the rows when there is no evidence


class Placed(NamedTuple):
    loss: Array  # (..., T) twice the negative log posterior of each tau, from its least; tau = 0 is ruled out
    projection: Array  # (..., T)
    row_weight: Array  # (..., T) the share of a complete row's information that each row holds
    # (..., 1) the variance of the jump's estimate, in rows of white noise of the innovations' variance
    long_run: Array


def _without(b: Backend, small: Small, fit: Fit, slot: Array) -> tuple[Array, Array]:
    """The scored residual of the fit without the change in `slot`, and that change's exact information."""
    xp, needed = b.xp, max(b.flow.bound(total(b, fit.changes.used), slot.shape[-1]), 1)
    shapes = b.kernels.to_cosines(profiles(b, small.rows, fit.changes.first(needed)))
    slow = xp.broadcast_to(b.kernels.table(trends, small.rows), (*small.batch, TRENDS, small.rows))
    slot, size = slot[..., None, :needed], TRENDS + needed
    covariance = xp.sum(fit.inverse[..., :size, TRENDS:size] * slot[..., None, :], axis=-1)
    information = 1 / xp.maximum(total(b, covariance[..., TRENDS:] * slot), b.tiny)
    netted = (covariance * information * total(b, fit.size[..., :needed] * slot)) @ xp.concat(
        [slow, shapes], axis=-2
    )
    return fit.own.scored + netted * fit.weight, information


def loss_of_rows(b: Backend, census: Census, z2: Array, relative: Array, here: Array) -> Array:
    """Twice the negative log posterior, from each column's `z2` at every row. The prior is learnt at the row
    `here`.

    Every column's jump is integrated out, so that no column's noise favours the row that it was fitted at.
    The prior is on the size of the jump, so its z has a smaller variance where the `relative` information is
    less.
    """
    fitted = z2 @ here
    prior = refined(b, census, fitted, combine(b, census, fitted)[1])
    share = for_columns(b, census, prior.share)

    def some_rows(w: Window) -> Parts:
        return Parts(b.xp.sum(log_factor(b, w.of(z2), Prior(share, prior.slab * w.of(relative))), axis=-2))

    return -2 * b.flow.columnwise(some_rows, z2.shape[-1], math.prod(z2.shape[:-1])).joined


@elementwise
def _spread_out(b: Backend, loss: Array, evidence: Array, mean_likelihood: Array) -> Array:
    xp = b.xp
    doubt = xp.maximum(1 / (1 + xp.exp(xp.minimum(evidence, _SURE))), _LEAST_SPREAD)
    spread, likelihood = doubt * mean_likelihood, xp.exp(-xp.minimum(loss / 2, 2 * _SURE))
    return -2 * xp.log(((1 - doubt) * likelihood + spread) / (1 - doubt + spread))


def unless_unproven(b: Backend, loss: Array, evidence: Array, real: Array) -> Array:
    """With no evidence, the change may be anywhere. Row 0 is ruled out."""
    xp, rows = b.xp, loss.shape[-1]
    anywhere = _spread_out(b, loss, evidence, xp.exp(log_sum_exp(b, -loss / 2))[..., None] / rows)
    return xp.where(b.arange(0, rows) > 0, xp.minimum(xp.where(real, loss, anywhere), FAR), FAR)


def _step_loss(b: Backend, small: Small, fit: Fit, slot: Array, scored: Array, exact: Array) -> Array:
    xp, place = b.xp, ramp(b, small.rows)
    others = fit.changes._replace(used=fit.changes.used * (1 - slot))
    tau = total(b, fit.changes.tau(b) * slot)
    here = b.cast(place == tau)[..., None]
    information = scan.information(b, fit.own.information, scan.white_information(b, small.rows, others))
    relative = ratio(b, information, information @ here)
    z2 = ratio(b, scan.scores(b, xp.sqrt(small.loudness), scored) ** 2, relative * exact)

    def by_observed_cells() -> Array:
        """A stand-in for a missing cell says nothing about which side its row is on."""
        moves = shifted(b, (shifted(b, z2, -1) - z2) * small.seen, 1)
        path = b.kernels.cumsum(moves)
        return xp.maximum(z2 @ here + path - path @ here, 0.0) * xp.mean(small.seen, axis=-1, keepdims=True)

    z2 = b.flow.when(xp.any(small.seen == 0, axis=(-2, -1)), by_observed_cells, z2)
    low, high = bounds(b, small.rows, others, tau)
    loss = xp.where(
        (place > low) & (place < high), loss_of_rows(b, small.census, z2, relative, here), math.inf
    )
    return loss - xp.min(loss, axis=-1, keepdims=True)


def _variance_along(b: Backend, small: Small, fit: Fit, slot: Array, pull: Array) -> Array:
    """(..., T): of the innovations along the jump, which correlated columns or loud rows make more than one.

    If the change is later than its fitted row, the rows in between have the variance of those before it.
    """
    xp, tau = b.xp, total(b, fit.changes.tau(b) * slot)
    observed = ((pull * pull) @ small.seen)[..., 0, :]
    squares = ratio(b, (pull @ fit.errors)[..., 0, :] ** 2, observed)
    since, seen = ramp(b, small.rows) - tau, ratio(b, observed, total(b, pull * pull)[..., 0])
    usual = xp.maximum(average(b, squares, seen), 1.0)
    sides = (
        seen * b.cast((since < 0) & (since >= -2 * NEAR)),
        seen * b.cast((since >= 0) & (since < 2 * NEAR)),
    )
    early, late = (
        beyond_chance(b, average(b, squares, w), usual, usual**2 / xp.maximum(total(b, w), 1.0))
        for w in sides
    )
    return xp.where(since > 0, early, late)


def _span_loss(b: Backend, rows: int, start: Array, end: Array, sharpness: Array) -> Array:
    """Flat over a gradual move.

    Beyond it, and about the onset of a decay, it rises as fast as the jump allows.
    """
    xp, place = b.xp, ramp(b, rows)
    outside = xp.maximum(xp.maximum(start - place, place - end), 0.0)
    error = (_END_ERROR * (end - start) ** 2 / xp.maximum(sharpness, b.eps)) ** (1 / 3)
    return xp.minimum(ratio(b, outside, error) ** 2, outside * sharpness / 2)


def place(b: Backend, small: Small, fit: Fit, found: Events, slot: Array) -> Placed:
    """The event that the change in `slot` (..., K) leads."""
    xp, rows, of = b.xp, small.rows, lambda a: total(b, b.xp.where(slot > 0, a, 0.0))
    scored, information = _without(b, small, fit, slot)
    pull = ((fit.moved * fit.size) @ slot[..., None]).mT
    variance = _variance_along(b, small, fit, slot, pull)
    start, end = of(found.start), of(found.end)
    shaped = (of(fit.changes.length) != 0) | (end > start)
    sharpness = total(b, pull * pull)[..., 0] / xp.max(variance, axis=-1, keepdims=True)
    loss = b.flow.when(
        ~shaped[..., 0],
        lambda: _step_loss(b, small, fit, slot, scored, information) / variance,
        _span_loss(b, rows, start, end, sharpness),
    )
    loss = unless_unproven(b, loss, of(found.evidence), of(b.cast(found.real)) > 0)

    unit = ratio(b, pull, xp.sqrt(total(b, pull * pull)))
    # The residual and the changes, which leaves out any trend.
    shown = b.kernels.from_cosines(unit @ ratio(b, fit.own.scored, fit.weight)) + (
        unit @ fit.size
    ) @ profiles(b, rows, fit.changes)
    series = shown[..., 0, :] - xp.mean(shown, axis=-1)
    weight = ((unit * unit) @ small.seen)[..., 0, :]
    tau = of(fit.changes.tau(b))
    long_run = ((unit * unit) @ (1 / information))[..., 0] * tau * (rows - tau) / rows
    return Placed(loss, series, weight, long_run * xp.mean(variance, axis=-1, keepdims=True))
