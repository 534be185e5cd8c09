"""PyTorch, on the tensor's own device."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from array_api_compat import torch as xp

from .base import Backend, mixed_seed
from .pieces import Array


@dataclass(frozen=True)
class Torch(Backend):
    name: ClassVar[str] = "torch"

    def array(self, host: Any, dtype: Any = None) -> Array:
        if isinstance(host, np.ndarray):  # torch takes neither read-only arrays nor negative strides
            host = np.require(host, requirements=["C", "W"])
        return torch.as_tensor(host, dtype=self.dtype if dtype is None else dtype, device=self.device)

    def to_host(self, a: Array) -> np.ndarray:
        a = a.detach().cpu()
        return (a.float() if a.dtype == torch.bfloat16 else a).numpy()

    def holds(self, a: Array) -> bool:
        return isinstance(a, torch.Tensor)

    def free_memory(self) -> int:
        if self.device.type == "cuda":
            return int(torch.cuda.mem_get_info(self.device)[0])
        return super().free_memory()

    @functools.cached_property
    def budget(self) -> int:
        return self.free_memory() // 2 if self.memory is None else self.memory

    @property
    def on_cpu(self) -> bool:
        return bool(self.device.type == "cpu")

    def cumsum(self, a: Array, axis: int = -1) -> Array:
        return torch.cumsum(a, axis)  # accumulates in double on a CPU, and as a tree on a GPU

    def multiplies_in_place(self, a: Array) -> bool:
        return bool(a.dtype == self.dtype and min(a.stride()[-2:]) == 1)

    def log_ndtr(self, a: Array) -> Array:
        return torch.special.log_ndtr(a)

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        return torch.no_grad()  # a recorded graph would keep every block alive

    def generator(self, key: Any) -> Any:
        return torch.Generator(device=self.device).manual_seed(mixed_seed(key))

    def draw(self, kind: str, key: Any, shape: tuple[int, ...]) -> Array:
        out = torch.empty(shape, dtype=self.dtype, device=self.device)
        return getattr(out, f"{kind}_")(generator=self.generator(key))


def devices() -> list[str]:
    return ["cpu", *(f"cuda:{i} {torch.cuda.get_device_name(i)}" for i in range(torch.cuda.device_count()))]


def make(like: Any, double: bool, memory: int | None) -> Backend:
    default = "cuda" if like is None and torch.cuda.is_available() else "cpu"
    device = torch.device(default) if like is None else like.device
    return Torch(xp, device, torch.float64 if double else torch.float32, memory)
