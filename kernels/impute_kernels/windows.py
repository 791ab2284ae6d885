"""Exact sums of a product kernel over box windows, without visiting the pairs outside them.

Donors come a tile at a time. For each coordinate, the tile keeps one bitset per bin: the donors
that lie below that bin. Two of those, XORed, hold the donors near a query in that coordinate,
and the AND over the coordinates leaves little but the window itself.
"""

from typing import Any

import numpy as np

from impute_kernels.bits import LANES, count_bits, intersect, lowest_bit
from impute_kernels.compiling import clamp, inline, jit
from impute_kernels.runs import WIDTH, run_sums

TILE = 64 * 64  # donors: a word has a bit for each word of a bitset, and the bitsets fit level 2
_BINS = 64
_QUERIES = 112  # binned at a time, in vector loops
_BATCH = 1024  # pairs gathered before the kernel is evaluated on all of them in vector loops
_AT_ONCE = 4
_DENSE_SHARE = 0.25  # past this share of neighbours, it is cheaper to visit every donor
_REACH = 1.0 + 1e-9  # bins only shortlist, so they err on the wide side


@inline
def _kernel(u: float, polynomial: Any) -> float:
    """The kernel, given by its coefficients in t = 2u² − 1, which cancel far less than in u²."""
    t = 2.0 * u * u - 1.0
    value = 0.0
    for coefficient in polynomial:
        value = value * t + coefficient
    return value if t <= 1.0 else 0.0


@inline
def _bin(value: float, origin: float, density: float) -> int:
    return int(clamp((value - origin) * density, 0.0, _BINS - 1.0))


@inline
def _count(mask: Any, busy: Any) -> int:
    """The bits that are set in those words of `mask` which `busy` marks."""
    count = 0
    while busy:
        count += count_bits(mask[lowest_bit(busy)])
        busy &= busy - np.uint64(1)
    return count


@inline
def _list_pairs(mask: Any, busy: Any, q: int, pairs: Any, start: int) -> None:
    """Write (q, donor) for each set bit, from `start` on, and a few junk pairs after them.

    Bits are taken several at a time whether they are there or not, which is cheaper than the
    branch that the processor would guess wrong.
    """
    one, place = np.uint64(1), np.uint64(start)
    while busy:
        word = lowest_bit(busy)
        busy &= busy - one
        bits, at = mask[word], place
        place += np.uint64(count_bits(bits))
        while bits:
            for _ in range(_AT_ONCE):
                pairs[0, at], pairs[1, at] = q, (word << np.uint64(6)) + lowest_bit(bits)
                bits &= bits - one
                at += one


@jit
def _index(donors: Any, table: Any, words: int, origin: Any, density: Any, below: Any) -> None:
    """Fill the bitsets, each coordinate's binning, and the count of donors below each bin."""
    dims, count = donors.shape
    for j in range(dims):
        total, squares, low, high = 0.0, 0.0, np.inf, -np.inf
        for i in range(count):
            value = donors[j, i]
            total += value
            squares += value * value
            low, high = min(low, value), max(high, value)
        mean = total / count
        spread = 2.5 * np.sqrt(max(squares / count - mean * mean, 0.0))
        origin[j] = max(low, mean - spread)
        density[j] = _BINS / max(min(high, mean + spread) - origin[j], 1e-9)
        first = j * (_BINS + 1) * words
        for i in range(count):
            above = _bin(donors[j, i], origin[j], density[j]) + 1
            table[first + above * words + (i >> 6)] |= np.uint64(1) << np.uint64(i & 63)
            below[j, above] += 1
        for b in range(_BINS):
            below[j, b + 1] += below[j, b]
            for word in range(first + b * words, first + (b + 1) * words):
                table[np.uint64(word + words)] |= table[np.uint64(word)]


@jit
def _find_edges(
    queries: Any, start: int, origin: Any, density: Any, words: int, edges: Any
) -> None:
    """Where in the table the bitsets start that bound each window, for the next few queries."""
    for j in range(queries.shape[0]):
        x, low, high = queries[j, start : start + _QUERIES], edges[j, 0], edges[j, 1]
        first, zero, scale = j * (_BINS + 1), origin[j], density[j]
        for k in range(x.size):
            low[k] = (first + _bin(x[k] - _REACH, zero, scale)) * words
            high[k] = (first + _bin(x[k] + _REACH, zero, scale) + 1) * words


@jit
def _add_pairs(
    donors: Any, values: Any, queries: Any, polynomial: Any, pairs: Any, count: int, work: Any,
    sums: Any, start: int,
) -> None:  # fmt: skip
    """Add the first `count` listed (query, donor) pairs to the sums."""
    query, donor, gap, weight = pairs[0], pairs[1], work[0], work[1]
    for k in range(count):
        weight[k] = 1.0
    for j in range(donors.shape[0]):
        for k in range(count):
            gap[k] = donors[j, donor[k]] - queries[j, query[k]]
        for k in range(count):
            weight[k] *= _kernel(gap[k], polynomial)
    for k in range(count):
        row = np.uint64(query[k] - start)
        sums[row, 0] += weight[k] * values[donor[k]]
        sums[row, 1] += weight[k]


@jit
def _add_run(
    donors: Any, values: Any, query: Any, start: int, stop: int, polynomial: Any, sums: Any
) -> None:
    """Add a contiguous run of donors to the sums of one query."""
    numerator, denominator = run_sums(donors, values, query, start, stop, polynomial)
    sums[0] += numerator
    sums[1] += denominator


@jit
def add_tile(
    donors: Any, values: Any, axis: int, queries: Any, start: int, polynomial: Any, sums: Any
) -> None:
    """Add ΣK·value and ΣK over at most TILE donors to `sums[i]`, for the query `start + i`.

    Donors and queries are (coordinates, points), in units of the bandwidth. The donors are
    sorted along coordinate `axis`.
    """
    dims, count = donors.shape
    words = (count + 64 * LANES - 1) // (64 * LANES) * LANES
    storage = np.zeros(dims * (_BINS + 1) * words + words + LANES, np.uint64)
    aligned = storage[(64 - np.int64(storage.ctypes.data) % 64) // 8 :]
    mask, table = aligned[:words], aligned[words:]
    origin, density = np.empty(dims), np.empty(dims)
    below = np.zeros((dims, _BINS + 1), np.int64)
    _index(donors, table, words, origin, density, below)

    pairs = np.empty((2, _BATCH + TILE), np.uint32)
    work = np.empty((2, _BATCH + TILE))
    edges = np.empty((dims, 2, _QUERIES), np.int32)
    listed: Any = np.int64(0)  # a plain 0 would have `_add_pairs` compiled for it as well
    for q in range(start, start + len(sums)):
        slot = (q - start) % _QUERIES
        if slot == 0:
            _find_edges(queries, q, origin, density, words, edges)
        first = below[axis, _bin(queries[axis, q] - _REACH, origin[axis], density[axis])]
        last = below[axis, _bin(queries[axis, q] + _REACH, origin[axis], density[axis]) + 1]
        busy = np.uint64(0)
        for at in range((first >> 6) & -LANES, (last + 63) >> 6, LANES):
            busy |= intersect(mask, at, table, edges, slot) << np.uint64(at)

        near = _count(mask, busy)
        if count >= WIDTH and near > _DENSE_SHARE * (last - first) + 8:
            _add_run(donors, values, queries[:, q], first, last, polynomial, sums[q - start])
            continue
        _list_pairs(mask, busy, q, pairs, listed)
        listed += near
        if listed >= _BATCH:
            _add_pairs(donors, values, queries, polynomial, pairs, listed, work, sums, start)
            listed = 0
    _add_pairs(donors, values, queries, polynomial, pairs, listed, work, sums, start)
