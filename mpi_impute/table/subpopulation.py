"""The rows that --where chooses, numbered as if there were no others."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from mpi_impute.arrays import Ints
from mpi_impute.errors import InputError, Notice
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.conditions import TRUE, UNKNOWN
from mpi_impute.table.raw_rows import RawRows
from mpi_impute.table.where import Where


class Subpopulation(RawRows):
    """The rows of `whole` that meet a condition. Every rank must construct it.

    No row moves to another rank.
    """

    def __init__(self, whole: RawRows, where: Where) -> None:
        self._whole, self._where = whole, where
        self.dataset, self.comm, self.chunk_rows = whole.dataset, whole.comm, whole.chunk_rows
        # Each chunk of `whole` has one bit a row, set if it is chosen.
        self._bits: list[np.ndarray] = []
        counts = [0]
        unknown = 0
        met = np.zeros(len(where.levels))
        words: dict[str, str] = {}  # For each column, the first level that could not be compared.
        for chunk in whole.chunks(where.columns, "choosing the rows"):
            truth = where.condition.truth(chunk)
            self._bits.append(np.packbits(truth == TRUE))
            counts.append(int(np.count_nonzero(truth == TRUE)))
            unknown += int(np.count_nonzero(truth == UNKNOWN))
            for k in np.flatnonzero(met == 0):
                met[k] = (where.levels[k].truth(chunk) == TRUE).any()
            for ordering in where.orderings if (truth == UNKNOWN).any() else ():
                if (word := ordering.undecided_level(chunk)) is not None:
                    words.setdefault(ordering.column, word)

        edges = accumulate(self.comm.allgather(sum(counts)), initial=0)
        self.pinned = pinned = [range(start, stop) for start, stop in pairwise(edges)]
        self.mine, self.n_rows = pinned[self.comm.rank], pinned[-1].stop
        self._firsts = self.mine.start + np.cumsum(counts)
        n_unknown, *met_anywhere = self.comm.allreduce(np.append(unknown, met))
        if where.orderings:
            words = self.comm.allreduce_by(words, lambda earlier, later: later | earlier)
        self.notices = [*where.notices, *self._notices(int(n_unknown), met_anywhere, words)]
        if not self.n_rows:
            more = "".join(f" {notice.message}" for notice in self.notices)
            raise InputError(
                f"{self.dataset.name}: no row meets {flag('where', where.text)}.{more}"
            )

    def read(self, names: Sequence[str], rows: range) -> RawChunk:
        return self.pick(names, np.arange(rows.start, rows.stop))

    def pick(self, names: Sequence[str], rows: Ints) -> RawChunk:
        return self._whole.pick(names, self.input_rows(rows))

    def input_rows(self, rows: Ints) -> Ints:
        if not len(rows):
            return rows
        first, last = self._firsts.searchsorted([rows.min(), rows.max()], side="right") - 1
        chosen = [
            self._whole.mine.start + k * self.chunk_rows + np.flatnonzero(np.unpackbits(bits))
            for k, bits in enumerate(self._bits[first : last + 1], start=first)
        ]
        return np.concatenate(chosen)[rows - self._firsts[first]]

    def _notices(self, n_unknown: int, met: Sequence[float], words: dict[str, str]) -> list[Notice]:
        levels = zip(self._where.levels, met, strict=True)
        notices = [
            Notice("unmatched_level", f"Column {level.column!r} never has {level.value!r}.")
            for level, is_met in levels
            if not is_met
        ]
        if words:
            column, word = min(words.items())
            message = (
                f"Rows that leave {flag('where')} undecided were left out ({n_unknown:,}). Column "
                f"{column!r} has {word!r}, which is neither above nor below the value that it is "
                f"compared with; to keep such a level, name it with == or 'in'."
            )
            notices.append(Notice("undecided_rows", message))
        elif n_unknown:
            message = (
                f"Rows with a missing value that leaves {flag('where')} undecided were left out "
                f"({n_unknown:,}); to keep them, add 'or COLUMN is missing'."
            )
            notices.append(Notice("undecided_rows", message))
        return notices
