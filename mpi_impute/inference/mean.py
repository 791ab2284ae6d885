"""The mean of the response: the method's estimate, with the error of the mean of the scores."""

from __future__ import annotations

from dataclasses import dataclass
from math import hypot, isfinite

from mpi_impute.encoding.table import Table
from mpi_impute.errors import EstimationError, InputError
from mpi_impute.estimators.fit import Fit
from mpi_impute.inference.estimand import EstimandTotals, OverallMean, PartialResult
from mpi_impute.inference.intervals import SampleSize
from mpi_impute.inference.measures import Measures, ResponseSums, means
from mpi_impute.inference.scores import FittedRows
from mpi_impute.phrases import flag
from mpi_impute.survey.design import Scores, ScoreShape


@dataclass(frozen=True, slots=True)
class Mean:
    table: Table
    fit: Fit
    measures: Measures
    has_target: bool

    @property
    def shape(self) -> ScoreShape:
        return ScoreShape(self.measures.n_scores)

    @property
    def columns(self) -> list[str]:
        return self.measures.columns

    def scores(self, rows: FittedRows) -> tuple[Scores, ResponseSums]:
        centred = rows.scores() - (self.fit.estimate - self.fit.model.offset) * rows.members
        return self.measures.scores(rows, centred), ResponseSums.of(rows, centred)

    def overall(self, scored: EstimandTotals) -> OverallMean:
        fit, totals, sums = self.fit, scored.totals, scored.sums
        self._check_units(scored)
        estimate, unknown = float(fit.estimate), fit.extrapolation_error
        if self.has_target:  # its mean is that of the imputations alone
            odds = (sums.observed / sums.missing).item()
            estimate += odds * (estimate - fit.model.offset - sums.complete_case_mean.item())
            estimate, unknown = self.measures.intervals.possible(estimate), unknown * (1 + odds)
        sampling_error = float(totals.std_errors(means)[0, 0])
        if not (isfinite(estimate) and isfinite(sampling_error)):
            raise EstimationError(
                f"{self.table.name}: the fit overflowed; rescale the wildest columns"
            )
        simple = 0.0 if self.has_target else sums.simple_variance.item()
        return OverallMean(
            estimate,
            hypot(sampling_error, unknown),
            unknown,
            totals.degrees_of_freedom.item(),
            sums.effective_sample_size.item(),
            sampling_error**2 / simple if simple > 0 else None,
        )

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        sums, estimate, degrees = scored.sums, overall.estimate, overall.degrees_of_freedom
        n_rows = int(sums.n_rows.item())
        size = SampleSize(
            degrees, n_rows, overall.effective_sample_size, not sums.missing, sums.is_constant[0]
        )
        find = self.measures.finder(scored.totals, self.fit.estimate, overall.extrapolation_error)
        entries = find(0, estimate, degrees)
        if entries.get("ratio", ...) is None:
            column = f"{self.table.name}: column {self.measures.ratio_to!r}"
            raise InputError(f"{column} adds up to 0, so there is no ratio to it")
        return PartialResult(
            {
                "estimate": estimate,
                "std_error": overall.std_error,
                "ci": self.measures.intervals.of_mean(estimate, overall.std_error, size, degrees),
                "degrees_of_freedom": int(degrees) if isfinite(degrees) else None,
                "n_rows": n_rows,
                "complete_case_mean": self.fit.model.offset + sums.complete_case_mean.item(),
                **entries,
            },
            scored.totals.notices,
        )

    def _check_units(self, scored: EstimandTotals) -> None:
        table, roles = self.table, self.table.roles
        if not scored.sums.weight:
            raise InputError(f"{table.name}: no row of the target is chosen and has some weight")
        if scored.totals.units[0] < 2:
            column, fault = roles.cluster, "has a single cluster"
            if column is None:
                column, fault = roles.weights, "is 0 in all rows but one"
            among = "" if roles.where is None else f" among those of {flag('where')}"
            raise InputError(f"{table.name}: column {column!r} {fault}{among}")
