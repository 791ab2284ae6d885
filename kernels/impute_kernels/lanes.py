"""Vector instructions that the compiler would not choose by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    """Emit a vector that has the value in every lane."""
    empty, lane = ir.VectorType(value.type, lanes)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, lane(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(lane, lanes)(None))


@intrinsic(prefer_literal=True)
def add_lanes(typing: Any, target: Any, to: Any, source: Any, of: Any, lanes: Any) -> Any:
    """Do `target[to] += source[of]` in one vector addition. Both are contiguous, `lanes` wide."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.get_data_type(target.dtype)
        vector = ir.VectorType(element, lanes.literal_value)

        def address(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, arguments[k])
            place = context.cast(builder, arguments[k + 1], signature.args[k + 1], types.int64)
            first = builder.mul(place, ir.Constant(ir.IntType(64), lanes.literal_value))
            return builder.bitcast(builder.gep(array.data, [first]), vector.as_pointer())

        sums, terms = address(0), address(2)
        total = builder.fadd(builder.load(sums, align=4), builder.load(terms, align=4))
        builder.store(total, sums, align=4)
        return context.get_dummy_value()

    return types.none(target, to, source, of, lanes), build
