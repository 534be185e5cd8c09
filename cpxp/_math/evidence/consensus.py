"""What the panel's columns say together about their noise.

An error in the slowest frequencies hardly matters in one column, but passes for a faint change in many.
"""

from ..._backends import Array, Backend
from ..noise.regression import Design, Regression, regress
from ..noise.spectra import BRIEF, MILD, Models
from ..vectors import median_of, one_hot, ratio, total
from .shapes import Changes
from .small import Small

_DISSENT = 6.0  # the most log likelihood that one column can hold against the panel's model
_FEW_VOTERS = 8.0  # so few columns cannot add up to a change by small errors in their noise
_FAINT = 3.0  # the median z² up to which changes may be the noise's doing; chance gives 0.45
# a step's variance over what a short memory gives it, from which a projection means nothing
_SLOWER = 2.0


def favourite(b: Backend, log_likelihood: Array, voters: Array) -> Array:
    """(..., M): one for the model that suits the columns best, if all must follow the same."""
    xp = b.xp
    support = xp.maximum(log_likelihood - xp.max(log_likelihood, axis=-2, keepdims=True), -_DISSENT)
    best = xp.argmax((support @ voters[..., None])[..., 0], axis=-1)
    return one_hot(b, best, log_likelihood.shape[-2])


def votes_without(b: Backend, small: Small, changes: Changes, found: Regression) -> Array:
    """(..., M, W): beside a faint ramp in slow noise, the panel votes for its favourite with no change.

    A ramp takes the slowest frequencies with it, and without them a walk looks stationary. Each column alone
    would then pay dearly for a walk that all of them follow.
    """
    without = found.log_likelihood - found.freedom / 2 * b.xp.log1p(found.explained / found.squares)
    ramps = b.cast(b.xp.any(changes.length * changes.used != 0, axis=-1, keepdims=True))
    usual = favourite(b, found.log_likelihood, small.columns)
    slow = total(b, usual * b.cast(b.arange(0, usual.shape[-1]) >= MILD))
    voters = b.xp.maximum(total(b, small.columns) + small.dropped - _FEW_VOTERS, 0.0)
    gain = 2 * (b.xp.max(found.log_likelihood, axis=-2) - b.xp.max(without, axis=-2))
    faint = b.cast(median_of(b, gain, small.columns) < _FAINT * total(b, changes.used))
    votes = favourite(b, without, small.columns) * (slow * ramps * faint * voters)
    return votes[..., None] * small.columns[..., None, :]


def sound(b: Backend, models: Models, small: Small, given: Design) -> Array:
    """(..., W): zero for a projection if the noise is far slower than the short memory that it assumed.

    The sample tells, since the kept columns were chosen for looking slow.
    """
    if not small.sample.shape[-2]:
        return small.live

    def too_slow() -> Array:
        found = regress(b, models, given, small.sample, small.sample_floor)
        variance = found.squares / models.information[:, -1:]

        def among(count: int) -> Array:
            model = favourite(b, found.log_likelihood[..., :count, :], small.sample_live)
            return (model[..., None, :] @ variance[..., :count, :])[..., 0, :]

        count = variance.shape[-2]
        return median_of(b, ratio(b, among(count), among(min(BRIEF, count))), small.sample_live) > _SLOWER

    never = b.full((*small.batch, 1), 0.0) > 0
    return b.cast(~(small.projection & b.flow.when(b.xp.any(small.projection, axis=-1), too_slow, never)))
