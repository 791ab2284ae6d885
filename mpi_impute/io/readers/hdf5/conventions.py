"""What the values in an HDF5 dataset mean, by the conventions of the program that wrote it.

This covers enums and coded levels, R's logicals, netCDF's packing (fill values, valid ranges, scale
and offset), and the times of the CF conventions, such as "hours since 2001-01-01" on one of their
calendars.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpi_impute.arrays import Floats
from mpi_impute.io.column_type import (
    BOOLEANS,
    DATES,
    EMPTY,
    LEVELS,
    MAX_DECLARED_LEVELS,
    NUMBERS,
    STRINGS,
    categories,
    type_of,
)
from mpi_impute.io.columns import Column, Labels
from mpi_impute.io.readers.fields import Field, faulty, unusable
from mpi_impute.io.readers.hdf5.storage import (
    attribute,
    has_unwritten_parts,
    is_time,
    pytables_days,
    whole,
)
from mpi_impute.io.readers.names import trim_all
from mpi_impute.io.readers.value_labels import with_labels
from mpi_impute.io.readers.values import BadValue, as_text, blank_out, compact, days, labels_of

Fetch = Callable[[int, int], Any]

_NUMPY_TIME = re.compile(r"(datetime|timedelta)64(?:\[([YMWDhms]|[mun]s)\b)?")
# The attributes that name a fill value, in any letter case and with any underscores.
_FILL_NAMES = ("fillvalue", "missingvalue", "nodata", "nodatavalue")
_NETCDF_MARKS = {"_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST"}
_PER_DAY = {
    "weeks?": 1 / 7,
    "d|days?": 1,
    "h|hrs?|hours?": 24,
    "mins?|minutes?": 1440,
    "s|secs?|seconds?": 86_400,
    "ms|m(illi)?secs?|milliseconds?": 864 * 10**5,
    "us|microsecs?|microseconds?": 864 * 10**8,
    "ns|nanoseconds?": 864 * 10**11,
}
_UNITS = re.compile(r"(\w+) +since +(\d.*)")
_REFERENCE = re.compile(
    r"(?P<year>\d{1,4})(-(?P<month>\d\d?)(-(?P<day>\d\d?))?)?"
    r"(( +|t)(?P<hour>\d\d?)(:(?P<minute>\d\d?)(:(?P<second>\d\d?(\.\d*)?))?)?)?"
    r" *(z|utc|gmt)? *(((?P<side>[-+])|(?<= ))(?P<zone_hour>\d\d??)(:?(?P<zone_minute>\d\d))?)?"
)
_COMMON_YEAR = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_LEAP_YEAR = [31, 29, *_COMMON_YEAR[2:]]
# The lengths of the months in the years that a calendar repeats, from the year 0.
_CYCLES = {
    **dict.fromkeys(("noleap", "no_leap", "365_day"), _COMMON_YEAR),
    **dict.fromkeys(("all_leap", "366_day"), _LEAP_YEAR),
    "360_day": [30] * 12,
    "julian": _LEAP_YEAR + 3 * _COMMON_YEAR,
}
_MIXED = ("standard", "gregorian")  # Julian until October 1582
_GREGORIAN = ("proleptic_gregorian", "utc", "tai")
_JULIAN_1970 = 719_530  # days from the Julian year 0 to 1970-01-01


def field(dataset: Any, dtype: np.dtype[Any], fetch: Fetch, what: str) -> Field:
    """Return the column whose stored values, of this type and from this dataset, `fetch` gives."""
    if (members := h5py.check_enum_dtype(dtype)) is not None:
        return _enum_field(members, fetch, _fill_values(dataset))
    if h5py.check_string_dtype(dtype):
        return Field(STRINGS, lambda start, stop: labels_of(fetch(start, stop).tolist()))
    if is_time(dtype):
        return Field(DATES, lambda start, stop: pytables_days(fetch(start, stop)))
    if dtype.kind in "Mm":  # h5py keeps these as opaque bytes, tagged with their type
        return Field(type_of(dtype), lambda start, stop: days(fetch(start, stop)))
    if dtype.kind not in "fiub":
        return unusable(f"{what} has the type {dtype}, not numbers or text")
    if attribute(dataset, "storage.mode") == "logical":
        return Field(BOOLEANS, lambda start, stop: _logical(fetch(start, stop)))
    try:
        packing = packing_of(dataset, dtype)
        to_days = time_converter(attribute(dataset, "units"), attribute(dataset, "calendar"))
    except ValueError as complaint:
        return faulty(f"{what} {complaint}")
    unpack = packing.unpack
    if to_days is not None:
        return Field(DATES, lambda start, stop: to_days(unpack(fetch(start, stop))))
    # xarray too writes `dtype`, but on durations that are in its `units` and not in NumPy's.
    declared = None if "units" in dataset.attrs else attribute(dataset, "dtype")
    if times := numpy_times(declared, fetch):
        return times

    def verbatim(start: int, stop: int) -> Any:
        import pyarrow as pa

        stored = fetch(start, stop)
        return pa.array(stored.astype(own.dtype), mask=np.isnan(unpack(stored)))

    is_packed = packing.unsigned or packing.scale != 1 or packing.offset != 0
    own = with_labels(NUMBERS if is_packed else type_of(dtype), _flags(dataset))
    return Field(
        own, lambda start, stop: unpack(fetch(start, stop)), verbatim if own.is_integer else None
    )


def numpy_times(declared: Any, fetch: Fetch) -> Field | None:
    """Return the column for integers that are declared to be times, such as datetime64[ns]."""
    times = _NUMPY_TIME.match(str(declared).replace("timestamp", "datetime64"))
    if times is None:
        return None
    dtype = f"{times[1]}64[{times[2] or 'ns'}]"
    return Field(
        type_of(np.dtype(dtype)), lambda start, stop: days(whole(fetch(start, stop)).view(dtype))
    )


def coded_field(fetch: Fetch, levels: Any, is_ordered: bool = False) -> Field:
    """Return a column of codes into `levels`, of which only those in use are loaded."""

    def decode(start: int, stop: int) -> Column:
        stored = whole(fetch(start, stop))
        if (wrong := (stored < -1) | (stored >= len(levels))).any():
            row = int(wrong.argmax())
            raise BadValue(row, f"has the code {stored[row]}, but only {len(levels)} levels")
        codes, used = compact(stored, len(levels))
        first, last = (used[0], used[-1]) if len(used) else (0, -1)
        near = last - first < 16 * len(stored) + 1024
        names = levels[first : last + 1][used - first] if near else levels[used]
        return Labels(codes, [as_text(name) for name in names.tolist()])

    if not 0 < len(levels) <= MAX_DECLARED_LEVELS:
        return Field(LEVELS if len(levels) else EMPTY, decode)
    listed = trim_all([as_text(level) for level in np.ravel(levels[:]).tolist()])
    return Field(categories(listed, is_ordered), decode)


def _enum_field(members: dict[str, int], fetch: Fetch, fills: list[float]) -> Field:
    if {name.upper() for name in members} - {"NA"} == {"FALSE", "TRUE"}:
        return Field(BOOLEANS, lambda start, stop: _logical(fetch(start, stop)))
    names = {value: name for name, value in members.items() if value not in fills}

    def decode(start: int, stop: int) -> Column:
        distinct, codes = np.unique(fetch(start, stop), return_inverse=True)
        return Labels(codes, [names.get(value, "") for value in distinct.tolist()])

    # R's hdf5r gives a factor a member named NA for its missing values.
    levels = [names[value] for value in sorted(names) if names[value] != "NA"]
    return Field(categories(trim_all(levels), is_ordered=True), decode)


def _fill_values(dataset: Any) -> list[float]:
    names = [name for name in dataset.attrs if _is_fill_name(name)]
    return [value for name in names for value in _numbers(dataset, name).tolist()]


def _is_fill_name(name: Any) -> bool:
    return str(name).lower().replace("_", "") in _FILL_NAMES


def _logical(values: NDArray[Any]) -> NDArray[Any]:
    """Make R's NA missing. It is stored as -128, 2 or 255, depending on the package."""
    return blank_out(values, (values != 0) & (values != 1))


def _flags(dataset: Any) -> dict[float, str]:
    """Return the CF conventions' names for the values of a categorical variable, if it has them."""
    if "flag_values" not in dataset.attrs or "flag_masks" in dataset.attrs:
        return {}
    values = np.ravel(dataset.attrs["flag_values"])
    meanings = str(attribute(dataset, "flag_meanings", "")).split()
    are_paired = values.dtype.kind in "fiu" and len(values) == len(meanings)
    return dict(zip(values.tolist(), meanings, strict=True)) if are_paired else {}


@dataclass(frozen=True, slots=True)
class Packing:
    """How stored numbers become real ones. The fill values and limits are in stored units."""

    unsigned: bool
    fills: list[Any]
    low: Any
    high: Any
    scale: float
    offset: float

    def unpack(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.unsigned:
            values = values.astype(f"u{values.dtype.itemsize}")
        if self.fills:
            values = blank_out(values, np.isin(values, self.fills))
        if self.low > -np.inf or self.high < np.inf:
            values = blank_out(values, (values < self.low) | (values > self.high))
        if self.scale == 1 and not self.offset:
            return values
        return values.astype(np.float64) * self.scale + self.offset


def packing_of(dataset: Any, dtype: np.dtype[Any]) -> Packing:
    """Read a dataset's packing. Raises ValueError for attributes that make no sense."""
    scale, offset = _one_number(dataset, "scale_factor", 1), _one_number(dataset, "add_offset", 0)
    unsigned = str(attribute(dataset, "_Unsigned")).lower() == "true" and dtype.kind == "i"
    meant = np.dtype(f"u{dtype.itemsize}") if unsigned else dtype

    def stored(values: NDArray[Any]) -> NDArray[Any]:
        """An attribute's numbers, rounded or wrapped as the column's own values are."""
        with np.errstate(over="ignore"):
            if dtype.kind == "f" or (unsigned and values.dtype.kind == "i"):
                return values.astype(meant)
        return values

    def repacked(values: NDArray[Any]) -> NDArray[Any] | None:
        """Numbers in real units, which their type and their size give away, as stored ones."""
        is_packed = dtype.kind in "iu" and (scale != 1 or offset)
        if not is_packed or values.dtype.kind != "f":
            return None
        steps, span = np.rint((values - offset) / scale), np.iinfo(meant)
        return steps if ((steps >= span.min - 1) & (steps <= span.max + 1)).all() else None

    fills = list(stored(_implied_fills(dataset, dtype)))
    for name in dataset.attrs:
        if _is_fill_name(name):
            values = _numbers(dataset, name)
            fills += list(stored(values))
            # A whole number may be a stored value whatever its type. A fraction cannot.
            if (values != np.rint(values)).any() and (steps := repacked(values)) is not None:
                fills += list(steps)

    limits = [-np.inf, np.inf]
    given = {"valid_min": [0], "valid_max": [1], "valid_range": [0, 1]}
    for name, ends in given.items():
        if len(values := _numbers(dataset, name)) == len(ends):
            steps = repacked(values)
            for end, limit in zip(ends, stored(values) if steps is None else steps, strict=True):
                limits[1 - end if steps is not None and scale < 0 else end] = limit
    if limits[0] > limits[1]:
        raise ValueError("has a valid_range in which no value lies")
    return Packing(unsigned, fills, limits[0], limits[1], scale, offset)


def _implied_fills(dataset: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the values that stand for missing ones although no attribute says so."""
    fills = [np.iinfo(dtype).min] if dtype.kind == "i" and dtype.itemsize >= 4 else []  # R's NA
    from_netcdf = dtype.itemsize > 1 and not _NETCDF_MARKS.isdisjoint(dataset.attrs)
    if _has_own_fill(dataset) and (
        from_netcdf or dataset.is_virtual or has_unwritten_parts(dataset)
    ):
        fills.append(dataset.fillvalue)
    return np.array(fills, dtype)


def _has_own_fill(dataset: Any) -> bool:
    is_set = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return is_set and dataset.dtype.kind in "fiu" and bool(dataset.fillvalue != 0)


def _numbers(dataset: Any, name: str) -> NDArray[Any]:
    try:
        values = np.ravel(dataset.attrs.get(name, []))
        return values if values.dtype.kind in "fiu" else values.astype(str).astype(np.float64)
    except (TypeError, ValueError):
        return np.empty(0)


def _one_number(dataset: Any, name: str, default: float) -> float:
    if name not in dataset.attrs:
        return default
    values = _numbers(dataset, name)
    if len(values) != 1 or not np.isfinite(values[0]):
        raise ValueError(f"has a {name} that is not one number")
    return float(values[0]) or default  # some writers put a scale of 0 for none


def time_converter(units: Any, calendar: Any) -> Callable[[NDArray[Any]], Floats] | None:
    """Return a function to days since 1970, or None if the units are not those of a time.

    Raises ValueError for a calendar or a reference date that cannot be read.
    """
    found = _UNITS.fullmatch(units.strip().lower()) if isinstance(units, str) else None
    if found is None:
        return None
    calendar = str(calendar or "standard").strip().lower()
    per_day = next((n for unit, n in _PER_DAY.items() if re.fullmatch(unit, found[1])), None)
    if calendar == "360_day" and found[1] in ("month", "months"):
        per_day = 1 / 30
    if per_day is None:  # months and years have no one length, so they stay plain numbers
        return None
    if calendar not in (*_CYCLES, *_MIXED, *_GREGORIAN):
        raise ValueError(f"has the calendar {calendar!r}, which is not known")
    if (origin := _origin(found[2], calendar)) is None:
        raise ValueError(f"has the units {units!r}, whose date cannot be read")

    def to_days(values: NDArray[Any]) -> Floats:
        elapsed = values.astype(np.float64) / per_day + origin
        return _same_date(elapsed, _CYCLES[calendar]) if calendar in _CYCLES else elapsed

    return to_days


def _origin(reference: str, calendar: str) -> float | None:
    """Return the reference date in days: from year 0 on a calendar of `_CYCLES`, else from 1970."""
    if (found := _REFERENCE.fullmatch(reference)) is None:
        return None
    year, month, day = (int(found[name] or 1) for name in ("year", "month", "day"))
    hour, minute, second, zone_hour, zone_minute = (
        float(found[name] or 0) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if not 1 <= month <= 12:
        return None
    months = 12 * year + month - 1
    if calendar in _CYCLES:
        first = _days_before(months, _CYCLES[calendar])
    elif calendar in _MIXED and (year, month, day) < (1582, 10, 15):
        first = _days_before(months, _CYCLES["julian"]) - _JULIAN_1970
    else:
        first = int(_first_day(np.array(months)))
    zone = (60 * zone_hour + zone_minute) * (-1 if found["side"] == "-" else 1)
    return first + day - 1 + (3600 * hour + 60 * (minute - zone) + second) / 86_400


def _days_before(months: int, cycle: list[int]) -> int:
    cycles, rest = divmod(months, len(cycle))
    return cycles * sum(cycle) + sum(cycle[:rest])


def _first_day(months: NDArray[Any]) -> NDArray[Any]:
    """The day on which the Gregorian month starts, for months counted from the year 0."""
    return (months.astype(np.int64) - 12 * 1970).astype("M8[M]").astype("M8[D]").astype(np.int64)


def _same_date(elapsed: Floats, cycle: list[int]) -> Floats:
    """Move dates to the Gregorian ones of the same name. February 30 becomes its last day."""
    known = np.abs(elapsed) < 1e15
    starts = np.cumsum([0, *cycle])
    cycles, rest = np.divmod(np.where(known, elapsed, 0), starts[-1])
    month = np.searchsorted(starts[1:-1], rest, side="right")
    day, time = np.divmod(rest - starts[month], 1)
    first, following = (_first_day(cycles * len(cycle) + month + step) for step in (0, 1))
    return np.where(known, np.minimum(first + day, following - 1) + time, elapsed)
