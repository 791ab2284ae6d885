"""From one fit to every estimand that was asked for, and to the checks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mpi_impute.arms import Treatment, treatment_effects
from mpi_impute.diagnostics.checks import Checks, target_level_notices
from mpi_impute.diagnostics.declarations import declaration_notices
from mpi_impute.diagnostics.dependence import dependence_notices
from mpi_impute.diagnostics.suspect_codes import spike_notices
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError, Notice
from mpi_impute.estimators.fit import Fit
from mpi_impute.inference.estimand import OverallMean, PartialResult, Setting, score_rows
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.groups import Groups
from mpi_impute.inference.intervals import Intervals
from mpi_impute.inference.mean import Mean
from mpi_impute.inference.measures import Measures
from mpi_impute.inference.quantiles import quantiles
from mpi_impute.inference.regression import Regression
from mpi_impute.inference.regressors import Regressors
from mpi_impute.inference.scores import Scorer
from mpi_impute.inference.sensitivity import shift_for
from mpi_impute.options import Options
from mpi_impute.phrases import flag
from mpi_impute.plan import FitPlan
from mpi_impute.table.blocks import Block


def find_groups(table: Table, options: Options) -> Grouping | None:
    """The groups of `by`, if it is given. Every rank must call it."""
    return Grouping(table, options.by) if options.by else None


def estimate_and_check(
    plan: FitPlan,
    table: Table,
    samples: Samples,
    fit: Fit,
    grouping: Grouping | None,
    is_level: bool,
) -> PartialResult:
    """The estimates, the diagnostics and the warnings. Every rank must call it.

    `is_level` says that the response is the 0/1 column of a level.
    """
    options, pilot = plan.options, samples.pilot
    treatment = options.treatment and Treatment.of(plan, table, options.treatment)
    notices = [*table.notices, *table.comm.on_root(spike_notices, table, pilot.y), *fit.notices]
    notices += declaration_notices(table)
    if options.is_adaptive and options.replicate_type is None:
        notices += dependence_notices(table, samples)
    if plan.target is not None:
        notices += target_level_notices(table)
    setting, of_shift = _setting(plan, table, samples, fit, is_level)

    # One pass scores the means and the coefficients, and makes the checks.
    measures = Measures(setting, options.total, options.ratio_to)
    mean = Mean(setting, measures, fit.estimate)
    estimands = [mean, *_further_estimands(options, setting, measures, grouping)]
    checks = Checks(table, fit, setting.design)
    scored, checked = score_rows(setting, estimands, checks.sums)
    overall = mean.overall(scored[0])
    found = PartialResult({}, [*notices, *of_shift]) + checks.result(checked, scored[0], overall)
    for estimand, own in zip(estimands, scored, strict=True):
        found += estimand.result(own, overall)

    # Quantiles and treatment effects make passes of their own.
    if options.quantiles:
        found = _with_quantiles(found, options, setting, pilot, overall, grouping)
    if treatment:
        effects, by_group = treatment_effects(plan, setting, treatment, grouping)
        found += effects
        found = _in_groups(found, [{"arms": own.arms, "effects": own.effects} for own in by_group])
    return found


def _setting(
    plan: FitPlan, table: Table, samples: Samples, fit: Fit, is_level: bool
) -> tuple[Setting, list[Notice]]:
    options = plan.options
    design = plan.design(table)
    scorer = Scorer.of(
        table,
        samples,
        fit,
        is_adaptive=options.is_adaptive,
        has_fpc=design.has_fpc,
        population=None if plan.target is None else plan.target.population(table),
    )
    shift, notices = shift_for(
        scorer, samples.pilot, options.shift or 0.0, options.shift_where, is_level
    )
    is_share = is_level or (options.is_adaptive and shift.in_log_odds)
    return Setting(scorer, design, Intervals(options.level, fit.bounds, is_share), shift), notices


def _further_estimands(
    options: Options, setting: Setting, measures: Measures, grouping: Grouping | None
) -> list[Groups | Regression]:
    """The estimands that share the mean's pass."""
    table = setting.scorer.table
    estimands: list[Groups | Regression] = []
    if grouping is not None:
        wanted = options.differences
        reference = None if wanted is False else grouping.reference(wanted, table.name)
        estimands.append(Groups(setting, measures, grouping, reference))
    if options.regress:
        categorical = [*options.categorical, *options.named_by("treatment")]
        terms = Regressors(table, options.regression_terms, categorical, options.reference or {})
        estimands.append(Regression(setting, terms, options.family or "gaussian"))
    return estimands


def _with_quantiles(
    found: PartialResult,
    options: Options,
    setting: Setting,
    pilot: Block,
    overall: OverallMean,
    grouping: Grouping | None,
) -> PartialResult:
    table = setting.scorer.table
    if setting.shift.amount and setting.shift.in_log_odds:
        raise InputError(
            f"{table.name}: column {table.roles.response!r} holds 0s and 1s, so {flag('shift')} is "
            f"in log odds, which {flag('quantiles')} cannot follow; its mean says all"
        )
    (whole,), notices = quantiles(setting, pilot, options.quantiles, overall)
    found += PartialResult({"quantiles": whole}, notices)
    if grouping is None:
        return found
    by_group, notices = quantiles(setting, pilot, options.quantiles, overall, grouping)
    return _in_groups(found, [{"quantiles": own} for own in by_group]) + PartialResult({}, notices)


def _in_groups(found: PartialResult, entries: list[dict[str, Any]]) -> PartialResult:
    """Add some entries to each group's record."""
    if not entries:
        return found
    pairs = zip(found.entries["groups"], entries, strict=True)
    return found + PartialResult({"groups": [replace(group, **own) for group, own in pairs]})
