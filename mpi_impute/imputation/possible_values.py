"""The values that a response could have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Mask

# A response with at most this many values is a scale, all of whose points are heaps.
_FEW_VALUES = 24
_HEAP_SHARE = 0.05  # Otherwise a heap needs this share of the rows, and at least `_MIN_IN_HEAP`.
_MIN_IN_HEAP = 4
# The list of values is taken as complete if at most this share of rows have a value of their own.
# That share is the Good-Turing estimate of the probability of a new value.
_LONE_SHARE = 0.05
_MAX_DECIMALS = 6  # Values with more decimals count as continuous.


@dataclass(frozen=True, slots=True)
class PossibleValues:
    """The grid from `low` to `high` in steps of `step` / `scale`; continuous if `step` is 0.

    If the values come from a sparser list than that, `points` is the list. `heaps` are point
    masses, such as 0 for no income, or the points of a scale.
    """

    low: float
    high: float
    heaps: Floats
    step: int
    scale: int
    points: Floats | None = None

    @classmethod
    def of(cls, y: Floats, low: float, high: float) -> PossibleValues:
        values, counts = np.unique(y, return_counts=True)
        is_scale = len(values) <= min(_FEW_VALUES, len(y) / _MIN_IN_HEAP)
        is_heap = is_scale | (counts >= max(_HEAP_SHARE * len(y), _MIN_IN_HEAP))
        points = np.union1d(values, [low, high])
        step, scale = _grain(points)
        is_sparse = len(points) > 1 and np.median(np.diff(points)) > 1.5 * step / scale
        is_list = is_sparse and np.sum(counts == 1) <= _LONE_SHARE * len(y)
        return cls(low, high, values[is_heap], step, scale, points if is_list else None)

    def is_heap(self, values: Floats) -> Mask:
        return np.isin(values, self.heaps)

    def rounded(self, values: Floats, uniform: Floats) -> Floats:
        """Round up or down at random, by the `uniform` numbers, so that the mean is kept."""
        if (points := self.points) is not None:
            above = np.clip(points.searchsorted(values), 1, len(points) - 1)
            low, high = points[above - 1], points[above]
            return np.where(uniform * (high - low) < values - low, high, low)
        if self.step:
            first = round(self.low * self.scale)
            steps = np.floor((values * self.scale - first) / self.step + uniform)
            values = (first + steps * self.step) / self.scale
        return np.clip(values, self.low, self.high)


def _grain(values: Floats) -> tuple[int, int]:
    """Return the values' greatest common decimal step as (step, scale), or (0, 1) if none."""
    for decimals in range(_MAX_DECIMALS + 1):
        scale = 10**decimals
        whole = np.rint(values * scale)
        if np.abs(whole).max() < 2**50 and (whole / scale == values).all():
            return int(np.gcd.reduce((whole - whole[0]).astype(np.int64))), scale
    return 0, 1
