"""The kinds of input that a covariate can become. Each is one row of `Block.x`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.profile import LevelSummary, NumberSummary
from mpi_impute.io.readers.values import is_number
from mpi_impute.table.chunks import LARGEST, RawChunk, level_key

MISSING_LABEL = "(missing)"
POOL_LABEL = "(rare levels)"
_KEY_MULTIPLIER = np.int64(0x2545F4914F6CDD1D)  # A large odd number keeps small keys apart.


@dataclass(frozen=True, slots=True)
class Number:
    """A numeric covariate. `n_missing` is None if its missing values have not been counted."""

    column: str
    low: float
    high: float
    n_missing: int | None = None
    is_date: bool = False
    typical: float = 0.0  # This is the mean.

    @classmethod
    def of(cls, column: str, summary: NumberSummary, n_rows: int, is_date: bool) -> Self:
        # The mean is rounded to a fine grid, since the last bits of a sum depend on the ranks.
        step = (summary.high - summary.low) / 2**24 or 1.0
        mean = summary.low + step * round((summary.total / summary.present - summary.low) / step)
        return cls(column, summary.low, summary.high, n_rows - summary.present, is_date, mean)

    @property
    def name(self) -> str:
        return self.column

    def values(self, chunk: RawChunk) -> Floats:
        """Read the column, with NaN for a missing value."""
        values = chunk.numbers(self.column)
        return np.where(np.abs(values) > LARGEST, np.nan, values) if self.n_missing else values


@dataclass(frozen=True, slots=True)
class MissingIndicator:
    """An input that is 1 where a numeric covariate is missing, and 0 elsewhere."""

    column: str
    low: float = 0.0
    high: float = 1.0
    n_missing: int = 0
    typical: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.column} {MISSING_LABEL}"

    def values(self, chunk: RawChunk) -> Floats:
        return 1.0 - (np.abs(chunk.numbers(self.column)) <= LARGEST)


@dataclass(frozen=True, slots=True)
class Category:
    """A categorical covariate, whose levels are in an order that does not depend on the files.

    Missing values form the last level, unless `n_missing` counts some that are to be imputed.
    """

    column: str
    codes: dict[str | None, int]  # The key is a `level_key`, or None for the missing level.
    labels: tuple[str, ...]  # Each level is shown in its commonest spelling.
    rows: Ints  # This counts the rows of each level.
    observed: Ints  # This counts those of them whose response is observed.
    pool: int | None = None  # The rare levels share this code.
    # If so, the pool had too many levels to list, and any unknown level joins it.
    is_open: bool = False
    n_missing: int = 0

    @classmethod
    def of(cls, column: str, summary: LevelSummary) -> Category:
        labels: dict[str | None, str] = {}
        rows: Counter[str | None] = Counter()
        observed: Counter[str | None] = Counter()
        for spelling in sorted(summary.rows, key=lambda text: (-summary.rows[text], text or "")):
            key = None if spelling is None else level_key(spelling)
            labels.setdefault(key, MISSING_LABEL if spelling is None else spelling)
            rows[key] += summary.rows[spelling]
            observed[key] += summary.observed[spelling]
        keys = sorted(labels, key=_level_order)
        return cls(
            column,
            {key: code for code, key in enumerate(keys)},
            tuple(labels[key] for key in keys),
            np.array([rows[key] for key in keys], np.int64),
            np.array([observed[key] for key in keys], np.int64),
        )

    @property
    def name(self) -> str:
        return self.column

    @property
    def typical(self) -> float:
        return float(np.argmax(self.rows))

    @property
    def is_level(self) -> Mask:
        """For each code, whether it is a single level, and neither the pool nor the missing one."""
        return ~np.isin(np.arange(len(self.labels)), [self.codes.get(None, -1), self.pool_or(-1)])

    def pool_or(self, other: float) -> float:
        return other if self.pool is None else self.pool

    def pooled(self, rare: Mask) -> Category:
        """Merge the rare levels into one, placed after the others and before the missing one."""
        own = self.is_level & ~rare
        pool = int(own.sum())
        new = np.where(own, np.cumsum(own) - 1, np.where(self.is_level, pool, pool + 1))
        labels = [label for label, is_own in zip(self.labels, own, strict=True) if is_own]
        labels += [POOL_LABEL, MISSING_LABEL] if None in self.codes else [POOL_LABEL]
        rows, observed = (
            np.bincount(new, counts, len(labels)).astype(np.int64)
            for counts in (self.rows, self.observed)
        )
        codes = {key: int(new[code]) for key, code in self.codes.items()}
        return Category(self.column, codes, tuple(labels), rows, observed, pool)

    def without_missing_level(self) -> Category:
        codes = dict(self.codes)
        del codes[None]
        labels, rows, observed = self.labels[:-1], self.rows[:-1], self.observed[:-1]
        n_missing = int(self.rows[-1])
        return replace(
            self, codes=codes, labels=labels, rows=rows, observed=observed, n_missing=n_missing
        )

    def values(self, chunk: RawChunk) -> Floats:
        """Read the codes, with NaN for an unknown level or a missing value that has no level."""
        labels = chunk.labels(self.column)
        codes = np.append(labels.per_level(self._code), self.codes.get(None, np.nan))
        return codes.take(labels.codes)

    def _code(self, level: str) -> float:
        key = level_key(level)
        if key not in self.codes and is_number(key):  # Older models spell a float32 in full.
            with np.errstate(over="ignore"):
                single = float(np.float32(key))
            key = key if single.is_integer() else repr(single)
        return float(self.codes.get(key, self.pool_or(0) if self.is_open else np.nan))


@dataclass(frozen=True, slots=True)
class SamplingWeight(Number):
    """The sampling weight as a covariate. New rows need not have it."""


@dataclass(frozen=True, slots=True)
class Clusters:
    """The clusters as a covariate. They get no dummies, and new rows need not have them.

    A row's value is the place of its cluster's key. All unknown clusters share the next place.
    """

    columns: tuple[str, ...]  # The cluster's column comes first, and then any stratum's.
    keys: Ints  # These are sorted.
    rows: Ints
    observed: Ints
    n_missing = 0

    @property
    def column(self) -> str:
        return self.columns[0]

    @property
    def name(self) -> str:
        return self.column

    @property
    def typical(self) -> float:
        return float(len(self.keys))

    def values(self, chunk: RawChunk) -> Floats:
        is_given = ~np.any([chunk.is_missing(name) for name in self.columns], axis=0)
        if not is_given.all():
            chunk = chunk.take(np.flatnonzero(is_given))
        keys = nested_keys(chunk, self.columns)
        places = np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)
        values = np.full(len(is_given), self.typical)
        values[is_given] = np.where(self.keys[places] == keys, places, self.typical)
        return values


def nested_keys(chunk: RawChunk, columns: Sequence[str]) -> Ints:
    """Return a key for each row's combination of these columns."""
    keys = chunk.cluster_keys(columns[0])
    for name in columns[1:]:
        keys = keys + chunk.cluster_keys(name) * _KEY_MULTIPLIER
    return keys


DesignInput = SamplingWeight | Clusters
Input = Number | MissingIndicator | Category | Clusters


def values_of(inputs: Sequence[Input], chunk: RawChunk, n_rows: int) -> Floats:
    """Read the inputs as an (inputs, rows) array, with NaN for what is yet to be imputed."""
    x = np.empty((len(inputs), n_rows))
    for row, covariate in zip(x, inputs, strict=True):
        row[:] = covariate.values(chunk)
    return x


def _level_order(key: str | None) -> tuple[int, float, str]:
    """Sort numbers by value, then words, then the missing level."""
    if key is None:
        return 2, 0.0, ""
    try:
        return (0, float(key), key) if np.isfinite(float(key)) else (1, 0.0, key)
    except ValueError:
        return 1, 0.0, key
