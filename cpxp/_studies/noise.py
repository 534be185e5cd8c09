"""Simulated noise. Dependence along either axis is a linear filter, applied as matrix products."""

import functools
import math
from typing import Any

import numpy as np

from .._backends import Array, Backend
from .._math.laws import random_walk
from .design import Design

# Up to this many columns, non-Gaussian noise is multiplied by the exact symmetric root, as in the paper.
EXACT_ROOT_COLUMNS = 2000
_NEGLIGIBLE = 1e-6  # a filter tap that is dropped; correlations are right to about this much

Taps = tuple[float, ...]


def _trimmed(taps: np.ndarray) -> np.ndarray:
    return taps[: np.flatnonzero(np.abs(taps) > _NEGLIGIBLE)[-1] + 1]


@functools.lru_cache(maxsize=64)
def _arma_taps(ar: Taps, ma: Taps) -> Taps:
    """The impulse response, oldest first, scaled to unit variance."""
    size = 2**16 if ar else len(ma) + 1
    response = np.fft.irfft(np.fft.rfft([1, *ma], 2 * size) / np.fft.rfft([1, *(-c for c in ar)], 2 * size))
    taps = _trimmed(response[:size])
    return tuple(taps[::-1] / np.linalg.norm(taps))


@functools.lru_cache(maxsize=64)
def _symmetric_taps(rho: float) -> Taps:
    """A row of the symmetric root of the infinite Toeplitz matrix: the root of its spectral density."""
    angle = np.linspace(0, np.pi, 2**16 + 1)
    half = _trimmed(np.fft.irfft(np.sqrt((1 - rho**2) / (1 - 2 * rho * np.cos(angle) + rho**2)))[: 2**16])
    return (*half[:0:-1], *half)


@functools.lru_cache(maxsize=8)
def _symmetric_root(rho: float, columns: int) -> np.ndarray:
    index = np.arange(columns)
    values, vectors = np.linalg.eigh(rho ** np.abs(index[:, None] - index))
    return (vectors * np.sqrt(values)) @ vectors.T


@functools.lru_cache(maxsize=16)
def _band(taps: Taps, width: int) -> np.ndarray:
    """The (2·width, width) matrix that filters two adjacent runs into one."""
    lag = np.arange(2 * width)[:, None] - np.arange(width)
    return np.where((lag >= 0) & (lag < len(taps)), np.take(taps, lag, mode="clip"), 0.0)


def _padded(size: int, taps: Taps) -> int:
    """How many innovations `_filter` needs to make `size` values."""
    width = len(taps) - 1
    return (-(-size // width) + 1) * width if width else size


def _filter(b: Backend, innovations: Array, taps: Taps, size: int) -> Array:
    """A moving sum along the last axis, as a product with one small banded matrix."""
    xp, width = b.xp, len(taps) - 1
    if not width:
        return innovations
    lead, band = innovations.shape[:-1], b.array(_band(taps, width))
    runs = xp.reshape(innovations, (-1, width))
    own, next_ = (xp.reshape(runs @ half, (*lead, -1)) for half in (band[:width, :], band[width:, :]))
    return own[..., :size] + next_[..., width : width + size]


def _innovations(b: Backend, design: Design, key: Any, shape: tuple[int, ...]) -> Array:
    if design.noise == "laplace":
        return random_walk.laplace(b)(key, shape)
    if design.noise == "skewed":
        return b.random.draw("exponential", key, shape) - 1
    normal = b.random.draw("normal", key, shape)
    if design.noise == "gaussian":
        return normal
    pairs, odd = divmod(design.df, 2)  # χ² is two exponentials for each pair of degrees of freedom
    chi2 = sum(2 * b.random.draw("exponential", b.random.fold_in(key, i + 1), shape) for i in range(pairs))
    if odd:
        chi2 = chi2 + b.random.draw("normal", b.random.fold_in(key, 0), shape) ** 2
    return normal * b.xp.sqrt((design.df - 2) / b.xp.maximum(chi2, b.tiny))


def _column_taps(design: Design) -> Taps | None:
    """The filter across the columns, or None for the exact symmetric root."""
    if design.rho == 0:
        return (1.0,)
    if design.noise == "gaussian" and design.p > 100:  # every root gives the same law; this is the shortest
        return _arma_taps((design.rho,), ())
    return None if design.p <= EXACT_ROOT_COLUMNS else _symmetric_taps(design.rho)


def independent_rows(b: Backend, design: Design, key: Any, rows: int) -> Array:
    """(rows, p) of noise with Toeplitz correlation between the columns."""
    taps = _column_taps(design)
    if taps is None:
        return _innovations(b, design, key, (rows, design.p)) @ b.array(_symmetric_root(design.rho, design.p))
    return _filter(b, _innovations(b, design, key, (rows, _padded(design.p, taps))), taps, design.p)


def rows_needed(design: Design) -> int:
    """Independent rows that `serially_dependent` uses up, with its run-in."""
    return _padded(design.T, _arma_taps(design.ar, design.ma))


def serially_dependent(b: Backend, design: Design, rows: Array) -> Array:
    taps = _arma_taps(design.ar, design.ma)
    return rows if len(taps) == 1 else _filter(b, rows.mT, taps, design.T).mT


def loadings(b: Backend, design: Design, key: Any) -> Array:
    """(n_factors, p). The first factor moves all columns the same way, and the others have random signs."""
    draws = b.random.draw("normal", key, (design.n_factors, design.p))
    leading = b.arange(0, design.n_factors)[:, None] == 0
    uneven = b.xp.where(leading, (1 + 0.5 * draws) / math.sqrt(1.25), draws)
    return uneven * math.sqrt(design.factor_share / design.n_factors)
