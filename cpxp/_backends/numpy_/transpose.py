"""The inner step of copying column-major data into rows."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_AHEAD = 8  # columns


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
