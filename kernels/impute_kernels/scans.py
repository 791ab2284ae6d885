"""Single passes along a column: hashed uniform numbers, and scans for intervals and jumps."""

from typing import Any

import numpy as np

from impute_kernels.compiling import inline, jit

_TIE_MARGIN = 1.0 + 1e-7  # A new best must win by this factor, so that ties go to the first.


@inline
def mix(key: Any) -> Any:
    """Scramble 64 bits with the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@jit
def fill_uniform(keys: Any, seed: int, out: Any) -> None:
    """Set `out` to a uniform number in [0, 1) for each key, from the key and the seed alone."""
    offset = mix(np.uint64(seed) + np.uint64(1))
    for i in range(keys.size):
        mixed = mix(np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15) + offset)
        out[i] = np.int64(mixed >> np.uint64(11)) * 2.0**-53


@jit
def best_interval(x: Any, order: Any, gain: Any) -> tuple[float, int, int, bool, bool]:
    """Find the interval of the sorted `x` with the largest total gain, by Kadane's algorithm.

    The interval never splits equal values. Returns its total, its first and last index, and whether
    every gain below it is 0, and every gain above it.
    """
    best, best_first, best_last = 0.0, 0, 0
    total, first = 0.0, 0
    for index in range(order.size):
        total += gain[order[index]]
        if index + 1 == order.size or x[index + 1] != x[index]:
            if total > best:
                best, best_first, best_last = total, first, index
            if total <= 0.0:
                total, first = 0.0, index + 1
    lowest, highest = 0, order.size - 1
    while lowest < best_first and gain[order[lowest]] == 0.0:
        lowest += 1
    while highest > best_last and gain[order[highest]] == 0.0:
        highest -= 1
    return best, best_first, best_last, lowest == best_first, highest == best_last


@jit
def running_sums(order: Any, values: Any) -> Any:
    """Return the cumulative sums, from 0, of the values and of their squares, in this order."""
    sums = np.empty((2, order.size + 1))
    total = squares = sums[0, 0] = sums[1, 0] = 0.0
    for index in range(order.size):
        value = values[np.uint64(order[index])]
        total += value
        squares += value * value
        sums[0, index + 1], sums[1, index + 1] = total, squares
    return sums


@jit
def sharpest_step(x: Any, running: Any, window: int) -> tuple[float, int]:
    """Find where a residual r differs most between the `window` rows on either side, along `x`.

    `x` is sorted, and `running` comes from `running_sums`. Returns t² = (Σ r above − Σ r below)² /
    Σ r², and the index of the first row above the step.
    """
    sums, squares, count = running[0], running[1], x.size
    best, best_index, floor = 0.0, 0, 1e-9 * squares[count]
    for index in range(1, count):
        side = min(window, index, count - index)
        before, after = np.uint64(index - side), np.uint64(index + side)
        contrast = sums[after] - 2.0 * sums[np.uint64(index)] + sums[before]
        variance = squares[after] - squares[before] + floor
        if contrast * contrast > _TIE_MARGIN * best * variance and x[index] != x[index - 1]:
            best, best_index = contrast * contrast / variance, index
    return best, best_index


@jit
def sharpest_band(x: Any, running: Any, width: int) -> tuple[float, int]:
    """Return the largest t² = (Σ r)² / Σ r² of `width` rows along `x`, and their first index."""
    sums, squares = running[0], running[1]
    best, best_index, floor = 0.0, 0, 1e-9 * squares[x.size]
    for index in range(1, x.size - width, max(width // 16, 1)):
        stop = index + width
        total, variance = sums[stop] - sums[index], squares[stop] - squares[index] + floor
        splits_no_tie = x[index] != x[index - 1] and x[stop] != x[stop - 1]
        if total * total > _TIE_MARGIN * best * variance and splits_no_tie:
            best, best_index = total * total / variance, index
    return best, best_index
