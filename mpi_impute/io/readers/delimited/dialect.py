"""A text file's delimiter and quoting, and the splitting into records and fields that follows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import pairwise

import numpy as np

from mpi_impute.arrays import Ints, Mask

_QUOTE, _FEED, _RETURN = b'"\n\r'
_BLANKS = re.compile(rb"[ \t]+")
_LINE = re.compile(rb"[^\r\n]+")
_MARGIN = re.compile(rb"(?<![^\r\n]) | (?![^\r\n])")


class Quoting(Enum):
    """The conventions for quotes, in the order in which they are tried."""

    DOUBLED = 'a quote inside quotes is written ""'
    ESCAPED = 'a quote inside quotes is written \\"'
    NONE = "quotes are ordinary characters"


@dataclass(frozen=True, slots=True)
class Dialect:
    delimiter: str
    quoting: Quoting = Quoting.DOUBLED
    is_aligned: bool = False  # whether any run of spaces is one delimiter
    breaks: tuple[int, ...] = ()  # in a file of fixed widths, a blank place between each two fields

    def normalised(self, data: bytes) -> bytes:
        """Rewrite whole lines as Arrow can parse them: doubled quotes and single delimiters."""
        data = self._doubled(data)
        if self.breaks:
            return _LINE.sub(self._cut_at_breaks, data)
        return _MARGIN.sub(b"", _BLANKS.sub(b" ", data)) if self.is_aligned else data

    def quote_states(self, data: bytes) -> tuple[Ints, Mask, int]:
        """Find where quoted text starts and ends.

        Return the positions of the quotes that change the state, whether the text after each is
        quoted, and the position from which that is certain.

        `data` starts a line, and is taken to start outside quotes. An even run of quotes changes
        nothing. An odd run at the start of a field opens or closes. After any other odd run, be it
        a closing quote or an inch mark, the text is unquoted whatever came before. From the first
        such run on, the answer therefore holds even if `data` starts inside quotes.
        """
        if self.quoting is Quoting.NONE or b'"' not in data:
            return np.empty(0, np.intp), np.empty(0, bool), len(data)
        text = np.frombuffer(self._doubled(data), np.uint8)
        quotes = np.flatnonzero(text == _QUOTE)
        firsts = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
        odd = quotes[firsts[np.diff(firsts, append=len(quotes)) % 2 == 1]]
        before = np.where(odd > 0, text[odd - 1], _FEED)
        closes = (before != ord(self.delimiter)) & (before != _FEED) & (before != _RETURN)
        order = np.arange(len(odd))
        inside = (order - np.maximum.accumulate(np.where(closes, order, -1))) % 2 == 1
        return odd, inside, int(odd[closes.argmax()]) if closes.any() else len(data)

    def unquoted(self, data: bytes, places: Ints) -> Mask:
        """Return which of the byte positions are outside quotes."""
        quotes, inside, _ = self.quote_states(data)
        return ~np.append(False, inside)[np.searchsorted(quotes, places)]

    def record_ends(self, data: bytes) -> Ints:
        """Return the position just past each line end that is outside quotes."""
        text = np.frombuffer(data, np.uint8)
        feeds = text == _FEED
        if b"\r" in data:
            feeds |= (text == _RETURN) & ~np.append(feeds[1:], False)
        ends = np.flatnonzero(feeds)
        return ends[self.unquoted(data, ends)] + 1

    def record_edges(self, data: bytes) -> Ints:
        """Return where each record starts, followed by where the last one ends."""
        edges = np.append(0, self.record_ends(data))
        return edges if edges[-1] == len(data) else np.append(edges, len(data))

    def records(self, data: bytes) -> Iterator[Record]:
        edges = self.record_edges(data)
        for start, end in pairwise(edges):
            yield Record(self.cells(data[start:end]), int(start), int(end))

    def cells(self, record: bytes) -> list[str]:
        """Split one record into fields as Arrow would. It is slow, and meant for a few records."""
        # Escaping what is not UTF-8 lets the caller restore the bytes.
        text = self.normalised(record).decode("utf-8", "surrogateescape").rstrip("\r\n")
        if self.quoting is Quoting.NONE or '"' not in text:
            return text.split(self.delimiter)
        delimiter = re.escape(self.delimiter)
        fields = re.findall(
            rf'{delimiter}(?:"((?:[^"]++|"")*+)"?)?([^{delimiter}]*)', self.delimiter + text
        )
        return [quoted.replace('""', '"') + rest for quoted, rest in fields]

    def _cut_at_breaks(self, found: re.Match[bytes]) -> bytes:
        """Delimit a fixed-width line. One that overruns a break stays whole, and is refused."""
        line = found[0].decode("utf-8", "surrogateescape")
        if (
            not line.strip()
            or self.delimiter in line
            or any(line[at : at + 1].strip() for at in self.breaks)
        ):
            return found[0]
        fields = (line[start:end].strip() for start, end in pairwise((0, *self.breaks, len(line))))
        return self.delimiter.join(fields).encode("utf-8", "surrogateescape")

    def _doubled(self, data: bytes) -> bytes:
        if self.quoting is not Quoting.ESCAPED:
            return data
        return b"\\\\".join(piece.replace(b'\\"', b'""') for piece in data.split(b"\\\\"))


@dataclass(frozen=True, slots=True)
class Record:
    """One record's fields, and its place in the text."""

    cells: list[str]
    start: int  # in bytes
    end: int

    @property
    def filled(self) -> int:
        """The number of fields that are not blank."""
        return sum(1 for cell in self.cells if cell.strip())


class Malformed(Exception):
    """The text cannot be split into records, `lines_in` lines past the byte `offset`."""

    def __init__(self, complaint: str, lines_in: int = 0, offset: int = 0) -> None:
        super().__init__(complaint, lines_in, offset)
        self.complaint, self.lines_in, self.offset = complaint, lines_in, offset


def count_lines(data: bytes, stop: int | None = None) -> int:
    return data.count(b"\n", 0, stop) + data.count(b"\r", 0, stop) - data.count(b"\r\n", 0, stop)
