"""A sample and a target table that were drawn apart from each other, so that their errors add."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.survey.design import (
    Covariance,
    Design,
    ScoreAccumulator,
    Scores,
    ScoreShape,
    Statistic,
    Totals,
)
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

Sides = list[tuple[Ints, Any]]  # for the sample and the target: its rows in a block, and its units


@dataclass(frozen=True, slots=True)
class TwoSampleDesign:
    """The table holds the sample's rows and then the target's, each under its own design."""

    sample: Design
    target: Design
    in_target: str  # the column that is 1 in the target's rows
    is_target_exact: bool  # whether the target is a census or known counts, and adds no variance
    recomputes = False  # the sample's weights enter every statistic linearly

    @property
    def n_clusters(self) -> int | None:
        return self.sample.n_clusters

    @property
    def has_fpc(self) -> bool:
        return self.sample.has_fpc

    @property
    def columns(self) -> list[str]:
        return [self.in_target, *self.sample.columns]

    def units(self, block: Block, columns: RawChunk) -> Sides:
        flags = columns.numbers(self.in_target)
        sides = (self.sample, np.flatnonzero(flags == 0)), (self.target, np.flatnonzero(flags))
        return [(rows, own.units(block.take(rows), columns.take(rows))) for own, rows in sides]

    def accumulator(self, shape: ScoreShape) -> TwoSampleAccumulator:
        both = self.sample.accumulator(shape), self.target.accumulator(shape)
        return TwoSampleAccumulator(both, self.is_target_exact)


@dataclass(frozen=True, slots=True)
class TwoSampleAccumulator:
    accumulators: tuple[ScoreAccumulator, ScoreAccumulator]
    is_target_exact: bool

    def summary(self, units: Sides, scores: Scores) -> list[Any]:
        pairs = zip(self.accumulators, units, strict=True)
        return [accumulator.summary(own, scores.take(rows)) for accumulator, (rows, own) in pairs]

    def add(self, summary: list[Any]) -> None:
        for accumulator, own in zip(self.accumulators, summary, strict=True):
            accumulator.add(own)

    def totals(self) -> Totals:
        """The sample, which has the responses, sets the degrees of freedom."""
        sample, target = (accumulator.totals() for accumulator in self.accumulators)

        def covariance(statistic: Statistic, sums: Floats) -> Covariance:
            own = sample.covariance(statistic, sums)
            return own if self.is_target_exact else own + target.covariance(statistic, sums)

        return Totals(
            sample.sums + target.sums,
            covariance,
            sample.degrees_of_freedom,
            sample.units,
            sample.effective_units,
            sample.notices,
        )
