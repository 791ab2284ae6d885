"""The types that every reader delivers: columns of numbers or labels, a chunk of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mpi_impute.arrays import Floats, Ints
from mpi_impute.errors import InputError
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.column_type import Kind as Kind
from mpi_impute.phrases import flag

_MARKS = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass(frozen=True, slots=True)
class Labels:
    """Text as codes into `levels`, -1 for missing. Some levels may occur in no row."""

    codes: Ints
    levels: Sequence[str]
    # The cache of `per_level`. Chunks share it when their levels only ever grow at the end.
    memo: dict[Callable[[str], Any], NDArray[Any]] = field(default_factory=dict, compare=False)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice) -> Labels:
        return Labels(self.codes[rows], self.levels, self.memo)

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (self.codes, self.levels)

    def per_level(self, function: Callable[[str], Any]) -> NDArray[Any]:
        """Apply a function to each level. The results are cached across the column's chunks."""
        known = self.memo.get(function, np.empty(0))
        if len(known) < len(self.levels):
            new = np.array([function(level) for level in self.levels[len(known) :]])
            known = self.memo[function] = np.concatenate([known, new]) if len(known) else new
        return known[: len(self.levels)]


# Numbers are float64 with NaN for missing; int64 where the file holds integers and none of
# those read is missing, which keeps identifiers past 2**53 apart.
Column = Floats | Ints | Labels


@dataclass(frozen=True, slots=True)
class Notation:
    """How one file writes a column's values as text."""

    decimal_mark: str | None = "."  # the decimal mark, or None if no value settles it
    order: str | None = None  # "dmy" or "mdy", likewise
    truth_values: bool = False
    percent_is_fraction: bool = False  # whether 12% is 0.12
    is_answer_scale: bool = False  # a few numbers and words that make one scale: 0, 1, 2, "3+"
    is_encoding_guessed: bool = False


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """What the user has said about the input. Column names are as the user typed them."""

    missing: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None  # "dmy" or "mdy"
    numeric: tuple[str, ...] = ()  # taken as quantities: the responses, the weights and so on
    keeps_digits: bool = False  # whether every column, as a key, must keep all its digits

    def __post_init__(self) -> None:
        if self.decimal not in (None, *_MARKS):
            raise InputError(f"{flag('decimal')} takes point or comma, not {self.decimal!r}")
        if self.dates not in (None, "dmy", "mdy"):
            raise InputError(f"{flag('dates')} takes dmy or mdy, not {self.dates!r}")

    @property
    def decimal_mark(self) -> str | None:
        return _MARKS.get(self.decimal or "")


class Source(Protocol):
    """The interface of a reader: one open file, or one set of arrays in memory."""

    name: str
    n_rows: int
    types: dict[str, ColumnType]  # in column order

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        """Return rows `start` to `stop` as they are stored. The caller must not write to them.

        A source may stop early, provided that it returns as many rows for each column.
        """

    def verbatim(self, start: int, stop: int, columns: Sequence[str] | None) -> dict[str, Any]:
        """Return these columns, or all, as Arrow arrays that hold exactly what the file does.

        A column that has no such form is left out. A source may stop early, as in `read`.
        """

    def locate(self, row: int) -> str:
        """Say where a row is, as a person would look for it: "data.csv, line 12"."""

    def close(self) -> None: ...


def concatenate(pieces: Sequence[Column]) -> Column:
    """Join the chunks of one column, which are either all numbers or all labels."""
    if len(pieces) == 1:
        return pieces[0]
    labelled = [piece for piece in pieces if isinstance(piece, Labels)]
    if not labelled:
        numbers: list[Any] = list(pieces)
        return np.concatenate(numbers)
    if all(piece.memo is labelled[0].memo for piece in labelled):
        levels = max((piece.levels for piece in labelled), key=len)
        return Labels(np.concatenate([piece.codes for piece in labelled]), levels, labelled[0].memo)
    stacked = [level for piece in labelled for level in piece.levels]
    places = np.arange(len(stacked))
    if len(set(stacked)) < len(stacked):  # identifiers never repeat, and skip this
        known: dict[str, int] = {}
        places = np.array([known.setdefault(level, len(known)) for level in stacked])
        stacked = list(known)
    each = np.split(places, np.cumsum([len(piece.levels) for piece in labelled[:-1]]))
    return Labels(np.concatenate([*map(recode, (p.codes for p in labelled), each)]), stacked)


def recode(codes: Ints, places: Sequence[int] | Ints) -> Ints:
    """Replace each code c by `places[c]`; -1 stays -1."""
    return np.append(places, -1).astype(np.int32).take(codes)
