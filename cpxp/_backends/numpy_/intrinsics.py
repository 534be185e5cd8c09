"""Operations for the generated kernels. Each is a few instructions, and has no branch."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_AHEAD = 8  # columns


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


@intrinsic
def turn_square(_: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Copy 8 × 8 cells from an array whose columns are adjacent in memory to one whose rows are."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line = ir.VectorType(context.get_data_type(source.dtype), 8)

        def place(which: int, down: int, across: int) -> Any:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, args[which])
            index = [builder.add(args[2], args[2].type(down)), builder.add(args[3], args[3].type(across))]
            pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
            return builder.bitcast(pointer, line.as_pointer())

        lines = [builder.load(place(0, 0, j), align=1) for j in range(8)]
        # The processor does not foresee eight short runs. Asking beyond the array's end does no harm.
        word, address = ir.IntType(32), ir.IntType(8).as_pointer()
        asking = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        prefetch = cgutils.get_or_insert_function(builder.module, asking, "llvm.prefetch.p0")
        for j in range(_AHEAD, _AHEAD + 8):
            builder.call(prefetch, [builder.bitcast(place(0, 0, j), address), word(0), word(3), word(1)])
        halves = [ir.VectorType(word, 8)([h + i // 2 + i % 2 * 8 for i in range(8)]) for h in (0, 4)]
        for _ in range(3):  # three perfect shuffles transpose the square
            lines = [
                builder.shuffle_vector(lines[i], lines[i + 4], half) for i in range(4) for half in halves
            ]
        for t, cells in enumerate(lines):
            builder.store(cells, place(1, t, 0), align=1)
        return context.get_dummy_value()

    return types.void(source, target, types.intp, types.intp), emit
