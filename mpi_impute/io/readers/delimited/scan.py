"""The one pass over a text file, which finds what any rank needs in order to read any row.

`scan_file` makes the pass on one rank. For a large file each rank calls `scan_byte_range`, and
`assemble` adds up what they found.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from math import ceil
from pathlib import Path

import numpy as np
import pyarrow as pa

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.columns import Kind, Notation, ReadOptions
from mpi_impute.io.readers import arrow, names
from mpi_impute.io.readers.delimited import chunks
from mpi_impute.io.readers.delimited.dialect import Malformed, Quoting, count_lines
from mpi_impute.io.readers.delimited.non_data_lines import COMPLAINTS
from mpi_impute.io.readers.delimited.parsing import TEXT, Parser
from mpi_impute.io.readers.delimited.partial_scan import Chunk, PartialScan, scan_chunks
from mpi_impute.io.readers.delimited.sniffing import SAMPLE_BYTES, sniff
from mpi_impute.io.readers.delimited.stream import Stream, repair
from mpi_impute.io.readers.fields import repeated
from mpi_impute.io.readers.spool import Spool
from mpi_impute.io.readers.text_parsing import dates, numbers
from mpi_impute.io.readers.text_parsing.notation import plan_parsing
from mpi_impute.io.readers.text_parsing.tally import are_present
from mpi_impute.io.readers.values import MISSING_SPELLINGS, absent_spellings
from mpi_impute.phrases import flag
from mpi_impute.progress import Advance

_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(slots=True)
class Scan:
    """A text file's layout, its chunks, and the type of each of its columns."""

    path: Path
    name: str
    options: ReadOptions
    parser: Parser
    headings: list[str]
    chunks: list[Chunk] = field(default_factory=list)
    row_edges: list[int] = field(default_factory=list)  # where each chunk starts, and the last ends
    decimal_mark: str | None = None
    places: dict[str, int] = field(default_factory=dict)
    types: dict[str, ColumnType] = field(default_factory=dict)
    notations: dict[str, Notation] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    encoding_guessed: bool = False
    notices: tuple[Notice, ...] = ()

    def open(self) -> Stream:
        return Stream(self.path, self.name, self.options.encoding)

    def chunks_of(self, rows: range) -> range:
        if not rows:
            return range(0)
        edges = self.row_edges
        return range(bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop))

    def keep_only(self, rows: range, spool: Spool) -> None:
        """Release the spooled chunks that hold none of these rows."""
        wanted = self.chunks_of(rows)
        for place, chunk in enumerate(self.chunks):
            if place not in wanted:
                spool.discard((self.name, chunk))

    def line_number(self, offset: int, lines_in: int) -> int:
        """Return the number of the line that is `lines_in` lines past a byte. It reads the file."""
        count, last = 1 + lines_in, b""
        with self.open() as stream:
            while piece := stream.read(min(offset - stream.position, chunks.CHUNK_BYTES)):
                count += count_lines(piece) - (last + piece[:1] == b"\r\n")
                last = piece[-1:]
        return count

    def notice(self, code: str, message: str) -> None:
        self.notices += (Notice(code, f"In {self.name}, {message}"),)


def scan_file(path: Path, name: str, options: ReadOptions, spool: Spool, advance: Advance) -> Scan:
    """Scan a file with the first convention for quotes under which it splits into records."""
    refusals: list[InputError] = []
    place = ""
    for quoting in Quoting:
        try:
            scan = begin(path, name, options, quoting)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        try:
            with scan.open() as stream:
                partial = scan_chunks(stream, scan.parser, spool, advance if not place else _silent)
        except Malformed as error:
            line = f"line {scan.line_number(error.offset, error.lines_in)}"
            refusals.append(InputError(f"{name}, {line}: {error.complaint}"))
            place = place or line
            if not _has_quotes(scan, error):
                break
            continue
        if quoting is Quoting.NONE:
            where = f" (see {place})" if place else ""
            scan.notice("stray_quotes", f"the quotes do not pair up{where}, and are read as text.")
        return finish(scan, partial)
    raise refusals[0]


def begin(path: Path, name: str, options: ReadOptions, quoting: Quoting = Quoting.DOUBLED) -> Scan:
    """Start a scan with all that the start of the file tells."""
    with Stream(path, name, options.encoding) as stream:
        layout, sample = sniff(stream.read(SAMPLE_BYTES), name, options, quoting)
    stored = [cell.encode("utf-8", "surrogateescape") for cell in layout.header]
    given = [repair(cell).decode() for cell in stored]
    headings = [
        heading or names.unused(f"column_{place + 1}" if place else names.ROW_NAMES, given)
        for place, heading in enumerate(given)
    ]
    distinct = names.numbered(headings)
    absent = [MISSING_SPELLINGS] * len(distinct)
    for column in names.matching(options.missing, distinct):
        absent[distinct.index(column)] = absent_spellings(
            names.missing_codes(options, column, distinct)
        )
    categorical = {distinct.index(c) for c in names.categorical_columns(options, distinct)}
    parser = Parser(layout, options.decimal_mark, absent, categorical, set(), [])
    _guess_types(parser, sample)
    scan = Scan(path, name, options, parser, distinct)
    scan.left_out = {
        a: repeated(name, a) for a, b in zip(headings, distinct, strict=True) if a != b
    }
    scan.encoding_guessed = any(repair(cell) is not cell for cell in stored)
    return scan


def finish(scan: Scan, partial: PartialScan) -> Scan:
    """Complete a scan with what can be decided only from the whole file."""
    parser, layout = scan.parser, scan.parser.layout
    scan.chunks = partial.chunks
    scan.row_edges = list(accumulate((chunk.n_rows for chunk in partial.chunks), initial=0))
    scan.decimal_mark = next(
        (chunk.decimal_mark for chunk in partial.chunks if chunk.decimal_mark), None
    )
    scan.encoding_guessed |= partial.encoding_guessed
    parsed_columns = {}
    for place, (heading, tally) in enumerate(zip(scan.headings, partial.tallies, strict=True)):
        kind = tally.kind(place in parser.categorical)
        if layout.header[place] or kind is not None:  # not left by a delimiter after each line
            scan.places[heading] = place
            kind = kind if layout.header[place] or place else Kind.ROW_NAMES
            scan.types[heading] = tally.column_type(kind)
            if kind in (Kind.NUMBER, Kind.DATE):
                parsed_columns[heading] = tally
    likely_decimal_mark = "." if layout.dialect.delimiter == "," else None
    plan = plan_parsing(
        scan.name, parsed_columns, scan.options, scan.decimal_mark, likely_decimal_mark
    )
    scan.notations, scan.faults = plan.notations, plan.faults
    if scan.encoding_guessed:
        texts = [name for name, own in scan.types.items() if own.kind is Kind.TEXT]
        scan.notations |= dict.fromkeys(texts, Notation(is_encoding_guessed=True))
    _add_notices(scan, partial)
    scan.notices += tuple(plan.notices)
    return scan


def is_whole(partial: PartialScan) -> bool:
    """Whether each chunk starts where the one before it ends."""
    return all(a.end == b.start for a, b in pairwise(partial.chunks))


def _guess_types(parser: Parser, sample: list[list[str]]) -> None:
    """Guess the decimal mark and each column's type from a sample of rows."""
    width = len(parser.layout.header)
    texts = arrow.trimmed(arrow.strings([cell for row in sample for cell in row]))

    def count(mask: np.ndarray) -> np.ndarray:
        return mask.reshape(-1, width).sum(axis=0)

    present = count(are_present(texts, MISSING_SPELLINGS))
    point, comma = numbers.readable(texts, "."), numbers.readable(texts, ",")
    are_numbers = 2 * count(point | comma) >= present
    are_numbers[list(parser.categorical)] = False
    sure = {".": point & ~comma, ",": comma & ~point}
    if parser.layout.dialect.delimiter == ",":  # then 1.234 is no thousand, unless there is a 1,5
        has_commas = count(comma & numbers.matching(texts, ","))[are_numbers].any()
        sure["."] |= point & numbers.matching(texts, r"\.") & ~has_commas
    votes = +Counter(
        {decimal_mark: count(mask)[are_numbers].sum() for decimal_mark, mask in sure.items()}
    )
    parser.decimal_mark = parser.decimal_mark or max(votes, key=votes.__getitem__, default=None)

    whole = count(numbers.matching(texts, r"^-?\d{1,19}$")) == present
    decimal = rf"(?i)^-?\d*[{parser.decimal_mark}]?\d+(e[-+]?\d+)?$"
    plain = count(numbers.matching(texts, decimal)) == present if parser.decimal_mark else whole
    dated = count(dates.look_like_dates(texts))
    parser.texts = set(np.flatnonzero(2 * (count(point | comma) + dated) < present).tolist())
    parser.types = [
        (pa.int64() if whole[at] else pa.float64()) if plain[at] and are_numbers[at] else TEXT
        for at in range(width)
    ]


def _has_quotes(scan: Scan, error: Malformed) -> bool:
    """Whether another convention for quotes could mend the fault. None mends a truncated file."""
    with scan.open() as stream:
        stream.skip_to(error.offset)
        data = stream.read(2 * chunks.chunk_bytes(scan.parser.layout))
    return b'"' in data and count_lines(data) > error.lines_in


def _silent(amount: float) -> None:
    """A second try shows no progress, which would pass the total."""


def _add_notices(scan: Scan, partial: PartialScan) -> None:
    """Warn of every line that is skipped and every guess that was made."""
    layout = scan.parser.layout
    skipped = [
        side
        for side, n_lines in (("above", layout.n_titles), ("below", len(layout.header_lines) - 1))
        if n_lines
    ]
    if skipped:
        scan.notice(
            "skipped_lines",
            f"the header is taken to be {names.listed(scan.places, 3)}, and the text "
            f"{' and '.join(skipped)} it is skipped; the data start at line "
            f"{scan.line_number(layout.start, 0)}.",
        )
    for code, (count, offset, lines_in) in partial.non_data_lines.items():
        first = scan.line_number(offset, lines_in)
        lines = f"line {first}" if count == 1 else f"{count:,} lines, from line {first}"
        scan.notice(code, f"{COMPLAINTS[code]} ({lines}).")
    if (label := partial.last_label or "").casefold().rstrip(":") in _TOTALS:
        scan.notice(
            "total_row", f"the last row, {label!r}, is read as data; remove it if it is a sum."
        )
    if layout.has_flags:
        scan.notice(
            "flags", "':' is read as missing, and flags such as the p of '12.3 p' are dropped."
        )
    if scan.encoding_guessed:
        if scan.options.encoding:
            raise InputError(f"{scan.name} is not UTF-8; give its encoding with {flag('encoding')}")
        scan.notice(
            "encoding",
            f"what is not UTF-8 is read as Windows-1252; {flag('encoding')} names another.",
        )


def scan_byte_range(
    path: Path, name: str, options: ReadOptions, byte_range: range, spool: Spool, advance: Advance
) -> PartialScan | None:
    """Scan the chunks that start in these bytes. None leaves the whole file to one rank.

    That rank tries the other conventions for quotes, and words the error if there is one.
    """
    try:
        scan = begin(path, name, options)
        start, size = scan.parser.layout.start, chunks.chunk_bytes(scan.parser.layout)
        first, stop = (
            max(0, ceil((edge - start) / size)) for edge in (byte_range.start, byte_range.stop)
        )
        if byte_range.stop == path.stat().st_size:  # the last chunk may be empty
            stop = (byte_range.stop - start) // size + 1
        with scan.open() as stream:
            if not stream.is_seekable:
                return None
            return scan_chunks(stream, scan.parser, spool, advance, first, stop)
    except (Malformed, InputError):
        return None


def assemble(path: Path, name: str, options: ReadOptions, partial: PartialScan) -> Scan | None:
    """Return the scan that the ranks' partial scans add up to, or None if they do not meet."""
    return finish(begin(path, name, options), partial) if is_whole(partial) else None
