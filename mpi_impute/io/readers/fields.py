"""A table made of fields: columns that each know how to fetch their own rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.column_type import NUMBERS, ColumnType
from mpi_impute.io.columns import Column, Kind, Labels, concatenate
from mpi_impute.io.readers import names
from mpi_impute.io.readers.values import (
    BadValue,
    blank_out,
)

_STEP_BYTES = 32 << 20
_MASK = re.compile(r"(.+)\.mask(\d*)")  # astropy's name for the mask of a column


@dataclass(frozen=True, slots=True)
class Field:
    """One stored column, and the function that fetches its rows `start` to `stop`."""

    type: ColumnType
    fetch: Callable[[int, int], Column]
    # Fetches the same rows as an Arrow array that holds exactly what is stored, or gives None.
    verbatim: Callable[[int, int], Any] | None = None
    # What one row costs to fetch, where that takes in the neighbouring columns too.
    row_bytes: int = 8
    # Why this is no column of the table at all.
    unusable: str | None = None

    def as_kind(self, kind: Kind) -> Field:
        return replace(self, type=replace(self.type, kind=kind, is_inferred=False))


Fields = list[tuple[str, Field]]


def faulty(message: str) -> Field:
    """Return a column that cannot be read, which is an error only if it is asked for."""

    def refuse(start: int, stop: int) -> NoReturn:
        raise InputError(message)

    return Field(NUMBERS, refuse)


def unusable(message: str) -> Field:
    """Return a column of lists or the like: left out with a warning, and refused if named."""
    return replace(faulty(message), unusable=message)


def masked(field: Field, hidden: Callable[[int, int], Any]) -> Field:
    """Return the column with missing values in the rows where `hidden` is true."""

    def fetch(start: int, stop: int) -> Column:
        chunk, mask = field.fetch(start, stop), hidden(start, stop) != 0
        if isinstance(chunk, Labels):
            return Labels(np.where(mask, -1, chunk.codes), chunk.levels)
        return blank_out(chunk, mask)

    return replace(field, fetch=fetch, verbatim=None)


def repeated(table: str, name: str) -> str:
    return f"{table} has more than one column named {name!r}; name one, as in '{name}_1'"


class FieldTable:
    """The `Source` for everything but delimited text."""

    def __init__(
        self,
        name: str,
        n_rows: int,
        fields: Iterable[tuple[str, Field]],
        close: Callable[[], None] = lambda: None,
    ) -> None:
        self.name, self.n_rows, self._close = name, n_rows, close
        self.left_out: dict[str, str] = {}
        self.notices: list[Notice] = []
        self.all_fields: dict[str, Field] = {}  # with those that can be copied but not used
        self._fields = self._usable(list(fields))
        names.check_width(len(self._fields), name)
        self._apply_masks()
        self.types = {column: field.type for column, field in self._fields.items()}

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        widest = max((self._fields[column].row_bytes for column in columns), default=8)
        step = max(1, _STEP_BYTES // widest)
        if stop - start <= step:
            return {
                column: self._fetch(column, self._fields[column].fetch, start, stop)
                for column in columns
            }
        pieces: dict[str, list[Column]] = {column: [] for column in columns}
        for first in range(start, stop, step):
            for column, chunk in pieces.items():
                piece = self._fetch(
                    column, self._fields[column].fetch, first, min(first + step, stop)
                )
                # A view would keep the whole slab of a wide matrix alive.
                chunk.append(piece if isinstance(piece, Labels) else piece.copy())
        return {column: concatenate(chunk) for column, chunk in pieces.items()}

    def verbatim(self, start: int, stop: int, columns: Sequence[str] | None) -> dict[str, Any]:
        arrays = {
            column: self._fetch(column, fetch, start, stop)
            for column in (self.all_fields if columns is None else columns)
            if (fetch := self.all_fields[column].verbatim) is not None
        }
        return {column: array for column, array in arrays.items() if array is not None}

    def may_exceed(self, column: str, size: float) -> bool:
        """Whether a column of integers might hold one this large, judged without reading it."""
        dtype = self.types[column].dtype
        return dtype is None or 2.0 ** (8 * dtype.itemsize) > size

    def locate(self, row: int) -> str:
        return f"{self.name}, row {row + 1}"

    def close(self) -> None:
        self._close()

    def _fetch(self, column: str, fetch: Callable[[int, int], Any], start: int, stop: int) -> Any:
        try:
            return fetch(start, stop)
        except BadValue as bad:
            raise bad.at(self.locate(start + bad.row), column) from None
        except OSError as error:
            raise InputError(
                f"{self.name}: column {column!r} cannot be read, and may be damaged "
                f"({' '.join(str(error).split())})"
            ) from None

    def _usable(self, fields: Fields) -> dict[str, Field]:
        given = [names.trim(column) or names.ROW_NAMES for column, _ in fields]
        usable = {}
        for stored, column, (_, field) in zip(given, names.numbered(given), fields, strict=True):
            if column != stored:
                self.left_out[stored] = repeated(self.name, stored)
            self.all_fields[column] = field
            if field.unusable is None:
                usable[column] = field
            else:
                self.left_out[column] = field.unusable
                self.notices.append(Notice("dropped_column", f"Left out: {field.unusable}."))
        return usable

    def _apply_masks(self) -> None:
        for found in filter(None, map(_MASK.fullmatch, list(self._fields))):
            column, mask = found[1] + found[2], self._fields[found[0]]
            if column in self._fields and mask.type.kind is Kind.NUMBER:
                self._fields[column] = masked(self._fields[column], mask.fetch)
                self.all_fields[column] = self._fields[column]
                del self._fields[found[0]], self.all_fields[found[0]]
