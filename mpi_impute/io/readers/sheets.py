"""Excel and OpenDocument workbooks.

People type into sheets, so the rules for a CSV file's titles, headers and stray words apply, and
a sheet is handed to that reader as text. A cell that is a number must not be guessed at again on
the way, so the decimal mark is settled here, from the cells of text alone.
"""

from __future__ import annotations

import csv
import datetime
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.readers import arrow, names
from mpi_impute.io.readers.formats import library
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.text_parsing import numbers
from mpi_impute.io.readers.text_parsing.tally import decimal_mark_votes
from mpi_impute.io.readers.values import EXACT_INTEGERS, MISSING_SPELLINGS, spell
from mpi_impute.phrases import flag, for_shell

# A sheet with this many times the rows of any other is the data; those are notes or a codebook.
_DOMINANCE = 10
# A formula's cell in a sheet's XML: its attributes, and the value that was saved, if any.
_FORMULA = re.compile(rb"<c ([^>]*)(?<!/)><f\b(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v>([^<]*))?")
_ODS_MERGE = re.compile(rb'number-rows-spanned="(?!1")')


@dataclass(frozen=True, slots=True)
class ExportedSheet:
    """A sheet as UTF-8 text with commas, each row on the line of its number."""

    path: Path
    decimal_mark: str
    notices: list[Notice]


def export_sheet(file: InputFile, out: Path, decimal_mark: str | None) -> ExportedSheet:
    """Write the sheet to `out`. `decimal_mark` is the user's, and is about the cells of text."""
    calamine = library("python_calamine", f"{file.name} is a spreadsheet")
    try:
        with file.path.open("rb") as stored, calamine.load_workbook(stored) as book:
            sheet, notices = _choose(calamine, book, file)
            merges = [(a, b) for a, b in sheet.merged_cell_ranges or () if b[0] > a[0]]
            texts = _write(_filled_down(sheet, merges), out, decimal_mark or ".")
            if decimal_mark is None:
                decimal_mark, warnings = _decimal_mark(texts, file)
                notices += warnings
                if decimal_mark != ".":
                    _write(_filled_down(sheet, merges), out, decimal_mark)
    except calamine.PasswordError:
        raise InputError(f"{file.name} has a password; save a copy without one") from None
    except BaseException as error:
        # A panic in the library's Rust code arrives as a class that cannot be imported.
        if isinstance(error, calamine.CalamineError) or type(error).__name__ == "PanicException":
            raise InputError(
                f"{file.name} is a damaged workbook, or one in an unusual layout ({error}); if a "
                "spreadsheet program opens it, save it again from there"
            ) from None
        raise
    if merges:
        message = (
            f"In {file.name}, the value of a cell that is merged over several rows is read in each "
            f"of them (first in row {min(merges)[0][0] + 1})."
        )
        notices.append(Notice("merged_cells", message))
    return ExportedSheet(out, decimal_mark, notices + _unread_in_xml(file, sheet.name))


def _write(rows: Iterable[list[Any]], out: Path, decimal_mark: str) -> list[Counter[str]]:
    """Write the rows, and return the counts of each column's cells of text."""
    texts: defaultdict[int, Counter[str]] = defaultdict(Counter)
    with out.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for row in rows:
            for place, cell in enumerate(row):
                if type(cell) is float and decimal_mark == ".":
                    if cell.is_integer() and abs(cell) < EXACT_INTEGERS:
                        row[place] = int(cell)
                elif type(cell) is str:
                    texts[place][cell] += 1
                    row[place] = " ".join(cell.splitlines())
                else:
                    row[place] = _spelt(cell, decimal_mark)
            writer.writerow(row)
    return list(texts.values())


def _decimal_mark(columns: list[Counter[str]], file: InputFile) -> tuple[str, list[Notice]]:
    """Return the mark that most numbers in cells of text prove, or else a point."""
    votes = Counter[str]()
    has_commas = False
    for column in columns:
        present = [text for text in column if names.fold(text) not in MISSING_SPELLINGS]
        texts = arrow.trimmed(arrow.strings(present))
        counts = np.array([column[text] for text in present], np.int64)
        votes.update(decimal_mark_votes(texts, counts))
        has_commas |= bool(np.any(numbers.readable(texts, ".") & numbers.matching(texts, ",")))
    if votes or not has_commas:
        return max(votes, key=votes.__getitem__, default="."), []
    message = (
        f"In {file.name}, the commas in numbers that are typed as text are read as separating "
        f"thousands; if they are decimal marks, give {flag('decimal', 'comma')}."
    )
    return ".", [Notice("thousands", message)]


def _filled_down(sheet: Any, merges: list[Any]) -> Iterator[list[Any]]:
    """Yield the rows, with the value of each merged range repeated down its first column."""
    first_column = sheet.start[1]
    last_rows = {(top, left - first_column): bottom for (top, left), (bottom, _) in merges}
    starting: dict[int, list[int]] = {}
    for top, place in last_rows:
        starting.setdefault(top, []).append(place)
    carried: dict[int, tuple[Any, int]] = {}  # by column: the value, and its last row
    for number, row in enumerate(sheet.iter_rows()):
        for place in starting.get(number, ()):
            if 0 <= place < len(row):
                carried[place] = row[place], last_rows[number, place]
        for place, (value, last_row) in carried.items():
            if number <= last_row:
                row[place] = value
        yield row


def _unread_in_xml(file: InputFile, sheet: str) -> list[Notice]:
    """Warn of what the library passes over: formulas without values, and OpenDocument's merges."""
    with (
        suppress(zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError),
        zipfile.ZipFile(file.path) as archive,
    ):
        if "content.xml" not in archive.namelist():
            return _unsaved_formulas(archive, file, sheet)
        if _ODS_MERGE.search(archive.read("content.xml")):
            message = (
                f"{file.path} has cells that are merged over several rows, and each is read in its "
                "first row alone; to have it read in all of them, save the workbook as .xlsx."
            )
            return [Notice("merged_cells", message)]
    return []


def _unsaved_formulas(archive: zipfile.ZipFile, file: InputFile, sheet: str) -> list[Notice]:
    """A script that writes a formula saves no value for it, or 0 with a request to recalculate."""
    workbook = archive.read("xl/workbook.xml")
    entries = ElementTree.fromstring(workbook).iterfind(".//{*}sheet")
    entry = next(entry for entry in entries if entry.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    text = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    formulas = _FORMULA.findall(text) if b"</f>" in text else []
    unsaved = [cell for cell, value in formulas if not value and b't="str"' not in cell]
    reading = "missing"
    if b'fullCalcOnLoad="1"' in workbook and all(value == b"0" for _, value in formulas):
        unsaved, reading = [cell for cell, _ in formulas], "0"
    if not unsaved:
        return []
    first = re.search(rb'\br="(\w+)"', unsaved[0])
    place = f", from {first[1].decode()}" if first else ""
    message = (
        f"In {file.name}, formulas that have no saved value are read as {reading} "
        f"({len(unsaved):,}{place}); open the workbook in a spreadsheet program, and save it again."
    )
    return [Notice("unsaved_formulas", message)]


def _choose(calamine: Any, book: Any, file: InputFile) -> tuple[Any, list[Notice]]:
    wanted = (file.group or "").strip("/")
    if wanted:
        if (title := names.match(wanted, book.sheet_names)) is None:
            others = names.listed(book.sheet_names)
            raise InputError(f"{file.path} has no sheet {wanted!r}; its sheets are {others}")
        titles = [title]
    else:
        shown = calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible
        titles = [
            sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == shown
        ]
    filled = [sheet for sheet in map(book.get_sheet_by_name, titles) if sheet.height]
    if not filled:
        raise InputError(f"{file.name} is empty")
    longest, *rest = sorted(filled, key=lambda sheet: -sheet.height)
    if not rest:
        return longest, []
    if longest.height < _DOMINANCE * rest[0].height:
        raise InputError(
            f"{file.name} holds several sheets: {names.listed(sheet.name for sheet in filled)}; "
            f"name one, as in {for_shell(f'{file.path}:{longest.name}')}"
        )
    skipped = names.listed(sheet.name for sheet in rest)
    message = f"In {file.name}, the sheet {longest.name!r} is read, and not {skipped}."
    return longest, [Notice("skipped_sheets", message)]


def _spelt(cell: Any, decimal_mark: str) -> str:
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        cell /= datetime.timedelta(days=1)
    if not isinstance(cell, float):
        return str(cell)
    return (spell(cell) if abs(cell) < EXACT_INTEGERS else repr(cell)).replace(".", decimal_mark)
