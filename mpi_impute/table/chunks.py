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
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers.values import is_number, missing_flag, spell
from mpi_impute.phrases import flag

_MAX_SHARED = 2**16


class NumberLevels:
    """For runs of one column and dtype. Levels only grow at the end, until they are too many."""

    def __init__(self, spelling: Callable[[float], str]) -> None:
        self._spelling, self._lock = spelling, Lock()
        self._start_afresh()

    def labels(self, column: NDArray[Any]) -> Labels:
        with self._lock:
            if len(self._rising) > _MAX_SHARED:
                self._start_afresh()
            distinct, places = _distinct(column)
            self._learn(distinct[~np.isin(distinct, self._rising)])
            codes = np.append(self._codes[self._rising.searchsorted(distinct)], np.int32(-1))
            return replace(self._shared, codes=codes.take(places))

    def _start_afresh(self) -> None:
        self._rising: NDArray[Any] = np.empty(0, np.int8)  # which takes on the column's dtype
        self._codes = np.empty(0, np.int32)
        self._shared = Labels(np.empty(0, np.int64), ())

    def _learn(self, new: NDArray[Any]) -> None:
        if not len(new):
            return
        levels = (*self._shared.levels, *map(self._spelling, new.tolist()))
        values = np.append(self._rising, new)
        codes = np.append(self._codes, np.arange(len(self._codes), len(levels), dtype=np.int32))
        order = np.argsort(values)
        self._rising, self._codes = values[order], codes[order]
        self._shared = replace(self._shared, levels=levels)


def _distinct(column: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The values in order, and each row's place among them; a gap's is past the last."""
    if column.dtype.kind == "i" and len(column):
        low = int(column.min())
        if int(column.max()) - low < 4 * len(column):  # counting beats sorting
            occurs = np.bincount(offsets := column - low) > 0
            return np.flatnonzero(occurs) + low, (np.cumsum(occurs) - 1).take(offsets)
    distinct, places = np.unique(column, return_inverse=True)
    return distinct[~np.isnan(distinct)], places


LARGEST = 1e100  # beyond this, sums of squares overflow
_TRUTH = dict.fromkeys(["yes", "y", "true", "t"], 1.0)
_TRUTH |= dict.fromkeys(["no", "n", "false", "f"], 0.0)


def level_key(level: str) -> str:
    """Levels that differ only in case, spacing, letter width or a final period are one level."""
    plain = level if level.isascii() else unicodedata.normalize("NFKC", level)
    return " ".join(plain.casefold().split()).removesuffix(".")


def level_number(level: str) -> float:
    """The number that a level spells, with yes as 1 and no as 0; NaN for any other word."""
    return float(level) if is_number(level) else _TRUTH.get(level_key(level), np.nan)


def spell_date(days: float) -> str:
    instant = str(np.datetime64(round(days * 86_400_000), "ms"))
    return instant.removesuffix(".000").removesuffix("T00:00:00")


def hash_text(text: str) -> int:
    digest = blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


@dataclass(frozen=True, slots=True)
class RawChunk:
    """A run of raw rows, which knows where it came from in order to say so in errors."""

    dataset: Dataset
    start: int
    columns: Mapping[str, Column]
    rows: Ints | None = None  # their numbers, unless they are all those from `start` on
    # By column and kind of dtype; the runs of one table share it.
    number_levels: dict[tuple[str, str], NumberLevels] = field(default_factory=dict)

    def take(self, which: Ints) -> RawChunk:
        """The rows at these places in the run."""
        columns = {
            name: replace(c, codes=c.codes.take(which)) if isinstance(c, Labels) else c.take(which)
            for name, c in self.columns.items()
        }
        rows = self.start + which if self.rows is None else self.rows.take(which)
        return replace(self, columns=columns, rows=rows)

    def refuse(self, name: str, wrong: Mask, cause: str) -> NoReturn:
        at = int(np.argmax(wrong))
        place = self.dataset.locate(self.start + at if self.rows is None else int(self.rows[at]))
        raise InputError(f"{place}: column {name!r} {cause}")

    def is_missing(self, name: str) -> Mask:
        column = self.columns[name]
        return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)

    def numbers(self, name: str) -> Floats:
        """Numbers, those stored as levels too, with yes/no and true/false as 1 and 0."""
        column = self.columns[name]
        if not isinstance(column, Labels):
            return np.asarray(column, dtype=np.float64)
        known = {text: float(text) for text in column.levels if is_number(text)}
        truth = _TRUTH if set(known.values()) <= {0, 1} else {}  # else "n" is a stray word
        table = [known.get(text, truth.get(level_key(text), np.nan)) for text in column.levels]
        values = np.array([*table, np.nan])[column.codes]
        if (wrong := np.isnan(values) & (column.codes >= 0)).any():
            word = column.levels[column.codes[np.argmax(wrong)]]
            cause = f"must hold numbers or yes/no, but has the text {word!r}"
            self.refuse(
                name, wrong, f"{cause}; if it means missing, give {missing_flag(name, word)}"
            )
        return values

    def check_finite(self, name: str, values: Floats) -> None:
        if (wrong := np.abs(values) > LARGEST).any():
            value = float(values[np.argmax(wrong)])
            cause = "an infinite value" if np.isinf(value) else "a value too large to use"
            remedy = f"if it means missing, give {missing_flag(name, repr(value))}"
            self.refuse(name, wrong, f"has {cause} ({value!r}); {remedy}")

    def labels(self, name: str) -> Labels:
        column = self.columns[name]
        if isinstance(column, Labels):
            return column
        self.check_finite(name, np.asarray(column, dtype=np.float64))
        spelling = spell_date if self.dataset.kinds.get(name) is Kind.DATE else spell
        key = name, column.dtype.kind
        return self.number_levels.setdefault(key, NumberLevels(spelling)).labels(column)

    def response(self, name: str, observed: str | None) -> Floats:
        values = self.numbers(name)
        if observed is None:
            return values
        marks = self.numbers(observed)
        if (wrong := (marks != 0) & (marks != 1)).any():
            mark = marks[np.argmax(wrong)]
            found = "a gap" if np.isnan(mark) else f"{mark:g}"
            self.refuse(observed, wrong, f"must be 0 or 1 for {flag('observed')}, but has {found}")
        return np.where(marks == 1, values, np.nan)

    def weights(self, name: str) -> Floats:
        values = self.numbers(name)
        if (wrong := ~(values >= 0)).any():
            found = "missing" if np.isnan(values[np.argmax(wrong)]) else "negative"
            self.refuse(name, wrong, f"has a {found} weight")
        self.check_finite(name, values)
        return values

    def cluster_keys(self, name: str) -> Ints:
        """One 64-bit key per cluster. Text keeps its case here, as generated ids depend on it."""
        column = self.columns[name]
        if (gaps := self.is_missing(name)).any():
            self.refuse(name, gaps, "has a gap, but every row needs a cluster")
        if isinstance(column, Labels):
            return np.asarray(column.per_level(hash_text), np.int64)[column.codes]
        if column.dtype.kind == "i":
            return column.astype(np.int64)
        # Whole numbers get the key that they would have in a partition that stores integers.
        whole = (column == np.rint(column)) & (np.abs(column) < 2.0**63)
        bits = np.ascontiguousarray(column, dtype=np.float64).view(np.int64)
        return np.where(whole, np.where(whole, column, 0).astype(np.int64), bits)
