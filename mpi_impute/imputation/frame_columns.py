"""The columns of a caller's data frame, read and completed without changing their types.

A transformer must hand back every value that it was given. So only a null is missing here, text is
never parsed, and what a column holds is settled once, in `fit`, and not again for each batch.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.errors import InputError
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers import memory, names
from mpi_impute.io.readers.values import spell

# A linear imputation uses the indicators of at most this many levels of a column.
_MAX_INDICATORS = 50
_MAX_LINEAR_ROWS = 50_000  # More rows would hardly change its correlations.
_RIDGE = 1e-6  # This is added to the correlations' diagonal, in case columns are collinear.


@dataclass(frozen=True, slots=True)
class FrameColumn:
    """What `fit` found one column of a pandas or Polars frame, or of an array, to hold."""

    name: str
    kind: Kind | None  # None for lists and the like
    dtype: Any  # the library's own
    is_numeric: bool  # whether it can be a column of an array of numbers
    levels: dict[str, Any]  # the values of a categorical column, by their text, commonest first

    @classmethod
    def of(cls, name: str, column: Any, is_categorical: bool) -> FrameColumn:
        stored = memory.open_table(name, [(name, column)]).types.values()
        declared = next(iter(stored), None)
        kind = None if declared is None else declared.kind or Kind.NUMBER
        is_numeric = kind is Kind.NUMBER
        if kind is Kind.NUMBER and _holds_durations(column):
            return cls(name, Kind.DATE, column.dtype, False, {})
        is_boolean = declared is not None and declared.is_boolean
        if kind is not Kind.TEXT and not (is_numeric and (is_categorical or is_boolean)):
            return cls(name, kind, column.dtype, is_numeric, {})
        known = [
            value for value, null in zip(_listed(column), nulls(column), strict=True) if not null
        ]
        originals = {_text(value): value for value in reversed(known)}
        counts = Counter(map(_text, known))
        commonest = sorted(counts, key=lambda text: (-counts[text], text))
        return cls(name, Kind.TEXT, column.dtype, is_numeric, {t: originals[t] for t in commonest})

    def for_model(self, column: Any) -> Any:
        """Return a batch's column in a form that the readers take for what it was in `fit`."""
        missing = nulls(column)
        if self.kind is Kind.TEXT:
            import pyarrow as pa

            pairs = zip(_listed(column), missing, strict=True)
            texts = [None if null else _text(value) for value, null in pairs]
            return pa.array(texts, pa.string()).dictionary_encode()
        if self.kind is not Kind.NUMBER:
            return np.full(len(missing), np.nan) if missing.all() else column
        try:
            return numbers(column)
        except (TypeError, ValueError):
            raise InputError(
                f"column {self.name!r} held numbers in fit, and now does not"
            ) from None

    def completed(self, column: Any, missing: Mask, values: Sequence[Any]) -> Any:
        """Return a copy of a batch's column, of its own type, with these values filled in."""
        if isinstance(column, np.ndarray):
            column = column.copy()
            column[missing] = values
            return column
        is_pandas = hasattr(column, "iloc")
        # A batch in which a column has no value at all may have any type for it.
        if missing.all() and (self.kind is Kind.TEXT or not _is_float(column)):
            column = _all_null(column, self.dtype)
        if self.kind is Kind.NUMBER and _is_integer(column):
            values = [round(value) for value in values]
        if not is_pandas:
            every = column.to_list()
            for place, value in zip(np.flatnonzero(missing), values, strict=True):
                every[place] = value
            return type(column)(column.name, every, dtype=column.dtype, strict=False)
        column = column.copy()
        if hasattr(column, "cat"):
            new = [value for value in dict.fromkeys(values) if value not in column.cat.categories]
            column = column.cat.add_categories(new)
        elif _is_float(column):
            values = np.asarray(values, getattr(column.dtype, "numpy_dtype", column.dtype)).tolist()
        column.iloc[np.flatnonzero(missing)] = values
        return column

    def value_of(self, level: str) -> Any:
        """Return the caller's own value for a level as a model spells it."""
        return self.levels[level if level in self.levels else names.match(level, self.levels) or ""]


@dataclass(frozen=True, slots=True)
class LinearImputer:
    """The best linear prediction of any columns from the others, for those that have no model.

    With mean 0 and precision matrix P of the standardised numbers and level indicators, the
    missing part of a row is −P_mm⁻¹ P_mo x_o, its conditional mean if they are jointly normal.
    """

    columns: tuple[FrameColumn, ...]
    owners: Ints  # the column of each feature
    centre: Floats
    scale: Floats
    precision: Floats

    @classmethod
    def fit(cls, columns: Sequence[FrameColumn], table: dict[str, Any]) -> LinearImputer:
        step = 1 + len(table[columns[0].name]) // _MAX_LINEAR_ROWS
        blocks = [_features(own, table[own.name][::step]) for own in columns]
        owners = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        x = np.ma.masked_invalid(np.vstack(blocks))
        centre, scale = x.mean(axis=1).filled(0.0), x.std(axis=1).filled(0.0)
        scale[scale == 0] = 1.0
        z = ((x - centre[:, None]) / scale[:, None]).filled(0.0)
        precision = np.linalg.inv(z @ z.T / z.shape[1] + _RIDGE * np.eye(len(z)))
        return cls(tuple(columns), owners, centre, scale, precision)

    def predict(self, name: str, table: dict[str, Any], rows: Mask) -> list[Any]:
        """Return the mean, or the likeliest level, of a column in the rows where it is missing."""
        x = np.vstack([_features(own, table[own.name]) for own in self.columns])[:, rows]
        z = (x - self.centre[:, None]) / self.scale[:, None]
        patterns, which = np.unique(~np.isfinite(z), axis=1, return_inverse=True)
        for k, unknown in enumerate(patterns.T):
            alike = which.ravel() == k
            pull = self.precision[np.ix_(unknown, ~unknown)] @ z[np.ix_(~unknown, alike)]
            z[np.ix_(unknown, alike)] = -np.linalg.solve(
                self.precision[np.ix_(unknown, unknown)], pull
            )
        place, own = next(pair for pair in enumerate(self.columns) if pair[1].name == name)
        fitted = (z * self.scale[:, None] + self.centre[:, None])[self.owners == place]
        if own.kind is Kind.NUMBER:
            return list(fitted[0].tolist())
        values = list(own.levels.values())
        return [values[level] for level in fitted.argmax(axis=0)]


def nulls(column: Any) -> Mask:
    if isinstance(column, np.ndarray):
        return np.isnan(column)
    if hasattr(column, "iloc"):
        return np.asarray(column.isna())
    return np.asarray((column.fill_nan(None) if _is_float(column) else column).is_null())


def numbers(column: Any) -> Floats:
    """Return a column of numbers or truth values as doubles, with NaN for a null."""
    if hasattr(column, "iloc"):
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    return np.asarray(column if isinstance(column, np.ndarray) else column.cast(float), np.float64)


def _features(own: FrameColumn, column: Any) -> Floats:
    """Return (features, rows): a number itself, or the indicators of the commonest levels."""
    values = own.for_model(column)
    if own.kind is Kind.NUMBER:
        return np.asarray(values)[None]
    texts = np.array(values.to_pylist(), dtype=object)
    indicators = np.array([texts == level for level in list(own.levels)[:_MAX_INDICATORS]])
    return np.where(nulls(column), np.nan, indicators)


def _listed(column: Any) -> list[Any]:
    return list(column.tolist() if isinstance(column, np.ndarray) else column.to_list())


def _text(value: Any) -> str:
    """Name a level so that 2, 2.0 and a NumPy 2 are the same one, and True is 1."""
    is_number = isinstance(value, Real | np.bool_) and isfinite(value)
    return spell(value) if is_number else str(value)


def _is_float(column: Any) -> bool:
    dtype = column.dtype
    return bool(dtype.kind == "f" if hasattr(dtype, "kind") else dtype.is_float())


def _is_integer(column: Any) -> bool:
    dtype = column.dtype
    return bool(dtype.kind in "iu" if hasattr(dtype, "kind") else dtype.is_integer())


def _holds_durations(column: Any) -> bool:
    dtype = column.dtype
    return bool(dtype.kind == "m" if hasattr(dtype, "kind") else dtype.is_temporal())


def _all_null(column: Any, dtype: Any) -> Any:
    """Return a column of nulls with the type from `fit`, if that type can hold them."""
    if not hasattr(column, "iloc"):
        return type(column)(column.name, [None] * len(column), dtype=dtype, strict=False)
    cannot_hold_nulls = isinstance(dtype, np.dtype) and dtype.kind in "iub"
    return type(column)(None, column.index, np.float64 if cannot_hold_nulls else dtype, column.name)
