"""The other ranks, as the root sees them while it searches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map
from mpi_impute.table.blocks import Rows

T = TypeVar("T")

# Samples beside the numbered ones of the search:
HELD_OUT = -1  # rows that are in neither of its first two
LEARNING = -2  # the learner's


@dataclass(frozen=True, slots=True)
class _Outcome:
    value: Any


class WorkerPool:
    """The root calls `run` and `map`, and ends with `shutdown`. Meanwhile the others `serve`."""

    def __init__(
        self,
        comm: Communicator,
        sizes: list[int],
        rows: Callable[[int], Rows],
        has_held_out: bool = False,
    ) -> None:
        """`rows` gives this rank's part of each sample, and `sizes` their rows on all ranks."""
        self._comm, self.sizes, self._rows, self.has_held_out = comm, sizes, rows, has_held_out

    def run(self, stage: int, job: Callable[[Rows], T]) -> T:
        """A collective job, on every rank's part of a sample."""
        self._comm.bcast((stage, job))
        return job(self._rows(stage))

    def map(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The tasks' outcomes, worked out side by side on the ranks or the threads."""
        if self._comm.size == 1:
            return _worked(tasks)
        count = min(len(tasks), self._comm.size)
        self._comm.bcast((0, partial(_take_share, count)))
        done = _dealt(self._comm, [tasks[rank::count] for rank in range(count)], count)
        return [done[k % count][k // count] for k in range(len(tasks))]

    def shutdown(self, outcome: Any) -> None:
        self._comm.bcast(_Outcome(outcome))

    def serve(self) -> Any:
        order: Any
        while not isinstance(order := self._comm.bcast(None), _Outcome):
            stage, job = order
            job(self._rows(stage))
        return order.value


def _worked(tasks: Sequence[Callable[[], T]]) -> list[T]:
    return list(ordered_map(lambda task: task(), tasks))


def _take_share(count: int, rows: Rows) -> None:
    _dealt(rows.comm, [], count)


def _dealt(comm: Communicator, hands: list[Sequence[Callable[[], T]]], count: int) -> list[list[T]]:
    return comm.gather(_worked([task for hand in comm.scatter(hands, count) for task in hand]))
