"""The layout that this program writes; docs/formats.md describes it."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import ColumnType, type_of
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers.fields import Field
from mpi_impute.io.readers.formats import FORMAT_VERSION
from mpi_impute.io.readers.hdf5.storage import attribute
from mpi_impute.io.readers.names import unused
from mpi_impute.io.readers.value_labels import with_labels
from mpi_impute.io.readers.values import as_text

LEVELS = "_levels"
DATE_UNITS = "days since 1970-01-01"
_DECLARED = "declared"
ROLES = {kind.value: kind for kind in (Kind.ROW_NAMES, Kind.MARKER)}


def dataset_names(columns: Sequence[str]) -> list[str]:
    """Return the columns' names, changed where HDF5 or the layout does not allow them."""
    taken = {*columns, LEVELS, "."}
    stored = []
    for column in columns:
        if "/" in column or column in (LEVELS, "."):
            column = unused(column.replace("/", "_"), taken)
            taken.add(column)
        stored.append(column)
    return stored


def stated_columns(group: Any) -> dict[str, str]:
    """Map each dataset to its column, in order, if the group has a `columns` attribute."""
    if "columns" not in group.attrs:
        return {}
    version = attribute(group, "format_version", FORMAT_VERSION)
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise InputError(
            f"{group.file.filename} has format_version {version}, and this program reads "
            f"version {FORMAT_VERSION}; upgrade mpi-impute"
        )
    stated = np.ravel(group.attrs["columns"])
    columns = [as_text(name) for name in stated.tolist()] if stated.dtype.kind in "OSU" else []
    if len(columns) == 1 and dataset_names(columns)[0] not in group:
        columns = [name.strip() for name in columns[0].split(",")]  # one string for them all
    return dict(zip(dataset_names(columns), columns, strict=True))


def levels_of(dataset: Any) -> Any:
    """Return the dataset of levels that goes with a dataset of codes, or None."""
    if dataset.dtype.kind != "i":
        return None
    return dataset.parent.get(f"{LEVELS}/{dataset.name.rpartition('/')[2]}")


def describe_in(dataset: Any, column: ColumnType) -> None:
    """Note in a dataset's attributes what its values alone do not say of the column."""
    if column.kind is Kind.DATE:
        dataset.attrs["units"] = DATE_UNITS
    elif column.kind is not None and column.kind.value in ROLES:
        dataset.attrs["role"] = column.kind.value
    declared = {
        "dtype": None if column.dtype in (None, dataset.dtype) else str(column.dtype),
        "zone": column.zone,
        "order": column.levels if column.is_ordered and not column.codes else None,
        "labels": [*column.codes.items()],
        "missing_labels": dict.fromkeys(column.missing_labels, 0),
        "is_weight": column.is_weight,
        "title": column.title,
    }
    if stated := {key: value for key, value in declared.items() if value}:
        dataset.attrs[_DECLARED] = json.dumps(stated)


def adapt(dataset: Any, field: Field) -> Field:
    """Return the field with what `describe_in` noted of it."""
    if (role := ROLES.get(str(attribute(dataset, "role")))) is not None:
        field = field.as_kind(role)
    if _DECLARED not in dataset.attrs:
        return field
    stated, column = json.loads(attribute(dataset, _DECLARED)), field.type
    if "dtype" in stated and column.kind is not Kind.TEXT:
        column = type_of(np.dtype(stated["dtype"]), stated.get("zone")).as_kind(column.kind)
        field = replace(field, verbatim=None)
    if "order" in stated:
        column = replace(column, levels=tuple(map(str, stated["order"])), is_ordered=True)
    if "labels" in stated:
        labels = {float(code): str(label) for label, code in stated["labels"]}
        # Whether the labels make levels was decided for the whole table when it was written.
        column = replace(with_labels(column, labels), occurring=frozenset())
    column = replace(
        column,
        missing_labels={str(label): 0 for label in stated.get("missing_labels", ())},
        is_weight=bool(stated.get("is_weight")),
        title=str(stated.get("title", "")),
    )
    return replace(field, type=column)
