"""The one pass over a file, and what any rank needs from it to read any row."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi_impute.data.columns import Kind, ReadOptions
from mpi_impute.data.readers import names
from mpi_impute.data.readers.delimited import chunks, dates
from mpi_impute.data.readers.delimited.dialect import SAMPLE_BYTES, Dialect, sniff
from mpi_impute.data.readers.delimited.stream import Stream, repair
from mpi_impute.data.readers.delimited.tally import Tally, decimal_mark
from mpi_impute.data.readers.fields import repeated
from mpi_impute.data.readers.spool import Spool
from mpi_impute.data.readers.values import absent_spellings
from mpi_impute.errors import InputError, Notice
from mpi_impute.progress import Advance

_MARKS = {".": ".", ",": ",", "point": ".", "comma": ","}
_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(slots=True)
class Survey:
    path: Path
    name: str
    options: ReadOptions
    dialect: Dialect
    mark: str | None
    byte_edges: list[int]  # where each chunk starts, and the last ends
    row_edges: list[int] = field(default_factory=lambda: [0])
    places: dict[str, int] = field(default_factory=dict)
    tallies: list[Tally] = field(default_factory=list)
    kinds: dict[str, Kind | None] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    date_order: str | None = None
    encoding_guessed: bool = False
    notices: tuple[Notice, ...] = ()

    def open(self) -> Stream:
        return Stream(self.path, self.name, self.options.encoding)

    def chunks_of(self, rows: range) -> range:
        if not rows:
            return range(0)
        edges = self.row_edges
        return range(bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop))

    def line_at(self, offset: int, lines_in: int) -> str:
        """The place that is `lines_in` lines past a byte. Lines are counted only when asked for."""
        count, last = 1 + lines_in, b""
        with self.open() as stream:
            while piece := stream.read(min(offset - stream.position, chunks.CHUNK_BYTES)):
                count += piece.count(b"\n") + piece.count(b"\r") - (last + piece).count(b"\r\n")
                last = piece[-1:]
        return f"{self.name}, line {count}"

    def notice(self, code: str, message: str) -> None:
        self.notices += (Notice(code, f"In {self.name}, {message}"),)


def survey_file(
    path: Path, name: str, options: ReadOptions, spool: Spool, advance: Advance
) -> Survey:
    if options.decimal not in (None, *_MARKS):
        raise InputError(f"--decimal takes point or comma, not {options.decimal!r}")
    if options.dates not in (None, "dmy", "mdy"):
        raise InputError(f"--dates takes dmy or mdy, not {options.dates!r}")
    with Stream(path, name, options.encoding) as stream:
        dialect = sniff(stream.read(SAMPLE_BYTES), name, options.delimiter)
    survey = Survey(
        path, name, options, dialect, _MARKS.get(options.decimal or ""), [dialect.start]
    )
    headings = _headings(survey)
    categorical = names.categorical_columns(options, headings)
    survey.tallies = [
        Tally(absent_spellings(names.missing_codes(options, h, headings)), h in categorical)
        for h in headings
    ]
    try:
        held_as_numbers = list(_parse_chunks(survey, spool, advance))
    except chunks.Malformed as error:
        place = survey.line_at(survey.byte_edges[-1], error.lines_in)
        raise InputError(f"{place}: {error.complaint}") from None

    # A column that began like numbers but is text must be parsed again: 007 is not 7.
    text = sum(1 << at for at, tally in enumerate(survey.tallies) if tally.kind is Kind.TEXT)
    for chunk, places in enumerate(held_as_numbers):
        if places & text:
            spool.discard((name, chunk))
    _name_columns(survey, headings)
    _settle_styles(survey)
    return survey


def _headings(survey: Survey) -> list[str]:
    given = [
        _checked(survey, cell.encode("utf-8", "surrogateescape")).decode()
        for cell in survey.dialect.header
    ]
    return [
        heading or names.unused(f"column_{place + 1}" if place else names.ROW_NAMES, given)
        for place, heading in enumerate(given)
    ]


def _checked(survey: Survey, data: bytes) -> bytes:
    repaired = repair(data)
    if repaired is not data:
        if survey.options.encoding:
            raise InputError(f"{survey.name} is not UTF-8; give its encoding with --encoding")
        survey.encoding_guessed = True
    return repaired


def _parse_chunks(survey: Survey, spool: Spool, advance: Advance) -> Iterator[int]:
    """Parse, count and spool each chunk; yield a bit for each column that it holds as numbers."""
    tallies, dropped, reported = survey.tallies, 0, 0
    last_label = None
    with survey.open() as stream:
        stream.skip_to(survey.dialect.start)
        for data in chunks.cut(stream, survey.dialect.delimiter):
            types = [tally.next_type for tally in tallies]
            columns, empty = chunks.split(
                _checked(survey, data), survey.dialect, types, survey.mark
            )
            survey.mark = survey.mark or decimal_mark(columns, tallies)
            columns = [
                t.add(column, survey.mark) for t, column in zip(tallies, columns, strict=True)
            ]
            spool.put((survey.name, len(survey.row_edges) - 1), columns)
            yield sum(1 << at for at, c in enumerate(columns) if not isinstance(c, chunks.Words))

            survey.byte_edges.append(survey.byte_edges[-1] + len(data))
            survey.row_edges.append(survey.row_edges[-1] + len(columns[0]))
            dropped += empty
            last_label = _last_word(columns[0]) if len(columns[0]) else last_label
            advance(stream.bytes_consumed - reported)
            reported = stream.bytes_consumed
    if dropped:
        survey.notice("empty_rows", f"rows with nothing in any field are left out ({dropped:,}).")
    if last_label and last_label.casefold().rstrip(":") in _TOTALS:
        survey.notice(
            "total_row", f"the last row, {last_label!r}, is read as data; remove it if it is a sum."
        )


def _last_word(column: Any) -> str | None:
    return column.levels[column.codes[-1]].as_py() if isinstance(column, chunks.Words) else None


def _name_columns(survey: Survey, headings: list[str]) -> None:
    named = [bool(cell) for cell in survey.dialect.header]
    for place, (heading, tally) in enumerate(zip(headings, survey.tallies, strict=True)):
        if not named[place] and tally.kind is None:  # left by a delimiter at the end of each line
            continue
        if heading in survey.places:
            survey.faults[heading] = repeated(survey.name, heading)
        survey.places[heading] = place
        survey.kinds[heading] = tally.kind if named[place] or place else Kind.ROW_NAMES
    if survey.dialect.skipped_lines:
        survey.notice(
            "skipped_lines",
            f"the header is taken to be {names.listed(survey.places, 3)}, and the text above it "
            "is skipped.",
        )


def _settle_styles(survey: Survey) -> None:
    """Decide what can be decided only from the whole file."""
    tallies = {name: survey.tallies[place] for name, place in survey.places.items()}
    clues = {name: t.date_clues for name, t in tallies.items() if t.kind is Kind.DATE}
    orders = set().union(*clues.values()) & {"dmy", "mdy"}
    survey.date_order = survey.options.dates or (orders.pop() if len(orders) == 1 else None)
    if short := [name for name, found in clues.items() if "short years" in found]:
        survey.notice(
            "two_digit_years",
            f"years of two digits in {names.listed(short)} are read as "
            f"{dates.FIRST_SHORT_YEAR} to {dates.FIRST_SHORT_YEAR + 99}.",
        )
    for name, tally in tallies.items():
        if tally.kind is Kind.NUMBER and len(units := tally.signs - {","}) > 1:
            signs = " and ".join(sorted(units))
            survey.faults[name] = f"{survey.name}: column {name!r} mixes {signs}; convert to one"
    if survey.mark is None and survey.dialect.delimiter == ",":
        survey.mark = "."
        grouped = [n for n, t in tallies.items() if t.kind is Kind.NUMBER and "," in t.signs]
        if grouped:
            survey.notice(
                "thousands",
                f"the commas in {names.listed(grouped)} are read as separating thousands; "
                "if they are decimal marks, give --decimal comma.",
            )
    if survey.encoding_guessed:
        survey.notice(
            "encoding", "what is not UTF-8 is read as Windows-1252; --encoding names another."
        )
