import dataclasses

import numpy as np

from cpxp._backends import is_native, to_host

ROWS, COLUMNS, TAU = 90, 24, 35  # one shape for most tests, so that JAX compiles it once


def changing(seed=0, rows=ROWS, columns=COLUMNS, tau=TAU, jump=2.5, moved=4, batch=()):
    """Standard normal noise whose first columns rise at `tau`."""
    x = np.random.default_rng(seed).standard_normal((*batch, rows, columns))
    x[..., tau:, :moved] += jump
    return x


def in_units(x, seed=0):
    rng = np.random.default_rng(seed)
    return (x + rng.normal(0, 10, x.shape[-1])) * rng.lognormal(0, 1, x.shape[-1])


def ends(fit, *args, **options):
    return [to_host(end).tolist() for end in fit.confidence_interval(*args, **options)]


def arrays(result):
    named = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
    return {name: to_host(value) for name, value in named.items() if is_native(value)}


def assert_same(result, expected, tolerance=1e-6, member=()):
    """Every array agrees, to a share of its own largest entry."""
    for (name, ours), theirs in zip(arrays(result).items(), arrays(expected).values(), strict=True):
        if theirs.dtype.kind == "f":
            slack = tolerance * max(np.nanmax(np.abs(theirs), initial=0), 1)
            np.testing.assert_allclose(ours[member], theirs, rtol=0, atol=slack, err_msg=name)
        else:
            np.testing.assert_array_equal(ours[member], theirs, err_msg=name)
