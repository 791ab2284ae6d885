"""A rank's open files: opened when first read, and only a few at a time."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Column, ReadOptions, Source
from mpi_impute.io.readers.fields import FieldTable
from mpi_impute.io.readers.formats import Format, detect
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.parts import Part
from mpi_impute.io.readers.spool import Spool
from mpi_impute.progress import Advance

_MAX_OPEN = 4  # rows are read in order, so few files are in use at once


class OpenSources:
    """The readers that this rank has open. The least recently used is closed first."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._open: dict[str, Source] = {}
        self.spool = Spool()
        self._sheets: dict[str, tuple[Path, list[Notice]]] = {}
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
            text, notices = self._sheet(file)
            options = replace(self._options, delimiter=",", encoding="utf-8")
            part = self._scanned(replace(part, notices=tuple(notices)), text, options, _unreported)
        part = _described(part, self.source(part))
        known = part.kinds.keys() | part.left_out.keys()
        keys = {key.name: key.kind for key in file.keys if key.name not in known}
        return replace(part, kinds=part.kinds | keys)

    def hold(self, source: Source) -> Part:
        """Register a table that is in memory."""
        self._open[source.name] = source
        return _described(Part(source.name, 0, {}), source)

    def read(self, part: Part, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        source = self.source(part)
        if part.n_rows != source.n_rows:
            raise InputError(f"{part.name} has changed while it was being read")
        chunk = source.read([name for name in columns if name in source.kinds], start, stop)
        for key in part.file.keys if part.file else ():
            if key.name in columns and key.name not in chunk:
                chunk[key.name] = key.column(stop - start)
        return chunk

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

    def _sheet(self, file: InputFile) -> tuple[Path, list[Notice]]:
        """This rank's own copy of a sheet as text."""
        if file.name not in self._sheets:
            from mpi_impute.io.readers.sheets import export_sheet

            folder = tempfile.TemporaryDirectory(prefix="mpi-impute-")
            text = Path(self._temporary.enter_context(folder), "sheet.csv")
            self._sheets[file.name] = text, export_sheet(file, text)
        return self._sheets[file.name]

    def _reopen(self, part: Part) -> Any:
        """Open a part with the reader for its format, which is imported only now."""
        file, options = part.file, self._options
        assert file is not None, "a rank can read only its own arrays"
        match part.format:
            case Format.HDF5:
                from mpi_impute.io.readers.hdf5 import open_hdf5

                return open_hdf5(file.path, file.group, part.name, options)
            case Format.PARQUET:
                from mpi_impute.io.readers.parquet import ParquetTable

                return ParquetTable(file.path, part.name, options)
            case Format.DELTA:
                from mpi_impute.io.readers.delta import open_delta

                return open_delta(file, options)
            case Format.ARROW:
                from mpi_impute.io.readers.feather import open_arrow

                return open_arrow(file, options)
            case Format.STATA | Format.SPSS | Format.SAS:
                from mpi_impute.io.readers.labelled import LabelledTable

                return LabelledTable(file, part.format, options, self.spool)

        from mpi_impute.io.readers.delimited.reader import DelimitedTable

        if part.format is Format.SPREADSHEET:
            return DelimitedTable(replace(part.scan, path=self._sheet(file)[0]), self.spool)
        return DelimitedTable(part.scan, self.spool)


def _described(part: Part, source: Source) -> Part:
    part = replace(part, n_rows=source.n_rows, kinds=source.kinds)
    if not isinstance(source, FieldTable):
        return part
    if part.file and hasattr(source, "codebook"):
        part = replace(part, file=replace(part.file, codebook=source.codebook))
    return replace(part, notices=tuple(source.notices), left_out=source.left_out)


def _unreported(n_bytes: float) -> None:
    pass
