"""The mean of each group, and the differences between groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.inference.estimand import EstimandTotals, OverallMean, PartialResult
from mpi_impute.inference.group_fits import fit_groups
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.intervals import SampleSize, wald
from mpi_impute.inference.measures import Measures, ResponseSums, divided, means
from mpi_impute.inference.scores import FittedRows, Scorer
from mpi_impute.results.records import Difference, Group
from mpi_impute.survey.design import Scores, ScoreShape, Totals

_FEW_OBSERVED = 20
_FEW_CLUSTERS = 10
_MAX_NAMED = 10


class Groups:
    """`reference` is the group that the others are compared with. Making one is collective."""

    def __init__(
        self,
        table: Table,
        grouping: Grouping,
        scorer: Scorer,
        measures: Measures,
        reference: int | None,
    ) -> None:
        self._grouping, self._measures, self._offset = grouping, measures, scorer.model.offset
        self._fits = fit_groups(table, grouping, scorer)
        self._is_clustered = table.roles.cluster is not None
        self.shape = ScoreShape(measures.n_scores, len(grouping), reference)
        self.columns = [*grouping.columns, *measures.columns]

    def scores(self, rows: FittedRows) -> tuple[Scores, ResponseSums]:
        """Leave-one-out scores for the errors, and plain ones for the estimates."""
        group = self._grouping.of(rows.columns)
        rows = self._fits.refitted(rows, group)
        plain = replace(rows, leave_one_out=np.ones(1)).scores()
        sums = ResponseSums.of(rows, plain, group, len(self._grouping))
        return self._measures.scores(rows, rows.scores(), group), sums

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        totals, sums, offset = scored.totals, scored.sums, self._offset
        estimates, notices = _reconciled(sums, overall.estimate - offset, overall.std_error, offset)
        # A group with missing responses knows its error no better than its responses allow.
        responses = np.where(sums.missing > 0, np.maximum(_effective(sums) - 1, 1), np.inf)
        groups = list(self._groups(totals, sums, offset + estimates, responses))
        entries: dict[str, object] = {"groups": groups}
        if (reference := self.shape.reference) is not None:
            level, degrees = self._measures.intervals.level, overall.degrees_of_freedom
            entries["differences"] = differences(
                groups, reference, totals, level, degrees, responses
            )
        return PartialResult(entries, [*notices, *self._flags(totals, sums)])

    def _groups(
        self, totals: Totals, sums: ResponseSums, estimates: Floats, responses: Floats
    ) -> Iterator[Group]:
        intervals, grouping = self._measures.intervals, self._grouping
        find, std_errors = self._measures.finder(totals, self._offset), totals.std_errors(means)[0]
        plain = self._offset + sums.complete_case_mean
        effective, constant = _effective(sums), sums.is_constant
        for k, (label, levels) in enumerate(zip(grouping.labels, grouping.levels, strict=True)):
            n_rows, n_observed = int(sums.n_rows[k]), int(sums.n_observed[k])
            group = Group(label, None, None, None, n_rows, n_observed, None, levels)
            if n_observed:
                group = replace(group, complete_case_mean=float(plain[k]))
            if not (n_observed and sums.weight[k]):
                yield group
                continue
            mean, error = intervals.possible(float(estimates[k])), float(std_errors[k])
            is_complete, design = not sums.missing[k], float(totals.degrees_of_freedom[k])
            size = SampleSize(design, n_rows, float(effective[k]), is_complete, constant[k])
            degrees = min(design, float(responses[k]))
            # Constant responses would give an error of 0, however few they are.
            has_error = n_observed > 1 and not np.isnan(error) and (is_complete or not constant[k])
            has_interval = has_error or (intervals.is_share and constant[k])
            yield replace(
                group,
                estimate=mean,
                std_error=error if has_error else None,
                ci=intervals.of_mean(mean, error, size, degrees) if has_interval else None,
                **find(k, mean, degrees if has_error else None),  # type: ignore[arg-type]
            )

    def _flags(self, totals: Totals, sums: ResponseSums) -> Iterator[Notice]:
        seen, doubtful = sums.n_observed > 0, "and so a doubtful interval or none"
        constant = sums.is_constant & (sums.n_observed > 1) & (sums.missing > 0)
        for code, flagged, trouble in (
            ("empty_group", ~seen, "no observed response, and so no estimate"),
            ("empty_group", seen & (sums.weight == 0), "no row in the target, and so no estimate"),
            (
                "constant_response",
                constant & (not self._measures.intervals.is_share),
                "all observed responses the same, and so no interval",
            ),
            (
                "small_group",
                seen & (sums.weight > 0) & (_effective(sums) < _FEW_OBSERVED - 1e-6),
                f"under {_FEW_OBSERVED} observed responses in effect, {doubtful}",
            ),
            (
                "few_clusters",
                seen & self._is_clustered & (totals.units < _FEW_CLUSTERS),
                f"under {_FEW_CLUSTERS} clusters, {doubtful}",
            ),
        ):
            if labels := [self._grouping.labels[k] for k in np.flatnonzero(flagged)]:
                named, rest = ", ".join(map(repr, labels[:_MAX_NAMED])), labels[_MAX_NAMED:]
                more = f" and {len(rest):,} more" if rest else ""
                name = self._grouping.name
                yield Notice(code, f"Groups of {name!r} with {trouble}: {named}{more}.")


def _effective(sums: ResponseSums) -> Floats:
    return divided(sums.weight**2, sums.carried_squares)


def _reconciled(
    sums: ResponseSums, overall: float, std_error: float, offset: float
) -> tuple[Floats, list[Notice]]:
    """The groups' means, with one constant added to all imputations so that they average to the
    overall mean. A gap too wide to be noise is reported instead."""
    missing = sums.missing
    if (movable := ~sums.is_constant | (sums.observed == 0))[missing > 0].any():
        missing = missing * movable  # or a group of nothing but 0s would get a negative mean
    gap = overall - sums.scores.sum() / sums.weight.sum()
    if not missing.any():
        return divided(sums.scores, sums.weight), []
    if abs(gap) <= std_error + 1e-9 * abs(overall + offset):
        shift = gap * sums.weight.sum() / missing.sum()
        return divided(sums.scores + shift * missing, sums.weight), []
    message = (
        f"Fitted one by one, the groups average {offset + overall - gap:.6g}, which is more than a "
        "standard error from the overall estimate. The groups differ in ways that the overall fit "
        "does not capture, so the overall estimate may be biased."
    )
    return divided(sums.scores, sums.weight), [Notice("groups_disagree", message)]


def differences(
    groups: Sequence[Group],
    reference: int,
    totals: Totals,
    level: float,
    degrees_of_freedom: float,
    of_responses: Floats,
) -> list[Difference]:
    """The degrees of freedom are the design's, unless the two groups' responses allow fewer."""
    base, std_errors = groups[reference], totals.std_errors_of_differences(means, reference)[0]

    def difference(k: int, group: Group) -> Difference:
        if group.estimate is None or base.estimate is None:
            return Difference(group.group, base.group, None, None, None)
        gap, error = group.estimate - base.estimate, float(std_errors[k])
        if group.std_error is None or base.std_error is None:
            return Difference(group.group, base.group, gap, None, None)
        welch = _welch([group.std_error, base.std_error], of_responses[[k, reference]].tolist())
        interval = wald(gap, error, level, min(degrees_of_freedom, welch))
        return Difference(group.group, base.group, gap, error, interval)

    return [difference(k, group) for k, group in enumerate(groups) if k != reference]


def _welch(std_errors: list[float], degrees: list[float]) -> float:
    """Welch and Satterthwaite's degrees of freedom for a sum of variances."""
    whole = sum(error**2 for error in std_errors) or 1.0
    doubt = sum((e**2 / whole) ** 2 / own for e, own in zip(std_errors, degrees, strict=True))
    return 1 / doubt if doubt else float("inf")
