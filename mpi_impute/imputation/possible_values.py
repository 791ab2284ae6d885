"""The values that a response could have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Mask

_FEW_VALUES = 24
_HEAP_SHARE, _MIN_IN_HEAP = 0.05, 4
_LONE_SHARE = 0.05  # of rows with a value of their own, which is about the chance of a new one
_MAX_DECIMALS = 6


@dataclass(frozen=True, slots=True)
class PossibleValues:
    """From `low` to `high` in steps of `step` / `scale`, or continuous if `step` is 0.

    Where the values come from a list with wider gaps than that, `points` is the list.
    `heaps` are values in their own right, such as 0 for no income, or the points of a scale.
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

    def rounded(self, values: Floats, chance: Floats) -> Floats:
        """Up or down to a step, as the uniform `chance` has it, so that the mean is kept."""
        if (points := self.points) is not None:
            above = np.clip(points.searchsorted(values), 1, len(points) - 1)
            low, high = points[above - 1], points[above]
            return np.where(chance * (high - low) < values - low, high, low)
        if self.step:
            first = round(self.low * self.scale)
            steps = np.floor((values * self.scale - first) / self.step + chance)
            values = (first + steps * self.step) / self.scale
        return np.clip(values, self.low, self.high)


def _grain(values: Floats) -> tuple[int, int]:
    """The largest decimal step that leads from each value to all the others."""
    for decimals in range(_MAX_DECIMALS + 1):
        scale = 10**decimals
        whole = np.rint(values * scale)
        if np.abs(whole).max() < 2**50 and (whole / scale == values).all():
            return int(np.gcd.reduce((whole - whole[0]).astype(np.int64))), scale
    return 0, 1
