"""Operations on bitsets that Numba lacks, in portable LLVM rather than any one instruction set."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8  # 64-bit words that `intersect` handles at once


@intrinsic
def lowest_bit(context: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a word, or 64 if it has none."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 0))

    return types.uint64(types.uint64), build


@intrinsic
def count_bits(context: Any, word: Any) -> Any:
    """Return the number of set bits in a word."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), build


@intrinsic
def intersect(context: Any, mask: Any, at: Any, table: Any, starts: Any, query: Any) -> Any:
    """Set LANES words of `mask`, from `at`, and return a bit for each of them that is not 0.

    They are the AND over j of `table[at + starts[j, query]:]`, which stays in a vector register.
    """
    words = ir.VectorType(ir.IntType(64), LANES)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask, table, starts = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
        )
        at, query = arguments[1], arguments[4]

        def words_of(array: Any, start: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [start]), words.as_pointer())

        kept = cgutils.alloca_once_value(builder, words([-1] * LANES))
        with cgutils.for_range(builder, builder.extract_value(starts.shape, 0)) as loop:
            place = [loop.index, query]
            start = cgutils.get_item_pointer(context, builder, signature.args[3], starts, place)
            first = builder.add(builder.sext(builder.load(start), at.type), at)
            bitset = builder.load(words_of(table, first), align=8)
            builder.store(builder.and_(builder.load(kept), bitset), kept)
        builder.store(builder.load(kept), words_of(mask, at), align=8)
        nonzero = builder.icmp_unsigned("!=", builder.load(kept), words(None))
        return builder.zext(builder.bitcast(nonzero, ir.IntType(LANES)), ir.IntType(64))

    return types.uint64(mask, types.int64, table, starts, types.int64), build
