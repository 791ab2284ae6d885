"""Regression trees on binned inputs: growing one, and finding each row's leaf.

A tree is its splits in order, each (leaf, input, bin): split k moves the rows of that leaf whose
input lies above that bin to the new leaf k + 1.
"""

from typing import Any

import numpy as np

from impute_kernels.compiling import strict_jit
from impute_kernels.lanes import add_lanes

BINS = 256
_RUN = 8_192  # rows whose leaves stay in the nearest cache


@strict_jit
def fill_bins(x: Any, edges: Any, out: Any) -> None:
    """How many of the 255 sorted `edges` lie below each x, by a search without branches."""
    for i in range(x.size):
        value, place = x[i], np.uint64(0)
        for level in range(8):
            step = np.uint64(128 >> level)
            place += step * np.uint64(edges[place + step - np.uint64(1)] < value)
        out[i] = place


@strict_jit
def fill_leaves(bins: Any, splits: Any, out: Any) -> None:
    """`bins` is (inputs, rows) and `out` (trees, rows). A split is a few vector instructions for
    many rows at once, which beats walking each row down the tree."""
    for first in range(0, out.shape[1], _RUN):
        for tree in range(splits.shape[0]):
            leaves = out[tree, first : first + _RUN]
            for i in range(leaves.size):
                leaves[i] = 0
            for k in range(splits.shape[1]):
                if splits[tree, k, 0] < 0:
                    break
                leaf, cut = np.uint8(splits[tree, k, 0]), np.uint8(splits[tree, k, 2])
                values, new = bins[splits[tree, k, 1], first : first + _RUN], np.uint8(k + 1)
                for i in range(leaves.size):
                    leaves[i] = new if (leaves[i] == leaf) & (values[i] > cut) else leaves[i]


@strict_jit
def take_step(leaves: Any, steps: Any, loads: Any, residuals: Any) -> None:
    """Take each leaf's two steps off its rows' residuals, and weight what is left into `loads`."""
    for i in range(leaves.size):
        for k in range(2):
            residuals[i, k] -= steps[leaves[i], k]
            loads[i, k] = residuals[i, k] * loads[i, k + 2]


@strict_jit
def grow(
    slots: Any, bins: Any, starts: Any, loads: Any, prior: float, work: Any, splits: Any
) -> Any:
    """Fill `splits`, best first, and return each leaf's sum of the `loads`.

    `bins` is (inputs, rows). `slots` is (rows, inputs), and adds each input's place in a histogram,
    from `starts`; only its rows are used. A row's loads are two weighted residuals and their two
    weights. A split is judged by the fall in both sums of squares, with each mean shrunk by `prior`
    weight. `work` is room for a histogram a leaf.
    """
    count, rows = splits.shape[0] + 1, np.arange(slots.shape[0]).astype(np.uint32)
    spans, best = np.zeros((count, 2), np.int64), np.zeros((count, 3))
    totals, spare = np.zeros((count, 4)), np.empty_like(rows)
    spans[0, 1] = rows.size
    _fill_histogram(slots, loads, rows, work[0])
    _find_split(work[0], starts, prior, totals[0], best[0])
    splits[:] = -1
    for new in range(1, count):
        leaf = np.argmax(best[:new, 0])
        if not best[leaf, 0] > 0:
            break
        source, cut = int(best[leaf, 1]), int(best[leaf, 2])
        start, stop = spans[leaf, 0], spans[leaf, 1]
        splits[new - 1, 0], splits[new - 1, 1], splits[new - 1, 2] = leaf, source, cut
        middle = start + _partition(bins[source], cut, rows[start:stop], spare)
        spans[leaf, 1], spans[new, 0], spans[new, 1] = middle, middle, stop
        # Only the smaller side is counted; the other is what is left of the parent.
        is_new_smaller = stop - middle < middle - start
        smaller = rows[middle:stop] if is_new_smaller else rows[start:middle]
        _fill_histogram(slots, loads, smaller, work[new])
        old, fresh = work[leaf].ravel(), work[new].ravel()
        for j in range(old.size):
            small, large = fresh[j], old[j] - fresh[j]
            old[j], fresh[j] = (large, small) if is_new_smaller else (small, large)
        _find_split(work[leaf], starts, prior, totals[leaf], best[leaf])
        _find_split(work[new], starts, prior, totals[new], best[new])
    return totals


@strict_jit
def _partition(values: Any, cut: int, rows: Any, spare: Any) -> Any:
    low, high = np.uint64(0), np.uint64(0)
    for i in range(rows.size):
        row = rows[i]
        is_high = np.uint64(values[row] > cut)
        rows[low], spare[high] = row, row
        low, high = low + np.uint64(1) - is_high, high + is_high
    for i in range(high):
        rows[low + i] = spare[i]
    return np.int64(low)


@strict_jit
def _fill_histogram(slots: Any, loads: Any, rows: Any, out: Any) -> None:
    out[:] = 0
    for i in range(rows.size):
        row = rows[i]
        for j in range(slots.shape[1]):
            add_lanes(out, slots[row, j], loads, row, 4)


@strict_jit
def _find_split(histogram: Any, starts: Any, prior: float, total: Any, best: Any) -> None:
    """Set the leaf's `total`, and `best` to its best (gain, input, bin)."""
    below, scores = np.empty((4, BINS), np.float32), np.empty(BINS, np.float32)
    shrink, top = np.float32(prior), np.float32(0.0)
    best[0] = 0.0
    for source in range(starts.size - 1):
        own = histogram[starts[source] : starts[source + 1]]
        a = b = u = v = np.float32(0.0)
        for k in range(len(own)):
            a, b = a + own[k, 0], b + own[k, 1]
            u, v = u + own[k, 2], v + own[k, 3]
            below[0, k], below[1, k], below[2, k], below[3, k] = a, b, u, v
        if source == 0:
            total[0], total[1], total[2], total[3] = a, b, u, v
        whole = a * a / (u + shrink) + b * b / (v + shrink)
        for k in range(len(own)):
            p, q, r, s = below[0, k], below[1, k], below[2, k], below[3, k]
            score = p * p / (r + shrink) + (a - p) * (a - p) / (u - r + shrink) - whole
            score += q * q / (s + shrink) + (b - q) * (b - q) / (v - s + shrink)
            scores[k] = score if (r + s > shrink) & (u + v - r - s > shrink) else np.float32(0.0)
        for k in range(len(own)):
            if scores[k] > top:
                top = scores[k]
                best[0], best[1], best[2] = top, source, k
