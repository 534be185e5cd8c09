"""Run by test_sharding.py, since the devices must be set up before JAX starts.

With no arguments it uses four devices. With a port and a rank it is one of two processes.
"""

import math
import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import cpxp

ROWS, COLUMNS = 200, 2000


def job(x, method):
    fit = cpxp.locate(x, method=method)
    return fit.tau, *fit.confidence_interval(), fit.jump_size, fit.support.sum(axis=-1)


def check(x, mesh, spec, method):
    """Compare with NumPy, and return the most numbers that one collective carries."""
    placed = jax.make_array_from_callback(x.shape, NamedSharding(mesh, spec), lambda index: x[index])
    compiled = jax.jit(job, static_argnums=1).lower(placed, method).compile()
    for ours, expected in zip(compiled(placed), job(x, method), strict=True):
        for shard in ours.addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(expected)[shard.index], rtol=1e-3)
    collectives = re.findall(r"= (.*?) (?:all-\w+|all-to-all|collective-\w+)[-\w]*\(", compiled.as_text())
    shapes = [shape for result in collectives for shape in re.findall(r"\[([\d,]*)\]", result)]
    return max((math.prod(int(n) for n in shape.split(",") if n) for shape in shapes), default=0)


def main():
    x = cpxp.simulate(T=ROWS, p=COLUMNS, scale=3, n_factors=1, size=4, rng=0, dtype="float32").x
    by_column = PartitionSpec(None, "d")
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, int(sys.argv[2]), **options)
        assert jax.device_count() == 2
        # One host is all but full, and must still compile the program that the other does.
        cpxp._backends.room.free_host_memory = lambda: (2**21, 2**34)[jax.process_index()]
        assert 0 < check(x[0], Mesh(jax.devices(), ("d",)), by_column, "plugin") < x[0].size / 50
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        automatic, explicit = Mesh(jax.devices(), ("d",)), jax.make_mesh((4,), ("d",))
        # The default method exchanges a few hundred whole columns, however many there are.
        wide = cpxp.simulate(T=ROWS, p=8 * COLUMNS, scale=3, n_factors=1, rng=0, dtype="float32").x
        for data, mesh, method in ((x[0], automatic, "plugin"), (wide, explicit, "adaptive")):
            assert 0 < check(data, mesh, by_column, method) < data.size / 50
        for mesh, method in ((automatic, "plugin"), (explicit, "plugin")):
            assert check(x, mesh, PartitionSpec("d"), method) < x[0].size / 50
        plain = cpxp.locate(jax.device_put(x[0], NamedSharding(explicit, by_column)), method="plugin")
        assert plain.shift.sharding.shard_shape(plain.shift.shape) == (COLUMNS // 4,)
        assert int(plain.tau) == cpxp.locate(x[0], method="plugin").tau
    print("agreed")


main()
