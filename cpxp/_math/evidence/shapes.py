"""Steps, ramps and decays, and sets of them in a fixed number of slots."""

import math
from typing import NamedTuple

from ..._backends import Array, Backend, elementwise, tree_map
from ..vectors import clip, padded, ramp

_LONGEST_DECAY = 60.0  # time constants after which a decay is zero, well before it is a slow subnormal number


@elementwise
def _end(b: Backend, start: Array, length: Array) -> Array:
    return start + b.xp.maximum(length, 0.0)


@elementwise
def _middle(b: Backend, start: Array, length: Array) -> Array:
    return (start + _end(b, start, length) + 1) / 2


class Changes(NamedTuple):
    """Each field is (..., K), and holds whole numbers. The slots in use come first, in order of time."""

    start: Array  # the rows before it begins
    length: Array  # 0 for a step, the further rows that a ramp takes, or minus the time constant of a decay
    used: Array  # one or zero

    def end(self, b: Backend) -> Array:
        return _end(b, self.start, self.length)

    def tau(self, b: Backend) -> Array:
        return b.xp.floor(_middle(b, self.start, self.length))

    def first(self, count: int) -> "Changes":
        return tree_map(lambda a: a[..., :count], self)

    def in_slots(self, b: Backend, count: int) -> "Changes":
        return tree_map(lambda a: padded(b, a, count), self)


def steps(b: Backend, start: Array, used: Array | None = None) -> Changes:
    return Changes(start, b.xp.zeros_like(start), b.xp.ones_like(start) if used is None else used)


def ordering(b: Backend, changes: Changes) -> Array:
    """The slots in order of time, with the unused ones last."""
    return b.xp.argsort(b.xp.where(changes.used > 0, changes.tau(b), math.inf), axis=-1)


def profiles(b: Backend, rows: int, changes: Changes) -> Array:
    """(..., K, T): the mean that each change gives."""
    xp = b.xp
    since, length = ramp(b, rows) - changes.start[..., None], changes.length[..., None]
    rise = clip(b, (since + 1) / (xp.maximum(length, 0.0) + 1), 0.0, 1.0) * changes.used[..., None]
    if not b.flow.possible(length < 0):
        return rise
    rate = b.cast(length < 0) / xp.maximum(-length, 1.0)
    return rise * xp.exp(-clip(b, since * rate, 0.0, _LONGEST_DECAY))


def neighbours(
    b: Backend, rows: int, changes: Changes, places: Array, blur: float = 0.0
) -> tuple[Array, Array]:
    """For each of `places` (..., n): the last change at or before it, or 0; and the next, or `rows`.

    A ramp or a decay counts as further away, by `blur` times its length.
    """
    xp = b.xp
    tau, used = changes.tau(b)[..., None], changes.used[..., None] > 0
    earlier, away = tau <= places[..., None, :], blur * xp.abs(changes.length)[..., None]
    low = xp.max(xp.where(used & earlier, xp.maximum(tau - away, 0.0), 0.0), axis=-2)
    return low, xp.min(xp.where(used & ~earlier, xp.minimum(tau + away, float(rows)), float(rows)), axis=-2)


def bounds(b: Backend, rows: int, changes: Changes, tau: Array) -> tuple[Array, Array]:
    """The neighbours of a change at `tau` (..., 1). One of another shape on the same row is not one."""
    return neighbours(b, rows, changes._replace(used=changes.used * b.cast(changes.tau(b) != tau)), tau)
