"""The layout that this program writes; docs/formats.md describes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers.fields import Field
from mpi_impute.io.readers.formats import FORMAT_VERSION
from mpi_impute.io.readers.hdf5.storage import attribute
from mpi_impute.io.readers.names import unused
from mpi_impute.io.readers.values import as_text

LEVELS = "_levels"
DATE_UNITS = "days since 1970-01-01"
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


def adapt(dataset: Any, field: Field) -> Field:
    """Return the field with the role, such as row names, that its dataset declares."""
    role = ROLES.get(str(attribute(dataset, "role")))
    return field if role is None else replace(field, kind=role)
