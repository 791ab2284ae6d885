"""The sweeps over a sample that put terms on trial. Each is a sum over blocks.

There are two residuals: δ(y − m̂) for the response, and 1 − δŵ for the weights.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Basis
from mpi_impute.table.blocks import Block, Rows


@dataclass(frozen=True, slots=True)
class ReduceSum:
    """A collective job: a sweep's sum over a sample, on the root."""

    sweep: Callable[[Block], Floats]

    def __call__(self, rows: Rows) -> Floats:
        return rows.comm.reduce(rows.sum(self.sweep, "choosing the basis"))


@dataclass(frozen=True, slots=True)
class Trial:
    """The basis so far, which has `size` terms, followed by the terms on trial."""

    basis: Basis
    size: int
    coefficients: Floats
    offset: float
    unit: float  # of the response, so that residuals fit single precision

    def fitted(self, chunk: Floats) -> Floats:
        """m̂ − offset and ŵ."""
        return np.array([row @ chunk[: self.size] for row in self.coefficients])

    def residuals(self, block: Block, rows: slice, fitted: Floats) -> Floats:
        """Both residuals, times the rows' weights."""
        y = block.y[rows]
        observed = ~np.isnan(y)
        response = np.where(observed, y - self.offset - fitted[0], 0.0) / self.unit
        return np.array([response, 1.0 - observed * fitted[1]]) * block.weight[rows]


@dataclass(frozen=True, slots=True)
class Cross:
    """The shortlist's exact sums, a column for each term."""

    trial: Trial

    def __call__(self, block: Block) -> Floats:
        """Its products with the basis, its own sum of squares, and both right-hand sides."""
        trial, size = self.trial, self.trial.size
        sums = np.zeros((size + 3, len(trial.basis) - size))
        seen, unseen = block.take(block.observed), block.take(~block.observed)
        root = np.sqrt(seen.weight)
        for rows, chunk in trial.basis.chunks(seen.x, root):
            tried = chunk[size:]
            sums[:size] += chunk[:size] @ tried.T
            sums[size] += np.vecdot(tried, tried)
            sums[-2] += tried @ (root[rows] * (seen.y[rows] - trial.offset))
        sums[-1] = sums[0] + trial.basis.total(unseen.x, unseen.weight)[size:]
        return sums


@dataclass(frozen=True, slots=True)
class Spread:
    """Sums of squares of the finalists, once the basis so far is projected out of them."""

    trial: Trial
    projection: Floats  # (finalists, size)

    def __call__(self, block: Block) -> Floats:
        """Four rows, weighted by either squared residual, by the variance of the second if ŵ is
        right, and by the rows' weights; then the finalists' Gram matrix."""
        trial, count = self.trial, len(self.projection)
        sums = np.zeros((4 + count, count))
        for rows, chunk in trial.basis.chunks(block.x):
            fitted, weight = trial.fitted(chunk), block.weight[rows]
            expected = np.abs(fitted[1] - 1) * weight**2
            loads = np.vstack([trial.residuals(block, rows, fitted) ** 2, expected, weight])
            fresh = chunk[trial.size :]
            fresh -= self.projection @ chunk[: trial.size]
            if (seen := weight * ~np.isnan(block.y[rows])).any():
                rooted = fresh * np.sqrt(seen)
                sums[4:] += rooted @ rooted.T
            sums[:4] += loads @ np.square(fresh, out=fresh).T
        return sums


@dataclass(frozen=True, slots=True)
class CrossSums:
    """What `Cross` adds up, by name. The last axis runs over the terms on trial."""

    products: Floats  # with each term of the basis
    squares: Floats
    targets: Floats

    @classmethod
    def of(cls, packed: Floats) -> CrossSums:
        return cls(packed[:-3], packed[-3], packed[-2:])


@dataclass(frozen=True, slots=True)
class SpreadSums:
    """What `Spread` adds up, by name. The last axis runs over the finalists."""

    variances: Floats  # of either residual's score
    expected: Floats  # the second's, if ŵ is right
    squares: Floats  # over all rows
    gram: Floats

    @classmethod
    def of(cls, packed: Floats, unit: float) -> SpreadSums:
        return cls(packed[:2] * [[unit**2], [1.0]], packed[2], packed[3], packed[4:])
