"""Delta Lake tables: the Parquet files that the table's log lists for its latest version."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
import pyarrow as pa

from mpi_impute.arrays import Ints
from mpi_impute.errors import InputError
from mpi_impute.io.columns import Labels
from mpi_impute.io.readers import arrow, names
from mpi_impute.io.readers.fields import Field, Fields, FieldTable, faulty
from mpi_impute.io.readers.formats import library
from mpi_impute.io.readers.input_file import DeltaView, InputFile
from mpi_impute.io.readers.parquet import ParquetTable

_STORED_NAME = b"delta.columnMapping.physicalName"
_STORED_ID = b"delta.columnMapping.id"


def live_files(root: Path) -> dict[Path, DeltaView]:
    """Return the files of the table's latest version, whatever their names, by resolved path."""
    deltalake = library("deltalake", f"{root} is a Delta table")
    try:
        table = deltalake.DeltaTable(root.resolve())
        schema = pa.schema(table.schema().to_arrow())
        metadata = table.metadata()
        wanted = ["path", "partition"] if metadata.partition_columns else ["path"]
        actions = pa.table(table.get_add_actions()).select(wanted).to_pylist()
        has_deletions = "deletionVectors" in (table.protocol().reader_features or ())
        deleted = _deleted_rows(table) if has_deletions else {}
    except Exception as error:  # the library's own classes cover only some of what it raises
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{root} is a Delta table whose log cannot be read ({cause})") from None
    if not actions:
        raise InputError(f"{root} is a Delta table that has no rows")
    is_by_id = metadata.configuration.get("delta.columnMapping.mode") == "id"
    views = {}
    for action in actions:
        path = (root / _local(action["path"])).resolve()
        if not path.is_file():
            raise InputError(f"{root} is a Delta table whose file {path} is gone")
        views[path] = DeltaView(schema, is_by_id, action.get("partition") or {}, deleted.get(path))
    return views


def open_delta(file: InputFile) -> FieldTable:
    """Open one of the files, with the table's names and types and without its deleted rows."""
    view = file.delta
    assert view is not None
    parquet = ParquetTable(file.path, file.name)
    deleted = np.empty(0, np.int64) if view.deleted is None else view.deleted
    n_rows = parquet.n_rows - len(deleted)
    kept_before = deleted - np.arange(len(deleted))
    fields: Fields = []
    for column in view.schema:
        what = f"{file.name}: column {column.name!r}"
        stored = None if column.name in view.partition else _stored_name(column, view, parquet)
        if view.is_mapped_by_id and not parquet.names_by_id:
            field = faulty(f"{what} is mapped by its field id, and the file has no ids")
        elif stored is None:  # a column that was added later is in none of the older files
            value = pa.scalar(view.partition.get(column.name)).cast(column.type)
            field = arrow.field(column.type, partial(_repeated, value), what, n_rows)
        else:
            field = _as_in_table(parquet, stored, column, kept_before)
        fields.append((column.name, field))
    return FieldTable(file.name, n_rows, fields, parquet.close)


def _stored_name(column: Any, view: DeltaView, parquet: ParquetTable) -> str | None:
    """Return the file's name for one of the table's columns, or None if the file lacks it."""
    mapping = column.metadata or {}
    if view.is_mapped_by_id and _STORED_ID in mapping:
        return parquet.names_by_id.get(int(mapping[_STORED_ID]))
    return names.match(mapping.get(_STORED_NAME, b"").decode() or column.name, parquet.all_fields)


def _repeated(value: Any, start: int, stop: int) -> Any:
    return pa.repeat(value, stop - start)


def _as_in_table(parquet: ParquetTable, stored: str, column: Any, kept_before: Ints) -> Field:
    """Return a file's column without its deleted rows, and with the type that the log declares."""
    field = parquet.all_fields[stored]

    def read(start: int, stop: int) -> Any:
        return parquet.read([stored], start, stop)[stored]

    def verbatim(start: int, stop: int) -> Any:
        with suppress(pa.ArrowException):
            return field.verbatim and _kept_rows(field.verbatim, kept_before, start, stop).cast(
                column.type
            )
        return None

    declared = arrow.column_type(column.type)
    return replace(
        field,
        type=declared if declared.kind is field.type.kind and not field.type.levels else field.type,
        fetch=partial(_kept_rows, read, kept_before),
        verbatim=verbatim,
        unusable=field.unusable and field.unusable.replace(repr(stored), repr(column.name)),
    )


def _local(uri: str) -> Path:
    return Path(unquote(urlsplit(uri).path if uri.startswith("file:") else uri))


def _deleted_rows(table: Any) -> dict[Path, Ints]:
    deleted: dict[Path, Ints] = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, keep in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            deleted[_local(uri).resolve()] = np.flatnonzero(~np.asarray(keep.values))
    return deleted


def _kept_rows(fetch: Callable[[int, int], Any], kept_before: Ints, start: int, stop: int) -> Any:
    """Fetch rows as they are numbered without the deleted ones.

    `kept_before` counts, for each deleted row, the rows above it that remain.
    """
    if not len(kept_before):
        return fetch(start, stop)
    rows = np.arange(start, stop)
    rows += np.searchsorted(kept_before, rows, side="right")
    chunk = fetch(int(rows[0]), int(rows[-1]) + 1)
    rows -= rows[0]
    if isinstance(chunk, Labels):
        return Labels(chunk.codes[rows], chunk.levels)
    return chunk[rows] if isinstance(chunk, np.ndarray) else arrow.take(chunk, rows)
