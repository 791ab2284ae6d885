"""Cutting the text into chunks of whole records.

Chunk k ends at the last record's end before a byte that depends only on k. A rank can find that
place by looking back from it, so it needs nothing from the ranks that take the earlier chunks.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import count

from mpi_impute.io.readers.delimited.dialect import Dialect, Malformed, count_lines
from mpi_impute.io.readers.delimited.sniffing import Layout
from mpi_impute.io.readers.delimited.stream import Stream

CHUNK_BYTES = 2 << 20
MAX_RECORD_BYTES = 32 << 20
_BYTES_PER_COLUMN = 16 << 10  # keeps the fixed cost of a column small beside its text
_MAX_CHUNK_FACTOR = 8  # times the usual size
_LOOK_BACK_BYTES = 1 << 12  # nearly always enough to find the end of a record
_LINE_END = re.compile(rb"\r\n?|\n")


def chunk_bytes(layout: Layout) -> int:
    """Return the size of a chunk, which grows with the number of columns."""
    widening = len(layout.header) * _BYTES_PER_COLUMN // (2 << 20)
    return CHUNK_BYTES * min(max(widening, 1), _MAX_CHUNK_FACTOR)


def cut(
    stream: Stream, layout: Layout, first: int = 0, stop: int | None = None
) -> Iterator[tuple[int, bytes, bool]]:
    """Yield chunks `first` to `stop` as (byte offset, text, whether it ends the file)."""
    dialect, size = layout.dialect, chunk_bytes(layout)
    start = _start_of(first, stream, layout) if first else layout.start
    stream.skip_to(start)
    rest = b""
    for chunk in count(first) if stop is None else range(first, stop):
        limit = layout.start + (chunk + 1) * size
        data = rest + stream.read(limit - stream.position)
        is_last = stream.position < limit
        if is_last and _ends_in_quotes(data, dialect):
            lines_in = count_lines(data, _last_record_end(data, dialect))
            complaint = "a quote opens in this record and never closes; is the file truncated?"
            raise Malformed(complaint, lines_in, start)
        end = len(data) if is_last else _last_record_end(data, dialect)
        if len(data) - end > MAX_RECORD_BYTES:
            complaint = "a quote opens in this record and never closes, or it is too long"
            raise Malformed(complaint, count_lines(data, end), start)
        yield start, data[:end], is_last
        if is_last:
            return
        start, rest = start + end, data[end:]


def _start_of(chunk: int, stream: Stream, layout: Layout) -> int:
    """Return the byte at which a chunk starts, looking further back until quotes leave no doubt."""
    limit, reach = layout.start + chunk * chunk_bytes(layout), _LOOK_BACK_BYTES
    while True:
        start = max(layout.start, limit - reach)
        stream.skip_to(start)
        data = stream.read(limit - start)
        if start == layout.start:
            return start + _last_record_end(data, layout.dialect)
        if (end := _sure_record_end(data, layout.dialect)) is not None:
            return start + end
        # No record is this long, so the text is unquoted. If one is, the scan of an earlier
        # chunk fails, and the scans are checked to meet in any case.
        if reach >= MAX_RECORD_BYTES:
            return start + _last_record_end(data, layout.dialect)
        reach = min(16 * reach, MAX_RECORD_BYTES)


def _last_record_end(data: bytes, dialect: Dialect) -> int:
    """Return where the last whole record in `data` ends, or 0. `data` starts a record."""
    data = data.removesuffix(b"\r")  # which may be half of a line end
    if b'"' not in data:
        feed = data.rfind(b"\n")
        return max(feed, data.rfind(b"\r", feed + 1)) + 1
    tail = data[-_LOOK_BACK_BYTES:]
    if (end := _sure_record_end(tail, dialect)) is not None:
        return len(data) - len(tail) + end
    return int(dialect.record_ends(data).max(initial=0))


def _sure_record_end(data: bytes, dialect: Dialect) -> int | None:
    """Return the last record's end in text that starts anywhere, or None if it is in doubt."""
    data = data.removesuffix(b"\r")
    if (line := _LINE_END.search(data)) is None:
        return None
    lines = data[line.end() :]
    end = int(dialect.record_ends(lines).max(initial=0))
    return line.end() + end if end > dialect.quote_states(lines)[2] else None


def _ends_in_quotes(data: bytes, dialect: Dialect) -> bool:
    return bool(dialect.quote_states(data[_last_record_end(data, dialect) :])[1][-1:].any())
