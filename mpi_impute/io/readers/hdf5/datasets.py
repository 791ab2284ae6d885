"""The columns that one dataset holds: a vector, a matrix, a compound type, or MATLAB's text."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import (
    STRINGS,
)
from mpi_impute.io.columns import Column
from mpi_impute.io.readers import names
from mpi_impute.io.readers.fields import Field, Fields, faulty
from mpi_impute.io.readers.hdf5 import conventions, native
from mpi_impute.io.readers.hdf5.storage import Slab, attribute, obstacle, whole
from mpi_impute.io.readers.values import BadValue, labels_of, spell, without_sentinels


def is_column_major(dataset: Any) -> bool:
    """Whether the dataset was written by MATLAB or R, which store matrices transposed."""
    return "MATLAB_class" in dataset.attrs or "rhdf5-NA.OK" in dataset.attrs


def split(name: str, dataset: Any, n_rows: int, headings: list[str], what: str) -> Fields:
    """Return the columns of a dataset. `headings` names those of a matrix, if they are known."""
    if (reason := _matlab_obstacle(dataset)) is not None:
        return [(name, faulty(f"{what} {reason}"))]
    if dataset.is_virtual and not dataset.size and (reason := obstacle(dataset)) is not None:
        raise InputError(f"{what} {reason}")  # one that grows with its source is now just empty
    axes = [axis for axis, length in enumerate(dataset.shape or ()) if length == n_rows]
    if dataset.ndim > 2 or not axes:
        size = f"{dataset.size:,} rows" if dataset.ndim == 1 else f"the shape {dataset.shape}"
        complaint = f"{what} has {size}, where the table has {n_rows:,} rows"
        return [(name, faulty(f"{complaint}; columns of unequal length cannot be paired"))]
    slab = Slab(dataset, axes[-1] if is_column_major(dataset) else axes[0])
    reason, text = obstacle(dataset), _matlab_text(slab)
    if dataset.ndim == 2 and dataset.dtype == "S1" and "DIMENSION_LIST" in dataset.attrs:
        text = _character_rows(slab)
    if text is not None:
        return [(name, faulty(f"{what} {reason}") if reason else text)]

    def about(column: str) -> str:
        return what.removesuffix(repr(name)) + repr(column) if column != name else what

    return [
        (
            column,
            faulty(f"{what} {reason}") if reason else _field(slab, member, place, about(column)),
        )
        for column, member, place in _places(name, slab, headings, what)
    ]


def _places(
    name: str, slab: Slab, headings: list[str], what: str
) -> Iterator[tuple[str, str | None, int]]:
    """Yield each column's name, its member of a compound type if any, and its place in the row."""
    dataset = slab.dataset
    for member in dataset.dtype.names or [None]:
        if member is None:
            width = dataset.size // slab.n_rows if slab.n_rows else max(*dataset.shape, 1)
        else:
            width = int(np.prod(dataset.dtype[member].shape))
        names.check_width(width, what)
        stem = member or name
        if width == 1 and not (stem == "X" and dataset.ndim == 2):
            yield stem, member, 0
        elif len(headings) == width:
            yield from ((heading, member, place) for place, heading in enumerate(headings))
        else:
            stem = "x" if stem == "X" else stem
            yield from ((f"{stem}{place + 1}", member, place) for place in range(width))


def _field(slab: Slab, member: str | None, place: int, what: str) -> Field:
    def fetch(start: int, stop: int) -> Any:
        rows = slab.rows(start, stop) if member is None else slab.rows(start, stop)[member]
        values = rows if rows.ndim == 1 else rows.reshape(len(rows), -1)[:, place]
        return values if member is None else without_sentinels(values)

    dtype = slab.dataset.dtype if member is None else slab.dataset.dtype[member].base
    levels = native.levels_of(slab.dataset)
    if levels is not None:
        return conventions.coded_field(fetch, levels)
    return replace(conventions.field(slab.dataset, dtype, fetch, what), row_bytes=slab.row_bytes)


def _character_rows(slab: Slab) -> Field:
    """Return the strings that classic netCDF keeps as a matrix of single characters."""

    def fetch(start: int, stop: int) -> Column:
        cells = np.ascontiguousarray(slab.rows(start, stop))
        return labels_of(cells.view(f"S{cells.shape[1]}")[:, 0].tolist())

    return Field(STRINGS, fetch)


def is_matlab_note(dataset: Any) -> bool:
    """Whether a MATLAB variable is empty or a single string, such as a title."""
    one_string = attribute(dataset, "MATLAB_class") == "char" and dataset.shape[-1] == 1
    return one_string or "MATLAB_empty" in dataset.attrs


def _matlab_obstacle(dataset: Any) -> str | None:
    """Say why a MATLAB object cannot be read, or return None for a plain array."""
    if "MATLAB_object_decode" not in dataset.attrs:
        return None
    return (
        f"is a MATLAB {attribute(dataset, 'MATLAB_class')}, which only MATLAB can read; "
        "save plain arrays and cellstr text, or use parquetwrite or writetable"
    )


def _matlab_text(slab: Slab) -> Field | None:
    """Return the column for a character matrix or a cell array, and None for anything else."""
    matlab_class = attribute(slab.dataset, "MATLAB_class")

    def from_characters(start: int, stop: int) -> Column:
        return labels_of(map(_matlab_string, slab.rows(start, stop)))

    def from_cells(start: int, stop: int) -> Column:
        file, cells = slab.dataset.file, slab.rows(start, stop)
        if cells.size != len(cells):
            raise BadValue(0, "is a cell array of several columns; save each as its own variable")
        return labels_of(_matlab_cell(file[cell], row) for row, cell in enumerate(cells.flat))

    fetch = {"char": from_characters, "cell": from_cells}.get(matlab_class)
    return None if fetch is None else Field(STRINGS, fetch)


def _matlab_string(units: Any) -> str:
    encoding = "utf-32-le" if units.dtype.itemsize == 4 else "utf-16-le"
    stored = np.ravel(whole(units)).astype(f"<u{max(2, units.dtype.itemsize)}")
    return stored.tobytes().decode(encoding, "replace")


def _matlab_cell(content: Any, row: int) -> str:
    if "MATLAB_empty" in content.attrs:
        return ""
    if attribute(content, "MATLAB_class") == "char":
        return _matlab_string(content[()])
    if getattr(content, "size", 0) != 1 or content.dtype.kind not in "fiu":
        raise BadValue(row, "has a cell that is neither one string nor one number")
    return spell(content[()].item())
