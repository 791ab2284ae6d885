"""Delta Lake tables: the Parquet files that the table's log lists for its latest version."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
import pyarrow as pa

from mpi_impute.arrays import Ints
from mpi_impute.errors import InputError
from mpi_impute.io.columns import Column, Labels, ReadOptions
from mpi_impute.io.readers import names
from mpi_impute.io.readers.fields import Field, Fields, FieldTable, unusable
from mpi_impute.io.readers.formats import library
from mpi_impute.io.readers.input_file import DeltaView, InputFile, Key
from mpi_impute.io.readers.parquet import ParquetTable

_STORED_NAME = b"delta.columnMapping.physicalName"


def live_files(root: Path, candidates: list[InputFile]) -> list[InputFile]:
    """Return the candidates that are current, with their partition values and deleted rows."""
    deltalake = library("deltalake", f"{root} is a Delta table")
    try:
        table = deltalake.DeltaTable(root.resolve())
        schema = pa.schema(table.schema().to_arrow())
        wanted = ["path", "partition"] if table.metadata().partition_columns else ["path"]
        actions = pa.table(table.get_add_actions()).select(wanted).to_pylist()
        has_deletions = "deletionVectors" in (table.protocol().reader_features or ())
        deleted = _deleted_rows(table) if has_deletions else {}
    except Exception as error:  # the library's own classes cover only some of what it raises
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{root} is a Delta table whose log cannot be read ({cause})") from None
    columns = tuple(
        (column.name, (column.metadata or {}).get(_STORED_NAME, b"").decode() or column.name)
        for column in schema
    )
    given = {file.path.resolve(): file for file in candidates}
    files = []
    for action in actions:
        path = (root / _local(action["path"])).resolve()
        if not path.is_file():
            raise InputError(f"{root} is a Delta table whose file {path} is gone")
        if not path.is_relative_to(root.resolve()):
            given[path] = InputFile(path)  # a shallow clone has files in the table that it copies
        if path in given:
            # A column that was added later is in none of the older files.
            values = dict.fromkeys(schema.names) | (action.get("partition") or {})
            keys = tuple(Key(name, "" if v is None else str(v)) for name, v in values.items())
            view = DeltaView(columns, deleted.get(path))
            files.append(replace(given[path], keys=keys, delta=view))
    return files


def open_delta(file: InputFile, options: ReadOptions) -> FieldTable:
    """Open one of the files, with the table's column names and without its deleted rows."""
    assert file.delta is not None
    stored_as = dict(file.delta.columns)

    def renamed(typed: str) -> str:
        return stored_as[name] if (name := names.match(typed, stored_as)) else typed

    missing = {renamed(typed): codes for typed, codes in options.missing.items()}
    own = replace(options, missing=missing, categorical=tuple(map(renamed, options.categorical)))
    parquet = ParquetTable(file.path, file.name, own)
    deleted = np.empty(0, np.int64) if file.delta.deleted is None else file.delta.deleted
    kept_before = deleted - np.arange(len(deleted))
    fields: Fields = []
    for name, stored in stored_as.items():
        if (stored := names.trim(stored)) in parquet.kinds:
            fetch = partial(_kept_rows, parquet, stored, kept_before)
            fields.append((name, Field(parquet.kinds[stored], fetch, stored in parquet.plain_text)))
        elif stored in parquet.left_out:
            fields.append((name, unusable(parquet.left_out[stored].replace(stored, name))))
    return FieldTable(file.name, parquet.n_rows - len(deleted), fields, options, parquet.close)


def _local(uri: str) -> Path:
    return Path(unquote(urlsplit(uri).path if uri.startswith("file:") else uri))


def _deleted_rows(table: Any) -> dict[Path, Ints]:
    deleted: dict[Path, Ints] = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, keep in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            deleted[_local(uri).resolve()] = np.flatnonzero(~np.asarray(keep.values))
    return deleted


def _kept_rows(parquet: FieldTable, name: str, kept_before: Ints, start: int, stop: int) -> Column:
    """Read rows as numbered without the deleted ones.

    `kept_before` counts, for each deleted row, the rows above it that remain.
    """
    if not len(kept_before):
        return parquet.read([name], start, stop)[name]
    rows = np.arange(start, stop)
    rows += np.searchsorted(kept_before, rows, side="right")
    chunk = parquet.read([name], int(rows[0]), int(rows[-1]) + 1)[name]
    rows -= rows[0]
    return Labels(chunk.codes[rows], chunk.levels) if isinstance(chunk, Labels) else chunk[rows]
