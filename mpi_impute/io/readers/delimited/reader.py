"""Reading rows from a text file that has been scanned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.readers import arrow
from mpi_impute.io.readers.delimited.dialect import Malformed, count_lines
from mpi_impute.io.readers.delimited.parsing import TextColumn, read_table, row_starts
from mpi_impute.io.readers.delimited.partial_scan import for_spooling
from mpi_impute.io.readers.delimited.scan import Scan
from mpi_impute.io.readers.delimited.stream import Stream, repair
from mpi_impute.io.readers.spool import Spool
from mpi_impute.io.readers.text_parsing import dates
from mpi_impute.io.readers.values import widened


@dataclass(slots=True)
class _CurrentChunk:
    """The chunk last read, in each of the forms that have been needed."""

    number: int = -1
    data: bytes | None = None
    words: list[TextColumn] | None = None
    fields: Any = None
    columns: dict[str, Any] = field(default_factory=dict)


class DelimitedTable:
    """The `Source` for a scanned text file. A read stops at the end of a chunk.

    Numbers and dates that are not plainly written are delivered as text, for coercion to parse.
    """

    def __init__(self, scan: Scan, spool: Spool) -> None:
        self.name, self.types, self.n_rows = scan.name, scan.types, scan.row_edges[-1]
        self._scan, self._spool = scan, spool
        self._stream: Stream | None = None
        self._current = _CurrentChunk()

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        rows = self._seek(start, stop)
        for name in columns:
            if name not in self._current.columns:
                self._current.columns[name] = self._column(name)
        pieces = {name: self._current.columns[name][rows] for name in columns}
        return {name: r if isinstance(r, Labels) else widened(r) for name, r in pieces.items()}

    def verbatim(self, start: int, stop: int, columns: Sequence[str] | None) -> dict[str, Any]:
        """Return each field's own text, as Arrow arrays."""
        rows, parser = self._seek(start, stop), self._scan.parser
        if self._current.fields is None:
            data = parser.rows_only(*self._text())
            self._current.fields = read_table(
                data, parser.layout, [pa.string()] * len(parser.types)
            )
        places = self._scan.places
        wanted = places if columns is None else columns
        return {name: self._current.fields[places[name]][rows] for name in wanted}

    def locate(self, row: int) -> str:
        scan, place = self._scan, self._seek(row, row + 1).start
        data = scan.parser.rows_only(*self._text())
        starts = row_starts(data, scan.parser.layout)
        if place >= len(starts):
            return f"{self.name}, row {row + 1}"
        lines_in = count_lines(data, int(starts[place]))
        line = scan.line_number(scan.chunks[self._current.number].start, lines_in)
        return f"{self.name}, line {line}"

    def close(self) -> None:
        self._current = _CurrentChunk()
        if self._stream is not None:
            self._stream.close()
            self._stream = None

    def _seek(self, start: int, stop: int) -> slice:
        """Make the chunk of row `start` current, and return the rows' positions in it."""
        chunk = self._scan.chunks_of(range(start, start + 1))[0]
        if chunk != self._current.number:
            self._current = _CurrentChunk(chunk)
        first = self._scan.row_edges[chunk]
        return slice(start - first, stop - first)

    def _column(self, name: str) -> Any:
        scan, place = self._scan, self._scan.places[name]
        chunk = scan.chunks[self._current.number]
        key = self.name, chunk
        try:
            if key not in self._spool:
                parsed = scan.parser.parse(*self._text())
                self._spool.put(key, [*map(for_spooling, self._checked(parsed.columns))])
            column = self._spool.get(key, place)
            # What was parsed as numbers may be text after all, and 007 is then not 7.
            if not isinstance(column, TextColumn) and not (
                _suits(column, self.types[name].kind)
                and chunk.decimal_mark in (None, scan.decimal_mark)
            ):
                self._current.words = self._current.words or self._checked(
                    scan.parser.words(*self._text())
                )
                column = self._current.words[place]
        except Malformed:
            raise self._changed() from None
        if isinstance(column, TextColumn):
            return Labels(column.codes, arrow.Strings(column.levels))
        return dates.from_times(column) if column.dtype.kind == "M" else column

    def _text(self) -> tuple[bytes, bool]:
        """Return the current chunk's text, and whether it is the last chunk."""
        chunk = self._scan.chunks[self._current.number]
        if self._current.data is None:
            self._stream = self._stream or self._scan.open()
            self._stream.skip_to(chunk.start)
            self._current.data = repair(self._stream.read(chunk.end - chunk.start))
        return self._current.data, chunk is self._scan.chunks[-1]

    def _checked(self, columns: list[Any]) -> list[Any]:
        if len(columns[0]) != self._scan.chunks[self._current.number].n_rows:
            raise self._changed()
        return columns

    def _changed(self) -> InputError:
        return InputError(f"{self.name} has changed while it was being read")


def _suits(parsed: Any, kind: Kind | None) -> bool:
    """Whether a chunk's parsed numbers or times are what the whole column turned out to hold."""
    are_times = parsed.dtype.kind == "M"
    return kind is not Kind.TEXT and are_times == (kind is Kind.DATE)
