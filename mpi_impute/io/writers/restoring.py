"""Giving computed values the type that their column came with, on their way to an output."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_impute.io.column_type import ColumnType, Kind

_TICKS_PER_DAY = {"D": 1, "s": 86_400, "ms": 86_400_000, "us": 86_400_000_000}


def restored(values: NDArray[Any], column: ColumnType) -> Any:
    """Return numbers or days as an array of the column's own type, with NaN as null.

    Values are rounded to what the type holds. The result is a NumPy array if nothing is declared
    but that they are doubles, and otherwise an Arrow array.
    """
    if column.kind is not Kind.DATE and (column.dtype is None or column.dtype == np.float64):
        return values.astype(np.float64, copy=False)

    import pyarrow as pa

    missing = np.isnan(values)
    known = np.where(missing, 0, values)
    if column.kind is Kind.DATE:
        dtype = np.dtype("M8[us]" if column.dtype is None else column.dtype)
        unit = np.datetime_data(dtype)[0]
        # Days in a double resolve a third of a microsecond, so finer digits would be noise.
        counted_in = unit if unit in _TICKS_PER_DAY else "us"
        ticks = np.rint(known * np.float64(_TICKS_PER_DAY[counted_in])).astype(np.int64)
        times = ticks.view(f"M8[{counted_in}]").astype(dtype)
        datatype = pa.date32() if unit == "D" else pa.timestamp(unit, column.zone)
        return pa.array(times, datatype, mask=missing)
    assert column.dtype is not None
    if column.dtype.kind != "f" and known.dtype.kind == "f":
        known = np.rint(known)
    return pa.array(known.astype(column.dtype), mask=missing)


def as_times(days: NDArray[Any]) -> NDArray[Any]:
    """Convert days since 1970 to NumPy's times, in UTC, with NaT for NaN."""
    return np.rint(days * _TICKS_PER_DAY["us"]).astype("M8[us]")
