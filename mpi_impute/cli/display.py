"""What a command prints: its result, its progress, and news of compiling."""

from __future__ import annotations

import logging
import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import islice

from mpi_impute.parallel.processes import ancestors
from mpi_impute.progress import Advance

_BAR_AFTER_SECONDS = 1.0
_LINE_EVERY_SECONDS = 10.0
_LINE_EVERY_SHARE = 1 / 20  # Lines grow rarer with a job's age, so that they do not fill its log.
_TICK_SECONDS = 0.25
_BAR_WIDTH = 24
_LAUNCHERS = "mpiexec", "mpirun", "orterun", "prterun"
_ERASE_LINE = "\r\x1b[K"

_bar_is_up = threading.Event()
_is_ending = threading.Event()


def say(line: str) -> None:
    """Write a line to standard error in one call, since launchers pass output on in pieces."""
    _write(line + "\n")


def write_out(text: str) -> None:
    """Write a result to standard output, and name that in any error."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        raise OSError(error.errno, error.strerror, "standard output") from None


def say_last(line: str) -> None:
    """As `say`, but safe in a signal handler, which may have interrupted a write."""
    _is_ending.set()
    erase = _ERASE_LINE if _bar_is_up.is_set() else ""
    with suppress(OSError):
        os.write(2, f"{erase}{line}\n".encode(errors="backslashreplace"))


@dataclass(slots=True)
class _Work:
    label: str
    total: float | None
    started: float
    done: float = 0.0

    def advance(self, amount: float) -> None:
        self.done += amount

    def described(self, now: float, with_bar: bool) -> str:
        spent = now - self.started
        if self.total is None or not 0 < self.done < self.total:
            return f"{self.label}: {_as_time(spent)} so far"
        share = self.done / self.total
        bar = f" |{'#' * int(share * _BAR_WIDTH):{_BAR_WIDTH}}|" if with_bar else ","
        left = _as_time(spent * (1 - share) / share)
        return f"{self.label}: {int(100 * share)}%{bar} about {left} left"


class Progress:
    """A bar on a terminal, or a line now and then in a log. A short run shows nothing.

    A thread does the showing, so that work is seen to go on even while it reports nothing.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._started = self._last_line = clock()
        self._open: list[_Work] = []  # The innermost comes last.
        self._lock = threading.Lock()
        threading.Thread(target=self._keep_showing, daemon=True).start()

    @contextmanager
    def __call__(self, label: str, total: float | None) -> Iterator[Advance]:
        work = _Work(label, total, self._clock())
        self._open.append(work)
        try:
            yield work.advance
        finally:
            with self._lock:
                self._open = [other for other in self._open if other is not work]
                if not self._open and _bar_is_up.is_set():
                    _write("")
                    _bar_is_up.clear()

    def show(self) -> None:
        """Show the innermost work that has lasted long enough for its pace to be known."""
        with self._lock:
            now = self._clock()
            showable = [work for work in self._open if now - work.started >= _TICK_SECONDS]
            age = now - self._started
            if not showable or age < _BAR_AFTER_SECONDS:
                return
            if _reaches_terminal():
                _bar_is_up.set()
                _write(showable[-1].described(now, with_bar=True))
            elif now - self._last_line >= max(_LINE_EVERY_SECONDS, age * _LINE_EVERY_SHARE):
                self._last_line = now
                say(showable[-1].described(now, with_bar=False))

    def _keep_showing(self) -> None:
        with suppress(OSError, ValueError):  # Standard error has been closed.
            while not _is_ending.wait(_TICK_SECONDS):
                self.show()


def announce_compiling() -> None:
    """Say so, once, if a kernel turns out not to be in the cache."""
    log = logging.getLogger("impute_kernels")

    class Announcer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            log.setLevel(logging.WARNING)
            say(record.getMessage())

    if not log.handlers:
        log.addHandler(Announcer())
        log.setLevel(logging.INFO)


def _write(text: str) -> None:
    sys.stderr.write((_ERASE_LINE if _bar_is_up.is_set() else "") + text)
    sys.stderr.flush()


def _as_time(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


@cache
def _reaches_terminal() -> bool:
    """Whether standard error is a terminal, or a pipe to an mpiexec whose own is one."""
    if os.environ.get("TERM") == "dumb":
        return False
    with suppress(OSError):
        if stat.S_ISFIFO(os.fstat(2).st_mode):
            for name, folder in islice(ancestors(), 2):  # MPICH puts a proxy in between.
                if name.startswith(_LAUNCHERS):
                    return (folder / "fd/2").readlink().is_relative_to("/dev/pts")
    return sys.stderr.isatty()
