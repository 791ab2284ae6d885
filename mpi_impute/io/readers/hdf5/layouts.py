"""Finding the table in an HDF5 file, and recognising which program's layout it has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import h5py

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Kind, Labels
from mpi_impute.io.readers import names
from mpi_impute.io.readers.fields import Fields, faulty, masked
from mpi_impute.io.readers.hdf5 import datasets, frames, native, pandas_store
from mpi_impute.io.readers.hdf5.storage import attribute, open_member
from mpi_impute.io.readers.values import BadValue, as_text
from mpi_impute.phrases import for_shell

_HOUSEKEEPING = ("#refs#", "#subsystem#", "_types", native.LEVELS)
_NAME_LISTS = ("columns", "colnames", "feature_names", "names")


def find_table(file: Any, group: str | None, table: str) -> tuple[int, Fields]:
    """Return the number of rows and the columns in `group`, or else in the file's only table."""
    node = open_member(file, group or "/")
    if node is None:
        others = names.listed(_places_with_data(file, set()))
        raise InputError(f"{table}: there is no {group} in the file; it has data in {others}")
    if isinstance(node, h5py.Dataset):
        return _columns(None, {node.name.rpartition("/")[2]: node}, table)
    if "pandas_type" in node.attrs:
        return pandas_store.columns(node, table)
    if frames.is_frame(frame := frames.main_frame(node)):
        return frames.columns(frame, table)
    members = _members(node)
    compounds = [m.name for m in members.values() if m is not None and m.dtype.names]
    places = compounds if members else list(_places_with_data(node, set()))
    if len(places) > 1:
        raise InputError(
            f"{table} holds several tables: {names.listed(places)}; "
            f"name one, as in {for_shell(f'{file.filename}:{places[0]}')}"
        )
    if members:
        return _columns(node, members, table)
    if not places:
        raise InputError(f"{table} holds no columns of data")
    return find_table(file, places[0], table)


def _members(group: Any) -> dict[str, Any]:
    """Return the datasets that may be columns, in natural order, with None for a broken link."""
    members = {}
    for name in sorted(group, key=names.natural_key):
        member = open_member(group, name)
        if member is None or (isinstance(member, h5py.Dataset) and _is_data(member)):
            members[name] = member
    return members


def _is_data(dataset: Any) -> bool:
    bare_dimension = str(attribute(dataset, "NAME")).startswith("This is a netCDF dimension but")
    is_note = dataset.name.endswith(".__table_column_meta__")  # astropy's units and descriptions
    return bool(dataset.shape) and not (
        bare_dimension or is_note or datasets.is_matlab_note(dataset)
    )


def _places_with_data(group: Any, seen: set[Any]) -> Iterator[str]:
    seen.add(group.id)  # links can form a loop
    if "pandas_type" in group.attrs or frames.is_frame(group) or _members(group):
        yield group.name
        return
    for name in group:
        member = None if name in _HOUSEKEEPING else group.get(name)
        if isinstance(member, h5py.Group) and member.id not in seen:
            yield from _places_with_data(member, seen)


def _columns(group: Any, members: dict[str, Any], table: str) -> tuple[int, Fields]:
    stated = {} if group is None else native.stated_columns(group)
    present = {name: member for name, member in members.items() if member is not None}
    x, y = names.match("X", present) or "X", names.match("y", present) or "y"
    # MATLAB stores every vector as a matrix, so a lower-case x has to be a wide one.
    is_matrix = x in present and present[x].ndim == 2 and (x == "X" or 1 not in present[x].shape)
    has_matrix = is_matrix and y in present
    n_rows = _count_rows({y: present[y]} if has_matrix else present)
    headings = _headings(members, present[x].size, n_rows) if has_matrix else []
    if has_matrix and not all(stored in members for stored in stated):
        headings, stated = headings or list(stated.values()), {}

    fields: Fields = []
    for stored in [*stated, *(name for name in members if name not in stated)]:
        name, dataset = stated.get(stored, stored), members.get(stored)
        what = f"{table}: column {name!r}"
        if dataset is None:
            fields.append((name, faulty(f"{what} is gone, or links to a file that is")))
        elif dataset.size != 1 or n_rows == 1 or stored in stated:  # a lone number is a setting
            columns = datasets.split(name, dataset, n_rows, headings if name == x else [], what)
            fields += [(name, native.adapt(dataset, field)) for name, field in columns]
    return n_rows, _apply_delta(fields, y) if has_matrix else fields


def _count_rows(members: dict[str, Any]) -> int:
    """Return the commonest length among the vectors, or else that of the first matrix."""
    vectors = [m.size for m in members.values() if m.ndim == 1 or (m.ndim == 2 and 1 in m.shape)]
    lengths = Counter(length for length in vectors if length != 1) or Counter(vectors)
    matrices = [m for m in members.values() if m.ndim == 2 and 1 not in m.shape]
    if matrices and set(lengths) <= {1}:
        return int(matrices[0].shape[datasets.is_column_major(matrices[0])])
    return int(max(lengths, key=lambda length: (lengths[length], length), default=0))


def _headings(members: dict[str, Any], n_cells: int, n_rows: int) -> list[str]:
    """Remove and return the list of X's column names, if one is stored beside X."""
    for name in _NAME_LISTS:
        dataset = members.get(name)
        if dataset is None or not h5py.check_string_dtype(dataset.dtype):
            continue
        if dataset.size != n_rows and dataset.size * n_rows == n_cells:
            return [as_text(heading) for heading in members.pop(name)[()].flat]
    return []


def _apply_delta(fields: Fields, response: str) -> Fields:
    """Make y missing where `delta`, the paper's response indicator, is 0."""
    by_name = dict(fields)
    marker = names.match("delta", by_name)
    if marker is None or response not in by_name:
        return fields
    y, delta = by_name[response], by_name[marker]

    def unobserved(start: int, stop: int) -> Any:
        observed = delta.fetch(start, stop)
        if isinstance(observed, Labels):
            raise BadValue(0, "has a 'delta' that is text, not 0 or 1")
        if (wrong := (observed != 0) & (observed != 1)).any():
            row = int(wrong.argmax())
            raise BadValue(row, f"has a 'delta' of {observed[row]}, which must be 0 or 1")
        return observed == 0

    changed = {response: masked(y, unobserved), marker: delta.as_kind(Kind.MARKER)}
    return [(name, changed.get(name, field)) for name, field in fields]
