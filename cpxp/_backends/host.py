"""The host: its memory, and arrays that are read from it block by block."""

import contextlib
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_ASSUMED_FREE = 2**32


def free_host_memory() -> int:
    """Bytes of memory that this process could still use."""
    try:
        lines = Path("/proc/meminfo").read_text().splitlines()
        free = next(int(line.split()[1]) * 1024 for line in lines if line.startswith("MemAvailable"))
    except (OSError, StopIteration):
        try:
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
        except (AttributeError, ValueError, OSError):
            return _ASSUMED_FREE
    with contextlib.suppress(OSError, ValueError):  # a container's limit, where there is one
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def is_sparse(x: Any) -> bool:
    return type(x).__module__.startswith("scipy.sparse")


def in_memory(block: Any) -> Any:
    """A slice of a lazy or sparse array as NumPy's. `np.asarray` would drop a Dask array's mask."""
    block = block.compute() if hasattr(block, "dask") and hasattr(block, "compute") else block
    return block.toarray() if is_sparse(block) else block


class HostArray:
    """Anything with a shape and slicing, read as NumPy blocks. Masked cells are read as NaN."""

    def __init__(self, data: Any, dtype: Any) -> None:
        self.data = data
        self.dtype = np.dtype(dtype)
        self.shape = tuple(int(n) for n in data.shape)
        chunks = getattr(data, "chunks", None) or [1] * len(self.shape)
        self.chunks = tuple(int(np.max(size)) for size in chunks)
        # File readers are seldom safe to call from several threads.
        self._lock = contextlib.nullcontext() if isinstance(data, np.ndarray) else threading.Lock()

    def read(self, spans: Sequence[tuple[Any, int]]) -> np.ndarray:
        """The block with the given (start, size) on each axis."""
        with self._lock:
            block = self.data[tuple(slice(int(start), int(start) + size) for start, size in spans)]
            block = in_memory(block)
        if np.ma.isMaskedArray(block):
            block = np.ma.filled(block.astype(self.dtype), np.nan)
        with np.errstate(over="ignore"):  # an overflow is reported later, with its position
            return np.asarray(block, dtype=self.dtype)
