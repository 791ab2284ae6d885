"""Kernel sums over a contiguous run of donors, in portable LLVM.

Numba vectorises only an innermost loop, so it would pass each donor's weight through memory once
a coordinate. Here the loop over the coordinates is the inner one, and weights stay in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 32  # donors at once: several registers, whose multiplications overlap

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ("contract",)


def _spread(builder: Any, value: Any) -> Any:
    """The value in every lane."""
    empty, lane = ir.VectorType(value.type, WIDTH)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, lane(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(lane, WIDTH)(None))


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)


def _where(builder: Any, condition: Any, lanes: Any) -> Any:
    """The lanes that meet the condition, and 0 in the others."""
    return builder.select(condition, lanes, _FLOATS(None))


def _total(builder: Any, lanes: Any) -> Any:
    name, double = f"llvm.vector.reduce.fadd.v{WIDTH}f64", ir.DoubleType()
    add = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(double, [double, _FLOATS]), name
    )
    return builder.call(add, [double(0), lanes], fastmath=("reassoc",))


def _kernel(builder: Any, u: Any, polynomial: list[Any]) -> Any:
    """Its coefficients are in t = 2u² − 1. Working in t / 2 is as exact, and saves a doubling."""
    half_t = _multiply_add(builder, u, u, _FLOATS(-0.5))
    rising = [builder.fmul(c, c.type(2.0**power)) for power, c in enumerate(polynomial[::-1])]
    value = _spread(builder, rising.pop())
    while rising:
        value = _multiply_add(builder, value, half_t, _spread(builder, rising.pop()))
    return _where(builder, builder.fcmp_ordered("<=", half_t, _FLOATS(0.5)), value)


@intrinsic
def run_sums(
    context: Any, donors: Any, values: Any, query: Any, start: Any, stop: Any, polynomial: Any
) -> Any:
    """ΣK·value and ΣK over the donors from `start` to `stop`, and up to WIDTH more.

    Those further ones must lie outside the window, and there must be WIDTH donors in all.
    """
    if donors.layout != "C" or values.layout != "C":
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        donors, values, query = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in range(3)
        )
        start, stop = arguments[3:5]
        polynomial = cgutils.unpack_tuple(builder, arguments[5])
        dims, count = cgutils.unpack_tuple(builder, donors.shape)
        load, store, width = builder.load, builder.store, count.type(WIDTH)

        def floats_of(array: Any, at: Any) -> Any:
            pointer = builder.gep(array.data, [at])
            return load(builder.bitcast(pointer, _FLOATS.as_pointer()), align=8)

        def gaps(j: Any, at: Any) -> Any:
            centre = load(cgutils.get_item_pointer(context, builder, signature.args[2], query, [j]))
            x = floats_of(donors, builder.add(builder.mul(j, count), at))
            return builder.fsub(x, _spread(builder, centre))

        weight, top, bottom = (cgutils.alloca_once_value(builder, _FLOATS(None)) for _ in range(3))
        with cgutils.for_range_slice(builder, start, stop, width) as (due, _):
            # The last step backs up to stay in the array, and gives its repeats no weight.
            final = builder.sub(count, width)
            at = builder.select(builder.icmp_signed("<", due, final), due, final)
            repeats = _spread(builder, builder.sitofp(builder.sub(due, at), ir.DoubleType()))
            is_new = builder.fcmp_ordered(">=", _FLOATS([*map(float, range(WIDTH))]), repeats)
            store(_where(builder, is_new, _FLOATS(1.0)), weight)
            with cgutils.for_range(builder, dims) as loop:
                factor = _kernel(builder, gaps(loop.index, at), polynomial)
                store(builder.fmul(load(weight), factor), weight)
            store(_multiply_add(builder, load(weight), floats_of(values, at), load(top)), top)
            store(builder.fadd(load(bottom), load(weight)), bottom)
        sums = [_total(builder, load(lanes)) for lanes in (top, bottom)]
        return context.make_tuple(builder, signature.return_type, sums)

    pair = types.UniTuple(types.float64, 2)
    return pair(donors, values, query, types.int64, types.int64, polynomial), build
