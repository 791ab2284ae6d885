"""An input's columns on their way to an output, as nearly unchanged as its format allows.

A first pass finds the ways in which each column could be written without loss, in all its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers.values import MISSING_SPELLINGS, as_labels
from mpi_impute.io.writers.partitions import block_ranges
from mpi_impute.io.writers.tables import to_arrow
from mpi_impute.parallel.communicator import Communicator

_MICROSECONDS_PER_DAY = 86_400_000_000
_SPELLINGS = {  # that a type gives back as they were, or all but; 007 is no number
    "int64": r"^(0|-?[1-9]\d*)$",
    "float64": r"(?i)^-?(((0|[1-9]\d{0,15})(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)$",
    "bool": r"(?i)^(true|false)$",
}
_MARKED_NUMBER = r"^-?(0|[1-9][\d., ']{0,14})?([.,]\d+)?([eE][-+]?\d+)?$"
# From a column as it is stored and as it is read, to what is written.
Way = Callable[[Any, Any], Any]


def _as_stored(stored: Any, read: Any) -> Any:
    return stored


def _as_text(stored: Any, read: Any) -> Any:
    text = stored.cast(pa.string())
    return _with_nulls(text, text)


def _spelled(name: str) -> Way:
    return lambda stored, read: _with_nulls(stored, pc.utf8_trim_whitespace(stored)).cast(name)


def _instants(stored: Any, read: Any) -> Any:
    microseconds = np.rint(np.multiply(read, _MICROSECONDS_PER_DAY, dtype=np.float64))
    return to_arrow(microseconds).cast("int64").cast("timestamp[us]")


# The first that suits all of a column's rows is taken.
_WAYS: dict[str, Way] = {
    "stored": _as_stored,
    **{name: _spelled(name) for name in _SPELLINGS},
    "days": lambda stored, read: to_arrow(read).cast("int32").cast("date32"),
    "instants": _instants,
    "integers": lambda stored, read: to_arrow(read).cast("int64"),
    "numbers": lambda stored, read: to_arrow(read.astype(np.float64)),
    "text": _as_text,
    "levels": lambda stored, read: to_arrow(as_labels(read)),
}
_OF_WHAT_IS_READ = "days", "instants", "integers", "numbers", "levels"


@dataclass(frozen=True, slots=True)
class _Options:
    """For some rows: the ways that suit each column, and the traits that any of its rows have.

    To be written as it is stored, a column must have one type, so that way is named by the type.
    """

    ways: dict[str, set[Any]] = field(default_factory=dict)
    traits: frozenset[tuple[str, str]] = frozenset()

    def __and__(self, other: _Options) -> _Options:
        if not (self.ways and other.ways):
            return self if self.ways else other
        names = self.ways | other.ways
        ways = {name: self.ways.get(name, set()) & other.ways.get(name, set()) for name in names}
        return _Options(ways, self.traits | other.traits)

    def best(self, name: str, is_hdf5: bool) -> str | None:
        if is_hdf5 and {(name, "missing"), (name, "long integers")} <= self.traits:
            return "text"  # as a missing value would turn them into floats
        ways = {way if isinstance(way, str) else "stored" for way in self.ways[name]}
        ways -= set() if (name, "integers") in self.traits else {"integers"}
        return next((way for way in _WAYS if way in ways), None)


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
        options = _Options()
        for rows in block_ranges(mine, len(dataset.kinds), dataset.line_bytes):
            comm.poll()
            options &= self._options(rows)
        options = comm.allreduce_by(options, _Options.__and__)
        is_hdf5 = self._format not in (".csv", ".parquet")
        self._ways = {name: way for name in options.ways if (way := options.best(name, is_hdf5))}
        self.order = [name for name in options.ways if name in self._ways or name in replaced]
        unsuited = f"its values do not suit a {self._format} file"
        self.notices = [
            Notice(
                "column_not_kept",
                f"Column {name!r} was not written: {dataset.faults.get(name, unsuited)}.",
            )
            for name in options.ways
            if name not in self.order
        ]

    def read(self, rows: range) -> dict[str, Any]:
        stored = self._dataset.verbatim(rows.start, rows.stop)
        names = [name for name, way in self._ways.items() if way in _OF_WHAT_IS_READ]
        read = self._dataset.read(names, rows.start, rows.stop)
        ways = self._ways.items()
        return {name: _WAYS[way](stored.get(name), read.get(name)) for name, way in ways}

    def _options(self, rows: range) -> _Options:
        dataset, stored = self._dataset, self._dataset.verbatim(rows.start, rows.stop)
        ways: dict[str, set[Any]] = {name: set() for name in [*stored, *dataset.kinds]}
        traits = set()
        for name in ways.keys() - self._replaced:
            read, kind, own = None, dataset.kinds.get(name), stored.get(name)
            with suppress(InputError):  # a column that cannot be read may still be copied
                read = dataset.read([name], rows.start, rows.stop)[name] if kind else None
            if own is not None and dataset.line_bytes and pa.types.is_string(own.type):
                ways[name] = _ways_of_fields(own, read, kind, self._format == ".csv")
            else:
                ways[name] = _ways_of_read(read, kind)
                if own is not None and (self._format == ".parquet" or _is_plain(own.type)):
                    ways[name].add(own.type)
            if isinstance(read, np.ndarray):
                traits |= {(name, trait) for trait in _traits(read, ways[name], own)}
        return _Options(ways, frozenset(traits))


def width_of(dataset: Dataset) -> int:
    """About how many numbers a row of the input is worth."""
    return len(dataset.kinds) + dataset.line_bytes // 8


def _traits(read: Any, ways: set[Any], stored: Any) -> list[str]:
    are_digits = "int64" in ways or (stored is not None and pa.types.is_integer(stored.type))
    found = {
        "integers": read.dtype.kind == "i",
        "missing": np.isnan(read).any(),
        "long integers": are_digits and (abs(read) >= 2**53).any(),
    }
    return [trait for trait, is_found in found.items() if is_found]


def _ways_of_read(read: Column | None, kind: Kind | None) -> set[Any]:
    if read is None or isinstance(read, Labels):
        return set() if read is None else {"levels"}
    values = read[~np.isnan(read)]
    is_whole = read.dtype.kind == "i" or ((values == np.rint(values)) & (abs(values) < 2**63)).all()
    if kind is Kind.DATE:
        return {"instants", "days"} if is_whole else {"instants"}
    return {"levels", "numbers", "integers"} if is_whole else {"levels", "numbers"}


def _ways_of_fields(text: Any, read: Column | None, kind: Kind | None, to_csv: bool) -> set[Any]:
    """A CSV file's column stays text, unless numbers or dates would lose nothing of it."""
    values, is_date = _with_nulls(text, pc.utf8_trim_whitespace(text)), kind is Kind.DATE
    is_all_read = isinstance(read, np.ndarray) and np.isnan(read).sum() == values.null_count
    is_faithful = is_all_read and (is_date or _all_match(values, _MARKED_NUMBER))
    if to_csv:
        if not is_faithful or is_date:
            return {"text", text.type}
        # A decimal comma would clash with the points of the other columns.
        return {"text", "numbers", *([text.type] if _all_match(values, "^[^,]*$") else [])}
    ways = {"text", *(_ways_of_read(read, kind) if is_faithful else ())}
    for name, pattern in _SPELLINGS.items() if kind is not Kind.TEXT else ():
        with suppress(pa.ArrowInvalid):  # too large
            # 1.234 is no fraction in a file where the point marks thousands.
            if _all_match(values, pattern) and _agree(values.cast(name), read):
                ways.add(name)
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
    is_time = types.is_date(datatype) or types.is_timestamp(datatype)
    is_number = types.is_integer(datatype) or datatype in (pa.float32(), pa.float64())
    return is_text or is_time or is_number or types.is_decimal(datatype) or datatype == pa.bool_()
