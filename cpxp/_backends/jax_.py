"""JAX: the same control flow as the eager backends, expressed so that it compiles."""

import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .base import Backend, State, mixed_seed, seed_from
from .host import HostArray
from .pieces import Array, Parts, Window, tree_map


class _TracedWindow(Window):
    def _cut(self, a: Array, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(a, self.start, self.size, axis, allow_negative_indices=False)


@jax.custom_batching.custom_vmap
def _pooled(flags: Array) -> Array:
    """`flags`, or under `vmap` their union over the mapped axis, which keeps a `cond` a real branch."""
    return flags


@_pooled.def_vmap
def _pooled_rule(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _pooled(jnp.any(flags, axis=0)), False


_streams: weakref.WeakValueDictionary[int, HostArray] = weakref.WeakValueDictionary()
_handles = itertools.count()


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class _Stream:
    """A host array inside a compiled program. Its handle is data, so one program serves every file."""

    handle: Any
    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.handle,), (self.shape, self.chunks)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "_Stream":
        return cls(*leaves, *static)


def _stream(host: HostArray) -> _Stream:
    handle = next(_handles)
    _streams[handle] = host
    return _Stream(np.int32(handle), host.shape, host.chunks)


def _explicit_mesh(arrays: Any) -> Any:
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
            return mesh
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if mesh.explicit_axes else None


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(fn: Callable[..., Any], backend: Backend, options: Any, *arrays: Any) -> Any:
    def call(*arrays: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(backend, options, *arrays)

    mesh = _explicit_mesh(arrays)
    if mesh is None:
        return call(*arrays)
    from .jax_mesh import call_on_auto_axes

    return call_on_auto_axes(call, mesh, arrays)


@dataclass(frozen=True)
class Jax(Backend):
    name: ClassVar[str] = "jax"
    traces: ClassVar[bool] = True

    def as_index(self, a: Array) -> Array:
        return a.astype(int)

    def to_host(self, a: Array) -> np.ndarray:
        return np.asarray(a)

    def holds(self, a: Array) -> bool:
        return isinstance(a, jax.Array)

    def fetch(self, host: Any, windows: Sequence[Window]) -> Array:
        sizes = [w.size for w in windows]

        def read(handle: Any, *starts: Any) -> np.ndarray:
            return _streams[int(handle)].read(list(zip(starts, sizes, strict=True)))

        block = jax.ShapeDtypeStruct(tuple(sizes), self.dtype)
        return jax.pure_callback(read, block, host.handle, *(w.start for w in windows))

    def free_memory(self) -> int:
        stats = jax.local_devices()[0].memory_stats()
        if stats and "bytes_limit" in stats:
            return int(stats["bytes_limit"] - stats["bytes_in_use"])
        return super().free_memory()

    @property
    def on_cpu(self) -> bool:
        return bool(jax.default_backend() == "cpu")

    def cumsum(self, a: Array, axis: int = -1) -> Array:
        return jnp.cumsum(a, axis=axis)  # summed as a tree, so it does not drift

    def used_rows(self, weights: Array) -> Window:
        return Window.whole(weights.shape[-1])

    def log_ndtr(self, a: Array) -> Array:
        return jax.scipy.special.log_ndtr(a)

    def run(self, fn: Callable[..., State], options: Any, *arrays: Any) -> State:
        streamed = any(isinstance(a, HostArray) for a in arrays)
        result = _compiled(
            fn, self, options, *(_stream(a) if isinstance(a, HostArray) else a for a in arrays)
        )
        # The handle is only good while the caller still holds the host array.
        return jax.block_until_ready(result) if streamed else result

    def check(self, valid: Array) -> None:
        return None

    def possible(self, needed: Array) -> bool:
        return True

    def bound(self, value: Array, limit: int) -> int:
        return limit

    def either(self, needed: Array, general: Callable[[], State], shortcut: Callable[[], State]) -> State:
        return lax.cond(_pooled(jnp.any(needed)), general, shortcut)

    def repeat(
        self, step: Callable[[State], State], state: State, times: int, going: Callable[[State], Array] | None
    ) -> State:
        if going is None:
            return lax.fori_loop(0, times, lambda _, state: step(state), state)
        return lax.while_loop(
            lambda c: (c[0] < times) & _pooled(jnp.any(going(c[1]))),
            lambda c: (c[0] + 1, self.select(going(c[1]), step(c[1]), c[1])),
            (0, state),
        )[1]

    def tabulate(self, fn: Callable[[Any], Array], needed: Array, default: Array) -> Array:
        flags = _pooled(needed)
        return lax.map(lambda i: lax.cond(flags[i], fn, lambda _: default, i), jnp.arange(flags.shape[0]))

    def sweep(self, fn: Callable[[Window], Parts], size: int, step: int, axis: int = -1) -> Parts:
        if step >= size:
            return fn(Window.whole(size))
        count, rest = divmod(size, step)

        def blank(piece: Any) -> Array:
            shape = list(piece.shape)
            shape[axis] = size
            return jnp.zeros(shape, piece.dtype)

        def absorb(result: Parts, start: Any, part: Parts) -> Parts:
            def place(out: Array, piece: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(out, piece, start, axis % out.ndim)

            return Parts(
                tree_map(place, result.joined, part.joined),
                tree_map(jnp.add, result.summed, part.summed),
                tree_map(jnp.maximum, result.largest, part.largest),
            )

        # Jitted so that the shapes and the loop share one trace.
        block = jax.jit(lambda start: fn(_TracedWindow(start, step, size)))
        starts = jnp.arange(count) * step
        like = jax.eval_shape(block, starts[0])
        result = Parts(
            tree_map(blank, like.joined),
            tree_map(jnp.zeros_like, like.summed),
            tree_map(lambda a: jnp.full_like(a, -jnp.inf), like.largest),
        )
        result, _ = lax.scan(lambda out, start: (absorb(out, start, block(start)), None), result, starts)
        return absorb(result, size - rest, fn(Window(size - rest, rest, size))) if rest else result

    def window(self, start: Any, size: int, full: int) -> Window:
        return _TracedWindow(start, size, full)

    def columnwise(self, fn: Callable[[Window], Parts], columns: int, height: int) -> Parts:
        # The compiler fuses arithmetic, so only work that is large enough to strain memory is cut.
        step = max(6 * self.block // height, 256) if self.divisible else columns
        return self.sweep(fn, columns, self.even_step(columns, step))

    def even_step(self, size: int, step: int) -> int:
        # A remainder would be compiled separately.
        least = -(-size // step)
        return next((size // n for n in range(least, 2 * least + 1) if size % n == 0), step)

    def key(self, rng: Any) -> Any:
        if isinstance(rng, jax.Array):
            if jnp.issubdtype(rng.dtype, jax.dtypes.prng_key):
                return rng
            return jax.random.key(rng) if rng.ndim == 0 else jax.random.wrap_key_data(rng)
        seed = seed_from(rng)
        return jax.random.key(seed if seed < 2**31 else mixed_seed([seed]) % 2**31)

    def fold_in(self, key: Any, index: Any) -> Any:
        return jax.random.fold_in(key, index)

    def generator(self, key: Any) -> Any:
        return key

    def draw(self, kind: str, key: Any, shape: tuple[int, ...]) -> Array:
        return getattr(jax.random, kind)(key, shape, dtype=self.dtype)


def seed_from_key(rng: Array) -> int:
    words = jax.random.key_data(rng) if jnp.issubdtype(rng.dtype, jax.dtypes.prng_key) else rng
    return mixed_seed([int(word) for word in np.asarray(words).ravel()])


_registered: set[type] = set()
_registering = threading.Lock()


def register(cls: type) -> None:
    with _registering:
        if cls not in _registered:
            jax.tree_util.register_dataclass(cls)
            _registered.add(cls)


def is_traced(a: Any) -> bool:
    return isinstance(a, jax.core.Tracer)


def devices() -> list[str]:
    return [f"{d.platform}:{d.id} {d.device_kind}" for d in jax.devices()]


def make(like: Any, double: bool, memory: int | None) -> Backend:
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)
    # A tracer does not say how it is sharded, so with several devices it is taken to be.
    devices = 1 if like is None else jax.device_count() if is_traced(like) else len(like.sharding.device_set)
    return Jax(jnp, None, dtype, memory, divisible=devices == 1)
