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


def fit_step(b: Backend, series: Array, census: Census, needed: float) -> Fitted:
    """`series` is (..., W, T) in the data's units.

    A change is real if its log Bayes factor reaches `needed`.
    """
    xp, rows = b.xp, series.shape[-1]
    row, live = ramp(b, rows), census.live[..., None]
    split, values = row[1:], b.kernels.laid_out(series - series[..., :1])
    values = values - total(b, values) / rows
    values = values * ratio(b, live, xp.sqrt(inner(b, values, values) / rows))
    information = split * (rows - split) / rows
    sums = b.kernels.cumsum(values)[..., :-1]
    z2 = sums * sums / information
    tau = b.cast(xp.argmax(rough_evidence(b, census, z2), axis=-1))[..., None] + 1

    step = unit_step(b, rows, tau, row)[..., None, :]
    z = values @ step.mT
    left = xp.maximum(1 - z * z / rows, _UNEXPLAINED)
    precision = (rows - 2) / (rows * left)
    residual = (values - z * step) * xp.sqrt(precision)
    gain = (2 - rows) * xp.log(left)
    odds, prior = combine(b, census, gain)
    moved = chance_moved(b, gain, Prior(for_columns(b, census, prior.share), prior.slab))
    pull = moved * z * xp.sqrt(precision)
    pull = ratio(b, pull, xp.sqrt(xp.sum(pull * pull, axis=-2, keepdims=True)))
    along = (pull.mT @ residual)[..., 0, :]
    variance = xp.maximum(
        inner(b, along, along) / (rows - 2), 1.0
    )  # correlated columns count the same noise twice
    odds = xp.where(odds > 0, odds / variance, odds)

    here = b.cast(split == tau)[..., None]
    relative = (information / (tau * (rows - tau) / rows))[..., None, :]
    loss = loss_of_rows(b, census, z2 * precision, relative, here)
    loss = (loss - xp.min(loss, axis=-1, keepdims=True)) / variance
    # The mean of the Bayes factors over the rows, on the scale of `chance`.
    evidence = (
        odds + inner(b, loss, here[..., 0]) / 2 + log_sum_exp(b, -loss / 2)[..., None] - math.log(rows - 1)
    )
    evidence = evidence - xp.log(variance) + xp.log(xp.minimum(width(b, census), _WIDEST) / _PAR_WIDTH) / 4
    loss = unless_unproven(
        b, xp.concat([loss[..., :1] + math.inf, loss], axis=-1), evidence, evidence > needed
    )
    projection = ((pull * xp.sqrt(precision)).mT @ values)[..., 0, :]

    sums = b.kernels.cumsum(residual)
    within = xp.where(split < tau, split * (tau - split) / tau, (split - tau) * (rows - split) / (rows - tau))
    further = rough_evidence(b, census, sums[..., :-1] ** 2 / xp.maximum(within, 0.5)[..., None, :])
    line = values @ ((row - (rows - 1) / 2) * math.sqrt(12 / rows**3))[:, None]
    lead = xp.sum(moved * precision * (z * z - line * line), axis=-2) / variance
    shaped = (lead > _BEATS_LINE) & (bent(b, residual, pull, tau) < BENT)
    fits = (xp.max(further, axis=-1) < math.log(rows) + _FURTHER) & (shaped | (evidence <= needed))[..., 0]
    fits = fits & _forgetful(b, sums, pull[..., 0] ** 2) & _evenly_loud(b, residual, census.live, information)
    placed = Placed(loss, projection, xp.ones_like(projection), variance)
    return Fitted(
        placed, b.as_index(tau[..., 0]), evidence[..., 0], moved[..., 0], fits & independent(b, residual)
    )
