"""Excel and OpenDocument workbooks. A sheet is typed by hand, so it is read as CSV text is."""

from __future__ import annotations

import csv
import datetime
from pathlib import Path
from typing import Any

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.readers import names
from mpi_impute.io.readers.formats import library
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.values import spell

# A sheet with this many times the rows of any other is the data; those are notes or a codebook.
_DOMINANCE = 10


def export_sheet(file: InputFile, out: Path) -> list[Notice]:
    """Write the sheet to `out` as UTF-8 text with commas, each row on the line of its number."""
    calamine = library("python_calamine", f"{file.name} is a spreadsheet")
    try:
        with file.path.open("rb") as stored, calamine.load_workbook(stored) as book:
            sheet, notices = _choose(calamine, book, file)
            with out.open("w", encoding="utf-8", newline="") as text:
                csv.writer(text).writerows(map(_spelt, row) for row in sheet.iter_rows())
    except calamine.PasswordError:
        raise InputError(f"{file.name} has a password; save a copy without one") from None
    except BaseException as error:
        # A panic in the library's Rust code arrives as a class that cannot be imported.
        if isinstance(error, calamine.CalamineError) or type(error).__name__ == "PanicException":
            raise InputError(f"{file.name} is a damaged workbook, or none ({error})") from None
        raise
    return notices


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
            f"name one, as in '{file.path}:{longest.name}'"
        )
    skipped = names.listed(sheet.name for sheet in rest)
    message = f"In {file.name}, the sheet {longest.name!r} is read, and not {skipped}."
    return longest, [Notice("skipped_sheets", message)]


def _spelt(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.splitlines())
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        cell /= datetime.timedelta(days=1)
    return spell(cell) if isinstance(cell, float) and abs(cell) < 2**53 else str(cell)
