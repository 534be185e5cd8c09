"""A move that most columns make together, as a rival to the changes that the search has found.

Such a move is in the factors' scores alone, where no single step of it may hold. A sharp step in a few
columns is found first, takes a part of it, and leaves the rest to pass for slow noise.
"""

from ..._backends import Array, Backend
from ..vectors import before, ratio, total
from .events import ONE_EVENT, glance
from .fit import Fit
from .reshape import Aim
from .shapes import Changes, steps
from .small import Small


def factors(b: Backend, small: Small) -> Array:
    """(..., W): one for a factor's scores."""
    return small.live * small.summary * b.cast(~small.projection)


def plainest(b: Backend, small: Small, slots: int) -> Aim:
    """The step that best splits the levels, to be shaped on the factors' scores with no other change."""
    xp, tau = b.xp, b.xp.argmax(glance(b, small), axis=-1)
    level = small.level - xp.mean(small.level, axis=-1, keepdims=True)
    shift = ratio(b, level @ before(b, small.rows, tau)[..., None], total(b, level * level))
    alone = steps(b, b.cast(tau)[..., None]).in_slots(b, slots)
    return Aim(alone, alone.used, shift.mT * factors(b, small)[..., None, :])


def displaced(b: Backend, changes: Changes, rival: Changes) -> Array:
    """(..., K): one for a change that the single `rival` would absorb."""
    reach = ONE_EVENT + b.xp.abs(rival.length) // 2
    near = (changes.end(b) >= rival.start - reach) & (changes.start <= rival.end(b) + reach)
    return b.cast(near) * changes.used


def _in_the_factors(b: Backend, small: Small, fit: Fit) -> Array:
    """(..., K): whether the factors' scores hold most of a change's z²."""
    return ((2 * factors(b, small) - 1)[..., None, :] @ (fit.moved * fit.z2))[..., 0, :] > 0


def prevails(b: Backend, small: Small, old: Fit, new: Fit, slot: Array, needed: float) -> Array:
    """Whether the rival in `slot` of the `new` fit holds, and has more evidence than any that it displaced.

    A few columns that step as it happens are a part of it, however sure their step.
    """
    xp, of = b.xp, lambda a: total(b, b.xp.where(slot > 0, a, 0.0))
    rival = Changes(*map(of, new.changes))
    part = (xp.abs(old.changes.tau(b) - rival.tau(b)) <= ONE_EVENT) & ~_in_the_factors(b, small, old)
    against = xp.where((displaced(b, old.changes, rival) > 0) & ~part, old.evidence, needed)
    bar = xp.maximum(xp.max(against, axis=-1, keepdims=True), needed)
    return ((of(new.evidence) > bar) & (of(b.cast(_in_the_factors(b, small, new))) > 0))[..., 0]
