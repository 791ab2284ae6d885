"""A short trial of every kind of collective, against answers known beforehand."""

from __future__ import annotations

import time
from dataclasses import dataclass
from operator import add

import numpy as np

from mpi_impute.parallel.communicator import Communicator

_SMALL_SUMS = 20
_RING_VALUES = 1 << 19  # At 4 MB, bandwidth and not latency decides the time.


@dataclass(frozen=True, slots=True)
class SelfCheck:
    wrong: list[str]  # the collectives that gave some rank a wrong answer
    sum_seconds: float  # the median, for a Reduce and a Bcast of one number
    ring_bytes_per_second: float


def check_collectives(comm: Communicator) -> SelfCheck:
    """Try each collective, and time a sum and the ring. Every rank must call it."""
    rank, size = comm.rank, comm.size
    ranks = list(range(size))
    sums, seconds = [], []
    for _ in range(_SMALL_SUMS):
        started = time.perf_counter()
        sums.append(comm.allreduce(np.array([rank + 1.0]))[0])
        seconds.append(time.perf_counter() - started)
    block = np.arange(_RING_VALUES, dtype=np.float64)
    leaving = block + rank
    started = time.perf_counter()
    arrived = comm.ring_shift(leaving)
    rate = block.nbytes / (time.perf_counter() - started)
    is_right = {
        "sum": set(sums) == {size * (size + 1) / 2},
        "ring": np.array_equal(arrived, block + (rank - 1) % size),
        "merge": comm.allreduce_by([rank], add) == ranks,
        "alltoall": comm.alltoall([(rank, r) for r in ranks]) == [(r, rank) for r in ranks],
    }
    wrong = comm.allreduce_by({name for name, right in is_right.items() if not right}, set.union)
    return SelfCheck(sorted(wrong), float(np.median(seconds)), rate)
