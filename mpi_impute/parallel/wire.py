"""Moving values between ranks without hogging a core.

A blocking MPI call spins, which starves the working ranks of a crowded host and keeps Python from
handling signals. So every call here is non-blocking, and all waiting goes through `wait_until`.
"""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats

_TAG = 0
_MESSAGE_BYTES = 1 << 30  # MPI counts in 32 bits
_INLINE_BYTES = 1 << 14  # smaller arrays are cheaper to copy than to send on their own
_SPIN_SECONDS = 1e-4  # a rank that is running answers sooner than a core is handed back
_LONGEST_NAP = 0.01


def wait_until(is_done: Callable[[], Any], eager: float = 0.002, patience: float = inf) -> bool:
    """Ask without pause for `eager` seconds, then between naps. False if patience runs out."""
    start = time.monotonic()
    while not is_done():
        waited = time.monotonic() - start
        if waited > patience:
            return False
        if waited > eager:
            time.sleep(min(waited / 50, _LONGEST_NAP))
        elif waited > _SPIN_SECONDS:
            os.sched_yield()
    return True


@dataclass(frozen=True, slots=True)
class Parcel:
    """A pickled value, and beside it, uncopied, the bytes of its large arrays."""

    pieces: Sequence[Any]

    @classmethod
    def of(cls, value: Any) -> Parcel:
        large: list[memoryview] = []

        def is_inline(buffer: pickle.PickleBuffer) -> bool:
            if (view := buffer.raw()).nbytes >= _INLINE_BYTES:
                large.append(view)
            return view.nbytes < _INLINE_BYTES

        return cls([pickle.dumps(value, protocol=5, buffer_callback=is_inline), *large])

    @classmethod
    def blank(cls, sizes: Iterable[int]) -> Parcel:
        return cls([np.empty(size, dtype=np.uint8) for size in sizes])

    @property
    def sizes(self) -> np.ndarray:
        return np.array([len(piece) for piece in self.pieces], dtype=np.int64)

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.pieces))

    def messages(self) -> list[memoryview]:
        return [
            memoryview(piece)[start : start + _MESSAGE_BYTES]
            for piece in self.pieces
            for start in range(0, len(piece), _MESSAGE_BYTES)
        ]

    def open(self) -> Any:
        return pickle.loads(self.pieces[0], buffers=self.pieces[1:])


class Wire:
    """A private copy of a communicator, so that our messages never meet the caller's."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self.mpi = MPI
        self.comm, request = comm.Idup()
        self._finish([request])

    def reduce(self, values: Floats) -> None:
        """MPI_Ireduce: add the other ranks' `values` to rank 0's, in place."""
        mine, total = (values.copy(), values) if self.comm.Get_rank() == 0 else (values, None)
        self._finish([self.comm.Ireduce(mine, total, root=0)], values.nbytes)

    def bcast(self, parcel: Parcel | None, root: int = 0) -> Parcel:
        """MPI_Ibcast: the root's parcel, on every rank."""
        label = np.zeros(2, dtype=np.int64)  # most parcels have one piece, and need no more
        if parcel is not None:
            label[:] = len(parcel.pieces), len(parcel.pieces[0])
        self._finish([self.comm.Ibcast(label, root)])
        sizes = np.full(label[0], label[1]) if parcel is None else parcel.sizes
        if len(sizes) > 1:
            self._finish([self.comm.Ibcast(sizes, root)])
        parcel = parcel or Parcel.blank(sizes)
        requests = [self.comm.Ibcast(message, root) for message in parcel.messages()]
        self._finish(requests, parcel.nbytes)
        return parcel

    def exchange(self, leaving: Mapping[int, Parcel], sources: Iterable[int] = ()) -> list[Parcel]:
        """Send each parcel to its rank, and receive one from each of `sources`."""
        requests = [
            self.comm.Isend(message, rank, _TAG)
            for rank, parcel in leaving.items()
            for message in [parcel.sizes, *parcel.messages()]
        ]
        arriving = []
        for rank in sources:
            arriving.append(parcel := Parcel.blank(self._receive_sizes(rank)))
            requests += [self.comm.Irecv(message, rank, _TAG) for message in parcel.messages()]
        self._finish(requests, sum(parcel.nbytes for parcel in [*leaving.values(), *arriving]))
        return arriving

    def _receive_sizes(self, rank: int) -> np.ndarray:
        status = self.mpi.Status()
        wait_until(lambda: self.comm.Iprobe(rank, _TAG, status))
        sizes = np.empty(status.Get_count() // 8, dtype=np.int64)
        self._finish([self.comm.Irecv(sizes, rank, _TAG)])
        return sizes

    def _finish(self, requests: list[Any], nbytes: int = 0) -> None:
        # A long message moves only while both ends ask after it, so neither may nap too soon.
        wait_until(lambda: self.mpi.Request.Testall(requests), eager=0.002 + nbytes / 5e7)
