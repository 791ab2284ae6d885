"""The mean of each group, and the differences between groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.errors import Notice
from mpi_impute.inference.estimand import EstimandTotals, OverallMean, PartialResult, Setting
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.intervals import multiplier, p_value, wald, welch
from mpi_impute.inference.measures import DomainMean, Measures, ResponseSums, divided, means
from mpi_impute.inference.scores import FittedRows
from mpi_impute.inference.sensitivity import MAX_CURVES
from mpi_impute.inference.targeting import Targeting
from mpi_impute.inference.terms import for_means
from mpi_impute.parallel.communicator import Additive
from mpi_impute.results.records import Difference, Group, Sensitivity
from mpi_impute.survey.design import Scores, ScoreShape, Totals

# A group with fewer effective observed rows, or with fewer clusters, gets a warning.
FEW_OBSERVED = 20
_FEW_CLUSTERS = 10


@dataclass(frozen=True, slots=True)
class _GroupSums(Additive):
    responses: ResponseSums  # with the plain scores, before any shift
    shifts: Floats  # (amounts, groups): what each shift adds to the total of those


class Groups:
    """`reference` is the group that the others are compared with. Every rank must make it."""

    def __init__(
        self, setting: Setting, measures: Measures, grouping: Grouping, reference: int | None
    ) -> None:
        scorer, shift = setting.scorer, setting.shift
        self._setting = setting
        self._measures = measures
        self._grouping = grouping
        terms = for_means(scorer, scorer.table.inputs, grouping)
        self._targeting = Targeting.fit(scorer, terms, grouping)
        self._amounts = np.array([shift.amount]) if reference is None else shift.amounts()
        self.shape = ScoreShape(measures.n_scores, len(self._amounts), len(grouping), reference)
        self.columns = [*self._targeting.columns, *measures.columns]
        self.width = self.shape.per_row + self._targeting.n_terms

    def scores(self, rows: FittedRows) -> tuple[Scores, _GroupSums]:
        scorer, shift, amounts = self._setting.scorer, self._setting.shift, self._amounts
        targeted = self._targeting(rows)
        rows, group = targeted.rows, targeted.domain
        plain = rows.scores(leave_one_out=False)
        sums = _GroupSums(
            ResponseSums.of(scorer, rows, plain, group, len(self._grouping)),
            targeted.sum(shift.moves(rows, amounts, leave_one_out=False)),
        )
        values = rows.scores() + shift.moves(rows, amounts)
        return self._measures.scores(rows, values, amounts, group), sums

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        totals, offset = scored.totals, self._setting.scorer.offset
        sums: ResponseSums = scored.sums.responses
        unshifted, notices = _reconciled(sums, overall, offset)
        estimates = offset + unshifted + divided(scored.sums.shifts, sums.weight)
        allowances = overall.allowance.error(divided(sums.exposure, sums.weight))
        groups = list(self._groups(totals, sums, estimates[0], allowances))
        found = PartialResult({"groups": groups}, [*notices, *self._notices(totals, sums)])
        if self.shape.reference is None:
            return found
        return found + self._differences(groups, totals, sums, estimates, allowances, overall)

    def _groups(
        self, totals: Totals, sums: ResponseSums, estimates: Floats, allowances: Floats
    ) -> Iterator[Group]:
        scorer, intervals, grouping = self._setting.scorer, self._setting.intervals, self._grouping
        find = self._measures.finder(totals, scorer.offset)
        std_errors = np.hypot(totals.std_errors(means)[0, 0], allowances)
        samples = sums.samples(scorer, totals.degrees_of_freedom, sums.effective_responses)
        all_degrees = np.minimum(totals.degrees_of_freedom, response_degrees(sums))
        plain = scorer.offset + sums.complete_case_mean
        for k, sample in enumerate(samples):
            n_usable = int(sums.n_usable[k])
            group = Group(
                grouping.labels[k], None, None, None, sample.n_rows, int(sums.n_observed[k]),
                float(plain[k]) if n_usable else None, grouping.levels[k],
            )  # fmt: skip
            if not (n_usable and sums.weight[k]):
                yield group
                continue
            estimate = intervals.possible(float(estimates[k]))
            error, degrees = float(std_errors[k]), float(all_degrees[k])
            # Constant responses would give an error of 0, however few they are.
            is_informative = sample.is_complete or not sample.is_constant
            has_error = n_usable > 1 and not np.isnan(error) and is_informative
            has_interval = has_error or (intervals.is_share and sample.is_constant)
            mean = DomainMean(
                k, estimate, allowances[k], sample.skew_scale, degrees if has_error else None
            )
            yield replace(
                group,
                estimate=estimate,
                std_error=error if has_error else None,
                ci=intervals.of_mean(estimate, error, sample, degrees) if has_interval else None,
                **find(mean),  # type: ignore[arg-type]
            )

    def _differences(
        self,
        groups: Sequence[Group],
        totals: Totals,
        sums: ResponseSums,
        estimates: Floats,
        allowances: Floats,
        overall: OverallMean,
    ) -> PartialResult:
        """Compare each group with the reference, at the shift that was asked for and at others.

        The imputations of two groups need not err alike, so their allowances add up.
        """
        reference, level = self.shape.reference or 0, self._setting.intervals.level
        base = groups[reference]
        design_errors = totals.std_errors_of_differences(means, reference)[0]
        std_errors = np.hypot(design_errors, np.hypot(allowances, allowances[reference]))
        of_responses = response_degrees(sums)
        differences: list[Difference] = []
        curves: list[Sensitivity] = []
        for k, group in enumerate(groups):
            if k == reference:
                continue
            found = Difference(group.group, base.group, None, None, None)
            if group.estimate is not None and base.estimate is not None:
                found = replace(found, estimate=group.estimate - base.estimate)
            errors = [own.std_error for own in (group, base) if own.std_error is not None]
            if found.estimate is not None and len(errors) == 2:
                allowed = welch(errors, of_responses[[k, reference]].tolist())
                degrees = min(overall.degrees_of_freedom, allowed)
                error = float(std_errors[0, k])
                curve = self._setting.shift.curve(
                    estimates[:, k] - estimates[:, reference],
                    std_errors[:, k],
                    multiplier(level, degrees),
                )
                found = replace(
                    found,
                    std_error=error,
                    ci=wald(found.estimate, error, level, degrees),
                    p_value=p_value(found.estimate, error, degrees),
                    tipping_point=None if curve is None else curve.tipping_point(),
                )
                if curve is not None and len(curves) < MAX_CURVES:
                    curves.append(curve.record("difference", f"{group.group} − {base.group}"))
            differences.append(found)
        shown = {"sensitivity": curves} if curves else {}
        return PartialResult({"differences": differences, **shown})

    def _notices(self, totals: Totals, sums: ResponseSums) -> Iterator[Notice]:
        is_seen = sums.n_usable > 0
        has_members = sums.weight > 0
        is_constant = sums.is_constant & (sums.n_usable > 1) & (sums.missing > 0)
        is_small = sums.effective_responses < FEW_OBSERVED - 1e-6
        has_few_clusters = (totals.units < 2) & (sums.n_usable > 1)  # as replicates can show
        if self._setting.design.n_clusters is not None:
            has_few_clusters = totals.units < _FEW_CLUSTERS
        doubtful = "and so a doubtful interval or none"
        notices = self._grouping.notices
        yield from notices("empty_group", ~is_seen, "no observed response, and so no estimate")
        trouble = "no row in the target, and so no estimate"
        yield from notices("empty_group", is_seen & ~has_members, trouble)
        if not self._setting.intervals.is_share:
            trouble = "all observed responses the same, and so no interval"
            yield from notices("constant_response", is_constant, trouble)
        trouble = f"under {FEW_OBSERVED} observed responses in effect, {doubtful}"
        yield from notices("small_group", is_seen & has_members & is_small, trouble)
        trouble = f"under {_FEW_CLUSTERS} clusters, {doubtful}"
        yield from notices("few_clusters", is_seen & has_few_clusters, trouble)


def response_degrees(sums: ResponseSums) -> Floats:
    """A domain with missing responses knows its error no better than its responses allow."""
    return np.where(sums.missing > 0, np.maximum(sums.effective_responses - 1, 1), np.inf)


def _reconciled(
    sums: ResponseSums, overall: OverallMean, offset: float
) -> tuple[Floats, list[Notice]]:
    """Return the groups' means less the offset, made to average to the overall mean.

    One constant is added to all imputations. A discrepancy too wide for noise is reported instead.
    """
    missing = sums.missing
    is_movable = ~sums.is_constant | (sums.observed == 0)
    if is_movable[missing > 0].any():
        missing = missing * is_movable  # or a group of nothing but 0s would get a negative mean
    average = sums.scores.sum() / sums.weight.sum()
    discrepancy = overall.unshifted - offset - average
    if not missing.any():
        return divided(sums.scores, sums.weight), []
    if abs(discrepancy) <= overall.std_error + 1e-9 * abs(overall.unshifted):
        constant = discrepancy * sums.weight.sum() / missing.sum()
        return divided(sums.scores + constant * missing, sums.weight), []
    message = (
        f"Fitted one by one, the groups average {overall.estimate - discrepancy:.6g}, which is "
        "more than a standard error from the overall estimate. The groups differ in ways that the "
        "overall fit does not capture, so the overall estimate may be biased."
    )
    return divided(sums.scores, sums.weight), [Notice("groups_disagree", message)]
