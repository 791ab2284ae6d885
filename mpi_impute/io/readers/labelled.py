"""Stata, SPSS and SAS files, with their value labels, declared missing values and dates."""

from __future__ import annotations

import math
import mmap
import re
import struct
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import NUMBERS, ColumnType, type_of
from mpi_impute.io.columns import Column, ReadOptions
from mpi_impute.io.readers import arrow, names
from mpi_impute.io.readers.arrow import Batches
from mpi_impute.io.readers.fields import Field, FieldTable
from mpi_impute.io.readers.formats import Format, library
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.spool import Spool
from mpi_impute.io.readers.value_labels import with_labels
from mpi_impute.io.readers.values import NOT_APPLICABLE
from mpi_impute.phrases import flag

BATCH_CELLS = 2_000_000  # each is a Python object for a moment, of about 32 bytes

_SAS_ORIGIN, _SPSS_ORIGIN = -3653, -141_428  # 1960-01-01 and 1582-10-14, in days since 1970
_MEMBER = b"HEADER RECORD*******MEMB"  # starts each table of a transport file
_DTYPES = {"int8": "i1", "int16": "i2", "int32": "i4", "float": "f4", "double": "f8"}


@dataclass(frozen=True, slots=True)
class _TimeFormat:
    """The display formats that mark one way of counting time."""

    names: str  # a pattern for the whole name, without its width
    per_day: int
    origin: int | None  # None for a time of day or a duration
    type: ColumnType


_DAYS = type_of(np.dtype("M8[D]"))
_SEPARATED = "[BCDNPS]?"  # SAS adds a letter for the separator: MMDDYYS is 12/31/24
# SAS users name formats of their own, so a name must match in full: TIMEPT is no time.
_TIME_FORMATS = {
    Format.STATA: [
        _TimeFormat(r"%-?t[cC].*", 86_400_000, _SAS_ORIGIN, type_of(np.dtype("M8[ms]"))),
        _TimeFormat(r"%-?t?d.*", 1, _SAS_ORIGIN, _DAYS),
    ],
    Format.SPSS: [
        _TimeFormat("DATETIME|YMDHMS", 86_400, _SPSS_ORIGIN, type_of(np.dtype("M8[us]"))),
        _TimeFormat("[AEJS]?DATE|MOYR|QYR|WKYR", 86_400, _SPSS_ORIGIN, _DAYS),
        _TimeFormat("[DM]?TIME", 86_400, None, NUMBERS),
    ],
    Format.SAS: [
        _TimeFormat(
            "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|EURDFDT"
            "|NLDATM(AP|DT|[LMS]|MD[LMS]?|MN|TM|TZ|WN?|WZ|YM[LMS]?|YQ[LMS]?|YR|YW|Z)?"
            "|(B|E|IS)8601(D[TNZX]|LX)",
            86_400,
            _SAS_ORIGIN,
            type_of(np.dtype("M8[us]")),
        ),
        _TimeFormat(
            f"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?){_SEPARATED}|YYMON|MONYY|YEAR|QTRR?"
            "|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|WEEK[UVW]|YYWEEK[UVW]|WEEKDAT[EX]|WORDDAT[EX]"
            "|JULIAN|JULDAY|MINGUO|NENGO|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|(B|E|IS)8601DA"
            "|NLDATE([LMS]|MD[LMS]?|MN|WN?|YM[LMS]?|YQ[LMS]?|YR|YW)?",
            1,
            _SAS_ORIGIN,
            _DAYS,
        ),
        _TimeFormat(
            "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|(B|E|IS)8601(TM|TZ|TX|LZ)",
            86_400,
            None,
            NUMBERS,
        ),
    ],
}


@dataclass(slots=True)
class Codebook:
    """What the one pass over a file has found, which lets any rank read any batch of it."""

    n_rows: int = 0
    encoding: str | None = None
    types: dict[str, ColumnType] = field(default_factory=dict)


class LabelledTable(FieldTable):
    """A file that has no codebook yet is read through once to make one."""

    def __init__(self, file: InputFile, kind: Format, options: ReadOptions, spool: Spool) -> None:
        self._file, self._format, self._spool = file, kind, spool
        self._pyreadstat = library("pyreadstat", f"{file.name} is from {kind.value}")
        self._function = _function_for(file.path, kind)
        self.codebook: Codebook = file.codebook or Codebook(encoding=options.encoding)
        # Only with `user_missing` does SPSS's dictionary show which values are declared missing.
        settings: dict[str, Any] = {"user_missing": True} if self._function == "read_sav" else {}
        self._meta = self._parse(metadataonly=True, **settings)[1]
        headings = self._meta.column_names
        names.check_width(len(headings), file.name)
        if not all(headings):
            raise InputError(f"{file.name} is a damaged {kind.value} file: a column has no name")
        self._step = max(1, BATCH_CELLS // max(1, len(headings)))
        if file.codebook is None:
            if self._function == "read_xport":
                _check_transport(file)
            self._read_through(options)
        n_rows = self.codebook.n_rows
        sizes = (min(self._step, n_rows - start) for start in range(0, n_rows, self._step))
        batches = Batches(sizes, len(headings), self._batch)
        fields = [(name, self._field(batches, place, name)) for place, name in enumerate(headings)]
        super().__init__(file.name, n_rows, fields)

    def _parse(self, function: str = "", path: Path | None = None, **settings: Any) -> Any:
        read = getattr(self._pyreadstat, function or self._function)
        if self.codebook.encoding:
            if self._function == "read_por":
                raise InputError(
                    f"{flag('encoding')} does not apply to {self._file.name}, a portable file"
                )
            settings["encoding"] = self.codebook.encoding
        if not function:
            settings["disable_datetime_conversion"] = True
        try:
            with warnings.catch_warnings(action="ignore"):
                return read(path or self._file.path, output_format="dict", **settings)
        except Exception as error:  # the parser lets through whatever a bad file causes in it
            is_text = isinstance(error, UnicodeError) or re.search("encoding|charac", str(error))
            cause = (
                f"has text that cannot be decoded; give {flag('encoding')}, such as cp1252"
                if is_text
                else f"is a truncated or damaged {self._format.value} file"
            )
            raise InputError(f"{path or self._file.name} {cause} ({error})") from None

    def _batch(self, number: int) -> list[Any]:
        key, headings = (self._file.name, number), self._meta.column_names
        if key in self._spool:
            return [self._spool.get(key, place) for place in range(len(headings))]
        values = self._parse(row_offset=number * self._step, row_limit=self._step)[0]
        columns = [pa.array(values.pop(name, ()), self._type(name)) for name in headings]
        self._spool.put(key, columns)
        return columns

    def _type(self, name: str) -> Any:
        stored = self._meta.readstat_variable_types[name]
        return (
            pa.string() if stored == "string" else pa.int64() if "int" in stored else pa.float64()
        )

    def _field(self, batches: Batches, place: int, name: str) -> Field:
        stored = batches.field(place, self._type(name), f"{self._file.name}: column {name!r}")
        declared = self.codebook.types[name]
        if (time := self._time_format(name)) is not None:

            def as_days(start: int, stop: int) -> Column:
                counted = np.asarray(stored.fetch(start, stop), np.float64)
                return (counted + (time.origin or 0) * time.per_day) / time.per_day

            return replace(stored, type=declared, fetch=as_days, verbatim=None)

        def verbatim(start: int, stop: int) -> Any:
            assert stored.verbatim is not None
            array = stored.verbatim(start, stop)
            if declared.dtype is not None:
                return array.cast(pa.from_numpy_dtype(declared.dtype))
            import pyarrow.compute as pc

            return pc.if_else(pc.equal(array, ""), None, array)  # an empty string is missing

        return replace(stored, type=declared, verbatim=verbatim)

    def _time_format(self, name: str) -> _TimeFormat | None:
        if self._type(name) == pa.string():
            return None
        shown = self._meta.original_variable_types.get(name) or ""
        if self._format is not Format.STATA:
            shown = _without_width(shown)
        formats = _TIME_FORMATS[self._format]
        return next((time for time in formats if re.fullmatch(time.names, shown)), None)

    def _read_through(self, options: ReadOptions) -> None:
        """Count the rows, and make each column's type from the dictionary and the values."""
        headings = self._meta.column_names
        labels = self._labels()
        texts = {name: labels.pop(name, {}) for name in headings if self._type(name) == pa.string()}
        coded = {
            name: {float(code): label for code, label in own.items() if _is_code(code)}
            for name, own in labels.items()
            if self._time_format(name) is None
        }
        occurring = self._occurring_codes({name: own for name, own in coded.items() if own})
        weight = _saved_weight(self._file.path, self._meta) if self._function == "read_sav" else ""
        numeric = names.matching(options.numeric, headings)
        for name in headings:
            declared = arrow.column_type(self._type(name))
            if (time := self._time_format(name)) is not None:
                declared = time.type
            elif dtype := _DTYPES.get(self._meta.readstat_variable_types[name]):
                declared = with_labels(type_of(np.dtype(dtype)), coded.get(name, {}))
            self.codebook.types[name] = replace(
                declared,
                text_codes={label: str(code) for code, label in texts.get(name, {}).items()},
                occurring=occurring.get(name),
                missing_labels=self._missing_labels(name, labels.get(name, {}), name in numeric),
                is_weight=name == weight,
                title=self._meta.column_names_to_labels.get(name) or "",
            )

    def _occurring_codes(self, coded: dict[str, dict[float, str]]) -> dict[str, frozenset[float]]:
        """Make the one pass. It counts the rows, and finds `ColumnType.occurring`."""
        found = {name: set[float]() for name in coded}
        for number in count():
            columns = dict(zip(self._meta.column_names, self._batch(number), strict=True))
            for name, labels in coded.items():
                values = np.unique(arrow.numbers(columns[name]))
                has_label = np.isin(values, list(labels))
                found[name].update(values[has_label].tolist())
                if len(found[name]) <= 2 * len(labels):
                    others = values[~has_label & ~np.isnan(values)]
                    found[name].update(others[: 2 * len(labels)].tolist())
            n_rows = len(next(iter(columns.values()), ()))
            self.codebook.n_rows += n_rows
            if n_rows < self._step or self.codebook.n_rows == self._meta.number_rows:
                break
        return {name: frozenset(values) for name, values in found.items()}

    def _missing_labels(self, name: str, labels: dict[Any, str], is_wanted: bool) -> dict[str, int]:
        """Return the labels of the values that are declared missing, such as Stata's .a to .z.

        Their rows are counted, by one more pass over the column, only where that matters: in a
        column that is wanted as a quantity, and that has a label such as "not applicable".
        """
        ranges = self._meta.missing_ranges.get(name, ())
        missing = {
            code: label
            for code, label in labels.items()
            if isinstance(code, str) or any(own["lo"] <= code <= own["hi"] for own in ranges)
        }
        rows = Counter(dict.fromkeys(missing.values(), 0))
        can_count = self._function in ("read_dta", "read_sav", "read_sas7bdat")
        if is_wanted and can_count and any(map(NOT_APPLICABLE.search, missing.values())):
            for start in range(0, self.codebook.n_rows, BATCH_CELLS):
                batch: dict[str, Any] = {"row_offset": start, "row_limit": BATCH_CELLS}
                values = self._parse(usecols=[name], user_missing=True, **batch)[0][name]
                rows.update(missing[value] for value in values if value in missing)
        return dict(rows)

    def _labels(self) -> dict[str, dict[Any, str]]:
        """Return each column's value labels, which SAS keeps in a catalog of its own."""
        sets, chosen = self._meta.value_labels, self._meta.variable_to_label
        path = self._file.path
        beside = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
        if self._format is Format.SAS and (catalog := next(filter(Path.is_file, beside), None)):
            listed = self._parse("read_sas7bcat", catalog)[1].value_labels
            sets = {_without_width(name): labels for name, labels in listed.items()}
            shown = self._meta.original_variable_types
            chosen = {name: _without_width(shown.get(name) or "") for name in shown}
        return {
            name: {code: str(label) for code, label in sets[own].items()}
            for name, own in chosen.items()
            if own in sets
        }


def _is_code(value: Any) -> bool:
    """Whether a labelled value is a number, and not a missing one such as .a."""
    return not isinstance(value, str) and bool(np.isfinite(value))


def _without_width(display_format: str) -> str:
    """Return the name of a SAS or SPSS format: DATE9. and date are both DATE."""
    return re.sub(r"\d*\.?\d*$", "", display_format).upper()


def _saved_weight(path: Path, meta: Any) -> str:
    """Return the column that SPSS's WEIGHT BY had set when the file was saved, or "".

    The header gives its place among the 8-byte slots of a row. A string takes a slot for each 8
    characters, and one of over 255 is cut into segments of 252 that take 32 slots each.
    """
    with path.open("rb") as file:
        header = file.read(80)
    order = "<" if header[64] else ">"  # the layout code, 2 or 3, shows the byte order
    (wanted,) = struct.unpack(f"{order}i", header[76:80])
    slot = 1
    for name in meta.column_names:
        if slot == wanted:
            return name
        width = 8
        if meta.readstat_variable_types[name] == "string":
            shown = re.fullmatch(r"A(\d+)", meta.original_variable_types.get(name) or "")
            width = int(shown[1]) if shown else meta.variable_storage_width[name]
        full_segments = 0 if width <= 255 else (width - 1) // 252
        slot += 32 * full_segments + math.ceil((width - 252 * full_segments) / 8)
    return ""


def _function_for(path: Path, kind: Format) -> str:
    with path.open("rb") as file:
        start = file.read(3)
    if kind is Format.SPSS:
        return "read_sav" if start == b"$FL" else "read_por"
    if kind is Format.SAS:
        return "read_xport" if start == b"HEA" else "read_sas7bdat"
    return "read_dta"


def _check_transport(file: InputFile) -> None:
    """The format states no number of rows, so the parser takes all that follows for them."""
    with file.path.open("rb") as stored, mmap.mmap(stored.fileno(), 0, prot=mmap.PROT_READ) as data:
        if len(data) % 80:  # the length of a record
            raise InputError(f"{file.name} is a truncated or damaged SAS file")
        if data.find(_MEMBER) != data.rfind(_MEMBER):
            raise InputError(f"{file.name} holds several tables; export each to its own file")
