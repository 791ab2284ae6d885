"""Errors from a file's replicate weights: each statistic is computed again with each of them.

The variance is Σ S (θ* − θ)², where θ* is a replicate's value, S its scale, and θ the full sample's
value. The scores stay those of the full sample's fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from impute_kernels.grouped import add_by_domain
from mpi_impute.arrays import Floats, Mask
from mpi_impute.errors import Notice
from mpi_impute.parallel.communicator import Additive, Communicator
from mpi_impute.phrases import flag
from mpi_impute.survey.design import (
    Covariance,
    Scores,
    ScoreShape,
    Statistic,
    Totals,
    sum_by_domain,
)
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import LARGEST, RawChunk

_UNLIKE = 2.0  # A total weight that is off by this factor is in other units, or is no weight.
# A replicate is suspect if its total's squared deviation is this many times all the others'.
_DOMINANT = 10.0
# Among rows of two clusters of like size, about half of the variation in the replicates' factors
# lies between rows. Below this share, what is left is only the rounding of the weights.
_WITHIN_ONE_CLUSTER = 0.01


def replicate_scales(kind: str, count: int, fay: float | None, given: Sequence[float]) -> Floats:
    """Return each replicate's scale S. `given` has one scale for all, or one for each."""
    if kind == "other":
        return np.ones(count) * np.array(given)
    scale = {
        "jk1": (count - 1) / count,
        "jk2": 1.0,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (fay or 0.0)) ** 2),
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }[kind]
    return np.full(count, scale)


@dataclass(frozen=True, slots=True)
class ReplicateDesign:
    """A design that is known only through its columns of replicate weights."""

    comm: Communicator
    columns: Sequence[str]
    scales: Floats
    unit: float  # of the blocks' weights, in those of the file
    degrees_of_freedom: float | None = None  # the user's figure, in place of R − 1
    n_clusters = None
    has_fpc = False
    recomputes = True

    def units(self, block: Block, columns: RawChunk) -> RowWeights:
        replicates = [_weights(columns, name) for name in self.columns]
        inverse = 1 / np.where(block.weight > 0, block.weight * self.unit, np.inf)
        squares = np.zeros(len(block))
        for replicate in replicates:
            factor = replicate * inverse
            squares += np.square(factor, out=factor)
        return RowWeights(block.weight, replicates, squares)

    def accumulator(self, shape: ScoreShape) -> ReplicateAccumulator:
        return ReplicateAccumulator(self, shape)


@dataclass(frozen=True, slots=True)
class RowWeights:
    full: Floats
    replicates: list[Floats]
    factor_squares: Floats  # Σ over the replicates of (replicate weight / full weight)²


@dataclass(frozen=True, slots=True)
class _ReplicateSums(Additive):
    """Totals under the full weights and then under each replicate, and sums for each domain."""

    scores: Floats  # (1 + replicates, scores, variants, domains)
    weight: Floats  # (1 + replicates, domains), of the rows that have some full weight
    count: Floats
    weight_squares: Floats
    factor_squares: Floats


class ReplicateAccumulator:
    def __init__(self, design: ReplicateDesign, shape: ScoreShape) -> None:
        self._design = design
        self._shape = shape
        empty = np.empty(0)
        nothing = RowWeights(empty, [empty] * len(design.columns), empty)
        self._sums = self.summary(nothing, Scores(np.empty((shape.n_scores, shape.n_variants, 0))))

    def summary(self, units: RowWeights, scores: Scores) -> _ReplicateSums:
        shape, weight = self._shape, units.full
        flat = scores.values.reshape(shape.per_row, len(weight))
        values = np.vstack([weight > 0, flat])
        totals = np.zeros((1 + len(units.replicates), len(values), shape.n_domains))
        for total, own in zip(totals, [weight, *units.replicates], strict=True):
            if scores.domain is None:
                total[:, 0] = values @ own
            else:
                add_by_domain(values, scores.domain, own, total)
        others = np.array([weight > 0, weight * weight, weight * units.factor_squares])
        return _ReplicateSums(
            totals[:, 1:].reshape(-1, shape.n_scores, shape.n_variants, shape.n_domains),
            totals[:, 0],
            *sum_by_domain(others, scores.domain, shape.n_domains),
        )

    def add(self, summary: _ReplicateSums) -> None:
        self._sums += summary

    def totals(self) -> Totals:
        design = self._design
        sums = self._sums.over_ranks(design.comm)
        full, weight = sums.scores[0], sums.weight[0]
        replicates = sums.scores[1:] / design.unit
        replicate_weights = sums.weight[1:] / design.unit
        is_one_cluster = _is_one_cluster(weight, replicate_weights, sums.factor_squares)
        return Totals(
            full,
            partial(_covariance, full, replicates, design.scales, self._shape.reference or 0),
            np.full(len(weight), design.degrees_of_freedom or len(design.columns) - 1.0),
            np.where(is_one_cluster, 1, sums.count).astype(np.int64),
            weight**2 / np.where(weight > 0, sums.weight_squares, np.inf),
            list(_scale_notices(design.columns, replicate_weights.sum(axis=1) / weight.sum())),
        )


def _weights(chunk: RawChunk, name: str) -> Floats:
    """Read a column of replicate weights. Calibration can make some of them negative."""
    values = np.ascontiguousarray(chunk.numbers(name))
    if not -LARGEST <= values.min(initial=0.0) <= values.max(initial=0.0) <= LARGEST:
        chunk.check_finite(name, values)
        remedy = "if a blank means that the row is left out, write 0 in its place"
        chunk.refuse(name, np.isnan(values), f"has a missing weight; {remedy}")
    return values


def _is_one_cluster(weight: Floats, replicate_weights: Floats, factor_squares: Floats) -> Mask:
    """Find the domains in which every replicate multiplies all weights by one factor.

    No replicate then moves the domain's mean, so its variance of 0 means nothing. The test splits
    the factors' sum of squares into a part between the rows and a part between the replicates.
    """
    weight = np.where(weight > 0, weight, np.inf)
    mean_factors = replicate_weights / weight
    between_rows = factor_squares / weight - (mean_factors**2).sum(axis=0)
    between_replicates = len(mean_factors) * mean_factors.var(axis=0)
    is_varied = between_replicates > 1e-9 * (mean_factors**2).sum(axis=0)
    return np.asarray(is_varied & (between_rows < _WITHIN_ONE_CLUSTER * between_replicates))


def _covariance(
    full: Floats,
    replicates: Floats,
    scales: Floats,
    reference: int,
    statistic: Statistic,
    sums: Floats,
) -> Covariance:
    """A replicate that leaves a statistic without rows adds nothing, as in R."""
    others = sums - full  # of another sample, if there is one
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.array([statistic(others + own) for own in replicates]) - statistic(sums)
    changes[~np.isfinite(changes)] = 0.0
    return Covariance(
        np.tensordot(scales, changes * changes, 1),
        np.tensordot(scales, changes * changes[..., [reference]], 1),
    )


def _scale_notices(columns: Sequence[str], ratios: Floats) -> Iterator[Notice]:
    """Warn of columns that are no whole weights. `ratios` are their totals over the full one."""
    typical = float(np.mean(ratios))
    if not 1 / _UNLIKE < typical < _UNLIKE:
        yield Notice(
            "replicate_scale",
            f"The replicate weights add up to {typical:.3g} times the weights. If they are "
            "factors, multiply each by the weights first; as they stand, the errors may be far "
            "off.",
        )
    squares = (ratios - np.median(ratios)) ** 2
    odd = int(np.argmax(squares))
    is_dominant = squares[odd] > _DOMINANT * (squares.sum() - squares[odd])
    # A jackknife may well drop all of a subpopulation, and so a total of 0 is no sign.
    if is_dominant and ratios[odd] and not 1 / _UNLIKE < ratios[odd] < _UNLIKE:
        yield Notice(
            "replicate_scale",
            f"Column {columns[odd]!r} adds up to {ratios[odd]:.3g} times the weights, unlike the "
            f"other replicate weights. If it is a flag or a count, leave it out of "
            f"{flag('replicate_weights')}; as it stands, the errors may be far off.",
        )
