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

_RUN_ROWS = 32_768
_RUN_CELLS = 2**20


class RawRows:
    """The rows `mine` of a catalog, in runs that suit about `width` columns."""

    def __init__(self, dataset: Dataset, mine: range, comm: Communicator, width: int) -> None:
        self.dataset, self.mine, self.comm = dataset, mine, comm
        self.n_rows, self.pinned = dataset.n_rows, dataset.pinned
        self.chunk_rows = min(_RUN_ROWS, _RUN_CELLS // (width + 1))
        self.seconds = 0.0  # spent in reading
        self._number_levels: dict[tuple[str, str], NumberLevels] = {}
        dataset.focus(mine)

    def ranges(self) -> Iterator[range]:
        size = self.chunk_rows
        return (self.mine[at : at + size] for at in range(0, len(self.mine), size))

    def chunks(self, names: Sequence[str], label: str) -> Iterator[RawChunk]:
        """One pass over the columns, shown as `label`."""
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
        """The catalog's numbers for some of this rank's rows."""
        return rows

    def pick(self, names: Sequence[str], rows: Ints) -> RawChunk:
        """Any of this rank's rows, in the order given."""
        if not len(rows):
            return self.read(names, self.mine[:0])
        if (np.diff(rows) == 1).all():
            return replace(self.read(names, range(int(rows[0]), int(rows[-1]) + 1)), rows=rows)
        order = np.argsort(rows, kind="stable")
        rising = rows[order]
        cuts = np.flatnonzero(np.diff((rising - self.mine.start) // self.chunk_rows)) + 1
        pieces = [
            self.read(names, range(int(near[0]), int(near[-1]) + 1)).take(near - near[0])
            for near in np.split(rising, cuts)
        ]
        columns = {name: concatenate([piece.columns[name] for piece in pieces]) for name in names}
        return replace(pieces[0], columns=columns, rows=rising).take(np.argsort(order))


_SEED = -1  # no user's, so that these rows owe nothing to the samples of the fit


def sample_raw_rows(raw: RawRows, names: Sequence[str], size: int) -> RawChunk:
    """About `size` rows at random, the same on any ranks. Collective; empty but on the root."""
    rows = []
    for chunk in raw.ranges():
        numbers = np.arange(chunk.start, chunk.stop)
        rows.append(numbers[uniform(numbers, _SEED) < size / raw.n_rows])
    return _gathered(raw, names, rows)


def first_rows(raw: RawRows, names: Sequence[str], size: int) -> RawChunk:
    """Like `sample_raw_rows`, without a pass over the table."""
    return _gathered(raw, names, [np.arange(raw.mine.start, min(raw.mine.stop, size))])


def _gathered(raw: RawRows, names: Sequence[str], rows: Sequence[Ints]) -> RawChunk:
    mine = []
    for some in filter(len, rows):
        raw.comm.poll()
        mine.append({name: _lean(c) for name, c in raw.pick(names, some).columns.items()})
    if not (pieces := [piece for part in raw.comm.gather(mine) for piece in part]):
        return raw.read(names, range(0))
    return RawChunk(
        raw.dataset, 0, {name: join([piece[name] for piece in pieces]) for name in names}
    )


def _lean(column: Column) -> Column:
    """Without the levels of other rows."""
    if not isinstance(column, Labels):
        return column
    codes, used = compact(column.codes, len(column.levels))
    return Labels(codes, [column.levels[code] for code in used.tolist()])
