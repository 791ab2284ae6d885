"""A pass over a range of a text file's chunks, which are parsed, counted and spooled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.readers import arrow
from mpi_impute.io.readers.delimited import chunks
from mpi_impute.io.readers.delimited.dialect import Malformed, Quoting
from mpi_impute.io.readers.delimited.parsing import Parsed, Parser, TextColumn
from mpi_impute.io.readers.delimited.stream import Stream, repair
from mpi_impute.io.readers.spool import Spool
from mpi_impute.io.readers.text_parsing.tally import MAX_SAMPLED_LEVELS, Tally
from mpi_impute.io.readers.values import narrowed, without_sentinels
from mpi_impute.parallel.threads import ordered_map
from mpi_impute.phrases import flag
from mpi_impute.progress import Advance


@dataclass(frozen=True, slots=True)
class Chunk:
    """Where a chunk is in the file, and how it was parsed."""

    start: int  # in bytes
    end: int
    n_rows: int
    decimal_mark: str | None
    quoting: Quoting  # so that no chunk of an abandoned try is taken from the spool


@dataclass(slots=True)
class PartialScan:
    """What a range of chunks holds. A file's partial scans add up to what one pass would find."""

    tallies: list[Tally]
    chunks: list[Chunk] = field(default_factory=list)
    # For each sort of non-data line: the count, and the first one as a byte and the lines past it.
    non_data_lines: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    last_label: str | None = None  # the first field of the last row, or "" if it is a number
    encoding_guessed: bool = False

    def absorb(self, later: PartialScan) -> None:
        """Add the partial scan of the chunks that follow."""
        for tally, other in zip(self.tallies, later.tallies, strict=True):
            tally.absorb(other)
        self.chunks += later.chunks
        for code, (count, offset, lines_in) in later.non_data_lines.items():
            self.add_non_data_lines(code, count, offset, lines_in)
        self.last_label = self.last_label if later.last_label is None else later.last_label
        self.encoding_guessed |= later.encoding_guessed

    def add_non_data_lines(self, code: str, count: int, offset: int, lines_in: int) -> None:
        seen, offset, lines_in = self.non_data_lines.get(code, (0, offset, lines_in))
        self.non_data_lines[code] = seen + count, offset, lines_in


def scan_chunks(
    stream: Stream,
    parser: Parser,
    spool: Spool,
    advance: Advance,
    first: int = 0,
    stop: int | None = None,
) -> PartialScan:
    """Scan chunks `first` to `stop`, parsing them on this rank's threads."""
    partial = PartialScan([Tally() for _ in parser.layout.header])
    quoting = parser.layout.dialect.quoting

    def texts() -> Iterator[tuple[int, int, bytes, bool] | Malformed]:
        try:
            for start, data, is_last in chunks.cut(stream, parser.layout, first, stop):
                partial.encoding_guessed |= (repaired := repair(data)) is not data
                yield start, start + len(data), repaired, is_last
        except Malformed as error:  # raised in order, in case an earlier chunk is at fault
            yield error

    def parse(text: tuple[int, int, bytes, bool] | Malformed) -> tuple[Chunk, Parsed]:
        if isinstance(text, Malformed):
            raise text
        start, end, data, is_last = text
        try:
            parsed = parser.parse(data, is_last)
        except Malformed as error:
            raise Malformed(error.complaint, error.lines_in, start) from None
        return Chunk(start, end, len(parsed.columns[0]), parsed.decimal_mark, quoting), parsed

    reported = first * chunks.chunk_bytes(parser.layout)
    for chunk, parsed in ordered_map(parse, texts()):
        if partial.encoding_guessed and stream.is_encoding_given:
            raise InputError(
                f"{stream.name} is not UTF-8; give its encoding with {flag('encoding')}"
            )
        for place, column in enumerate(parsed.columns):
            _count(partial.tallies[place], column, parser, place)
        if chunk.n_rows:
            spool.put((stream.name, chunk), [*map(for_spooling, parsed.columns)])
        partial.chunks.append(chunk)
        for code, (count, lines_in) in parsed.non_data_lines.items():
            partial.add_non_data_lines(code, count, chunk.start, lines_in)
        if chunk.n_rows:
            labels = parsed.columns[0]
            is_text = isinstance(labels, TextColumn)
            partial.last_label = labels.levels[int(labels.codes[-1])].as_py() if is_text else ""
        advance(max(0, stream.bytes_consumed - reported))
        reported = stream.bytes_consumed
    return partial


def for_spooling(column: Any) -> Any:
    """Return a parsed column in its smallest exact type."""
    if isinstance(column, TextColumn) or column.dtype.kind == "M":
        return column
    return narrowed(without_sentinels(column))


def _count(tally: Tally, column: Any, parser: Parser, place: int) -> None:
    if not isinstance(column, TextColumn):
        tally.add_parsed(column)
        return
    levels, counts = column.levels, column.counts()
    if place in parser.texts and len(levels) > MAX_SAMPLED_LEVELS:
        # Identifiers, most likely: a sample of them casts the chunk's vote.
        sample = np.arange(0, len(levels), step := len(levels) // MAX_SAMPLED_LEVELS)
        levels, counts = arrow.take(levels, sample), step * counts[sample]
    tally.add_texts(levels, counts, parser.absent[place])
