"""The simulated scenarios of the accuracy benchmarks."""

from collections.abc import Callable, Sequence

import numpy as np

import cpxp
from cpxp import Design

Spoil = Callable[[np.ndarray, np.random.Generator], None]
Draw = Callable[[np.random.Generator], tuple[np.ndarray, Sequence[int]]]

NOISES = {
    "independent": {"rho": 0},
    "Toeplitz": {},
    "Student t4": {"rho": 0, "noise": "t"},
    "skewed": {"rho": 0, "noise": "skewed"},
    "factor": {"rho": 0, "n_factors": 1},
    "AR(1) 0.5": {"rho": 0, "ar": 0.5},
    "MA(1) 0.5": {"rho": 0, "ma": 0.5},
}


def spread(p: int, moved: int, length: float) -> np.ndarray:
    """A jump of the given length, equal in size and alternating in sign on the first `moved` columns."""
    return np.pad((-1.0) ** np.arange(moved), (0, p - moved)) * length / np.sqrt(moved)


ONE_CHANGE = {
    "off-centre": Design(T=275, p=750, tau=0.2),
    "central": Design(T=425, p=250, tau=0.4),
    "weak": Design(T=425, p=250, tau=0.4, scale=0.6),
    "edge": Design(T=425, p=250, tau=0.05, scale=1.5),
    "one column": Design(T=300, p=1000, tau=0.3, mean_after=spread(1000, 1, 1.5), rho=0),
    "dense": Design(T=300, p=500, tau=0.3, mean_after=spread(500, 500, 2), rho=0),
    "heavy tails": Design(T=300, p=500, tau=0.3, **NOISES["Student t4"]),
    "one series": Design(T=200, p=1, tau=0.3, mean_after=[1], rho=0),
    "short": Design(T=40, p=3000, tau=0.4, scale=2.5, rho=0),
    "wide": Design(T=200, p=20000, tau=0.3, scale=1.2),
    "serial": Design(T=400, p=250, tau=0.3, scale=1.2, **NOISES["AR(1) 0.5"]),
    "factor": Design(T=300, p=500, tau=0.3, **NOISES["factor"]),
}

CHANGES = (90, 200, 260, 420, 520)


def in_units(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each column an offset and a unit, as real columns have."""
    shape = (*x.shape[:-2], 1, x.shape[-1])
    return (x + rng.normal(0, 10, shape)) * rng.lognormal(0, 1, shape)


def drawn(design: Design, spoil: Spoil | None = None, taus: Sequence[int] | None = None) -> Draw:
    """The design as a function for `cpxp.study`, in real units. `spoil` changes a batch of one in place."""

    def draw(rng: np.random.Generator) -> tuple[np.ndarray, Sequence[int]]:
        x = cpxp.simulate(design, size=1, rng=rng).x
        if spoil is not None:
            spoil(x, rng)
        return in_units(x[0], rng), design.taus if taus is None else taus

    return draw


def add_five_changes(xs: np.ndarray, rng: np.random.Generator) -> None:
    """Changes that move 1, 5, 10, 50 and all of the columns."""
    p = xs.shape[-1]
    for tau, moved, length in zip(CHANGES, (1, 5, 10, 50, p), (3, 3, 3, 3, 4.5), strict=True):
        xs[:, tau:, rng.choice(p, moved, replace=False)] += (
            rng.choice([-1, 1], moved) * length / np.sqrt(moved)
        )
