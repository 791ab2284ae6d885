"""Finding numbers that no smooth function follows, such as codes, or a date with its own history.

The network cuts such a number into cells, and learns an embedding for each, as for a category.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.learners.boosting import quantile_cuts

_CELL_COUNTS = 512, 128, 32  # Roughness is looked for at these resolutions, the finest first.
_REFINEMENT = 3  # The network gets cells this much finer than those that showed it.
_MIN_ROWS_PER_CELL = 30  # With fewer, a cell's mean is too noisy.
_MAX_ROWS = 64_000  # This is enough for the finest resolution.
_MIN_CELLS = 9  # These give five fourth differences to take the median of.
_CHI2_MEDIAN = 0.455  # This is the median of χ² on one degree of freedom.
# Under smoothness the ratio in `_is_rough` has mean 1, and four of its standard deviations come to
# this over the square root of the number of differences.
_NULL_SPREAD = 15.0


def rough_cuts(values: Floats, y: Floats) -> Floats | None:
    """Return the cuts between the cells that y needs along a number, or None if it is smooth."""
    thinned = slice(None, None, 1 + len(y) // _MAX_ROWS)
    order = np.argsort(values[thinned], kind="stable")
    ordered, responses = values[thinned][order].astype(np.float64), y[thinned][order]
    for count in _CELL_COUNTS:
        if count * _MIN_ROWS_PER_CELL > len(y):
            continue
        if _is_rough(quantile_cuts(ordered, count).searchsorted(ordered), responses):
            return quantile_cuts(ordered, _REFINEMENT * count)
    return None


def _is_rough(cells: Ints, y: Floats) -> bool:
    """Tell whether the typical cell's mean is off the cubic through its four neighbours' means.

    That distance is the means' fourth difference. Its coefficients are 1, −4, 6, −4, 1, so their
    squares give its variance.
    """
    counts = np.bincount(cells)
    if len(counts) < _MIN_CELLS:
        return False
    means = np.bincount(cells, y) / counts
    variances = np.bincount(cells, (y - means[cells]) ** 2) / np.maximum(counts - 1, 1) / counts
    squares = np.diff(means, 4) ** 2 / (np.convolve(variances, [1, 16, 36, 16, 1], "valid") + 1e-12)
    return bool(np.median(squares) / _CHI2_MEDIAN > 1 + _NULL_SPREAD / sqrt(len(squares)))
