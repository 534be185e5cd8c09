"""A simulated design: the paper's, with every parameter open."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import is_native, to_host
from .._tasks.options import number, one_of, whole_number

NOISES = ("gaussian", "laplace", "t", "skewed")


@dataclass(frozen=True, kw_only=True)
class Design:
    """How to simulate a series with one change. The defaults follow the paper's Section 5.

    Parameters
    ----------
    T, p : int
        Rows and columns.
    tau : int or float
        The rows before the change, or as a float below 1 their share of T, rounded down.
    s : int
        The first `s` columns have means from 1 down to 0.25 before the change, and the next `s` after it.
    scale : float
        Multiplies both means. Zero gives no change.
    mean_before, mean_after : array (p,), optional
        Means of your own in place of the paper's. One that is left out is zero.
    rho : float
        Columns i and j have correlation ``rho ** abs(i - j)``.
    noise : "gaussian", "laplace", "t" or "skewed"
        The innovations, always of unit variance. "skewed" is a centred exponential.
    df : int
        Degrees of freedom for "t", at least 3.
    ar, ma : float or sequence of float
        Coefficients of serial dependence. The noise is scaled back to unit variance.
    n_factors, factor_share : int, float
        Common factors with uneven loadings, and the share of the variance that they carry on average.
    """

    T: int = 200
    p: int = 50
    tau: int | float = 0.4
    s: int = 5
    scale: float = 1.0
    mean_before: Any = None
    mean_after: Any = None
    rho: float = 0.5
    noise: str = "gaussian"
    df: int = 4
    ar: Any = ()
    ma: Any = ()
    n_factors: int = 0
    factor_share: float = 0.3

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, least in (("T", 2), ("p", 1), ("s", 0), ("df", 3), ("n_factors", 0)):
            put(name, whole_number(name, getattr(self, name), least))
        for name in ("scale", "rho", "factor_share"):
            put(name, number(name, getattr(self, name)))
        one_of("noise", self.noise, NOISES)
        tau = number("tau", self.tau)
        put(
            "tau", math.floor(tau * self.T + 1e-9) if 0 < tau < 1 else whole_number("tau", self.tau, -(2**62))
        )
        if not 1 <= self.tau < self.T:
            raise ValueError(
                f"tau is {self.tau} rows, but with T={self.T} it must lie between 1 and {self.T - 1}."
            )
        if abs(self.rho) >= 1:
            raise ValueError(f"rho must lie strictly between -1 and 1, not {self.rho}.")
        if not 0 <= self.factor_share < 1:
            raise ValueError(f"factor_share must be at least 0 and below 1, not {self.factor_share}.")
        for name in ("ar", "ma", "mean_before", "mean_after"):
            if getattr(self, name) is not None:
                put(name, _vector(name, getattr(self, name)))
        if self.ar and np.abs(np.roots([1, *(-c for c in self.ar)])).max() > 0.999:
            raise ValueError(f"ar={self.ar} is not stationary. Use smaller coefficients.")
        own = [mean for mean in (self.mean_before, self.mean_after) if mean is not None]
        if any(len(mean) != self.p for mean in own):
            raise ValueError(f"mean_before and mean_after must each have p={self.p} entries.")
        if not own and 2 * self.s > self.p:
            raise ValueError(f"The design moves 2·s = {2 * self.s} columns but has only p={self.p}. Lower s.")

    def means(self) -> np.ndarray:
        """The means before and after the change, shaped (2, p)."""
        means = np.zeros((2, self.p))
        if self.mean_before is None and self.mean_after is None:
            means[0, : self.s] = means[1, self.s : 2 * self.s] = np.linspace(1, 0.25, self.s)
        else:
            means[0], means[1] = self.mean_before or 0, self.mean_after or 0
        return self.scale * means


def _vector(name: str, values: Any) -> tuple[float, ...]:
    array = np.atleast_1d(to_host(values) if is_native(values) else np.asarray(values))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "fiu") or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a flat sequence of finite numbers.")
    return tuple(array.astype(float).tolist())
