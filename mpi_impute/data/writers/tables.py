"""One table to one file, a block of rows at a time."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpi_impute.data.columns import Column, Labels
from mpi_impute.data.writers.outputs import atomic_path
from mpi_impute.errors import InputError

Blocks = Iterable[Mapping[str, Column]]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_table_format(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the name must end in .h5, .parquet or .csv, to give the format.")


def write_table(path: str | os.PathLike[str], blocks: Blocks) -> None:
    """Write the blocks in the format that the suffix names."""
    check_table_format(path)
    with atomic_path(path) as temporary:
        _WRITERS[Path(path).suffix.lower()](temporary, blocks)


def _write_hdf5(path: Path, blocks: Blocks) -> None:
    from mpi_impute.data.writers.hdf5 import write_hdf5

    write_hdf5(path, blocks)


def _write_parquet(path: Path, blocks: Blocks) -> None:
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        writer = None
        for table in _arrow_tables(blocks, str):
            writer = writer or stack.enter_context(pq.ParquetWriter(path, table.schema))
            writer.write_table(table)


def _write_csv(path: Path, blocks: Blocks) -> None:
    import pyarrow.csv

    options = pyarrow.csv.WriteOptions(include_header=False)
    with path.open("wb") as file:
        for place, table in enumerate(_arrow_tables(blocks, _inert)):
            if place == 0:
                header = io.StringIO()
                csv.writer(header).writerow(map(_inert, table.column_names))
                file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
            pyarrow.csv.write_csv(table, file, options)


def _inert(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _arrow_tables(blocks: Blocks, spell: Any) -> Iterator[Any]:
    import pyarrow as pa

    def array(column: Column) -> Any:
        if isinstance(column, Labels):
            levels = pa.array([spell(level) for level in column.levels], pa.string())
            return levels.take(pa.array(column.codes, mask=column.codes < 0))
        if column.dtype.itemsize == 1:
            return pa.array(column.astype(np.int8))
        # A column of whole numbers may have a fraction in a later block; the type cannot change.
        return pa.array(column.astype(np.float64, copy=False), mask=np.isnan(column))

    for block in blocks:
        yield pa.table({name: array(column) for name, column in block.items()})


_WRITERS = {
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".parquet": _write_parquet,
    ".csv": _write_csv,
}
