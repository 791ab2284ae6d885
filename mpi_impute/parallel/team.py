"""The collectives, with their byte counts and an agreement on errors.

Every collective opens with a roll call, a tiny non-blocking Allreduce in which each rank says
whether it has failed. A rank that raises inside `Team.together` answers the others' next roll
call with a failure, so all of them raise the same exception and none is left waiting.
"""

from __future__ import annotations

import os
import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mpi_impute.arrays import Floats

T = TypeVar("T")

_ALARM_TAG = 1
_ALARM_AFTER_SECONDS = 0.5
_SPIN_SECONDS = 0.002


class Team:
    """The ranks of a communicator; or, without one, a single process that needs no MPI."""

    def __init__(self, comm: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.rounds: Counter[str] = Counter()
        self.bytes_sent: Counter[str] = Counter()
        self._phase = "setup"
        self._agreed: BaseException | None = None
        self._comm: Any = None
        if self.size > 1:
            from mpi4py.util import pkl5  # lifts the 2 GiB limit on pickled messages

            # A private copy keeps our messages apart from the caller's.
            self._comm = pkl5.Intracomm(comm.Dup())

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def close(self) -> None:
        if self._comm is not None:
            self._comm.Free()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the traffic inside the block under `name`."""
        outer, self._phase = self._phase, name
        try:
            yield
        finally:
            self._phase = outer

    def reduce(self, values: Floats) -> Floats:
        """MPI_Reduce: the sum over the ranks. Only the root's return value means anything."""
        total = np.array(values, dtype=np.float64, order="C")
        if self._begin(None if self.is_root else total):
            self._comm.Reduce(total.copy(), total, root=0)
        return total

    def bcast(self, value: T | None) -> T:
        """MPI_Bcast: the root's value, on every rank."""
        if self._begin(value if self.is_root else None, copies=self.size - 1):
            value = self._comm.bcast(value, root=0)
        return value  # type: ignore[return-value]

    def decide(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function` on the root alone and broadcast what it returns."""
        return self.bcast(function(*arguments) if self.is_root else None)

    def allsum(self, values: Floats) -> Floats:
        """The sum over the ranks, the same to the last bit on all of them."""
        return self.bcast(self.reduce(values))

    def merge(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine the ranks' values pairwise, in rank order, up a tree; all get the outcome."""
        if self._begin(None if self.is_root else value):
            value = self._comm.reduce(value, op=combine, root=0)
        return self.bcast(value)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and an empty list elsewhere."""
        if self._begin(None if self.is_root else value):
            return self._comm.gather(value, root=0) or []
        return [value]

    def allgather(self, value: T) -> list[T]:
        return self._comm.allgather(value) if self._begin(value, self.size - 1) else [value]

    def alltoall(self, parcels: list[T]) -> list[T]:
        """Send `parcels[r]` to rank r; return what each rank sent here."""
        leaving = parcels[: self.rank] + parcels[self.rank + 1 :]
        return self._comm.alltoall(parcels) if self._begin(leaving) else parcels

    def pass_on(self, value: T) -> T:
        """Send `value` one step round the ring of ranks; return the one that arrives."""
        if not self._begin(value):
            return value
        after, before = (self.rank + 1) % self.size, (self.rank - 1) % self.size
        return self._comm.sendrecv(value, dest=after, sendtag=0, source=before, recvtag=0)

    def relay(self, items: Iterable[T]) -> Iterator[T]:
        """Yield all ranks' items on the root, in rank order and one at a time.

        Every rank must exhaust the iterator, which yields nothing away from the root.
        """
        mine = iter(items)
        if self.is_root:
            yield from mine
        for sender in range(1, self.size):
            while True:
                item = next(mine, None) if self.rank == sender else None
                if not self._roll_call(raised_hand=item is not None):
                    break
                self._count(item)
                if self.rank == sender:
                    self._comm.send(item, dest=0)
                elif self.is_root:
                    yield self._comm.recv(source=sender, tag=0)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank whatever the lowest failing rank raises inside the block."""
        if self._comm is None:
            yield
            return
        try:
            yield
        except Exception as error:
            if error is self._agreed:
                raise
            self._roll_call(error)
        self._roll_call()

    def poll(self) -> None:
        """Raise now if another rank has failed. Long local loops call this between blocks."""
        if self._comm is not None and self._comm.Iprobe(tag=_ALARM_TAG):
            self._roll_call()

    def _begin(self, payload: Any, copies: int = 1) -> bool:
        """Open a collective in which this rank sends `payload`; say whether others take part."""
        self.rounds[self._phase] += 1
        if self._comm is None:
            return False
        self._roll_call()
        self._count(payload, copies)
        return True

    def _count(self, payload: Any, copies: int = 1) -> None:
        if payload is not None:
            self.bytes_sent[self._phase] += copies * _size_of(payload)

    def _roll_call(self, error: Exception | None = None, raised_hand: bool = False) -> bool:
        """Raise if any rank has failed; else say whether any raised its hand."""
        answer = np.array([error is not None, raised_hand], dtype=np.int64)
        tally = np.zeros_like(answer)
        request = self._comm.Iallreduce(answer, tally)
        alarms = []
        if not _wait(request, np.inf if error is None else _ALARM_AFTER_SECONDS):
            # The others are deep in a pass over their rows: interrupt them.
            others = [rank for rank in range(self.size) if rank != self.rank]
            alarms = [self._comm.Isend(b"", rank, _ALARM_TAG) for rank in others]
            _wait(request, np.inf)
        if tally[0]:
            self._agreed = self._agree(error, alarms)
            raise self._agreed
        return bool(tally[1])

    def _agree(self, error: Exception | None, alarms: list[Any]) -> Exception:
        reports = self._comm.allgather((_portable(error), bool(alarms)))
        for rank, (_, alarmed) in enumerate(reports):
            if alarmed and rank != self.rank:
                self._comm.Recv(bytearray(), rank, _ALARM_TAG)
        for alarm in alarms:
            alarm.Wait()
        first = next(rank for rank, (failure, _) in enumerate(reports) if failure is not None)
        agreed: Exception = error if error is not None and first == self.rank else reports[first][0]
        agreed.failed_rank = first  # type: ignore[attr-defined]
        return agreed


def _wait(request: Any, patience: float) -> bool:
    """Wait for a request without hogging a core, and with signal handlers able to run."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > patience:
            return False
        if waited < _SPIN_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 50, 0.002))
    return True


def _size_of(payload: Any) -> int:
    if isinstance(payload, np.ndarray):
        return payload.nbytes
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(payload, protocol=5, buffer_callback=buffers.append)
    return len(head) + sum(buffer.raw().nbytes for buffer in buffers)


def _portable(error: Exception | None) -> Exception | None:
    """The error itself if it survives pickling, else its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
