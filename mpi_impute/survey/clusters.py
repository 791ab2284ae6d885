"""Totals by cluster, for clusters that may span blocks and ranks and number in the millions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.hashing import uniform

# The totals are sorted and sent one bucket at a time, so that only a part of them is ever copied.
_N_BUCKETS = 16
_MAX_PENDING = 2**21  # Subtotals wait until they hold this many numbers, and are sorted together.
# Any large odd number serves to mix a domain and a key into one 64-bit sort key.
_DOMAIN_MULTIPLIER = np.int64(0x5851F42D4C957F2D)


@dataclass(frozen=True, slots=True)
class Subtotals:
    """Totals of scores for each cell, which is a (domain, cluster) or a (domain, stratum).

    A domain is the survey term for a group of rows that gets an estimate of its own.
    """

    domain: Ints
    key: Ints  # of the cluster or stratum
    stratum: Ints
    totals: Floats  # (scores, cells)

    def __len__(self) -> int:
        return len(self.key)

    @classmethod
    def none(cls, n_scores: int) -> Subtotals:
        nothing = np.empty(0, np.int64)
        return cls(nothing, nothing, nothing, np.empty((n_scores, 0)))

    @classmethod
    def pooled(cls, parts: list[Subtotals]) -> Subtotals:
        """Join the parts, adding up the cells that have the same domain and key."""
        columns = zip(*((p.domain, p.key, p.stratum, p.totals) for p in parts), strict=True)
        cells = cls(*map(np.hstack, columns))
        if not len(cells):
            return cells
        # One mixed key sorts several times faster than two, and collides once in 2**64 pairs.
        cells = cells.take(np.argsort(cells.domain * _DOMAIN_MULTIPLIER + cells.key))
        starts = np.flatnonzero(np.append(True, np.diff(cells.domain) | np.diff(cells.key)))
        totals = np.add.reduceat(cells.totals, starts, axis=1)
        return cls(cells.domain[starts], cells.key[starts], cells.stratum[starts], totals)

    def take(self, places: Ints) -> Subtotals:
        totals = self.totals.take(places, axis=1)
        return Subtotals(self.domain[places], self.key[places], self.stratum[places], totals)

    def partitioned(self, n_parts: int, seed: int) -> list[Subtotals]:
        """Split the cells into parts by a hash of the key, which every rank computes alike."""
        part = (uniform(self.key, seed) * n_parts).astype(np.min_scalar_type(n_parts))
        ends = np.cumsum(np.bincount(part, minlength=n_parts))
        return [*map(self.take, np.split(np.argsort(part, kind="stable"), ends[:-1]))]

    def in_domain(self, domain: int) -> Floats:
        """For each cell, return the totals that its key has in `domain`, or 0 if it has none."""
        own = self.take(np.flatnonzero(self.domain == domain))
        if not len(own):
            return np.zeros(self.totals.shape)
        order = np.argsort(own.key)
        places = order[np.searchsorted(own.key, self.key, sorter=order) % len(own)]
        return own.totals[:, places] * (own.key[places] == self.key)


class RunningTotals:
    """Subtotals that are pooled whenever they have doubled, which keeps the sorting O(n log n)."""

    def __init__(self, n_scores: int) -> None:
        self._parts = [Subtotals.none(n_scores)]
        self._size = 0

    def add(self, cells: Subtotals) -> None:
        self._parts.append(cells)
        self._size += len(cells)
        if self._size > 2 * len(self._parts[0]):
            self._parts = [self.pooled()]
            self._size = len(self._parts[0])

    def pooled(self) -> Subtotals:
        return Subtotals.pooled(self._parts)


class ClusterTotals:
    """This rank's running totals by cluster."""

    def __init__(self, n_scores: int) -> None:
        self._buckets = [RunningTotals(n_scores) for _ in range(_N_BUCKETS)]
        self._pending = [Subtotals.none(n_scores)]
        self._n_pending = 0

    def add(self, cells: Subtotals) -> None:
        self._pending.append(cells)
        self._n_pending += cells.totals.size + 3 * len(cells)
        if self._n_pending > _MAX_PENDING:
            self._flush()

    def across_ranks(self, comm: Communicator) -> Iterator[Subtotals]:
        """Yield complete totals, each cluster's on exactly one rank, and forget them.

        Every rank must exhaust the iterator, as each bucket takes one MPI_Alltoallv.
        """
        self._flush()
        while self._buckets:
            cells = self._buckets.pop().pooled()
            if comm.size > 1:
                cells = Subtotals.pooled(comm.alltoall(cells.partitioned(comm.size, seed=1)))
            yield cells

    def _flush(self) -> None:
        by_bucket = Subtotals.pooled(self._pending).partitioned(_N_BUCKETS, seed=0)
        del self._pending[1:]
        self._n_pending = 0
        for bucket, cells in zip(self._buckets, by_bucket, strict=True):
            bucket.add(cells)
