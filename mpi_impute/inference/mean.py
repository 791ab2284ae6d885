"""The mean of the response: the method's estimate, with the error of the mean of the scores."""

from __future__ import annotations

from dataclasses import dataclass
from math import hypot, isfinite

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.errors import EstimationError, InputError
from mpi_impute.inference.estimand import (
    Allowance,
    EstimandTotals,
    OverallMean,
    PartialResult,
    Setting,
)
from mpi_impute.inference.measures import DomainMean, Measures, ResponseSums, means
from mpi_impute.inference.scores import FittedRows
from mpi_impute.parallel.communicator import Additive
from mpi_impute.phrases import flag
from mpi_impute.results.records import Interval, Sensitivity, Shifted
from mpi_impute.survey.design import Scores, ScoreShape


@dataclass(frozen=True, slots=True)
class MeanSums(Additive):
    responses: ResponseSums
    shift: float  # what `--shift` adds to the total of the scores
    shown_shifts: Floats  # what it adds to the imputations, and then what the shifts to show add


@dataclass(frozen=True, slots=True)
class Mean:
    """The overall mean. `fitted_mean` is the method's estimate, over all rows of its table."""

    setting: Setting
    measures: Measures
    fitted_mean: float

    @property
    def shape(self) -> ScoreShape:
        return ScoreShape(self.measures.n_scores)

    @property
    def columns(self) -> list[str]:
        return self.measures.columns

    @property
    def width(self) -> int:
        return self.shape.per_row

    def scores(self, rows: FittedRows) -> tuple[Scores, MeanSums]:
        scorer, shift = self.setting.scorer, self.setting.shift
        amounts = np.array([shift.amount])
        centred = rows.scores() - (self.fitted_mean - scorer.offset) * rows.members
        moved = 0.0
        if shift.amount:
            centred += shift.moves(rows, amounts)[0]
            moved = float(shift.moves(rows, amounts, leave_one_out=False)[0] @ rows.block.weight)
        shown = shift.imputed_totals(rows, np.append(amounts, shift.shown()))
        sums = MeanSums(ResponseSums.of(scorer, rows, centred), moved, shown)
        return self.measures.scores(rows, centred[None], amounts), sums

    def overall(self, scored: EstimandTotals) -> OverallMean:
        scorer, intervals = self.setting.scorer, self.setting.intervals
        sums: ResponseSums = scored.sums.responses
        self._check_units(scored)
        weight = sums.weight.item()
        unshifted = float(self.fitted_mean)
        if scorer.population is not None:  # A target's mean is that of the imputations alone.
            odds = (sums.observed / sums.missing).item()
            unshifted += odds * (unshifted - scorer.offset - sums.complete_case_mean.item())
            unshifted = intervals.possible(unshifted)
        estimate = unshifted
        if self.setting.shift.amount:
            estimate = intervals.possible(unshifted + scored.sums.shift / weight)
        design_error = scored.totals.std_errors(means)[0].item()
        if not (isfinite(estimate) and isfinite(design_error)):
            raise EstimationError(
                f"{scorer.table.name}: the fit overflowed; rescale the wildest columns"
            )

        fitted_weight = (sums.observed + sums.missing).item()
        allowance = Allowance.of(scorer, sums.exposure[:, 0], fitted_weight)
        scale = 1.0 if scorer.population is None else fitted_weight / weight
        extrapolation_error, bias_error = (scale * scorer.fit_errors).tolist()
        simple = sums.simple_variance.item() if scorer.population is None else 0.0
        return OverallMean(
            estimate=estimate,
            unshifted=unshifted,
            std_error=hypot(design_error, extrapolation_error, bias_error),
            extrapolation_error=extrapolation_error,
            bias_error=bias_error,
            allowance=allowance,
            degrees_of_freedom=scored.totals.degrees_of_freedom.item(),
            effective_sample_size=sums.effective_sample_size.item(),
            design_effect=design_error**2 / simple if simple > 0 else None,
        )

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        scorer = self.setting.scorer
        sums: ResponseSums = scored.sums.responses
        estimate, degrees = overall.estimate, overall.degrees_of_freedom
        (sample,) = sums.samples(
            scorer, scored.totals.degrees_of_freedom, sums.effective_sample_size
        )
        interval = self.setting.intervals.of_mean(estimate, overall.std_error, sample, degrees)
        allowance = hypot(overall.extrapolation_error, overall.bias_error)
        find = self.measures.finder(scored.totals, self.fitted_mean)
        measures = find(DomainMean(0, estimate, allowance, sample.skew_scale, degrees))
        if "ratio" in measures and measures["ratio"] is None:
            column = f"{scorer.table.name}: column {self.measures.ratio_to!r}"
            raise InputError(f"{column} adds up to 0, so there is no ratio to it")
        entries = {
            "estimate": estimate,
            "std_error": overall.std_error,
            "ci": interval,
            "degrees_of_freedom": _as_reported(degrees),
            "n_rows": sample.n_rows,
            "complete_case_mean": scorer.offset + sums.complete_case_mean.item(),
            "sensitivity": self._sensitivity(scored.sums, estimate, interval),
            **measures,
        }
        return PartialResult(entries, scored.totals.notices)

    def _sensitivity(
        self, sums: MeanSums, estimate: float, interval: Interval
    ) -> list[Sensitivity] | None:
        """Show the mean under a few shifts, with an interval that keeps its width."""
        shift, possible = self.setting.shift, self.setting.intervals.possible
        if not (shift.has_tipping_points and sums.responses.missing.any()):
            return None
        moves = (sums.shown_shifts[1:] - sums.shown_shifts[0]) / sums.responses.weight
        low, high = interval
        points = [
            Shifted(at, possible(estimate + move), (possible(low + move), possible(high + move)))
            for at, move in zip(shift.shown().tolist(), moves.tolist(), strict=True)
        ]
        return [Sensitivity("mean", "all rows", shift.in_log_odds, None, points)]

    def _check_units(self, scored: EstimandTotals) -> None:
        table = self.setting.scorer.table
        roles, sums = table.roles, scored.sums.responses
        if not sums.weight:
            raise InputError(f"{table.name}: no row of the target is chosen and has some weight")
        if scored.totals.units[0] >= 2:
            return
        if roles.cluster is not None:
            fault = f"column {roles.cluster!r} has a single cluster"
        elif sums.n_usable > 1:
            fault = f"the columns of {flag('replicate_weights')} show a single cluster"
        else:
            fault = f"column {roles.weights!r} is 0 in all rows but one"
        among = "" if roles.where is None else f" among those of {flag('where')}"
        raise InputError(f"{table.name}: {fault}{among}")


def _as_reported(degrees_of_freedom: float) -> float | None:
    """Give None for the normal distribution, and a whole number as an integer."""
    if not isfinite(degrees_of_freedom):
        return None
    return int(degrees_of_freedom) if degrees_of_freedom.is_integer() else degrees_of_freedom
