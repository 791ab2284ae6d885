"""Regression trees on binned inputs: growing one, and finding each row's leaf.

A tree is its splits in order, each (leaf, input, bin): split k moves the rows of that leaf whose
input lies above that bin to the new leaf k + 1.
"""

from typing import Any

import numpy as np

from impute_kernels.compiling import strict_jit
from impute_kernels.lanes import add_lanes

BINS = 256
_CHUNK_ROWS = 8_192  # The leaves of this many rows stay in the L1 cache.


@strict_jit
def fill_bins(x: Any, edges: Any, out: Any) -> None:
    """Count the 255 sorted `edges` that lie below each x, by a binary search without branches."""
    for i in range(x.size):
        value, place = x[i], np.uint64(0)
        for level in range(8):
            step = np.uint64(128 >> level)
            place += step * np.uint64(edges[place + step - np.uint64(1)] < value)
        out[i] = place


@strict_jit
def fill_leaves(bins: Any, splits: Any, out: Any) -> None:
    """Set `out`, (trees, rows), to each row's leaf. `bins` is (inputs, rows).

    Applying each split to many rows takes a few vector instructions, which is faster than walking
    each row down the tree.
    """
    for first in range(0, out.shape[1], _CHUNK_ROWS):
        for tree in range(splits.shape[0]):
            leaves = out[tree, first : first + _CHUNK_ROWS]
            for i in range(leaves.size):
                leaves[i] = 0
            for k in range(splits.shape[1]):
                if splits[tree, k, 0] < 0:
                    break
                leaf, cut = np.uint8(splits[tree, k, 0]), np.uint8(splits[tree, k, 2])
                values, new = bins[splits[tree, k, 1], first : first + _CHUNK_ROWS], np.uint8(k + 1)
                for i in range(leaves.size):
                    leaves[i] = new if (leaves[i] == leaf) & (values[i] > cut) else leaves[i]


@strict_jit
def update_residuals(leaves: Any, leaf_values: Any, gradients: Any, residuals: Any) -> None:
    """Subtract each leaf's two values from its rows' residuals, and update their gradients."""
    for i in range(leaves.size):
        for k in range(2):
            residuals[i, k] -= leaf_values[leaves[i], k]
            gradients[i, k] = residuals[i, k] * gradients[i, k + 2]


@strict_jit
def grow(
    slots: Any, bins: Any, starts: Any, gradients: Any, l2: float, histograms: Any, splits: Any
) -> Any:
    """Grow one tree into `splits`, best leaf first, and return each leaf's sums of `gradients`.

    A row of `gradients` holds the two targets' weighted residuals g and then their weights h. A
    leaf scores (Σ g)² / (Σ h + `l2`), summed over both targets, and a split gains what the two
    children score beyond their parent, as in XGBoost (Chen and Guestrin, 2016).

    `bins` is (inputs, rows). `slots` is (training rows, inputs), and holds each bin plus
    `starts[input]`, which is its index in a histogram. `histograms` is workspace for one a leaf.
    """
    count, rows = splits.shape[0] + 1, np.arange(slots.shape[0]).astype(np.uint32)
    spans, best = np.zeros((count, 2), np.int64), np.zeros((count, 3))
    totals, spare = np.zeros((count, 4)), np.empty_like(rows)
    spans[0, 1] = rows.size
    _fill_histogram(slots, gradients, rows, histograms[0])
    _find_split(histograms[0], starts, l2, totals[0], best[0])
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
        # Only the smaller child's histogram is counted. The other is the parent's less that.
        is_new_smaller = stop - middle < middle - start
        smaller = rows[middle:stop] if is_new_smaller else rows[start:middle]
        _fill_histogram(slots, gradients, smaller, histograms[new])
        old, added = histograms[leaf].ravel(), histograms[new].ravel()
        for j in range(old.size):
            small, large = added[j], old[j] - added[j]
            old[j], added[j] = (large, small) if is_new_smaller else (small, large)
        _find_split(histograms[leaf], starts, l2, totals[leaf], best[leaf])
        _find_split(histograms[new], starts, l2, totals[new], best[new])
    return totals


@strict_jit
def _partition(values: Any, cut: int, rows: Any, spare: Any) -> Any:
    """Move the rows at or below the cut to the front, in order, and return their number."""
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
def _fill_histogram(slots: Any, gradients: Any, rows: Any, out: Any) -> None:
    out[:] = 0
    for i in range(rows.size):
        row = rows[i]
        for j in range(slots.shape[1]):
            add_lanes(out, slots[row, j], gradients, row, 4)


@strict_jit
def _find_split(histogram: Any, starts: Any, l2: float, total: Any, best: Any) -> None:
    """Set the leaf's `total`, and `best` to its best (gain, input, bin)."""
    below, scores = np.empty((4, BINS), np.float32), np.empty(BINS, np.float32)
    penalty, top = np.float32(l2), np.float32(0.0)
    best[0] = 0.0
    for source in range(starts.size - 1):
        own = histogram[starts[source] : starts[source + 1]]
        # a and b sum the two gradients, and u and v the two weights; p, q, r and s are their parts
        # at or below a bin. Each child must weigh more than the regularisation.
        a = b = u = v = np.float32(0.0)
        for k in range(len(own)):
            a, b = a + own[k, 0], b + own[k, 1]
            u, v = u + own[k, 2], v + own[k, 3]
            below[0, k], below[1, k], below[2, k], below[3, k] = a, b, u, v
        if source == 0:
            total[0], total[1], total[2], total[3] = a, b, u, v
        whole = a * a / (u + penalty) + b * b / (v + penalty)
        for k in range(len(own)):
            p, q, r, s = below[0, k], below[1, k], below[2, k], below[3, k]
            score = p * p / (r + penalty) + (a - p) * (a - p) / (u - r + penalty) - whole
            score += q * q / (s + penalty) + (b - q) * (b - q) / (v - s + penalty)
            scores[k] = score if (r + s > penalty) & (u + v - r - s > penalty) else np.float32(0.0)
        for k in range(len(own)):
            if scores[k] > top:
                top = scores[k]
                best[0], best[1], best[2] = top, source, k
