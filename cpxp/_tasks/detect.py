"""Testing whether there is a change at all."""

from dataclasses import dataclass, field
from typing import Any

from .._backends import Array, to_host
from .._math import adaptive
from .._math.estimate import status_of
from .._panel import Panel
from .inputs import accept, compute_valid
from .labels import Labels, printable
from .locate import footprint
from .methods import Adaptive
from .options import whole_number
from .results import STATIC, Result, Status, as_json, html_table, is_concrete, words

_LEVEL = 0.05  # of the verdict in words


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Result):
    """A test of "no change".

    Attributes
    ----------
    statistic : array (...)
        The evidence for the best change as a normal score, or zero if it favours no change.
    pvalue : array (...)
        A bound on the chance of such evidence with no change. It is never below 1 / (n_resamples + 1), and is
        NaN for invalid input under `jax.jit`.
    status : int array (...)
        A `Status` code.
    """

    statistic: Array
    pvalue: Array
    status: Array
    _labels: Labels = field(default=Labels(), metadata=STATIC)

    @property
    def notes(self) -> tuple[str, ...]:
        """How the table was read: each guess, and what was left out."""
        return self._labels.notes

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python for strict JSON. A batch gives nested lists."""
        found = {"statistic": self.statistic, "pvalue": self.pvalue, "status": words(Status, self.status)}
        return as_json(found | {"notes": self.notes})

    def _verdict(self, level: float = _LEVEL) -> str:
        if not is_concrete(self.pvalue):
            return "not yet computed"
        pvalue = to_host(self.pvalue)
        if pvalue.ndim:
            return (
                f"batch {pvalue.shape}: evidence of a change in {(pvalue <= level).sum():,} "
                f"at the {100 * level:g}% level"
            )
        if pvalue != pvalue:
            return "invalid input"
        return (
            f"the mean changed (p <= {pvalue:.2g})"
            if pvalue <= level
            else f"no evidence of a change (p = {pvalue:.2g})"
        )

    def __repr__(self) -> str:
        return "\n  ".join(
            [f"Detection: {self._verdict()}", *(f"note: {printable(note)}" for note in self.notes)]
        )

    def _repr_html_(self) -> str:
        return html_table(
            [("verdict", self._verdict()), *(("note", note) for note in self.notes)],
            "Detection",
            header=False,
        )


def _test(panel: Panel, options: tuple[Adaptive, float]) -> tuple[Array, Array, Array]:
    statistic, pvalue, valid = adaptive.test(panel, options[0]._options, options[1])
    return statistic, pvalue, status_of(panel.b, valid, valid)


def detect(x: Any, *, n_resamples: int, serial: bool, rng: Any, **reading: Any) -> Detection:
    least, method = 1 / (whole_number("n_resamples", n_resamples, 1) + 1), Adaptive(serial=serial)
    data = accept(x, least_rows=4, **reading)
    data.b.random.key(rng)  # nothing is drawn, but a value that was never a seed is still an error
    job = _test, (method, least), footprint(data, method)._replace(result=3)
    return Detection(*compute_valid(data, lambda found: found[2] == Status.INVALID.value, job))
