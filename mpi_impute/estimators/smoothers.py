"""What a kernel method does with one set of rows: the paper's way, or ours.

The rows are a shard on one rank for KDI, and the whole table on all ranks for the classical
estimator. Either way they come down to a short vector of sums that adds up over shards and ranks.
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

# A window holding this much kernel weight (1 a donor at most) counts as much as the broadcast fit.
_PRIOR_WEIGHT = 10.0
_ORDERED_T = 4.0


@dataclass(frozen=True, slots=True)
class Smoothed:
    imputations: Floats  # for every row, before any correction that is pooled over the shards
    sums: Floats  # the last is the count of missing rows with an empty window


class Smoother(Protocol):
    n_sums: ClassVar[int]

    @property
    def variables(self) -> Variables: ...

    @property
    def model(self) -> Model: ...

    def smooth(
        self, block: Block, bandwidth: float, comm: Communicator, is_shard: bool
    ) -> Smoothed: ...

    def mean(self, sums: Floats, n_rows: int) -> float: ...

    def corrected(self, block: Block, imputations: Floats, sums: Floats) -> Floats: ...

    def test_errors(self, block: Block, train: Mask, test: Mask, bandwidth: float) -> Floats:
        """For cross-validation: the errors on `test`, 0 where they are not to count."""


def standardise_points(points: Floats, comm: Communicator, bandwidth: float = 1.0) -> Floats:
    """Coordinates in so many standard deviations over the team's rows, less the constant ones.

    `points` is overwritten, since it may be the whole table.
    """
    count, *totals = comm.allreduce(np.append(points.shape[1], points.sum(axis=1)))
    points -= np.array(totals)[:, None] / count
    drift, squares = comm.allreduce(np.stack([points.sum(axis=1), np.vecdot(points, points)]))
    # What a constant leaves after centring is the rounding of its mean, the same in every row.
    if not (varies := squares > 2 * drift**2 / count).all():
        points = points[varies]
    points /= bandwidth * np.sqrt(squares[varies, None] / max(count - 1, 1))
    return points


@dataclass(frozen=True, slots=True)
class PaperSmoother:
    """Nadaraya–Watson with the order-20 Legendre kernel, and the authors' fences."""

    variables: Variables
    model: Model  # for the standard error alone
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
        guesses, empty = self._regress(points, block.y, observed, ~observed, comm)
        kept = inside_fences(guesses, comm)
        total, count = comm.allreduce(np.array([guesses[kept].sum(), kept.sum()]))
        imputations = np.zeros(len(block))
        imputations[~observed] = np.where(kept, guesses, total / max(count, 1))
        sums = [block.y[observed].sum() + imputations.sum(), empty.sum()]
        return Smoothed(imputations, np.array(sums))

    def mean(self, sums: Floats, n_rows: int) -> float:
        return float(sums[0] / n_rows)

    def corrected(self, block: Block, imputations: Floats, sums: Floats) -> Floats:
        return imputations

    def test_errors(self, block: Block, train: Mask, test: Mask, bandwidth: float) -> Floats:
        points = standardise_points(self.variables.values(block.x), Communicator(), bandwidth)
        errors = block.y[test] - self._regress(points, block.y, train, test, Communicator())[0]
        return np.where(inside_fences(errors, Communicator()), errors, 0.0)

    @staticmethod
    def _regress(
        points: Floats, y: Floats, donors: Mask, queries: Mask, comm: Communicator
    ) -> tuple[Floats, Mask]:
        given, asked = points.compress(donors, axis=1), points.compress(queries, axis=1)
        total, weight = kernel_sums(given, y[donors], asked, paper.LEGENDRE, comm)
        empty = weight == 0
        return total / np.where(empty, np.inf, weight), empty


def inside_fences(values: Floats, comm: Communicator) -> Mask:
    low, high = paper.fences(*quartiles(comm, values))
    return (values >= low) & (values <= high)


@dataclass(frozen=True, slots=True)
class ResidualSmoother:
    """Smooths what a broadcast fit leaves over, so an empty window falls back on that fit.

    What is then still left is regressed on (1, ŵ), pooled over all shards. That makes the
    estimate doubly robust, and serves the shards that have no observed row.
    """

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
        if not (is_shard and _ordered_by_missingness(observed, weight)):
            residual = y - fitted[observed]
            points = self.variables.values(block.x) / bandwidth
            donors = points.compress(observed, axis=1)
            total, mass = kernel_sums(donors, residual, points, EPANECHNIKOV, comm)
            total[observed] -= residual  # leave each donor out of its own window
            mass[observed] -= 1.0
            fitted += total / (mass + _PRIOR_WEIGHT)
            empty = np.count_nonzero(mass[~observed] == 0)
        design = np.stack([np.ones(len(block)), weight])
        seen = design.compress(observed, axis=1)
        sums = [
            *(seen @ seen.T).ravel(),
            *seen @ (y - fitted[observed]),
            *design @ ~observed,
            y.sum() + fitted[~observed].sum(),
            empty,
        ]
        return Smoothed(self.model.offset + fitted, np.array(sums))

    def mean(self, sums: Floats, n_rows: int) -> float:
        return self.model.offset + float(sums[8] + self._pooled(sums) @ sums[6:8]) / n_rows

    def corrected(self, block: Block, imputations: Floats, sums: Floats) -> Floats:
        intercept, slope = self._pooled(sums)
        return imputations + intercept + slope * self.model.evaluate(block.x)[1]

    def test_errors(self, block: Block, train: Mask, test: Mask, bandwidth: float) -> Floats:
        residual = block.y - self.model.predict(block.x)
        points = self.variables.values(block.x) / bandwidth
        donors, queries = points.compress(train, axis=1), points.compress(test, axis=1)
        total, mass = kernel_sums(donors, residual[train], queries, EPANECHNIKOV)
        return residual[test] - total / (mass + _PRIOR_WEIGHT)

    @staticmethod
    def _pooled(sums: Floats) -> Floats:
        return np.linalg.lstsq(sums[:4].reshape(2, 2), sums[4:6], rcond=1e-9)[0]


def _ordered_by_missingness(observed: Mask, weight: Floats) -> bool:
    """Whether a row's place in the shard tells more of δ than its covariates do.

    So it is where missing rows come last. The shard's donors are then no fair sample of the
    neighbours of its missing rows (sorted by y, they share a residual), and must not be smoothed.
    """
    surprise = 1.0 - observed * weight
    runs = surprise[1:] * surprise[:-1]
    is_one_kind = observed.all() or not observed.any()
    return bool(is_one_kind or runs.sum() > _ORDERED_T * np.sqrt(runs @ runs))
