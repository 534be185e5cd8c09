"""Wild cells are clipped, and wild rows are left out."""

import math
from typing import NamedTuple

from .._backends import Array, Backend
from .._panel import Panel, moments
from .columns import Columns, Profile, measure
from .segments import Tally
from .vectors import median, shifted, total

_CLIP = 4.0  # standard deviations
_ROUNDS = 3


class Bounds(NamedTuple):
    low: Array
    high: Array
    centre: Array


def _sudden(panel: Panel) -> float:
    """A squared distance from the rough centre, in variances, that Gaussian noise all but never reaches."""
    return (math.sqrt(2 * math.log(panel.rows * panel.columns)) + 3.5) ** 2


def _has_wild_cells(panel: Panel, c: Columns) -> Array:
    return panel.b.xp.any(c.reach * c.counts > _sudden(panel) * (c.spread - c.reach), axis=-1)


def _clipping_bounds(raw: Panel, c: Columns, unbounded: Bounds) -> Bounds:
    """The mean ± 4 sd of each column's cells that lie strictly inside the previous bounds."""
    b, xp = raw.b, raw.b.xp

    def tighten(state: tuple[Bounds, Bounds]) -> tuple[Bounds, Bounds]:
        trial, accepted = state
        count, sums, squares = moments.inner(raw, *trial)
        offset = Tally(sums, count).mean(b)
        # The last term keeps the bounds wide where cancellation has eaten the variance.
        spread = xp.maximum(squares - offset * sums, 0.0) + 16 * b.eps * squares
        reach = _CLIP * xp.sqrt(spread / xp.maximum(count - 1, 1.0)) * (1 + 4 / xp.maximum(count, 1.0))
        centre = trial.centre + offset
        # Indicators and rare counts have few cells inside their extremes, and are left alone.
        sound = (count >= 0.9 * c.counts - 2) & (count >= 4) & (reach > 0)
        new = (centre - reach, centre + reach, centre)
        accepted = Bounds(*(xp.where(sound, u, v) for u, v in zip(new, accepted, strict=True)))
        return accepted, accepted

    return b.repeat(tighten, (Bounds(*moments.extremes(raw), unbounded.centre), unbounded), _ROUNDS, None)[1]


def _wild_rows(panel: Panel, profile: Profile) -> Array:
    """Rows far from both neighbours, while the neighbours are near each other."""
    b, xp, energy = panel.b, panel.b.xp, profile.energy
    live = xp.maximum(total(b, profile.columns.live(b)), 1.0)
    typical = median(b, xp.where(energy > 0, energy, xp.mean(energy, axis=-1, keepdims=True)))[..., None]
    steps = xp.concat([energy[..., :1], energy, energy[..., -1:]], axis=-1)
    apart = xp.minimum(steps[..., :-1], steps[..., 1:])
    loud = apart > (2 + 30 / live + 6 / xp.sqrt(live)) * typical

    def isolated() -> Array:
        across = moments.step_energy(panel, profile.columns.roughness, 2)
        return loud & (2 * xp.concat([energy[..., 1:2], across, energy[..., -2:-1]], axis=-1) < apart)

    wild = b.when(xp.any(loud, axis=-1), isolated, loud)
    return wild & ~(shifted(b, b.cast(wild), 1) + shifted(b, b.cast(wild), -1) > 0)


def needs_centring(b: Backend, centre: Array, c: Columns) -> Array:
    """Whether rounding in a product with the uncentred data would show beside the noise."""
    error = b.eps * c.counts * b.xp.abs(centre) * c.live(b)
    return b.xp.any(error > 0.01 * b.xp.sqrt(b.xp.minimum(c.variance(b), c.roughness)), axis=-1)


class Repair(NamedTuple):
    bounds: Bounds
    kept: Array  # (..., T)
    needed: Array  # (...)

    def applied(self, panel: Panel) -> Panel:
        if not panel.b.possible(self.needed):
            return panel
        return panel.cleaned(panel.delicate | self.needed, kept=self.kept, **self.bounds._asdict())


def no_repair(panel: Panel) -> Repair:
    b, centre = panel.b, panel.cleaning.centre
    wide = (
        b.xp.broadcast_to(b.full((), math.inf), centre.shape),
        b.xp.broadcast_to(b.full((), -math.inf), centre.shape),
    )
    return Repair(Bounds(wide[1], wide[0], centre), panel.kept_rows(), b.full(panel.batch, 0.0) > 0)


def repair(panel: Panel, profile: Profile) -> tuple[Repair, Profile]:
    """Find what is wild in a centred panel, and measure the panel again without it."""
    b, xp = panel.b, panel.b.xp
    wild = _wild_rows(panel, profile)
    needed = _has_wild_cells(panel, profile.columns) | xp.any(wild, axis=-1)
    raw, unbounded = panel.cleaned(centre=None), no_repair(panel).bounds
    bounds = b.when(needed, lambda: _clipping_bounds(raw, profile.columns, unbounded), unbounded)
    fix = Repair(bounds, b.cast(~wild), needed)
    return fix, b.when(needed, lambda: measure(fix.applied(panel)), profile)


def survey(panel: Panel) -> tuple[Panel, Profile, Array]:
    """Centre and measure a raw panel. The flags say which members are finite and in the dtype's range."""
    b, xp = panel.b, panel.b.xp
    centre = moments.rough_centre(panel)
    profile = measure(panel.cleaned(centre=centre))
    c = profile.columns
    underflows = (c.spread < b.tiny / b.eps) & (c.sums != 0)
    valid = xp.all(xp.isfinite(c.spread + c.roughness + c.sums) & ~underflows, axis=-1)
    b.check(valid)
    return panel.cleaned(needs_centring(b, centre, c), centre=centre), profile, valid
