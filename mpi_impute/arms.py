"""Fitting each arm of a treatment, checking its overlap and balance, and estimating the effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.diagnostics.balance import BalanceCheck
from mpi_impute.diagnostics.checks import FEW_EFFECTIVE
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.side_columns import chunks_of, find_levels
from mpi_impute.encoding.table import Table, check_size
from mpi_impute.errors import InputError, Notice
from mpi_impute.inference.estimand import PartialResult, Setting, score_rows
from mpi_impute.inference.grouping import Grouping, reference_code
from mpi_impute.inference.regressors import where_recorded
from mpi_impute.inference.scores import Scorer
from mpi_impute.inference.sensitivity import MAX_CURVES
from mpi_impute.inference.treatment import ArmPopulation, DomainEffects, FittedArm, TreatmentEffects
from mpi_impute.io.readers.names import listed
from mpi_impute.nuisance import methods
from mpi_impute.parallel.communicator import Additive
from mpi_impute.phrases import flag
from mpi_impute.plan import FitPlan
from mpi_impute.results.records import Arm, Balance
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.roles import Roles
from mpi_impute.table.views import Derived, Formula, with_column

_MAX_ARMS = 20  # Each arm takes a fit of its own.
_DECILES = np.arange(1, 10) / 10  # A number's balance is judged at these quantiles.
# Balance is poor beyond this many standard deviations (Rubin's rule of thumb), unless chance could
# give that: the standardised difference has a standard error of about 1 / √(effective sample size).
_POOR_BALANCE = 0.25
_CLEAR_Z = 4.0


@dataclass(frozen=True, slots=True)
class Treatment:
    """The arms of a treatment, and which of them the effects refer to."""

    arms: Category
    reference: int
    treated: int | None  # the arm that the effects are averaged over, if not over all rows

    @classmethod
    def of(cls, plan: FitPlan, table: Table, name: str) -> Treatment:
        """Find the arms, or refuse the column. Every rank must call it."""
        options = plan.options
        chunks = (_with_arms(chunk, name, table.roles) for chunk in chunks_of(table, [name]))
        arms = find_levels(chunks, name, table.comm, _MAX_ARMS, "arms")
        column = f"{table.name}: column {name!r}"
        if len(arms.labels) < 2:
            raise InputError(
                f"{column} has the single level {arms.labels[0]!r}, but {flag('treatment')} needs "
                "two or more"
            )
        reference = reference_code(arms, (options.reference or {}).get(name), table.name)
        if options.effect != "att":
            return cls(arms, reference, None)
        if len(arms.labels) > 2:
            raise InputError(
                f"{column} has the levels {listed(arms.labels)}, but {flag('effect', 'att')} needs "
                f"just two; choose them with {flag('where')}"
            )
        return cls(arms, reference, 1 - reference)


@dataclass(frozen=True, slots=True)
class _CheckedArm:
    fitted: FittedArm
    unsupported_share: float
    balance: list[Balance]
    notices: list[Notice]


def treatment_effects(
    plan: FitPlan, setting: Setting, treatment: Treatment, grouping: Grouping | None
) -> tuple[PartialResult, list[DomainEffects]]:
    """Return the overall effects, and those in any groups. Every rank must call it."""
    checked = [_fit_arm(plan, setting, treatment, k) for k in range(len(treatment.arms.labels))]
    fitted = [arm.fitted for arm in checked]
    estimands = [TreatmentEffects(setting, fitted, treatment.reference, None)]
    if grouping is not None:
        estimands.append(TreatmentEffects(setting, fitted, treatment.reference, grouping))
    scored, _ = score_rows(setting, estimands, lambda _: Additive())
    (overall,), _ = estimands[0].result(scored[0])
    by_group, of_groups = ([], []) if grouping is None else estimands[1].result(scored[1])

    arms, notices = [], []
    for record, own in zip(overall.arms, checked, strict=True):
        arms.append(replace(record, unsupported_share=own.unsupported_share, balance=own.balance))
        for notice in *own.notices, *_arm_notices(arms[-1]):
            about = _about(treatment, own.fitted.population.arm)
            notices.append(Notice(notice.code, f"{about}: {notice.message}"))
    curves = [
        curve.record("effect", f"{effect.level} − {effect.reference}")
        for effect, curve in zip(overall.effects[:MAX_CURVES], overall.curves, strict=False)
        if curve is not None
    ]
    entries = {"effect": plan.options.effect or "ate", "arms": arms, "effects": overall.effects}
    shown = {"sensitivity": curves} if curves else {}
    return PartialResult({**entries, **shown}, [*notices, *of_groups]), by_group


def _fit_arm(plan: FitPlan, setting: Setting, treatment: Treatment, arm: int) -> _CheckedArm:
    """Fit the outcome under one arm, and keep none of that table's rows."""
    options, whole = plan.options, setting.scorer.table
    try:
        table = _arm_table(plan, whole, treatment, arm)
        check_size(table, needs_covariates=False)
        samples = Samples(table, options.seed, growing=True)
        fit = methods.fit(table, samples, options)
    except InputError as refusal:
        raise InputError(f"{_about(treatment, arm)}: {refusal}") from refusal

    population = ArmPopulation(treatment.arms, arm, treatment.treated, table.encoding)
    scorer = Scorer.of(
        table,
        samples,
        fit,
        is_adaptive=options.is_adaptive,
        has_fpc=setting.design.has_fpc,
        population=population,
    )
    scorer = replace(scorer, table=whole)
    cuts = table.comm.on_root(_deciles, samples.pilot.x)
    check = BalanceCheck(table.inputs, fit.model.basis.features.centre, cuts)
    sums = scorer.sum(check.sums, (), "checking an arm's balance", len(table.inputs))
    return _CheckedArm(
        FittedArm(scorer, population),
        fit.unsupported_share,
        check.table(sums, weighted=True),
        fit.notices,
    )


def _arm_table(plan: FitPlan, whole: Table, treatment: Treatment, arm: int) -> Table:
    """Read the table again, with the responses of all other arms missing."""
    roles, name = whole.roles, treatment.arms.column
    sources = [own for own in (name, roles.response, roles.observed, roles.weights) if own]
    dataset = whole.dataset
    if treatment.treated is not None:
        weights = Formula(sources, partial(_weights_for_treated, roles, treatment, arm))
        dataset, column = with_column(dataset, "weights of the arm", weights)
        roles = replace(roles, weights=column)
    outcome = Formula(sources, partial(_outcome, whole.roles, treatment, arm))
    roles = replace(
        roles,
        covariates=tuple(own for own in roles.covariates if own != name),
        named=roles.named - {name},
        categories=roles.categories - {name},
        declared=roles.declared - {name},
    )
    return plan.table(Derived(dataset, {roles.response: outcome}), roles)


def _outcome(roles: Roles, treatment: Treatment, arm: int, chunk: RawChunk, _: range) -> Floats:
    y = chunk.response(roles.response, roles.observed)
    return np.where(treatment.arms.values(chunk) == arm, y, np.nan)


def _weights_for_treated(
    roles: Roles, treatment: Treatment, arm: int, chunk: RawChunk, rows: range
) -> Floats:
    """Give weight only to the treated, and to the rows that show the outcome under this arm."""
    is_observed = ~np.isnan(_outcome(roles, treatment, arm, chunk, rows))
    is_used = is_observed | (treatment.arms.values(chunk) == treatment.treated)
    return is_used * (np.ones(len(rows)) if roles.weights is None else chunk.numbers(roles.weights))


def _with_arms(chunk: RawChunk, name: str, roles: Roles) -> RawChunk:
    is_missing = chunk.is_missing(name)
    if is_missing.any():
        remedy = where_recorded([name], roles.where)
        cause = f"has a missing value, but {flag('treatment')} needs every row's arm"
        chunk.refuse(name, is_missing, f"{cause}; to leave such rows out, give {remedy}")
    return chunk


def _deciles(x: Floats) -> list[Floats]:
    return [np.unique(np.quantile(values, _DECILES, method="inverted_cdf")) for values in x]


def _about(treatment: Treatment, arm: int) -> str:
    level = f"{treatment.arms.column} = {treatment.arms.labels[arm]}"
    return f"Under {level!r}, where the other arms' responses count as missing"


def _arm_notices(arm: Arm) -> Iterator[Notice]:
    effective = arm.effective_sample_size
    if effective < FEW_EFFECTIVE:
        message = f"The mean rests on about {effective:.0f} rows, so its interval is doubtful."
        yield Notice("small_sample", message)
    if arm.estimate is not None and arm.ci is None:
        message = "All observed responses are the same, so there is no interval."
        yield Notice("constant_response", message)
    worst = max(arm.balance or (), key=lambda own: abs(own.after or 0.0), default=None)
    left = 0.0 if worst is None else abs(worst.after or 0.0)
    if worst is not None and left > _POOR_BALANCE and left * sqrt(effective) > _CLEAR_Z:
        yield Notice(
            "poor_balance",
            f"Even after weighting, the distribution of {worst.covariate!r} is off by {left:.2f} "
            "standard deviations, so the effect rests on the outcome model being right.",
        )
