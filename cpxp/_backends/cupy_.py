"""CuPy, on an NVIDIA GPU."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import cupy
import numpy as np
from array_api_compat import cupy as xp

from .base import Backend, mixed_seed
from .pieces import Array


@dataclass(frozen=True)
class CuPy(Backend):
    name: ClassVar[str] = "cupy"

    def array(self, host: Any, dtype: Any = None) -> Array:
        with self.device:
            return cupy.asarray(host, dtype=self.dtype if dtype is None else dtype)

    def to_host(self, a: Array) -> np.ndarray:
        return cupy.asnumpy(a)

    def holds(self, a: Array) -> bool:
        return isinstance(a, cupy.ndarray)

    def free_memory(self) -> int:
        with self.device:
            return int(self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes())

    @functools.cached_property
    def budget(self) -> int:
        # Read once, so that every pass of a call cuts the same blocks.
        return self.free_memory() // 2 if self.memory is None else self.memory

    @property
    def on_cpu(self) -> bool:
        return False

    def multiplies_in_place(self, a: Array) -> bool:
        return bool(a.dtype == self.dtype and (a.flags.c_contiguous or a.flags.f_contiguous))

    def log_ndtr(self, a: Array) -> Array:
        from cupyx.scipy.special import log_ndtr

        return log_ndtr(a)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        with self.device:  # CuPy's creation functions ignore `device=`
            yield

    def generator(self, key: Any) -> Any:
        return cupy.random.default_rng(mixed_seed(key))


def devices() -> list[str]:
    count = cupy.cuda.runtime.getDeviceCount()
    if not count:
        raise RuntimeError("no CUDA device was found")
    return [f"cuda:{i} {cupy.cuda.runtime.getDeviceProperties(i)['name'].decode()}" for i in range(count)]


def make(like: Any, double: bool, memory: int | None) -> Backend:
    if like is None:
        devices()
    device = cupy.cuda.Device() if like is None else like.device
    return CuPy(xp, device, cupy.float64 if double else cupy.float32, memory)
