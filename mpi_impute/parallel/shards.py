"""Shards, the paper's machines, and how they are shared among the ranks."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

_DEFAULT_SHARD_ROWS = 5_000  # The kernel sums cost the square of this for each shard.


def default_shards(n_rows: int) -> int:
    return max(1, n_rows // _DEFAULT_SHARD_ROWS)


def even_start(total: int, parts: int, part: int) -> int:
    """Where a part starts when the first `total % parts` of them get one item more."""
    return part * (total // parts) + min(part, total % parts)


def share_of(total: int, workers: range, rank: int) -> range:
    """The range of `total` items that falls to `rank` when they are split among `workers`."""
    if rank not in workers:
        return range(0)
    place = rank - workers.start
    return range(*(even_start(total, len(workers), part) for part in (place, place + 1)))


@dataclass(frozen=True, slots=True)
class Shards:
    """Contiguous ranges of rows: even ones, unless `starts` gives their bounds."""

    n_rows: int
    count: int
    starts: tuple[int, ...] | None = None

    @classmethod
    def of_files(cls, file_rows: Sequence[int]) -> Shards:
        starts = tuple(accumulate((rows for rows in file_rows if rows), initial=0))
        return cls(starts[-1], len(starts) - 1, starts)

    def start(self, shard: int) -> int:
        return self.starts[shard] if self.starts else even_start(self.n_rows, self.count, shard)

    def rows(self, shards: range) -> range:
        return range(self.start(shards.start), self.start(shards.stop))

    def starting_in(self, rows: range) -> range:
        """The shards whose first row is among `rows`, and so belong to their rank."""
        every = range(self.count)
        return range(*(bisect_left(every, row, key=self.start) for row in (rows.start, rows.stop)))
