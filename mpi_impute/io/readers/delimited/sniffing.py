"""Finding a text file's layout (its delimiter and its header) from the start of the file."""

from __future__ import annotations

import codecs
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.readers import names
from mpi_impute.io.readers.delimited.dialect import Dialect, Quoting, Record, count_lines
from mpi_impute.io.readers.delimited.header import (
    MAX_SUBHEADINGS,
    BodySample,
    clean_names,
    count_subheadings,
    find_header,
    looks_numeric,
)
from mpi_impute.phrases import flag

SAMPLE_BYTES = 2 << 20
# Eurostat writes ":" for a missing value, and letters after one that is provisional or estimated.
FLAGGED = r"^(?::|([-+]?[\d.,]+)) *[bcdefimnprsuz]{0,3}$"
COMMENT = r" *#(?!(?i:N/?A\b|NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!))"  # but not Excel's errors
_SHORT_BYTES = 1 << 17  # enough where the lines are short
_MAX_TITLE_LINES = 20
_RECORD = re.compile(rb'(?:(?<![^\r\n,;\t|])"(?:[^"]|"")*+"|[^\r\n])*+[\r\n]+')
_SAMPLE_RECORDS = 200
_SAMPLE_CELLS = 100_000
_DELIMITERS = "\t;|,"  # on a tie the earlier wins: it is the less likely to be there by chance
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# Fixed widths are found from this many lines, and are not sought in longer lines than this.
_MAX_LINES = 2000
_MAX_LINE_LENGTH = 4000


@dataclass(frozen=True, slots=True)
class Layout:
    """How a text file is written, and where its data start."""

    dialect: Dialect
    header: tuple[str, ...]  # one name for each field of a data record, "" where there is none
    header_lines: tuple[bytes, ...]  # as written, with the wording or units under the names
    n_titles: int  # the lines of text above them
    start: int  # the byte at which the data begin
    numeric_places: tuple[int, ...]  # the columns that look like numbers or dates
    has_flags: bool
    starts_with_hashes: bool  # whether # is an ordinary start of the first field
    has_comments: bool  # whether a # could be no part of the first field


def is_filler(text: str, delimiter: str) -> bool:
    """Whether a line holds no data: it is blank, bare delimiters, or the fence of a code block."""
    return not text.strip(f' \t"\0\x1a{delimiter}') or text.startswith("```")


def sniff(
    head: bytes, name: str, options: ReadOptions, quoting: Quoting
) -> tuple[Layout, list[list[str]]]:
    """Return the file's layout, and a sample of its rows."""
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head[:4096])) > 20:
        raise InputError(f"{name} is a binary file of a format that is not read")
    is_whole = len(head) < SAMPLE_BYTES
    if len(head) > _SHORT_BYTES and head.count(b"\n", 0, _SHORT_BYTES) > 5 * _SAMPLE_RECORDS:
        head, is_whole = head[:_SHORT_BYTES], False
    data = _without_lone_quotes(head.removeprefix(codecs.BOM_UTF8), quoting)
    dialect, sample = _choose_dialect(data, is_whole, options.delimiter, quoting)
    if not sample:
        raise InputError(f"{name} is empty")
    width = _width(sample)
    names.check_width(width, name)
    has_flags = _has_flags([r.cells for r in sample if len(r.cells) == width])
    if has_flags:
        for record in sample:
            record.cells[:] = (re.sub(FLAGGED, r"\1", cell.strip()) for cell in record.cells)
    columns = BodySample.of(sample, width)
    place, header = find_header(sample, columns, [*options.numeric, *options.categorical])
    if header is None:
        raise InputError(
            f"{name} has no header: no line above the data names its {width} columns, as split at "
            f"{dialect.delimiter!r}; add a line of names that are not all numbers, or give "
            f"{flag('delimiter')}"
        )
    end = place + 1 + count_subheadings(sample[place + 1 :], columns)
    rows = [record.cells for record in sample[end:] if len(record.cells) == width]
    hashed = sum(re.match(COMMENT, row[0]) is not None for row in rows)
    layout = Layout(
        dialect,
        clean_names(header),
        tuple(dialect.normalised(data[r.start : r.end]).rstrip(b"\r\n") for r in sample[place:end]),
        sum(record.cells[0][:4] != "sep=" for record in sample[:place]),
        len(head) - len(data) + sample[end - 1].end,
        tuple(columns.numeric),
        has_flags,
        starts_with_hashes=hashed > max(2, len(rows) / (2 if 0 in columns.numeric else 10)),
        has_comments=0 in columns.numeric or 0 in columns.repeating,
    )
    return layout, rows


def _without_lone_quotes(data: bytes, quoting: Quoting) -> bytes:
    """Blank out a quote that opens a line near the top, as in a title, and is never closed.

    It would otherwise swallow the header. The data keep their length, and so their offsets.
    """
    inside = rb'[^"\\]|\\.|""' if quoting is Quoting.ESCAPED else rb'[^"]|""'
    quoted_field = re.compile(rb'"(?:%s)*+"(?!\w|")' % inside, re.DOTALL)
    position = 0
    for _ in range(_MAX_TITLE_LINES):
        if data.startswith(b'"', position):
            found = quoted_field.match(data, position)
            if found is None or count_lines(found[0]) > _MAX_TITLE_LINES:
                data = data[:position] + b" " + data[position + 1 :]
        # The rest of the record is passed over, with any fields in quotes that it has.
        if (record := _RECORD.match(data, position)) is None:
            break
        position = record.end()
    return data


def _choose_dialect(
    data: bytes, is_whole: bool, delimiter: str | None, quoting: Quoting
) -> tuple[Dialect, list[Record]]:
    """Return the dialect that splits the sample most regularly, and the sample's records."""

    def most_regular(dialects: list[Dialect]) -> tuple[Dialect, list[Record]]:
        splits = [(dialect, _sample(data, dialect, is_whole)) for dialect in dialects]
        return max(splits, key=lambda split: _regularity(split[1]))

    spaces = [Dialect(" ", quoting), Dialect(" ", quoting, is_aligned=True)]
    if delimiter is not None:
        character = _spelled(delimiter)
        return most_regular(spaces if character == " " else [Dialect(character, quoting)])
    chosen = most_regular([Dialect(character, quoting) for character in _DELIMITERS])
    if _width(chosen[1]) > 1:
        return chosen
    # Single spaces with a field missing look like a run of spaces, and the reverse.
    dialect, spaced = most_regular(spaces[::-1] if re.search(rb"  |\t", data) else spaces)
    lines = [record for record in spaced if not record.cells[0].startswith("#")]
    if lines and lines[0].filled > 1 and _regularity(lines)[0] >= len(lines) - 1:
        return dialect, spaced
    if breaks := find_column_breaks(data):
        dialect, fixed = most_regular([Dialect("\t", quoting, breaks=breaks)])
        if any(map(looks_numeric, fixed[-1].cells if fixed else ())):
            return dialect, fixed
    return most_regular([Dialect(",", quoting)])


def _spelled(delimiter: str) -> str:
    """Return the character that the value of --delimiter names."""
    character = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
        raise InputError(
            f"{flag('delimiter')} takes one character, tab or space, not {delimiter!r}"
        )
    return character


def _sample(data: bytes, dialect: Dialect, is_whole: bool) -> list[Record]:
    """Return the first records, without fillers and without one that may be cut short."""
    useful = (
        r for r in dialect.records(data) if not is_filler("".join(r.cells), dialect.delimiter)
    )
    sample, n_cells = [], 0
    for record in islice(useful, _SAMPLE_RECORDS):
        sample.append(record)
        n_cells += len(record.cells)
        if n_cells > _SAMPLE_CELLS and len(sample) > 2 * MAX_SUBHEADINGS + 2:
            break
    return sample if is_whole or len(sample) < 2 else sample[:-1]


def _width(sample: list[Record]) -> int:
    """Return the commonest number of fields. A tie goes to the widest, since titles are short."""
    widths = Counter(len(record.cells) for record in sample)
    if (
        len(sample) > 1
        and len(sample[-1].cells) == len(sample[-2].cells) > widths.most_common()[0][0]
    ):
        return len(sample[-1].cells)  # a long preamble above a short table
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _regularity(sample: list[Record]) -> tuple[int, int]:
    """Score a split: the records of the commonest width, then whether any has two values."""
    width, filled = _width(sample), max((record.filled for record in sample[:9]), default=0)
    return sum(len(record.cells) == width > 1 for record in sample), min(filled, 2)


def _has_flags(rows: list[list[str]]) -> bool:
    """Whether a colon stands for a missing value among numbers, as in Eurostat's files."""
    return any(
        ":" in map(str.strip, column) and any(map(looks_numeric, column))
        for column in zip(*rows, strict=True)
    )


def find_column_breaks(data: bytes) -> tuple[int, ...]:
    """Return a blank position between each two columns of a fixed-width file.

    The first line holds the headings. A value may be blank, or have spaces in it.
    """
    texts = data.decode("utf-8", "surrogateescape").splitlines()[:_MAX_LINES]
    lines = [line for line in texts if line.strip() and not line.startswith("#")]
    width = max(map(len, lines), default=0)
    if len(lines) < 3 or width > _MAX_LINE_LENGTH:
        return ()
    inked = np.array([line.ljust(width) for line in lines]).view("U1").reshape(-1, width) != " "
    edges = np.flatnonzero(np.diff(inked.any(axis=0), prepend=False, append=False))
    columns = edges.reshape(-1, 2).tolist()
    # Text under no heading belongs to the nearer neighbour, unless it is the row names.
    for place in range(len(columns) - 1, 0, -1):
        start, end = columns[place]
        if not inked[0, start:end].any():
            after = columns[place + 1][0] - end if place + 1 < len(columns) else width
            if after <= start - columns[place - 1][1]:
                columns[place + 1][0] = start
            else:
                columns[place - 1][1] = end
            del columns[place]
    return tuple(before[1] for before, _ in pairwise(columns))
