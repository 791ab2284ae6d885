"""From one fit to every estimand that was asked for, and to the checks, in one pass."""

from __future__ import annotations

from mpi_impute.diagnostics.checks import Checks, target_level_notices
from mpi_impute.diagnostics.declarations import declaration_notices
from mpi_impute.diagnostics.suspect_codes import spike_notices
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.inference.estimand import Estimand, PartialResult, score_rows
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.groups import Groups
from mpi_impute.inference.intervals import Intervals
from mpi_impute.inference.mean import Mean
from mpi_impute.inference.measures import Measures
from mpi_impute.inference.quantiles import Quantiles
from mpi_impute.inference.regression import Regression
from mpi_impute.inference.regressors import Regressors
from mpi_impute.inference.scores import Scorer, scorer_for
from mpi_impute.overlap.check import check_group_overlap, check_overlap
from mpi_impute.plan import FitPlan
from mpi_impute.survey.design import Design


def estimate_and_check(
    plan: FitPlan, table: Table, samples: Samples, fit: Fit, is_level: bool
) -> PartialResult:
    """The estimates, the diagnostics and the warnings. Every rank must call it.

    `is_level` says that the response is the 0/1 column of a level.
    """
    options, pilot = plan.options, samples.pilot
    design = plan.design(table)
    checks = Checks(table, fit, design, check_overlap(table, pilot))
    notices = [*table.notices, *table.comm.on_root(spike_notices, table, pilot.y), *fit.notices]
    notices += declaration_notices(table)
    if plan.target is not None:
        notices += target_level_notices(table)

    in_target = None if plan.target is None else plan.target.indicator
    scorer = scorer_for(table, samples, fit, options.is_adaptive, in_target)
    is_share = is_level or (options.is_adaptive and _is_binary(table))
    intervals = Intervals(options.level, fit.bounds, is_share)
    measures = Measures(
        intervals, table.weight_unit, options.total, options.ratio_to, table.roles.where
    )
    mean = Mean(table, fit, measures, has_target=plan.target is not None)
    estimands = [mean, *_further_estimands(plan, table, samples, scorer, design, measures)]
    tallied, checked = score_rows(table, scorer, design, estimands, checks.sums)

    overall = mean.overall(tallied[0])
    found = PartialResult({}, notices) + checks.result(checked, tallied[0], overall)
    if table.groups is not None:
        found += PartialResult({}, check_group_overlap(table, table.groups, pilot))
    for estimand, own in zip(estimands, tallied, strict=True):
        found += estimand.result(own, overall)
    return found


def _further_estimands(
    plan: FitPlan,
    table: Table,
    samples: Samples,
    scorer: Scorer,
    design: Design,
    measures: Measures,
) -> list[Estimand]:
    """The estimands beside the mean."""
    options = plan.options
    estimands: list[Estimand] = []
    if options.by:
        grouping = Grouping(table, options.by)
        wanted = options.differences
        reference = None if wanted is False else grouping.reference(wanted, table.name)
        estimands.append(Groups(table, grouping, scorer, measures, reference))
    if probabilities := options.quantiles:
        estimands.append(
            Quantiles(table, samples.pilot, scorer.model, probabilities, options.level)
        )
    if options.regress:
        terms = Regressors(table, options.regress, options.categorical)
        estimands.append(Regression(table, terms, scorer, options.level, design.recomputes))
    return estimands


def _is_binary(table: Table) -> bool:
    response = table.response
    return response.whole and response.low >= 0 and response.high <= 1
