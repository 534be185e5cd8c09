"""JAX meshes with explicit axes, on which a product over a sharded axis is an error."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec


def call_on_auto_axes(call: Callable[..., Any], mesh: Any, arrays: tuple[Any, ...]) -> Any:
    """Let the compiler place the work, then shard each result as the first argument is sharded."""
    first = jax.tree.leaves(arrays)[0]
    names = tuple(jax.typeof(first).sharding.spec)
    sharded = {size: name for size, name in zip(first.shape, names, strict=False) if name is not None}

    def like_the_input(result: Any) -> PartitionSpec:
        unused = dict(sharded)
        return PartitionSpec(*(unused.pop(size, None) for size in result.shape))

    plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        shapes = jax.eval_shape(call, *plain)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(call, out_sharding=jax.tree.map(like_the_input, shapes))(*arrays)
