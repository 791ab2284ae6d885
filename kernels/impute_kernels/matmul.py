"""A single-precision matrix product whose bits do not depend on the processor.

Training a network magnifies rounding errors, and BLAS rounds differently on each kind of
processor. Here every entry is one chain of fused multiply-adds, in the order of the inner index.
The width of the vectors then changes only how many entries are computed at once.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from impute_kernels.compiling import strict_jit
from impute_kernels.lanes import broadcast

# The product is built in tiles of this shape, whose running sums stay in registers.
_TILE_ROWS, _TILE_COLUMNS = 6, 32


@intrinsic
def _multiply_tile(typing: Any, left: Any, first_row: Any, panel: Any, tile: Any) -> Any:
    """Set `tile` to the rows of `left` from `first_row` on, times `panel`.

    Rows past the end of `left` repeat its last one.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix, right, out = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
        )
        n_rows, depth = cgutils.unpack_tuple(builder, matrix.shape)
        row_stride, column_stride = cgutils.unpack_tuple(builder, matrix.strides)
        index, last_row = n_rows.type, builder.sub(n_rows, n_rows.type(1))
        offsets = []
        for k in range(_TILE_ROWS):
            row = builder.add(arguments[1], index(k))
            row = builder.select(builder.icmp_signed("<", row, n_rows), row, last_row)
            offsets.append(builder.mul(row, row_stride))

        # Without AVX-512's 32 wide registers, the sums of only half a tile fit in them.
        has_avx512 = "+avx512f" in context.codegen().magic_tuple()[2]
        width = _TILE_COLUMNS if has_avx512 else _TILE_COLUMNS // 2
        vector = ir.VectorType(ir.FloatType(), width)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{width}f32"
        )

        def address(array: Any, row: Any, column: int) -> Any:
            place = builder.add(builder.mul(row, index(_TILE_COLUMNS)), index(column))
            return builder.bitcast(builder.gep(array.data, [place]), vector.as_pointer())

        for column in range(0, _TILE_COLUMNS, width):
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in offsets]
            with cgutils.for_range(builder, depth) as loop:
                factors = builder.load(address(right, loop.index, column), align=4)
                along = builder.mul(loop.index, column_stride)
                for offset, total in zip(offsets, sums, strict=True):
                    entry = cgutils.pointer_add(builder, matrix.data, builder.add(offset, along))
                    operands = broadcast(builder, builder.load(entry), width), factors
                    builder.store(
                        builder.call(multiply_add, [*operands, builder.load(total)]), total
                    )
            for k, total in enumerate(sums):
                builder.store(builder.load(total), address(out, index(k), column), align=4)
        return context.get_dummy_value()

    return types.none(left, types.intp, panel, tile), build


@strict_jit
def matmul(left: Any, right: Any) -> Any:
    """`left @ right`, for float32 matrices. Either may be a transposed view."""
    (n_rows, depth), n_columns = left.shape, right.shape[1]
    out = np.empty((n_rows, n_columns), np.float32)
    panel = np.zeros((depth, _TILE_COLUMNS), np.float32)
    tile = np.empty((_TILE_ROWS, _TILE_COLUMNS), np.float32)
    for first_column in range(0, n_columns, _TILE_COLUMNS):
        start = np.uint64(first_column)
        width = np.uint64(min(_TILE_COLUMNS, n_columns - first_column))
        if right.strides[0] < right.strides[1]:  # Read the matrix in the order of its memory.
            for j in range(width):
                for k in range(depth):
                    panel[k, j] = right[k, start + j]
        else:
            for k in range(depth):
                for j in range(width):
                    panel[k, j] = right[k, start + j]
        for first_row in range(0, n_rows, _TILE_ROWS):
            _multiply_tile(left, first_row, panel, tile)
            for i in range(min(_TILE_ROWS, n_rows - first_row)):
                for j in range(width):
                    out[np.uint64(first_row + i), start + j] = tile[i, j]
    return out
