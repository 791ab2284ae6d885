"""The region of common support, described by the regions that lie outside it.

A region is a conjunction of conditions on the encoded covariates x, so the same object serves the
warning, the imputations, every estimand and a saved model.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.overlap.propensity import Propensity

_THURSDAY = 3  # Dates count days from a Thursday, and weekdays from a Monday.
MINUTES_PER_DAY = 24 * 60


@dataclass(frozen=True, slots=True)
class Column:
    """The values of one input."""

    source: int

    def values(self, x: Floats) -> Floats:
        values: Floats = x[self.source]
        return values


@dataclass(frozen=True, slots=True)
class Weekday:
    source: int

    def values(self, x: Floats) -> Floats:
        days: Floats = np.floor(x[self.source]) + _THURSDAY
        return days - 7 * np.floor(days / 7)


@dataclass(frozen=True, slots=True)
class TimeOfDay:
    source: int

    def values(self, x: Floats) -> Floats:
        minutes: Floats = np.rint((x[self.source] - np.floor(x[self.source])) * MINUTES_PER_DAY)
        return minutes


Axis = Column | Weekday | TimeOfDay | Propensity


@dataclass(frozen=True, slots=True)
class Interval:
    """The condition low < value ≤ high. `only` is the value, if the data have just one there."""

    axis: Axis
    low: float
    high: float
    only: float | None = None

    @property
    def is_everything(self) -> bool:
        return (self.low, self.high) == (-inf, inf)

    def contains(self, values: Floats) -> Mask:
        return (values > self.low) & (values <= self.high)


@dataclass(frozen=True, slots=True, eq=False)
class Levels:
    """The condition that a category has one of the levels for whose codes `members` is true."""

    axis: Column
    members: Mask

    def contains(self, values: Floats) -> Mask:
        is_known = ~np.isnan(values)
        contains: Mask = is_known & self.members[np.where(is_known, values, 0).astype(np.intp)]
        return contains


Condition = Interval | Levels
Region = tuple[Condition, ...]


def recorded_values(axis: Axis, x: Floats, imputed: Mask | None) -> Floats:
    """Return the values along an axis, with NaN where they would rest on an imputed covariate.

    Imputed covariates line up in ways that real values do not, so they are no evidence of a region.
    """
    if imputed is None:
        return axis.values(x)
    sources = axis.sources if isinstance(axis, Propensity) else [axis.source]
    return np.where(imputed[sources].any(axis=0), np.nan, axis.values(x))


def inside(region: Region, x: Floats, imputed: Mask | None = None) -> Mask:
    """Tell which rows meet all the conditions of a region."""
    meets = np.ones(x.shape[1], bool)
    for condition in region:
        meets &= condition.contains(recorded_values(condition.axis, x, imputed))
    return meets


@dataclass(frozen=True, slots=True)
class Unsupported:
    """The union of the regions in which too few responses are observed to fit a regression."""

    regions: tuple[Region, ...]
    # Once there is a fit, rows at the borders count too if their ŵ is outside `usual_weights`.
    sieve: Model | None = None
    usual_weights: tuple[float, float] = (-inf, inf)

    def holds(self, x: Floats) -> Mask:
        holds: Mask = np.logical_or.reduce([inside(region, x) for region in self.regions])
        if self.sieve is None:
            return holds
        weights, (low, high) = self.sieve.evaluate(x)[1], self.usual_weights
        return holds | (weights < low) | (weights > high)
