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
from mpi_impute.phrases import flag
from mpi_impute.survey.clusters import ClusterTotals, Subtotals
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows

_SPREAD = np.int64(0x2545F4914F6CDD1D)  # odd, and unlike the one that mixes clusters with domains
_MAX_NAMED = 5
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
        if (gaps := column.codes < 0 if isinstance(column, Labels) else np.isnan(column)).any():
            chunk.refuse(self.strata, gaps, "has a gap, but every row needs a stratum")
        return chunk.cluster_keys(self.strata)

    def cluster_keys(self, chunk: RawChunk) -> Ints:
        """Clusters of the same name in two strata are two clusters."""
        assert self.cluster is not None
        keys = chunk.cluster_keys(self.cluster)
        return self.stratum_keys(chunk, len(keys)) * _SPREAD + keys


@dataclass(frozen=True, slots=True)
class Strata:
    """Each array has an entry for each stratum, in the order of their keys."""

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
        """Those that the population counts imply."""
        stratum = self.of(chunk, len(rows))
        return self.population[stratum] / self.units[stratum]


@dataclass(frozen=True, slots=True)
class _StratumCounts:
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
        census = cls.pooled(cls(keys, np.arange(len(keys)), np.ones(len(keys)), counts, counts))  # type: ignore[arg-type]
        if sampling.strata is None:
            return replace(census, labels=np.full(len(census.keys), "", object))
        labels = chunk.take(census.labels.astype(np.intp)).labels(sampling.strata)
        return replace(census, labels=np.array([labels.levels[c] for c in labels.codes], object))


def count_strata(raw: RawRows, sampling: Sampling) -> Strata:
    """Collective: one pass over the design's columns, if there are any."""
    if not sampling.columns:
        rows, endless = np.array([float(raw.n_rows)]), np.array([np.inf])
        census = _StratumCounts(
            np.zeros(1, np.int64), np.array([""], object), rows, endless, endless
        )
        units = rows
    else:
        census, units = _take_census(raw, sampling)
    scale = (1 - units / census.lowest) * units / np.maximum(units - 1, 1)
    is_lonely = (units == 1) & (scale > 0) & (sampling.strata is not None)
    strata = Strata(sampling, census.keys, census.labels, units, census.lowest, is_lonely, scale)
    _check_counts(strata, census.highest, raw.dataset.name)
    return strata


def lonely_notices(strata: Strata, present: Ints, rule: str) -> list[Notice]:
    """Warn of the lonely strata among those present, or refuse them."""
    if not (labels := sorted(strata.labels[present[strata.is_lonely[present]]])):
        return []
    more = f" and {len(labels) - _MAX_NAMED:,} more" if len(labels) > _MAX_NAMED else ""
    unit = "row" if strata.sampling.cluster is None else "cluster"
    finding = (
        f"{strata.sampling.strata!r} has strata with a single {unit}, which shows no variance: "
        f"{', '.join(map(repr, labels[:_MAX_NAMED]))}{more}"
    )
    if rule == "fail" or (rule != "adjust" and len(labels) == len(present)):
        raise InputError(
            f"column {finding}; merge them with others, or give {flag('lonely', 'adjust')}"
        )
    message = f"Column {finding}. {_LONELY_OUTCOMES[rule]} ({flag('lonely', rule)})."
    return [Notice("lonely_cluster", message)]


def _take_census(raw: RawRows, sampling: Sampling) -> tuple[_StratumCounts, Floats]:
    nothing, clusters = raw.read(sampling.columns, raw.mine[:0]), ClusterTotals(0)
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
    census = raw.comm.allreduce_by(_StratumCounts.pooled(*parts), _StratumCounts.pooled)
    if sampling.cluster is None:
        return census, census.rows
    return census, raw.comm.allreduce(_count_by_stratum(clusters.settled(raw.comm), census.keys))


def _count_by_stratum(clusters: Iterable[Subtotals], keys: Ints) -> Floats:
    counts = np.zeros(len(keys))
    for cells in clusters:
        counts += np.bincount(np.searchsorted(keys, cells.stratum), minlength=len(keys))
    return counts


def _counts(chunk: RawChunk, name: str) -> Floats:
    counts = chunk.numbers(name)
    if (gaps := np.isnan(counts)).any():
        chunk.refuse(name, gaps, "has a gap, but every row needs its stratum's population count")
    chunk.check_finite(name, counts)
    return counts


def _check_counts(strata: Strata, highest: Floats, table: str) -> None:
    sampling, population = strata.sampling, strata.population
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
