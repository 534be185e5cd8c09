"""One step in a few columns under white noise, and whether its residual bears that model out."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..evidence.fit import BENT, bent
from ..evidence.posterior import Placed, loss_of_rows, unless_unproven
from ..evidence.sparsity import Census, Prior, chance_moved, combine, for_columns, rough_evidence, width
from ..vectors import inner, log_sum_exp, ramp, ratio, total
from .survey import independent, unit_step

_UNEXPLAINED = 1e-5  # the share of a column's variance that even a noiseless step leaves
_FURTHER = 2.5  # the log Bayes factor of a second step, which chance gives about once in a thousand
_BEATS_LINE = 2.0  # in z², by which a step must fit better than a straight trend
_SPANS = (2, 8)  # rows, over which sums of the noise must have the variance that white noise gives them
_ERRORS = 3.5  # standard errors that chance hardly reaches
_HARMLESS = 0.05  # a relative error in a variance that does no harm
# With no change, a given Bayes factor gets rarer as the fourth root of the columns, which spread the prior
# more thinly.
_PAR_WIDTH, _WIDEST = 7.0, 128.0
_UNEVEN = 24.0  # the z² for a step in the rows' loudness


class Fitted(NamedTuple):
    placed: Placed
    first: Array  # (...) the step that the scan chose
    evidence: Array  # (...) the log Bayes factor
    moved: Array  # (..., W) the chance that each column takes part
    fits: Array  # (...) whether the residual is white noise, even in time and with no factor


def _forgetful(b: Backend, sums: Array, weights: Array) -> Array:
    """From the residuals' running sums (..., W, T), pooled by `weights` that add up to one."""
    rows, passed = sums.shape[-1], []
    for span in _SPANS:
        runs = sums[..., span:] - sums[..., :-span]
        variance = inner(b, weights, inner(b, runs, runs)[..., 0]) / (
            span * (rows - span) * (1 - 2 * span / rows)
        )
        error = b.xp.sqrt(inner(b, weights, weights) * (2 * (2 * span - 1) * (span - 1) / (3 * span * rows)))
        # The cube root of a variance is nearly normal.
        passed.append(3 * b.xp.abs(variance ** (1 / 3) - 1) < _ERRORS * error + _HARMLESS)
    return (passed[0] & passed[1])[..., 0]


def _evenly_loud(b: Backend, residual: Array, live: Array, information: Array) -> Array:
    energy = (live[..., None, :] @ (residual * residual))[..., 0, :]
    energy = energy - b.xp.mean(energy, axis=-1, keepdims=True)
    # One row is a poor measure of loudness, so the splits at the very ends count for less.
    z2 = b.kernels.cumsum(energy)[..., :-1] ** 2 / (information + _SPANS[-1])
    return b.xp.max(z2, axis=-1) <= _UNEVEN * b.xp.mean(energy * energy, axis=-1)


class _Step(NamedTuple):
    """One step fitted to every column. The last three are (..., W, 1)."""

    tau: Array
    z2: Array  # (..., W, T − 1) at every split, in units of the noise that is left
    residual: Array  # in those units
    z: Array  # against the variance with the step in
    precision: Array  # that variance over the noise's
    line: Array  # the z of a straight trend


def _best_step(b: Backend, series: Array, census: Census, information: Array) -> _Step:
    xp, rows = b.xp, series.shape[-1]
    row, values = ramp(b, rows), b.kernels.laid_out(series - series[..., :1])
    values = values - total(b, values) / rows
    values = values * ratio(b, census.live[..., None], xp.sqrt(inner(b, values, values) / rows))
    z2 = b.kernels.cumsum(values)[..., :-1] ** 2 / information
    tau = b.cast(xp.argmax(rough_evidence(b, census, z2), axis=-1))[..., None] + 1
    step = unit_step(b, rows, tau, row)[..., None, :]
    z, line = values @ step.mT, values @ ((row - (rows - 1) / 2) * math.sqrt(12 / rows**3))[:, None]
    precision = (rows - 2) / (rows * xp.maximum(1 - z * z / rows, _UNEXPLAINED))
    z2, values = z2 * precision, values - z * step
    return _Step(tau, z2, values * xp.sqrt(precision), z, precision, line)


def _nothing_left(b: Backend, census: Census, found: _Step, pull: Array, information: Array) -> Array:
    """Whether the residual is white noise with no further step, even in time and with no factor."""
    xp, rows, tau = b.xp, found.residual.shape[-1], found.tau
    split, sums = ramp(b, rows)[1:], b.kernels.cumsum(found.residual)
    within = xp.where(split < tau, split * (tau - split) / tau, (split - tau) * (rows - split) / (rows - tau))
    further = rough_evidence(b, census, sums[..., :-1] ** 2 / xp.maximum(within, 0.5)[..., None, :])
    white = _forgetful(b, sums, pull[..., 0] ** 2) & independent(b, found.residual)
    even = _evenly_loud(b, found.residual, census.live, information)
    return (xp.max(further, axis=-1) < math.log(rows) + _FURTHER) & white & even


def fit_step(b: Backend, series: Array, census: Census, needed: float) -> Fitted:
    """`series` is (..., W, T) in the data's units. A change is real if its evidence reaches `needed`."""
    xp, rows = b.xp, series.shape[-1]
    split = ramp(b, rows)[1:]
    information = split * (rows - split) / rows
    found = _best_step(b, series, census, information)
    tau, z = found.tau, found.z * xp.sqrt(found.precision)
    gain = (rows - 2) * xp.log(found.precision * (rows / (rows - 2)))
    odds, prior = combine(b, census, gain)
    moved = chance_moved(b, gain, Prior(for_columns(b, census, prior.share), prior.slab))
    pull = ratio(b, moved * z, xp.sqrt(xp.sum((moved * z) ** 2, axis=-2, keepdims=True)))
    along = (pull.mT @ found.residual)[..., 0, :]
    # Correlated columns count the same noise twice.
    variance = xp.maximum(inner(b, along, along) / (rows - 2), 1.0)
    odds = xp.where(odds > 0, odds / variance, odds)

    here, relative = b.cast(split == tau), information / (tau * (rows - tau) / rows)
    loss = loss_of_rows(b, census, found.z2, relative[..., None, :], here[..., None])
    loss, found = (loss - xp.min(loss, axis=-1, keepdims=True)) / variance, found._replace(z2=None)
    # The mean of the Bayes factors over the rows, on the scale of `chance`.
    over_rows = inner(b, loss, here) / 2 + log_sum_exp(b, -loss / 2)[..., None] - math.log(rows - 1)
    evidence = odds + over_rows - xp.log(variance)
    evidence = evidence + xp.log(xp.minimum(width(b, census), _WIDEST) / _PAR_WIDTH) / 4
    loss = xp.concat([loss[..., :1] + math.inf, loss], axis=-1)
    projection = along + xp.sum(pull * z, axis=-2) * unit_step(b, rows, tau, ramp(b, rows))
    loss = unless_unproven(b, loss, evidence, evidence > needed)

    lead = xp.sum(moved * (z * z - found.precision * found.line**2), axis=-2) / variance
    shaped = (lead > _BEATS_LINE) & (bent(b, found.residual, pull, tau) < BENT)
    fits = (shaped | (evidence <= needed))[..., 0] & _nothing_left(b, census, found, pull, information)
    placed = Placed(loss, projection, xp.ones_like(projection), variance)
    return Fitted(placed, b.as_index(tau[..., 0]), evidence[..., 0], moved[..., 0], fits)
