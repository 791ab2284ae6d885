"""A rank's open files: opened when first read, and only a few at a time."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import ColumnType, Kind
from mpi_impute.io.columns import Column, Labels, ReadOptions, Source
from mpi_impute.io.readers import names
from mpi_impute.io.readers.fields import FieldTable
from mpi_impute.io.readers.formats import Format, detect
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.schema import Part
from mpi_impute.io.readers.spool import Spool
from mpi_impute.io.readers.values import EXACT_INTEGERS
from mpi_impute.progress import Advance

if TYPE_CHECKING:
    from mpi_impute.io.readers.sheets import ExportedSheet

_LOOK_ROWS = 16_384
_MAX_OPEN = 4  # rows are read in order, so few files are in use at once


class OpenSources:
    """The readers that this rank has open. The least recently used is closed first."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._open: dict[str, Source] = {}
        self.spool = Spool()
        self._sheets: dict[str, ExportedSheet] = {}
        self._temporary = ExitStack()

    def describe(self, file: InputFile, advance: Advance, scan: Any = None) -> Part:
        """Open a file and return its columns. A text file that has no `scan` yet is scanned now."""
        kind = Format.DELTA if file.delta else detect(file.path, file.name)
        part = Part(file.name, 0, {}, file, kind)
        if file.group and kind not in (Format.HDF5, Format.SPREADSHEET):
            raise InputError(
                f"{file.name} names a group or sheet, but {file.path} is not HDF5 or a workbook"
            )
        if scan is not None:
            part = replace(part, scan=scan, notices=scan.notices)
        elif kind is Format.CSV:
            part = self._scanned(part, file.path, self._options, advance)
        else:
            advance(file.path.stat().st_size)
        if kind is Format.SPREADSHEET:
            sheet = self._sheet(file)
            options = replace(
                self._options, delimiter=",", encoding="utf-8", decimal=sheet.decimal_mark
            )
            part = replace(part, notices=tuple(sheet.notices))
            part = self._scanned(part, sheet.path, options, _unreported)
        part = _described(part, self.source(part))
        known = part.types.keys() | part.left_out.keys()
        keys = {key.name: key.type for key in file.keys if key.name not in known}
        return self._with_digits(replace(part, types=part.types | keys))

    def hold(self, source: Source) -> Part:
        """Register a table that is in memory."""
        self._open[source.name] = source
        return self._with_digits(_described(Part(source.name, 0, {}), source))

    def read(self, part: Part, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        """Return rows of a part as they are stored. It may stop early, and not alike in all."""
        source = self.source(part)
        if part.n_rows != source.n_rows:
            raise InputError(f"{part.name} has changed while it was being read")
        stored = [name for name in columns if name in source.types]
        digits = [name for name in stored if part.types[name].is_digits]
        chunk = source.read([name for name in stored if name not in digits], start, stop)
        if digits:
            from mpi_impute.io.readers.arrow import as_digits

            exact = source.verbatim(start, stop, digits)
            chunk |= {name: as_digits(array) for name, array in exact.items()}
        for key in part.file.keys if part.file else ():
            if key.name in columns and key.name not in chunk:
                chunk[key.name] = key.column(stop - start)
        return chunk

    def verbatim(
        self, part: Part, columns: Sequence[str] | None, start: int, stop: int
    ) -> dict[str, Any]:
        """Return `Source.verbatim` of a part, with its keys. All the arrays are equally long."""
        source = self.source(part)
        stored = columns and [name for name in columns if name in source.types]
        arrays = source.verbatim(start, stop, stored)
        n_rows = min(map(len, arrays.values()), default=stop - start)
        for key in part.file.keys if part.file else ():
            is_wanted = key.name not in source.types and (columns is None or key.name in columns)
            if is_wanted and (array := key.verbatim(n_rows)) is not None:
                arrays[key.name] = array
        return arrays

    def chunks(self, part: Part, column: str) -> Iterator[Column]:
        """Yield all of one stored column, a little at a time."""
        start = 0
        while start < part.n_rows:
            chunk = self.read(part, [column], start, min(start + _LOOK_ROWS, part.n_rows))[column]
            start += len(chunk)
            yield chunk

    def _with_digits(self, part: Part) -> Part:
        """Make text of the keys that are integers and would be rounded on their way as doubles."""
        options = self._options
        keys = set(part.types) if options.keeps_digits else set()
        keys -= names.matching(options.numeric, part.types)
        types = dict(part.types)
        for name in keys | names.categorical_columns(options, part.types):
            with suppress(InputError):  # which is raised again if the column is used
                if self._loses_digits(part, name):
                    types[name] = ColumnType(Kind.TEXT, is_digits=True)
        return replace(part, types=types)

    def _loses_digits(self, part: Part, name: str) -> bool:
        """Long integers survive only as int64, so not beside a missing value or past 2**63."""
        own = part.types[name]
        if own.kind is not Kind.NUMBER or not (own.is_integer or own.is_inferred) or own.codes:
            return False
        source = self.source(part)
        if name not in source.types:  # It is a key in the names of folders.
            return False
        if isinstance(source, FieldTable) and not source.may_exceed(name, EXACT_INTEGERS):
            return False
        for number, chunk in enumerate(self.chunks(part, name)):
            if isinstance(chunk, Labels):
                return False
            if number == 0 and not (np.abs(chunk, dtype=np.float64) >= EXACT_INTEGERS).any():
                return False  # keys are long from the first rows on
            if chunk.dtype.kind == "f" or chunk.max() >= 2**63:
                from mpi_impute.io.readers.arrow import are_digits

                exact = source.verbatim(0, min(_LOOK_ROWS, part.n_rows), [name])
                return name in exact and are_digits(exact[name])
        return False

    def source(self, part: Part) -> Source:
        source = self._open.pop(part.name, None) or self._reopen(part)
        self._open[part.name] = source
        if len(self._open) > _MAX_OPEN:
            self._open.pop(next(iter(self._open))).close()
        return source

    def keep_only(self, part: Part, rows: range) -> None:
        """Release what is cached for the part's other rows."""
        if part.scan is not None:
            part.scan.keep_only(rows, self.spool)
        if not rows and part.file is not None and part.name in self._open:
            self._open.pop(part.name).close()

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()
        self.spool.close()
        self._temporary.close()

    def _scanned(self, part: Part, path: Path, options: ReadOptions, advance: Advance) -> Part:
        from mpi_impute.io.readers.delimited.scan import scan_file

        scan = scan_file(path, part.name, options, self.spool, advance)
        return replace(part, scan=scan, notices=(*part.notices, *scan.notices))

    def _sheet(self, file: InputFile) -> ExportedSheet:
        """Return this rank's own copy of a sheet as text."""
        if file.name not in self._sheets:
            from mpi_impute.io.readers.sheets import export_sheet

            folder = tempfile.TemporaryDirectory(prefix="mpi-impute-")
            text = Path(self._temporary.enter_context(folder), "sheet.csv")
            self._sheets[file.name] = export_sheet(file, text, self._options.decimal_mark)
        return self._sheets[file.name]

    def _reopen(self, part: Part) -> Any:
        """Open a part with the reader for its format, which is imported only now."""
        file, options = part.file, self._options
        assert file is not None, "a rank can read only its own arrays"
        match part.format:
            case Format.HDF5:
                from mpi_impute.io.readers.hdf5 import open_hdf5

                return open_hdf5(file.path, file.group, part.name)
            case Format.PARQUET:
                from mpi_impute.io.readers.parquet import ParquetTable

                return ParquetTable(file.path, part.name)
            case Format.DELTA:
                from mpi_impute.io.readers.delta import open_delta

                return open_delta(file)
            case Format.ARROW:
                from mpi_impute.io.readers.feather import open_arrow

                return open_arrow(file)
            case Format.STATA | Format.SPSS | Format.SAS:
                from mpi_impute.io.readers.labelled import LabelledTable

                return LabelledTable(file, part.format, options, self.spool)

        from mpi_impute.io.readers.delimited.reader import DelimitedTable

        if part.format is Format.SPREADSHEET:
            return DelimitedTable(replace(part.scan, path=self._sheet(file).path), self.spool)
        return DelimitedTable(part.scan, self.spool)


def _described(part: Part, source: Source) -> Part:
    part = replace(part, n_rows=source.n_rows, types=source.types)
    if not isinstance(source, FieldTable):
        return part
    if part.file and hasattr(source, "codebook"):
        part = replace(part, file=replace(part.file, codebook=source.codebook))
    unusable = tuple(name for name in source.all_fields if name not in source.types)
    return replace(part, notices=tuple(source.notices), left_out=source.left_out, unusable=unusable)


def _unreported(n_bytes: float) -> None:
    pass
