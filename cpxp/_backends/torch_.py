"""PyTorch, on the tensor's own device."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from array_api_compat import torch as compat

from .base import Backend
from .kernels import Kernels
from .pieces import Array
from .room import Room
from .streams import Streams, mixed_seed


class _Kernels(Kernels):
    def cumsum(self, a: Array, axis: int = -1) -> Array:
        return torch.cumsum(a, axis)  # accumulates in double on a CPU, and as a tree on a GPU

    def put(self, a: Array, indices: Array, values: Array) -> Array:
        return a.scatter(-1, indices, values)

    def multiplies_in_place(self, a: Array) -> bool:
        return bool(a.dtype == self.b.dtype and min(a.stride()[-2:]) == 1)

    def log_ndtr(self, a: Array) -> Array:
        return torch.special.log_ndtr(a)


class _Room(Room):
    @property
    def on_cpu(self) -> bool:  # type: ignore[override]
        return bool(self.b.device.type == "cpu")

    def free_memory(self) -> int:
        if self.b.device.type == "cuda":
            idle = torch.cuda.memory_reserved(self.b.device) - torch.cuda.memory_allocated(self.b.device)
            return int(torch.cuda.mem_get_info(self.b.device)[0] + idle)
        return super().free_memory()


class _Streams(Streams):
    def generator(self, key: Any) -> Any:
        return torch.Generator(device=self.b.device).manual_seed(mixed_seed(key))

    def draw(self, kind: str, key: Any, shape: tuple[int, ...]) -> Array:
        out = torch.empty(shape, dtype=self.b.dtype, device=self.b.device)
        return getattr(out, f"{kind}_")(generator=self.generator(key))


@dataclass(frozen=True)
class Torch(Backend):
    name: ClassVar[str] = "torch"

    @cached_property
    def kernels(self) -> Kernels:
        return _Kernels(self)

    @cached_property
    def random(self) -> Streams:
        return _Streams(self)

    @cached_property
    def room(self) -> Room:
        return _Room(self)

    def array(self, host: Any, dtype: Any = None) -> Array:
        if isinstance(host, np.ndarray):  # torch takes neither read-only arrays nor negative strides
            host = np.require(host, requirements=["C", "W"])
        return torch.as_tensor(host, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def to_host(self, a: Array) -> np.ndarray:
        a = a.detach().cpu()
        return (a.float() if a.dtype == torch.bfloat16 else a).numpy()

    def holds(self, a: Array) -> bool:
        return isinstance(a, torch.Tensor)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # A recorded graph would keep every block alive, and autocast would halve the products' precision.
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            yield


def devices() -> list[str]:
    return ["cpu", *(f"cuda:{i} {torch.cuda.get_device_name(i)}" for i in range(torch.cuda.device_count()))]


def make(like: Any, double: bool, memory: int | None) -> Backend:
    default = "cuda" if like is None and torch.cuda.is_available() else "cpu"
    device = torch.device(default) if like is None else like.device
    if device.type == "mps":
        raise RuntimeError(
            "Apple's MPS device is not supported: it lacks float64, eigh and log_ndtr. Pass x.cpu()."
        )
    return Torch(compat, device, torch.float64 if double else torch.float32, memory)
