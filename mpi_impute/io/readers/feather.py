"""Arrow IPC files and streams, and Feather files, mapped into memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers.arrow import Batches, pandas_metadata, range_indexes
from mpi_impute.io.readers.fields import FieldTable
from mpi_impute.io.readers.input_file import InputFile


def open_arrow(file: InputFile) -> FieldTable:
    try:
        mapped = pa.memory_map(str(file.path))
        schema, sizes, get_batch = _contents(mapped)
        headings = schema.names
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{file.name} is a truncated or damaged Arrow file ({error})") from None

    def load(number: int) -> Sequence[Any]:
        try:
            batch = get_batch(number)
            batch.validate(full=True)  # Arrow trusts a file's offsets, and would crash on bad ones
        except pa.ArrowException as error:
            raise OSError(str(error)) from None
        return batch.columns

    batches = Batches(sizes, len(schema), load)
    fields = range_indexes(pandas_metadata(schema), headings, batches.n_rows)
    for place, (heading, datatype) in enumerate(zip(headings, schema.types, strict=True)):
        field = batches.field(place, datatype, f"{file.name}: column {heading!r}")
        if heading.startswith("__index_level_"):  # pandas' name for an index that has none
            field = field.as_kind(Kind.ROW_NAMES)
        fields.append((heading, field))
    return FieldTable(file.name, batches.n_rows, fields, mapped.close)


def _contents(mapped: Any) -> tuple[Any, list[int], Callable[[int], Any]]:
    """Return the schema, the number of rows in each batch, and a function that gets a batch."""
    start = mapped.read_at(4, 0)
    if start == b"ARRO":
        whole = pa.ipc.open_file(mapped)
        narrow = pa.ipc.open_file(mapped, options=pa.ipc.IpcReadOptions(included_fields=[0]))
        sizes = [len(narrow.get_batch(number)) for number in range(whole.num_record_batches)]
        return whole.schema, sizes, whole.get_batch
    # Feather 1 and streams have no index of batches. Only compressed data are copied.
    if start == b"FEA1":
        from pyarrow import feather

        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            table = feather.read_table(mapped)
    else:
        table = pa.ipc.open_stream(mapped).read_all()
    batches = table.to_batches()
    return table.schema, [len(batch) for batch in batches], batches.__getitem__
