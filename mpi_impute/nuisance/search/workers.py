"""The other ranks as workers for the root, which makes all of the search's decisions.

The root broadcasts a job, every rank runs it on its own part of a sample, and the job itself
reduces or gathers the results. Jobs are pickled, so they must not be closures.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from mpi_impute import progress
from mpi_impute.arrays import Floats
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map
from mpi_impute.table.blocks import Block, Rows

T = TypeVar("T")

# The search's own samples are stages 0 and 1. Two more samples serve the steps after it.
HELD_OUT = -1  # rows that are in neither of those, for the bias test
LEARNING = -2  # the rows on which the general learners are trained


class WorkerPool:
    """The root calls `run` and `map`, and at last `shutdown`. All other ranks call `serve`."""

    def __init__(
        self,
        comm: Communicator,
        sizes: list[int],
        rows: Callable[[int], Rows],
        has_held_out: bool = False,
    ) -> None:
        """`rows(stage)` is this rank's part of a sample, and `sizes[stage]` its size in all."""
        self._comm, self._rows = comm, rows
        self.sizes, self.has_held_out = sizes, has_held_out

    def run(self, stage: int, job: Callable[[Rows], T]) -> T:
        """Have every rank run the job on its part of a sample, and return the root's result."""
        self._comm.bcast((stage, job, progress.current_stage()))
        return job(self._rows(stage))

    def map(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Run independent tasks in parallel, on ranks or else threads, and return their results."""
        if self._comm.size == 1:
            return _run_on_threads(tasks)
        n_ranks = min(len(tasks), self._comm.size)
        self._comm.bcast((0, partial(_receive_tasks, n_ranks), progress.current_stage()))
        by_rank = [tasks[rank::n_ranks] for rank in range(n_ranks)]
        results = _scatter_run_gather(self._comm, by_rank, n_ranks)
        return [results[k % n_ranks][k // n_ranks] for k in range(len(tasks))]

    def shutdown(self, result: Any) -> None:
        """Make `serve` return this result on every other rank."""
        self._comm.bcast(_Shutdown(result))

    def serve(self) -> Any:
        """Run the root's jobs until it calls `shutdown`."""
        while True:
            message: Any = self._comm.bcast(None)
            if isinstance(message, _Shutdown):
                return message.result
            stage, job, roots_stage = message
            job(self._rows(stage))
            progress.count_for(roots_stage)


@dataclass(frozen=True, slots=True)
class ReduceSum:
    """A job that adds up a function of a block over a sample, and gives the total to the root."""

    sweep: Callable[[Block], Floats]

    def __call__(self, rows: Rows) -> Floats:
        return rows.comm.reduce(rows.sum(self.sweep, "choosing the basis"))


@dataclass(frozen=True, slots=True)
class _Shutdown:
    result: Any


def _run_on_threads(tasks: Sequence[Callable[[], T]]) -> list[T]:
    return list(ordered_map(lambda task: task(), tasks))


def _receive_tasks(n_ranks: int, rows: Rows) -> None:
    """The workers' side of `WorkerPool.map`."""
    _scatter_run_gather(rows.comm, [], n_ranks)


def _scatter_run_gather(
    comm: Communicator, by_rank: list[Sequence[Callable[[], T]]], n_ranks: int
) -> list[list[T]]:
    mine = [task for tasks in comm.scatter(by_rank, n_ranks) for task in tasks]
    return comm.gather(_run_on_threads(mine))
