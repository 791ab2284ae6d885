"""Noticing that a rank has died, for launchers that leave the others running."""

from __future__ import annotations

import os
import platform
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.processes import wait_for_end

_GRACE_SECONDS = 2.0  # A launcher, or the dying rank itself, may end the job first.


@contextmanager
def watching_neighbour(mpi_comm: Any, on_death: Callable[[int], object]) -> Iterator[None]:
    """Call `on_death(rank)`, on another thread, if the next rank on this host dies.

    srun lets a step go on when a task is killed, unless it is given --kill-on-bad-exit.
    Every rank must call it.
    """
    comm = Communicator(mpi_comm)
    processes = comm.allgather((_process_table(), os.getpid()))
    comm.close()
    later = [*range(comm.rank + 1, comm.size), *range(comm.rank)]
    neighbour = next((r for r in later if processes[r][0] == processes[comm.rank][0]), None)
    finished = threading.Event()

    def watch(rank: int) -> None:
        if wait_for_end(processes[rank][1]) and not finished.wait(_GRACE_SECONDS):
            on_death(rank)

    if neighbour is not None:
        threading.Thread(target=watch, args=(neighbour,), daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def _process_table() -> object:
    """A key that is equal for ranks that see each other's process ids, as containers may not."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return platform.node(), boot, Path("/proc/self/ns/pid").stat().st_ino
    except OSError:
        return os.urandom(16)
