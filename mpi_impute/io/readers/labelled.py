"""Stata, SPSS and SAS files, with their value labels, declared missing values and dates."""

from __future__ import annotations

import mmap
import re
import warnings
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Column, Kind, ReadOptions
from mpi_impute.io.readers import arrow, names
from mpi_impute.io.readers.arrow import Batches
from mpi_impute.io.readers.fields import Field, FieldTable
from mpi_impute.io.readers.formats import Format, library
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.spool import Spool
from mpi_impute.io.readers.values import clean_numbers, missing_flag, spell
from mpi_impute.phrases import flag

BATCH_CELLS = 2_000_000  # each is a Python object for a moment, of about 32 bytes

# Display formats that mark a time: how many units make a day, and the day from which they count.
# A time of day or a duration has no such day.
_SAS_ORIGIN, _SPSS_ORIGIN = -3653, -141_428  # 1960-01-01 and 1582-10-14
_TIMES: dict[Format, list[tuple[str, float, int | None]]] = {
    Format.STATA: [(r"%-?t[cC]", 86_400_000, _SAS_ORIGIN), (r"%-?t?d", 1, _SAS_ORIGIN)],
    Format.SPSS: [
        (r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR", 86_400, _SPSS_ORIGIN),
        (r"[DM]?TIME", 86_400, None),
    ],
    Format.SAS: [
        (r"DATETIME|DATEAMPM|MDYAMPM|DT|NLDATM|(B|E|IS)8601D[TNZX]", 86_400, _SAS_ORIGIN),
        (
            r"DATE|DDMMYY|MMDDYY|MMYY|YYM|YYQ|MONYY|WEEKDAT|WORDDAT|JULIAN|NLDATE|(B|E|IS)8601DA",
            1,
            _SAS_ORIGIN,
        ),
        (r"TIME|TOD|HHMM|MMSS|(B|E|IS)8601TM", 86_400, None),
    ],
}
_MEMBER = b"HEADER RECORD*******MEMB"  # starts each table of a transport file
_NO_ANSWER_CODE = re.compile(r"-\d+|9+[6-9]")
_NO_ANSWER_LABEL = re.compile(
    r"refus|declin|n.?t (know|app|ask|stat|avail|ascert)|no (answer|resp)|missing|unknown|inapp"
    r"|skip|\b(dk|n/?a|niu)\b",
    re.IGNORECASE,
)


@dataclass(slots=True)
class Codebook:
    """What the one pass over a file has found, which lets any rank read any batch of it."""

    n_rows: int = 0
    encoding: str | None = None
    # The columns whose numbers stand for levels, and their labels.
    levels: dict[str, dict[float, str]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


class LabelledTable(FieldTable):
    """A file that has no codebook yet is read through once to make one."""

    def __init__(self, file: InputFile, kind: Format, options: ReadOptions, spool: Spool) -> None:
        self._file, self._format, self._spool = file, kind, spool
        self._pyreadstat = library("pyreadstat", f"{file.name} is from {kind.value}")
        self._function = _function_for(file.path, kind)
        self.codebook: Codebook = file.codebook or Codebook(encoding=options.encoding)
        self._meta = self._parse(metadataonly=True)[1]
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
        super().__init__(file.name, n_rows, fields, options)
        self.notices += self.codebook.notices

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
        shown = self._meta.original_variable_types.get(name) or ""
        times = [entry for entry in _TIMES[self._format] if re.match(entry[0], shown)]
        if stored.kind is Kind.TEXT or not times or name in self.codebook.levels:
            return replace(stored, value_labels=self.codebook.levels.get(name))
        _, per_day, origin = times[0]

        def as_days(start: int, stop: int) -> Column:
            return np.asarray(stored.fetch(start, stop)) / per_day + (origin or 0)

        return replace(stored, kind=Kind.NUMBER if origin is None else Kind.DATE, fetch=as_days)

    def _read_through(self, options: ReadOptions) -> None:
        """Count the rows, and see which values occur in the columns that have labels."""
        labels, headings = self._labels(), self._meta.column_names
        with_label = {name: set[float]() for name in labels}
        without = {name: set[float]() for name in labels}
        for number in count():
            columns = dict(zip(headings, self._batch(number), strict=True))
            for name, known in labels.items():
                codes = names.missing_codes(options, name, headings)
                values = np.unique(clean_numbers(arrow.numbers(columns[name]), codes))
                is_known = np.isin(values, list(known))
                with_label[name].update(values[is_known].tolist())
                without[name].update(values[~is_known & ~np.isnan(values)][: len(known)].tolist())
            n_rows = len(next(iter(columns.values()), ()))
            self.codebook.n_rows += n_rows
            if n_rows < self._step or self.codebook.n_rows == self._meta.number_rows:
                break

        numeric = names.matching(options.numeric, headings)
        categorical = names.categorical_columns(options, headings)
        suspects = {}
        for name, known in labels.items():
            no_answer = [v for v in sorted(with_label[name]) if _is_no_answer(v, known[v])]
            are_levels = len(with_label[name]) - len(no_answer) > len(without[name])
            if name in categorical or (are_levels and name not in numeric):
                self.codebook.levels[name] = known
            elif no_answer:
                suspects[name] = {value: known[value] for value in no_answer}
        if suspects:
            self.codebook.notices.append(_undeclared(self._file.name, suspects, numeric))

    def _labels(self) -> dict[str, dict[float, str]]:
        """Each numeric column's value labels, which SAS keeps in a catalog beside the table."""
        sets, path = self._meta.value_labels, self._file.path
        beside = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
        if self._format is Format.SAS and (catalog := next(filter(Path.is_file, beside), None)):
            sets = self._parse("read_sas7bcat", catalog)[1].value_labels
        return {
            name: {
                float(value): str(label)
                for value, label in sets[chosen].items()
                if not isinstance(value, str) and np.isfinite(value)  # .a to .z are missing
            }
            for name, chosen in self._meta.variable_to_label.items()
            if chosen in sets and self._type(name) != pa.string()
        }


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


def _is_no_answer(value: float, label: str) -> bool:
    return bool(_NO_ANSWER_CODE.fullmatch(spell(value)) or _NO_ANSWER_LABEL.search(label))


def _undeclared(table: str, suspects: dict[str, dict[float, str]], first: set[str]) -> Notice:
    column, *others = sorted(suspects, key=lambda name: name not in first)
    codes = ", ".join(f"{spell(value)} ({label!r})" for value, label in suspects[column].items())
    flag = missing_flag(column, spell(next(iter(suspects[column]))))
    alike = f" The same holds for {names.listed(others, 5)}." if others else ""
    return Notice(
        "labelled_code",
        f"In {table}, column {column!r} is read as numbers, {codes} among them, since the file "
        f"does not declare that missing. Give {flag} for each code that is.{alike}",
    )
