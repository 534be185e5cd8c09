"""Which columns changed at a known split."""

from .._backends import Array
from .._panel import Panel
from .columns import Columns, contrast, normal_scale
from .segments import Tally, tally
from .serial import long_run, persistence_at, studentise
from .vectors import before, ratio

_PERSISTENT = 0.5


def column_tests(
    panel: Panel, c: Columns, early: Tally, tau: Array, misfit: Array, scale: Array, serial: bool
) -> tuple[Array, Array]:
    """Each column's jump at `tau`, and its z²."""
    b, xp = panel.b, panel.b.xp
    step = contrast(b, c, early)
    if not serial:
        return step.jump, studentise(b, c, early, misfit, scale)
    found = persistence_at(b, c, early)
    z2 = studentise(b, c, early, long_run(found.correlation) * misfit, scale)

    def or_sudden() -> Array:
        """Where noise wanders, the one step across the split says more than the two means do."""
        edges = [before(b, panel.rows, tau + k) for k in (-1, 0, 1)]
        across = tally(panel, edges[2] - 2 * edges[1] + edges[0])
        share = ratio(b, across.sums * across.sums * c.live(b), c.roughness * (c.counts - 1))
        agrees = (across.counts == 0) & ((across.sums > 0) == (step.jump > 0))
        # The discount pays for taking the better of two tests.
        return xp.maximum(z2, xp.where(agrees, normal_scale(b, share, c.counts - 1) - 2, 0.0))

    return step.jump, b.when(found.pooled[..., 0] > _PERSISTENT, or_sudden, z2)
