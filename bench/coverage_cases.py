"""Noise that breaks the paper's assumptions, for the coverage table."""

import numpy as np
from scenarios import Spoil

from cpxp import Design

T, P, TAU = 400, 100, 160


def _design(**changes: object) -> Design:
    return Design(**{"T": T, "p": P, "tau": TAU, "scale": 1.2, **changes})


def _double_variance(x: np.ndarray, rng: np.random.Generator) -> None:
    after = _design().means()[1]
    x[:, TAU:] = after + (x[:, TAU:] - after) * np.sqrt(2)


def _scattered_gaps(x: np.ndarray, rng: np.random.Generator) -> None:
    x[rng.random(x.shape) < 0.2] = np.nan


def _long_gaps(x: np.ndarray, rng: np.random.Generator) -> None:
    start = rng.integers(0, T, (len(x), 1, P))
    x[(np.arange(T)[:, None] - start) % T < T // 5] = np.nan


def _wild_cell(x: np.ndarray, rng: np.random.Generator) -> None:
    x[np.arange(len(x)), rng.integers(0, T, len(x)), rng.integers(0, 10, len(x))] += 1000


def _wild_row(x: np.ndarray, rng: np.random.Generator) -> None:
    x[np.arange(len(x)), rng.integers(0, T, len(x))] += 50


def _uneven_persistence(x: np.ndarray, rng: np.random.Generator) -> None:
    means = _design().means()[(np.arange(T) >= TAU).astype(int)]
    phi = rng.uniform(-0.3, 0.9, (len(x), P))
    x -= means
    for t in range(1, T):
        x[:, t] = phi * x[:, t - 1] + np.sqrt(1 - phi**2) * x[:, t]
    x += means


def _trends(x: np.ndarray, rng: np.random.Generator) -> None:
    x += np.linspace(0, 1, T)[:, None] * rng.normal(0, 2, (len(x), 1, P))


def _along_the_factor(x: np.ndarray, rng: np.random.Generator) -> None:
    factor = rng.normal(size=(len(x), T, 1)) + 1.5 * (np.arange(T) >= TAU)[:, None]
    x += factor * rng.uniform(0.3, 1, (len(x), 1, P))


CASES: dict[str, tuple[Design, Spoil | None]] = {
    "independent rows": (_design(), None),
    "AR(1) -0.5": (_design(ar=-0.5), None),
    "AR(1) 0.3": (_design(ar=0.3), None),
    "AR(1) 0.5": (_design(ar=0.5), None),
    "AR(1) 0.8": (_design(ar=0.8, scale=2), None),
    "AR(1) from -0.3 to 0.9 by column": (_design(), _uneven_persistence),
    "MA(1) 0.8": (_design(ma=0.8), None),
    "MA(1) -0.5": (_design(ma=-0.5), None),
    "AR(2) 0.5, 0.3": (_design(ar=(0.5, 0.3), scale=2), None),
    "AR(2) 0.1, 0.4": (_design(ar=(0.1, 0.4)), None),
    "three factors": (_design(n_factors=3, factor_share=0.5), None),
    "three factors and AR(1) 0.5": (_design(n_factors=3, factor_share=0.5, ar=0.5), None),
    "change along a factor": (_design(scale=0), _along_the_factor),
    "variance doubles at the change": (_design(), _double_variance),
    "20% missing at random": (_design(), _scattered_gaps),
    "20% missing in blocks": (_design(), _long_gaps),
    "blocks missing, factors and AR(1)": (_design(n_factors=3, ar=0.5), _long_gaps),
    "one wild cell": (_design(), _wild_cell),
    "one wild row": (_design(), _wild_row),
    "trends in every column": (_design(), _trends),
    "a jump too faint to detect": (_design(scale=0.2), None),
}
