"""One input file, with the columns that are stored in its folders' names or in a Delta log."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from mpi_impute.arrays import Ints
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.readers.names import fold
from mpi_impute.io.readers.values import MISSING_SPELLINGS, is_number

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True, slots=True)
class Key:
    """A partition key: a column that has one value throughout a file, as in year=2020/."""

    name: str
    value: str
    kind: Kind | None = None
    is_padded: bool = False  # whether the key is spelt with a leading zero in any file

    @property
    def type(self) -> ColumnType:
        return ColumnType(self.kind, is_inferred=True)

    def verbatim(self, n_rows: int) -> Any:
        """Return the key as an Arrow array, or None if what `column` gives loses nothing."""
        import pyarrow as pa

        if self.kind is None:
            return pa.nulls(n_rows)
        if self.is_padded:
            return pa.repeat(self.value, n_rows)
        is_integer = self.kind is Kind.NUMBER and re.fullmatch(r"-?\d{1,18}", self.value)
        return pa.repeat(int(self.value), n_rows) if is_integer else None

    def column(self, n_rows: int) -> Column:
        if self.kind is Kind.DATE:
            return np.full(n_rows, _days(self.value))
        return Labels(np.zeros(n_rows, dtype=np.int32), [self.value])


@dataclass(frozen=True, slots=True)
class DeltaView:
    """How a Delta table sees one of its Parquet files."""

    schema: Any  # the table's, as an Arrow schema whose metadata map its columns to the file's
    is_mapped_by_id: bool
    partition: Mapping[str, Any]  # the value of each partition column
    deleted: Ints | None = None  # rows that are still in the file


@dataclass(frozen=True, slots=True)
class InputFile:
    """A file to be read, and what is known of it before it is opened."""

    path: Path
    group: str | None = None  # of an HDF5 file; or the sheet of a workbook
    keys: tuple[Key, ...] = ()
    delta: DeltaView | None = None
    codebook: Any = None  # what one pass over a Stata, SPSS or SAS file has found
    stamp: Any = None  # the file as it was when it was found; see `paths.check_unchanged`

    @property
    def name(self) -> str:
        return f"{self.path}:{self.group}" if self.group else str(self.path)


def folder_keys(folders: Iterable[str]) -> tuple[Key, ...]:
    """Return the keys in Hive-style folder names, such as year=2020."""
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder[1:])
    return tuple(Key(unquote(name), unquote(text).replace(_HIVE_NULL, "")) for name, text in pairs)


def unify_keys(by_file: Sequence[Sequence[Key]]) -> list[tuple[Key, ...]]:
    """Give each file every key, with the kind that suits the key's values in all the files."""
    values = [{key.name: key.value for key in keys} for keys in by_file]
    kinds: dict[str, Kind] = {}
    for name, value in (pair for own in values for pair in own.items()):
        if (kind := _kind(value)) is not None:
            kinds[name] = kind if kinds.get(name, kind) is kind else Kind.TEXT
    every = dict.fromkeys((name for own in values for name in own), "")
    padded = {name for own in values for name, text in own.items() if re.fullmatch(r"0\d+", text)}

    def typed(name: str, text: str) -> Key:
        return Key(name, text, _kind(text) and kinds[name], name in padded)

    return [tuple(typed(*pair) for pair in (every | own).items()) for own in values]


def _kind(value: str) -> Kind | None:
    if fold(value) in MISSING_SPELLINGS:
        return None
    return Kind.NUMBER if is_number(value) else Kind.TEXT if _days(value) is None else Kind.DATE


def _days(value: str) -> float | None:
    if not re.match(r"\d{4}-\d\d-\d\d", value):
        return None
    try:
        time = datetime.datetime.fromisoformat(value)
    except ValueError:
        return None
    return time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp() / 86_400
