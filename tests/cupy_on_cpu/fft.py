"""The real transforms of `cupy.fft`, which need cuFFT, by SciPy. Each counts as one launch."""

import functools
from collections.abc import Callable
from typing import Any

import cupy
import scipy.fft

from . import counter
from .arrays import to_cupy, to_numpy


def _replacement(name: str) -> Callable[..., Any]:
    @functools.wraps(getattr(cupy.fft, name))
    def replacement(a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
        result = to_cupy(getattr(scipy.fft, name)(to_numpy(a), n, axis, norm))
        counter.launch(name, a.nbytes + result.nbytes)
        return result

    return replacement


def install() -> None:
    for name in ("rfft", "irfft"):
        setattr(cupy.fft, name, _replacement(name))
