"""How long passes report their progress. The library stays silent unless a display listens."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """Send the progress of everything inside the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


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
def stage(label: str) -> Iterator[None]:
    """Mark work of unknown length. The display shows its time so far, between its own tasks."""
    display = _display.get()
    with nullcontext() if display is None else display(label, None):
        yield
