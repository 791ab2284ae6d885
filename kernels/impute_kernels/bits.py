"""Operations on bitsets that Numba lacks, in portable LLVM rather than any one instruction set."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8  # 64-bit words that `keep_between` handles at once


@intrinsic
def lowest_bit(context: Any, word: Any) -> Any:
    """The position of the lowest set bit of a non-zero word."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 1))

    return types.uint64(types.uint64), build


@intrinsic
def count_bits(context: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), build


@intrinsic
def keep_between(context: Any, mask: Any, at: Any, table: Any, low: Any, high: Any) -> Any:
    """`mask[at:] &= table[low:] ^ table[high:]`, over LANES words, as one vector operation."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def vector_at(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array])
            word = builder.gep(data.data, [arguments[index]])
            return builder.bitcast(word, ir.VectorType(ir.IntType(64), LANES).as_pointer())

        target = vector_at(0, 1)
        below, above = (builder.load(vector_at(2, index), align=8) for index in (3, 4))
        kept = builder.and_(builder.load(target, align=8), builder.xor(below, above))
        builder.store(kept, target, align=8)
        return context.get_dummy_value()

    return types.none(mask, types.int64, table, types.int64, types.int64), build
