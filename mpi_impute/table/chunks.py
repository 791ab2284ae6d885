"""Chunks of raw rows, whose columns are read as numbers, levels, weights or cluster keys."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from threading import Lock
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.errors import InputError
from mpi_impute.io.column_type import NUMBERS, ColumnType
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers import names, value_labels
from mpi_impute.io.readers.values import (
    exact_number,
    is_number,
    missing_advice,
    missing_flag,
)
from mpi_impute.phrases import flag

LARGEST = 1e100  # Sums of squares of values beyond this could overflow.
# A shared list of levels starts again at this length, so that it stays small.
_MAX_SHARED_LEVELS = 2**16
_TRUTH = {
    **dict.fromkeys(["yes", "y", "true", "t"], 1.0),
    **dict.fromkeys(["no", "n", "false", "f"], 0.0),
}


@dataclass(frozen=True, slots=True)
class RawChunk:
    """Some rows as they were read. The chunk knows their origin, so that errors can cite it."""

    dataset: Dataset
    start: int
    columns: Mapping[str, Column]
    rows: Ints | None = None  # The rows' numbers are given unless they run on from `start`.
    # The chunks of one table share this cache, whose keys are a column and a kind of dtype.
    number_levels: dict[tuple[str, str], NumberLevels] = field(default_factory=dict)

    def take(self, which: Ints) -> RawChunk:
        """Return the rows at these positions in the chunk."""
        columns = {
            name: replace(c, codes=c.codes.take(which)) if isinstance(c, Labels) else c.take(which)
            for name, c in self.columns.items()
        }
        rows = self.start + which if self.rows is None else self.rows.take(which)
        return replace(self, columns=columns, rows=rows)

    def refuse(self, name: str, wrong: Mask, cause: str) -> NoReturn:
        """Raise an error that names the column and the first row where `wrong` is true."""
        at = int(np.argmax(wrong))
        place = self.dataset.locate(self.start + at if self.rows is None else int(self.rows[at]))
        raise InputError(f"{place}: column {name!r} {cause}")

    def is_missing(self, name: str) -> Mask:
        column = self.columns[name]
        return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)

    def type_of(self, name: str) -> ColumnType:
        types = self.dataset.types
        return types.get(name) or types.get(names.match(name, types) or "", NUMBERS)

    def numbers(self, name: str) -> Floats:
        """Read a column as numbers. A label becomes its code, and yes and no become 1 and 0."""
        column = self.columns[name]
        if not isinstance(column, Labels):
            return np.asarray(column, dtype=np.float64)
        if (declared := self.type_of(name)).codes:
            table = [value_labels.code_of(text, declared) for text in column.levels]
        else:
            known = {text: float(text) for text in column.levels if is_number(text)}
            # Among numbers other than 0 and 1, a word such as "n" is an error and no answer.
            truth = _TRUTH if set(known.values()) <= {0, 1} else {}
            table = [known.get(text, truth.get(level_key(text), np.nan)) for text in column.levels]
        values = np.array([*table, np.nan])[column.codes]
        if (wrong := np.isnan(values) & (column.codes >= 0)).any():
            word = column.levels[column.codes[np.argmax(wrong)]]
            cause = f"must hold numbers or yes/no, but has the text {word!r}"
            self.refuse(name, wrong, f"{cause}; {missing_advice(name, word)}")
        return values

    def check_finite(self, name: str, values: Floats) -> None:
        if (wrong := np.abs(values) > LARGEST).any():
            value = float(values[np.argmax(wrong)])
            cause = "an infinite value" if np.isinf(value) else "a value too large to use"
            remedy = f"if it means missing, give {missing_flag(name, repr(value))}"
            self.refuse(name, wrong, f"has {cause} ({value!r}); {remedy}")

    def labels(self, name: str) -> Labels:
        """Read a column as levels, even if it is stored as numbers or dates."""
        column = self.columns[name]
        if isinstance(column, Labels):
            return column
        self.check_finite(name, np.asarray(column, dtype=np.float64))
        key = name, column.dtype.kind
        if key not in self.number_levels:
            declared = self.type_of(name)
            is_date = declared.kind is Kind.DATE
            spelling = spell_date if is_date else value_labels.spelling_of(declared)
            self.number_levels.setdefault(key, NumberLevels(spelling))
        return self.number_levels[key].labels(column)

    def response(self, name: str, observed: str | None) -> Floats:
        """Read the response, with NaN where it is missing or the column `observed` is 0."""
        values = self.numbers(name)
        if observed is None:
            return values
        indicator = self.numbers(observed)
        if (wrong := (indicator != 0) & (indicator != 1)).any():
            value = indicator[np.argmax(wrong)]
            found = "a gap" if np.isnan(value) else f"{value:g}"
            self.refuse(observed, wrong, f"must be 0 or 1 for {flag('observed')}, but has {found}")
        return np.where(indicator == 1, values, np.nan)

    def weights(self, name: str) -> Floats:
        values = self.numbers(name)
        if (wrong := ~(values >= 0)).any():
            if np.isnan(values[np.argmax(wrong)]):
                remedy = "if a blank means that the row is left out, write 0 in its place"
                self.refuse(name, wrong, f"has a missing weight; {remedy}")
            self.refuse(name, wrong, "has a negative weight")
        self.check_finite(name, values)
        return values

    def cluster_keys(self, name: str) -> Ints:
        """Return each row's 64-bit cluster key. Case counts, since generated ids depend on it."""
        column = self.columns[name]
        if (missing := self.is_missing(name)).any():
            self.refuse(name, missing, "has a gap, but every row needs a cluster")
        if isinstance(column, Labels):
            return np.asarray(column.per_level(hash_text), np.int64)[column.codes]
        if column.dtype.kind == "i":
            return column.astype(np.int64)
        # Whole numbers get the key that they would have in a partition that stores integers.
        whole = (column == np.rint(column)) & (np.abs(column) < 2.0**63)
        bits = np.ascontiguousarray(column, dtype=np.float64).view(np.int64)
        return np.where(whole, np.where(whole, column, 0).astype(np.int64), bits)


class NumberLevels:
    """Turns the numbers of one column into levels, spelling each distinct value only once.

    The chunks of a column share one list of levels. New levels are appended, so codes stay valid
    until the list grows too long and starts again.
    """

    def __init__(self, spelling: Callable[[float], str]) -> None:
        self._spelling = spelling
        self._lock = Lock()
        self._reset()

    def labels(self, column: NDArray[Any]) -> Labels:
        with self._lock:
            if len(self._sorted_values) > _MAX_SHARED_LEVELS:
                self._reset()
            distinct, places = _distinct(column)
            self._add_levels(distinct[~np.isin(distinct, self._sorted_values)])
            codes = np.append(self._codes[self._sorted_values.searchsorted(distinct)], np.int32(-1))
            return replace(self._shared, codes=codes.take(places))

    def _reset(self) -> None:
        # Appending widens it to the column's dtype.
        self._sorted_values: NDArray[Any] = np.empty(0, np.int8)
        self._codes = np.empty(0, np.int32)
        self._shared = Labels(np.empty(0, np.int64), ())

    def _add_levels(self, new: NDArray[Any]) -> None:
        if not len(new):
            return
        levels = (*self._shared.levels, *map(self._spelling, new.tolist()))
        values = np.append(self._sorted_values, new)
        codes = np.append(self._codes, np.arange(len(self._codes), len(levels), dtype=np.int32))
        order = np.argsort(values)
        self._sorted_values, self._codes = values[order], codes[order]
        self._shared = replace(self._shared, levels=levels)


def _distinct(column: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the sorted distinct values and each row's index among them; NaN comes last."""
    if column.dtype.kind == "i" and len(column):
        low = int(column.min())
        if int(column.max()) - low < 4 * len(column):  # In a narrow range, counting beats sorting.
            offsets = column - low
            occurs = np.bincount(offsets) > 0
            return np.flatnonzero(occurs) + low, (np.cumsum(occurs) - 1).take(offsets)
    distinct, places = np.unique(column, return_inverse=True)
    return distinct[~np.isnan(distinct)], places


def level_key(level: str) -> str:
    """Normalise a level, so that case, spacing, letter width and a final period do not count."""
    plain = level if level.isascii() else unicodedata.normalize("NFKC", level)
    return " ".join(plain.casefold().split()).removesuffix(".")


def level_number(level: str) -> float:
    """The number that a level spells, with yes as 1 and no as 0; NaN for any other word."""
    return exact_number(level) if is_number(level) else _TRUTH.get(level_key(level), np.nan)


def truth_codes(column: ColumnType) -> dict[bool, float]:
    """Return the codes that are labelled yes and no, or nothing unless there is one of each."""
    found = [(_TRUTH.get(level_key(label)), code) for label, code in column.codes.items()]
    pairs = [(bool(truth), code) for truth, code in found if truth is not None]
    return dict(pairs) if len(pairs) == len(dict(pairs)) == 2 else {}


def spell_date(days: float) -> str:
    """Write days since 1970 as an ISO date, with the time of day only if there is one."""
    instant = str(np.datetime64(round(days * 86_400_000), "ms"))
    return instant.removesuffix(".000").removesuffix("T00:00:00")


def hash_text(text: str) -> int:
    """Return a signed 64-bit hash that is the same in every process."""
    digest = blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)
