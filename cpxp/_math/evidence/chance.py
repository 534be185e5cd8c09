"""From a log Bayes factor to the chance of one as large when nothing has changed, and back."""

import math

from ..._backends import Array, Backend

# That chance is below this times exp(-evidence). Markov's inequality would give one. The value is the largest
# that was measured on the noises of the benchmarks.
_ODDS_TO_CHANCE = 0.03
_BULK = -0.4  # below this evidence the chance grows twice as fast, being no longer in the tail
LEVEL = 0.05  # at which `locate` says that there is evidence
# A change that is named, with its row, is held to more than a test is. So is each after the first, of which
# any segment might give one.
_NAMED, FURTHER = 1.2, 1.1


def p_value(b: Backend, evidence: Array) -> Array:
    log_chance = math.log(_ODDS_TO_CHANCE) - evidence + b.xp.maximum(_BULK - evidence, 0.0)
    return b.xp.exp(b.xp.minimum(log_chance, 0.0))


def needed_evidence(level: float) -> float:
    """For the first change to be reported."""
    return math.log(_ODDS_TO_CHANCE / level) + _NAMED


def normal_score(b: Backend, evidence: Array) -> Array:
    """The z whose likelihood ratio is this log Bayes factor, or zero if that favours no change."""
    return b.xp.sqrt(2 * b.xp.maximum(evidence, 0.0))
