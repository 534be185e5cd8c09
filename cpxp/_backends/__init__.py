"""Layer 6: everything that differs between array libraries."""

from .base import Backend, InvalidData
from .pieces import Array, Parts, Window, tree_map
from .progress import progress
from .select import (
    BACKENDS,
    choose,
    describe,
    is_native,
    is_traced,
    register_pytree,
    to_host,
)

__all__ = [
    "BACKENDS",
    "Array",
    "Backend",
    "InvalidData",
    "Parts",
    "Window",
    "choose",
    "describe",
    "is_native",
    "is_traced",
    "progress",
    "register_pytree",
    "to_host",
    "tree_map",
]
