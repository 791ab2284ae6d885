"""Parsing one chunk of text into columns, with Arrow's CSV reader."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mpi_impute.arrays import Ints, Mask
from mpi_impute.io.readers import arrow
from mpi_impute.io.readers.delimited.dialect import Malformed, Quoting, count_lines
from mpi_impute.io.readers.delimited.header import PADDED_QUOTES, is_word
from mpi_impute.io.readers.delimited.non_data_lines import LinesFound, blank_non_data_lines
from mpi_impute.io.readers.delimited.sniffing import FLAGGED, Layout
from mpi_impute.io.readers.text_parsing import dates, numbers
from mpi_impute.io.readers.text_parsing.tally import PADDED, are_present, decimal_mark_votes
from mpi_impute.io.readers.values import blank_out, is_number, narrowed

TEXT = pa.dictionary(pa.int32(), pa.string())
_NULLS = ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"]


@dataclass(frozen=True, slots=True)
class TextColumn:
    """A chunk's column that is not all plain numbers, as codes into trimmed Arrow strings."""

    codes: Ints
    levels: Any

    @property
    def nbytes(self) -> int:
        return int(self.codes.nbytes + self.levels.nbytes)

    def __len__(self) -> int:
        return len(self.codes)

    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self.levels))

    def blank(self) -> Mask:
        return (arrow.raw_values(pc.binary_length(self.levels)) == 0)[self.codes]


@dataclass(frozen=True, slots=True)
class Parsed:
    """The columns of one chunk."""

    columns: list[Any]  # arrays of numbers or times, or `TextColumn`s
    decimal_mark: str | None  # the decimal mark that the arrays were read with
    non_data_lines: LinesFound


@dataclass(slots=True)
class Parser:
    """Parses chunks. It remembers types to save time, but the result depends on the chunk alone."""

    layout: Layout
    decimal_mark: str | None
    absent: list[frozenset[str]]
    categorical: set[int]
    texts: set[int]  # the places of the columns that are expected to hold text
    types: list[Any]  # how to try parsing each column

    def parse(self, data: bytes, is_last: bool) -> Parsed:
        """Return the chunk's columns, as arrays where all their values are plainly written."""
        data = self.layout.dialect.normalised(data)
        non_data_lines = LinesFound()
        types = list(self.types)
        has_typed = any(datatype != TEXT for datatype in types)
        columns = self._typed(data, types) if has_typed and not is_last else None
        # A row of bare delimiters or a comment may well parse; other non-data lines cannot.
        if columns is None or b"#" in data or _has_empty_row(columns):
            cleaned, non_data_lines = blank_non_data_lines(data, self.layout, is_last)
            if cleaned is not data or is_last:
                columns = self._typed(cleaned, types) if has_typed else None
            columns = columns or _as_words(cleaned, self.layout)
        _refuse_swallowed_rows(data, columns, self.layout)
        decimal_mark = self.decimal_mark or self._own_mark(columns)
        return Parsed(
            [self._plain(at, c, decimal_mark) for at, c in enumerate(columns)],
            decimal_mark,
            non_data_lines,
        )

    def words(self, data: bytes, is_last: bool) -> list[TextColumn]:
        """Return the chunk's columns, all as text."""
        return _as_words(self.rows_only(data, is_last), self.layout)

    def rows_only(self, data: bytes, is_last: bool) -> bytes:
        """Return the chunk's text, normalised and with its non-data lines emptied."""
        return blank_non_data_lines(self.layout.dialect.normalised(data), self.layout, is_last)[0]

    def _typed(self, data: bytes, types: Sequence[Any]) -> list[Any] | None:
        """Parse the chunk with these types, or return None if a value does not fit its type."""
        try:
            table = read_table(data, self.layout, types, self.decimal_mark)
        except pa.ArrowInvalid:
            return None
        return [_column(column, self.layout) for column in table.columns]

    def _own_mark(self, columns: Sequence[Any]) -> str | None:
        """Return the decimal mark that most of this chunk's values prove, if any does."""
        votes = Counter[str]()
        for place, column in enumerate(columns):
            if isinstance(column, TextColumn) and not (
                place in self.texts or place in self.categorical
            ):
                counts = column.counts() * are_present(column.levels, self.absent[place])
                votes.update(decimal_mark_votes(column.levels, counts))
        return max(votes, key=votes.__getitem__, default=None)

    def _plain(self, place: int, words: Any, decimal_mark: str | None) -> Any:
        """Convert a text column to numbers or times, if all its values are plainly written."""
        if not isinstance(words, TextColumn) or place in self.texts:
            return words
        # Codes that are numbers stay, as they do where Arrow parses the column.
        absent = {word for word in self.absent[place] if not is_number(word)}
        present = are_present(words.levels, absent)
        texts = arrow.take(words.levels, np.flatnonzero(present))
        if place in self.categorical and numbers.matching(texts, PADDED).any():
            return words
        cast = numbers.cast_plain(texts, decimal_mark)
        if cast is None and place not in self.categorical:
            cast = dates.cast_iso(texts)
        is_typed = cast is not None and (cast.type != pa.float64() or self.decimal_mark is not None)
        self.types[place] = cast.type if is_typed and place not in self.categorical else TEXT
        if cast is None:
            return words
        found = arrow.numbers(cast)
        values = np.zeros(len(present), dtype=found.dtype)
        values[present] = found
        return blank_out(values[words.codes], ~present[words.codes])


def read_table(
    data: bytes, layout: Layout, types: Sequence[Any], decimal_mark: str | None = None
) -> Any:
    """Parse normalised text into an Arrow table of one block."""
    keys = [str(place) for place in range(len(types))]
    if not data:
        return pa.schema(zip(keys, types, strict=True)).empty_table()
    return pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=keys, block_size=len(data) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=layout.dialect.delimiter,
            quote_char=layout.dialect.quoting is not Quoting.NONE and '"',
            ignore_empty_lines=len(types) > 1,  # in a lone column, an empty line is a missing value
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict(zip(keys, types, strict=True)),
            null_values=_NULLS,
            decimal_point=decimal_mark or ".",
            check_utf8=False,
        ),
    )


def row_starts(data: bytes, layout: Layout) -> Ints:
    """Return the byte at which each row starts, in text whose non-data lines are empty."""
    starts = layout.dialect.record_edges(data)[:-1]
    is_empty = np.isin(np.frombuffer(data, np.uint8)[starts], list(b"\r\n"))
    return starts if len(layout.header) == 1 else starts[~is_empty]


def _as_words(data: bytes, layout: Layout) -> list[TextColumn]:
    try:
        table = read_table(data, layout, [TEXT] * len(layout.header))
    except pa.ArrowInvalid as error:
        raise _ragged(data, layout) or Malformed(
            f"the text from here on cannot be parsed ({' '.join(str(error).split())})"
        ) from None
    return [_column(column, layout) for column in table.columns]


def _ragged(data: bytes, layout: Layout) -> Malformed | None:
    """Return the error for the first record that has the wrong number of fields, if any has."""
    dialect, width = layout.dialect, len(layout.header)
    delimiters = np.flatnonzero(np.frombuffer(data, np.uint8) == ord(dialect.delimiter))
    edges = np.append(row_starts(data, layout), len(data))
    widths = 1 + np.diff(np.searchsorted(delimiters[dialect.unquoted(data, delimiters)], edges))
    if not (wrong := np.flatnonzero(widths != width)).size:
        return None
    found, (start, end) = widths[wrong[0]], edges[wrong[0] : wrong[0] + 2]
    if found > width:
        advice = f"put quotes round any value that has {dialect.delimiter!r} in it"
    elif end == len(data):
        advice = "the file may be truncated, or end in a note that is to be removed"
    else:
        advice = "complete the line or remove it"
    text = data[start:end].decode().strip("\r\n")[:40]
    return Malformed(
        f"{found} field{'s' * int(found > 1)} where the table has {width} ({text!r}); {advice}",
        count_lines(data, start),
    )


def _refuse_swallowed_rows(data: bytes, columns: Sequence[Any], layout: Layout) -> None:
    """Refuse a value that two stray quotes have made out of several whole rows."""
    if layout.dialect.quoting is Quoting.NONE or b'"' not in data:
        return
    delimiter, width = layout.dialect.delimiter, len(columns)
    for place, column in enumerate(columns):
        if not isinstance(column, TextColumn):
            continue
        suspects = np.flatnonzero(numbers.matching(column.levels, r"[\r\n]"))
        for value in arrow.take(column.levels, suspects).to_pylist() if suspects.size else ():
            text = delimiter * place + value + delimiter * (width - place - 1)
            rows = [line.split(delimiter) for line in text.splitlines() if line]
            if all(len(row) == width for row in rows) and _look_like_rows(rows, place, layout):
                first = value.splitlines()[0].partition('"')[0].encode()
                raise Malformed(
                    "a quote opens here and takes in the rows below; remove it or close it",
                    count_lines(data, max(0, data.find(b'"' + first))),
                )


def _look_like_rows(rows: list[list[str]], place: int, layout: Layout) -> bool:
    cells = [row[at] for row in rows for at in layout.numeric_places if at != place and row[at]]
    return 2 * sum(map(is_word, cells)) < len(cells) or len(rows) > 5


def _column(column: Any, layout: Layout) -> Any:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if column.type != TEXT:
        return arrow.numbers(array)
    levels = array.dictionary
    if numbers.matching(levels, r'"\s*$').any():
        bare = layout.dialect.quoting is Quoting.NONE
        levels = pc.replace_substring_regex(levels, r'^"(.*)"$' if bare else PADDED_QUOTES, r"\1")
    levels = arrow.trimmed(levels)
    if layout.has_flags:
        levels = pc.replace_substring_regex(levels, FLAGGED, r"\1")
    return TextColumn(narrowed(arrow.raw_values(array.indices)), levels)


def _has_empty_row(columns: Sequence[Any]) -> bool:
    if any(not isinstance(c, TextColumn) and c.dtype.kind == "i" for c in columns):
        return False
    empty: Any = np.True_
    for column in sorted(columns, key=lambda column: isinstance(column, TextColumn)):
        empty = empty & (column.blank() if isinstance(column, TextColumn) else np.isnan(column))
        if not empty.any():
            return False
    return True
