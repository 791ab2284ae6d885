"""The product kernel, for a contiguous range of donors or for listed pairs, in portable LLVM.

Numba vectorises only an innermost loop, so it would pass each donor's weight through memory once
a coordinate. Here the loop over the coordinates is the inner one, and weights stay in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from impute_kernels.lanes import broadcast

WIDTH = 32  # donors at a time, which fill several registers whose multiplications overlap
PAIRS, COORDINATES = 8, 8  # at a time, where the pairs are listed one by one
DONOR_BITS = 12  # A listed pair is its query, shifted left by this many bits, plus its donor.

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ("contract",)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)


def _where(builder: Any, condition: Any, lanes: Any) -> Any:
    """The lanes that meet the condition, and 0 in the others."""
    return builder.select(condition, lanes, lanes.type(None))


def _total(builder: Any, lanes: Any) -> Any:
    name, double = f"llvm.vector.reduce.fadd.v{WIDTH}f64", ir.DoubleType()
    add = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(double, [double, _FLOATS]), name
    )
    return builder.call(add, [double(0), lanes], fastmath=("reassoc",))


def _shuffled(builder: Any, left: Any, right: Any, places: range) -> Any:
    """These lanes of the two vectors, laid end to end."""
    return builder.shuffle_vector(
        left, right, ir.VectorType(ir.IntType(32), len(places))([*places])
    )


def _joined(builder: Any, vectors: list[Any]) -> Any:
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    left, right = _joined(builder, vectors[:half]), _joined(builder, vectors[half:])
    return _shuffled(builder, left, right, range(2 * left.type.count))


def _kernel(builder: Any, u: Any, polynomial: list[Any]) -> Any:
    """Emit K(u) by Horner's rule, or 0 where |u| > 1.

    The coefficients are in t = 2u² − 1. Working in t / 2 is as exact, and saves a doubling.
    """
    half_t = _multiply_add(builder, u, u, u.type(-0.5))
    rising = [builder.fmul(c, c.type(2.0**power)) for power, c in enumerate(polynomial[::-1])]
    value = broadcast(builder, rising.pop(), u.type.count)
    while rising:
        value = _multiply_add(
            builder, value, half_t, broadcast(builder, rising.pop(), u.type.count)
        )
    return _where(builder, builder.fcmp_ordered("<=", half_t, u.type(0.5)), value)


@intrinsic
def range_sums(
    context: Any, donors: Any, values: Any, query: Any, start: Any, stop: Any, polynomial: Any
) -> Any:
    """Return ΣK·value and ΣK over the donors from `start` to `stop`, and up to WIDTH more.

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

        def differences(j: Any, at: Any) -> Any:
            centre = load(cgutils.get_item_pointer(context, builder, signature.args[2], query, [j]))
            x = floats_of(donors, builder.add(builder.mul(j, count), at))
            return builder.fsub(x, broadcast(builder, centre, WIDTH))

        weight, numerator, denominator = (
            cgutils.alloca_once_value(builder, _FLOATS(None)) for _ in range(3)
        )
        with cgutils.for_range_slice(builder, start, stop, width) as (wanted, _):
            # The last step backs up to stay in the array, and gives its repeats no weight.
            final = builder.sub(count, width)
            at = builder.select(builder.icmp_signed("<", wanted, final), wanted, final)
            repeats = broadcast(
                builder, builder.sitofp(builder.sub(wanted, at), ir.DoubleType()), WIDTH
            )
            is_new = builder.fcmp_ordered(">=", _FLOATS([*map(float, range(WIDTH))]), repeats)
            store(_where(builder, is_new, _FLOATS(1.0)), weight)
            with cgutils.for_range(builder, dims) as loop:
                factor = _kernel(builder, differences(loop.index, at), polynomial)
                store(builder.fmul(load(weight), factor), weight)
            store(
                _multiply_add(builder, load(weight), floats_of(values, at), load(numerator)),
                numerator,
            )
            store(builder.fadd(load(denominator), load(weight)), denominator)
        sums = [_total(builder, load(lanes)) for lanes in (numerator, denominator)]
        return context.make_tuple(builder, signature.return_type, sums)

    pair = types.UniTuple(types.float64, 2)
    return pair(donors, values, query, types.int64, types.int64, polynomial), build


@intrinsic
def scale_weights(
    context: Any, weights: Any, pairs: Any, at: Any, donors: Any, queries: Any, dims: Any,
    polynomial: Any,
) -> Any:  # fmt: skip
    """Multiply PAIRS weights, from `at`, by their pairs' kernels in the first `dims` coordinates.

    `donors` and `queries` are contiguous, with a row of COORDINATES numbers for each point.
    """
    row, batch = (ir.VectorType(ir.DoubleType(), n) for n in (COORDINATES, PAIRS))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weights, pairs, donors, queries = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 1, 3, 4)
        )
        at, dims, polynomial = arguments[2], arguments[5], arguments[6]

        def row_of(points: Any, place: Any) -> Any:
            rows = builder.bitcast(points, row.as_pointer())
            return builder.load(builder.gep(rows, [place]), align=8)

        def differences(k: int) -> Any:
            pair = builder.load(builder.gep(pairs, [builder.add(at, at.type(k))]))
            pair = builder.zext(pair, at.type)
            donor = row_of(donors, builder.and_(pair, at.type(2**DONOR_BITS - 1)))
            return builder.fsub(donor, row_of(queries, builder.lshr(pair, at.type(DONOR_BITS))))

        u = _joined(builder, [differences(k) for k in range(PAIRS)])
        factors = _kernel(builder, u, cgutils.unpack_tuple(builder, polynomial))
        dims = broadcast(builder, dims, u.type.count)
        is_used = builder.icmp_signed("<", dims.type([*range(COORDINATES)] * PAIRS), dims)
        factors = builder.select(is_used, factors, u.type(1.0))
        while (count := factors.type.count) > PAIRS:  # Multiply neighbours, down to one a pair.
            halves = (_shuffled(builder, factors, factors, range(k, count, 2)) for k in (0, 1))
            factors = builder.fmul(*halves)
        own = builder.bitcast(builder.gep(weights, [at]), batch.as_pointer())
        builder.store(builder.fmul(builder.load(own, align=8), factors), own, align=8)

    return types.void(weights, pairs, types.int64, donors, queries, types.int64, polynomial), build
