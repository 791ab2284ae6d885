"""Ways to line the rows up in search of poor overlap, and the words for a stretch of each."""

from __future__ import annotations

from calendar import day_name
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Protocol

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.inputs import Category, Input, MissingIndicator, Number
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import spell_date
from mpi_impute.table.where import quote_name, quote_text

_THURSDAY = 3  # the weekday on which dates begin


class RowAxis(Protocol):
    def values(self, block: Block) -> Floats:
        """NaN for a row that has no place on the axis."""

    def describe(self, span: Span) -> str: ...


@dataclass(frozen=True, slots=True)
class Span:
    """low < value ≤ high, along an axis. `only` is the value, if the span has just one."""

    axis: RowAxis
    low: float
    high: float
    only: float | None = None

    def holds(self, values: Floats) -> Mask:
        return (values > self.low) & (values <= self.high)

    def __str__(self) -> str:
        return self.axis.describe(self)


@dataclass(frozen=True, slots=True, eq=False)
class Recorded:
    """An input's own values. A fill is none of them."""

    index: int
    input: Input

    def values(self, block: Block) -> Floats:
        values: Floats = block.x[self.index]
        if block.imputed is None or not self.input.n_missing:
            return values
        return np.where(block.imputed[self.index], np.nan, values)

    def describe(self, span: Span) -> str:
        own = self.input
        if isinstance(own, Category):
            return describe_levels(own, [int(span.high)])
        if isinstance(own, MissingIndicator):
            return f"{own.column} is {'missing' if span.only else 'recorded'}"
        low, high, only = (self._spell(v, 6) for v in (span.low, span.high, span.only or 0.0))
        return (
            f"{own.name} = {only}" if span.only is not None else _range(own.name, span, low, high)
        )

    def outside(self, span: Span) -> str:
        """The --where of all other rows."""
        name = quote_name(self.input.column)
        if span.only is not None:
            return f"{name} != {self._spell(span.only)}"
        below = [] if span.low == -inf else [f"{name} <= {self._spell(span.low)}"]
        above = [] if span.high == inf else [f"{name} > {self._spell(span.high)}"]
        return f"({below[0]} or {above[0]})" if below and above else [*below, *above][0]

    def _spell(self, value: float, digits: int = 15) -> str:
        if isinstance(self.input, Number) and self.input.is_date and abs(value) < inf:
            return quote_text(spell_date(value))
        return f"{value:.{15 if value.is_integer() else digits}g}"


@dataclass(frozen=True, slots=True)
class Weekday:
    dates: Recorded

    def values(self, block: Block) -> Floats:
        days = np.floor(self.dates.values(block)) + _THURSDAY
        return days - 7 * np.floor(days / 7)

    def describe(self, span: Span) -> str:
        days = [day_name[day] for day in range(7) if span.low < day <= span.high]
        return f"{self.dates.input.name} is a {' or '.join(days)}"


@dataclass(frozen=True, slots=True)
class TimeOfDay:
    dates: Recorded

    def values(self, block: Block) -> Floats:
        days = self.dates.values(block)
        return np.rint((days - np.floor(days)) * 24 * 60)

    def describe(self, span: Span) -> str:
        minutes = (int(min(max(end, 0), 24 * 60)) for end in (span.low, span.high))
        low, high = (f"{minute // 60:02}:{minute % 60:02}" for minute in minutes)
        return _range(f"the time of {self.dates.input.name}", span, low, high)


def describe_levels(category: Category, codes: Sequence[int], most: int = 4) -> str:
    gap = category.codes.get(None)
    labels = [category.labels[code] for code in codes if code != gap]
    more = f" and {len(labels) - most:,} more levels" if len(labels) > most else ""
    places = [f"{category.name} = {', '.join(labels[:most])}{more}"] if labels else []
    return " or ".join([*places, f"{category.name} is missing"] if gap in codes else places)


def _range(name: str, span: Span, low: str, high: str) -> str:
    if span.low == -inf:
        return f"{name} ≤ {high}"
    return f"{name} > {low}" if span.high == inf else f"{low} < {name} ≤ {high}"
