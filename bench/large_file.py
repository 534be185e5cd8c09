"""Locate a change in an 8 GB .npy file, and watch the private memory. The file is written, then removed."""

import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import report
from timing import clear_change

import cpxp

_ROWS, _TAU, _PIECE = 200, 80, 50_000


def _write(path: Path, columns: int) -> None:
    out = np.lib.format.open_memmap(path, "w+", np.float32, (_ROWS, columns))
    out[:, :_PIECE] = clear_change(_ROWS, _PIECE, "float32")
    for start in range(_PIECE, columns, _PIECE):
        out[:, start : start + _PIECE] = cpxp.simulate(
            T=_ROWS, p=_PIECE, scale=0, rho=0, rng=start, dtype="float32"
        ).x
    out.flush()


def _private_bytes() -> int:
    """Pages of the mapped file are shared, and the system may drop them at any time."""
    info = psutil.Process().memory_info()
    return int(info.rss - getattr(info, "shared", 0))


def _watched(path: Path, method: str) -> list[str]:
    done, samples = threading.Event(), [_private_bytes()]

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(_private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    fit = cpxp.locate(np.load(path, mmap_mode="r"), method=method)
    fit.confidence_interval()
    done.set()
    if abs(int(fit.tau) - _TAU) > 2:
        raise SystemExit(f"{method} gave {fit.tau} where the truth is {_TAU}.")
    return [f"`{method}`", f"{time.perf_counter() - began:.1f} s", f"{max(samples) / 1e9:.2f} GB"]


def main() -> None:
    args = report.parser(__doc__).parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    columns = 2 * _PIECE if args.quick else 10**7
    with tempfile.TemporaryDirectory(dir=args.out) as folder:
        _write(path := Path(folder) / "large.npy", columns)
        rows = [_watched(path, method) for method in ("plugin", "adaptive")]
        title = f"{_ROWS} × {columns:,} float32, {path.stat().st_size / 1e9:.2g} GB"
    report.publish(args.out, "large-file", report.table([title, "time", "peak private memory"], rows))


if __name__ == "__main__":
    main()
