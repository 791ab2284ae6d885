"""The first pass: what each column holds, merged over blocks and ranks."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from impute_kernels.tallies import row_keys, tally_levels, tally_numbers
from mpi_impute.arrays import Floats, Mask
from mpi_impute.errors import InputError
from mpi_impute.io.columns import Labels
from mpi_impute.table.chunks import LARGEST, RawChunk, hash_text, level_key
from mpi_impute.table.raw_rows import RawRows
from mpi_impute.table.roles import Roles

MAX_LEVELS = 50_000  # Counting stops at this many levels, which bounds the memory for free text.
# A column whose levels prove to repeat is counted again, up to this many. Each takes about 1 kB.
MAX_CATEGORY_LEVELS = 500_000
# Each row has a random key. Equal sums of keyed values reveal duplicate columns.
Keys = NDArray[np.uint64]


@dataclass(slots=True)
class NumberSummary:
    """Counts and sums of a numeric column. Values beyond `LARGEST` count only as `infinite`."""

    present: int = 0
    observed: int = 0  # This counts the values present in rows whose response is observed.
    low: float = np.inf
    high: float = -np.inf
    total: float = 0.0
    fractions: int = 0
    infinite: int = 0
    fingerprint: int = 0

    @classmethod
    def of(cls, values: Floats, observed: Mask, keys: Keys) -> NumberSummary:
        return cls(*tally_numbers(_frozen(values, np.float64), observed, keys, LARGEST))

    @property
    def whole(self) -> bool:
        return not self.fractions

    def absorb(self, other: NumberSummary) -> None:
        self.present += other.present
        self.observed += other.observed
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.total += other.total
        self.fractions += other.fractions
        self.infinite += other.infinite
        self.fingerprint = (self.fingerprint + other.fingerprint) % 2**64


@dataclass(slots=True)
class LevelSummary:
    """The counts of rows and of observed rows by spelling. The key None means missing."""

    rows: Counter[str | None] = field(default_factory=Counter)
    observed: Counter[str | None] = field(default_factory=Counter)
    overflowed: bool = False  # There were more than `limit`, and the counts were dropped.
    fingerprint: int = 0
    limit: int = MAX_LEVELS

    def absorb(self, other: LevelSummary) -> None:
        self.rows.update(other.rows)
        self.observed.update(other.observed)
        self.fingerprint = (self.fingerprint + other.fingerprint) % 2**64
        if self.overflowed or other.overflowed or len(self.rows) > self.limit:
            self.rows, self.observed, self.overflowed = Counter(), Counter(), True


class LevelCounter:
    """Counts levels by code, and converts to spellings only when the list of levels changes."""

    def __init__(self, limit: int = MAX_LEVELS) -> None:
        self._summary = LevelSummary(limit=limit)
        self._fingerprint = 0
        self._labels = Labels(np.empty(0, np.int64), ())
        # Row 0 is for missing values and row k + 1 for level k. The column is the response's δ.
        self._counts = np.zeros((1, 2), np.int64)

    @property
    def overflowed(self) -> bool:
        return self._summary.overflowed

    def add(self, labels: Labels, observed: Mask, keys: Keys) -> None:
        if labels.memo is not self._labels.memo:
            self.summary()
        self._labels = labels
        if (new := len(labels.levels) + 1 - len(self._counts)) > 0:
            self._counts = np.vstack([self._counts, np.zeros((new, 2), np.int64)])
        hashes = np.asarray(labels.per_level(_hash_level), np.int64)
        codes = _frozen(labels.codes, np.int32)
        self._fingerprint += tally_levels(codes, observed, keys, hashes, self._counts)

    def summary(self) -> LevelSummary:
        spellings = [None, *self._labels.levels]
        used = np.flatnonzero(self._counts.any(axis=1))
        names, counts = [spellings[slot] for slot in used.tolist()], self._counts[used]
        rows, observed = (
            Counter(dict(zip(names, column.tolist(), strict=True)))
            for column in (counts.sum(axis=1), counts[:, 1])
        )
        self._summary.absorb(LevelSummary(rows, observed, fingerprint=self._fingerprint))
        self._counts = np.zeros((1, 2), np.int64)
        self._fingerprint = 0
        return self._summary


@dataclass(slots=True)
class Profile:
    """The summaries of the response, the weights and every covariate."""

    response: NumberSummary
    weights: NumberSummary  # This covers the observed rows whose weight is not 0.
    numbers: dict[str, NumberSummary]
    levels: dict[str, LevelSummary]

    def merged(self, other: Profile) -> Profile:
        self.response.absorb(other.response)
        self.weights.absorb(other.weights)
        for name, numbers in self.numbers.items():
            numbers.absorb(other.numbers[name])
        for name, levels in self.levels.items():
            levels.absorb(other.levels[name])
        return self


def take_profile(raw: RawRows, roles: Roles) -> Profile:
    """Summarise the columns, and refuse values that do not suit their column's role.

    Every rank must call it.
    """
    numbers = {name: NumberSummary() for name in roles.covariates if name not in roles.categories}
    counters = {name: LevelCounter() for name in roles.covariates if name in roles.categories}
    profile = Profile(NumberSummary(), NumberSummary(), numbers, {})
    wanted = [*roles.special, *roles.covariates]
    for chunk in raw.chunks(wanted, "profiling the columns"):
        keys = row_keys(chunk.start, len(chunk.columns[roles.response]))
        observed = _add_response(profile, chunk, roles, keys)
        for name, summary in numbers.items():
            values = chunk.numbers(name)
            summary.absorb(NumberSummary.of(values, observed, keys))
            if summary.infinite and name in roles.named:
                chunk.check_finite(name, values)
        for name, counter in counters.items():
            if not counter.overflowed:
                counter.add(chunk.labels(name), observed, keys)
                if counter.overflowed:  # The column is costly to read, and has no more to tell.
                    del wanted[wanted.index(name, len(roles.special))]
    profile.levels = {name: counter.summary() for name, counter in counters.items()}
    profile = raw.comm.allreduce_by(profile, Profile.merged)
    name = raw.dataset.name
    if not profile.response.present:
        raise InputError(f"{name}: column {roles.response!r} has no observed value")
    if roles.weights is not None and not profile.weights.present:
        raise InputError(f"{name}: column {roles.weights!r} is 0 in every observed row")
    return profile


def count_many_levels(name: str, raw: RawRows, roles: Roles) -> LevelSummary:
    """Count up to MAX_CATEGORY_LEVELS levels of one column. Every rank must call it."""
    raw.dataset.allow_levels(name, MAX_CATEGORY_LEVELS)
    counter = LevelCounter(MAX_CATEGORY_LEVELS)
    profile = Profile(NumberSummary(), NumberSummary(), {}, {})
    for chunk in raw.chunks([*roles.special, name], "counting levels"):
        keys = row_keys(chunk.start, len(chunk.columns[name]))
        counter.add(chunk.labels(name), _add_response(profile, chunk, roles, keys), keys)
        if counter.overflowed:
            break
    profile.levels[name] = counter.summary()
    return raw.comm.allreduce_by(profile, Profile.merged).levels[name]


def _add_response(profile: Profile, chunk: RawChunk, roles: Roles, keys: Keys) -> Mask:
    """Add a chunk's responses and weights; return which rows are observed and have weight."""
    y = chunk.response(roles.response, roles.observed)
    observed = ~np.isnan(y)
    if roles.weights is not None:
        weights = chunk.weights(roles.weights)
        observed &= weights > 0
        profile.weights.absorb(
            NumberSummary.of(np.where(observed, weights, np.nan), observed, keys)
        )
    profile.response.absorb(NumberSummary.of(y, observed, keys))
    if profile.response.infinite:
        chunk.check_finite(roles.response, y)
    return observed


def _hash_level(level: str) -> int:
    return hash_text(level_key(level))


def _frozen(values: NDArray[Any], dtype: type) -> NDArray[Any]:
    """Return a contiguous read-only view, the one array type that the kernels are compiled for."""
    view: NDArray[Any] = np.require(values, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view
