"""The host: its memory, its cores, and arrays that are read from it block by block."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator, Sequence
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


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Cores:
    """Lends the BLAS library's threads to our own workers, and hands them back after the last borrower."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._borrowers = 0
        self._limit: Any = None
        self._count = 1

    def count(self) -> int:
        """As many workers as BLAS may use, so `OMP_NUM_THREADS` and its kin govern both."""
        if not self._borrowers:
            threads = [library.num_threads for library in _blas().lib_controllers]
            self._count = min(max(threads, default=os.cpu_count() or 1), 16)
        return self._count

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        with self._lock:
            if not self._borrowers:
                self.count()
                self._limit = _blas().limit(limits=1)
            self._borrowers += 1
        try:
            yield
        finally:
            with self._lock:
                self._borrowers -= 1
                if not self._borrowers:
                    self._limit.restore_original_limits()


cores = _Cores()


def spread_out(turns: Iterator[int], workers: int) -> None:
    """Confine the calling worker to its own share of the cores.

    Left alone, Linux gathers threads that hand the GIL to each other on one core, which halves the speed.
    """
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[next(turns) :: workers])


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
        if np.ma.isMaskedArray(block):
            block = np.ma.filled(block.astype(self.dtype), np.nan)
        with np.errstate(over="ignore"):  # an overflow is reported later, with its position
            return np.asarray(block, dtype=self.dtype)
