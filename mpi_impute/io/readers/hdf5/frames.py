"""Frames in which a column may be a group of datasets: those of AnnData and vaex."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import h5py
import numpy as np

from mpi_impute.io.column_type import (
    STRINGS,
)
from mpi_impute.io.columns import Column
from mpi_impute.io.readers import names
from mpi_impute.io.readers.fields import Field, Fields, faulty, masked, unusable
from mpi_impute.io.readers.hdf5 import conventions, datasets
from mpi_impute.io.readers.hdf5.storage import attribute, obstacle, open_member, whole
from mpi_impute.io.readers.values import as_labels, as_text, labels_of

_ORDERS = ("column-order", "column_order")
_NAMELESS = ("_index", "index", "__categories")


def is_frame(group: Any) -> bool:
    is_vaex = group.name.endswith("/columns") and attribute(group.parent, "type") == "table"
    return is_vaex or any(order in group.attrs for order in _ORDERS)


def main_frame(group: Any) -> Any:
    """Return the `obs` of an AnnData file, which has a row for each observation, or the group."""
    obs = group.get("obs")
    return obs if isinstance(obs, h5py.Group) and "var" in group and is_frame(obs) else group


def columns(group: Any, table: str) -> tuple[int, Fields]:
    """Return the number of rows and the columns of a frame."""
    stated = [as_text(name) for key in _ORDERS for name in np.ravel(group.attrs.get(key, []))]
    if "column_order" in group.attrs:  # vaex joins the names, and may list some that it lacks
        stated = [name for name in ",".join(stated).split(",") if name and name in group]
    others = [name for name in group if name not in stated and name not in _NAMELESS]
    order = [*stated, *sorted(others, key=names.natural_key)]
    nodes = {name: open_member(group, name) for name in order}
    n_rows = next((_length(node) for node in nodes.values() if node is not None), 0)
    return n_rows, [
        pair
        for name, node in nodes.items()
        for pair in _columns(name, node, n_rows, f"{table}: column {name!r}")
    ]


def _part(group: Any, *choices: str) -> Any:
    return next((open_member(group, name) for name in choices if name in group), None)


def _is_packed_text(node: Any) -> bool:
    return "data" in node and "indices" in node and attribute(node["data"], "dtype") == "str"


def _length(node: Any) -> int:
    if isinstance(node, h5py.Dataset):
        return int(node.shape[0]) if node.shape else 0
    if _is_packed_text(node):
        return max(_length(node["indices"]) - 1, 0)
    values = _part(node, "codes", "values", "data", "indices")
    return 0 if values is None else _length(values)


def _columns(name: str, node: Any, n_rows: int, what: str) -> Fields:
    if node is None:
        return [(name, faulty(f"{what} is gone, or links to a file that is"))]
    if isinstance(node, h5py.Dataset):
        fields = datasets.split(name, node, n_rows, [], what)
        levels = node.attrs.get("categories")  # AnnData before version 0.8
        if isinstance(levels, h5py.Reference):
            return [(name, _coded(fields[0][1], node.file[levels], what))]
        return fields

    values = _part(node, "codes", "values", "data", "indices")
    if values is None or "indptr" in node:
        return [(name, unusable(f"{what} is a group of datasets, not numbers or text"))]
    if _length(node) != n_rows:
        return [(name, faulty(f"{what} has {_length(node):,} rows, and the table {n_rows:,}"))]
    if _is_packed_text(node):
        fields = [(name, _packed_text(values, node["indices"], what))]
    else:
        fields = _columns(name, values, n_rows, what)
    is_ordered = bool(attribute(node, "ordered"))
    if (levels := _part(node, "categories", "dictionary")) is not None:
        fields = [(name, _coded(fields[0][1], levels, what, is_ordered))]
    if "mask" in node:
        masks = _columns(name, node["mask"], n_rows, f"{what}, in its mask,")
        fields = [(n, masked(f, m.fetch)) for (n, f), (_, m) in zip(fields, masks, strict=True)]
    if "null_bitmap" in node:
        fields = [(n, masked(field, _nulls(node["null_bitmap"], n_rows))) for n, field in fields]
    return fields


def _coded(codes: Field, node: Any, what: str, is_ordered: bool = False) -> Field:
    if not (n_levels := _length(node)):
        return conventions.coded_field(codes.fetch, np.empty(0))
    field = _columns("", node, n_levels, f"{what}, in its levels,")[0][1]
    levels = as_labels(field.fetch(0, n_levels))
    spelt = np.array([*levels.levels, ""], dtype=object)[levels.codes]
    return conventions.coded_field(codes.fetch, spelt, is_ordered)


def _packed_text(characters: Any, offsets: Any, what: str) -> Field:
    """Return a column of strings that are stored end to end, with the offset of each."""
    if characters.size and (reason := obstacle(characters) or obstacle(offsets)) is not None:
        return faulty(f"{what} {reason}")

    def fetch(start: int, stop: int) -> Column:
        edges = whole(offsets[start : stop + 1])
        if (np.diff(edges) < 0).any() or edges[0] < 0 or edges[-1] > characters.size:
            raise OSError("its strings overlap, or pass the end of their text")
        text = characters[edges[0] : edges[-1]].tobytes()
        return labels_of(text[first:last] for first, last in pairwise((edges - edges[0]).tolist()))

    return Field(STRINGS, fetch)


def _nulls(bitmap: Any, n_rows: int) -> conventions.Fetch:
    """Return a function that reads a validity bitmap. As in Arrow, a bit of 1 means a value."""

    def fetch(start: int, stop: int) -> Any:
        if 8 * bitmap.size < n_rows:
            raise OSError("its null_bitmap is too short")
        bits = np.unpackbits(bitmap[start // 8 : (stop + 7) // 8].view("u1"), bitorder="little")
        return bits[start % 8 :][: stop - start] == 0

    return fetch
