"""An input's columns on their way to an output, as nearly unchanged as its format allows.

A first pass finds the ways in which each column could be written without loss, in all its rows.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.column_type import EMPTY, ColumnType
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers.values import EXACT_INTEGERS, MISSING_SPELLINGS, as_labels
from mpi_impute.io.writers.partitions import block_ranges
from mpi_impute.io.writers.restoring import restored
from mpi_impute.io.writers.tables import to_arrow
from mpi_impute.parallel.communicator import Communicator

_SPELLINGS = {  # that a type gives back as they were, or all but; 007 is no number
    "int64": r"^(0|-?[1-9]\d*)$",
    "float64": r"(?i)^-?(((0|[1-9]\d{0,15})(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)$",
    "bool": r"(?i)^(true|false)$",
}
_MARKED_NUMBER = r"^-?(0|[1-9][\d., ']{0,14})?([.,]\d+)?([eE][-+]?\d+)?$"


class _Way(Enum):
    """The ways to write a column. The first that suits all of its rows is taken."""

    STORED = auto()
    # A CSV file's fields, converted to the type that they spell.
    INT64 = auto()
    FLOAT64 = auto()
    BOOL = auto()
    # The values that were read.
    DECLARED = auto()  # in the type that the file declares
    DAYS = auto()
    INSTANTS = auto()
    NUMBERS = auto()
    TEXT = auto()  # what is stored, as text
    LEVELS = auto()


_SPELT = {_Way.INT64: "int64", _Way.FLOAT64: "float64", _Way.BOOL: "bool"}
_FROM_READ = {_Way.DECLARED, _Way.DAYS, _Way.INSTANTS, _Way.NUMBERS, _Way.LEVELS}


@dataclass(frozen=True, slots=True)
class _Choices:
    """What some rows of one column allow."""

    ways: frozenset[_Way] = frozenset(_Way)
    stored_types: frozenset[Any] = frozenset()  # to be written as stored, it must have just one
    has_missing: bool = False
    has_long_integers: bool = False

    def __and__(self, other: _Choices) -> _Choices:
        return _Choices(
            self.ways & other.ways,
            self.stored_types | other.stored_types,
            self.has_missing or other.has_missing,
            self.has_long_integers or other.has_long_integers,
        )

    def best(self, is_hdf5: bool) -> _Way | None:
        if is_hdf5 and self.has_missing and self.has_long_integers:
            return _Way.TEXT  # HDF5 has no nulls, and NaN would turn the integers into doubles.
        ways = self.ways if len(self.stored_types) == 1 else self.ways - {_Way.STORED}
        if not self.stored_types:  # No row has anything stored.
            ways &= _FROM_READ
        return next((way for way in _Way if way in ways), None)


class CopiedColumns:
    """All the columns but those that are `replaced`. Every rank must make one."""

    def __init__(
        self,
        dataset: Dataset,
        replaced: Collection[str],
        out: Path,
        mine: range,
        comm: Communicator,
    ) -> None:
        self._dataset, self._replaced, self._format = dataset, replaced, out.suffix.lower()
        self.width = width_of(dataset)
        choices: dict[str, _Choices] = {}
        for rows in block_ranges(mine, len(dataset.kinds), dataset.text_bytes):
            comm.poll()
            choices = _combined(choices, self._choices(rows))
        self._choices_made = comm.allreduce_by(choices, _combined)
        is_hdf5 = self._format not in (".csv", ".parquet")
        best = {name: own.best(is_hdf5) for name, own in self._choices_made.items()}
        self._ways = {name: way for name, way in best.items() if way and name not in replaced}
        self.order = [name for name in best if name in self._ways or name in replaced]
        unsuited = f"its values do not suit a {self._format} file"
        self.notices = [
            Notice(
                "column_not_kept",
                f"Column {name!r} was not written: {dataset.faults.get(name, unsuited)}.",
            )
            for name in best
            if name not in self.order
        ]

    def read(self, rows: range) -> dict[str, Any]:
        stored = self._dataset.verbatim(rows.start, rows.stop)
        names = [name for name, way in self._ways.items() if way in _FROM_READ]
        read = self._dataset.read(names, rows.start, rows.stop)
        return {
            name: self._from_read(name, read[name])
            if name in read
            else self._from_stored(name, stored[name])
            for name in self._ways
        }

    def _from_read(self, name: str, read: Column) -> Any:
        way, declared = self._ways[name], self._dataset.types[name]
        if way is _Way.LEVELS or isinstance(read, Labels):
            return to_arrow(as_labels(read))
        if way is not _Way.DECLARED:
            dtype = {_Way.DAYS: "M8[D]", _Way.INSTANTS: "M8[us]", _Way.NUMBERS: "f8"}[way]
            declared = replace(declared, dtype=np.dtype(dtype))
        return to_arrow(restored(read, declared))

    def _from_stored(self, name: str, stored: Any) -> Any:
        way = self._ways[name]
        if way is _Way.STORED:
            (datatype,) = self._choices_made[name].stored_types
            return stored if stored.type == datatype else pa.nulls(len(stored), datatype)
        text = stored.cast(pa.string())
        if way is _Way.TEXT:
            return _with_nulls(text, text)
        return _with_nulls(text, pc.utf8_trim_whitespace(text)).cast(_SPELT[way])

    def _choices(self, rows: range) -> dict[str, _Choices]:
        dataset = self._dataset
        stored = dataset.verbatim(rows.start, rows.stop)
        choices = dict.fromkeys(_in_order([*dataset.types], [*stored]), _Choices())
        for name in choices.keys() - self._replaced:
            read = None
            with suppress(InputError):  # A column that cannot be read may still be copied.
                if name in dataset.types:
                    read = dataset.read([name], rows.start, rows.stop)[name]
            choices[name] = self._choices_of(stored.get(name), read, dataset.types.get(name, EMPTY))
        return choices

    def _choices_of(self, stored: Any, read: Column | None, declared: ColumnType) -> _Choices:
        ways = _ways_of_read(read, declared)
        if stored is not None and stored.type == pa.null():
            return _Choices(frozenset(ways | (set(_Way) - _FROM_READ)), has_missing=True)
        if stored is not None and self._dataset.line_bytes and pa.types.is_string(stored.type):
            ways = _ways_of_fields(stored, read, declared, self._format == ".csv")
        elif stored is not None and (self._format == ".parquet" or _is_plain(stored.type)):
            ways.add(_Way.STORED)
        types = frozenset() if stored is None else frozenset([stored.type])
        if not isinstance(read, np.ndarray):
            return _Choices(frozenset(ways), types)
        are_digits = _Way.INT64 in ways or (stored is not None and declared.is_integer)
        is_long = are_digits and bool((abs(read) >= EXACT_INTEGERS).any())
        return _Choices(frozenset(ways), types, bool(np.isnan(read).any()), is_long)


def _combined(earlier: dict[str, _Choices], later: dict[str, _Choices]) -> dict[str, _Choices]:
    """Return what the rows of both allow. A column that some rows lack cannot be written."""
    if not (earlier and later):
        return earlier or later
    nothing = _Choices(frozenset())
    return {name: earlier.get(name, nothing) & later.get(name, nothing) for name in earlier | later}


def _in_order(usable: list[str], stored: list[str]) -> list[str]:
    """Return the usable columns, with each other stored one, such as a list, in its own place."""
    order = list(usable)
    known = set(usable)
    for place, name in enumerate(stored):
        if name not in known:
            order.insert(order.index(stored[place - 1]) + 1 if place else 0, name)
    return order


def width_of(dataset: Dataset) -> int:
    """About how many numbers a row of the input is worth."""
    return len(dataset.kinds) + dataset.text_bytes // 8


def _ways_of_read(read: Column | None, declared: ColumnType) -> set[_Way]:
    if read is None or isinstance(read, Labels):
        return set() if read is None else {_Way.LEVELS}
    values = read[~np.isnan(read)]
    is_whole = read.dtype.kind == "i" or (values == np.rint(values)).all()
    ways = {_Way.LEVELS, _Way.NUMBERS}
    if declared.kind is Kind.DATE:
        ways = {_Way.INSTANTS, _Way.DAYS} if is_whole else {_Way.INSTANTS}
    holds_fractions = (
        declared.dtype is not None
        and declared.dtype.kind in "fM"
        and declared.dtype != np.dtype("M8[D]")
    )
    if holds_fractions or (is_whole and declared.dtype is not None):
        ways.add(_Way.DECLARED)
    return ways


def _ways_of_fields(
    text: Any, read: Column | None, declared: ColumnType, to_csv: bool
) -> set[_Way]:
    """A CSV file's column stays text, unless numbers or dates would lose nothing of it."""
    values = _with_nulls(text, pc.utf8_trim_whitespace(text))
    is_date = declared.kind is Kind.DATE
    is_all_read = isinstance(read, np.ndarray) and np.isnan(read).sum() == values.null_count
    is_faithful = is_all_read and (is_date or _all_match(values, _MARKED_NUMBER))
    if to_csv:
        if not is_faithful or is_date:
            return {_Way.TEXT, _Way.STORED}
        # A decimal comma would clash with the points of the other columns.
        return {_Way.TEXT, _Way.NUMBERS, *([_Way.STORED] if _all_match(values, "^[^,]*$") else [])}
    ways = {_Way.TEXT, *(_ways_of_read(read, declared) if is_faithful else ())}
    for way, name in _SPELT.items() if declared.kind is not Kind.TEXT else ():
        with suppress(pa.ArrowInvalid):  # too large
            # 1.234 is no fraction in a file where the point marks thousands.
            if _all_match(values, _SPELLINGS[name]) and _agree(values.cast(name), read):
                ways.add(way)
    return ways


def _agree(spelled: Any, read: Column | None) -> bool:
    numbers = spelled.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    return not (isinstance(read, np.ndarray) and (abs(numbers - read) > 1e-9 * abs(read)).any())


def _with_nulls(text: Any, values: Any) -> Any:
    """The values, but for nulls where the text is one of the usual spellings of a missing value."""
    folded = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    return pc.if_else(pc.is_in(folded, pa.array(MISSING_SPELLINGS, pa.string())), None, values)


def _all_match(texts: Any, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(texts, pattern), min_count=0).as_py()


def _is_plain(datatype: Any) -> bool:
    """Whether every format can hold it."""
    types = pa.types
    datatype = datatype.value_type if types.is_dictionary(datatype) else datatype
    is_text = types.is_string(datatype) or types.is_large_string(datatype)
    is_text = is_text or types.is_string_view(datatype)
    is_time = types.is_date(datatype) or types.is_timestamp(datatype)
    is_number = types.is_integer(datatype) or datatype in (pa.float32(), pa.float64())
    return is_text or is_time or is_number or types.is_decimal(datatype) or datatype == pa.bool_()
