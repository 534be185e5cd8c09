"""Moves between a kernel's buffer of state and the arrays of constants and results, a strip at a time."""

from typing import Any

import numba
import numpy as np

from .intrinsics import larger

_helper = numba.njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_index = np.uint64  # unsigned, so that there is no test for a negative index to stop the vectoriser


@_helper
def fill(state: Any, start: int, value: float, first: int, width: int) -> None:
    for j in range(width):
        state[_index(start + j)] = value


@_helper
def load(state: Any, start: int, source: Any, first: int, width: int) -> None:
    if len(source) == 1:
        for j in range(width):
            state[_index(start + j)] = source[0]
    else:
        for j in range(width):
            state[_index(start + j)] = source[_index(first + j)]


@_helper
def store(state: Any, start: int, target: Any, first: int, width: int) -> None:
    for j in range(width):
        target[_index(first + j)] = state[_index(start + j)]


@_helper
def add_into(state: Any, start: int, target: Any, fresh: bool, first: int, width: int) -> None:
    for j in range(width):
        at, part = _index(first + j), state[_index(start + j)]
        target[at] = part if fresh else target[at] + part


@_helper
def larger_into(state: Any, start: int, target: Any, fresh: bool, first: int, width: int) -> None:
    for j in range(width):
        at, part = _index(first + j), state[_index(start + j)]
        target[at] = part if fresh else larger(target[at], part)
