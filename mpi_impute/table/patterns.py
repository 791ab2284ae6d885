"""Counting the patterns of missing values, in bounded memory.

A pattern is the set of columns that a row lacks, held as one bit a column.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from mpi_impute.arrays import Mask

# A monotone table has at most one pattern more than it has columns, so one with more than this
# many is not monotone.
MAX_PATTERNS = 50_000


@dataclass(slots=True)
class PatternCounts:
    """The rows of each pattern. The counts of any parts of a table add up to the same."""

    rows: Counter[bytes] = field(default_factory=Counter)
    overflowed: bool = False  # There were more than MAX_PATTERNS, and the counts were dropped.

    @classmethod
    def of(cls, missing: Mask) -> PatternCounts:
        """Count the patterns in an array of (columns, rows)."""
        width = -(-len(missing) // 64) * 8
        bits = np.zeros((missing.shape[1], width), np.uint8)
        for column in np.flatnonzero(missing.any(axis=1)):
            bits[:, column // 8] |= missing[column].view(np.uint8) << np.uint8(column % 8)
        keys = bits.view(np.uint64 if width == 8 else f"V{width}").ravel()
        distinct, counts = np.unique(keys, return_counts=True)
        patterns = distinct.view(f"V{width}").tolist()
        return cls(Counter(dict(zip(patterns, counts.tolist(), strict=True))))

    def merged(self, other: PatternCounts) -> PatternCounts:
        self.rows.update(other.rows)
        if self.overflowed or other.overflowed or len(self.rows) > MAX_PATTERNS:
            self.rows, self.overflowed = Counter(), True
        return self

    def among(self, patterns: Iterable[bytes]) -> PatternCounts:
        return PatternCounts(+Counter({pattern: self.rows[pattern] for pattern in patterns}))

    def commonest(self, count: int) -> list[bytes]:
        """Return the commonest patterns. Of two as common, the one that lacks less comes first."""
        return sorted(self.rows, key=lambda own: (-self.rows[own], _size(own), own))[:count]

    @property
    def is_monotone(self) -> bool:
        """Whether the patterns are nested, so that each lacks all that any smaller one does."""
        chain = [int.from_bytes(pattern) for pattern in sorted(self.rows, key=_size)]
        return not self.overflowed and all(a & b == a for a, b in pairwise(chain))


def columns_in(pattern: bytes, names: Sequence[str]) -> list[str]:
    bits = np.unpackbits(np.frombuffer(pattern, np.uint8), bitorder="little")
    return [names[place] for place in np.flatnonzero(bits).tolist()]


def _size(pattern: bytes) -> int:
    return int.from_bytes(pattern).bit_count()
