"""The two layouts of pandas' `to_hdf`, `fixed` and `table`, read without pandas or PyTables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pickle import UnpicklingError
from typing import Any

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import (
    EMPTY,
    STRINGS,
)
from mpi_impute.io.columns import Column, Labels, recode
from mpi_impute.io.readers import names
from mpi_impute.io.readers.fields import Field, Fields, faulty
from mpi_impute.io.readers.hdf5 import conventions, pickles
from mpi_impute.io.readers.hdf5.storage import Slab, attribute, obstacle, open_member
from mpi_impute.io.readers.memory import object_field
from mpi_impute.io.readers.values import as_text, blank_out, labels_of, spell

_NONE = "N."  # None, pickled
_REMEDY = "load it in pandas and save it with to_parquet"


def columns(group: Any, table: str) -> tuple[int, Fields]:
    """Return the number of rows and the columns of a frame that pandas stored."""
    layout = attribute(group, "pandas_type")
    try:
        if layout == "frame_table":
            return _table(group, table)
        if layout == "frame" and attribute(group, "axis0_variety") == "regular":
            return _fixed(group, table)
    except UnpicklingError as error:
        raise InputError(f"{table} is not read, since {error}; {_REMEDY}") from None
    raise InputError(f"{table} is not a pandas frame with one row of column names; {_REMEDY}")


def _fixed(group: Any, table: str) -> tuple[int, Fields]:
    """Read the `fixed` layout, where columns of one type share a matrix or a pickled array."""
    index = group["axis1" if "axis1" in group else "axis1_label0"]
    order = _labels(group["axis0"])
    if "shape" in index.attrs:  # how an empty array is marked
        return 0, [(name, Field(EMPTY, lambda start, stop: np.empty(0))) for name in order]
    fields: Fields = []
    for block in range(attribute(group, "nblocks")):
        items = _labels(group[f"block{block}_items"])
        values = open_member(group, f"block{block}_values")
        fields += zip(items, _block(values, items, table), strict=True)
    places = {name: place for place, name in enumerate(order)}
    fields.sort(key=lambda pair: places[pair[0]])
    named = [pair for pair in _fixed_index(group, table) if _is_new_name(pair[0], order)]
    return len(index), named + fields


def _is_new_name(title: Any, columns: list[str]) -> bool:
    """Whether an index counts as a column: it does if it has a name, as in a CSV file."""
    return isinstance(title, str) and title not in (_NONE, *columns)


def _fixed_index(group: Any, table: str) -> Iterator[tuple[Any, Field]]:
    def stored(dataset: Any) -> tuple[Any, Field]:
        title, declared = attribute(dataset, "name"), attribute(dataset, "kind")
        what = f"{table}: column {title!r}"
        if (reason := obstacle(dataset)) is not None:
            return title, faulty(f"{what} {reason}")
        if dataset.dtype.kind == "O":
            return title, _block(dataset, [title], table)[0]
        return title, _stored_field(Slab(dataset), None, 0, declared, what)

    if "axis1" in group:
        yield stored(group["axis1"])
    for level in range(attribute(group, "axis1_nlevels", 0)):
        title, values = stored(levels := group[f"axis1_level{level}"])
        codes = group[f"axis1_label{level}"]
        yield title, replace(values, fetch=partial(_looked_up, values, len(levels), codes))


def _looked_up(levels: Field, n_levels: int, codes: Any, start: int, stop: int) -> Column:
    values, places = levels.fetch(0, n_levels), codes[start:stop]
    if isinstance(values, Labels):
        return Labels(recode(places, values.codes), values.levels)
    return blank_out(values[places], places < 0)


def _block(values: Any, items: list[str], table: str) -> list[Field]:
    about = [f"{table}: column {item!r}" for item in items]
    if not hasattr(values, "dtype"):
        return [faulty(f"{what} has a type that is not read; {_REMEDY}") for what in about]
    if (reason := obstacle(values)) is not None:
        return [faulty(f"{what} {reason}") for what in about]
    if values.dtype.kind != "O":
        slab = Slab(values, 0 if attribute(values, "transposed", 1) else values.ndim - 1)
        declared = attribute(values, "value_type")
        return [_stored_field(slab, None, at, declared, what) for at, what in enumerate(about)]
    try:
        objects = _pickled(values).reshape(-1, len(items))
    except UnpicklingError as error:
        return [faulty(f"{what} is not read, since {error}; {_REMEDY}") for what in about]
    return [object_field(objects[:, place], what) for place, what in enumerate(about)]


def _pickled(dataset: Any) -> Any:
    return pickles.load(dataset[0].tobytes())


def _labels(dataset: Any) -> list[str]:
    stored = _pickled(dataset) if dataset.dtype.kind == "O" else dataset[()]
    return [as_text(label) for label in stored.tolist()]


def _table(group: Any, table: str) -> tuple[int, Fields]:
    """Read the `table` layout: one compound dataset, whose members are blocks of columns."""
    dataset = open_member(group, "table")
    if (reason := obstacle(dataset)) is not None:
        raise InputError(f"{table} {reason}")
    slab = Slab(dataset)
    fields = {}
    for member in pickles.load(group.attrs["values_cols"]):
        declared = attribute(dataset, f"{member}_dtype")
        is_category = attribute(dataset, f"{member}_meta") == "category"
        for place, item in enumerate(pickles.load(dataset.attrs[f"{member}_kind"])):
            what = f"{table}: column {item!r}"
            if is_category:
                fields[item] = _categories(group, slab, member, place)
            else:
                fields[item] = _stored_field(slab, member, place, declared, what)
    order = pickles.load(group.attrs["non_index_axes"])[0][1]
    names.check_width(len(order), table)
    title = pickles.outline(group.attrs["info"]).get("index", {}).get("index_name")
    if _is_new_name(title, order):
        declared = attribute(dataset, "index_kind")
        fields[title] = _stored_field(slab, "index", 0, declared, f"{table}: column {title!r}")
        order = [title, *order]
    return len(dataset), [(str(item), fields[item]) for item in order]


def _fetcher(slab: Slab, member: str | None, place: int) -> conventions.Fetch:
    def fetch(start: int, stop: int) -> Any:
        rows = slab.rows(start, stop) if member is None else slab.rows(start, stop)[member]
        return rows if rows.ndim == 1 else rows[:, place]

    return fetch


def _categories(group: Any, slab: Slab, member: str, place: int) -> Field:
    stored = group.get(f"meta/{member}/meta/table")
    values = [] if stored is None else stored["values"].tolist()
    levels = [spell(value) if isinstance(value, float) else as_text(value) for value in values]
    field = conventions.coded_field(_fetcher(slab, member, place), np.array(levels, dtype=object))
    return replace(field, row_bytes=slab.row_bytes)


def _stored_field(slab: Slab, member: str | None, place: int, declared: Any, what: str) -> Field:
    dataset, fetch = slab.dataset, _fetcher(slab, member, place)
    dtype = dataset.dtype if member is None else dataset.dtype[member].base
    times = conventions.numpy_times(declared, fetch)
    encoding = attribute(dataset.parent, "encoding", "UTF-8")
    blank = attribute(dataset, f"{member}_nan_rep") or attribute(dataset.parent, "nan_rep")

    def to_text(value: bytes) -> str:
        text = value.decode("UTF-8" if encoding == _NONE else encoding, "replace")
        return "" if text == blank != _NONE else text

    def as_labels(start: int, stop: int) -> Column:
        return labels_of(fetch(start, stop).tolist(), to_text)

    if times:
        field = times
    elif dtype.kind == "S":
        field = Field(STRINGS, as_labels)
    else:
        field = conventions.field(dataset, dtype, fetch, what)
    return replace(field, row_bytes=slab.row_bytes)
