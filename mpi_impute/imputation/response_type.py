"""The type in which a response of numbers is written back: dates as dates, yes and no as such."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.side_columns import find_levels
from mpi_impute.encoding.table import Table
from mpi_impute.io.column_type import NUMBERS, ColumnType, Kind
from mpi_impute.io.columns import Labels
from mpi_impute.io.readers.values import is_number
from mpi_impute.io.writers.restoring import restored
from mpi_impute.table.chunks import level_number
from mpi_impute.table.hashing import uniform

_MAX_SPELLINGS = 16  # of yes and no, with 0 and 1
_SEED = -2  # No user's seed is negative, so the rounding is independent of the fit's samples.


@dataclass(frozen=True, slots=True)
class ResponseType:
    """Turns the doubles of a completed response into the values of its output column."""

    type: ColumnType = NUMBERS
    words: tuple[str, str] | None = None  # how the input spells no and yes
    is_daily: bool = False  # whether every observed time is a midnight

    @classmethod
    def of(cls, table: Table) -> ResponseType:
        """Find the type of a table's response. Every rank must call it."""
        name, summary = table.roles.response, table.response
        column = table.dataset.types[name]
        if column.kind is Kind.DATE:
            # Rows outside --where are written too, and the summary does not cover them.
            chunks = table.raw.chunks([name], "reading the dates")
            has_time = any((chunk.numbers(name) % 1 > 0).any() for chunk in chunks)
            is_daily = not any(table.comm.allgather(has_time))
            if column.dtype is None or column.dtype == np.dtype("M8[D]"):
                column = replace(column, dtype=np.dtype("M8[D]" if is_daily else "M8[us]"))
            return cls(column, is_daily=is_daily)
        if column.kind is not Kind.TEXT:
            return cls(column)
        is_binary = summary.whole and summary.low >= 0 and summary.high <= 1
        return cls(words=_words(table) if is_binary and not column.codes else None)

    @property
    def is_yes_or_no(self) -> bool:
        return self.words is not None or self.type.is_boolean

    def of_draws(self, values: Floats) -> Any:
        """Convert values that the response could have had."""
        if self.words is not None:
            return Labels(np.nan_to_num(np.rint(values), nan=-1).astype(np.int32), self.words)
        return restored(np.rint(values) if self.is_daily else values, self.type)

    def of_means(self, values: Floats, rows: range) -> Any:
        """Convert observed values and fitted means, so that the column keeps its mean.

        A mean of integers stays a fraction. A probability p becomes yes if a uniform number that
        depends only on the row is below p; the likelier answer would bias the share of yes.
        """
        if self.is_yes_or_no:
            is_yes = uniform(np.arange(rows.start, rows.stop), _SEED) < values
            return self.of_draws(np.where(np.isnan(values), np.nan, is_yes))
        return values if self.type.is_integer else self.of_draws(values)


def _words(table: Table) -> tuple[str, str] | None:
    """Return the commonest spellings of no and of yes, or None if the text is numbers."""
    name = table.roles.response
    chunks = table.raw.chunks([name], "reading the answers")
    found = find_levels(chunks, name, table.comm, _MAX_SPELLINGS, "spellings of yes and no")
    by_rows = [found.labels[code] for code in np.argsort(found.rows, kind="stable")]
    spellings = {level_number(level): level for level in by_rows}
    no, yes = spellings.get(0.0, "no"), spellings.get(1.0, "yes")
    return None if is_number(no) or is_number(yes) else (no, yes)
