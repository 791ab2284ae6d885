"""The kinds of value that options take: how each is typed in a shell, and how it is checked."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any

from mpi_impute.errors import InputError
from mpi_impute.phrases import flag

_LARGEST = 1e100  # The square of anything larger could overflow in a sum.


class Arity(Enum):
    """How a flag takes its words."""

    SWITCH = auto()  # none
    ONE = auto()  # one, and the last occurrence wins
    ONCE = auto()  # one, and a second occurrence is refused
    OPTIONAL = auto()  # one, or none to mean True
    PAIR = auto()
    REPEATED = auto()  # one for each occurrence, so that an INPUT may follow the flag
    SEVERAL = auto()  # all up to the next flag


def _as_given(keyword: str, value: Any) -> Any:
    return value


@dataclass(frozen=True, slots=True)
class Value:
    """A kind of value.

    `parse(keyword, value)` refuses a bad value and returns a good one in its standard form. It
    serves both the command line, after `from_text` has converted each word, and Python.
    """

    arity: Arity = Arity.ONE
    metavar: str | tuple[str, str] | None = None
    parse: Callable[[str, Any], Any] = _as_given
    from_text: Callable[[str], Any] | None = None
    choices: tuple[str, ...] | None = None
    names_columns: bool = False  # of the input table
    takes_arrays: bool = False  # `estimate` accepts the data itself in place of a name
    takes_positions: bool = False  # Python accepts a column's position in place of its name


def one_of(*choices: str) -> Value:
    def parse(keyword: str, value: Any) -> Any:
        if value not in choices:
            raise InputError(f"{flag(keyword)} must be one of {', '.join(choices)}, not {value!r}")
        return value

    return Value(parse=parse, choices=choices)


def whole_number(metavar: str, least: int, most: float = inf) -> Value:
    def parse(keyword: str, value: Any) -> int:
        is_whole = isinstance(value, Integral) and not isinstance(value, bool)
        if not (is_whole and least <= value <= most):
            limits = f"from {least}" if most == inf else f"from {least} to {most:,}"
            raise InputError(f"{flag(keyword)} must be a whole number {limits}, not {value!r}")
        return int(value)

    return Value(metavar=metavar, parse=parse, from_text=int)


def listed(value: Any) -> list[Any]:
    """The items of a collection, or a list of one value that is no collection."""
    return [value] if is_path(value) or not isinstance(value, Iterable) else list(value)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def parse_name(keyword: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{keyword} must be the name of a column, not a {type(value).__name__}")
    return value


def parse_names(keyword: str, value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(parse_name(keyword, item) for item in items)


def _parse_condition(keyword: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{keyword} must be an expression, not a {type(value).__name__}")
    return value


def _parse_switch(keyword: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{keyword} must be True or False, not {value!r}")
    return bool(value)


def _parse_probability(keyword: str, value: Any) -> float:
    if not _lies_between(value, 0, 1):
        raise InputError(f"{flag(keyword)} must lie between 0 and 1, not {value!r}")
    return float(value)


def _parse_probabilities(keyword: str, value: Any) -> tuple[float, ...]:
    return tuple(_parse_probability(keyword, item) for item in listed(value))


def _parse_fraction(keyword: str, value: Any) -> Any:
    if value != 0 and not _lies_between(value, 0, 1):
        raise InputError(f"{flag(keyword)} must be at least 0 and under 1, not {value!r}")
    return value


def _parse_range(keyword: str, value: Any) -> tuple[float, float]:
    ends = list(value) if isinstance(value, Iterable) else []
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise InputError(f"{flag(keyword)} must be two numbers, the lower first, not {value!r}")
    return float(ends[0]), float(ends[1])


def _parse_constant(keyword: str, value: Any) -> Any:
    if value != "auto" and not _lies_between(value, 0, inf):
        raise InputError(f"{flag(keyword)} must be a positive number or 'auto', not {value!r}")
    return value


def _parse_codes(keyword: str, value: Any) -> dict[str, tuple[str, ...]]:
    """Codes by column. Those of `[COL=]VALUE` entries that name no column go under ""."""
    if isinstance(value, Mapping):
        return {name: tuple(map(str, listed(codes))) for name, codes in value.items()}
    by_column: dict[str, tuple[str, ...]] = {}
    for entry in listed(value):
        found = re.fullmatch(r"(.*)(?<![<>])=(.*)", str(entry), re.DOTALL)  # a code may be ">=90"
        column, code = found.groups() if found else ("", str(entry))
        by_column[column] = (*by_column.get(column, ()), code)
    return by_column


def _parse_number(keyword: str, value: Any) -> float:
    if isinstance(value, bool) or not _lies_between(value, -_LARGEST, _LARGEST):
        raise InputError(f"{flag(keyword)} must be a finite number, not {value!r}")
    return float(value)


def _parse_degrees(keyword: str, value: Any) -> float:
    if not _parse_number(keyword, value) >= 1:
        raise InputError(f"{flag(keyword)} must be at least 1, not {value!r}")
    return float(value)


def _parse_scales(keyword: str, value: Any) -> tuple[float, ...]:
    scales = tuple(_parse_number(keyword, item) for item in listed(value))
    if scales and (min(scales) < 0 or not any(scales)):
        raise InputError(f"{flag(keyword)} must be 0 or more, and not all 0, but is {value!r}")
    return scales


def _parse_levels(keyword: str, value: Any) -> dict[str, str] | None:
    """A level for each of some columns, from a dictionary or from `COL=LEVEL` entries."""
    if isinstance(value, Mapping):
        return {parse_name(keyword, name): str(level) for name, level in value.items()} or None
    levels: dict[str, str] = {}
    for entry in listed(value):
        column, sign, level = str(entry).partition("=")
        if not (column and sign):
            raise InputError(f"{flag(keyword)} takes COL=LEVEL, not {entry!r}")
        if levels.setdefault(column, level) != level:
            raise InputError(f"{flag(keyword)} gives column {column!r} two levels")
    return levels or None


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _lies_between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and isfinite(value) and low < float(value) < high


SWITCH = Value(Arity.SWITCH, parse=_parse_switch)
TRUTHY = Value(Arity.SWITCH, parse=lambda keyword, value: bool(value))
PROBABILITY = Value(parse=_parse_probability, from_text=float)
PROBABILITIES = Value(Arity.SEVERAL, "Q", _parse_probabilities, float)
FRACTION = Value(metavar="RHO", parse=_parse_fraction, from_text=float)
RANGE = Value(Arity.PAIR, ("LO", "HI"), _parse_range, float)
CONSTANT = Value(metavar="VALUE|auto", parse=_parse_constant, from_text=_number_or_word)
NUMBER = Value(metavar="D", parse=_parse_number, from_text=float)
DEGREES = Value(metavar="DF", parse=_parse_degrees, from_text=float)
SCALES = Value(Arity.SEVERAL, "S", _parse_scales, float)
LEVELS = Value(Arity.REPEATED, "COL=LEVEL", _parse_levels)
CODES = Value(Arity.REPEATED, "[COL=]VALUE", _parse_codes)
CONDITION = Value(Arity.ONCE, "EXPR", _parse_condition, takes_arrays=True)
COLUMN = Value(Arity.ONCE, "COL", parse_name, names_columns=True, takes_arrays=True)
COLUMNS = Value(Arity.SEVERAL, "COL", parse_names, names_columns=True, takes_arrays=True)
REPEATED_COLUMN = Value(Arity.REPEATED, "COL", parse_names, names_columns=True, takes_arrays=True)
COLUMNS_OR_POSITIONS = Value(
    Arity.SEVERAL,
    "COL",
    lambda keyword, value: tuple(listed(value)),
    names_columns=True,
    takes_positions=True,
)
