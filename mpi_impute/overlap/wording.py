"""A region in words, and as the --where that would leave it out."""

from __future__ import annotations

from calendar import day_name
from collections.abc import Sequence
from math import inf

import numpy as np

from mpi_impute.encoding.inputs import Category, Input, MissingIndicator, Number
from mpi_impute.overlap.propensity import Propensity
from mpi_impute.overlap.support import (
    MINUTES_PER_DAY,
    Column,
    Condition,
    Interval,
    Levels,
    Region,
    TimeOfDay,
    Weekday,
)
from mpi_impute.table.chunks import spell_date
from mpi_impute.table.where import quote_name, quote_text

_MAX_NAMED = 4
_MAX_QUOTED = 12  # A condition with more levels than this is too long to be typed.
_LEADING = 0.3  # A column of the propensity is named if its slope is this share of the largest.


def describe(region: Region, inputs: Sequence[Input]) -> str:
    """Return a clause that can follow the word "where"."""
    return " and ".join(_describe_condition(condition, inputs) for condition in region)


def complement(region: Region, inputs: Sequence[Input]) -> tuple[str, str] | None:
    """If one fully recorded column decides the region, return it and the --where of other rows."""
    condition, *others = region
    if others or not isinstance(condition.axis, Column):
        return None
    own = inputs[condition.axis.source]
    test = None
    if isinstance(condition, Levels) and isinstance(own, Category):
        test = _other_levels(condition, own)
    elif isinstance(condition, Interval) and isinstance(own, Number):
        test = _other_values(condition, own)
    return None if test is None or own.n_missing else (own.column, test)


def _describe_condition(condition: Condition, inputs: Sequence[Input]) -> str:
    axis = condition.axis
    if isinstance(axis, Propensity):
        return f"the propensity, which depends on {_leading_columns(axis, inputs)}, is lowest"
    own = inputs[axis.source]
    if isinstance(condition, Levels):
        assert isinstance(own, Category)
        codes = np.flatnonzero(condition.members)
        return _describe_levels(own, codes[np.argsort(-own.rows[codes], kind="stable")].tolist())
    if isinstance(own, Category):
        return _describe_levels(own, [int(condition.high)])
    if isinstance(own, MissingIndicator):
        return f"{own.column} is {'missing' if condition.only else 'recorded'}"
    assert isinstance(own, Number)
    ends = condition.low, condition.high
    if isinstance(axis, Weekday):
        days = [day_name[day] for day in range(7) if condition.low < day <= condition.high]
        return f"{own.name} is a {' or '.join(days)}"
    if isinstance(axis, TimeOfDay):
        minutes = (int(np.clip(end, 0, MINUTES_PER_DAY)) for end in ends)
        times = (f"{minute // 60:02}:{minute % 60:02}" for minute in minutes)
        return _inequality(f"the time of {own.name}", condition, *times)
    if condition.only is not None:
        return f"{own.name} = {_spell(own, condition.only, 6)}"
    return _inequality(own.name, condition, *(_spell(own, end, 6) for end in ends))


def _leading_columns(propensity: Propensity, inputs: Sequence[Input]) -> str:
    slopes = propensity.importance(len(inputs))
    order = np.argsort(-slopes.round(9), kind="stable")[: _MAX_NAMED + 1]
    *others, last = (inputs[j].column for j in order if slopes[j] >= _LEADING * slopes.max())
    return f"{', '.join(others)} and {last}" if others else last


def _describe_levels(category: Category, codes: Sequence[int]) -> str:
    missing = category.codes.get(None)
    labels = [category.labels[code] for code in codes if code != missing]
    more = f" and {len(labels) - _MAX_NAMED:,} more levels" if len(labels) > _MAX_NAMED else ""
    clauses = [f"{category.name} = {', '.join(labels[:_MAX_NAMED])}{more}"] if labels else []
    return " or ".join([*clauses, f"{category.name} is missing"] if missing in codes else clauses)


def _inequality(name: str, interval: Interval, low: str, high: str) -> str:
    if interval.low == -inf:
        return f"{name} ≤ {high}"
    return f"{name} > {low}" if interval.high == inf else f"{low} < {name} ≤ {high}"


def _other_levels(condition: Levels, category: Category) -> str | None:
    """List the levels to keep or those to drop, whichever are fewer."""
    lists_kept = 2 * condition.members.sum() >= len(condition.members) and category.pool is None
    codes = np.flatnonzero(condition.members != lists_kept)
    if None in category.codes or not 0 < len(codes) <= _MAX_QUOTED:
        return None
    name = quote_name(category.column)
    levels = ", ".join(quote_text(category.labels[code]) for code in codes)
    if len(codes) == 1:
        return f"{name} {'==' if lists_kept else '!='} {levels}"
    return f"{name} {'in' if lists_kept else 'not in'} ({levels})"


def _other_values(interval: Interval, number: Number) -> str:
    name = quote_name(number.column)
    if interval.only is not None:
        return f"{name} != {_spell(number, interval.only)}"
    below = [] if interval.low == -inf else [f"{name} <= {_spell(number, interval.low)}"]
    above = [] if interval.high == inf else [f"{name} > {_spell(number, interval.high)}"]
    return f"({below[0]} or {above[0]})" if below and above else [*below, *above][0]


def _spell(number: Number, value: float, digits: int = 15) -> str:
    if number.is_date and abs(value) < inf:
        return quote_text(spell_date(value))
    return f"{value:.{15 if value.is_integer() else digits}g}"
