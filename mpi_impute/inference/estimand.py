"""What an estimand is, and the one pass over the rows that serves several of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.errors import Notice
from mpi_impute.inference.intervals import Intervals
from mpi_impute.inference.scores import FittedRows, Scorer
from mpi_impute.inference.sensitivity import Shift
from mpi_impute.parallel.communicator import Additive
from mpi_impute.survey.design import Design, Scores, ScoreShape, Totals

A = TypeVar("A", bound=Additive)


@dataclass(frozen=True, slots=True)
class Setting:
    """What every estimand of one response starts from."""

    scorer: Scorer
    design: Design
    intervals: Intervals
    shift: Shift


class Estimand(Protocol):
    """Something whose estimate and error follow from weighted totals of scores."""

    @property
    def shape(self) -> ScoreShape: ...

    @property
    def columns(self) -> Sequence[str]:
        """The raw columns that `scores` needs."""

    @property
    def width(self) -> int:
        """About how many numbers `scores` holds for each row."""

    def scores(self, rows: FittedRows) -> tuple[Scores, Any]:
        """Return the block's scores, and any further sums. It must accept a block of no rows."""


@dataclass(frozen=True, slots=True)
class EstimandTotals:
    """What the pass found for one estimand, over all ranks."""

    totals: Totals  # of its scores
    sums: Any  # its further sums, which need no errors


@dataclass(frozen=True, slots=True)
class Allowance:
    """The allowances for extrapolation and for bias, in a form that any estimand can use.

    Each is taken for an unknown error that the imputations share: the extrapolated ones for the
    first, and all of them for the second. Its size is whatever gives the fit's own mean the error
    that the fit reported. Another estimand then errs by as much as such an error would move it.
    """

    sizes: Floats  # of the two errors, in the response's units

    @classmethod
    def of(cls, scorer: Scorer, exposure: Floats, total_weight: float) -> Allowance:
        """`exposure` is the weighted total of `FittedRows.exposure` over the rows of the fit."""
        errors = scorer.fit_errors
        if not exposure[0]:  # No row is singled out, so all imputations share both errors.
            errors = np.array([0.0, np.hypot(*errors)])
        return cls(errors * total_weight / np.where(exposure > 0, exposure, np.inf))

    def error(self, slopes: Floats) -> Floats:
        """Return what to add in quadrature to the standard errors of some estimates.

        `slopes` has the shape (2, estimates), and says how far a unit of each error moves them.
        """
        return np.asarray(np.hypot(*(self.sizes[:, None] * slopes)))


@dataclass(frozen=True, slots=True)
class OverallMean:
    """The mean of all rows, which other estimands are reconciled with or judged by."""

    estimate: float
    unshifted: float  # the estimate without any `--shift`
    std_error: float
    extrapolation_error: float  # a part of the standard error, as is the next
    bias_error: float
    allowance: Allowance
    degrees_of_freedom: float
    effective_sample_size: float
    design_effect: float | None


@dataclass(frozen=True, slots=True)
class PartialResult:
    """Some entries of the result, by their keys. In a sum, the later of two entries wins."""

    entries: dict[str, Any]
    notices: list[Notice] = field(default_factory=list)

    def __add__(self, other: PartialResult) -> PartialResult:
        return PartialResult(self.entries | other.entries, [*self.notices, *other.notices])


def score_rows(
    setting: Setting,
    estimands: Sequence[Estimand],
    check: Callable[[FittedRows], A],
) -> tuple[list[EstimandTotals], A]:
    """Add up each estimand's scores in one pass. Every rank must call it.

    `check` gives the sums that the diagnostics want from the same pass.
    """
    scorer, design = setting.scorer, setting.design
    accumulators = [design.accumulator(estimand.shape) for estimand in estimands]

    def summarise(rows: FittedRows) -> tuple[list[Any], list[Any]]:
        units = design.units(rows.block, rows.columns)
        summaries, sums = [], []
        for estimand, accumulator in zip(estimands, accumulators, strict=True):
            scores, further = estimand.scores(rows)
            summaries.append(accumulator.summary(units, scores))
            sums.append(further)
        return summaries, [*sums, check(rows)]

    columns = [*design.columns, *setting.shift.columns]
    columns += [name for estimand in estimands for name in estimand.columns]
    width = sum(estimand.width for estimand in estimands)
    parts = scorer.map(summarise, columns, "scoring", width)
    _, sums = next(parts)
    for summaries, more in parts:
        sums = _added(sums, more)
        for accumulator, summary in zip(accumulators, summaries, strict=True):
            accumulator.add(summary)
    *sums, checked = scorer.table.comm.allreduce_by(sums, _added)
    pairs = zip(accumulators, sums, strict=True)
    return [EstimandTotals(accumulator.totals(), own) for accumulator, own in pairs], checked


def score_alone(setting: Setting, estimand: Estimand) -> EstimandTotals:
    """Add up one estimand's scores in a pass of its own. Every rank must call it."""
    return score_rows(setting, [estimand], lambda _: Additive())[0][0]


def _added(left: list[Any], right: list[Any]) -> list[Any]:
    return [a + b for a, b in zip(left, right, strict=True)]
