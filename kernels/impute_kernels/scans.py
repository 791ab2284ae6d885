"""Single sweeps along a column."""

from typing import Any

import numpy as np

from impute_kernels.compiling import inline, jit


@inline
def _mix(key: Any) -> Any:
    """The SplitMix64 finaliser."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@jit
def fill_uniform(keys: Any, seed: int, out: Any) -> None:
    """A uniform number in [0, 1) for each 64-bit key, which depends on the key and seed alone."""
    offset = _mix(np.uint64(seed) + np.uint64(1))
    for i in range(keys.size):
        mixed = _mix(np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15) + offset)
        out[i] = np.int64(mixed >> np.uint64(11)) * 2.0**-53


@jit
def fingerprint(bits: Any, first_row: int) -> int:
    """A hash of values and their row numbers that adds up, modulo 2⁶⁴, over runs of rows."""
    total = np.uint64(0)
    for i in range(bits.size):
        total += _mix(np.uint64(bits[i]) + np.uint64(first_row + i) * np.uint64(0x9E3779B97F4A7C15))
    return total  # type: ignore[return-value]


@jit
def best_run(x: Any, order: Any, gain: Any) -> tuple[float, int, int]:
    """The run of the sorted `x` with the largest total gain: that total, its first and last place.

    Runs never split equal values, and start and end on rows with some gain.
    """
    best, best_first, best_last = 0.0, 0, 0
    total, first = 0.0, 0
    for place in range(order.size):
        total += gain[order[place]]
        if place + 1 == order.size or x[place + 1] != x[place]:
            if total > best:
                best, best_first, best_last = total, first, place
            if total <= 0.0:
                total, first = 0.0, place + 1
    return best, best_first, best_last


@jit
def sharpest_step(x: Any, order: Any, residual: Any, reach: int) -> tuple[float, int]:
    """Where the residual differs most between the `reach` rows on either side, along sorted `x`.

    Returns the squared t-statistic and the place of the first row above the step.
    """
    count = order.size
    sums, squares = np.zeros(count + 1), np.zeros(count + 1)
    for place in range(count):
        value = residual[order[place]]
        sums[place + 1] = sums[place] + value
        squares[place + 1] = squares[place] + value * value
    best, best_place = 0.0, 0
    for place in range(1, count):
        side = min(reach, place, count - place)
        contrast = sums[place + side] - 2.0 * sums[place] + sums[place - side]
        variance = squares[place + side] - squares[place - side] + 1e-9 * squares[count]
        if contrast * contrast > best * variance and x[place] != x[place - 1]:
            best, best_place = contrast * contrast / variance, place
    return best, best_place
