"""What a GPU would be asked to do: CuPy's work, counted on the tests' stand-in, and its folds' registers."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import report

import cpxp

Job = tuple[str, np.ndarray, dict[str, str]]


def jobs(rows: int, columns: int) -> Iterator[Job]:
    """Ten columns step by 2 at row 90."""
    rng, step = np.random.default_rng(0), np.zeros((rows, columns), np.float32)
    z, step[90:, :10] = rng.standard_normal(step.shape, np.float32), 2
    factors = rng.standard_normal((rows, 3), np.float32) @ rng.standard_normal((3, columns), np.float32)
    dirty = np.where(rng.random(z.shape) < 0.05, np.nan, np.exp(0.7 * z) + factors)
    if rows < columns:
        yield "`plugin`", z + step, {"method": "plugin"}
    yield "clean", z + step, {}
    yield "lognormal noise", np.exp(0.7 * z) + step, {}
    yield "that, factors and 5% NaN", dirty + step, {"nan_policy": "omit"}


def counts(stand_in: Any, shapes: list[tuple[int, int]]) -> str:
    import cupy

    table = []
    for shape in shapes:
        for name, x, options in jobs(*shape):
            cpxp.locate(placed := cupy.asarray(x), **options)
            with stand_in.count() as found:
                if int(cpxp.locate(placed, **options).tau) != 90:
                    raise SystemExit(f"The change was missed in {name}.")
            passes = sorted({threads for threads, size in found.folds if size > x.nbytes / 2})
            threads = ", ".join(f"{count:,}" for count in passes)
            moved = f"{found.traffic / x.nbytes:.1f}"
            table.append(
                [f"{shape[0]:,} × {shape[1]:,}, {name}", found.launches, found.syncs, moved, threads]
            )
    return report.table(["`locate`, float32", "launches", "waits", "bytes moved", "threads in a pass"], table)


def registers(source: str) -> tuple[int, int]:
    """For each thread on an A100, and the bytes that it spills."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fold.cu").write_text(source, encoding="utf-8")
        command = ["nvcc", "--cubin", "-arch=sm_80", "-Xptxas", "-v", "fold.cu"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return int(re.findall(r"Used (\d+) registers", log)[0]), int(
        re.findall(r"(\d+) bytes spill stores", log)[0]
    )


def resources(programs: set[Any]) -> str:
    from cpxp._backends.cuda_source import fold_source

    table = []
    for real in ("float32", "float64"):
        used, spilt = np.transpose([registers(fold_source(code, real, real)) for code in programs])
        table.append(
            [real, len(used), int(np.median(used)), used.max(), np.count_nonzero(spilt), spilt.max()]
        )
    header = ["folds", "kernels", "median registers", "most", "that spill", "most bytes spilt"]
    return report.table(header, table)


def main() -> None:
    args = report.parser(__doc__).parse_args()
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    stand_in = __import__("cupy_on_cpu")  # before anything imports CuPy
    from cpxp._backends import cupy_

    with mock.patch.object(cupy_, "fold_source", wraps=cupy_.fold_source) as printed:
        tables = [counts(stand_in, [(256, 2000)] if args.quick else [(256, 100_000), (20_000, 300)])]
    if shutil.which("nvcc") and not args.quick:
        tables.append(resources({call.args[0] for call in printed.call_args_list}))
    report.publish(args.out, "counts", *tables)


if __name__ == "__main__":
    main()
