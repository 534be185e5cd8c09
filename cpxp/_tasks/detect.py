"""Testing whether there is a change at all."""

from dataclasses import dataclass
from typing import Any

from .._backends import Array
from .._math.estimate import status_of
from .._math.permutation import permutation_test, run_count, splits_for
from .._panel import Panel
from .change_point import Result, Status
from .inputs import Footprint, accept, compute, require_valid
from .options import flag, whole_number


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


def _test(panel: Panel, options: tuple[int, bool], key: Any) -> tuple[Array, Array, Array]:
    test = permutation_test(panel, key, *options)
    return test.statistic, test.pvalue, status_of(panel.b, test.valid, test.valid)


def detect(x: Any, *, n_resamples: int, serial: bool, rng: Any, **reading: Any) -> Detection:
    options = whole_number("n_resamples", n_resamples, 1), flag("serial", serial)
    data = accept(x, least_rows=4, **reading)
    *_, rows, columns = data.shape
    resampled = options[0] * (run_count(rows) + 12 * len(splits_for(rows, columns)))
    footprint = Footprint(40 * (rows + columns) + resampled, 3)
    result = Detection(*compute(data, _test, options, footprint, shared=(data.b.key(rng),)))
    require_valid(data, result.status == Status.INVALID.value)
    return result
