"""The fold for large NumPy input: one compiled kernel, given tiles of the data on every core."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..folds import LONGEST_RUN, Carried, Folder, Step, Totals
from ..pieces import Array, Window, leaves, tree_map
from ..progress import progress
from ..symbols import Program, program
from . import compiler
from .source import ROWS_SOURCE, STRIP, fold_source

_COMPILED_FROM = 2**23  # cells; a smaller job is done before Numba has been imported
_TASK = 2**23  # cells, few enough that Ctrl-C is answered at once
_TILE = 2**16  # cells that are copied into rows at a time, which stay in cache
_BAND_BYTES = 2**18
_LANES = 16  # columns that fill the widest vector


def compiled_from() -> float:
    setting = os.environ.get("CPXP_COMPILE", "auto") or "auto"
    if setting not in ("auto", "always", "never"):
        raise ValueError(f"CPXP_COMPILE must be auto, always or never, not {setting!r}.")
    return {"auto": _COMPILED_FROM, "always": 0, "never": math.inf}[setting]


def _stored(dtype: np.dtype) -> np.dtype:
    """The type under which the kernel sees the cells. Numba has no half precision."""
    return np.dtype({"float16": "uint16", "bool": "uint8"}.get(dtype.name, dtype.name))


@functools.lru_cache(maxsize=256)
def _kernel(code: Program, cell: np.dtype, real: np.dtype) -> Callable[..., None]:
    constants = [f"Array({real}, 2, 'C', readonly=True)"] * (code.row_constants + code.column_constants)
    arguments = [f"Array({_stored(cell)}, 1, 'C', readonly=True)", "UniTuple(int64, 9)"]
    results = [*[f"{real}[:, :, ::1]"] * 3, f"{real}[:, :, :, ::1]"]
    signature = f"void({', '.join([*arguments, *results, *constants])})"
    return compiler.compiled(fold_source(code, real.name, cell == np.float16), signature)


@functools.cache
def _copier(itemsize: int) -> Callable[..., None]:
    word = f"uint{8 * itemsize}"
    return compiler.compiled(ROWS_SOURCE, f"void(Array({word}, 2, 'A', readonly=True), {word}[:, ::1])")


def _flat(x: np.ndarray) -> tuple[np.ndarray, int, int, int]:
    """The memory under `x` as one vector, with the place of its first cell and its two outer strides."""
    strides = [
        stride // x.itemsize if size > 1 else 0 for size, stride in zip(x.shape, x.strides, strict=True)
    ]
    lowest = x[tuple(slice(None, None, -1 if stride < 0 else 1) for stride in strides)]
    reaches = [(size - 1) * stride for size, stride in zip(x.shape, strides, strict=True)]
    memory = np.lib.stride_tricks.as_strided(
        lowest, (sum(map(abs, reaches)) + 1,), (x.itemsize,), writeable=False
    )
    return memory, -sum(min(reach, 0) for reach in reaches), strides[0], strides[1]


def _by_member(a: np.ndarray, batch: list[int], size: int) -> np.ndarray:
    """A constant as rows of `size`: one for each member, or one for them all."""
    shape = (size,) if a.ndim == 1 else (*batch, size)
    return np.ascontiguousarray(a if a.shape == shape else np.broadcast_to(a, shape)).reshape(-1, size)


def _cuts(size: int, step: int) -> list[tuple[int, int]]:
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def _whole_runs(rows: int) -> int:
    return max(rows // LONGEST_RUN, 1) * LONGEST_RUN


class NumbaFolder(Folder):
    def fuses(self, block: Array, cells: int) -> bool:
        if cells < compiled_from():
            return False
        ordinary = block.dtype.kind in "fiub" and block.dtype.isnative and block.itemsize <= 8
        # Several batch axes are merged into one, which must not need a copy.
        merges = block.ndim <= 3 or block.flags.c_contiguous
        return bool(ordinary and block.flags.aligned and merges and compiler.problem() is None)

    def fold(
        self, step: Step, block: Array, row: Any, column: Any, carried: Carried, cells: int
    ) -> tuple[Totals, Carried]:
        if not self.fuses(block, cells):
            return self._in_bands(step, block, row, column, carried)
        code, real, (*batch, rows, columns) = program(step, row, column), self.b.dtype, block.shape
        x = np.asarray(block).reshape(-1, rows, columns).view(_stored(block.dtype))
        members, kernel = len(x), _kernel(code, block.dtype, real)
        constants = [_by_member(self.b.cast(a), batch, rows) for a in leaves(row)]
        constants += [_by_member(self.b.cast(a), batch, a.shape[-1]) for a in leaves(column)]
        state = np.zeros((len(code.left), members, columns), real)
        if carried:
            state[...] = np.reshape(carried, state.shape)
        out = np.empty((len(code.per_column), members, columns), real)
        by_row = np.zeros((len(leaves(code.totals.by_row)), members, rows), real)
        by_run = np.empty((len(leaves(code.totals.by_run)), members, -(-rows // code.run), columns), real)
        in_rows = columns == 1 or x.strides[2] == x.itemsize
        copier, flat = None if in_rows else _copier(x.itemsize), _flat(x) if in_rows else None

        def work(task: tuple[tuple[int, int], ...]) -> np.ndarray:
            some, band, strip = task
            across = np.zeros((len(by_row), some[1] - some[0], rows), real)
            if flat is not None:
                kernel(flat[0], (*flat[1:], *some, *band, *strip), state, out, across, by_run, *constants)
                return across
            assert copier is not None
            height = min(band[1] - band[0], 256)
            buffer = np.empty(_TILE, x.dtype)
            for m in range(*some):
                own = np.zeros((len(by_row), 1, rows), real)
                for j in range(*strip, _TILE // height):
                    for t in range(*band, height):
                        cut = x[m, t : min(t + height, band[1]), j : min(j + _TILE // height, strip[1])]
                        (high, wide), word = cut.shape, f"u{x.itemsize}"
                        copier(cut.view(word), buffer[: cut.size].reshape(cut.shape).view(word))
                        span = (-t * wide - j, 0, wide, m, m + 1, t, t + high, j, j + wide)
                        kernel(buffer, span, state, out, own, by_run, *constants)
                across[:, m - some[0]] = own[:, 0]
            return across

        for tasks in progress(rounds := self._plan(members, rows, columns), len(rounds), "cpxp"):
            results = progress(self.b.flow.each(work, tasks), len(tasks), "cpxp")
            for (some, band, _), across in zip(tasks, results, strict=True):
                by_row[:, slice(*some), slice(*band)] += across[..., slice(*band)]
        shaped = lambda a: a.reshape(len(a), *batch, *a.shape[2:])
        return code.results(shaped(out), shaped(by_row), shaped(by_run)), tuple(shaped(state))

    def _in_bands(
        self, step: Step, block: Array, row: Any, column: Any, carried: Carried
    ) -> tuple[Totals, Carried]:
        """The reference driver on a few rows at a time.

        Large temporaries would each be fresh pages of memory.
        """
        rows = block.shape[-2]
        height = _whole_runs(_BAND_BYTES * rows // (self.b.itemsize * block.size))
        found = []
        for start, stop in _cuts(rows, rows if 2 * height > rows else height):
            band = Window(start, stop - start, rows)
            totals, carried = super().fold(
                step, band.of(block, -2), tree_map(band.of, row), column, carried, 0
            )
            found.append(totals)
        if len(found) == 1:
            return found[0], carried
        joins = (
            lambda *a: functools.reduce(np.add, a),
            lambda *a: functools.reduce(np.maximum, a),
            lambda *a: np.concatenate(a, -1),
            lambda *a: np.concatenate(a, -2),
        )
        return Totals(*(tree_map(join, *parts) for join, *parts in zip(joins, *found, strict=True))), carried

    def _plan(self, members: int, rows: int, columns: int) -> list[list[tuple[tuple[int, int], ...]]]:
        """Rounds of tasks that can run at once. A column's bands of rows must follow one another."""
        workers = self.b.room.workers
        task = min(_TASK, max(members * rows * columns // workers, _TILE))
        if rows * columns <= task:
            return [[(some, (0, rows), (0, columns)) for some in _cuts(members, task // (rows * columns))]]
        width = min(max(task // rows, STRIP), -(-columns // workers))
        width = -(-width // _LANES) * _LANES
        strips, each = _cuts(columns, width), _cuts(members, 1)
        return [
            [(m, band, s) for m in each for s in strips]
            for band in _cuts(rows, _whole_runs(2 * _TASK // width))
        ]
