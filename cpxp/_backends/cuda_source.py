"""CUDA source for a fold or a formula. It needs no CuPy, so that any compiler can check it."""

import math

from .pieces import leaves
from .symbols import Program

WARP = 32
_SUMMED = 256  # rows that are summed apart, so that float32 sums do not drift
_LONG_STEP = 60  # operations, beyond which four rows at once take too many registers

TYPES = {"bool": "bool", "float16": "__half", "float32": "float", "float64": "double"}
for _bits, _word in ((8, "char"), (16, "short"), (32, "int"), (64, "long long")):
    TYPES |= {f"int{_bits}": f"signed {_word}", f"uint{_bits}": f"unsigned {_word}"}

_FORMS = {
    "abs": "fabs({0})",
    "astype": "(real) {0}",
    "not": "!{0}",
    "copy": "{0}",
    "isnan": "{0} != {0}",
    "maximum": "larger({0}, {1})",
    "minimum": "-larger(-{0}, -{1})",
    "where": "{0} ? {1} : {2}",
} | {name: name + "({0})" for name in ("sqrt", "exp", "log", "log1p")}

LARGER = """template <typename Real>
static __device__ __forceinline__ Real larger(Real a, Real c) { return c > a || c != c ? c : a; }"""

# A thread has one column in one band of rows. A warp owns its entries of `by_row`, so those sums need no
# atomics and are repeatable. Several cells are loaded before any is used, so the waits for memory overlap.
_TEMPLATE = """{include}
typedef {real} real;
typedef long long whole;
{larger}

extern "C" __global__ void fold(
    const {cell}* __restrict__ x, whole member_stride, whole row_stride, whole column_stride,
    whole members, whole rows, whole columns, whole warps, whole bands, whole height, whole fresh,
    real* __restrict__ carried, real* __restrict__ out,
    real* __restrict__ by_row, real* __restrict__ by_run{parameters}
) {{
    const whole warp = ((whole) blockIdx.x * blockDim.x + threadIdx.x) / {warp};
    const whole strip = warp % warps, m = warp / warps % members, band = warp / warps / members;
    const int lane = threadIdx.x % {warp};
    {endless}
    if (band >= bands) return;
    const whole top = band * height, bottom = top + height < rows ? top + height : rows;
    const whole size = bands * members * columns;
    for (whole first = strip * {warp}; first < columns; first += warps * {warp}) {{
        const bool inside = first + lane < columns;
        const whole j = inside ? first + lane : columns - 1, at = (band * members + m) * columns + j;
        const {cell}* column = x + m * member_stride + j * column_stride;
        {load}
        #pragma unroll 1
        for (whole t = band ? top - {delays} : 0; t < top; ++t) {{
            const real cell = {convert}(column[t * row_stride]);
            {warm_up}
        }}
        #pragma unroll 1
        for (whole start = top; start < bottom; start += {summed}) {{
            {clear}
            const whole stop = start + {summed} < bottom ? start + {summed} : bottom;
            #pragma unroll 1
            for (whole next = start; next < stop; next += {together}) {{
                real cells[{together}];
                #pragma unroll
                for (int u = 0; u < {together}; ++u)
                    cells[u] = {convert}(column[(next + u < stop ? next + u : next) * row_stride]);
                #pragma unroll
                for (int u = 0; u < {together}; ++u) {{
                    const whole t = next + u;
                    if (t >= stop) break;
                    const real cell = cells[u];
                    {step}
                }}
            }}
            {flush}
        }}
        if (inside) {{ {store} }}
    }}
}}
"""


def _number(value: float) -> str:
    if math.isnan(value):
        return "(endless - endless)"
    return f"((real) {value!r})" if math.isfinite(value) else "endless" if value > 0 else "(-endless)"


def _endless(real: str) -> str:
    return f"const real endless = (real) 1e30f * (real) 1e30f * (real) {'1e300' if real == 'float64' else 1};"


def _statements(program: Program) -> list[str]:
    return [f"const auto {name} = {value};" for name, value in program.statements(_FORMS, _number)]


def formula_source(program: Program, real: str) -> str:
    """Statements that make `out` from `given0` …, with the help of `LARGER`."""
    given = [f"const real column{i} = (real) given{i};" for i in range(program.column_constants)]
    lines = [f"typedef {TYPES[real]} real;", _endless(real), *given, *_statements(program)]
    return "\n".join([*lines, f"out = {program.totals.sums};"])


def fold_source(program: Program, cell: str, real: str) -> str:
    """Each constant comes with its strides over the members and along its axis, which may be zero."""
    rows = [f"row{i}" for i in range(program.row_constants)]
    columns = [f"column{i}" for i in range(program.column_constants)]
    fetch = lambda name, at: f"const real {name} = {name}s[m * {name}_outer + {at} * {name}_inner];"
    load, clear, flush, store = [fetch(name, "j") for name in columns], [], [], []
    step = [fetch(name, "t") for name in rows]
    step += _statements(program)
    # A later band first fills its delays from the rows above it.
    delays = [f"past{i} = {name};" for i, name in enumerate(program.left) if i not in program.running]
    warm_up = [*step, *delays] if delays else []
    for i, name in enumerate(program.left):
        load.append(f"real past{i} = fresh ? (real) 0 : carried[{i} * size + at];")
        step.append(f"past{i} = {name};")
        store.append(f"carried[{i} * size + at] = past{i};")
    for i, (name, largest) in enumerate(program.per_column):
        load.append(f"real total{i} = {_number(-math.inf if largest else 0)};")
        clear += [] if largest else [f"real part{i} = 0;"]
        step.append(f"total{i} = larger(total{i}, (real) {name});" if largest else f"part{i} += {name};")
        flush += [] if largest else [f"total{i} += part{i};"]
        store.append(f"out[{i} * size + at] = total{i};")
    for i, name in enumerate(leaves(program.totals.by_row)):
        step += [
            f"real across{i} = inside ? {name} : (real) 0;",
            f"for (int by = {WARP // 2}; by; by /= 2) "
            f"across{i} += __shfl_down_sync(0xffffffffu, across{i}, by);",
            f"if (!lane) by_row[(({i} * members + m) * warps + strip) * rows + t] += across{i};",
        ]
    for i, name in enumerate(leaves(program.totals.by_run)):
        run, runs = program.run, f"((rows + {program.run - 1}) / {program.run})"
        load.append(f"real run{i} = 0;")
        step += [
            f"run{i} += {name};",
            f"if ((t + 1) % {run} == 0 || t + 1 == rows) {{",
            f"if (inside) by_run[(({i} * members + m) * {runs} + t / {run}) * columns + j] = run{i};",
            f"run{i} = 0; }}",
        ]
    parts = {"load": load, "clear": clear, "warm_up": warm_up, "step": step, "flush": flush, "store": store}
    return _TEMPLATE.format(
        include="#include <cuda_fp16.h>" if cell == "float16" else "",
        convert="(real) __half2float" if cell == "float16" else "(real)",
        real=TYPES[real],
        cell=TYPES[cell],
        larger=LARGER,
        endless=_endless(real),
        parameters="".join(
            f", const real* __restrict__ {n}s, whole {n}_outer, whole {n}_inner" for n in rows + columns
        ),
        warp=WARP,
        summed=_SUMMED,
        delays=len(delays),
        together=4 if len(program.lines) <= _LONG_STEP else 2,
        **{name: "\n".join(lines) for name, lines in parts.items()},
    )
