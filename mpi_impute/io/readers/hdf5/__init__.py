"""HDF5 files, as h5py, pandas, netCDF, MATLAB, R, AnnData and others write them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Column
from mpi_impute.io.readers.fields import Field, FieldTable
from mpi_impute.io.readers.hdf5.layouts import find_table
from mpi_impute.io.readers.hdf5.storage import open_file

# A file may hold anything where its layout calls for a vector, a name or a count. This is what
# h5py and NumPy then raise.
_LAYOUT_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def open_hdf5(path: Path, group: str | None, name: str) -> FieldTable:
    with ExitStack() as on_failure:
        file = on_failure.enter_context(_open(path, name))
        with _reported_as(f"{name} is a damaged HDF5 file, or has a layout that is not read"):
            n_rows, fields = find_table(file, group, name)
        guarded = [
            (column, _guarded(field, f"{name}: column {column!r}")) for column, field in fields
        ]
        table = FieldTable(name, n_rows, guarded, file.close)
        on_failure.pop_all()
        return table


def _open(path: Path, name: str) -> Any:
    with _reported_as(f"{name} is a truncated or damaged HDF5 file"):
        try:
            return open_file(path)
        except BlockingIOError:
            raise InputError(
                f"{name} is open for writing in another program; close it there"
            ) from None


def _guarded(field: Field, what: str) -> Field:
    """Return the field with whatever a damaged dataset raises turned into an input error."""

    def fetch(start: int, stop: int) -> Column:
        with _reported_as(f"{what} cannot be read, and may be damaged"):
            chunk = field.fetch(start, stop)
            if len(chunk) != stop - start or getattr(chunk, "ndim", 1) != 1:
                raise ValueError("it does not have one value in each row")
        return chunk

    return replace(field, fetch=fetch)


@contextmanager
def _reported_as(complaint: str) -> Iterator[None]:
    """Turn the errors of an unexpected layout into an input error with this complaint."""
    try:
        yield
    except InputError:
        raise
    except _LAYOUT_ERRORS as error:
        raise InputError(f"{complaint} ({' '.join(str(error).split())})") from error
