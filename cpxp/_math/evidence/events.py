"""From fitted changes to what a person would call events: a staircase is one ramp, and a ringing is its
onset.
"""

import math
from typing import NamedTuple

from ..._backends import Array, Backend
from ..estimate import GRADUAL, NONE, SEVERAL, STEP, TRANSIENT
from ..vectors import average, one_hot, pick, ramp, ratio, tail_sums, total
from .chance import FURTHER
from .fit import Fit, in_slow_noise
from .small import Small
from .sparsity import rough_evidence

ONE_EVENT = 2  # rows: changes as close as this are one event, whichever columns they move
_RESOLUTION = 50  # moves closer than a fiftieth of the series look like one on a plot
_TOUCHING_MOST = 8.0  # rows, however long the series: plain steps further apart are separate
_BLIP = 5.0  # rows: a mean that comes back as soon as this has not changed, unless the evidence is sure
_SURE = 25.0  # a log Bayes factor that everyday blips in real series do not reach
# in slow noise, a change with less than this share of the best evidence must be clear
_MINOR, _CLEAR = 0.2, 10.0
# cosines between two jumps, and between their sizes, that relate two changes
_ALIKE, _SAME_COLUMNS = 0.2, 0.3
_CANCELS = 0.4  # the share of the larger squared jump that may remain when one change undoes another
_SOME_SLOW = 4.0  # if one column in so many is slow, the steps of the others may be slow noise too
_SHORTEST_RAMP = 2  # further rows; a move over two rows is a step whose place is in doubt


class Events(NamedTuple):
    """Each field is (..., K), and describes an event in the slot of the change that leads it."""

    real: Array  # true where the slot leads an event that is to be reported
    evidence: Array
    start: Array  # the first and last value that tau has over the move
    end: Array
    pattern: Array
    standing: Array  # how well it splits the levels, discounted unless its evidence is clear
    undone: Array  # true if it and the next event cancel each other


def _links(b: Backend, fit: Fit, products: Array, sizes: Array, rows: int) -> Array:
    """(..., K, K): whether the mean never comes to rest between one change and a later one."""
    xp, changes = b.xp, fit.changes
    early, late = (lambda a: a[..., :, None]), (lambda a: a[..., None, :])
    length, tau, norm = xp.maximum(changes.length, 0.0), changes.tau(b), xp.linalg.diagonal(products)
    longer, apart = xp.maximum(early(length), late(length)), late(tau) - early(tau)
    scale = xp.sqrt(early(norm) * late(norm))
    related = (products > _ALIKE * scale) | ((longer > 0) & (sizes > _SAME_COLUMNS * scale))
    settled = changes.end(b) - xp.minimum(changes.length, 0.0)
    touching = late(changes.start) - early(settled) <= min(rows // _RESOLUTION, _TOUCHING_MOST) + longer // 2
    cancels = early(norm) + late(norm) + 2 * products < _CANCELS * xp.maximum(early(norm), late(norm))
    blip = cancels & (apart <= min(_BLIP, rows // 8))
    links = ((apart <= ONE_EVENT) | (related & touching) | blip) & (
        early(changes.used) * late(changes.used) > 0
    )
    # A change in the background joins only its strongest partner, so that it cannot bridge two events.
    evidence = xp.maximum(fit.evidence, 0.0)
    partner = xp.max(xp.where(xp.where(apart > 0, links, links.mT), late(evidence), 0.0), axis=-1)
    idle = (early(evidence) < _MINOR * late(evidence)) & (late(evidence) < early(partner))
    return links & ~(idle | idle.mT)


def _groups(b: Backend, links: Array) -> Array:
    """(..., K, K): one where two slots belong to one event.

    An event is a run of slots that no link leaves.
    """
    slot = ramp(b, links.shape[-1])
    furthest = b.xp.max(b.xp.where(links, slot, 0.0), axis=-1)
    bridged = b.xp.any((slot[:, None] < slot) & (furthest[..., None] >= slot), axis=-2)
    number = b.kernels.cumsum(b.cast(~bridged))
    return number[..., :, None] == number[..., None, :]


def glance(b: Backend, small: Small) -> Array:
    """(..., T): the evidence for one step at each row if the noise were white, with the factors left in."""
    xp, rows = b.xp, small.rows
    level = small.level - xp.mean(small.level, axis=-1, keepdims=True)
    place = ramp(b, rows)
    variance = total(b, level * level) + rows * small.floor[..., None]
    explained = (
        tail_sums(b, level) ** 2
        / variance
        * (b.cast(place > 0) * rows / xp.maximum(place * (rows - place), 1.0))
    )
    columns = small._replace(live=small.columns)
    return xp.where(
        place > 0,
        rough_evidence(b, columns.census, -rows * xp.log1p(-xp.minimum(explained, 1 - 1e-6))),
        -math.inf,
    )


def events(b: Backend, small: Small, fit: Fit, needed: float) -> Events:
    xp, changes, rows = b.xp, fit.changes, small.rows
    used, evidence, jumps = changes.used > 0, fit.evidence, fit.moved * fit.size
    jumps = ratio(b, jumps, xp.max(xp.abs(jumps), axis=(-2, -1), keepdims=True))
    products, sizes = jumps.mT @ jumps, xp.abs(jumps).mT @ xp.abs(jumps)
    together = _groups(b, _links(b, fit, products, sizes, rows)) & used[..., None, :]
    highest = lambda among, a: xp.max(xp.where(among, a[..., None, :], -math.inf), axis=-1)

    best = highest(together, evidence)
    major = used & ((evidence >= _MINOR * best) | (evidence == best))
    majors, slot = together & major[..., None, :], ramp(b, used.shape[-1])
    leads = major & (-highest(majors, -slot + 0 * changes.used) == slot)
    first, last = -highest(majors, -changes.start), highest(majors, changes.end(b))
    member = b.cast(together)
    with_net = products @ member.mT  # of each change's jump with each event's net jump
    net = member @ with_net
    one_way = xp.all(~majors | ((with_net.mT > 0) & (changes.length >= 0)[..., None, :]), axis=-1)
    single = xp.sum(b.cast(majors), axis=-1) == 1
    start, end = xp.where(one_way, first, changes.start), xp.where(one_way, last, changes.end(b))
    moving = xp.where(end - start >= _SHORTEST_RAMP, float(GRADUAL), STEP + 0 * start)
    pattern = xp.where((changes.length < 0) | ~(single | one_way), float(TRANSIENT), moving)

    norm = xp.linalg.diagonal(net)
    returns = norm < _CANCELS * highest(together, xp.linalg.diagonal(products))
    blip = returns & (highest(together, changes.end(b)) - first <= _BLIP) & (best < _SURE)
    # One row at an end may be a wild row, so it counts only if nothing else changed.
    lone_row = (end <= 1) | (start >= rows - 1)
    top = xp.max(xp.where(leads & ~blip & ~lone_row, best, -math.inf), axis=-1, keepdims=True)
    wandering = xp.minimum(_SOME_SLOW * average(b, fit.slow, small.live), 1.0)
    clear = _CLEAR * xp.maximum(in_slow_noise(b, fit), wandering)
    plain_to_see = fit.boldly >= 2 * _MINOR * xp.max(fit.boldly, axis=-1, keepdims=True)
    main = b.cast(evidence == xp.max(evidence, axis=-1, keepdims=True))
    lasting = fit.moved * fit.lasting
    along_main = xp.abs(lasting.mT @ (lasting @ main[..., None]))[..., 0]
    as_large = along_main >= 2 * _MINOR * total(b, along_main * main)
    foreground = (best >= xp.minimum(_MINOR * top, clear)) | plain_to_see | as_large
    real = leads & ~blip & (best > needed) & foreground & ~(lone_row & (top > needed))

    real = real & ((best > needed + FURTHER) | (best >= top))

    def by_the_levels() -> Array:
        place = ramp(b, rows)
        spanned = (place >= start[..., None]) & (place <= end[..., None])
        return xp.maximum(highest(spanned, glance(b, small)), 1.0) * xp.minimum(best, _CLEAR)

    standing = b.flow.when(xp.sum(b.cast(real), axis=-1) > 1, by_the_levels, best)
    following = -highest(real[..., None, :] & (slot[:, None] < slot), -slot + 0 * changes.used)
    following = following[..., None] == slot
    larger = xp.maximum(norm[..., :, None], norm[..., None, :])
    undone = xp.any(
        following & (norm[..., :, None] + norm[..., None, :] + 2 * net < _CANCELS * larger), axis=-1
    )
    evidence = xp.where(leads, xp.where(blip, xp.minimum(best, needed - 1), best), -math.inf)
    return Events(real, evidence, start, end, pattern, standing, undone & real)


def main_event(b: Backend, found: Events) -> tuple[Array, Array]:
    """The slot (..., K) of the most prominent event, and the pattern of the whole series."""
    xp, count = b.xp, b.xp.sum(b.cast(found.real), axis=-1)
    rank = xp.where(count[..., None] > 0, xp.where(found.real, found.standing, -math.inf), found.evidence)
    index = xp.argmax(rank, axis=-1)
    many = xp.where((count == 2) & xp.any(found.undone, axis=-1), float(TRANSIENT), SEVERAL + 0 * count)
    pattern = xp.where(count == 0, float(NONE), xp.where(count == 1, pick(b, found.pattern, index), many))
    return one_hot(b, index, found.real.shape[-1]), b.as_index(pattern)
