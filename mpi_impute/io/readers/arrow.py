"""Arrow arrays as columns. Parquet, Feather, Polars and pandas' extension types all come here."""

from __future__ import annotations

import json
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mpi_impute.io.column_type import (
    BOOLEANS,
    CATEGORIES,
    EMPTY,
    MAX_DECLARED_LEVELS,
    NUMBERS,
    STRINGS,
    ColumnType,
    categories,
    type_of,
)
from mpi_impute.io.columns import Column, Kind, Labels, concatenate
from mpi_impute.io.readers.fields import Field, Fields, unusable
from mpi_impute.io.readers.names import trim_all
from mpi_impute.io.readers.values import (
    as_text,
    blank_out,
    compact,
    days,
    labels_from_numbers,
    spell,
)

CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError)
_TEXT_TYPES = ("string", "large_string", "string_view", "binary", "large_binary", "binary_view")
_PADDING = " \t\r\n\v\f\0\xa0\u202f\u3000\ufeff\u200b"


class Strings(Sequence[str]):
    """An Arrow array of strings as a sequence of levels, converted to Python only on demand."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, place: Any) -> Any:
        found = self.array[place]
        return found.to_pylist() if isinstance(place, slice) else found.as_py()

    def __iter__(self) -> Iterator[str]:
        return iter(self.array.to_pylist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Strings) and self.array.equals(other.array)

    __hash__ = None  # type: ignore[assignment]

    def take(self, places: NDArray[Any]) -> Strings:
        return Strings(take(self.array, places))


def strings(texts: Sequence[str]) -> Any:
    """Convert texts to an Arrow array. `pyarrow.array` is avoided because it imports pandas."""
    if isinstance(texts, Strings):
        return texts.array
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = pa.py_buffer(np.cumsum([0, *map(len, encoded)]))
    buffers = [None, offsets, pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


def trimmed(texts: Any) -> Any:
    import pyarrow.compute as pc

    return pc.utf8_trim(texts, _PADDING)


def to_array(values: Any) -> Any:
    """Convert a pandas or Polars series to an Arrow array."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    array = values.to_arrow() if hasattr(values, "to_arrow") else pa.array(values)
    if isinstance(getattr(array.type, "value_type", array.type), pa.BaseExtensionType):
        raise TypeError("periods, intervals and the like are read as their text")
    return array


def field(datatype: Any, fetch: Callable[[int, int], Any], what: str, n_rows: int) -> Field:
    """Return the column whose `n_rows` rows `fetch` gives as Arrow arrays of this type."""
    stored = getattr(datatype, "storage_type", datatype)

    def verbatim(start: int, stop: int) -> Any:
        array = fetch(start, stop)
        return array if array.type == datatype else array.cast(datatype)

    if pa.types.is_nested(stored) or pa.types.is_interval(stored):
        left_out = unusable(f"{what} has the type {stored}, not numbers or text")
        return replace(left_out, verbatim=verbatim)
    if pa.types.is_null(stored):
        return Field(EMPTY, lambda start, stop: np.full(stop - start, np.nan), verbatim)
    declared = column_type(stored)
    if pa.types.is_dictionary(stored) and stored.ordered and n_rows:
        with suppress(OSError, pa.ArrowException):  # which is reported if the column is used
            declared = _ordered_categories(fetch(0, 1))
    return Field(declared, lambda start, stop: _column(fetch(start, stop), declared.kind), verbatim)


@lru_cache(maxsize=256)  # A thousand files have the same few types.
def column_type(datatype: Any) -> ColumnType:
    """Return what an Arrow type declares, but for the levels of a dictionary."""
    types = pa.types
    if str(datatype) in _TEXT_TYPES or types.is_fixed_size_binary(datatype):
        return STRINGS
    if types.is_dictionary(datatype):
        return CATEGORIES
    if types.is_boolean(datatype):
        return BOOLEANS
    if types.is_timestamp(datatype):
        return type_of(np.dtype(f"M8[{datatype.unit}]"), datatype.tz)
    if types.is_date(datatype):
        return type_of(np.dtype("M8[D]"))
    if types.is_integer(datatype) or types.is_floating(datatype):
        return type_of(_numpy_dtype(datatype))
    is_whole = types.is_decimal(datatype) and datatype.scale == 0
    return type_of(np.dtype(np.int64)) if is_whole else NUMBERS


def _ordered_categories(array: Any) -> ColumnType:
    """Return the type of an ordered category, from the dictionary of its first rows."""
    if isinstance(array, pa.ChunkedArray):
        array = next(chunk for chunk in array.chunks if len(chunk))
    array = getattr(array, "storage", array)
    if not pa.types.is_dictionary(array.type) or len(array.dictionary) > MAX_DECLARED_LEVELS:
        return CATEGORIES
    values = [value for value in array.dictionary.to_pylist() if value is not None]
    levels = [spell(value) if isinstance(value, float) else as_text(value) for value in values]
    return categories(trim_all(levels), is_ordered=True)


def numbers(array: Any) -> NDArray[Any]:
    """Return a NumPy view of numbers or times, or a copy with NaN or NaT if there are nulls.

    Arrow's own `to_numpy` would import pandas, which takes longer than reading a small file.
    """
    values = raw_values(array)
    if pa.types.is_timestamp(array.type):
        values = values.view(f"M8[{array.type.unit}]")
    return blank_out(values, ~_valid(array)) if array.null_count else values


def raw_values(array: Any) -> NDArray[Any]:
    """Return the stored values. What stands in the place of a null is undefined."""
    if pa.types.is_boolean(array.type):
        return _bits(array, array.buffers()[1])
    dtype = _numpy_dtype(array.type)
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def _numpy_dtype(datatype: Any) -> np.dtype[Any]:
    letter = "f" if pa.types.is_floating(datatype) else "i"
    letter = "u" if pa.types.is_unsigned_integer(datatype) else letter
    return np.dtype(f"{letter}{datatype.bit_width // 8}")


def _valid(array: Any) -> NDArray[np.bool_]:
    return _bits(array, array.buffers()[0])


def _bits(array: Any, buffer: Any) -> NDArray[np.bool_]:
    if not len(array):
        return np.empty(0, dtype=bool)
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(buffer, np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def as_digits(array: Any) -> Column:
    """Return integers, stored as such or as text, as levels that keep every digit."""
    return _column(array.cast(pa.string()), Kind.TEXT)


def are_digits(array: Any) -> bool:
    """Whether every value that has a digit in it is a plain integer."""
    import pyarrow.compute as pc

    is_plain = pc.match_substring_regex(array.cast(pa.string()), r"^\s*(-?\d+|\D*)\s*$")
    return bool(pc.all(is_plain).as_py())


def take(array: Any, places: NDArray[Any]) -> Any:
    indices = pa.py_buffer(np.ascontiguousarray(places, dtype=np.int64))
    return array.take(pa.Array.from_buffers(pa.int64(), len(places), [None, indices]))


def _column(array: Any, kind: Kind | None) -> Column:
    if isinstance(array, pa.ChunkedArray):
        return concatenate([_column(chunk, kind) for chunk in array.chunks])
    array = getattr(array, "storage", array)
    if kind is Kind.TEXT:
        return _labels(array)
    if pa.types.is_temporal(array.type):
        unit = getattr(array.type, "unit", "D" if array.type == pa.date32() else "ms")
        elapsed = days(raw_values(array).astype(np.int64).view(f"m8[{unit}]"))
        return blank_out(elapsed, ~_valid(array)) if array.null_count else elapsed
    if pa.types.is_decimal(array.type):
        if array.type.scale == 0:
            with suppress(pa.ArrowInvalid):  # too large
                return numbers(array.cast(pa.int64()))
        array = array.cast(pa.string()).cast(pa.float64())  # by way of text, which rounds correctly
    return numbers(array)


def _labels(array: Any) -> Labels:
    if not pa.types.is_dictionary(array.type):
        array = array.cast(pa.large_binary()).dictionary_encode()
    codes: NDArray[Any] = raw_values(array.indices).astype(np.int32, copy=False)
    levels = array.dictionary
    if array.null_count:
        codes = np.where(_valid(array.indices), codes, -1)
    if pa.types.is_floating(levels.type):
        return labels_from_numbers(np.append(numbers(levels), np.nan)[codes])
    if str(levels.type) == "string_view":
        levels = levels.cast(pa.large_string())
    if len(levels) > len(codes):
        codes, used = compact(codes, len(levels))
        levels = take(levels, used)
    if str(levels.type) in _TEXT_TYPES and not levels.null_count:
        with suppress(pa.ArrowInvalid):  # not UTF-8
            texts = (
                levels if str(levels.type).endswith("string") else levels.cast(pa.large_string())
            )
            texts.validate(full=True)
            return Labels(codes, Strings(texts))
        levels = levels.cast(pa.large_binary())
    return Labels(codes, ["" if value is None else as_text(value) for value in levels.to_pylist()])


class Batches:
    """A table that is decoded a batch at a time. Only the batches last read from are held.

    `load` gives a batch by its number, as one Arrow array for each of the `width` columns.
    """

    def __init__(
        self, sizes: Iterable[int], width: int, load: Callable[[int], Sequence[Any]]
    ) -> None:
        self._edges = list(accumulate(sizes, initial=0))
        self._width, self._load = width, load
        self._held: dict[int, Sequence[Any]] = {}
        self.n_rows = self._edges[-1]

    def field(self, place: int, datatype: Any, what: str) -> Field:
        column = field(datatype, partial(self._rows, place), what, self.n_rows)
        return replace(column, row_bytes=8 * self._width)

    def _rows(self, place: int, start: int, stop: int) -> Any:
        edges = self._edges
        under = range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
        self._held = {batch: self._held.get(batch) or self._load(batch) for batch in under}
        return pa.chunked_array(
            columns[place][max(start - edges[batch], 0) : stop - edges[batch]]
            for batch, columns in self._held.items()
        )


def pandas_metadata(schema: Any) -> dict[str, Any]:
    """Return what pandas noted of the frame that it saved, if anything."""
    with suppress(KeyError, TypeError, ValueError):
        return dict(json.loads(schema.metadata[b"pandas"]))
    return {}


def range_indexes(from_pandas: dict[str, Any], columns: Sequence[str], n_rows: int) -> Fields:
    """Return a named index of evenly spaced integers, which pandas keeps in the metadata alone."""
    with suppress(KeyError, TypeError, ValueError):
        (index,) = from_pandas["index_columns"]
        name, values = index["name"], range(index["start"], index["stop"], index["step"])
        # A frame that was split into files leaves the whole index in each of them.
        if isinstance(name, str) and name not in columns and len(values) == n_rows:

            def fetch(start: int, stop: int) -> Column:
                return values.start + values.step * np.arange(start, stop)

            return [(name, Field(type_of(np.dtype(np.int64)), fetch))]
    return []
