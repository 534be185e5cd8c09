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
_PLAINLY_SLOW = 4.0  # twice the log likelihood that a mild memory loses in the median column
_FAINT = 3.0  # the median z² up to which changes may be the noise's doing; chance gives 0.45
# a step's variance over what a short memory gives it, from which a projection means nothing
_SLOWER = 2.0


def favourite(b: Backend, log_likelihood: Array, voters: Array) -> Array:
    """(..., M): one for the model that suits the columns best, if all must follow the same."""
    xp = b.xp
    support = xp.maximum(log_likelihood - xp.max(log_likelihood, axis=-2, keepdims=True), -_DISSENT)
    best = xp.argmax((support @ voters[..., None])[..., 0], axis=-1)
    return one_hot(b, best, log_likelihood.shape[-2])


def votes_without(b: Backend, small: Small, changes: Changes, found: Regression) -> Array | float:
    """(..., M, W): beside a faint ramp in slow noise, the panel votes for its favourite with no change.

    A ramp takes the slowest frequencies with it, and without them a walk looks stationary. Each column alone
    would then pay dearly for a walk that all of them follow.
    """
    xp, with_them = b.xp, found.log_likelihood
    ramps = xp.any(changes.length * changes.used != 0, axis=-1, keepdims=True)
    if not b.flow.possible(ramps):
        return 0.0
    without = with_them - found.freedom / 2 * xp.log1p(found.explained / found.squares)
    best = xp.max(with_them, axis=-2)
    lead = lambda rivals: median_of(b, 2 * (best - xp.max(rivals, axis=-2)), small.columns)
    slow = lead(with_them[..., : min(MILD, with_them.shape[-2]), :]) > _PLAINLY_SLOW
    faint = lead(without) < _FAINT * total(b, changes.used)
    voters = xp.maximum(total(b, small.columns) + small.dropped - _FEW_VOTERS, 0.0)
    votes = favourite(b, without, small.columns) * (b.cast(ramps & slow & faint) * voters)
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
