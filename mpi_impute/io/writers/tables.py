"""Writing one table to one file, a block of rows at a time."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.readers.formats import FORMAT_VERSION
from mpi_impute.io.writers.atomic import atomic_path

Blocks = Iterable[Mapping[str, Any]]  # of NumPy arrays, Labels or Arrow arrays

_SUFFIXES = ".h5", ".hdf5", ".parquet", ".csv"


def check_table_format(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in .h5, .parquet or .csv, to give the format")


def write_table(
    path: str | os.PathLike[str],
    blocks: Blocks,
    n_rows: int,
    roles: Mapping[str, Kind] | None = None,
    overwrite: bool = True,
) -> None:
    """Write the blocks, `n_rows` in all, in the format that the suffix names.

    `roles` names the row names and markers among the columns, for a format that can mark them.
    """
    check_table_format(path)
    with atomic_path(path, overwrite) as temporary:
        match Path(path).suffix.lower():
            case ".csv":
                from mpi_impute.io.writers.csv_text import write_csv

                write_csv(temporary, _arrow_tables(blocks))
            case ".parquet":
                _write_parquet(temporary, blocks)
            case _:
                from mpi_impute.io.writers.hdf5 import write_hdf5

                types = {name: ColumnType(kind) for name, kind in (roles or {}).items()}
                write_hdf5(temporary, (_as_columns(b, types) for b in blocks), types, n_rows)


def to_arrow(column: Any) -> Any:
    """Convert a column to an Arrow array, in which NaN and a code of -1 are null."""
    import pyarrow as pa

    if isinstance(column, Labels):
        from mpi_impute.io.readers.arrow import strings

        levels = strings(column.levels).cast(pa.string())
        return levels.take(_from_numbers(column.codes, column.codes < 0))
    if not isinstance(column, np.ndarray):
        return column
    if column.dtype.kind in "iuf" and column.dtype.isnative:
        return _from_numbers(column, np.isnan(column))
    return pa.array(column, from_pandas=True)


def _from_numbers(values: Any, is_null: Any) -> Any:
    """As `pyarrow.array`, which would import pandas at a cost of half a second on every rank."""
    import pyarrow as pa

    validity = pa.py_buffer(np.packbits(~is_null, bitorder="little")) if is_null.any() else None
    buffers = [validity, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _write_parquet(path: Path, blocks: Blocks) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        writer = None
        for table in _arrow_tables(blocks):
            if writer is None:
                schema = table.schema.with_metadata({"format_version": str(FORMAT_VERSION)})
                repetitive = [own.name for own in schema if not pa.types.is_floating(own.type)]
                writer = stack.enter_context(
                    pq.ParquetWriter(path, schema, use_dictionary=repetitive)
                )
            writer.write_table(table)


def _arrow_tables(blocks: Blocks) -> Iterator[Any]:
    import pyarrow as pa

    for block in blocks:
        yield pa.table({name: to_arrow(values) for name, values in block.items()})


def _as_columns(block: Mapping[str, Any], types: dict[str, ColumnType]) -> dict[str, Column]:
    """Convert a block's Arrow arrays to columns, and note their types in `types`."""
    columns = dict(block)
    for name, values in block.items():
        if not isinstance(values, np.ndarray | Labels):
            from mpi_impute.io.readers import arrow

            field = arrow.field(values.type, values.slice, f"column {name!r}", len(values))
            columns[name] = field.fetch(0, len(values))
            types.setdefault(name, field.type)
    return columns
