"""The arrays of a result, from what either path found."""

import math
from typing import Any, NamedTuple

from ..._backends import Array
from ..._panel import Panel, Tally
from ..estimate import Estimate, status_of
from ..laws.shifts import attenuation
from ..vectors import before, fit_step, ramp, ratio, shifted, total
from . import diagnostics
from .effects import Effects, benjamini_hochberg
from .inference import Placed
from .options import Options

_FEW_ROWS = 4.0  # a variance is raised by this over T, for Student's tails


class Summary(NamedTuple):
    placed: Placed
    tau: Array
    first: Array  # the best single step under white noise
    pattern: Array
    low: Array  # (..., 1) the rows between the neighbouring events
    high: Array
    signal: Array  # whether any column varies
    valid: Array
    diagnostics: Array
    pvalue: Array
    course: Array


def _means(xp: Any, column: tuple[Array, Array, Array, Tally, Tally]) -> tuple[Array, Array, Array]:
    """Two means that differ by the shift, and average to the column's own; and the shift."""
    support, shift, centre, early, late = column
    both = early.plus(late)
    shift = xp.where(support > 0, shift, 0.0)
    mean = xp.where(both.counts > 0, both.mean(xp) + centre, math.nan)
    first = mean - shift * (late.counts / xp.maximum(both.counts, 1.0))
    return first, first + shift, shift


def summarise(
    panel: Panel,
    options: Options,
    found: Summary,
    moved: Effects,
    shift: Array,
    centre: Array,
    sides: tuple[Tally, ...],
) -> Estimate:
    """`shift` is the effect with its derivative. `sides` are the cells less `centre`, before and after."""
    b, xp, placed, tau, rows = panel.b, panel.b.xp, found.placed, found.tau, panel.rows
    support = benjamini_hochberg(b, moved.z2) & found.signal[..., None]
    mean_before, mean_after, shift = panel.per_column(_means, (b.cast(support), shift, centre, *sides))
    between = placed.row_weight * b.cast((ramp(b, rows) >= found.low) & (ramp(b, rows) < found.high))
    step = fit_step(b, placed.projection, between, before(b, rows, tau))
    residual = step.residual * xp.sqrt(between)
    variance = ratio(b, total(b, residual * residual), total(b, b.cast(between > 0)))
    correlation = ratio(b, total(b, residual * shifted(b, residual, 1)), total(b, residual * residual))
    shorter = xp.maximum(
        xp.minimum(b.cast(tau)[..., None] - found.low, found.high - b.cast(tau)[..., None]), 1.0
    )
    dilution = attenuation(b, placed.loss[..., 1:], tau, shorter)
    return Estimate(
        tau,
        found.first,
        mean_before,
        mean_after,
        shift,
        support,
        jump_size=xp.abs(step.size[..., 0]),
        noise_variance=variance[..., 0],
        projection=placed.projection,
        loss=placed.loss[..., 1:],
        status=status_of(b, found.valid, found.signal),
        serial_correlation=correlation[..., 0] * float(options.serial),
        n_factors=diagnostics.factors(b, found.diagnostics),
        strength=xp.sqrt(moved.z2),
        row_weight=placed.row_weight,
        long_run=ratio(b, placed.long_run, variance)[..., 0],
        pattern=found.pattern * b.as_index(found.valid),
        effect=moved.effect,
        error=xp.sqrt(moved.variance * (1 + _FEW_ROWS / rows) + (moved.effect * dilution) ** 2),
        diagnostics=found.diagnostics,
        course=found.course,
        pvalue=xp.where(found.valid, found.pvalue, math.nan),
    )
