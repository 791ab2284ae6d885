"""Parquet files, read by row group and column."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Column, Kind, Labels
from mpi_impute.io.readers import arrow, names
from mpi_impute.io.readers.fields import Field, FieldTable
from mpi_impute.io.readers.values import without_sentinels

# A batch has at most this many rows, and about this many cells over all the columns.
_BATCH_ROWS = 131_072
_BATCH_CELLS = 1 << 22
_BATCH_BYTES = 8 << 20  # A column of long text gets shorter batches.
_PROBE_ROWS = 8192  # enough to see whether the values of a text column repeat
_FIELD_ID = b"PARQUET:field_id"
_DAMAGE = (OSError, ValueError, pa.ArrowException)


class ParquetTable(FieldTable):
    """A Parquet file. Each read resumes from the last, so no row group is ever held whole."""

    def __init__(self, path: Path, name: str) -> None:
        opened = partial(
            pq.ParquetFile,
            path,
            coerce_int96_timestamp_unit="us",  # nanoseconds wrap round before 1677
            buffer_size=1 << 16,
            pre_buffer=False,
        )
        try:
            self._file = opened()
            metadata, schema = self._file.metadata, self._file.schema_arrow
            self._names, self._types = schema.names, schema.types
            leaves = [metadata.schema.column(leaf) for leaf in range(metadata.num_columns)]
            self._leaves = {leaf.path: place for place, leaf in enumerate(leaves)}
            strings = [
                place
                for place, leaf in enumerate(leaves)
                if leaf.physical_type == "BYTE_ARRAY" and leaf.path == leaf.name
            ]
            self._text_leaves = {leaves[place].name: place for place in strings}
            self._open_again = partial(opened, metadata=metadata)
            self._coded = opened(metadata=metadata, read_dictionary=strings)
        except _DAMAGE as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{name} is a truncated or damaged Parquet file ({cause})") from None
        sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        self._group_starts = list(accumulate(sizes, initial=0))
        self._batch_rows = min(
            _BATCH_ROWS, max(_BATCH_ROWS // 32, _BATCH_CELLS // (len(schema) + 1))
        )
        self._cursors: dict[int, _Cursor] = {}
        self._repeating: dict[int, bool] = {}
        from_pandas = arrow.pandas_metadata(schema)
        self._categories = _categories(from_pandas)
        indexes = arrow.range_indexes(from_pandas, self._names, metadata.num_rows)
        fields = [(column.name, self._field(at, column, name)) for at, column in enumerate(schema)]
        super().__init__(name, metadata.num_rows, [*indexes, *fields], self._file.close)

    @cached_property
    def names_by_id(self) -> dict[int, str]:
        return {
            int(column.metadata[_FIELD_ID]): names.trim(column.name)
            for column in self._file.schema_arrow
            if _FIELD_ID in (column.metadata or {})
        }

    def close(self) -> None:
        super().close()
        self._coded.close()

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        return {
            name: column if isinstance(column, Labels) else without_sentinels(column)
            for name, column in super().read(columns, start, stop).items()
        }

    def may_exceed(self, column: str, size: float) -> bool:
        if column in self._leaves and self._file.num_row_groups:
            found = self._file.metadata.row_group(0).column(self._leaves[column]).statistics
            if found is not None and found.has_min_max and isinstance(found.max, int):
                return bool(max(-found.min, found.max) >= size)
        return super().may_exceed(column, size)

    def _field(self, place: int, column: Any, table: str) -> Field:
        what = f"{table}: column {column.name!r}"
        field = arrow.field(column.type, partial(self._rows, place), what, self._group_starts[-1])
        if column.name.startswith("__index_level_"):  # pandas' name for an index that has none
            return field.as_kind(Kind.ROW_NAMES)
        if column.name in self._categories and field.type.kind is Kind.NUMBER:
            return field.as_kind(Kind.TEXT)
        return field

    def _rows(self, place: int, start: int, stop: int) -> Any:
        group = bisect_right(self._group_starts, start) - 1
        cursor = self._cursors.get(place)
        if cursor is not None and start < stop and cursor.taken[0] == range(start, stop):
            return cursor.taken[1]
        try:
            if (
                cursor is None
                or not cursor.start <= start
                or cursor.stop < self._group_starts[group]
            ):
                cursor = _Cursor(self._batches(place, group), self._group_starts[group])
                self._cursors[place] = cursor
            return cursor.take(start, stop)
        except (pa.ArrowException, StopIteration) as error:
            raise OSError(str(error) or "it ends early") from None

    def _batches(self, place: int, first_group: int) -> Iterator[Any]:
        """Yield a column's batches. Text is dictionary-encoded only if its values repeat.

        Arrow would otherwise keep every distinct value of an identifier in memory.
        """
        is_text = str(self._types[place]).endswith(("string", "binary"))
        most = min(self._rows_in_a_batch(place), _BATCH_ROWS)
        if place not in self._repeating:
            rows = min(_PROBE_ROWS, most)
            probe = next(self._stored(self._coded, place, 0, rows)) if is_text else None
            self._repeating[place] = isinstance(probe, pa.DictionaryArray) and (
                2 * len(np.unique(arrow.raw_values(probe.indices))) <= len(probe)
            )
        file = self._coded if self._repeating[place] else self._file
        if most < self._batch_rows and not self._repeating[place]:
            file = self._open_again()  # All the readers of one open file share a size of batch.
        return self._stored(file, place, first_group, min(self._batch_rows, most), most)

    def _rows_in_a_batch(self, place: int) -> int:
        """How many rows of a column fit `_BATCH_BYTES`, by its size in the first row group."""
        if (leaf := self._text_leaves.get(self._names[place])) is None:
            return _BATCH_ROWS
        group = self._file.metadata.row_group(0)
        size = group.column(leaf).total_uncompressed_size
        return (
            max(1, _BATCH_BYTES * group.num_rows // size)
            if size and group.num_rows
            else _BATCH_ROWS
        )

    def _stored(
        self, file: Any, place: int, first_group: int, rows: int, whole_up_to: int = 0
    ) -> Iterator[Any]:
        """Yield batches of `rows`, or a whole row group if it has at most `whole_up_to` rows.

        Arrow's reader of a small row group holds more than its values, for each of many columns.
        """
        name = self._names[place]
        twin = self._names[:place].count(name)  # asking for a name gives all that have it
        for group in range(first_group, len(self._group_starts) - 1):
            size = self._group_starts[group + 1] - self._group_starts[group]
            is_whole = 0 < size <= whole_up_to
            batches = file.iter_batches(
                size if is_whole else rows, [group], [name], use_threads=False
            )
            for batch in list(batches) if is_whole else batches:
                yield batch.column(batch.schema.get_all_field_indices(name)[twin])


def _categories(from_pandas: dict[str, Any]) -> set[str]:
    """The columns that were saved as categories. Arrow restores only those of text."""
    with suppress(KeyError, TypeError):
        described = from_pandas["columns"]
        return {c["field_name"] for c in described if c["pandas_type"] == "categorical"}
    return set()


class _Cursor:
    """A position in one column. The current batch holds rows `start` to `stop`."""

    def __init__(self, batches: Iterator[Any], row: int) -> None:
        self._batches = batches
        self._batch: Any = None
        self.start = self.stop = row
        self.taken: tuple[range, Any] = range(0), None  # The last rows are often wanted twice.

    def take(self, start: int, stop: int) -> Any:
        self.taken = range(start, stop), self._take(start, stop)
        return self.taken[1]

    def _take(self, start: int, stop: int) -> Any:
        pieces = []
        while start < stop:
            while self.stop <= start:
                self._batch = next(self._batches)
                self.start, self.stop = self.stop, self.stop + len(self._batch)
            pieces.append(self._batch.slice(start - self.start, stop - start))
            start += len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else pa.chunked_array(pieces)
