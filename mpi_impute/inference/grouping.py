"""Which group each row is in: the levels of one column, or those of several, crossed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from mpi_impute.arrays import Ints, Mask
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.side_columns import chunks_of, find_levels
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError, Notice
from mpi_impute.io.readers.names import listed
from mpi_impute.phrases import abridged, flag
from mpi_impute.table.chunks import RawChunk, level_key

MAX_GROUPS = 10_000  # Each group has a small Gram matrix, which must travel between ranks.
_MAX_NAMED = 10  # A warning names at most this many groups.
SEPARATOR = " / "


class Grouping:
    """The groups that have rows, sorted by each column in turn. Every rank must make it."""

    def __init__(self, table: Table, columns: Sequence[str]) -> None:
        self.columns = list(columns)
        self.name = SEPARATOR.join(columns)
        self._categories = [
            find_levels(chunks_of(table, [name]), name, table.comm, MAX_GROUPS, "groups")
            for name in columns
        ]
        self._shape = [len(category.labels) for category in self._categories]
        self._present: Ints = np.arange(self._shape[0])
        if len(columns) > 1:
            self._present = self._crossings(table)
        self.levels = [
            [category.labels[code] for category, code in zip(self._categories, codes, strict=True)]
            for codes in zip(*np.unravel_index(self._present, self._shape), strict=True)
        ]
        self.labels = [SEPARATOR.join(levels) for levels in self.levels]

    def __len__(self) -> int:
        return len(self.labels)

    def of(self, chunk: RawChunk) -> Ints:
        """Return the group of each row."""
        cells = self._cells(chunk)
        return cells if len(self.columns) == 1 else np.searchsorted(self._present, cells)

    def reference(self, wanted: bool | str, table: str) -> int:
        """Return the group that `wanted` names, whatever its spacing; True means the first."""
        if wanted is True:
            return 0
        label = str(wanted)

        def plain(text: str) -> list[str]:
            return [level_key(part) for part in text.split("/")]

        keys = [plain(own) for own in self.labels]
        if plain(label) not in keys:
            raise InputError(
                f"{table}: column {self.name!r} has no level {label!r} for {flag('differences')} "
                f"to compare with; it has {listed(self.labels)}"
            )
        return keys.index(plain(label))

    def notices(self, code: str, is_flagged: Mask, trouble: str) -> Iterator[Notice]:
        """Warn that the flagged groups, if there are any, have this trouble."""
        if is_flagged.any():
            named = abridged((repr(self.labels[k]) for k in np.flatnonzero(is_flagged)), _MAX_NAMED)
            yield Notice(code, f"Groups of {self.name!r} with {trouble}: {named}.")

    def _cells(self, chunk: RawChunk) -> Ints:
        """Return each row's place among all combinations of levels, present or not."""
        codes = [category.values(chunk).astype(np.int64) for category in self._categories]
        return np.asarray(np.ravel_multi_index(codes, self._shape))

    def _crossings(self, table: Table) -> Ints:
        """Return the combinations of levels that some row has."""

        def checked(*parts: Ints) -> Ints:
            cells = np.unique(np.concatenate(parts))
            if len(cells) > MAX_GROUPS:
                raise refusal
            return cells

        refusal = InputError(
            f"{table.name}: the columns {self.name!r} cross into more than the limit of "
            f"{MAX_GROUPS:,} groups"
        )
        if prod(self._shape) >= 2**62:
            raise refusal
        cells: Ints = np.empty(0, np.int64)
        for chunk in chunks_of(table, self.columns):
            cells = checked(cells, self._cells(chunk))
        return checked(table.comm.allreduce_by(cells, np.union1d))


def reference_code(category: Category, level: str | None, table: str) -> int:
    """Return the code of the level that `--reference` names, or else that of the first level."""
    if level is None:
        return 0
    keys = [level_key(label) for label in category.labels]
    if level_key(level) not in keys:
        raise InputError(
            f"{table}: column {category.column!r} has no level {level!r} for "
            f"{flag('reference')}; it has {listed(category.labels)}"
        )
    return keys.index(level_key(level))
