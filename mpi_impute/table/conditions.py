"""Conditions on a row's columns, in the three-valued logic of SQL.

A comparison with a missing value is neither true nor false, but unknown.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from math import isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.io.column_type import NUMBERS, ColumnType
from mpi_impute.io.columns import Labels
from mpi_impute.io.readers.value_labels import code_of
from mpi_impute.io.readers.values import EXACT_INTEGERS
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk, level_key, level_number, truth_codes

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
    """Compares a column with a value.

    Text is compared whatever its case and spacing, and in its declared order if it has one. A
    labelled column is compared with a number by its codes.
    """

    column: str
    relation: str
    value: Literal
    type: ColumnType = field(default=NUMBERS, compare=False)

    @property
    def is_ordering(self) -> bool:
        return RELATIONS[self.relation] not in (operator.eq, operator.ne)

    def truth(self, chunk: RawChunk) -> Floats:
        column = (
            chunk.labels(self.column) if isinstance(self.value, str) else chunk.columns[self.column]
        )
        if isinstance(column, Labels):
            return np.append(column.per_level(self._of_level), UNKNOWN).take(column.codes)
        assert not isinstance(self.value, str)
        return np.where(np.isnan(column), UNKNOWN, self._of_numbers(chunk, column, self.value))

    def undecided_level(self, chunk: RawChunk) -> str | None:
        """Return the first level in the chunk that is neither above nor below the value."""
        column = chunk.columns[self.column]
        if not isinstance(column, Labels):
            return None
        is_undecided = np.append(column.per_level(self._of_level) == UNKNOWN, False)[column.codes]
        return column.levels[column.codes[is_undecided.argmax()]] if is_undecided.any() else None

    def _of_level(self, level: str) -> float:
        holds = RELATIONS[self.relation]
        if not isinstance(self.value, str):
            number = code_of(level, self.type) if self.type.codes else level_number(level)
            is_word = number != number
            return UNKNOWN if is_word and self.is_ordering else float(holds(number, self.value))
        own, other = level_key(level), level_key(self.value)
        if not (self.is_ordering and self.type.is_ordered):
            return float(holds(own, other))
        order = [level_key(declared) for declared in self.type.levels]
        return float(holds(order.index(own), order.index(other))) if own in order else UNKNOWN

    def _of_numbers(self, chunk: RawChunk, values: NDArray[Any], value: float) -> Mask:
        holds = RELATIONS[self.relation]
        truth: Mask = holds(values, value)
        if values.dtype.kind != "f":
            return truth
        if self.type.is_single:  # A value that shows as 0.2 is stored as 0.20000000298.
            with np.errstate(over="ignore"):
                shows_as_value = values == float(np.float32(float(value)))
            truth[shows_as_value & np.isfinite(values)] = holds(value, value)
        elif isinstance(value, int) and abs(value) >= EXACT_INTEGERS:
            # Hundreds of such integers share one double, so the file's own digits settle ties.
            ties = np.flatnonzero(values == float(value))
            for place, stored in zip(ties, self._stored(chunk, ties), strict=False):
                truth[place] = truth[place] if isnan(stored) else holds(stored, value)
        return truth

    def _stored(self, chunk: RawChunk, places: Ints) -> list[float]:
        """Return some values of a chunk of consecutive rows with all their digits, if it can."""
        if not len(places):
            return []
        stop = chunk.start + int(places[-1]) + 1
        exact = chunk.dataset.verbatim(chunk.start, stop, [self.column]).get(self.column)
        texts = [] if exact is None else [str(exact[place].as_py()).strip() for place in places]
        return list(map(level_number, texts))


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
        if codes := truth_codes(chunk.type_of(self.column)):
            answers = [values == codes[True], values == codes[False]]
            return np.select(answers, [TRUE, FALSE], UNKNOWN)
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
