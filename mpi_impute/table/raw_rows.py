"""Passes over the raw rows of one rank, and samples of raw rows for the root."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Ints
from mpi_impute.io.columns import Column, Labels, concatenate
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers.values import compact, join
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.chunks import NumberLevels, RawChunk
from mpi_impute.table.hashing import uniform

_MAX_CHUNK_ROWS = 32_768  # A chunk is long enough to hide the cost of a call to the reader.
_MAX_CHUNK_CELLS = 2**20  # A wide table gets shorter chunks, of about 8 MB.
_SEED = -1  # A user's seed is never negative, so these samples are independent of the fit's.


class RawRows:
    """Reads the rows `mine` of a dataset, in chunks whose length suits about `width` columns."""

    def __init__(self, dataset: Dataset, mine: range, comm: Communicator, width: int) -> None:
        self.dataset, self.mine, self.comm = dataset, mine, comm
        self.n_rows, self.pinned = dataset.n_rows, dataset.pinned
        self.chunk_rows = min(_MAX_CHUNK_ROWS, _MAX_CHUNK_CELLS // (width + 1))
        self.seconds = 0.0  # This is the time spent in reading.
        self._number_levels: dict[tuple[str, str], NumberLevels] = {}
        dataset.focus(mine)

    def ranges(self) -> Iterator[range]:
        """Yield the row numbers of each chunk."""
        size = self.chunk_rows
        return (self.mine[at : at + size] for at in range(0, len(self.mine), size))

    def chunks(self, names: Sequence[str], label: str) -> Iterator[RawChunk]:
        """Make one pass over the named columns, and show its progress as `label`."""
        with progress.task(label, len(self.mine)) as advance:
            for rows in self.ranges():
                self.comm.poll()
                yield replace(self.read(names, rows), start=rows.start)
                advance(len(rows))

    def read(self, names: Sequence[str], rows: range) -> RawChunk:
        began = time.perf_counter()
        columns = self.dataset.read(list(dict.fromkeys(names)), rows.start, rows.stop)
        self.seconds += time.perf_counter() - began
        return RawChunk(self.dataset, rows.start, columns, number_levels=self._number_levels)

    def input_rows(self, rows: Ints) -> Ints:
        """Translate some of this rank's row numbers to the dataset's, which here are the same."""
        return rows

    def pick(self, names: Sequence[str], rows: Ints) -> RawChunk:
        """Read any of this rank's rows, in the order given."""
        if not len(rows):
            return self.read(names, self.mine[:0])
        if (np.diff(rows) == 1).all():
            return replace(self.read(names, range(int(rows[0]), int(rows[-1]) + 1)), rows=rows)
        order = np.argsort(rows, kind="stable")
        ascending = rows[order]
        cuts = np.flatnonzero(np.diff((ascending - self.mine.start) // self.chunk_rows)) + 1
        pieces = [
            self.read(names, range(int(near[0]), int(near[-1]) + 1)).take(near - near[0])
            for near in np.split(ascending, cuts)
        ]
        columns = {name: concatenate([piece.columns[name] for piece in pieces]) for name in names}
        return replace(pieces[0], columns=columns, rows=ascending).take(np.argsort(order))


def sample_raw_rows(raw: RawRows, names: Sequence[str], size: int) -> RawChunk:
    """Gather about `size` random rows on the root; the other ranks get an empty chunk.

    Every rank must call it. The sample does not depend on the number of ranks.
    """
    rows = []
    for chunk in raw.ranges():
        numbers = np.arange(chunk.start, chunk.stop)
        rows.append(numbers[uniform(numbers, _SEED) < size / raw.n_rows])
    return _gathered(raw, names, rows)


def first_rows(raw: RawRows, names: Sequence[str], size: int) -> RawChunk:
    """Gather the first `size` rows on the root. Every rank must call it."""
    return _gathered(raw, names, [np.arange(raw.mine.start, min(raw.mine.stop, size))])


def _gathered(raw: RawRows, names: Sequence[str], rows: Sequence[Ints]) -> RawChunk:
    mine = []
    for some in filter(len, rows):
        raw.comm.poll()
        mine.append(
            {name: _without_unused_levels(c) for name, c in raw.pick(names, some).columns.items()}
        )
    pieces = [piece for part in raw.comm.gather(mine) for piece in part]
    if not pieces:
        return raw.read(names, range(0))
    return RawChunk(
        raw.dataset, 0, {name: join([piece[name] for piece in pieces]) for name in names}
    )


def _without_unused_levels(column: Column) -> Column:
    """Drop the levels that these rows do not have, so that less is sent to the root."""
    if not isinstance(column, Labels):
        return column
    codes, used = compact(column.codes, len(column.levels))
    return Labels(codes, [column.levels[code] for code in used.tolist()])
