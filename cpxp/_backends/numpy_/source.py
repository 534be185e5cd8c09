"""Python source that Numba turns into a vectorised loop over the columns of a strip."""

import math

from ..pieces import leaves
from ..symbols import Program

STRIP = 1024  # columns, whose state stays in the first two levels of cache
BAND = 256  # rows that are summed apart, so that float32 sums do not drift

_FORMS = {
    "abs": "abs({0})",
    "astype": "real({0})",
    "not": "not {0}",
    "copy": "{0}",
    "isnan": "{0} != {0}",
    "maximum": "larger({0}, {1})",
    "minimum": "smaller({0}, {1})",
    "sqrt": "math.sqrt({0})",
    "where": "choose({0}, {1}, {2})",
}

HEADER = """\
import math
import numpy as np
from cpxp._backends.numpy_.helpers import add_into, fill, larger_into, load, store
from cpxp._backends.numpy_.intrinsics import add_in_any_order, choose, from_half, larger, smaller
"""


def _number(value: float) -> str:
    return (
        f"real({value!r})"
        if math.isfinite(value)
        else f"real({repr(value).replace('inf', 'np.inf').replace('nan', 'np.nan')})"
    )


def _indented(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines]


class _Writer:
    """All the state of a strip lies in one buffer at constant offsets, which lets the loop be vectorised."""

    def __init__(self, program: Program, half: bool) -> None:
        self.program, self.read = program, "real(from_half({}))" if half else "real({})"
        self.columns = [f"column{i}" for i in range(program.column_constants)]
        self.pasts = [f"past{i}" for i in range(len(program.left))]
        self.totals = [f"total{i}" for i in range(len(program.per_column))]
        self.by_row, self.by_run = leaves(program.totals.by_row), leaves(program.totals.by_run)
        self.runs = [f"run{i}" for i in range(len(self.by_run))]
        # The stride is padded, or every slot of a column would fall in one set of the cache.
        names = [*self.columns, *self.pasts, *self.totals, *self.runs]
        self.start = {name: i * (STRIP + 16) for i, name in enumerate(names)}
        self.slot = {name: f"state[{start} + j]" for name, start in self.start.items()}
        self.size = max(len(names), 1) * (STRIP + 16)

    def one_row(self, u: int) -> list[str]:
        p = self.program
        lines = [f"cell = {self.read.format(f'line{u}[j]')}"]
        lines += [f"row{i} = row{i}_{u}" for i in range(p.row_constants)]
        lines += [f"{name} = {value}" for name, value in p.statements(_FORMS, _number)]
        lines += [f"{past} = {name}" for past, name in zip(self.pasts, p.left, strict=True)]
        for total, (name, largest) in zip(self.totals, p.per_column, strict=True):
            lines.append(f"{total} = larger({total}, {name})" if largest else f"{total} += {name}")
        lines += [f"{run} += {name}" for run, name in zip(self.runs, self.by_run, strict=True)]
        return lines + [
            f"across{i}_{u} = add_in_any_order(across{i}_{u}, {n})" for i, n in enumerate(self.by_row)
        ]

    def rows(self, count: int) -> list[str]:
        """Advance by `count` rows at a time, so that the state is loaded and stored once for them all."""
        before, after = [], []
        for u in range(count):
            before += [f"at = start + (t + {u}) * row_stride", f"line{u} = x[at : at + width]"]
            before += [
                f"row{i}_{u} = rows{i}[m % len(rows{i}), t + {u}]" for i in range(self.program.row_constants)
            ]
            before += [f"across{i}_{u} = real(0)" for i in range(len(self.by_row))]
            after += [f"by_row[{i}, m - member, t + {u}] += across{i}_{u}" for i in range(len(self.by_row))]
        inner = [f"{name} = {slot}" for name, slot in self.slot.items()]
        inner += [line for u in range(count) for line in self.one_row(u)]
        inner += [f"{self.slot[name]} = {name}" for name in (*self.pasts, *self.totals, *self.runs)]
        body = [*before, "for j in range(width):", *_indented(inner), *after, f"t += {count}"]
        if self.runs:
            body += [f"if t % {self.program.run} == 0 or t == last_row:", *_indented(self.close_runs())]
        return [f"while t + {count} <= stop:", *_indented(body)]

    def close_runs(self) -> list[str]:
        target = f"by_run[{{}}, m, (t - 1) // {self.program.run}]"
        return [
            self.move("store", run, target.format(i)) for i, run in enumerate(self.runs)
        ] + self.open_runs()

    def open_runs(self) -> list[str]:
        return [self.move("fill", run, _number(0)) for run in self.runs]

    def move(self, how: str, name: str, array: str) -> str:
        return f"{how}(state, np.int64({self.start[name]}), {array}, first, width)"

    def strip(self) -> list[str]:
        kinds = list(enumerate(largest for _, largest in self.program.per_column))
        load = [
            self.move("load", name, f"columns{i}[m % len(columns{i})]") for i, name in enumerate(self.columns)
        ]
        load += [self.move("load", name, f"carried[{i}, m]") for i, name in enumerate(self.pasts)]
        store = [self.move("store", name, f"carried[{i}, m]") for i, name in enumerate(self.pasts)]
        clear = [self.move("fill", f"total{i}", _number(-math.inf if largest else 0)) for i, largest in kinds]
        flush = [
            self.move("larger_into" if largest else "add_into", f"total{i}", f"out[{i}, m], band == 0")
            for i, largest in kinds
        ]
        # Long steps are limited by arithmetic and not by the state's traffic, and take long to compile.
        together = 8 if len(self.program.lines) <= 12 else 4 if len(self.program.lines) <= 40 else 2
        together = min(together, self.program.run) if self.runs else together
        loops = [*self.rows(together), *self.rows(1)] if self.program.reads_rows else self.rows(1)
        band = [f"t, stop = band, min(band + {BAND}, last_row)", *clear, *loops, *flush]
        return [
            *load,
            *self.open_runs(),
            f"for band in range(first_row, last_row, {BAND}):",
            *_indented(band),
            *store,
        ]


def fold_source(program: Program, precision: str, half: bool) -> str:
    """`x` is flat, and holds the cell (m, t, j) at ``origin + m·member_stride + t·row_stride + j``."""
    writer = _Writer(program, half)
    constants = [f"rows{i}" for i in range(program.row_constants)]
    constants += [f"columns{i}" for i in range(program.column_constants)]
    strip = [
        f"width = min({STRIP}, last_column - first)",
        "start = origin + m * member_stride + first",
        *writer.strip(),
    ]
    body = [
        "origin, member_stride, row_stride, member, last_member, "
        "first_row, last_row, column, last_column = span",
        f"state = np.empty({writer.size}, real)",
        "for m in range(member, last_member):",
        f"    for first in range(column, last_column, {STRIP}):",
        *_indented(_indented(strip)),
    ]
    head = f"def kernel(x, span, carried, out, by_row, by_run, {', '.join(constants)}):"
    return "\n".join([HEADER, f"real = np.{precision}", head, *_indented(body), ""])


# Copies a tile of any strides into rows. Eight columns at a time keep both sides within a few cache lines.
ROWS_SOURCE = """\
import numpy as np
from cpxp._backends.numpy_.intrinsics import turn_square

def kernel(x, tile):
    rows, columns = tile.shape
    whole = columns // 8 * 8
    turned = rows // 8 * 8 if x.strides[0] == x.itemsize else 0
    for first in range(0, whole, 8):
        for t in range(0, turned, 8):
            turn_square(x, tile, t, first)
        for t in range(turned, rows):
            for j in range(8):
                tile[t, np.uint64(first + j)] = x[t, np.uint64(first + j)]
    for j in range(whole, columns):
        for t in range(rows):
            tile[t, j] = x[t, j]
"""
