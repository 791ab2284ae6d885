"""The sieve basis, built a cache-sized block at a time for BLAS."""

from typing import Any

import numpy as np

from impute_kernels.compiling import clamp, jit

RAMP, BOX = 0, 1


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
        if wiring[k, 0] == wiring[k, 1]:  # the vector loops run only on rows that are apart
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
    """Linear interpolation, flat beyond the knots, as a sum of ramps: no search, no branch."""
    for start in range(0, x.size, 1024):
        given, line = x[start : start + 1024], out[start : start + 1024]
        for i in range(given.size):
            line[i] = heights[0]
        for k in range(knots.size - 1):
            knot, width = knots[k], knots[k + 1] - knots[k]
            slope = (heights[k + 1] - heights[k]) / width
            for i in range(given.size):
                line[i] += slope * clamp(given[i] - knot, 0.0, width)
