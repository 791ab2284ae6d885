"""HDF5 output: one plain dataset a column, which any HDF5 library reads."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpi_impute.io.column_type import NUMBERS, ColumnType
from mpi_impute.io.columns import Column, Labels, recode
from mpi_impute.io.readers.formats import FORMAT_VERSION
from mpi_impute.io.readers.hdf5 import native
from mpi_impute.io.readers.values import labels_from_numbers
from mpi_impute.io.writers.hdf5_file import new_hdf5

_COPY_ROWS = 1 << 20
# Identifiers have as many levels as rows. Past this many, the writer stops looking for repeats.
REMEMBERED_LEVELS = 100_000


def write_hdf5(
    path: Path,
    blocks: Iterable[Mapping[str, Column]],
    types: Mapping[str, ColumnType],
    n_rows: int,
) -> None:
    """Write the blocks, `n_rows` in all, as contiguous datasets, which are the fastest to read."""
    with new_hdf5(path) as (file, check_writes):
        writers: dict[str, _ColumnWriter] = {}
        for block in blocks:
            if not writers:
                stored = native.dataset_names(list(block))
                for name, dataset in zip(block, stored, strict=True):
                    writers[name] = _ColumnWriter(file, dataset, n_rows)
            for name, writer in writers.items():
                writer.append(block[name])
            check_writes()
        for name, writer in writers.items():
            writer.describe(types.get(name, NUMBERS))
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["columns"] = np.array(list(writers), dtype=h5py.string_dtype())


class _ColumnWriter:
    """Writes one column. What it has written is converted if a later block needs a wider type."""

    def __init__(self, file: Any, name: str, n_rows: int) -> None:
        self._file, self._name, self._n_rows = file, name, n_rows
        self._dataset: Any = None
        self._levels: Any = None
        self._known: dict[str, int] = {}
        self._written = 0

    def append(self, column: Column) -> None:
        if self._levels is not None and not isinstance(column, Labels):
            column = labels_from_numbers(column)
        if self._dataset is None:
            if isinstance(column, Labels):
                self._start_levels()
            self._dataset = self._create(np.int32 if isinstance(column, Labels) else column.dtype)
        elif isinstance(column, Labels):
            if self._levels is None:  # row names that were numbers in an earlier file
                self._start_levels()
                self._rewrite(np.int32, lambda chunk: self._codes(labels_from_numbers(chunk)))
        elif not np.can_cast(column.dtype, self._dataset.dtype):  # whole numbers, until now
            self._rewrite(np.float64, lambda chunk: chunk)
        values = self._codes(column) if isinstance(column, Labels) else column
        stop = self._written + len(values)
        self._dataset[self._written : stop] = values
        self._written = stop

    def describe(self, column: ColumnType) -> None:
        native.describe_in(self._dataset, column)
        if self._levels is not None:
            self._dataset.attrs["levels"] = self._levels.name

    def _create(self, dtype: Any) -> Any:
        return self._file.create_dataset(self._name, (self._n_rows,), dtype)

    def _rewrite(self, dtype: Any, convert: Any) -> None:
        old = self._dataset
        del self._file[self._name]  # its values last for as long as it is open
        self._dataset = self._create(dtype)
        for start in range(0, self._written, _COPY_ROWS):
            rows = slice(start, min(start + _COPY_ROWS, self._written))
            self._dataset[rows] = convert(old[rows])

    def _start_levels(self) -> None:
        self._levels = self._file.require_group(native.LEVELS).create_dataset(
            self._name, (0,), h5py.string_dtype(), maxshape=(None,), chunks=(512,)
        )

    def _codes(self, labels: Labels) -> Any:
        first = len(self._levels)
        if max(first, len(labels.levels)) > REMEMBERED_LEVELS:
            self._store(labels.levels)
            return recode(labels.codes, np.arange(first, len(self._levels)))
        new = [level for level in dict.fromkeys(labels.levels) if level not in self._known]
        self._known.update(zip(new, count(first)))
        self._store(new)
        return recode(labels.codes, [self._known[level] for level in labels.levels])

    def _store(self, levels: Sequence[str]) -> None:
        if "\0" in "".join(levels):  # at which an HDF5 string would end
            levels = [level.replace("\0", "\ufffd") for level in levels]
        if levels:
            self._levels.resize((len(self._levels) + len(levels),))
            self._levels[-len(levels) :] = np.array(levels, dtype=self._levels.dtype)
