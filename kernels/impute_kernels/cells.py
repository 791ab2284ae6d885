"""Products with indicator terms that are stored as codes, such as levels or the leaves of trees.

Each partition of the rows has one term for each of its cells. `codes` is (partitions, rows), and
`starts` gives each partition's first term. Coefficients, sums, and the rows' values and weights all
have a last axis of length 2, for β and γ.
"""

from typing import Any

import numpy as np

from impute_kernels.compiling import jit
from impute_kernels.lanes import add_lanes

_CHUNK_ROWS = 1_024  # The values of this many rows stay in the L1 cache.


@jit
def add_cell_values(codes: Any, starts: Any, coefficients: Any, values: Any) -> None:
    """Add the coefficients of each row's cells to its values."""
    for first in range(0, codes.shape[1], _CHUNK_ROWS):
        chunk = values[first : first + _CHUNK_ROWS]
        for k in range(codes.shape[0]):
            cells, start = codes[k, first : first + _CHUNK_ROWS], np.int64(starts[k])
            for i in range(cells.size):
                add_lanes(chunk, i, coefficients, start + cells[i], 2)


@jit
def add_cell_sums(codes: Any, starts: Any, weights: Any, sums: Any) -> None:
    """Add each row's two weights to the sums of its cells."""
    count = codes.shape[0]
    for first in range(0, codes.shape[1], _CHUNK_ROWS):
        stop = min(first + _CHUNK_ROWS, codes.shape[1])
        # Four partitions at a time, so that rows in one cell do not wait for each other's sums.
        for k in range(0, count - 3, 4):
            a, b, c, d = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
            for i in range(np.uint64(first), np.uint64(stop)):
                add_lanes(sums, a + codes[k, i], weights, i, 2)
                add_lanes(sums, b + codes[k + 1, i], weights, i, 2)
                add_lanes(sums, c + codes[k + 2, i], weights, i, 2)
                add_lanes(sums, d + codes[k + 3, i], weights, i, 2)
        for k in range(count - count % 4, count):
            for i in range(np.uint64(first), np.uint64(stop)):
                add_lanes(sums, starts[k] + codes[k, i], weights, i, 2)


@jit
def add_dense_values(columns: Any, coefficients: Any, values: Any) -> None:
    """Add coefficientsᵀ · columns to `values`, (2, rows). `columns` is (terms, rows)."""
    first, second = values[0], values[1]
    for k in range(columns.shape[0]):
        column, a, b = columns[k], coefficients[k, 0], coefficients[k, 1]
        for i in range(column.size):
            first[i] += a * column[i]
            second[i] += b * column[i]


@jit
def add_dense_sums(columns: Any, weights: Any, sums: Any) -> None:
    """Add columns · weightsᵀ to `sums`. Here `weights` is (2, rows)."""
    first, second = weights[0], weights[1]
    for k in range(columns.shape[0]):
        column, a, b = columns[k], 0.0, 0.0
        for i in range(column.size):
            a += first[i] * column[i]
            b += second[i] * column[i]
        sums[k, 0] += a
        sums[k, 1] += b
