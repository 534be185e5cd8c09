"""Testing whether there is a change at all."""

from dataclasses import dataclass
from typing import Any

from .._backends import Array
from .._math import adaptive
from .._math.estimate import status_of
from .._panel import Panel
from .change_point import Result, Status
from .inputs import accept, compute, require_valid
from .locate import footprint
from .methods import Adaptive
from .options import whole_number


@dataclass(frozen=True, eq=False)
class Detection(Result):
    """A test of "no change".

    Attributes
    ----------
    statistic : array (...)
        How many standard deviations the best split stands above those of shuffled data.
    pvalue : array (...)
        Never below 1 / (n_resamples + 1). NaN for invalid input under `jax.jit`.
    status : int array (...)
        A `Status` code.
    """

    statistic: Array
    pvalue: Array
    status: Array


def _test(panel: Panel, options: tuple[Adaptive, float]) -> tuple[Array, Array, Array]:
    statistic, pvalue, valid = adaptive.test(panel, options[0]._options, options[1])
    return statistic, pvalue, status_of(panel.b, valid, valid)


def detect(x: Any, *, n_resamples: int, serial: bool, rng: Any, **reading: Any) -> Detection:
    least, method = 1 / (whole_number("n_resamples", n_resamples, 1) + 1), Adaptive(serial=serial)
    data = accept(x, least_rows=4, **reading)
    data.b.random.key(rng)  # nothing is drawn, but a value that was never a seed is still an error
    result = Detection(*compute(data, _test, (method, least), footprint(data, method)._replace(result=3)))
    require_valid(data, result.status == Status.INVALID.value)
    return result
