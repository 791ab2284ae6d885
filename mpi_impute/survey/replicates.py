"""Errors from a file's replicate weights: each statistic is computed again with each of them.

The scores stay those of the full sample's fit. Squares are taken about the full sample's value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from impute_kernels.grouped import add_by_domain
from mpi_impute.arrays import Floats, Ints
from mpi_impute.errors import Notice
from mpi_impute.parallel.communicator import Additive, Communicator
from mpi_impute.survey.design import Covariance, Scores, ScoreShape, Statistic, Totals
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import LARGEST, RawChunk

_UNLIKE = 2.0  # replicates whose total weight is off by this factor are in other units


def variance_factor(kind: str, count: int, fay: float | None) -> float:
    """What the sum of the replicates' squares is multiplied by."""
    return {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (fay or 0.0)) ** 2),
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }[kind]


@dataclass(frozen=True, slots=True)
class RowWeights:
    full: Floats
    replicates: list[Floats]


@dataclass(frozen=True, slots=True)
class ReplicateDesign:
    comm: Communicator
    columns: Sequence[str]
    factor: float
    unit: float  # of the blocks' weights, in those of the file
    n_clusters = None
    recomputes = True

    def units(self, block: Block, columns: RawChunk) -> RowWeights:
        return RowWeights(block.weight, [_weights(columns, name) for name in self.columns])

    def accumulator(self, shape: ScoreShape) -> ReplicateAccumulator:
        return ReplicateAccumulator(self, shape)


def _weights(chunk: RawChunk, name: str) -> Floats:
    values = np.ascontiguousarray(chunk.numbers(name))
    is_sound = values.min(initial=0.0) >= 0 and values.max(initial=0.0) <= LARGEST
    return values if is_sound else chunk.weights(name)  # which is slower, and says what is wrong


@dataclass(frozen=True, slots=True)
class _ReplicateSums(Additive):
    full: Floats  # (scores, domains)
    replicates: Floats  # (replicates, scores, domains)
    count: Floats  # by domain, as are the next two
    weight: Floats
    weight_squares: Floats
    replicate_weight: float  # the mean of the replicates' totals, to check their units by


class ReplicateAccumulator:
    def __init__(self, design: ReplicateDesign, shape: ScoreShape) -> None:
        self._design, self._shape = design, shape
        nothing = RowWeights(np.empty(0), [np.empty(0)] * len(design.columns))
        self._sums = self.summary(nothing, Scores(np.empty((shape.n_scores, 0))))

    def summary(self, units: RowWeights, scores: Scores) -> _ReplicateSums:
        weight = units.full
        totals = self._totals(scores.values, scores.domain, [weight, *units.replicates])
        loads = np.array([weight > 0, weight, weight * weight])
        count, total, squares = self._totals(loads, scores.domain, [np.ones(len(weight))])[0]
        typical = float(np.mean([replicate @ loads[0] for replicate in units.replicates]))
        return _ReplicateSums(totals[0], totals[1:], count, total, squares, typical)

    def add(self, summary: _ReplicateSums) -> None:
        self._sums += summary

    def totals(self) -> Totals:
        design, sums = self._design, self._sums.over_ranks(self._design.comm)
        replicates = sums.replicates / design.unit
        return Totals(
            sums.full,
            partial(_covariance, sums.full, replicates, design.factor, self._shape.reference or 0),
            np.full(len(sums.count), len(design.columns) - 1.0),
            sums.count.astype(np.int64),
            sums.weight**2 / np.where(sums.weight > 0, sums.weight_squares, np.inf),
            _unlike_weights(design, sums),
        )

    def _totals(self, values: Floats, domain: Ints | None, weights: list[Floats]) -> Floats:
        totals = np.zeros((len(weights), len(values), self._shape.n_domains))
        for total, weight in zip(totals, weights, strict=True):
            if domain is None:
                total[:, 0] = values @ weight
            else:
                add_by_domain(values, domain, weight, total)
        return totals


def _covariance(
    full: Floats,
    replicates: Floats,
    factor: float,
    reference: int,
    statistic: Statistic,
    sums: Floats,
) -> Covariance:
    """A replicate that leaves a statistic without rows adds nothing, as in R."""
    others = sums - full  # of another sample, if there is one
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.array([statistic(others + own) for own in replicates]) - statistic(sums)
    gaps[~np.isfinite(gaps)] = 0.0
    return Covariance(
        factor * (gaps * gaps).sum(axis=0), factor * (gaps * gaps[..., [reference]]).sum(axis=0)
    )


def _unlike_weights(design: ReplicateDesign, sums: _ReplicateSums) -> list[Notice]:
    ratio = sums.replicate_weight / design.unit / sums.weight.sum()
    if 1 / _UNLIKE < ratio < _UNLIKE:
        return []
    message = (
        f"The replicate weights add up to {ratio:.3g} times the weights. If they are factors, "
        "multiply each by the weights first; as they stand, the errors may be far off."
    )
    return [Notice("replicate_scale", message)]
