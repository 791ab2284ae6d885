"""CPU time, both in all and as it would pass if each shard had a machine of its own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from time import thread_time
from typing import TypeVar

T = TypeVar("T")


class Clock:
    """A stopwatch that starts when it is made. Time outside `each` counts as the root's."""

    def __init__(self) -> None:
        self._started = thread_time()
        self._overlapped = 0.0

    def each(self, shards: Iterable[T]) -> Iterator[T]:
        """Yield the shards for a step that their machines would take side by side."""
        spent = []
        for shard in shards:
            before = thread_time()
            yield shard
            spent.append(thread_time() - before)
        self._overlapped += sum(spent) - max(spent, default=0.0)

    def read(self) -> tuple[float, float]:
        """Return the total seconds, and the seconds if only each step's slowest shard counts."""
        total = thread_time() - self._started
        return total, total - self._overlapped
