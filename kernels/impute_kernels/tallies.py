"""Summaries of a chunk of one column, each computed in a single pass.

A fingerprint is a hash of the values and their row numbers, by which equal columns are recognised.
It adds up over chunks, modulo 2⁶⁴.
"""

from typing import Any

import numpy as np

from impute_kernels.compiling import inline, jit
from impute_kernels.scans import mix

_MAGNITUDE_BITS = np.int64(2**63 - 1)  # the bits of a double but for its sign


@jit
def row_keys(first_row: int, count: int) -> Any:
    """Return an odd random number for each row, by which a fingerprint multiplies its value."""
    keys = np.empty(count, np.uint64)
    for i in range(count):
        keys[i] = mix(np.uint64(first_row + i + 1) * np.uint64(0x9E3779B97F4A7C15)) | np.uint64(1)
    return keys


@inline
def _ordinal(bits: Any) -> Any:
    """Map the bits of doubles to integers that sort as the doubles do. It is its own inverse."""
    return bits ^ ((bits >> 63) & _MAGNITUDE_BITS)


@jit
def tally_numbers(values: Any, observed: Any, keys: Any, largest: float) -> Any:
    """Summarise the values that are no larger in magnitude than `largest`.

    Returns their count, their count in observed rows, their minimum, maximum and total, and the
    count of those that are not whole; then the count of larger values, and the fingerprint.
    """
    bits = values.view(np.int64)
    ends = np.array([np.inf, -np.inf])
    above, below = _ordinal(ends.view(np.int64)[0]), _ordinal(ends.view(np.int64)[1])
    present = in_observed = fractions = beyond = 0
    low, high, total, fingerprint = above, below, 0.0, np.uint64(0)
    for i in range(values.size):  # Extremes of integers vectorise, and those of doubles do not.
        value, ordinal, is_observed = values[i], _ordinal(bits[i]), observed[i]
        counts = abs(value) <= largest
        present += counts
        in_observed += counts & is_observed
        fractions += counts & (value != np.floor(value))
        beyond += abs(value) > largest
        total += value if counts else 0.0
        low, high = min(low, ordinal if counts else above), max(high, ordinal if counts else below)
        word = np.uint64(ordinal if counts else above)
        fingerprint += (word ^ (word >> np.uint64(29))) * keys[i]
    ends.view(np.int64)[0], ends.view(np.int64)[1] = _ordinal(low), _ordinal(high)
    return present, in_observed, ends[0], ends[1], total, fractions, beyond, fingerprint


@jit
def tally_levels(codes: Any, observed: Any, keys: Any, hashes: Any, counts: Any) -> Any:
    """Add each row to `counts[code + 1, observed]`, and return the fingerprint."""
    fingerprint = np.uint64(0)
    for i in range(codes.size):
        code = codes[i]
        counts[np.uint64(code + 1), np.uint64(observed[i])] += 1
        fingerprint += np.uint64(hashes[np.uint64(code)] if code >= 0 else 1) * keys[i]
    return fingerprint
