"""Parsing dates and times in their common written forms, into days since 1970."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.io.readers import arrow
from mpi_impute.io.readers.text_parsing.numbers import matching

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"[ \x{202f}]?(?P<half>[ap]m)? ?"
    r"(?:z|utc|gmt|(?P<side>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
_EITHER_ORDER = rf"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/]{_YEAR}"
_FORMS = [
    rf"(?i)^{form}{_TIME}$"
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        _EITHER_ORDER,
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        rf"(?P<day>\d\d?)[- ]?{_NAME}[- ]?{_YEAR}",
        rf"{_NAME} (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_ANY_FORM = re.sub(r"\?P<\w+>", "?:", "|".join(f"(?:{form})" for form in _FORMS))
FIRST_SHORT_YEAR = 1969  # POSIX's rule for years of two digits


def look_like_dates(texts: Any) -> Mask:
    return matching(texts, _ANY_FORM)


def cast_iso(texts: Any) -> Any:
    """Return the texts as an Arrow array of times if all are in ISO form, and otherwise None."""
    for zone in None, "UTC":
        with suppress(pa.ArrowInvalid):
            texts[:1].cast(pa.timestamp("us", zone))  # failing on all of them is slow
            return texts.cast(pa.timestamp("us", zone))
    return None


def from_times(times: NDArray[Any]) -> Floats:
    """Convert times to days since 1970, rounded just as `parse` rounds them."""
    days = times.astype("M8[D]")
    return days.view(np.int64) + (times - days) / np.timedelta64(1, "s") / 86_400


def evidence(texts: Any) -> set[str]:
    """Return what the dates show of their style: "dmy", "mdy", "either" and "short years"."""
    found = set()
    for _, parts in _parts(arrow.take(texts, np.flatnonzero(~matching(texts, r"^\d{4}[-/.]")))):
        if (parts["year"] < 100).any():
            found.add("short years")
        if "first" in parts:
            tests = {"dmy": parts["first"] > 12, "mdy": parts["next"] > 12}
            tests["either"] = parts["first"] != parts["next"]
            found |= {clue for clue, test in tests.items() if test.any()}
    return found


def parse(texts: Any, order: str) -> Floats:
    """Return days since 1970, and NaN for what is not a date."""
    if (times := cast_iso(texts)) is not None:
        return from_times(arrow.numbers(times))
    values = np.full(len(texts), np.nan)
    for places, parts in _parts(texts):
        if "first" in parts:
            day, month = ("first", "next") if order == "dmy" else ("next", "first")
            parts["day"], parts["month"] = parts[day], parts[month]
        values[places] = _date(parts) + _time_of_day(parts)
    return values


def _parts(texts: Any) -> Iterator[tuple[Ints, dict[str, Floats]]]:
    """Yield, for each form that occurs, its positions and the numbers in its named groups."""
    for form in _FORMS:
        places = np.flatnonzero(matching(texts, form))
        if len(places):
            groups = pc.extract_regex(arrow.take(texts, places), form)
            yield places, {part.name: _numbers(part.name, groups) for part in groups.type}


def _numbers(name: str, groups: Any) -> Floats:
    texts = groups.field(name)
    choices = {"name": _MONTHS, "half": ("am", "pm"), "side": ("-",)}.get(name)
    if choices is not None:  # counted from 1, with 0 for none of them
        return np.arange(1.0, len(choices) + 1) @ [matching(texts, f"(?i){c}") for c in choices]
    digits = pc.utf8_lpad(pc.replace_substring(texts, ",", "."), 1, "0")
    return arrow.numbers(digits.cast(pa.float64()))


def _date(parts: dict[str, Floats]) -> Floats:
    year, day = parts["year"], parts["day"]
    month = parts["name"] if "name" in parts else parts["month"]
    year = np.where(year < 100, (year - FIRST_SHORT_YEAR) % 100 + FIRST_SHORT_YEAR, year)
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).view("M8[M]")
    first, following = (edge.astype("M8[D]").view(np.int64) for edge in (months, months + 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(exists, first + day - 1, np.nan)


def _time_of_day(parts: dict[str, Floats]) -> Floats:
    hour, minute, second, half = (parts[name] for name in ("hour", "minute", "second", "half"))
    exists = (hour <= np.where(half > 0, 12, 24)) & (minute < 60) & (second < 61)
    hour = np.where(half > 0, hour % 12 + 12 * (half - 1), hour)
    zone = (60 * parts["zone_hour"] + parts["zone_minute"]) * (1 - 2 * parts["side"])
    return np.where(exists, (3600 * hour + 60 * (minute - zone) + second) / 86_400, np.nan)
