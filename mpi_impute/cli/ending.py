"""How a run ends, however badly: one message, no half-written file, no rank left waiting."""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NoReturn

from mpi_impute.cli.display import say_last
from mpi_impute.errors import EstimationError, InputError
from mpi_impute.parallel.launch import LaunchError, abort_world, launcher, leave_world

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator
    from mpi_impute.parallel.failure import Failure

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU
# A launcher kills all ranks when one exits, so those with nothing to say wait for the one that has.
_SILENT_SECONDS = 2.0
_DELIVERY_SECONDS = 0.3  # for the launcher to pass the message on
_ABORT_SECONDS = 3

_ending = threading.RLock()  # held by the thread that ends the process
_teams: list[Communicator] = []


def finish(status: int) -> NoReturn:
    """End in good order. Collective."""
    leave_world()
    gc.freeze()  # or the interpreter would search Numba's objects for garbage as it exits
    sys.exit(status)  # not os._exit: MPICH takes leave of its launcher in an exit handler


def fail(failure: Failure, size: int, speaks: bool) -> NoReturn:
    """End after an error that all ranks have agreed on. Collective."""
    _begin(describe(failure, size) if speaks else None)
    with suppress(OSError):
        sys.stdout.flush()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would fail on a broken one again
    finish(_status(failure.error))


def give_up(failure: Failure) -> NoReturn:
    """End the whole job over an error of this rank, which the others cannot be told of."""
    _abort(describe(failure, size=2), _status(failure.error))


def refuse_launch(error: LaunchError) -> NoReturn:
    started_by = launcher()
    _abort(str(error) if started_by is None or started_by.speaks else None, _status(error))


def mourn(rank: int) -> NoReturn:
    _abort(f"rank {rank} was killed, perhaps for want of memory; ending the others.", 1)


def describe(failure: Failure, size: int) -> str:
    error, where = failure.error, f" on rank {failure.rank}" if size > 1 else ""
    if isinstance(error, InputError | EstimationError):
        text = str(error)
    elif isinstance(error, OSError):
        text = f"{error.filename}: " if error.filename else ""
        text += f"{error.strerror or error}{f' (rank {failure.rank})' if failure.rank else ''}"
    elif isinstance(error, MemoryError):
        text = f"out of memory{where}. Give each rank more, or use fewer --threads. {error}".strip()
    else:
        text = (
            f"unexpected {type(error).__name__}{where}, at {failure.place}: {error}. "
            "Please report it; MPI_IMPUTE_TRACEBACK=1 shows the details."
        )
    if os.environ.get("MPI_IMPUTE_TRACEBACK"):
        text += "\n" + failure.trace
    return text


def end_on_signals() -> None:
    """Python runs a handler only between bytecodes, so a thread stands in during long C calls."""
    heard, told = os.pipe()
    os.set_blocking(told, False)
    signal.set_wakeup_fd(told, warn_on_full_buffer=False)
    handled = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    for number in handled:
        signal.signal(number, lambda number, frame: _stop(number))

    def stand_in() -> None:
        while (number := os.read(heard, 1)[0]) not in handled:
            pass
        time.sleep(_DELIVERY_SECONDS)
        _stop(number)

    threading.Thread(target=stand_in, daemon=True).start()


@contextmanager
def deferring_to(comm: Communicator) -> Iterator[None]:
    """Say nothing of a signal once a rank of `comm` has failed.

    When that rank gives up, Open MPI stops the others with SIGTERM, which is then not the cause.
    """
    _teams.append(comm)
    try:
        yield
    finally:
        _teams.remove(comm)


def _stop(number: int) -> NoReturn:
    message = f"stopped by {signal.Signals(number).name}."
    started_by = launcher()
    if started_by is not None:
        _ending.acquire()  # so that only one thread calls MPI
        is_silent = started_by.rank or any(comm.is_alarmed() for comm in _teams)
        _abort(None if is_silent else message, 128 + number)
    _begin(message)
    with suppress(ValueError):  # a shell breaks off its loop only for a death by the signal itself
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(128 + number)


def _abort(message: str | None, status: int) -> NoReturn:
    _begin(message)
    time.sleep(_DELIVERY_SECONDS if message else _SILENT_SECONDS)
    signal.alarm(_ABORT_SECONDS)  # should MPI_Abort hang, this kills the process
    abort_world(status)
    os._exit(status)


def _begin(message: str | None) -> None:
    """Speak and tidy up. Any other thread that comes here stays until the process ends."""
    _ending.acquire()
    with suppress(ValueError):  # only the main thread may, and only it can be interrupted
        for number in _SIGNALS:
            signal.signal(number, lambda number, frame: None)
    if message is not None:
        say_last(f"mpi-impute: error: {message}")
    # If it is not loaded, nothing has been written; and this is no time to import.
    outputs = sys.modules.get("mpi_impute.io.writers.atomic")
    getattr(outputs, "remove_unfinished", lambda: None)()


def _status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 1
