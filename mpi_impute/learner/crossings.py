"""Looking for bias among rows that are alike in one column, or in two.

A small table can hide much bias in structure too fine for any term or tree to pay its way: a
thousand days, a map, shops by products. Such structure is still there in sum. Within a cell, one
row's residual of y times another's of the weights has the cell's bias as its mean, and nothing has
to be fitted (a second-order U-statistic, as in Robins, Li, Tchetgen Tchetgen and van der Vaart,
2008).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import log, sqrt

import numpy as np

from impute_kernels.grouped import mean_cross_products
from mpi_impute.arrays import Floats, Ints
from mpi_impute.learner.doubts import MATERIAL, Evidence
from mpi_impute.search.sample_fit import SampleFit

_CELL_ROWS = 12
_MOST_SOURCES = 16
_MOST_CATEGORIES = 4  # the largest are among those, since two may matter only together
_ODDS = 30  # for each crossing tried; noise then passes in under one table in a hundred
_MOST_WEIGHT = 5.0  # of ŵ, over its mean


@dataclass(frozen=True, slots=True)
class Residuals:
    """Both are weighted, and scaled so that their products add up to a bias in standard errors."""

    of_response: Floats
    of_weights: Floats
    weight: Floats

    @classmethod
    def of(cls, fit: SampleFit, residuals: Floats, inverse: Floats, weight: Floats) -> Residuals:
        """From δ(y − m̂) in units of y's spread and 1 − δŵ, both weighted, and ŵ."""
        most = _MOST_WEIGHT * fit.n_rows / fit.n_observed
        response, imbalance = residuals.astype(np.float64)
        response *= inverse.clip(1, most) * fit.unit / fit.std_error / weight.sum()
        return cls(response, imbalance, weight.astype(np.float64))

    def within(self, cells: Ints) -> Evidence:
        """The z-score takes each cell as one case, since its rows may be one person or cluster."""
        parts = -mean_cross_products(
            cells, int(cells.max()) + 1, self.of_response, self.of_weights, self.weight
        )
        return Evidence(float(parts.sum()), float(parts.sum() / sqrt(parts @ parts + 1e-300)))


@dataclass(frozen=True, slots=True)
class Column:
    levels: Ints  # each row's place among the distinct values
    below: Floats  # the share of the rows below each of those
    is_category: bool

    @classmethod
    def of(cls, values: Floats, is_category: bool) -> Column:
        _, levels, counts = np.unique(values, return_inverse=True, return_counts=True)
        return cls(levels, (counts.cumsum() - counts) / len(values), is_category)


def cells_of(columns: Sequence[Column]) -> Ints:
    """A category keeps its levels, and numbers share what room is left, in bins of equal counts."""
    n_rows = len(columns[0].levels)
    cells, size = np.zeros(n_rows, np.intp), 1
    for done, column in enumerate(sorted(columns, key=lambda c: (not c.is_category, len(c.below)))):
        bins = max(int((n_rows / _CELL_ROWS / size) ** (1 / (len(columns) - done))), 2)
        if column.is_category or len(column.below) <= bins:
            codes, bins = column.levels, len(column.below)
        else:
            codes = (column.below * bins).astype(np.intp)[column.levels]
        cells, size = cells * bins + codes, size * bins
    return cells if size <= n_rows else np.unique(cells, return_inverse=True)[1]


@dataclass(frozen=True, slots=True)
class Crossing:
    sources: tuple[int, ...]
    seen: Evidence


def clearest_crossing(fit: SampleFit, telling: Sequence[int]) -> Crossing | None:
    """The source, or the two, in whose cells the pilot shows the most bias, if that is clear."""
    pool, weight = fit.pool, fit.pilot.weight
    largest = sorted(pool.categories, key=lambda source: -len(pool.categories[source].labels))
    sources = list(dict.fromkeys([*largest[:_MOST_CATEGORIES], *telling]))[:_MOST_SOURCES]
    if not sources:
        return None
    columns = {s: Column.of(pool.values[s], s in pool.categories) for s in sources}
    inverse = 1 - fit.residuals[1] / np.maximum(weight, 1e-300)  # δŵ
    residuals = Residuals.of(fit, fit.residuals, inverse, weight)
    tried = [
        Crossing(some, residuals.within(cells_of([columns[source] for source in some])))
        for count in (1, 2)
        for some in combinations(sources, count)
    ]
    best = max(tried, key=lambda crossing: round(abs(crossing.seen.z), 3))
    is_clear = abs(best.seen.z) > sqrt(2 * log(_ODDS * len(tried))) + fit.caution
    return best if is_clear and abs(best.seen.bias) > MATERIAL else None
