"""The collective operations of the ranks, with a count of their rounds and bytes.

Every rank must call each collective, in the same order. Each opens with a roll call (see
agreement.py), so a rank that raises inside `together` makes all of them raise the same exception,
and none is left waiting. Whatever can fail in a collective, such as pickling, is done before the
roll call or after the last message.
"""

from __future__ import annotations

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from operator import add
from typing import Any, Self, TypeVar

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.parallel.agreement import Agreement, GiveUp
from mpi_impute.parallel.failure import Failure
from mpi_impute.parallel.launch import check_communicator
from mpi_impute.parallel.wire import Parcel, Wire, wait_until

T = TypeVar("T")
# A roll call takes the maximum of the ranks' labels, so one with no parcel gives the least of all.
_NO_LABEL = -(2**62)


class Communicator:
    """The ranks of a communicator; or, without one, a single process that needs no MPI."""

    def __init__(self, mpi_comm: Any = None, give_up: GiveUp | None = None) -> None:
        if mpi_comm is not None:
            check_communicator(mpi_comm)
        self.rank: int = 0 if mpi_comm is None else mpi_comm.Get_rank()
        self.size: int = 1 if mpi_comm is None else mpi_comm.Get_size()
        self.rounds: Counter[str] = Counter()
        self.bytes_sent: Counter[str] = Counter()
        self._phase = "setup"
        if self.size > 1:
            self._wire = Wire(mpi_comm)
            self._agreement = Agreement(self._wire, give_up)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def close(self) -> None:
        if self.size > 1:
            self._wire.comm.Free()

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
        return self._reduce("reduce", values)

    def bcast(self, value: T | None) -> T:
        """MPI_Bcast: the root's value, on every rank."""
        return self._bcast(value) if self._new_round() else value  # type: ignore[return-value]

    def on_root(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function` on the root alone and broadcast what it returns."""
        return self.bcast(function(*arguments) if self.is_root else None)

    def allreduce(self, values: Floats) -> Floats:
        """The sum over the ranks, the same to the last bit on all of them."""
        total = self._reduce("allreduce", values)
        if self._new_round():  # Nothing can fail in between, so one roll call serves both.
            self.bytes_sent[self._phase] += (self.size - 1) * total.nbytes * self.is_root
            self._wire.share(total)
        return total

    def allreduce_by(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine the ranks' values pairwise, in rank order, up a tree; all get the outcome."""
        self._new_round()
        for level in range((self.size - 1).bit_length()):
            step = 2**level
            place = self.rank % (2 * step)
            later = self.rank + step
            leaving = {self.rank - step: value} if place == step else {}
            sources = [later] if place == 0 and later < self.size else []
            for other in self._exchange("allreduce by", leaving, sources):
                value = combine(value, other)
        return self.bcast(value)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and an empty list elsewhere."""
        if not self._new_round():
            return [value]
        if self.is_root:
            return [value, *self._exchange("gather", {}, range(1, self.size))]
        return self._exchange("gather", {0: value})

    def scatter(self, values: list[T], count: int) -> list[T]:
        """MPI_Scatterv: send the root's `values[r]` to each rank r below `count`, without copies.

        Each of those ranks gets a list of its own value, and any other an empty list.
        """
        if not self._new_round():
            return values[:1]
        if not self.is_root:
            return self._exchange("scatter", {}, [0] if self.rank < count else [])
        self._exchange("scatter", {rank: values[rank] for rank in range(1, count)})
        return values[:1]

    def allgather(self, value: T) -> list[T]:
        """Every rank's value, in rank order, on every rank."""
        values = self.gather(value)
        return self._bcast(values) if self.size > 1 else values

    def alltoall(self, parcels: list[T]) -> list[T]:
        """MPI_Alltoallv: send `parcels[r]` to rank r, and return what each rank sent here.

        A parcel that is None costs no message.
        """
        if not self._new_round():
            return parcels
        leaving = [
            b"" if parcel is None or rank == self.rank else pickle.dumps(parcel, protocol=5)
            for rank, parcel in enumerate(parcels)
        ]
        self._begin("alltoall", sum(map(len, leaving)))
        arrived: list[Any] = [
            pickle.loads(piece.data) if len(piece) else None
            for piece in self._wire.alltoall(leaving)
        ]
        arrived[self.rank] = parcels[self.rank]
        return arrived

    def ring_shift(self, value: T) -> T:
        """Send `value` one step round the ring of ranks; return the one that arrives."""
        if not self._new_round():
            return value
        after, before = (self.rank + 1) % self.size, (self.rank - 1) % self.size
        return self._exchange("ring shift", {after: value}, [before])[0]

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
                parcel = None if item is None else Parcel.of(item)
                if not self._agreement.roll_call("relay", value=parcel is not None):
                    break
                if parcel is not None:
                    self.bytes_sent[self._phase] += parcel.nbytes
                    self._wire.exchange({0: parcel})
                elif self.is_root:
                    yield self._wire.exchange({}, [sender])[0].open()

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank whatever the lowest failing rank raises inside the block."""
        if self.size == 1:
            yield
            return
        try:
            yield
            self._agreement.raise_interrupt()
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            self._agreement.fail(error)
        self._agreement.roll_call("leave")
        self._agreement.raise_interrupt()

    def origin(self, error: BaseException) -> Failure:
        """Where an error that came out of `together` was first raised."""
        agreed = self._agreement.failure if self.size > 1 else None
        return agreed if agreed and agreed.error is error else Failure.of(error, self.rank)

    def is_alarmed(self) -> bool:
        """Whether another rank has failed, and is waiting for this one to hear of it."""
        # Older messages may be queued ahead of the alarm, and a probe fetches only a few.
        return self.size > 1 and wait_until(self._agreement.is_alarmed, patience=0.05)

    def sound_alarm(self) -> None:
        """Tell the other ranks that this one is about to end the job, and will say why."""
        if self.size > 1:
            self._agreement.sound_alarm()

    def poll(self) -> None:
        """Raise now if another rank has failed. Long local loops call this between blocks."""
        if self.size > 1:
            self._agreement.poll()

    def _new_round(self) -> bool:
        """Count a collective, and say whether others take part in it."""
        self.rounds[self._phase] += 1
        return self.size > 1

    def _begin(self, purpose: str, nbytes: int, label: int = 0) -> int:
        """Hold the roll call and count the bytes. Returns the highest of the ranks' labels."""
        label = self._agreement.roll_call(purpose, label)
        self.bytes_sent[self._phase] += nbytes
        return label

    def _reduce(self, purpose: str, values: Floats) -> Floats:
        total = np.array(values, dtype=np.float64, order="C")
        if self._new_round():
            self._begin(f"{purpose} {total.size}", 0 if self.is_root else total.nbytes)
            self._wire.reduce(total)
        return total

    def _bcast(self, value: Any) -> Any:
        if not self.is_root:
            return self._wire.bcast(None, self._begin("bcast", 0, _NO_LABEL)).open()
        parcel = Parcel.of(value)
        self._begin("bcast", (self.size - 1) * _size_of(value, parcel), parcel.label)
        # The root too opens the parcel, so that its arrays are laid out as the others' are.
        return self._wire.bcast(parcel, parcel.label).open()

    def _exchange(
        self, purpose: str, leaving: Mapping[int, Any], sources: Iterable[int] = ()
    ) -> list[Any]:
        parcels = {rank: Parcel.of(value) for rank, value in leaving.items()}
        self._begin(purpose, sum(_size_of(leaving[rank], parcels[rank]) for rank in parcels))
        return [parcel.open() for parcel in self._wire.exchange(parcels, sources)]


def _size_of(value: Any, parcel: Parcel) -> int:
    """The bytes to count for a value. An array counts as its numbers alone, as in the paper."""
    if value is None:
        return 0
    return value.nbytes if isinstance(value, np.ndarray) else parcel.nbytes


@dataclass(frozen=True, slots=True)
class Additive:
    """The base of a dataclass whose every field has a `+`."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))

    def over_ranks(self, comm: Communicator) -> Self:
        """The sum over the ranks, by one Reduce and one Bcast. Every rank must call it."""
        return comm.allreduce_by(self, add)
