"""Imputing a row's missing covariates from those that it has.

The numbers and the dummies of common levels are taken as jointly normal, and fitted to a sample by
EM. A number gets its conditional mean. A category gets a level drawn with the conditional means of
its dummies as the probabilities.

Conditional means are easily told from real values. Where they would stand mostly in rows whose
response is missing, a flexible fit would take them for a region without overlap. In such rows they
are scattered about the mean, onto values that the column really has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from impute_kernels.conditional import fill_expected
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.inputs import Category, Input, Number
from mpi_impute.table.hashing import uniform

_MAX_VARIABLES = 96
_MAX_DUMMIES = 12  # of one category
_MIN_IN_DUMMY = 5
_MAX_ROUNDS = 30
_SETTLED = 1e-3  # the largest change in a mean or a covariance, in standard units
_ROUND_FLOPS = 2e8  # a round takes fewer rows if it would cost more than this
_MIN_ROWS = 2_000
_GRID_POINTS = 257
_NO_SPREAD = np.empty((0, 0))


@dataclass(frozen=True, slots=True)
class NormalImputer:
    """Variable k is input `sources[k]` itself, or the dummy of its level `levels[k]`."""

    sources: Ints
    levels: Ints  # -1 for a number
    mean: Floats
    scale: Floats
    precision: Floats  # of the variables less `mean`, over `scale`
    grids: dict[int, Floats]  # for each number that is scattered, some quantiles of it

    def expected(self, x: Floats) -> Floats:
        """(rows, variables), in standard units, with conditional means in place of the missing
        values.
        """
        z = np.empty((x.shape[1], len(self.sources)))
        z[:] = (_variables(x, self.sources, self.levels) - self.mean) / self.scale
        fill_expected(z, np.array(self.precision), _NO_SPREAD)
        return z

    def fill(
        self, inputs: Sequence[Input], x: Floats, gaps: Mask, rows: Ints, scattered: Mask
    ) -> None:
        """Impute in place. An imputation depends only on its own row's values and number."""
        gappy = np.intersect1d(np.flatnonzero(gaps.any(axis=1)), self.sources).tolist()
        places = np.flatnonzero(gaps[gappy].any(axis=0))
        z = self.expected(x.take(places, axis=1))
        for j in gappy:
            own, among = np.flatnonzero(self.sources == j), np.flatnonzero(gaps[j, places])
            means = z[among[:, None], own] * self.scale[own] + self.mean[own]
            at, covariate = places[among], inputs[j]
            if isinstance(covariate, Category):
                x[j, at] = _drawn(covariate, self.levels[own], means, rows[at], _seed(j))
                continue
            x[j, at] = np.clip(means[:, 0], covariate.low, covariate.high)
            if j in self.grids:
                at, k = at[scattered[at]], own[0]
                spread = self.scale[k] / np.sqrt(self.precision[k, k])
                x[j, at] = _scattered(x[j, at], spread, self.grids[j], rows[at], _seed(j))


def fit_normal_imputer(
    inputs: Sequence[Input], x: Floats, together: Sequence[str]
) -> NormalImputer | None:
    """From a sample with NaN in its missing values. The columns `together` go missing with the
    response.
    """
    sources, levels = _choose_variables(inputs, x, together)
    if not len(sources):
        return None
    values = _variables(x, sources, levels)
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    mean, covariance = _em(np.ascontiguousarray((values - centre) / scale))
    shares = np.linspace(0, 1, _GRID_POINTS)
    grids = {
        j: np.unique(np.nanquantile(x[j], shares, method="nearest"))
        for j in sources[levels < 0].tolist()
        if inputs[j].column in together
    }
    return NormalImputer(
        sources, levels, centre + scale * mean, scale, np.linalg.inv(covariance), grids
    )


def _choose_variables(
    inputs: Sequence[Input], x: Floats, together: Sequence[str]
) -> tuple[Ints, Ints]:
    ranked: list[tuple[tuple[bool, int, int], int, int]] = []
    for j, (covariate, values) in enumerate(zip(inputs, x, strict=True)):
        known, levels = values[~np.isnan(values)], []
        if isinstance(covariate, Category):
            counts = np.bincount(known.astype(np.intp))
            common = np.argsort(-counts, kind="stable")[: min(_MAX_DUMMIES, len(counts) - 1)]
            levels = [k for k in common.tolist() if _MIN_IN_DUMMY <= counts[k] < len(known)]
        elif isinstance(covariate, Number) and len(known) and known.min() < known.max():
            levels = [-1]
        is_later = covariate.column not in together
        ranked += [((is_later, k, -len(known)), j, level) for k, level in enumerate(levels)]
    chosen = sorted(entry[1:] for entry in sorted(ranked)[:_MAX_VARIABLES])
    sources, codes = np.array(chosen, np.int64).reshape(-1, 2).T.copy()
    return sources, codes


def _variables(x: Floats, sources: Ints, levels: Ints) -> Floats:
    values = x[sources]
    for k in np.flatnonzero(levels >= 0):
        values[k] = np.where(np.isnan(values[k]), np.nan, values[k] == levels[k])
    return values.T


def _em(z: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance, shrunk by a few imaginary rows in which nothing is related."""
    width = z.shape[1]
    n_unknown = np.isnan(z).sum(axis=1)
    affordable = max(_MIN_ROWS, _ROUND_FLOPS / np.mean(4.0 * n_unknown**3 + width**2))
    stride = int(np.ceil(len(z) / affordable))
    z, n_unknown = z[::stride], n_unknown[::stride]
    whole, gappy = z[n_unknown == 0], z[n_unknown > 0]
    prior = 1 + width / 8
    sums, products = whole.sum(axis=0), whole.T @ whole
    mean, covariance = np.zeros(width), np.eye(width)
    for _ in range(_MAX_ROUNDS):
        completed, spread = gappy - mean, np.zeros((width, width))
        fill_expected(completed, np.linalg.inv(covariance), spread)
        completed += mean
        new_mean = (sums + completed.sum(axis=0)) / len(z)
        scatter = (
            products + completed.T @ completed + spread - len(z) * np.outer(new_mean, new_mean)
        )
        new = (scatter + prior * np.eye(width)) / (len(z) + prior)
        change = max(np.abs(new_mean - mean).max(), np.abs(new - covariance).max())
        mean, covariance = new_mean, new
        if change < _SETTLED:
            break
    return mean, covariance


def _seed(input_index: int) -> int:
    """This and the next are no user's seed, and no other input's."""
    return -2 * input_index - 10


def _scattered(means: Floats, spread: float, grid: Floats, rows: Ints, seed: int) -> Floats:
    """Uniform noise that stays within the grid, then rounding at random. Both keep the mean."""
    means = np.clip(means, grid[0], grid[-1])
    reach = np.minimum(np.sqrt(3) * spread, np.minimum(means - grid[0], grid[-1] - means))
    values = means + reach * (2 * uniform(rows, seed) - 1)
    above = np.clip(grid.searchsorted(values), 1, len(grid) - 1)
    low, high = grid[above - 1], grid[above]
    return np.where(uniform(rows, seed + 1) * (high - low) < values - low, high, low)


def _drawn(category: Category, levels: Ints, means: Floats, rows: Ints, seed: int) -> Ints:
    """The levels without a dummy share what chance is left, in proportion to their rows."""
    probabilities = np.column_stack([means, 1 - np.cumsum(means, axis=1)[:, -1]])
    edges = np.cumsum(np.maximum(probabilities, 0.0), axis=1)
    picks = (uniform(rows, seed)[:, None] * edges[:, -1:] >= edges[:, :-1]).sum(axis=1)
    others = np.setdiff1d(np.arange(len(category.labels)), levels)
    running = np.cumsum(category.rows[others])
    other = others[running[:-1].searchsorted(uniform(rows, seed + 1) * running[-1], side="right")]
    return np.where(picks < len(levels), levels.take(picks, mode="clip"), other)
