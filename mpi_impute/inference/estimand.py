"""What an estimand is, and the one pass over the rows that serves all of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from mpi_impute.encoding.side_columns import map_with_columns
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.inference.scores import FittedRows, Scorer
from mpi_impute.parallel.communicator import Additive
from mpi_impute.survey.design import Design, Scores, ScoreShape, Totals
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

A = TypeVar("A", bound=Additive)


@dataclass(frozen=True, slots=True)
class EstimandTotals:
    """What the pass found for one estimand, over all ranks."""

    totals: Totals  # of its scores
    sums: Any  # its further sums, which need no errors


@dataclass(frozen=True, slots=True)
class OverallMean:
    """The mean of all rows, which other estimands are reconciled with or judged by."""

    estimate: float
    std_error: float
    extrapolation_error: float  # a part of the standard error
    degrees_of_freedom: float
    effective_sample_size: float
    design_effect: float | None


@dataclass(frozen=True, slots=True)
class PartialResult:
    entries: dict[str, Any]  # by their keys in the result
    notices: list[Notice] = field(default_factory=list)

    def __add__(self, other: PartialResult) -> PartialResult:
        return PartialResult(self.entries | other.entries, [*self.notices, *other.notices])


class Estimand(Protocol):
    @property
    def shape(self) -> ScoreShape: ...

    @property
    def columns(self) -> Sequence[str]:
        """The raw columns that `scores` needs."""

    def scores(self, rows: FittedRows) -> tuple[Scores, Additive]:
        """The block's scores, and any further sums. It must accept a block of no rows."""

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        """Collective."""


def score_rows(
    table: Table,
    scorer: Scorer,
    design: Design,
    estimands: Sequence[Estimand],
    check: Callable[[FittedRows], A],
) -> tuple[list[EstimandTotals], A]:
    """Collective. `check` gives the sums that the diagnostics want from the same pass."""
    accumulators = [design.accumulator(estimand.shape) for estimand in estimands]

    def summarise(block: Block, columns: RawChunk) -> tuple[list[Any], list[Any]]:
        rows, units = scorer(block, columns), design.units(block, columns)
        scores, sums = zip(*(estimand.scores(rows) for estimand in estimands), strict=True)
        summaries = [
            accumulator.summary(units, own)
            for accumulator, own in zip(accumulators, scores, strict=True)
        ]
        return summaries, [*sums, check(rows)]

    names = [*scorer.columns, *design.columns, *(name for e in estimands for name in e.columns)]
    width = sum(estimand.shape.n_scores for estimand in estimands)
    parts = map_with_columns(table, list(dict.fromkeys(names)), summarise, "scoring", width)
    _, sums = next(parts)
    for summaries, more in parts:
        sums = _added(sums, more)
        for accumulator, summary in zip(accumulators, summaries, strict=True):
            accumulator.add(summary)
    *sums, checked = table.comm.allreduce_by(sums, _added)
    return [
        EstimandTotals(accumulator.totals(), own)
        for accumulator, own in zip(accumulators, sums, strict=True)
    ], checked


def _added(left: list[Any], right: list[Any]) -> list[Any]:
    return [a + b for a, b in zip(left, right, strict=True)]
