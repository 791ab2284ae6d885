"""How well the observed rows stand for all rows, before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from impute_kernels.grouped import add_by_level, add_moments
from mpi_impute.arrays import Floats
from mpi_impute.encoding.inputs import Category, Clusters, Input
from mpi_impute.inference.scores import FittedRows
from mpi_impute.parallel.communicator import Additive
from mpi_impute.results.records import Balance, PropensityHistogram

_N_BINS = 10  # The histogram of the propensity has bins of width 0.1.


@dataclass(frozen=True, slots=True)
class BalanceSums(Additive):
    """Sums under three weightings: all rows, the observed rows, and those weighted by ŵ."""

    weights: Floats  # (3,)
    columns: Floats  # (columns, 3): one for each number, and one for each level of a category
    squares: Floats  # of each number, over all rows
    bins: Floats  # (bins, 3), by 1/ŵ, which estimates the propensity

    def histogram(self, has_target: bool) -> PropensityHistogram:
        members, observed, _ = self.bins.T
        missing = members if has_target else np.maximum(members - observed, 0.0)
        return PropensityHistogram(
            *(np.array([observed, missing]) / (observed + missing).sum()).tolist()
        )


class BalanceCheck:
    """Compares the covariates in the observed rows with those in all members.

    Calibrated weights match the covariates' means by construction. So with `cuts`, which has some
    points for each input, a number is judged by the share of rows at or below each of its points.
    """

    def __init__(
        self, inputs: Sequence[Input], centre: Floats, cuts: Sequence[Floats] | None = None
    ) -> None:
        # Clusters are too small to be balanced one by one. They are the last input, if any.
        self._inputs = inputs = [c for c in inputs if not isinstance(c, Clusters)]
        self._centre = centre
        self._cuts = cuts
        edges = list(accumulate(map(self._n_columns, range(len(inputs))), initial=0))
        self._places = [slice(*pair) for pair in pairwise(edges)]
        self._width = edges[-1]

    def sums(self, rows: FittedRows) -> BalanceSums:
        weights = np.empty((3, len(rows.y)))
        np.multiply(rows.block.weight, rows.members, out=weights[0])
        np.multiply(rows.block.weight, rows.observed, out=weights[1])
        np.multiply(weights[1], rows.carried, out=weights[2])
        columns = np.zeros((self._width, 3))
        squares = np.zeros(len(self._inputs))
        for j, (covariate, place) in enumerate(zip(self._inputs, self._places, strict=True)):
            values = np.ascontiguousarray(rows.block.x[j])
            if isinstance(covariate, Category):
                add_by_level(values, weights, columns[place])
            elif self._cuts is not None:
                codes = np.searchsorted(self._cuts[j], values).astype(np.float64)
                add_by_level(codes, weights, columns[place])
                columns[place] = columns[place].cumsum(axis=0)
            else:
                squares[j] = add_moments(values, self._centre[j], weights, columns[place.start])
        # The extra 1e-4 puts a propensity of exactly 0.5 in one bin, however it is rounded.
        bins = np.zeros((_N_BINS, 3))
        add_by_level((_N_BINS + 1e-4) / np.fmax(rows.weights, 1.01), weights, bins)
        return BalanceSums(bins.sum(axis=0), columns, squares, bins)

    def table(self, sums: BalanceSums, weighted: bool) -> list[Balance]:
        """Return each covariate's standardised mean difference, at its worst level or point."""
        means = sums.columns / sums.weights
        found = []
        for covariate, place, squares in zip(self._inputs, self._places, sums.squares, strict=True):
            population, *others = means[place].T
            variance = squares / sums.weights[0] - population**2
            if isinstance(covariate, Category) or self._cuts is not None:
                variance = np.round(population * (1 - population), 12)
            differences = (others - population) / np.sqrt(np.where(variance > 0, variance, np.inf))
            before, after = (float(own[np.argmax(np.round(np.abs(own), 9))]) for own in differences)
            found.append(Balance(covariate.name, before, after if weighted else None))
        return found

    def _n_columns(self, j: int) -> int:
        covariate = self._inputs[j]
        if isinstance(covariate, Category):
            return len(covariate.labels)
        return 1 if self._cuts is None else len(self._cuts[j]) + 1
