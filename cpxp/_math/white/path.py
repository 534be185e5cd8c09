"""Read, reduce and think under white noise. The answer stands only if every check of that model passes."""

from dataclasses import replace
from typing import NamedTuple

from ..._backends import Array
from ..._panel import Panel, Tally
from ..evidence.sparsity import Census, dense_evidence
from ..laws.intervals import posterior_quantile
from ..support import Shifts
from ..vectors import before, finite, total
from . import survey
from .step import Fitted, fit_step

FEWEST_ROWS = 24  # with fewer, the checks have no power
_CROWDED = 0.92  # the share of the kept columns that may have moved, before the dropped ones are missed
_CERTAIN = 12.0  # the loss of the next best row, at which more columns could add nothing
_DENSE_ERRORS = 3.5


class Answer(NamedTuple):
    fitted: Fitted
    tau: Array
    shifts: Shifts
    early: Tally  # of the cells as they are stored
    late: Tally
    stands: Array
    thin: Array  # whether it may stand if all the columns are kept


def read(panel: Panel, width: int) -> survey.Survey:
    # A gap makes its column's sums NaN, and so fails the checks.
    return survey.survey(replace(panel, omit=False).constant(), panel.columns > width)


def answer(panel: Panel, found: survey.Survey, width: int, needed: float) -> Answer:
    b, xp, rows, panel = panel.b, panel.b.xp, panel.rows, replace(panel, omit=False)
    fixed, screened, live = panel.constant(), panel.columns > width, b.cast(found.column.precision > 0)
    if screened:
        peak, sums = survey.peaks(b, found)
        kept = xp.sort(b.kernels.largest(finite(b, peak), width), axis=-1)
        series, live = fixed.gather(kept), b.kernels.take(live, kept)
    else:
        series = fixed.everything()
    census = Census(live, xp.zeros_like(live), found.live - total(b, live))
    fitted = fit_step(b, series, census, panel.columns, needed)
    tau = xp.where(
        fitted.evidence > needed, posterior_quantile(b, fitted.placed.loss[..., 1:], 0.5), fitted.first
    )
    first = before(b, rows, tau)
    early, late = panel.tallies(first, 1 - first)
    every = survey.at_step(
        fixed, found, *(Tally(b.constant(side.sums), side.counts) for side in (early, late))
    )
    plain = found.tame & survey.forgetful(b, found.live, every.memory, rows)
    stands, thin = plain & fitted.fits, xp.zeros_like(plain)
    if screened:
        # What the moved columns among the kept do not explain must be chance, unless the row is certain
        # anyway.
        most = xp.maximum(total(b, every.explained), xp.max(sums, axis=-1, keepdims=True))
        sure = fitted.moved * b.cast(fitted.evidence > needed)[..., None]
        others = most - total(b, sure * (b.kernels.take(every.explained, kept) - 1))
        missed = dense_evidence(b, others, xp.maximum(found.live, 1.0), _DENSE_ERRORS) > 0
        missed = missed | (total(b, fitted.moved) > _CROWDED * width)
        certain = total(b, b.cast(fitted.placed.loss < _CERTAIN)) == 1
        further = survey.nothing_further(b, found, sums, every, b.cast(tau)[..., None], rows)
        thin = plain & (missed & ~certain)[..., 0]
        stands = stands & further & ~thin
    shifts = Shifts(every.z2, every.jump, every.variance)
    return Answer(fitted._replace(moved=None), tau, shifts, early, late, stands, thin)
