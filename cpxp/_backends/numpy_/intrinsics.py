"""Scalar operations for the generated kernels. Each is a single instruction or two, and has no branch."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def choose(_: Any, condition: Any, a: Any, c: Any) -> Any:
    return a(condition, a, a), lambda context, builder, signature, args: builder.select(*args)


def _extreme(comparison: str) -> Any:
    """As in NumPy, NaN wins."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, c = args
        ordinary = builder.select(builder.fcmp_ordered(comparison, c, a), c, a)
        return builder.select(builder.fcmp_unordered("uno", c, c), c, ordinary)

    return intrinsic(lambda _, a, c: (a(a, a), emit))


larger, smaller = _extreme(">"), _extreme("<")


@intrinsic
def add_in_any_order(_: Any, a: Any, c: Any) -> Any:
    """Only this sum may be reordered. Elsewhere that could undo the subtraction of a large offset."""
    return a(a, a), lambda context, builder, signature, args: builder.fadd(*args, flags=("reassoc", "nsz"))


@intrinsic
def from_half(_: Any, bits: Any) -> Any:
    """Half precision from its 16 bits, by integer arithmetic, which every processor has."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, real = ir.IntType(32), ir.FloatType()
        wide = builder.zext(args[0], word)
        size = builder.shl(builder.and_(wide, word(0x7FFF)), word(13))
        finite = builder.fmul(builder.bitcast(size, real), real(2.0**112))  # moves the exponent's bias
        special = builder.icmp_unsigned(">=", size, word(0x7C00 << 13))
        size = builder.select(special, builder.or_(size, word(0x7F800000)), builder.bitcast(finite, word))
        return builder.bitcast(
            builder.or_(size, builder.shl(builder.and_(wide, word(0x8000)), word(16))), real
        )

    return types.float32(types.uint16), emit
