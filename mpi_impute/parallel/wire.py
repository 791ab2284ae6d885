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
from functools import wraps
from math import inf
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Floats

P = ParamSpec("P")
R = TypeVar("R")

_TAG = 0
_MESSAGE_BYTES = 1 << 30  # MPI counts in 32 bits, so a longer message is cut up.
_UNIT_BYTES = 256  # The all-to-all counts in these units, so that a rank may send 512 GiB.
_INLINE_BYTES = 1 << 14  # A smaller array is cheaper to copy than to send on its own.
_SPIN_SECONDS = 1e-4  # A rank that is running answers sooner than a core is handed back.
_EAGER_SECONDS = 0.002  # Polling goes on without sleep for this long.
_SLEEP_SHARE = 1 / 50  # Each sleep is this share of the wait so far, so it adds 2% at most.
_MAX_SLEEP_SECONDS = 0.01
_SLOWEST_BYTES_PER_SECOND = (
    5e7  # A transfer is polled eagerly for as long as it takes at this rate.
)


def wait_until(
    is_done: Callable[[], Any], eager: float = _EAGER_SECONDS, patience: float = inf
) -> bool:
    """Poll without pause for `eager` seconds, and then between sleeps, for `patience` at most.

    Returns whether `is_done` came true.
    """
    start = time.monotonic()
    waited = 0.0
    while not is_done() and waited <= patience:
        waited = time.monotonic() - start
        if waited > eager:
            time.sleep(min(waited * _SLEEP_SHARE, _MAX_SLEEP_SECONDS))
        elif waited > _SPIN_SECONDS:
            os.sched_yield()
    progress.count_waiting(time.monotonic() - start)
    return waited <= patience or bool(is_done())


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

    @property
    def label(self) -> int:
        """The size of the only piece, as is usual, or else minus the number of pieces."""
        return len(self.pieces[0]) if len(self.pieces) == 1 else -len(self.pieces)

    def messages(self) -> list[memoryview]:
        return [
            memoryview(piece)[start : start + _MESSAGE_BYTES]
            for piece in self.pieces
            for start in range(0, len(piece), _MESSAGE_BYTES)
        ]

    def open(self) -> Any:
        return pickle.loads(self.pieces[0], buffers=self.pieces[1:])


def _transfer(method: Callable[Concatenate[Wire, P], R]) -> Callable[Concatenate[Wire, P], R]:
    """Leave the wire torn if `method` raises, since the other ranks are then stuck inside it."""

    @wraps(method)
    def guarded(wire: Wire, /, *arguments: P.args, **keywords: P.kwargs) -> R:
        wire.is_torn = True
        outcome = method(wire, *arguments, **keywords)
        wire.is_torn = False
        return outcome

    return guarded


class Wire:
    """A private copy of a communicator, so that our messages never meet the caller's."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self.mpi = MPI
        self.is_torn = False  # It is set if this rank has left the others inside a transfer.
        self.comm, request = comm.Idup()
        self._finish([request])

    @_transfer
    def reduce(self, values: Floats) -> None:
        """MPI_Ireduce: add the other ranks' `values` to rank 0's, in place."""
        mine, total = (values.copy(), values) if self.comm.Get_rank() == 0 else (values, None)
        self._finish([self.comm.Ireduce(mine, total, root=0)], values.nbytes)

    @_transfer
    def share(self, values: Floats) -> None:
        """MPI_Ibcast: overwrite `values` with rank 0's."""
        self._finish([self.comm.Ibcast(values, 0)], values.nbytes)

    @_transfer
    def bcast(self, parcel: Parcel | None, label: int) -> Parcel:
        """MPI_Ibcast: rank 0's parcel, whose label all know, on every rank."""
        sizes = np.full(max(-label, 1), label, np.int64) if parcel is None else parcel.sizes
        if len(sizes) > 1:
            self._finish([self.comm.Ibcast(sizes, 0)])
        parcel = parcel or Parcel.blank(sizes)
        requests = [self.comm.Ibcast(message, 0) for message in parcel.messages()]
        self._finish(requests, parcel.nbytes)
        return parcel

    @_transfer
    def exchange(self, leaving: Mapping[int, Parcel], sources: Iterable[int] = ()) -> list[Parcel]:
        """Send each parcel to its rank, and receive one from each of `sources`."""
        requests = [
            self.comm.Isend(message, rank, _TAG)
            for rank, parcel in leaving.items()
            for message in [parcel.sizes, *parcel.messages()]
        ]
        arriving = []
        for rank in sources:
            parcel = Parcel.blank(self._receive_sizes(rank))
            arriving.append(parcel)
            requests += [self.comm.Irecv(message, rank, _TAG) for message in parcel.messages()]
        self._finish(requests, sum(parcel.nbytes for parcel in [*leaving.values(), *arriving]))
        return arriving

    @_transfer
    def alltoall(self, leaving: Sequence[bytes]) -> list[np.ndarray]:
        """MPI_Ialltoallv: the bytes that each rank has for this one, perhaps with padding."""
        counts = np.array([-(-len(piece) // _UNIT_BYTES) for piece in leaving], dtype=np.intc)
        expected = np.empty_like(counts)
        self._finish([self.comm.Ialltoall(counts, expected)])
        sent, arrived = (np.zeros((n.sum(), _UNIT_BYTES), np.uint8) for n in (counts, expected))
        for slot, piece in zip(_slots(sent, counts), leaving, strict=True):
            slot[: len(piece)] = np.frombuffer(piece, np.uint8)
        unit = self.mpi.BYTE.Create_contiguous(_UNIT_BYTES).Commit()
        request = self.comm.Ialltoallv([sent, counts, unit], [arrived, expected, unit])
        self._finish([request], sent.nbytes + arrived.nbytes)
        unit.Free()
        return _slots(arrived, expected)

    def _receive_sizes(self, rank: int) -> np.ndarray:
        status = self.mpi.Status()
        wait_until(lambda: self.comm.Iprobe(rank, _TAG, status))
        sizes = np.empty(status.Get_count() // 8, dtype=np.int64)
        self._finish([self.comm.Irecv(sizes, rank, _TAG)])
        return sizes

    def _finish(self, requests: list[Any], nbytes: int = 0) -> None:
        # A long message moves only while both ends poll it, so neither may sleep too soon.
        eager = _EAGER_SECONDS + nbytes / _SLOWEST_BYTES_PER_SECOND
        wait_until(lambda: self.mpi.Request.Testall(requests), eager)


def _slots(units: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """Each rank's part of a buffer, as a view of its bytes."""
    return [part.reshape(-1) for part in np.split(units, np.cumsum(counts)[:-1])]
