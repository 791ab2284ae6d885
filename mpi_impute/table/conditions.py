"""Conditions on a row's columns, in the three-valued logic of SQL.

A comparison with a missing value is neither true nor false, but unknown.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.io.columns import Labels
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk, level_key, level_number

# Truth values are numbers, so that `and` is a minimum, `or` a maximum, and `not x` is 1 − x.
FALSE, UNKNOWN, TRUE = 0.0, 0.5, 1.0
RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "=": operator.eq,
    "!=": operator.ne,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
Literal = int | float | str


@dataclass(frozen=True, slots=True)
class ValueComparison:
    """Compares a column with a value. Text is compared whatever its case and spacing."""

    column: str
    relation: str
    value: Literal

    def truth(self, chunk: RawChunk) -> Floats:
        column = (
            chunk.labels(self.column) if isinstance(self.value, str) else chunk.columns[self.column]
        )
        if isinstance(column, Labels):
            return np.append(column.per_level(self._of_level), UNKNOWN).take(column.codes)
        return np.where(np.isnan(column), UNKNOWN, RELATIONS[self.relation](column, self.value))

    def _of_level(self, level: str) -> float:
        holds = RELATIONS[self.relation]
        if isinstance(self.value, str):
            return float(holds(level_key(level), level_key(self.value)))
        return float(holds(level_number(level), self.value))


@dataclass(frozen=True, slots=True)
class ColumnComparison:
    """Compares two columns of numbers or dates."""

    left: str
    relation: str
    right: str

    def truth(self, chunk: RawChunk) -> Floats:
        left, right = chunk.numbers(self.left), chunk.numbers(self.right)
        holds = RELATIONS[self.relation](left, right)
        return np.where(np.isnan(left) | np.isnan(right), UNKNOWN, holds)


@dataclass(frozen=True, slots=True)
class Flag:
    """Uses a column of 0 and 1, or of yes and no, as a condition by itself."""

    column: str

    def truth(self, chunk: RawChunk) -> Floats:
        values = chunk.numbers(self.column)
        if (wrong := (values != 0) & (values != 1) & ~np.isnan(values)).any():
            cause = (
                f"stands alone in {flag('where')}, but has {values[np.argmax(wrong)]:g}, not 0 or 1"
            )
            chunk.refuse(self.column, wrong, f"{cause}; compare it with a value")
        return np.where(np.isnan(values), UNKNOWN, values)


@dataclass(frozen=True, slots=True)
class IsMissing:
    column: str

    def truth(self, chunk: RawChunk) -> Floats:
        return chunk.is_missing(self.column).astype(np.float64)


@dataclass(frozen=True, slots=True)
class Not:
    part: Condition

    def truth(self, chunk: RawChunk) -> Floats:
        return TRUE - self.part.truth(chunk)


@dataclass(frozen=True, slots=True)
class AllOf:
    parts: tuple[Condition, ...]

    def truth(self, chunk: RawChunk) -> Floats:
        return _combined(np.minimum, self.parts, chunk)


@dataclass(frozen=True, slots=True)
class AnyOf:
    parts: tuple[Condition, ...]

    def truth(self, chunk: RawChunk) -> Floats:
        return _combined(np.maximum, self.parts, chunk)


Condition = ValueComparison | ColumnComparison | Flag | IsMissing | Not | AllOf | AnyOf


def _combined(join: np.ufunc, parts: tuple[Condition, ...], chunk: RawChunk) -> Floats:
    truth = parts[0].truth(chunk)
    for part in parts[1:]:
        join(truth, part.truth(chunk), out=truth)
    return truth
