"""The result of `locate`."""

import enum
from dataclasses import dataclass, field
from typing import Any

from .._backends import Array, is_traced, register_pytree, to_host
from .._math import estimate
from . import margins
from .labels import ChangedColumns, Labels, changed_columns, printable, strongest

STATIC = {"static": True}


class Status(enum.IntEnum):
    """The codes in a result's `status`."""

    OK = estimate.OK
    NO_SIGNAL = estimate.NO_SIGNAL
    INVALID = estimate.INVALID


class Pattern(enum.IntEnum):
    """The codes in a result's `pattern`: what kind of change the data shows."""

    NONE = estimate.NONE
    STEP = estimate.STEP
    GRADUAL = estimate.GRADUAL
    TRANSIENT = estimate.TRANSIENT
    SEVERAL = estimate.SEVERAL


class Result:
    """Makes a dataclass a JAX pytree as soon as one exists while JAX is loaded."""

    def __post_init__(self) -> None:
        register_pytree(type(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False, repr=False)
class ChangePoint(Result):
    """One change in the mean. `...` stands for the batch axes of the data.

    Attributes
    ----------
    tau, tau_step1 : int array (...)
        The number of rows before the change, and the estimate after Step 1.
    mean_before, mean_after, shift : array (..., p)
        The refitted means in the data's units, and their difference. They are equal outside `support`.
    support : bool array (..., p)
        The columns that changed. A faint change spread over all of them may leave it empty.
    jump_size, noise_variance : array (...)
        The step in `projection` and the variance around it: the paper's ξ̂ and σ̂²∞.
    projection : array (..., T)
        The data along the direction of the jump, in standardised units for `adaptive`.
    loss : array (..., T-1)
        The last scan over τ = 1 … T-1, up to a constant.
    status : int array (...)
        A `Status` code.
    serial_correlation, n_factors : array (...)
        What `adaptive` found: the lag-one correlation of the projection's noise, and the number of common
        factors. Zero where they were not looked for.
    method : str
    """

    tau: Array
    tau_step1: Array
    mean_before: Array
    mean_after: Array
    shift: Array
    support: Array
    jump_size: Array
    noise_variance: Array
    projection: Array
    loss: Array
    status: Array
    serial_correlation: Array
    n_factors: Array
    _strength: Array
    _row_weight: Array
    _long_run: Array
    pattern: Array
    method: str = field(metadata=STATIC)
    _labels: Labels = field(default=Labels(), metadata=STATIC)

    def _evidence(self) -> margins.Evidence:
        noise = (self.noise_variance, self._long_run)
        return margins.Evidence(
            self.tau, self.jump_size, *noise, self.projection, self._row_weight, self.loss, self.status
        )

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        law: str | None = None,
        noise: Any = "gaussian",
        n_paths: int = 3000,
        rng: Any = 0,
    ) -> tuple[Array, Array]:
        """Integers `low, high` within [1, T-1], both included. With no signal, the whole range.

        Parameters
        ----------
        level : float
        law : "posterior", "random_walk" or "brownian", optional
            By default "posterior" for `adaptive` and "random_walk" otherwise.
        noise : "gaussian", "laplace", "residuals" or callable
            The steps of the random walk. A callable ``noise(rng, shape)`` is given the backend's own
            generator (or a JAX key), and returns draws with mean 0 and variance 1.
        n_paths : int
            The number of simulated walks.
        rng : int, numpy.random.Generator, JAX key or None
        """
        return margins.margin_and_interval(self._evidence(), self.method, level, law, noise, n_paths, rng)[1:]

    def margin_of_error(
        self,
        level: float = 0.95,
        *,
        law: str | None = None,
        noise: Any = "gaussian",
        n_paths: int = 3000,
        rng: Any = 0,
    ) -> Array:
        """Half the width of the interval, unrounded and unclipped, as in the paper's tables.

        It takes the options of `confidence_interval`, counts complete rows, and is infinite with no signal.
        """
        return margins.margin_and_interval(self._evidence(), self.method, level, law, noise, n_paths, rng)[0]

    @property
    def label(self) -> Any:
        """The label of the first changed row. For a bare array, its number."""
        return self._labels.row(to_host(self.tau))

    def label_interval(self, level: float = 0.95, **options: Any) -> tuple[Any, Any]:
        """`confidence_interval` in labels: the earliest and the latest that the first changed row may be."""
        low, high = self.confidence_interval(level, **options)
        return self._labels.row(to_host(low)), self._labels.row(to_host(high))

    def changed_columns(self) -> ChangedColumns:
        """The columns in `support` by name, strongest first, with their means before and after."""
        if self.tau.ndim:
            raise ValueError("changed_columns describes one data set. For a batch, read support and shift.")
        arrays = (self.support, self._strength, self.mean_before, self.mean_after, self.shift)
        return changed_columns(self._labels, *map(to_host, arrays))

    def __repr__(self) -> str:
        if not hasattr(self.loss, "shape") or not hasattr(self.shift, "shape") or not self.shift.shape:
            return f"ChangePoint(tau={self.tau!r}, ...)"  # a pytree of something else
        head = f"ChangePoint ({self.method}, T={self.loss.shape[-1] + 1:,}, p={self.shift.shape[-1]:,})"
        if is_traced(self.tau) or not hasattr(self.tau, "device"):
            return f"{head}, not yet computed"
        tau, status = to_host(self.tau), to_host(self.status)
        if tau.ndim:
            return (
                f"{head}, batch {tau.shape}: tau from {tau.min()} to {tau.max()}, {(status == 0).sum():,} ok"
            )
        if status != Status.OK:
            return f"{head}: {'no signal' if status == Status.NO_SIGNAL else 'invalid input'}"
        low, high = (int(end) for end in self.confidence_interval())
        dated = self._labels.rows
        moved = strongest(to_host(self.support), to_host(self._strength))
        names = ", ".join(printable(self._labels.column(j)) for j in moved[:5]) + ", ..." * (len(moved) > 5)
        lines = [
            f"tau           {tau}" + (f" (first changed row: {printable(dated[tau])})" if dated else ""),
            f"95% interval  [{low}, {high}]"
            + (f" ({printable(dated[low])} to {printable(dated[high])})" if dated else ""),
            f"jump size     {float(self.jump_size):.3g}, noise variance {float(self.noise_variance):.3g}",
            f"changed       {len(moved):,} column{'s' * (len(moved) != 1)}" + (f": {names}" if names else ""),
        ]
        return "\n  ".join([head, *lines])
