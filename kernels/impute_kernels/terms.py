"""Evaluating the terms of a sieve basis, either into a block for BLAS or fused with their use.

`wiring` and `shape` are a small program that builds each term from an earlier one; see
`fill_terms`. The fused kernels run it a tile of rows at a time, and never store the whole matrix.
"""

from typing import Any

import numpy as np

from impute_kernels.compiling import clamp, jit

RAMP, BOX = 0, 1
_TILE = 352  # The terms of this many rows stay in the cache between being made and used.


@jit
def fill_terms(features: Any, start: int, wiring: Any, shape: Any, out: Any) -> None:
    """Run steps that each set a row of `out` to some row of it times an atom of one feature.

    `wiring[k]` is (the row to set, the row to multiply, the feature, RAMP or BOX) and `shape[k]`
    is (shift, low, high). A ramp is x − shift held between low and high; a box is 1 where
    low < x ≤ high. The caller sets `out[0]`, which scales every term. Columns start at `start`.
    """
    first, count = np.uint64(start), np.uint64(out.shape[1])
    spare = np.empty(out.shape[1])
    for k in range(wiring.shape[0]):
        term, parent, x = out[wiring[k, 0]], out[wiring[k, 1]], features[wiring[k, 2]]
        if wiring[k, 0] == wiring[k, 1]:  # The loops below vectorise only if these do not overlap.
            for i in range(count):
                spare[i] = term[i]
            parent = spare
        shift, low, high = shape[k, 0], shape[k, 1], shape[k, 2]
        if wiring[k, 3] == RAMP:
            for i in range(count):
                term[i] = parent[i] * clamp(x[first + i] - shift, low, high)
        else:
            for i in range(count):
                term[i] = parent[i] * ((x[first + i] > low) & (x[first + i] <= high))


@jit
def add_term_values(features: Any, wiring: Any, shape: Any, coefficients: Any, values: Any) -> None:
    """Add Vᵀβ and Vᵀγ to `values`, (2, rows). `coefficients` is (terms, 2)."""
    storage = np.empty(len(coefficients) * _TILE)
    for start in range(0, features.shape[1], _TILE):
        tile = _fill_tile(features, start, wiring, shape, storage)
        _add_tile_values(tile, coefficients, values[0, start:], values[1, start:])


@jit
def add_term_sums(features: Any, wiring: Any, shape: Any, weights: Any, sums: Any) -> None:
    """Add Σ weight · term to `sums`, for each term."""
    storage = np.empty(len(sums) * _TILE)
    for start in range(0, features.shape[1], _TILE):
        tile, tile_weight = _fill_tile(features, start, wiring, shape, storage), weights[start:]
        for k in range(len(tile)):
            term, total = tile[k], 0.0
            for i in range(term.size):
                total += tile_weight[i] * term[i]
            sums[k] += total


@jit
def add_term_moments(
    features: Any,
    wiring: Any,
    shape: Any,
    coefficients: Any,
    values: Any,
    y: Any,
    weight: Any,
    sums: Any,
) -> None:
    """Do `add_term_values`, and in the same pass add five weighted sums for each term V.

    The rows of `sums` get Σ w V times each of the two values, Σ w V y, Σ w V and Σ w V².
    """
    storage = np.empty(len(coefficients) * _TILE)
    for start in range(0, features.shape[1], _TILE):
        tile = _fill_tile(features, start, wiring, shape, storage)
        first, second = values[0, start:], values[1, start:]
        response, tile_weight = y[start:], weight[start:]
        _add_tile_values(tile, coefficients, first, second)
        for k in range(len(tile)):
            term, a, b, c, d, e = tile[k], 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(term.size):
                v = tile_weight[i] * term[i]
                a, b, c = a + v * first[i], b + v * second[i], c + v * response[i]
                d, e = d + v, e + v * term[i]
            for row, total in enumerate((a, b, c, d, e)):
                sums[row, k] += total


@jit
def _fill_tile(features: Any, start: int, wiring: Any, shape: Any, storage: Any) -> Any:
    count, width = storage.size // _TILE, min(_TILE, features.shape[1] - start)
    tile = storage[: count * width].reshape(count, width)
    tile[0] = 1.0
    fill_terms(features, start, wiring, shape, tile)
    return tile


@jit
def _add_tile_values(tile: Any, coefficients: Any, first: Any, second: Any) -> None:
    last = len(tile) - 1
    for k in range(0, len(tile), 2):  # Two terms at a time halve the stores.
        one, other = tile[k], tile[min(k + 1, last)]
        a, b = coefficients[k, 0], coefficients[k, 1]
        c, d = (coefficients[k + 1, 0], coefficients[k + 1, 1]) if k < last else (0.0, 0.0)
        for i in range(one.size):
            first[i] += a * one[i] + c * other[i]
            second[i] += b * one[i] + d * other[i]


@jit
def fill_combination(features: Any, wiring: Any, shape: Any, weights: Any, out: Any) -> None:
    """Add `weights[k]` times the atom of `wiring[k]` and `shape[k]` to `out`, for every k."""
    for k in range(weights.size):
        x, weight = features[wiring[k, 2]], weights[k]
        shift, low, high = shape[k, 0], shape[k, 1], shape[k, 2]
        if wiring[k, 3] == RAMP:
            for i in range(out.size):
                out[i] += weight * clamp(x[i] - shift, low, high)
        else:
            for i in range(out.size):
                out[i] += weight * ((x[i] > low) & (x[i] <= high))


@jit
def fill_broken_line(x: Any, knots: Any, heights: Any, out: Any) -> None:
    """Interpolate linearly, flat beyond the knots. A sum of ramps needs no search or branch."""
    for start in range(0, x.size, 1024):
        given, line = x[start : start + 1024], out[start : start + 1024]
        for i in range(given.size):
            line[i] = heights[0]
        for k in range(knots.size - 1):
            knot, width = knots[k], knots[k + 1] - knots[k]
            slope = (heights[k + 1] - heights[k]) / width
            for i in range(given.size):
                line[i] += slope * clamp(given[i] - knot, 0.0, width)
