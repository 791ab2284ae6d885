"""What goes to standard error while a command runs: progress, and news of compiling."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi_impute.progress import Advance

_BAR_AFTER_SECONDS = 1.0
_LINE_EVERY_SECONDS = 10.0


def say(line: str) -> None:
    """One whole line at once, since launchers pass output on in pieces."""
    sys.stderr.write(line + "\n")
    sys.stderr.flush()


@contextmanager
def terminal_display(label: str, total: float) -> Iterator[Advance]:
    """A bar on a terminal, or a line now and then in a log. Short tasks show nothing."""
    started = last_line = time.monotonic()
    done, bar, on_terminal = 0.0, None, sys.stderr.isatty()

    def advance(amount: float) -> None:
        nonlocal done, bar, last_line
        done, now = done + amount, time.monotonic()
        if bar is not None:
            bar.update(min(amount, total - bar.n))
        elif on_terminal and now - started > _BAR_AFTER_SECONDS:
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}% |{bar}| {remaining} left"
            bar = tqdm(desc=label, total=total, initial=done, bar_format=layout, leave=False)
        elif not on_terminal and now - last_line > _LINE_EVERY_SECONDS and 0 < done < total:
            left = round((now - started) * (total - done) / done)
            say(f"{label}: {done / total:.0%}, about {left // 60}:{left % 60:02} left")
            last_line = now

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def announce_compiling() -> None:
    """Say so, once, if Numba finds that it has to compile."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say("Compiling the kernels for this machine; later runs start at once.")

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
