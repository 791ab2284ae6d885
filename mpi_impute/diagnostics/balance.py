"""How well the observed rows stand for all rows, before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from impute_kernels.grouped import add_by_level, add_moments
from mpi_impute.arrays import Floats
from mpi_impute.encoding.inputs import Category, Input
from mpi_impute.inference.scores import FittedRows
from mpi_impute.parallel.communicator import Additive
from mpi_impute.results.records import Balance, PropensityHistogram

_BANDS = 10


@dataclass(frozen=True, slots=True)
class BalanceSums(Additive):
    """Sums under three loads: that of all rows, of the observed, and of those weighted by ŵ."""

    loads: Floats  # (3,)
    columns: Floats  # (columns, 3): one for each number, and one for each level of a category
    squares: Floats  # of each number, over all rows
    bands: Floats  # (bands, 3), by 1/ŵ, which estimates the chance of being observed

    def chances(self, has_target: bool) -> PropensityHistogram:
        members, observed, _ = self.bands.T
        missing = members if has_target else np.maximum(members - observed, 0.0)
        return PropensityHistogram(
            *(np.array([observed, missing]) / (observed + missing).sum()).tolist()
        )


class BalanceCheck:
    def __init__(self, inputs: Sequence[Input], centre: Floats) -> None:
        self._inputs, self._centre = inputs, centre
        widths = (len(c.labels) if isinstance(c, Category) else 1 for c in inputs)
        edges = list(accumulate(widths, initial=0))
        self._places, self._width = [slice(*pair) for pair in pairwise(edges)], edges[-1]

    def sums(self, rows: FittedRows) -> BalanceSums:
        loads = np.empty((3, len(rows.y)))
        np.multiply(rows.block.weight, rows.members, out=loads[0])
        np.multiply(rows.block.weight, rows.observed, out=loads[1])
        np.multiply(loads[1], rows.carried, out=loads[2])
        columns, squares = np.zeros((self._width, 3)), np.zeros(len(self._inputs))
        for j, (covariate, place) in enumerate(zip(self._inputs, self._places, strict=True)):
            values = np.ascontiguousarray(rows.block.x[j])
            if isinstance(covariate, Category):
                add_by_level(values, loads, columns[place])
            else:
                squares[j] = add_moments(values, self._centre[j], loads, columns[place.start])
        # A hair over, so that a chance of exactly a half falls on one side however it is rounded.
        bands = np.zeros((_BANDS, 3))
        add_by_level((_BANDS + 1e-4) / np.fmax(rows.weights, 1.01), loads, bands)
        return BalanceSums(bands.sum(axis=0), columns, squares, bands)

    def table(self, sums: BalanceSums, weighted: bool) -> list[Balance]:
        """Gaps from the mean of all rows, in standard deviations; of a category, the worst."""
        means, found = sums.columns / sums.loads, []
        for covariate, place, squares in zip(self._inputs, self._places, sums.squares, strict=True):
            whole, *others = means[place].T
            mean_square = whole if isinstance(covariate, Category) else squares / sums.loads[0]
            variance = mean_square - whole**2
            gaps = (others - whole) / np.sqrt(np.where(variance > 0, variance, np.inf))
            before, after = (float(gap[np.argmax(np.round(np.abs(gap), 9))]) for gap in gaps)
            found.append(Balance(covariate.name, before, after if weighted else None))
        return found
