"""Totals by cluster, for clusters that may span blocks and ranks and number in the millions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.hashing import uniform

_BUCKETS = 16  # sorted and sent one at a time, so that only a part of the totals is ever copied
_PENDING_CELLS = 2**18
_ODD = np.int64(0x5851F42D4C957F2D)


@dataclass(frozen=True, slots=True)
class Subtotals:
    """Totals for each (domain, cluster) present, or for each (domain, stratum)."""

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
        """With those of the same domain and key added up."""
        columns = zip(*((p.domain, p.key, p.stratum, p.totals) for p in parts), strict=True)
        cells = cls(*map(np.hstack, columns))
        if not len(cells):
            return cells
        # One mixed key sorts several times faster than two, and collides once in 2**64 pairs.
        cells = cells.take(np.argsort(cells.domain * _ODD + cells.key))
        starts = np.flatnonzero(np.append(True, np.diff(cells.domain) | np.diff(cells.key)))
        totals = np.add.reduceat(cells.totals, starts, axis=1)
        return cls(cells.domain[starts], cells.key[starts], cells.stratum[starts], totals)

    def take(self, places: Ints) -> Subtotals:
        totals = self.totals.take(places, axis=1)
        return Subtotals(self.domain[places], self.key[places], self.stratum[places], totals)

    def dealt(self, hands: int, seed: int) -> list[Subtotals]:
        """Split by a hash of the key, which is the same on every rank."""
        hand = (uniform(self.key, seed) * hands).astype(np.min_scalar_type(hands))
        ends = np.cumsum(np.bincount(hand, minlength=hands))
        return [*map(self.take, np.split(np.argsort(hand, kind="stable"), ends[:-1]))]

    def in_domain(self, domain: int) -> Floats:
        """For each cell, the totals of the same key in that domain."""
        own = self.take(np.flatnonzero(self.domain == domain))
        if not len(own):
            return np.zeros(self.totals.shape)
        order = np.argsort(own.key)
        places = order[np.searchsorted(own.key, self.key, sorter=order) % len(own)]
        return own.totals[:, places] * (own.key[places] == self.key)


class RunningTotals:
    """Subtotals that are pooled whenever they have doubled, which keeps the sorting O(n log n)."""

    def __init__(self, n_scores: int) -> None:
        self._parts, self._size = [Subtotals.none(n_scores)], 0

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
        self._buckets = [RunningTotals(n_scores) for _ in range(_BUCKETS)]
        self._pending, self._n_pending = [Subtotals.none(n_scores)], 0

    def add(self, cells: Subtotals) -> None:
        self._pending.append(cells)
        self._n_pending += len(cells)
        if self._n_pending > _PENDING_CELLS:
            self._file_pending()

    def settled(self, comm: Communicator) -> Iterator[Subtotals]:
        """Collective. Each cluster's totals over all ranks, on one rank. Empties the ledger."""
        self._file_pending()
        while self._buckets:
            cells = self._buckets.pop().pooled()
            if comm.size > 1:
                cells = Subtotals.pooled(comm.alltoall(cells.dealt(comm.size, seed=1)))
            yield cells

    def _file_pending(self) -> None:
        fresh = Subtotals.pooled(self._pending).dealt(_BUCKETS, seed=0)
        self._pending, self._n_pending = self._pending[:1], 0
        for bucket, cells in zip(self._buckets, fresh, strict=True):
            bucket.add(cells)
