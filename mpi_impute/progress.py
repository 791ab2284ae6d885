"""The named stages of a run, and the progress of its long passes.

A stage is shown while it lasts, is timed for the result's `timings.stages`, and can be kept in a
checkpoint (see io/checkpoints.py). The library stays silent unless a display listens.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]


class Clock:
    """One rank's seconds in each stage, and how many of those it spent waiting for other ranks.

    Each moment counts for the innermost stage alone, so the stages' times add up.
    """

    def __init__(self) -> None:
        self.started = self._booked_until = time.perf_counter()
        self.seconds: dict[str, float] = {}
        self.waiting: dict[str, float] = {}
        self.stage: str | None = None
        self.unbooked_waiting = 0.0

    def book(self, stage: str | None) -> None:
        """Count the time since the last booking for `stage`, or for none."""
        now = time.perf_counter()
        if stage is not None:
            self.seconds[stage] = self.seconds.get(stage, 0.0) + now - self._booked_until
            self.waiting[stage] = self.waiting.get(stage, 0.0) + self.unbooked_waiting
        self._booked_until = now
        self.unbooked_waiting = 0.0


_display: ContextVar[Display | None] = ContextVar("display", default=None)
_clock: ContextVar[Clock | None] = ContextVar("clock", default=None)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Mark a stage of the run. The display shows its time so far, between its own tasks."""
    display, clock = _display.get(), _clock.get() or Clock()
    outer = clock.stage
    clock.book(outer)
    clock.stage = name
    try:
        with nullcontext() if display is None else display(name, None):
            yield
    finally:
        clock.book(name)
        clock.stage = outer


@contextmanager
def task(label: str, total: float) -> Iterator[Advance]:
    """Yield a function to call with each amount of the `total` work as it is done."""
    display = _display.get()
    if display is None:
        yield lambda amount: None
        return
    # Only the outermost task is shown, and so not the passes inside a study's replicate.
    with display(label, total) as advance, shown_on(None):
        yield advance


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """Send the progress of everything inside the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def timed() -> Iterator[Clock]:
    """Time the stages inside the block, on the clock that it yields."""
    clock = Clock()
    token = _clock.set(clock)
    try:
        yield clock
    finally:
        _clock.reset(token)


def current_stage() -> str | None:
    clock = _clock.get()
    return None if clock is None else clock.stage


def count_for(stage: str | None) -> None:
    """Count this rank's latest work for a stage that another rank is in, and that it has served."""
    if (clock := _clock.get()) is not None:
        clock.book(stage)


def count_waiting(seconds: float) -> None:
    if (clock := _clock.get()) is not None:
        clock.unbooked_waiting += seconds


def detach() -> None:
    """Neither show nor time what follows in this context. A rank's main thread does both."""
    _display.set(None)
    _clock.set(None)
