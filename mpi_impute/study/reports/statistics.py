"""Summaries of one cell over its replicates, and whether they agree with the paper's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import hypot, sqrt
from statistics import median

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.study import published
from mpi_impute.study.estimators.kernel import inside_fences
from mpi_impute.study.reports.report import Row
from mpi_impute.study.settings import Outcome

_ROUNDING = 0.0005  # the paper prints three decimals
_MONTE_CARLO_ERRORS = 3  # A figure agrees with the paper's if it is within this many.


def cells(replicates: Iterable[Sequence[Outcome]]) -> list[tuple[Outcome, ...]]:
    """Group the records by cell. All replicates of an experiment list their cells in one order."""
    return list(zip(*replicates, strict=True))


def labels(record: Outcome) -> Row:
    return {name: getattr(record, name) for name in ("design", "dim", "method", "shards", "c")}


def estimates(cell: Sequence[Outcome]) -> Floats:
    return np.array([record.estimate for record in cell if record.estimate is not None])


@dataclass(frozen=True, slots=True)
class Accuracy:
    """The bias, standard error and RMSE of one cell. Each is None if its replicates are too few."""

    count: int
    bias: float | None
    se: float | None
    rmse: float | None

    @classmethod
    def of(cls, errors: Floats) -> Accuracy:
        if not len(errors):
            return cls(0, None, None, None)
        se = float(errors.std(ddof=1)) if len(errors) > 1 else None
        return cls(len(errors), float(errors.mean()), se, sqrt(np.mean(errors**2)))

    @classmethod
    def fenced(cls, errors: Floats) -> Accuracy:
        """Leave out the replicates beyond Tukey's fences, as the authors do."""
        return cls.of(errors[inside_fences(errors)])

    def agrees(self, bias: float | None, se: float | None) -> tuple[bool | None, bool | None]:
        """Whether the bias and the SE are the paper's, up to rounding and Monte Carlo error.

        Over R replicates, a bias has the error SE/√R, and an SE has SE/√(2(R − 1)).
        """
        if bias is None or se is None or self.bias is None or self.se is None:
            return None, None
        theirs, ours = published.REPLICATES, self.count
        bias_error = hypot(se / sqrt(theirs), self.se / sqrt(ours))
        se_error = hypot(se / sqrt(2 * (theirs - 1)), self.se / sqrt(2 * (ours - 1)))
        return (
            abs(self.bias - bias) <= _ROUNDING + _MONTE_CARLO_ERRORS * bias_error,
            abs(self.se - se) <= _ROUNDING + _MONTE_CARLO_ERRORS * se_error,
        )


def coverage(cell: Sequence[Outcome], truth: float) -> float | None:
    covered = [r.low <= truth <= r.high for r in cell if r.low is not None and r.high is not None]
    return sum(covered) / len(covered) if covered else None


def median_times(cell: Sequence[Outcome]) -> Row:
    def middle(times: Iterable[float | None]) -> float | None:
        known = [time for time in times if time is not None]
        return median(known) if known else None

    return {
        "seconds_sum": middle(record.seconds for record in cell),
        "seconds_slowest": middle(record.slowest for record in cell),
    }
