"""Column names: their order, and how a name that the user typed finds the stored one."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Container, Iterable, Sequence

from mpi_impute.errors import InputError
from mpi_impute.io.columns import ReadOptions
from mpi_impute.phrases import abridged, flag

MAX_COLUMNS = 20_000  # a wider table is nearly always a transposed one
ROW_NAMES = "row_names"
_ASCII_PADDING = " \t\r\n\v\f\0"
_PADDING = re.compile(r"^[\s\0\ufeff\u200b]+|[\s\0\ufeff\u200b]+$")


def trim(text: str) -> str:
    """Drop padding, and compose accents (NFC), which macOS writes as separate characters."""
    if text.isascii():
        return text.strip(_ASCII_PADDING)
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def trim_all(texts: Sequence[str]) -> list[str]:
    if all(map(str.isascii, texts)):
        return [text.strip(_ASCII_PADDING) for text in texts]
    return [trim(text) for text in texts]


def fold(name: str) -> str:
    """Return the form in which names are compared: trimmed, and without case."""
    return trim(name).casefold()


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort x2 before x10."""
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], name


def unused(name: str, taken: Container[str]) -> str:
    """Return the name, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name


def numbered(given: Sequence[str]) -> list[str]:
    """Tell apart the names that occur more than once: age, age become age_1, age_2."""
    counts, seen, taken = Counter(given), Counter[str](), set(given)
    distinct = []
    for name in given:
        if counts[name] > 1:
            seen[name] += 1
            name = unused(f"{name}_{seen[name]}", taken)
            taken.add(name)
        distinct.append(name)
    return distinct


def match(name: str, names: Collection[str]) -> str | None:
    """Return the name itself, or else the only one that differs from it by case and padding."""
    if name in names:
        return name
    if trim(name) in names:
        return trim(name)
    alike = [other for other in names if fold(other) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def not_found(name: str, names: Collection[str], table: str) -> InputError:
    """Return the error for an unknown column, with the nearest name as a hint."""
    folded = {fold(other): other for other in names}
    nearest = difflib.get_close_matches(fold(name), folded, n=1)
    hint = f" (did you mean {folded[nearest[0]]!r}?)" if nearest else ""
    if "," in name and all(fold(part) in folded for part in name.split(",")):
        hint = " (give several names one by one, without commas)"
    unsplit = len(names) == 1 and any(re.search(r"\W", only) for only in names)
    advice = f"; if that is several run together, give {flag('delimiter')}" if unsplit else ""
    return InputError(
        f"{table} has no column {name!r}{hint}; its columns are {listed(names)}{advice}"
    )


def listed(names: Iterable[str], most: int = 12) -> str:
    """Quote the names for a message, abridged after the first `most`."""
    return abridged(map(repr, names), most)


def check_width(n_columns: int, table: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"{table} has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "if each of them is really a row, transpose the table"
        )


def missing_codes(options: ReadOptions, name: str, names: Collection[str]) -> tuple[str, ...]:
    """Return the user's codes for missing values in the column `name`, one of `names`."""
    mine = (codes for typed, codes in options.missing.items() if match(typed, names) == name)
    return tuple(code for codes in mine for code in codes)


def matching(typed: Iterable[str], names: Collection[str]) -> set[str]:
    """Return the stored names that the typed ones match, ignoring any that match none."""
    return {name for text in typed if (name := match(text, names)) is not None}


def categorical_columns(options: ReadOptions, names: Collection[str]) -> set[str]:
    return matching(options.categorical, names)
