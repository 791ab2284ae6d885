"""Exact sums of a product kernel over box windows, without visiting the pairs outside them.

Donors come a tile at a time. For each coordinate, the tile keeps one bitset per bin: the donors
that a query in that bin may reach. The AND over the coordinates leaves little but the window.
"""

from typing import Any

import numpy as np

from impute_kernels.bits import LANES, count_bits, intersect, lowest_bit
from impute_kernels.compiling import clamp, inline, jit
from impute_kernels.product_kernel import (
    COORDINATES,
    DONOR_BITS,
    PAIRS,
    WIDTH,
    range_sums,
    scale_weights,
)

# The donors in a tile. One 64-bit word then has a bit for each word of a bitset, and all the
# bitsets fit in the L2 cache.
TILE = 2**DONOR_BITS
_BINS = 96  # for each coordinate
_BINNED_SDS = 2.5  # The bins cover this many standard deviations on either side of the mean.
_RADIUS = 1.0 + 1e-9  # The bins only shortlist donors, so their window errs on the wide side.
_QUERIES = 112  # This many queries are binned at a time, in vector loops.
_BATCH = 1024  # This many pairs are listed before the kernel is evaluated, so their work overlaps.
_UNROLL = 4  # This many bits are taken from a word without testing whether any are left.
# Where a window holds over this fraction of a range, and a few more, visiting all of it is cheaper.
_DENSE_FRACTION, _DENSE_MARGIN = 0.25, 8
_CARRY = np.array([0.0, 1.0])  # These multiply a running sum, to restart it or to carry it on.


@inline
def _bin(value: float, origin: float, density: float) -> int:
    return int(clamp((value - origin) * density, 0.0, _BINS - 1.0))


@inline
def _count(mask: Any, nonzero: Any) -> int:
    """Count the set bits in those words of `mask` whose own bit is set in `nonzero`."""
    count = 0
    while nonzero:
        count += count_bits(mask[lowest_bit(nonzero)])
        nonzero &= nonzero - np.uint64(1)
    return count


@inline
def _list_pairs(mask: Any, nonzero: Any, q: int, pairs: Any, start: int) -> None:
    """Write a pair with `q` for each set bit, from `start` on, and a few junk pairs after them.

    Bits are taken several at a time whether they are there or not, which is cheaper than the
    branch that the processor would guess wrong.
    """
    one, place = np.uint64(1), np.uint64(start)
    while nonzero:
        word = lowest_bit(nonzero)
        nonzero &= nonzero - one
        bits, at, base = mask[word], place, np.uint64(q << DONOR_BITS) + (word << np.uint64(6))
        place += np.uint64(count_bits(bits))
        while bits:
            for _ in range(_UNROLL):
                pairs[at] = base + lowest_bit(bits)
                bits &= bits - one
                at += one


@jit
def _aligned_zeros(count: int) -> Any:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    storage = np.zeros(count + 8)
    skip = (64 - np.int64(storage.ctypes.data) % 64) // 8
    return storage[skip : skip + count]


@jit
def _build_bitsets(donors: Any, table: Any, words: int, origin: Any, density: Any) -> None:
    """Choose each coordinate's bins, for the queries near these donors, and fill the bitsets."""
    dims, count = donors.shape
    ends = np.empty((2, count), np.uint32)
    for j in range(dims):
        x, total, squares = donors[j], 0.0, 0.0
        for i in range(count):
            total += x[i]
            squares += x[i] * x[i]
        mean = total / count
        half = np.sqrt(_RADIUS + _BINNED_SDS**2 * max(squares / count - mean * mean, 0.0))
        zero, scale, first = mean - half, _BINS / (2 * half), j * (_BINS + 1)
        origin[j], density[j] = zero, scale
        for i in range(count):
            ends[0, i] = (first + _bin(x[i] - _RADIUS, zero, scale)) * words
            ends[1, i] = (first + _bin(x[i] + _RADIUS, zero, scale) + 1) * words
        # A donor's bit is flipped where its bins begin and end, and then carried from bin to bin.
        for place in range(64):
            bit = np.uint64(1) << np.uint64(place)
            for i in range(place, count, 64):
                table[ends[0, i] + np.uint64(i >> 6)] ^= bit
                table[ends[1, i] + np.uint64(i >> 6)] ^= bit
        for b in range(first, first + _BINS):
            below, above = table[b * words : (b + 1) * words], table[(b + 1) * words :]
            for word in range(words):
                above[word] ^= below[word]


@jit
def _donor_ranges(x: Any, origin: float, density: float) -> Any:
    """Return, for each bin, the start and stop of the sorted donors `x` that it may reach."""
    ranges = np.zeros((_BINS + 1, 2), np.int64)
    for value in x:
        ranges[_bin(value + _RADIUS, origin, density) + 1, 0] += 1
        ranges[_bin(value - _RADIUS, origin, density), 1] += 1
    for b in range(_BINS):
        ranges[b + 1, 0] += ranges[b, 0]
        ranges[b + 1, 1] += ranges[b, 1]
    return ranges


@jit
def _find_starts(
    queries: Any, start: int, count: int, origin: Any, density: Any, words: int, starts: Any
) -> None:
    """Set `starts` to where in the table each coordinate's bitset lies, for `count` queries."""
    for j in range(queries.shape[0]):
        x, found = queries[j, start : start + count], starts[j]
        first, zero, scale = j * (_BINS + 1), origin[j], density[j]
        for k in range(count):
            found[k] = (first + _bin(x[k], zero, scale)) * words


@jit
def _empty_rows(dims: int, count: int) -> Any:
    """Return room for points with their coordinates side by side, COORDINATES at a time."""
    parts = (dims + COORDINATES - 1) // COORDINATES
    return _aligned_zeros(parts * count * COORDINATES).reshape((parts, count, COORDINATES))


@jit
def _transpose_into(points: Any, start: int, count: int, rows: Any) -> None:
    """Transpose `count` points, from `start` on, into an array from `_empty_rows`."""
    for j in range(points.shape[0]):
        x, part, place = points[j, start : start + count], rows[j // COORDINATES], j % COORDINATES
        for k in range(count):
            part[k, np.uint64(place)] = x[k]


@jit
def _sum_pairs(
    donors: Any, values: Any, queries: Any, dims: int, polynomial: Any, pairs: Any, count: int,
    weights: Any, sums: Any,
) -> None:  # fmt: skip
    """Set the sums of the queries in the first `count` pairs, which hold all their donors."""
    pairs[count : count + PAIRS] = 0
    weights[: count + PAIRS] = 1.0
    for part in range(len(donors)):
        donor_rows, query_rows = donors[part], queries[part]
        left = dims - part * COORDINATES
        for at in range(0, count, PAIRS):
            scale_weights(weights, pairs, at, donor_rows, query_rows, left, polynomial)
    # The totals stay in registers, and start afresh without a branch.
    numerator, denominator, last = 0.0, 0.0, np.uint32(0)
    for k in range(count):
        query, donor = np.uint32(pairs[k] >> DONOR_BITS), np.uint32(pairs[k] & (TILE - 1))
        carry, last = _CARRY[np.uint8(query == last)], query
        numerator = carry * numerator + weights[k] * values[donor]
        denominator = carry * denominator + weights[k]
        sums[query, 0], sums[query, 1] = numerator, denominator


@jit
def sum_tile(
    donors: Any, values: Any, axis: int, queries: Any, start: int, polynomial: Any, sums: Any
) -> None:
    """Put ΣK·value and ΣK over at most TILE donors in the zeros `sums[i]`, for query `start + i`.

    Donors and queries are (coordinates, points), in units of the bandwidth. The donors are
    sorted along coordinate `axis`.
    """
    dims, count = donors.shape
    words = (count + 64 * LANES - 1) // (64 * LANES) * LANES
    storage = _aligned_zeros((dims * (_BINS + 1) + 1) * words).view(np.uint64)
    mask, table = storage[:words], storage[words:]
    origin, density = np.empty(dims), np.empty(dims)
    _build_bitsets(donors, table, words, origin, density)
    ranges = _donor_ranges(donors[axis], origin[axis], density[axis])
    donor_rows, query_rows = _empty_rows(dims, count), _empty_rows(dims, _QUERIES)
    _transpose_into(donors, 0, count, donor_rows)

    room = _BATCH + TILE + PAIRS
    pairs, weights = np.empty(room, np.uint32), _aligned_zeros(room)
    starts = np.empty((dims, _QUERIES), np.int32)
    for done in range(0, len(sums), _QUERIES):
        own, offset = sums[done : done + _QUERIES], start + done
        _find_starts(queries, offset, len(own), origin, density, words, starts)
        _transpose_into(queries, offset, len(own), query_rows)
        listed: Any = np.int64(0)  # A literal 0 would have `_sum_pairs` compiled a second time.
        for q in range(len(own)):
            b = _bin(queries[axis, offset + q], origin[axis], density[axis])
            first, last = ranges[b, 0], ranges[b, 1]
            nonzero = np.uint64(0)
            for at in range((first >> 6) & -LANES, (last + 63) >> 6, LANES):
                nonzero |= intersect(mask, at, table, starts, q) << np.uint64(at)
            near = _count(mask, nonzero)
            if count >= WIDTH and near > _DENSE_FRACTION * (last - first) + _DENSE_MARGIN:
                query = queries[:, offset + q]
                own[q, 0], own[q, 1] = range_sums(donors, values, query, first, last, polynomial)
                continue
            _list_pairs(mask, nonzero, q, pairs, listed)
            listed += near
            if listed >= _BATCH:
                _sum_pairs(
                    donor_rows, values, query_rows, dims, polynomial, pairs, listed, weights, own
                )
                listed = 0
        _sum_pairs(donor_rows, values, query_rows, dims, polynomial, pairs, listed, weights, own)
