"""The kernel regression within one set of rows: the paper's, and the default one.

The rows are a shard on one rank for KDI, and the whole table on all ranks for the classical
estimator. Either way they are reduced to a short vector of sums that adds up over shards and ranks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.basis.fixed import Variables
from mpi_impute.errors import InputError
from mpi_impute.estimators import paper
from mpi_impute.estimators.kernel_sums import EPANECHNIKOV, kernel_sums
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.order_statistics import quartiles
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block

# The smoothed residual is Σ K r / (Σ K + this), so a window with few donors is shrunk towards the
# broadcast fit. One donor has a weight K of at most 1.
_SHRINKAGE_WEIGHT = 10.0
# The z-score at which a shard counts as sorted by missingness. It is high, as many are tested.
_SORTED_Z = 4.0


@dataclass(frozen=True, slots=True)
class Smoothed:
    imputations: Floats  # for every row, before any correction that is pooled over the shards
    sums: Floats  # the last is the count of missing rows with an empty window


class Smoother(Protocol):
    """What `kdi` and `classical_kernel` ask of a kernel regression."""

    n_sums: ClassVar[int]  # the length of `Smoothed.sums`

    @property
    def variables(self) -> Variables: ...

    @property
    def model(self) -> Model: ...

    def smooth(
        self, block: Block, bandwidth: float, comm: Communicator, is_shard: bool
    ) -> Smoothed:
        """Impute a block, with donors from every rank of `comm`, all of which must call it."""

    def mean(self, sums: Floats, n_rows: int) -> float:
        """Return the estimate, from the sums over all shards."""

    def corrected(self, block: Block, imputations: Floats, sums: Floats) -> Floats:
        """Return a block's final imputations, given the sums over all shards."""

    def test_errors(self, block: Block, train: Mask, test: Mask, bandwidth: float) -> Floats:
        """Return the errors on `test` of a fit to `train`, and 0 for those that do not count."""


def standardise_points(points: Floats, comm: Communicator, bandwidth: float = 1.0) -> Floats:
    """Centre the coordinates, and scale them to units of `bandwidth` standard deviations.

    The moments are taken over all ranks of `comm`, and constant coordinates are dropped. `points`
    is overwritten, since it may be the whole table.
    """
    count, *totals = comm.allreduce(np.append(points.shape[1], points.sum(axis=1)))
    points -= np.array(totals)[:, None] / count
    drift, squares = comm.allreduce(np.stack([points.sum(axis=1), np.vecdot(points, points)]))
    # What a constant leaves after centring is the rounding of its mean, the same in every row.
    varies = squares > 2 * drift**2 / count
    if not varies.all():
        points = points[varies]
    points /= bandwidth * np.sqrt(squares[varies, None] / max(count - 1, 1))
    return points


@dataclass(frozen=True, slots=True)
class PaperSmoother:
    """Nadaraya–Watson regression with the Legendre kernel of order 20.

    As in the authors' program, an empty window imputes 0, and imputations beyond Tukey's fences are
    replaced by the mean of the others. The sums are the completed total and the empty windows.
    """

    variables: Variables
    model: Model  # This serves only the standard error.
    n_sums: ClassVar[int] = 2

    def smooth(
        self, block: Block, bandwidth: float, comm: Communicator, is_shard: bool
    ) -> Smoothed:
        observed = block.observed
        if is_shard and not observed.any():
            raise InputError(
                f"rows {block.row[0] + 1:,} to {block.row[-1] + 1:,} make a shard with no "
                "observed response, which the paper's KDI cannot impute; drop "
                f"{flag('paper', True)}, or shuffle the rows"
            )
        points = standardise_points(self.variables.values(block.x), comm, bandwidth)
        predictions, empty = self._regress(points, block.y, observed, ~observed, comm)
        kept = _inside_fences(predictions, comm)
        total, count = comm.allreduce(np.array([predictions[kept].sum(), kept.sum()]))
        imputations = np.zeros(len(block))
        imputations[~observed] = np.where(kept, predictions, total / max(count, 1))
        sums = [block.y[observed].sum() + imputations.sum(), empty.sum()]
        return Smoothed(imputations, np.array(sums))

    def mean(self, sums: Floats, n_rows: int) -> float:
        return float(sums[0] / n_rows)

    def corrected(self, block: Block, imputations: Floats, sums: Floats) -> Floats:
        return imputations

    def test_errors(self, block: Block, train: Mask, test: Mask, bandwidth: float) -> Floats:
        points = standardise_points(self.variables.values(block.x), Communicator(), bandwidth)
        errors = block.y[test] - self._regress(points, block.y, train, test, Communicator())[0]
        return np.where(_inside_fences(errors, Communicator()), errors, 0.0)

    @staticmethod
    def _regress(
        points: Floats, y: Floats, donors: Mask, queries: Mask, comm: Communicator
    ) -> tuple[Floats, Mask]:
        donor_points, query_points = (
            points.compress(donors, axis=1),
            points.compress(queries, axis=1),
        )
        total, weight = kernel_sums(donor_points, y[donors], query_points, paper.LEGENDRE, comm)
        empty = weight == 0
        return total / np.where(empty, np.inf, weight), empty


def _inside_fences(values: Floats, comm: Communicator) -> Mask:
    low, high = paper.fences(*quartiles(comm, values))
    return (values >= low) & (values <= high)


@dataclass(frozen=True, slots=True)
class ResidualSmoother:
    """Smooths the residuals of a broadcast sieve fit, so an empty window falls back on that fit.

    The residuals that remain are regressed on D = (1, ŵ), pooled over all shards, and that fit is
    added to the imputations. As in Bang and Robins (2005), this makes the estimate doubly robust.
    It also serves the shards that have no observed row.
    """

    # Where each sum lies in `Smoothed.sums`:
    _GRAM: ClassVar[slice] = slice(0, 4)  # Σ δ D Dᵀ
    _RHS: ClassVar[slice] = slice(4, 6)  # Σ δ D (y − fitted)
    _MISSING_TOTAL: ClassVar[slice] = slice(6, 8)  # Σ (1 − δ) D
    _COMPLETED_TOTAL: ClassVar[int] = 8  # Σ δy + (1 − δ) fitted, less the offset

    variables: Variables
    model: Model
    n_sums: ClassVar[int] = 10

    def smooth(
        self, block: Block, bandwidth: float, comm: Communicator, is_shard: bool
    ) -> Smoothed:
        observed = block.observed
        fitted, weight = self.model.evaluate(block.x)
        y = block.y[observed] - self.model.offset
        empty = np.count_nonzero(~observed)
        if not (is_shard and _is_sorted_by_missingness(observed, weight)):
            residual = y - fitted[observed]
            points = self.variables.values(block.x) / bandwidth
            donors = points.compress(observed, axis=1)
            total, mass = kernel_sums(donors, residual, points, EPANECHNIKOV, comm)
            total[observed] -= residual  # Leave each donor out of its own window.
            mass[observed] -= 1.0
            fitted += total / (mass + _SHRINKAGE_WEIGHT)
            empty = np.count_nonzero(mass[~observed] == 0)
        design = np.stack([np.ones(len(block)), weight])
        observed_design = design.compress(observed, axis=1)
        sums = [
            *(observed_design @ observed_design.T).ravel(),
            *observed_design @ (y - fitted[observed]),
            *design @ ~observed,
            y.sum() + fitted[~observed].sum(),
            empty,
        ]
        return Smoothed(self.model.offset + fitted, np.array(sums))

    def mean(self, sums: Floats, n_rows: int) -> float:
        correction = self._pooled(sums) @ sums[self._MISSING_TOTAL]
        return self.model.offset + float(sums[self._COMPLETED_TOTAL] + correction) / n_rows

    def corrected(self, block: Block, imputations: Floats, sums: Floats) -> Floats:
        intercept, slope = self._pooled(sums)
        return imputations + intercept + slope * self.model.evaluate(block.x)[1]

    def test_errors(self, block: Block, train: Mask, test: Mask, bandwidth: float) -> Floats:
        residual = block.y - self.model.predict(block.x)
        points = self.variables.values(block.x) / bandwidth
        donors, queries = points.compress(train, axis=1), points.compress(test, axis=1)
        total, mass = kernel_sums(donors, residual[train], queries, EPANECHNIKOV)
        return residual[test] - total / (mass + _SHRINKAGE_WEIGHT)

    def _pooled(self, sums: Floats) -> Floats:
        """Return the intercept and the slope of the regression on (1, ŵ)."""
        return np.linalg.lstsq(sums[self._GRAM].reshape(2, 2), sums[self._RHS], rcond=1e-9)[0]


def _is_sorted_by_missingness(observed: Mask, weight: Floats) -> bool:
    """Whether a row's position in the shard says more about δ than its covariates do.

    That is so where the missing rows come last. The shard's donors are then no fair sample of the
    neighbours of its missing rows (if sorted by y, they share a residual), and are not smoothed.
    The test is for serial correlation in r = 1 − δŵ: z = Σ rᵢ rᵢ₊₁ / √Σ (rᵢ rᵢ₊₁)².
    """
    residual = 1.0 - observed * weight
    lag_products = residual[1:] * residual[:-1]
    is_constant = observed.all() or not observed.any()
    return bool(
        is_constant or lag_products.sum() > _SORTED_Z * np.sqrt(lag_products @ lag_products)
    )
