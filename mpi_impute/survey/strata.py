"""The strata of a sample, and how many units each has. Without any, the sample is one stratum.

They are counted over all of the input's rows, so that a subpopulation keeps the whole design.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Labels
from mpi_impute.phrases import abridged, flag
from mpi_impute.survey.clusters import ClusterTotals, Subtotals
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows

# A large odd number mixes a stratum into its clusters' keys. It must differ from the one that
# clusters.py mixes domains in with, or a stratum and a domain could cancel.
_STRATUM_MULTIPLIER = np.int64(0x2545F4914F6CDD1D)
_MAX_NAMED = 5  # A warning names at most this many strata.
_LONELY_OUTCOMES = {
    "adjust": "Each is compared with the mean of all, which errs on the wide side",
    "average": "Each is given the average variance of the other strata",
    "certainty": "They add nothing to the errors",
}


@dataclass(frozen=True, slots=True)
class Sampling:
    """The columns that say how a sample was drawn."""

    strata: str | None = None
    cluster: str | None = None
    fpc: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.strata, self.cluster, self.fpc) if name is not None]

    def stratum_keys(self, chunk: RawChunk, n_rows: int) -> Ints:
        if self.strata is None:
            return np.zeros(n_rows, np.int64)
        column = chunk.columns[self.strata]
        is_missing = column.codes < 0 if isinstance(column, Labels) else np.isnan(column)
        if is_missing.any():
            chunk.refuse(self.strata, is_missing, "has a gap, but every row needs a stratum")
        return chunk.cluster_keys(self.strata)

    def cluster_keys(self, chunk: RawChunk) -> Ints:
        """Return each row's cluster. Clusters of the same name in two strata are two clusters."""
        assert self.cluster is not None
        keys = chunk.cluster_keys(self.cluster)
        return self.stratum_keys(chunk, len(keys)) * _STRATUM_MULTIPLIER + keys


@dataclass(frozen=True, slots=True)
class Strata:
    """The strata of a design. Each array has an entry for each, in the order of their keys."""

    sampling: Sampling
    keys: Ints
    labels: NDArray[np.object_]
    units: Floats  # the sampled clusters, or the rows if there are no clusters
    population: Floats  # of such units; infinite without a finite-population correction
    is_lonely: Mask  # a single unit that is not the whole stratum, and so shows no variance
    scale: Floats  # n / (n − 1), times the finite-population correction

    def of(self, chunk: RawChunk, n_rows: int) -> Ints:
        return np.searchsorted(self.keys, self.sampling.stratum_keys(chunk, n_rows))

    def weights(self, chunk: RawChunk, rows: range) -> Floats:
        """Return the sampling weights N / n that the population counts imply."""
        stratum = self.of(chunk, len(rows))
        return self.population[stratum] / self.units[stratum]


@dataclass(frozen=True, slots=True)
class _StratumCounts:
    """The rows of each stratum so far, and the range of the population counts given for it."""

    keys: Ints
    labels: NDArray[np.object_]
    rows: Floats
    lowest: Floats  # of the population counts
    highest: Floats

    @classmethod
    def pooled(cls, *parts: _StratumCounts) -> _StratumCounts:
        keys, first, place = np.unique(
            np.concatenate([part.keys for part in parts]), return_index=True, return_inverse=True
        )
        lowest, highest = np.full(len(keys), np.inf), np.full(len(keys), -np.inf)
        np.minimum.at(lowest, place, np.concatenate([part.lowest for part in parts]))
        np.maximum.at(highest, place, np.concatenate([part.highest for part in parts]))
        rows = np.bincount(place, np.concatenate([part.rows for part in parts])).astype(float)
        return cls(keys, np.concatenate([p.labels for p in parts])[first], rows, lowest, highest)

    @classmethod
    def of(cls, chunk: RawChunk, keys: Ints, sampling: Sampling) -> _StratumCounts:
        counts = (
            np.full(len(keys), np.inf) if sampling.fpc is None else _counts(chunk, sampling.fpc)
        )
        counted = cls.pooled(cls(keys, np.arange(len(keys)), np.ones(len(keys)), counts, counts))  # type: ignore[arg-type]
        if sampling.strata is None:
            return replace(counted, labels=np.full(len(counted.keys), "", object))
        labels = chunk.take(counted.labels.astype(np.intp)).labels(sampling.strata)
        return replace(counted, labels=np.array([labels.levels[c] for c in labels.codes], object))


def count_strata(raw: RawRows, sampling: Sampling) -> Strata:
    """Count the strata and their units in one pass. Every rank must call it."""
    if not sampling.columns:
        rows = np.array([float(raw.n_rows)])
        infinite = np.array([np.inf])
        counted = _StratumCounts(
            np.zeros(1, np.int64), np.array([""], object), rows, infinite, infinite
        )
        units = rows
    else:
        counted, units = _count_units(raw, sampling)
    scale = (1 - units / counted.lowest) * units / np.maximum(units - 1, 1)
    is_lonely = (units == 1) & (scale > 0) & (sampling.strata is not None)
    strata = Strata(sampling, counted.keys, counted.labels, units, counted.lowest, is_lonely, scale)
    _check_counts(strata, counted.highest, raw.dataset.name)
    return strata


def lonely_notices(strata: Strata, present: Ints, rule: str) -> list[Notice]:
    """Warn of the lonely strata among those present, or refuse them."""
    labels = sorted(strata.labels[present[strata.is_lonely[present]]])
    if not labels:
        return []
    unit = "row" if strata.sampling.cluster is None else "cluster"
    finding = (
        f"{strata.sampling.strata!r} has strata with a single {unit}, which shows no variance: "
        f"{abridged(map(repr, labels), _MAX_NAMED)}"
    )
    if rule == "fail" or (rule != "adjust" and len(labels) == len(present)):
        raise InputError(
            f"column {finding}; merge them with others, or give {flag('lonely', 'adjust')}"
        )
    message = f"Column {finding}. {_LONELY_OUTCOMES[rule]} ({flag('lonely', rule)})."
    return [Notice("lonely_cluster", message)]


def _count_units(raw: RawRows, sampling: Sampling) -> tuple[_StratumCounts, Floats]:
    """Return the strata's counts over all ranks, and the sampling units in each."""
    nothing = raw.read(sampling.columns, raw.mine[:0])
    clusters = ClusterTotals(n_scores=0)
    parts = [_StratumCounts.of(nothing, np.empty(0, np.int64), sampling)]
    for chunk in raw.chunks(sampling.columns, "counting strata and clusters"):
        keys = sampling.stratum_keys(chunk, len(chunk.columns[sampling.columns[0]]))
        parts.append(_StratumCounts.of(chunk, keys, sampling))
        if sum(len(part.keys) for part in parts) > 2 * len(parts[0].keys):
            parts = [_StratumCounts.pooled(*parts)]
        if sampling.cluster is not None:
            cells = Subtotals(
                0 * keys, sampling.cluster_keys(chunk), keys, np.empty((0, len(keys)))
            )
            clusters.add(Subtotals.pooled([cells]))
    counted = raw.comm.allreduce_by(_StratumCounts.pooled(*parts), _StratumCounts.pooled)
    if sampling.cluster is None:
        return counted, counted.rows
    return counted, raw.comm.allreduce(
        _count_by_stratum(clusters.across_ranks(raw.comm), counted.keys)
    )


def _count_by_stratum(clusters: Iterable[Subtotals], keys: Ints) -> Floats:
    counts = np.zeros(len(keys))
    for cells in clusters:
        counts += np.bincount(np.searchsorted(keys, cells.stratum), minlength=len(keys))
    return counts


def _counts(chunk: RawChunk, name: str) -> Floats:
    counts = chunk.numbers(name)
    is_missing = np.isnan(counts)
    if is_missing.any():
        chunk.refuse(
            name, is_missing, "has a gap, but every row needs its stratum's population count"
        )
    chunk.check_finite(name, counts)
    return counts


def _check_counts(strata: Strata, highest: Floats, table: str) -> None:
    """Refuse a population count that varies within a stratum, or is less than its sample."""
    sampling = strata.sampling
    population = strata.population
    for k in np.flatnonzero((population < highest) | (population < strata.units))[:1]:
        place = "the sample" if sampling.strata is None else f"stratum {strata.labels[k]!r}"
        column = f"{table}: column {sampling.fpc!r}"
        if population[k] < highest[k]:
            raise InputError(
                f"{column} varies within {place}, from {population[k]:.12g} to {highest[k]:.12g}, "
                f"but {flag('fpc')} takes one population count for each stratum"
            )
        units = f"{strata.units[k]:,.0f} {'rows' if sampling.cluster is None else 'clusters'}"
        raise InputError(
            f"{column} gives {place} a population of {population[k]:.12g}, which is less than the "
            f"{units} sampled from it; {flag('fpc')} takes a count, and not a sampling fraction"
        )
