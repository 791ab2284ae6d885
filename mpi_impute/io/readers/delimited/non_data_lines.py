"""Lines among the data that are not data: fillers, repeated headers, comments and footnotes."""

from __future__ import annotations

import re
from functools import lru_cache
from itertools import pairwise

import numpy as np

from mpi_impute.io.readers.delimited.dialect import count_lines
from mpi_impute.io.readers.delimited.header import is_word
from mpi_impute.io.readers.delimited.sniffing import COMMENT, Layout, is_filler

# The text of the warning for each sort of line, by the warning's code.
COMPLAINTS = {
    "empty_rows": "rows with nothing in any field are left out",
    "repeated_header": "lines that repeat the header are left out",
    "commented_rows": "lines that start with # are left out as comments",
    "commented_data": "lines that start with # are read as data; remove them if they are comments",
    "footnotes": "notes below the table are left out",
}
_MAX_FOOTNOTES = 50  # only this many closing lines are examined

LinesFound = dict[str, tuple[int, int]]  # for each code: the count, and the lines before the first


def blank_non_data_lines(data: bytes, layout: Layout, is_last: bool) -> tuple[bytes, LinesFound]:
    """Empty the chunk's non-data lines, so that the others keep their line numbers.

    Also return what was found, by the code of its warning.
    """
    if len(layout.header) == 1:  # an empty line is then a missing value
        return data, {}
    matches = list(_pattern(layout).finditer(b"\n" + data))
    spans = [(m.start(), m.end() - 1, str(m.lastgroup)) for m in matches]
    if spans:
        starts, ends = np.array([span[:2] for span in spans]).T
        unquoted = layout.dialect.unquoted(data, starts) & layout.dialect.unquoted(data, ends)
        spans = [span for span, is_outside in zip(spans, unquoted, strict=True) if is_outside]
    if is_last:
        notes = _footnotes(data, layout)
        spans = sorted({span[0]: span for span in [*notes, *spans]}.values())
    pieces = []
    done = 0
    found = LinesFound()
    for start, end, code in spans:
        if code == "commented_rows" and not layout.has_comments:
            is_whole = len(layout.dialect.cells(data[start:end])) == len(layout.header)
            code = "commented_data" if is_whole else code
        if code in COMPLAINTS:
            seen, lines_in = found.get(code) or (0, count_lines(data, start))
            found[code] = seen + 1, lines_in
        if code != "commented_data":
            # An empty line between a CR and an LF would make one line end of two.
            joins = data[start - 1 : start] + data[end : end + 1] == b"\r\n"
            pieces += [data[done:start], b"\r" if joins else b""]
            done = end
    return b"".join([*pieces, data[done:]]) if pieces else data, found


@lru_cache(maxsize=4)
def _pattern(layout: Layout) -> re.Pattern[bytes]:
    """Return a pattern for whole non-data lines, whose groups are named by the warnings' codes."""
    delimiter = re.escape(layout.dialect.delimiter.encode())
    headers = b"|".join(re.escape(line) for line in layout.header_lines)
    sorts = {
        "blank": rb"[ \0\x1a]+|```[^\r\n]*",
        "empty_rows": rb'[ \t"\0\x1a%s]+' % delimiter,
        "repeated_header": rb"(?:\xef\xbb\xbf)?(?:%s)" % headers,
    }
    if not layout.starts_with_hashes:
        sorts["commented_rows"] = COMMENT.encode() + rb"[^\r\n]*"
    choices = b"|".join(b"(?P<%s>%s)" % (code.encode(), text) for code, text in sorts.items())
    return re.compile(rb"[\r\n](?:%s)(?![^\r\n])" % choices)


def _footnotes(data: bytes, layout: Layout) -> list[tuple[int, int, str]]:
    """Return the byte spans of the notes below the table.

    A note has text in its first field alone. The notes start at the first such line that is set off
    by a blank one, or that could not be a row.
    """
    dialect = layout.dialect
    notes: list[tuple[int, int, str]] = []
    is_set_off = False
    for start, end in pairwise(dialect.record_edges(data)[-_MAX_FOOTNOTES:].tolist()):
        line = data[start:end].rstrip(b"\r\n")
        first, *others = cells = dialect.cells(line)
        if is_filler("".join(cells), dialect.delimiter):
            is_set_off = True
            continue
        is_misfit = len(cells) < len(layout.header) or 0 in layout.numeric_places
        if any(map(str.strip, others)) or not is_word(first):
            notes.clear()
        elif notes or is_set_off or (is_misfit and len(first.split()) > 1):
            notes.append((start, start + len(line), "footnotes"))
        is_set_off = False
    return notes
