"""Arrays, dictionaries and data frames as tables, without copying where that is possible."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import BOOLEANS, DATES, EMPTY, NUMBERS, STRINGS, type_of
from mpi_impute.io.readers import names
from mpi_impute.io.readers.fields import Field, FieldTable, masked, unusable
from mpi_impute.io.readers.values import as_text, days, from_numpy, is_number, labels_of, spell

_NUMBERS = (Real, Decimal, np.bool_)
_DATES = (datetime.date, np.datetime64)
_BLANKS = ("NoneType", "NAType", "NaTType", "MaskedConstant")  # by name, to leave pandas unloaded


def split_columns(X: Any) -> list[tuple[str, Any]]:
    """Split whatever was passed as X into named one-dimensional columns."""
    if X is None:
        return []
    if isinstance(X, Mapping):
        return [(str(name), values) for name, values in X.items()]
    if _library(X) in ("pandas", "polars") and hasattr(X, "dtype"):
        return [(str(X.name or "x1"), X)]
    if _library(X) == "pandas":
        return [(str(name), values) for name, values in X.items()]
    if _library(X) == "polars":
        if not hasattr(X, "get_columns"):
            raise InputError("X is a lazy frame; pass X.collect(), or use estimate_files")
        return [(values.name, values) for values in X.get_columns()]
    if _library(X) == "pyarrow":
        X = X.read_all() if hasattr(X, "read_all") else X
        is_table = hasattr(X, "column_names")
        return list(zip(X.column_names, X.columns, strict=True)) if is_table else [("x1", X)]
    if hasattr(X, "colnames"):  # astropy's tables, which lose their masks as one array
        return [(name, X[name]) for name in X.colnames]
    if hasattr(X, "__arrow_c_stream__"):  # a DuckDB relation, say
        import pyarrow as pa

        return split_columns(pa.table(X))
    return _split_array(X)


def open_table(name: str, columns: list[tuple[str, Any]]) -> FieldTable:
    """Return the columns as a table, after checking that their rows pair up."""
    vectors = [(column, _vector(values, column)) for column, values in columns]
    n_rows = len(vectors[0][1]) if vectors else 0
    for column, values in vectors:
        if len(values) != n_rows:
            raise InputError(
                f"the columns of {name} are of unequal length: {column!r} has {len(values):,} "
                f"rows, and {vectors[0][0]!r} has {n_rows:,}"
            )
    _check_alignment(vectors)
    fields = [(column, _field(values, column)) for column, values in vectors]
    return FieldTable(name, n_rows, fields)


def _library(value: Any) -> str:
    """Return the library that defines the value's class or a base of it, without importing any."""
    homes = {base.__module__.partition(".")[0] for base in type(value).__mro__}
    return next((home for home in ("pandas", "polars", "pyarrow") if home in homes), "")


def _as_array(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return values
    if hasattr(values, "unmasked"):  # astropy's own kind of masked array
        return np.ma.masked_array(np.asarray(values.unmasked), values.mask)
    if hasattr(values, "__array__"):
        return np.asarray(values)
    try:
        array = np.asarray(values)
    except ValueError:  # ragged
        return np.array(values, dtype=object)
    # NumPy would turn the numbers in a list into strings, if there is one string among them.
    return np.array(values, dtype=object) if array.dtype.kind in "US" else array


def _split_array(X: Any) -> list[tuple[str, Any]]:
    if hasattr(X, "toarray"):
        raise InputError("X is a sparse matrix; pass X.toarray()")
    array = _as_array(X)
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim not in (1, 2):
        raise InputError(
            f"X must be a table of rows and columns, but this {type(X).__name__} has "
            f"{array.ndim} dimensions; for files, use estimate_files"
        )
    if array.ndim == 1 and array.dtype == object and len(array) and isinstance(array[0], list):
        raise InputError("X has rows of unequal length, or holds values of type list")
    if array.ndim == 1:
        return [("x1", array)]
    names.check_width(array.shape[1], "X")
    columns = [_numbers_if_possible(column) for column in array.T]
    return [(f"x{place}", column) for place, column in enumerate(columns, start=1)]


def _numbers_if_possible(column: Any) -> Any:
    """Restore numbers that became strings when they were stacked beside text in one array."""
    if column.dtype.kind == "U" and all(map(is_number, column[:100].tolist())):
        try:
            return column.astype(np.float64)
        except ValueError:  # the stray word is reported, with its row, if the column is used
            return column
    return column


def _vector(values: Any, column: str) -> Any:
    if _library(values) and len(getattr(values, "shape", (0,))) == 1:
        return values
    if _library(values) and len(inner := split_columns(values)) == 1:
        return inner[0][1]
    array = _as_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        what = f"the shape {array.shape}" if array.ndim else f"the single value {values!r:.40}"
        raise InputError(f"{column!r} must be an array with one value a row, but has {what}")
    return array


def _check_alignment(vectors: list[tuple[str, Any]]) -> None:
    """Refuse series that pandas would pair by index in another way than by position."""
    indexed = [(name, values.index) for name, values in vectors if hasattr(values, "iloc")]
    for name, index in indexed[1:]:
        first = indexed[0][1]
        if not index.equals(first) and index.isin(first).all():
            raise InputError(
                f"{name!r} has the same index as {indexed[0][0]!r} in another order; "
                "align them with reindex, or pass .to_numpy() to pair the rows by position"
            )


def _field(values: Any, column: str) -> Field:
    library = _library(values)
    if library == "pandas" and isinstance(values.dtype, np.dtype):
        values, library = values.to_numpy(), ""
    if not library:
        return _numpy_field(values, column)

    from mpi_impute.io.readers import arrow

    try:
        array = arrow.to_array(values)
    except arrow.CONVERSION_ERRORS:
        return _numpy_field(np.asarray(values, dtype=object), column)
    return arrow.field(
        array.type,
        lambda start, stop: array.slice(start, stop - start),
        f"column {column!r}",
        len(array),
    )


def _numpy_field(values: Any, column: str) -> Field:
    if isinstance(values, np.ma.MaskedArray):
        return _masked_field(values, column)
    if values.dtype.kind == "O":
        return object_field(values, f"column {column!r}")
    if values.dtype.kind not in "fiubMmUST":
        return unusable(f"column {column!r} has the type {values.dtype}, not numbers or text")
    declared = STRINGS if values.dtype.kind in "UST" else type_of(values.dtype)
    return Field(
        declared, lambda start, stop: from_numpy(values[start:stop]), partial(_verbatim, values)
    )


def _verbatim(values: NDArray[Any], start: int, stop: int) -> Any:
    """Return some rows as an Arrow array, or None if Arrow has no one type for them."""
    import pyarrow as pa

    try:
        return pa.array(values[start:stop], from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return None


def _masked_field(values: Any, column: str) -> Field:
    hidden, stored = np.ma.getmaskarray(values), np.asarray(values)
    if values.dtype.kind == "O":
        return _numpy_field(np.where(hidden, np.array(None), stored), column)
    return masked(_numpy_field(stored, column), lambda start, stop: hidden[start:stop])


def object_field(values: NDArray[Any], what: str) -> Field:
    """Return a column of Python objects, whose type has to be found from the values."""
    verbatim = partial(_verbatim, values)
    types = set(map(type, values))
    present = {kind for kind in types if kind.__name__ not in _BLANKS}
    if all(issubclass(kind, _NUMBERS) for kind in present):
        numbers = _numbers(values, types)
        blank = numbers.dtype.kind == "f" and np.isnan(numbers).all()
        declared = EMPTY if blank else NUMBERS
        if not blank and present <= {bool, np.bool_}:
            declared = BOOLEANS
        elif not blank and all(issubclass(kind, Integral) for kind in present):
            declared = type_of(np.dtype(np.int64))
        return Field(declared, lambda start, stop: numbers[start:stop], verbatim)
    if all(issubclass(kind, (*_DATES, float)) for kind in present):
        dates = days(np.array([_instant(value) for value in values], dtype="M8[us]"))
        return Field(DATES, lambda start, stop: dates[start:stop], verbatim)
    odd = [kind for kind in present if issubclass(kind, (list, dict, set, np.ndarray, complex))]
    if odd:
        return unusable(f"{what} holds values of type {odd[0].__name__}, not numbers or text")
    return Field(STRINGS, lambda start, stop: labels_of(values[start:stop], _text), verbatim)


def _is_blank(value: Any) -> bool:
    return type(value).__name__ in _BLANKS or value != value


def _numbers(values: NDArray[Any], types: set[type]) -> NDArray[Any]:
    if all(issubclass(kind, Integral) for kind in types) and all(abs(v) < 2**63 for v in values):
        return values.astype(np.int64)
    return np.array([np.nan if _is_blank(value) else float(value) for value in values])


def _instant(value: Any) -> Any:
    if _is_blank(value):
        return None
    if getattr(value, "tzinfo", None) is not None:
        return value.astimezone(datetime.UTC).replace(tzinfo=None)
    return value


def _text(value: Any) -> str:
    if _is_blank(value):
        return ""
    return spell(value) if isinstance(value, float) else as_text(value)
