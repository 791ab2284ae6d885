"""The one description of a column, which every reader fills in and every later step uses.

A reader says what its file declares, `schema` merges the files' descriptions into the table's, and
`Dataset.types` holds the result. The estimators compute on doubles and level codes, so this is how
`--where` still knows a label's code, and how an output gets back its dates and integers.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

MAX_DECLARED_LEVELS = 10_000  # a longer list is one of identifiers, and is not carried
# These are what a null becomes when a column is converted to strings, and are never levels.
NULLS_AS_TEXT = frozenset({"", "nan", "<na>"})


class Kind(Enum):
    """What a column holds, as far as the estimators need to know."""

    NUMBER = "number"
    DATE = "date"  # days since 1970; a number, but never taken for an identifier
    TEXT = "text"
    ROW_NAMES = "row names"  # R's row names or pandas' index; no covariate unless named
    MARKER = "marker"  # the `delta` beside `X` and `y`, already applied to `y`; likewise


@dataclass(frozen=True, slots=True)
class ColumnType:
    """What is known of a column's meaning, in one file or in the whole table."""

    kind: Kind | None  # None if the column has no value to go by
    # The type that the values came in, such as bool, int8, float32 or datetime64[D].
    dtype: np.dtype[Any] | None = None
    is_single: bool = False  # whether any value was stored in single precision
    zone: str | None = None  # of times, which are delivered in UTC
    # Whether the file holds mere text, so that the kind is inferred from the values.
    is_inferred: bool = False
    # Whether it holds integers that a double would round, which are delivered as their digits.
    is_digits: bool = False
    is_literal: bool = False  # whether a text such as "NA" is a level, and not a missing value
    levels: tuple[str, ...] = ()  # those that are declared, which are literal in any case
    is_ordered: bool = False  # whether the order of `levels` is declared too
    codes: Mapping[str, float] = field(default_factory=dict)  # the number that each label is for
    text_codes: Mapping[str, str] = field(default_factory=dict)  # likewise, where codes are text
    # The numbers that occur in a labelled column: all that have a label, and enough of the others
    # to tell which are more. None if the file declares the column categorical.
    occurring: frozenset[float] | None = None
    # The labels of the values that are declared missing, with their rows where those were counted.
    missing_labels: Mapping[str, int] = field(default_factory=dict)
    is_weight: bool = False  # whether the file was saved with this column as its weight
    title: str = ""  # the variable's label

    def as_kind(self, kind: Kind | None) -> ColumnType:
        return replace(self, kind=kind)

    @property
    def order(self) -> tuple[str, ...]:
        """The levels in their declared order, or nothing if there is none."""
        return self.levels if self.is_ordered else ()

    @property
    def labels(self) -> dict[float, str]:
        """The label of each code. Where files word one differently, it is the first file's."""
        return {code: label for label, code in reversed([*self.codes.items()])}

    @property
    def is_integer(self) -> bool:
        return self.dtype is not None and self.dtype.kind in "iu"

    @property
    def is_boolean(self) -> bool:
        return self.dtype is not None and self.dtype.kind == "b"


# The types that say no more than their kind.
EMPTY = ColumnType(None)
NUMBERS = ColumnType(Kind.NUMBER)
BOOLEANS = ColumnType(Kind.NUMBER, np.dtype(bool))
DATES = ColumnType(Kind.DATE)
LEVELS = ColumnType(Kind.TEXT)
CATEGORIES = ColumnType(Kind.TEXT, is_literal=True)
STRINGS = ColumnType(Kind.TEXT, is_inferred=True)  # which may turn out to be numbers or dates


def type_of(dtype: np.dtype[Any], zone: str | None = None) -> ColumnType:
    """Return the type of a column that is stored as NumPy's numbers, times or durations."""
    dtype = np.dtype(dtype.str).newbyteorder("=")
    if dtype.kind == "M":
        unit = np.datetime_data(dtype)[0]
        unit = "D" if unit in "YMW" else unit if unit in ("D", "ms", "us", "ns") else "s"
        return ColumnType(Kind.DATE, np.dtype(f"M8[{unit}]"), zone=zone)
    if dtype.kind in "iub" or dtype in (np.float32, np.float64):
        return ColumnType(Kind.NUMBER, dtype, is_single=dtype == np.float32)
    return NUMBERS


def categories(levels: Sequence[str], is_ordered: bool) -> ColumnType:
    """Return the type of a column whose file lists its levels."""
    if len(levels) > MAX_DECLARED_LEVELS:
        return LEVELS
    declared = [level for level in dict.fromkeys(levels) if level.casefold() not in NULLS_AS_TEXT]
    return ColumnType(Kind.TEXT, levels=tuple(declared), is_ordered=is_ordered)


def merged(types: Sequence[ColumnType], kind: Kind) -> ColumnType:
    """Return the type of a column of this kind, given its type in each file that has a value."""
    first = types[0] if types else NUMBERS
    if all(own is first or own == first for own in types[1:]):
        return first.as_kind(kind)
    codes = _merged_codes(types)
    levels, is_one_order = _merged_levels(types)
    if codes:
        levels, is_one_order = tuple(sorted(codes, key=codes.__getitem__)), True
    listing = [own for own in types if own.levels]
    missing_labels: Counter[str] = Counter()
    for own in types:
        missing_labels.update(own.missing_labels)
    seen = [own.occurring for own in types if own.occurring is not None]
    zones = {own.zone for own in types}
    return ColumnType(
        kind,
        dtype=_merged_dtype([own.dtype for own in types]),
        is_single=any(own.is_single for own in types),
        zone=first.zone if len(zones) == 1 else "UTC",
        is_inferred=all(own.is_inferred for own in types),
        is_digits=any(own.is_digits for own in types),
        is_literal=any(own.is_literal for own in types),
        levels=levels,
        is_ordered=is_one_order and bool(listing) and all(own.is_ordered for own in listing),
        codes=codes,
        text_codes={label: code for own in types for label, code in own.text_codes.items()},
        occurring=frozenset().union(*seen) if seen else None,
        missing_labels=dict(missing_labels),
        is_weight=any(own.is_weight for own in types),
        title=next((own.title for own in types if own.title), ""),
    )


def _merged_dtype(dtypes: Sequence[np.dtype[Any] | None]) -> np.dtype[Any] | None:
    known = [dtype for dtype in dtypes if dtype is not None]
    if len(known) < len(dtypes) or len({dtype.kind == "M" for dtype in known}) > 1:
        return None
    return np.result_type(*set(known))


def _merged_codes(types: Sequence[ColumnType]) -> dict[str, float]:
    """Return every label's code, or none at all if the files give a label different codes."""
    codes: dict[str, float] = {}
    for own in types:
        for label, code in own.codes.items():
            if codes.setdefault(label, code) != code:
                return {}
    return codes


def _merged_levels(types: Sequence[ColumnType]) -> tuple[tuple[str, ...], bool]:
    """Return all the declared levels, and whether one file's order includes every other's."""
    lists = sorted(dict.fromkeys(own.levels for own in types), key=len, reverse=True)
    levels = tuple(dict.fromkeys(level for own in lists for level in own))
    if len(levels) > MAX_DECLARED_LEVELS:
        return (), False
    places = {level: place for place, level in enumerate(levels)}
    is_one_order = all(list(own) == sorted(own, key=places.__getitem__) for own in lists)
    return levels, is_one_order and len(levels) == len(lists[0])
