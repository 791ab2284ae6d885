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
_DELIVERY_SECONDS = 0.3  # The launcher needs this long to pass a message on.
_ABORT_SECONDS = 3  # If MPI_Abort hangs for this long, an alarm kills the process.

_ending = threading.RLock()  # The thread that ends the process holds it.
_communicators: list[Communicator] = []


def finish(status: int) -> NoReturn:
    """Leave MPI and exit with `status`. Every rank must call it."""
    leave_world()
    gc.freeze()  # Otherwise the interpreter searches Numba's objects for garbage as it exits.
    sys.exit(status)  # With os._exit, MPICH could not tell its launcher in an exit handler.


def fail(failure: Failure, size: int, speaks: bool) -> NoReturn:
    """End after an error that all ranks have agreed on. Every rank must call it."""
    _begin(describe(failure, size) if speaks else None)
    with suppress(OSError):
        sys.stdout.flush()
    # Python flushes standard output once more as it exits, and would fail again on a broken one.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    finish(_status(failure.error))


def give_up(failure: Failure) -> NoReturn:
    """End the whole job over an error of this rank, which the others cannot be told of."""
    _abort(describe(failure, size=2), _status(failure.error))


def refuse_launch(error: LaunchError) -> NoReturn:
    started_by = launcher()
    _abort(str(error) if started_by is None or started_by.speaks else None, _status(error))


def report_dead_rank(rank: int) -> NoReturn:
    _abort(f"rank {rank} was killed, perhaps for want of memory; ending the others.", 1)


def describe(failure: Failure, size: int) -> str:
    """The one line that tells the user of a failure in a job of `size` ranks."""
    error = failure.error
    where = f" on rank {failure.rank}" if size > 1 else ""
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
    """Have each of `_SIGNALS` end the job in good order.

    Python runs a handler only between bytecodes, so a thread stands in during long C calls.
    """
    read_end, write_end = os.pipe()
    os.set_blocking(write_end, False)
    signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
    handled = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    for number in handled:
        signal.signal(number, lambda number, frame: _stop(number))

    def stand_in() -> None:
        while (number := os.read(read_end, 1)[0]) not in handled:
            pass
        time.sleep(_DELIVERY_SECONDS)
        _stop(number)

    threading.Thread(target=stand_in, daemon=True).start()


@contextmanager
def deferring_to(comm: Communicator) -> Iterator[None]:
    """Say nothing of a signal once a rank of `comm` has failed.

    When that rank gives up, Open MPI stops the others with SIGTERM, which is then not the cause.
    """
    _communicators.append(comm)
    try:
        yield
    finally:
        _communicators.remove(comm)


def _stop(number: int) -> NoReturn:
    cause = f"stopped by {signal.Signals(number).name}"
    started_by = launcher()
    if started_by is not None:
        _stop_rank(started_by.rank, cause, 128 + number)
    _begin(f"{cause}.")
    with suppress(ValueError):  # A shell breaks off its loop only if the signal itself kills.
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(128 + number)


def _stop_rank(rank: int, cause: str, status: int) -> NoReturn:
    """End the job over a signal, which may have reached all ranks or this one alone.

    The root speaks at once, and tells the others by an alarm. Any other rank speaks only if it
    hears none in good time.
    """
    _ending.acquire()  # From here on, only this thread calls MPI.
    if rank != 0:
        # The lower ranks go first, so that a signal to a whole host gives one message.
        size = max((comm.size for comm in _communicators), default=rank + 1)
        time.sleep(_SILENT_SECONDS * (1 + rank / size))
    if any(comm.is_alarmed() for comm in _communicators):
        _abort(None, status)
    for comm in _communicators:
        comm.sound_alarm()
    _abort(f"{cause} on rank {rank}." if rank else f"{cause}.", status)


def _abort(message: str | None, status: int) -> NoReturn:
    _begin(message)
    time.sleep(_DELIVERY_SECONDS if message else _SILENT_SECONDS)
    signal.alarm(_ABORT_SECONDS)
    abort_world(status)
    os._exit(status)


def _begin(message: str | None) -> None:
    """Print any message and remove unfinished files. Any other thread that comes here waits."""
    _ending.acquire()
    with suppress(ValueError):  # Only the main thread may do this, or can be interrupted.
        for number in _SIGNALS:
            signal.signal(number, lambda number, frame: None)
    if message is not None:
        say_last(f"mpi-impute: error: {message}")
    # If the module is not loaded, nothing has been written. A signal handler must not import it.
    outputs = sys.modules.get("mpi_impute.io.writers.atomic")
    getattr(outputs, "remove_unfinished", lambda: None)()


def _status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError) else 1
