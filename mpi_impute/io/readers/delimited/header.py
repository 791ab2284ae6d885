"""Finding the header among a file's first records, and any subheadings below it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from mpi_impute.io.readers import names
from mpi_impute.io.readers.delimited.dialect import Record
from mpi_impute.io.readers.values import MISSING_SPELLINGS

# The parser leaves quotes in place after a space, and in the ="007" that is meant for Excel.
PADDED_QUOTES = r'^(?: +|=)"(.*)" *$'
MAX_SUBHEADINGS = 3  # survey tools write up to two, and data loggers three
_NUMBER_OR_DATE = re.compile(r"[-+−($€£]*[.,]?\d[-+\d.,:/ \xa0'%)eET]*")
_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")


def is_word(cell: str) -> bool:
    """Whether a cell is text: neither missing, nor a number, nor a date."""
    return names.fold(cell) not in MISSING_SPELLINGS and not looks_numeric(cell)


def looks_numeric(cell: str) -> bool:
    """Whether a cell looks like a number or a date, by a quick and loose test."""
    return _NUMBER_OR_DATE.fullmatch(cell.strip()) is not None


@dataclass(frozen=True, slots=True)
class BodySample:
    """The columns of the later half of the sample, which is surely data.

    `used` lists the positions that hold any value, `numeric` those that hold mostly numbers or
    dates, and `repeating` those whose values occur twice on average.
    """

    cells: list[tuple[str, ...]]
    used: list[int]
    numeric: list[int]
    repeating: list[int]

    @classmethod
    def of(cls, sample: list[Record], width: int) -> BodySample:
        body = [record.cells for record in sample if len(record.cells) == width]
        cells = list(zip(*body[len(body) // 2 :], strict=True))
        used = [place for place, column in enumerate(cells) if any(map(str.strip, column))]
        numeric = [
            place
            for place in used
            if sum(map(looks_numeric, cells[place][-20:])) > sum(map(is_word, cells[place][-20:]))
        ]
        repeating = [place for place in used if 2 * len(set(cells[place])) <= len(cells[place])]
        return cls(cells, used, numeric, repeating)


def _are_years(cells: list[str]) -> bool:
    """Whether the cells are the headings of a table with a column for each year."""
    years = [int(cell) for cell in cells if re.fullmatch(r" *(19|20)\d\d *", cell)]
    steps = [later - earlier for earlier, later in pairwise(years)]
    are_in_order = any(all(0 < sign * step <= 10 for step in steps) for sign in (1, -1))
    return len(years) == len(cells) > 1 and are_in_order


def _are_names(cells: list[str], columns: BodySample) -> bool:
    """Whether a first line of numbers is a header all the same."""
    filled = [cell for cell in cells if cell]
    is_numbering = filled == [*map(str, range(len(filled)))]  # pandas' names where there are none
    headings = [cells[place] for place in columns.numeric if place or cells[0]]
    return (is_numbering and len(filled) >= max(2, len(cells) - 1)) or _are_years(headings)


def find_header(
    sample: list[Record], columns: BodySample, named: Sequence[str]
) -> tuple[int, list[str] | None]:
    """Return the header's place in the sample and its cells, which are None if there is none.

    The header is the first record that names every column in use, except perhaps the first. Failing
    that, it is the fullest record of words above the data. `named` holds the names that the user
    typed, which settle doubtful cases.
    """
    width = len(columns.cells)
    used, numeric = columns.used, columns.numeric
    partial: list[tuple[int, list[str]]] = []
    for at, record in enumerate(sample):
        cells = _aligned(record, at == 0, columns)
        if cells is None or _is_preamble(sample[at:], numeric):
            continue
        n_numbers = sum(looks_numeric(cells[place]) for place in numeric)
        words = sum(is_word(cells[place]) for place in numeric)
        is_data = n_numbers > words if partial else n_numbers > 0 == words
        if not partial and (_are_names(cells, columns) or _has_any(named, cells)):
            is_data = False
        if not all(cells[place].strip() for place in used if place or width == 1):
            if not (is_data and 2 * record.filled > len(used) > 3):
                partial.append((at, cells))
                continue
        elif not is_data:  # unless the names that the user knows are in the line above
            above = partial[-1] if partial else (at, cells)
            return above if _has_any(named, above[1]) > _has_any(named, cells) else (at, cells)
        break
    worded = [
        pair for pair in partial if not any(looks_numeric(pair[1][place]) for place in numeric)
    ]
    best = max(worded, key=lambda pair: sample[pair[0]].filled, default=None)
    return best if best is not None and 2 * sample[best[0]].filled >= len(used) else (0, None)


def _has_any(named: Sequence[str], cells: list[str]) -> bool:
    return not {*map(names.fold, cells)}.isdisjoint(map(names.fold, named))


def _is_preamble(records: list[Record], numeric: list[int]) -> bool:
    """Whether the first record is a comment above a line that could be the header."""
    if not re.match("#.", records[0].cells[0]):
        return False
    cells = next((r.cells for r in records if not r.cells[0].startswith("#")), [])
    return bool(numeric) and all(at < len(cells) and is_word(cells[at]) for at in numeric)


def _aligned(record: Record, is_first: bool, columns: BodySample) -> list[str] | None:
    """Return the record's cells over the data's columns, or None if it cannot be their header."""
    cells, width = record.cells, len(columns.cells)
    if cells[0] == "#" and len(cells) == width + 1:  # NumPy's savetxt makes the header a comment
        return cells[1:]
    if len(cells) >= width:
        return None if any(map(str.strip, cells[width:])) else cells[:width]
    if len(cells) > max(columns.used, default=0):  # only the data end in a delimiter
        return cells + [""] * (width - len(cells))
    # R's write.table gives its row names no heading.
    first = columns.cells[0]
    is_short_by_one = len(cells) == width - 1 > 1 and is_first
    return ["", *cells] if is_short_by_one and len(set(first)) == len(first) else None


def count_subheadings(below: list[Record], columns: BodySample) -> int:
    """Count the records under the header that hold the questions' wording, units or types.

    Such a record has no number where the data do, and several words that its columns never repeat.
    """
    width = len(columns.cells)
    informative = {*columns.numeric, *columns.repeating}
    for at, record in enumerate(below[:MAX_SUBHEADINGS]):
        if len(record.cells) != width:
            return at
        later = [other.cells for other in below[at + 1 :] if len(other.cells) == width]
        data = [row for row in later if any(looks_numeric(row[place]) for place in columns.numeric)]
        words = [place for place in informative if is_word(record.cells[place])]
        if (
            len(words) < min(2, record.filled)
            or set(words).isdisjoint(columns.numeric)
            or any(looks_numeric(record.cells[place]) for place in informative)
            or any(_recurs(record.cells[place], {row[place] for row in data}) for place in words)
        ):
            return at
    return min(len(below), MAX_SUBHEADINGS)


def _recurs(word: str, later: set[str]) -> bool:
    """Whether a word occurs among a column's later values.

    A tick box is excepted: its column has one answer, which is also its subheading.
    """
    return word in later and later != {word, ""}


def clean_names(cells: list[str]) -> tuple[str, ...]:
    """Trim the headings. pandas' name for a saved index becomes the empty name."""
    header = [names.trim(re.sub(PADDED_QUOTES, r"\1", cell)) for cell in cells]
    header[0] = header[0].removeprefix("# ")
    return tuple("" if _PANDAS_INDEX.fullmatch(cell) else cell for cell in header)
