"""One step in a few columns under white noise, and whether its residual bears that model out."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..evidence.fit import BENT, bent
from ..evidence.posterior import Placed, loss_of_rows, unless_unproven
from ..evidence.sparsity import Census, Prior, chance_moved, combine, for_columns, rough_evidence, width
from ..noise.swell import for_contrasts, swell_of
from ..vectors import inner, log_sum_exp, ramp, ratio, total
from .survey import UNEXPLAINED, independent, unit_step

_FURTHER = 2.5  # the log Bayes factor of a second step, which chance gives about once in a thousand
_BEATS_LINE = 2.0  # in z², by which a step must fit better than a straight trend
_SPANS = (2, 8)  # rows, over which sums of the noise must have the variance that white noise gives them
_ERRORS = 3.5  # standard errors that chance hardly reaches
_HARMLESS = 0.05  # a relative error in a variance that does no harm
# With no change, a given Bayes factor gets rarer as the fourth root of the columns, which spread the prior
# more thinly.
_PAR_WIDTH, _WIDEST = 7.0, 128.0
_UNEVEN = 24.0  # the z² for a step in the rows' loudness
# Columns are kept for their largest z², so those kept by chance are loud at the ends. The z² that this gives
# grows as W log²(p/W), and one row of padding offsets so much of it.
_CHOICE_PER_ROW = 64.0


class Fitted(NamedTuple):
    placed: Placed
    first: Array  # (...) the step that the scan chose
    evidence: Array  # (...) the log Bayes factor
    moved: Array  # (..., W) the chance that each column takes part
    fits: Array  # (...) whether the residual is white noise, even in time and with no factor


def forgetful_sums(b: Backend, sums: Array, weights: Array) -> Array:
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


def evenly_loud(b: Backend, residual: Array, live: Array, information: Array, columns: int) -> Array:
    """`residual` is (..., W, T), for W that were chosen from so many `columns`."""
    energy = (live[..., None, :] @ (residual * residual))[..., 0, :]
    energy = energy - b.xp.mean(energy, axis=-1, keepdims=True)
    # One row is a poor measure of loudness, so the splits at the very ends count for less.
    kept = residual.shape[-2]
    padding = max(_SPANS[-1], kept * math.log(columns / kept) ** 2 / _CHOICE_PER_ROW)
    z2 = b.kernels.cumsum(energy)[..., :-1] ** 2 / (information + padding)
    return b.xp.max(z2, axis=-1) <= _UNEVEN * b.xp.mean(energy * energy, axis=-1)


class Step(NamedTuple):
    """One step fitted to every column, in units of the noise that is left."""

    tau: Array  # (..., 1)
    here: Array  # (..., n) one at that split
    relative: Array  # (..., n) each split's information over that one's
    z2: Array  # (..., W, n) at every split
    residual: Array  # (..., W, T)
    z: Array  # (..., W, 1), as are the next two
    gain: Array  # z² on the scale of a χ²
    line: Array  # the z of a straight trend


class Weighed(NamedTuple):
    loss: Array  # (..., n)
    evidence: Array  # (..., 1), as are the next two
    variance: Array  # of the residual along the jump
    shaped: Array  # whether a step is the right shape
    moved: Array  # (..., W, 1)
    pull: Array  # (..., W, 1) the jump, of length one
    along: Array  # (..., T) the residual along it


def weigh(b: Backend, census: Census, found: Step, possible: Array = None) -> Weighed:
    """The step may be at the `possible` splits, or else at any."""
    xp, rows, z = b.xp, found.residual.shape[-1], found.z
    odds, prior = combine(b, census, found.gain)
    moved = chance_moved(b, found.gain, Prior(for_columns(b, census, prior.share), prior.slab))
    pull = ratio(b, moved * z, xp.sqrt(xp.sum((moved * z) ** 2, axis=-2, keepdims=True)))
    along = (pull.mT @ found.residual)[..., 0, :]
    # Correlated columns count the same noise twice.
    variance = xp.maximum(inner(b, along, along) / (rows - 2), 1.0)
    odds = xp.where(odds > 0, odds / variance, odds)

    loss = loss_of_rows(b, census, found.z2, found.relative[..., None, :], found.here[..., None])
    loss = loss if possible is None else xp.where(possible, loss, 1 / b.eps**2)
    loss = (loss - xp.min(loss, axis=-1, keepdims=True)) / variance
    # The mean of the Bayes factors over the rows, on the scale of `chance`.
    over_rows = inner(b, loss, found.here) / 2 + log_sum_exp(b, -loss / 2)[..., None] - math.log(rows - 1)
    evidence = odds + over_rows - xp.log(variance)
    evidence = evidence + xp.log(xp.minimum(width(b, census), _WIDEST) / _PAR_WIDTH) / 4

    lead = xp.sum(moved * (z * z - found.line**2), axis=-2) / variance
    shaped = (lead > _BEATS_LINE) & (bent(b, found.residual, pull, found.tau) < BENT)
    return Weighed(loss, evidence, variance, shaped, moved, pull, along)


def _best_step(b: Backend, series: Array, census: Census, information: Array) -> Step:
    xp, rows = b.xp, series.shape[-1]
    row, values = ramp(b, rows), b.kernels.laid_out(series - series[..., :1])
    values = values - total(b, values) / rows
    values = values * ratio(b, census.live[..., None], xp.sqrt(inner(b, values, values) / rows))
    z2 = b.kernels.cumsum(values)[..., :-1] ** 2 / information
    tau = b.cast(xp.argmax(rough_evidence(b, census, z2), axis=-1))[..., None] + 1
    step = unit_step(b, rows, tau, row)[..., None, :]
    z, line = values @ step.mT, values @ ((row - (rows - 1) / 2) * math.sqrt(12 / rows**3))[:, None]
    left = xp.maximum(1 - z * z / rows, UNEXPLAINED)
    precision = (rows - 2) / (rows * left)
    z2, values, scale = z2 * precision, values - z * step, xp.sqrt(precision)
    here, relative = b.cast(row[1:] == tau), information / (tau * (rows - tau) / rows)
    return Step(tau, here, relative, z2, values * scale, z * scale, (2 - rows) * xp.log(left), line * scale)


def _nothing_left(b: Backend, census: Census, found: Step, pull: Array) -> Array:
    """Whether the residual is white noise with no further step and no factor."""
    xp, rows, tau = b.xp, found.residual.shape[-1], found.tau
    split, sums = ramp(b, rows)[1:], b.kernels.cumsum(found.residual)
    within = xp.where(split < tau, split * (tau - split) / tau, (split - tau) * (rows - split) / (rows - tau))
    further = rough_evidence(b, census, sums[..., :-1] ** 2 / xp.maximum(within, 0.5)[..., None, :])
    white = forgetful_sums(b, sums, pull[..., 0] ** 2) & independent(b, found.residual)
    return (xp.max(further, axis=-1) < math.log(rows) + _FURTHER) & white


def fit_step(b: Backend, series: Array, census: Census, columns: int, needed: float) -> Fitted:
    """`series` (..., W, T) are some of the `columns`, in the data's units.

    A change is real if its evidence reaches `needed`.
    """
    xp, rows = b.xp, series.shape[-1]
    split = ramp(b, rows)[1:]
    information = split * (rows - split) / rows
    found = _best_step(b, series, census, information)
    step = unit_step(b, rows, found.tau, ramp(b, rows))
    if series.shape[-2] == columns:  # or else the dropped columns tell if every z² is a little too large
        swell = swell_of(b, found.residual, census.live[..., None] + 0 * found.residual)
        found = found._replace(gain=found.gain / for_contrasts(b, swell, step[..., None, :] ** 2)[..., None])
    loss, evidence, variance, shaped, moved, pull, along = weigh(b, census, found)
    tau, found = found.tau, found._replace(z2=None)
    loss = xp.concat([loss[..., :1] + math.inf, loss], axis=-1)
    loss = unless_unproven(b, loss, evidence, evidence > needed)
    projection = along + xp.sum(pull * found.z, axis=-2) * step
    fits = (shaped | (evidence <= needed))[..., 0] & _nothing_left(b, census, found, pull)
    fits = fits & evenly_loud(b, found.residual, census.live, information, columns)
    placed = Placed(loss, projection, xp.ones_like(projection), variance)
    return Fitted(placed, b.as_index(tau[..., 0]), evidence[..., 0], moved[..., 0], fits)
