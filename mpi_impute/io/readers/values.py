"""Conversions between stored values, numbers and labels, with missing values recognised."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.errors import InputError
from mpi_impute.io.columns import Column, Labels, concatenate, recode
from mpi_impute.io.readers.names import fold, trim, trim_all
from mpi_impute.phrases import flag

# These texts are missing values in any letter case. "None" is an ordinary answer to a question.
MISSING_SPELLINGS = frozenset(
    {"", ".", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!", "\\n"}
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_BOUND = re.compile(
    r"([<>≤≥]=?|(less|more|greater) than|below|above|under|over) *([-$€£.]*\d.*|lo[dq])"
    r"|[$€£]?\d[\d.,]* *(\+|(or|and) (more|less|older|over|above|under|below|higher|lower))"
    r"|<?(lod|loq|lloq|bdl|bql|blq)|not detected|below (the )?(detection|limit).*",
    re.IGNORECASE,
)
# The wordings for a question that was not put, so that there is no true value to impute.
NOT_APPLICABLE = re.compile(
    r"n.?t[ _]appl|inappl|\b(niu|iap|nap)\b|not in universe|skip|trifft nicht zu|sans objet"
    r"|no aplica",
    re.IGNORECASE,
)
EXACT_INTEGERS = 2**53  # beyond this, a double does not hold every integer
_MIN_SENTINEL = 9e36  # no sentinel of `without_sentinels` is smaller in size
_NETCDF_FILL = 9.969209968386869e36


class BadValue(Exception):
    """A value that cannot be read. The caller, which knows the file and column, adds the place."""

    def __init__(self, row: int, complaint: str) -> None:
        super().__init__(row, complaint)
        self.row, self.complaint = row, complaint

    def at(self, place: str, column: str) -> InputError:
        return InputError(f"{place}: column {column!r} {self.complaint}")


def stray_word(row: int, word: str, column: str, among: str = "numbers") -> BadValue:
    """Return the error for a word in a column of numbers or dates."""
    if fold(word) == fold(column):
        return BadValue(row, "has its own name as a value; remove the repeated header")
    shown = word if len(word) <= 60 else word[:57] + "..."
    found = f"holds {among}, but has {shown!r} here"
    if is_bound(word):
        return BadValue(row, f"{found}; {missing_advice(column, word)}")
    return BadValue(
        row,
        f"{found}; correct or remove the row, or {missing_advice(column, shown)}, or give "
        f"{flag('categorical', column)} if the column's values are levels",
    )


def is_bound(word: str) -> bool:
    """Whether a text such as "<0.5" or "90+" says that a value lies beyond a limit."""
    return _BOUND.fullmatch(word) is not None


def missing_advice(column: str, code: str, label: str | None = None) -> str:
    """Say how to have a code read as missing, or why that would give a wrong answer."""
    if is_bound(code):
        return (
            "that is a censored value, which is not missing at random: replace it with a number, "
            "such as the limit or half of it, and see how far the result depends on that choice"
        )
    advice = f"give {missing_flag(column, code)} if it stands for a missing value"
    if NOT_APPLICABLE.search(label or code):
        advice += (
            f" (which is then imputed: if such rows have no true value, leave them out with "
            f"{flag('where')} as well)"
        )
    return advice


def missing_flag(column: str, code: str) -> str:
    return flag("missing", f"{column}={code}")


def absent_spellings(codes: Iterable[str]) -> frozenset[str]:
    """Return the case-folded texts that stand for a missing value, given the user's codes."""
    return MISSING_SPELLINGS | {fold(code) for code in codes}


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def spell(number: float) -> str:
    """Write a number as a level, so that 2 and 2.0 are the same level."""
    return str(int(number)) if float(number).is_integer() else repr(float(number))


def respell(level: str) -> str:
    return spell(exact_number(level)) if is_number(level) else level


def exact_number(text: str) -> int | float:
    """Parse a number. A whole one keeps all its digits, since keys run past a double's."""
    return int(text) if _INTEGER.fullmatch(text) else float(text)


def spell_single(number: float) -> str:
    """Write a number as a level, with only the digits that single precision gives it."""
    with np.errstate(over="ignore"):
        single = np.float32(number)
    is_rounded = float(single) == number and not float(number).is_integer()
    return spell(float(str(single)) if is_rounded else number)


def as_text(value: Any) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def labels_of(values: Iterable[Any], to_text: Callable[[Any], str] = as_text) -> Labels:
    known: dict[Any, int] = {}
    codes = np.array([known.setdefault(value, len(known)) for value in values], dtype=np.int32)
    return Labels(codes, [to_text(value) for value in known])


def compact(codes: Ints, n_levels: int) -> tuple[Ints, Ints]:
    """Renumber the codes over the levels in use. Also return those levels' old codes."""
    if n_levels > 16 * len(codes):
        used = np.unique(codes[codes >= 0])
        return np.where(codes < 0, -1, np.searchsorted(used, codes)).astype(np.int32), used
    seen = np.zeros(n_levels + 1, dtype=bool)
    seen[codes] = True
    used = np.flatnonzero(seen[:-1])
    return (codes if len(used) == n_levels else recode(codes, np.cumsum(seen[:-1]) - 1)), used


def in_use(labels: Labels) -> Labels:
    """Return the same text with only the levels that occur."""
    codes, used = compact(labels.codes, len(labels.levels))
    levels = labels.levels
    if len(used) == len(levels):
        return labels
    if hasattr(levels, "take"):
        return Labels(codes, levels.take(used))
    return Labels(codes, [levels[code] for code in used.tolist()])


def clean_labels(labels: Labels, absent: Set[str]) -> Labels:
    """Keep the levels that occur, trimmed and distinct. Those in `absent` become missing."""
    labels = in_use(labels)
    codes, levels = labels.codes, list(labels.levels)
    levels = trim_all(levels)
    # An identifier has as many levels as rows, so it pays to see first that none need change.
    if len(set(levels)) == len(levels) and absent.isdisjoint(map(str.casefold, levels)):
        return Labels(codes.astype(np.int32, copy=False), levels)
    known: dict[str, int] = {}
    places = [
        -1 if level.casefold() in absent else known.setdefault(level, len(known))
        for level in levels
    ]
    return Labels(recode(codes, places), list(known))


def labels_from_numbers(numbers: Floats | Ints, spelling: Callable[[float], str] = spell) -> Labels:
    distinct, codes = np.unique(numbers, return_inverse=True)
    levels = [spelling(value) if value == value else "" for value in distinct.tolist()]
    return clean_labels(Labels(codes, levels), {""})


def as_labels(column: Column, spelling: Callable[[float], str] = spell) -> Labels:
    return column if isinstance(column, Labels) else labels_from_numbers(column, spelling)


def join(pieces: Sequence[Column]) -> Column:
    """Join the chunks of a column. Row names may be numbers in one chunk and text in the next."""
    any_text = any(isinstance(piece, Labels) for piece in pieces)
    return concatenate([as_labels(piece) for piece in pieces] if any_text else pieces)


def clean_numbers(numbers: NDArray[Any], codes: Sequence[str]) -> Floats | Ints:
    """Widen numbers to float64 or int64, copying only if needed, and apply the missing codes."""
    whole = numbers.dtype.kind in "iub"
    # uint64 past 2**63 would wrap round to negative numbers.
    if numbers.dtype.kind == "u" and numbers.max(initial=0) >= np.uint64(2**63):
        whole = False
    wide: NDArray[Any] = numbers.astype(np.int64 if whole else np.float64, copy=False)
    for code in (float(code) for code in map(trim, codes) if is_number(code)):
        with np.errstate(over="ignore"):
            single = float(np.float32(code))
            stored = float(numbers.dtype.type(code)) if numbers.dtype.kind == "f" else code
        # A code such as -9.99e30 keeps its float32 rounding when the column is widened later.
        inexact = not code.is_integer() or abs(code) > EXACT_INTEGERS
        twins = {twin for twin in (stored, single if inexact else code) if np.isfinite(twin)}
        wide = blank_out(wide, np.isin(wide, [code, *twins]))
    return wide


def narrowed(numbers: NDArray[Any]) -> NDArray[Any]:
    """Return the same values in the smallest type that holds them exactly."""
    if numbers.dtype.kind == "i":
        size = max(-1 - int(numbers.min(initial=0)), int(numbers.max(initial=0)))
        return numbers.astype(np.min_scalar_type(-1 - size), copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        for part in numbers[:64], numbers:  # most measurements fail in the first rows
            single = part.astype(np.float32)
            if np.count_nonzero(single != part) > np.count_nonzero(np.isnan(single)):
                return numbers
    return single


def widened(numbers: NDArray[Any]) -> NDArray[Any]:
    return numbers.astype(np.int64 if numbers.dtype.kind == "i" else np.float64, copy=False)


def blank_out(numbers: NDArray[Any], missing: Mask) -> NDArray[Any]:
    """Return the values with NaN, or NaT for times, where `missing` is true."""
    blank: Any = np.array("NaT", numbers.dtype) if numbers.dtype.kind == "M" else np.nan
    return np.where(missing, blank, numbers) if missing.any() else numbers


def without_sentinels(numbers: NDArray[Any]) -> NDArray[Any]:
    """Replace by NaN the huge values that Stata, SPSS and netCDF store for missing ones."""
    if numbers.dtype.kind != "f" or numbers.dtype.itemsize < 4:
        return numbers
    if numbers.min(initial=0) > -_MIN_SENTINEL and numbers.max(initial=0) < _MIN_SENTINEL:
        return numbers
    with np.errstate(invalid="ignore"):
        numbers = numbers * 1  # R's NA is a signalling NaN, on which all arithmetic would warn
    low, high = (extreme.reduce(numbers, None, initial=0) for extreme in (np.fmin, np.fmax))
    if max(-low, high) < _MIN_SENTINEL:
        return numbers
    with np.errstate(all="ignore"):
        wide = numbers.astype(np.float64)
        stata = (wide > 8.98e307) | ((wide > 1.701e38) & (wide < 1.713e38))
        spss = wide < -1.797e308
        netcdf = np.abs(wide / _NETCDF_FILL - 1) < 1e-4
    return blank_out(numbers, (stata | spss | netcdf) & np.isfinite(wide))


def days(times: NDArray[Any]) -> Floats:
    """Convert dates to days since 1970, and durations to days."""
    if np.datetime_data(times.dtype)[0] in ("Y", "M", "generic"):
        times = times.astype(f"{times.dtype.kind}8[s]")
    span = times - np.datetime64(0, "D") if times.dtype.kind == "M" else times
    return np.asarray(span / np.timedelta64(1, "D"))


def from_numpy(values: NDArray[Any]) -> Column:
    """Convert a NumPy array of numbers, times or strings to a column."""
    if values.dtype.kind in "Mm":
        return days(values)
    return values if values.dtype.kind in "fiub" else labels_of(values.tolist())
