"""The plug-in least squares estimator of Kaul, Fotopoulos, Jandhyala and Safikhani."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backends import Array, Backend, Parts, Window
from .._panel import Panel, moments
from .estimate import Estimate, status_of
from .least_squares import minimiser, soft_threshold, squared_loss, tune_threshold
from .segments import Tally, both_sides, crossing, tally
from .vectors import before, pick, ratio, total

Regulariser = Callable[[Tally, Tally], tuple[Array, Array]]


class Split(NamedTuple):
    tau: Array
    early: Tally
    late: Tally

    def moved(self, panel: Panel, tau: Array) -> "Split":
        gained = crossing(panel, self.tau, tau, self.early)
        return Split(tau, self.early.plus(gained), self.late.minus(gained))


def regulariser(
    b: Backend, rows: int, grid: tuple[float, ...], fixed: tuple[float, ...] | None
) -> Regulariser:
    """Soft-threshold both means, by `fixed` (λ₁, λ₂) or else by the λ of `grid` that the BIC picks."""

    def regularise(early: Tally, late: Tally) -> tuple[Array, Array]:
        first, second = fixed or [tune_threshold(b, early, late, rows, grid)] * 2
        shrink = lambda side, by: b.map_columns(
            lambda sums, n: soft_threshold(b, Tally(sums, n).mean(b), by), *side
        )
        return shrink(early, first), shrink(late, second)

    return regularise


def best_candidate(panel: Panel, candidates: Array, regularise: Regulariser) -> Array:
    """Of the (..., n) candidate splits, the first with the least squared loss at its regularised means."""
    b = panel.b
    everything = tally(panel, b.full((panel.rows,), 1.0))

    def loss(w: Window) -> Parts:
        early = tally(panel, before(b, panel.rows, w.of(candidates)[..., 0]))
        sides = (early, everything.minus(early))
        terms = [m * (s.counts * m - 2 * s.sums) for s, m in zip(sides, regularise(*sides), strict=True)]
        return Parts(joined=total(b, terms[0] + terms[1]))

    return pick(b, candidates, b.xp.argmin(b.sweep(loss, candidates.shape[-1], 1).joined, axis=-1))


def coarse_grid(rows: int) -> list[int]:
    """About log T equally spaced starts (Section 4)."""
    count = math.ceil(math.log(rows))
    return sorted({max(1, rows * k // (count + 1)) for k in range(1, count + 1)})


def centred(panel: Panel) -> Panel:
    """The panel less its column means, in two steps so that a large offset costs no precision."""
    rough = moments.rough_centre(panel)
    rest = tally(panel.cleaned(centre=rough), panel.b.full((panel.rows,), 1.0)).mean(panel.b)
    return panel.cleaned(centre=rough + rest)


def plug_in(
    panel: Panel, start: Array, regularise: Regulariser, *, skip_step1: bool, penalty: float | None
) -> Estimate:
    """Algorithm 1 from `start`, or Algorithm 2 if `start` is already a first estimate."""
    b, xp = panel.b, panel.b.xp
    split = Split(start, *both_sides(panel, start))
    valid = xp.all(xp.isfinite(split.early.sums + split.late.sums), axis=-1)
    b.check(valid)

    # Step 1: regularise the means at the start, and scan the loss with them plugged in.
    if not skip_step1:
        first_means = regularise(split.early, split.late)
        first_loss = squared_loss(panel, *first_means)
        split = split.moved(panel, minimiser(b, first_loss[..., :-1]))
    tau_step1 = split.tau

    # Step 2: the same again, from the Step 1 estimate.
    means = regularise(split.early, split.late)
    loss = squared_loss(panel, *means)
    split = split.moved(panel, minimiser(b, loss[..., :-1]))

    if skip_step1:
        first_means, first_loss = means, loss
    signal = xp.any(first_means[0] != first_means[1], axis=-1) & xp.any(means[0] != means[1], axis=-1)
    supports = (means[0] != 0, means[1] != 0)
    if penalty is not None:
        # The boundary remark of Section 4: a change must lower the loss by γ, or the answer is τ = T.
        unchanged = first_loss[..., -1] - xp.min(first_loss[..., :-1], axis=-1) < penalty
        everything, end = split.early.plus(split.late), xp.full_like(start, panel.rows)
        split = b.select(unchanged, Split(end, everything, everything), split)
        supports = b.select(unchanged, (supports[0] | supports[1],) * 2, supports)
        tau_step1, signal = xp.where(unchanged, end, tau_step1), signal & ~unchanged
    return _refit(panel, split, supports, tau_step1, loss[..., :-1], valid, signal)


def _refit(
    panel: Panel,
    split: Split,
    supports: tuple[Array, Array],
    tau_step1: Array,
    loss: Array,
    valid: Array,
    signal: Array,
) -> Estimate:
    """Each mean on its own support at the final τ, then ξ̂ and σ̂²∞ as in the paper's last appendix."""
    b, xp = panel.b, panel.b.xp
    mean_before = xp.where(supports[0], split.early.mean(b), 0.0)
    mean_after = xp.where(supports[1], split.late.mean(b), 0.0)
    # A column that was observed on one side only says nothing about a change.
    mean_before = xp.where(split.early.counts > 0, mean_before, mean_after)
    mean_after = xp.where(split.late.counts > 0, mean_after, mean_before)
    shift = mean_after - mean_before
    jump_size = xp.sqrt(total(b, shift * shift))
    direction = ratio(b, shift, jump_size)
    midpoint = direction * (mean_before + mean_after) / 2

    covered = panel.coverage(xp.stack([direction * direction, midpoint], axis=-2))
    weight = covered[..., 0, :]
    deviation = ratio(b, panel.project(direction[..., None, :])[..., 0, :] - covered[..., 1, :], weight)
    residual = deviation - jump_size * (0.5 - before(b, panel.rows, split.tau))
    variance = ratio(b, total(b, weight * residual * residual), total(b, b.cast(weight > 0)))[..., 0]

    valid = valid & xp.isfinite(variance) & xp.all(xp.isfinite(loss), axis=-1)
    offset = 0.0 if panel.cleaning.centre is None else panel.cleaning.centre
    return Estimate(
        tau=split.tau,
        tau_step1=tau_step1,
        mean_before=mean_before + offset,
        mean_after=mean_after + offset,
        shift=shift,
        support=shift != 0,
        jump_size=jump_size[..., 0],
        noise_variance=variance,
        projection=deviation + total(b, midpoint),
        loss=loss,
        status=status_of(b, valid, signal & (jump_size[..., 0] > 0)),
        serial_correlation=xp.zeros_like(variance),
        n_factors=xp.zeros_like(split.tau),
        strength=xp.abs(shift),
        row_weight=weight,
        long_run=xp.ones_like(variance),
    )
