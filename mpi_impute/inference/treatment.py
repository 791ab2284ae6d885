"""Treatment effects, as the problem of a missing response once for each arm.

The outcome under an arm is observed only in that arm's rows that have a response, and is missing in
all others. So each arm has a fit of its own, whose ŵ is the inverse of the probability of being in
the arm and responding. An effect is the difference of two arms' AIPW means, and its error is that
of the difference of their scores.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.encoder import Encoder
from mpi_impute.encoding.inputs import Category
from mpi_impute.errors import Notice
from mpi_impute.inference.estimand import Allowance, EstimandTotals, Setting
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.groups import FEW_OBSERVED, response_degrees
from mpi_impute.inference.intervals import multiplier, p_value, wald, welch
from mpi_impute.inference.measures import ResponseSums, divided, means
from mpi_impute.inference.scores import FittedRows, Scorer
from mpi_impute.inference.sensitivity import ShiftCurve
from mpi_impute.inference.targeting import TargetedRows, Targeting
from mpi_impute.inference.terms import for_means
from mpi_impute.parallel.communicator import Additive
from mpi_impute.results.records import Arm, Effect
from mpi_impute.survey.design import Nonresponse, Scores, ScoreShape
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk


@dataclass(frozen=True, slots=True)
class ArmPopulation:
    """Shows the table's rows as one arm's fit saw them."""

    treatment: Category
    arm: int
    treated: int | None  # the arm whose rows are the members, if those are not all rows
    encoder: Encoder
    # Whether all of the arm's rows count as observed, with a response or without.
    counts_assigned: bool = False
    # No row shows two arms' outcomes, so their covariance is unknown. Leaving out the factor 1 − π
    # gives Neyman's bound on the variance of an effect in a finite population.
    response_rate = 0.0

    @property
    def columns(self) -> list[str]:
        return [self.treatment.column, *self.encoder.columns, *self.encoder.design_columns]

    def view(self, block: Block, columns: RawChunk) -> tuple[Block, Floats]:
        arms = self.treatment.values(columns)
        y = np.where(arms == self.arm, block.y, np.nan)
        x, imputed = self.encoder.encode(columns, block.row, y)
        if self.counts_assigned:
            y = np.where(arms == self.arm, 0.0, np.nan)
        members = np.ones(len(y)) if self.treated is None else 1.0 * (arms == self.treated)
        return replace(block, x=x, y=y, imputed=imputed), members


@dataclass(frozen=True, slots=True)
class FittedArm:
    """One arm's fit, with a scorer that passes over the whole table's rows."""

    scorer: Scorer
    population: ArmPopulation

    @property
    def level(self) -> str:
        return self.population.treatment.labels[self.population.arm]


@dataclass(frozen=True, slots=True)
class DomainEffects:
    """The arms and the effects in one domain, and how each effect moves with the shift."""

    arms: list[Arm]
    effects: list[Effect]
    curves: list[ShiftCurve | None]


@dataclass(frozen=True, slots=True)
class _ArmSums(Additive):
    responses: ResponseSums  # with the plain scores, before any shift
    shifts: Floats  # (amounts, domains): what each shift adds to the total of those


@dataclass(frozen=True, slots=True)
class _SumsOfArms:
    arms: list[_ArmSums]

    def __add__(self, other: _SumsOfArms) -> _SumsOfArms:
        return _SumsOfArms([a + b for a, b in zip(self.arms, other.arms, strict=True)])


class TreatmentEffects:
    """The arms' means and the effects, overall or in each group. Every rank must make it."""

    def __init__(
        self, setting: Setting, arms: Sequence[FittedArm], reference: int, grouping: Grouping | None
    ) -> None:
        self._setting = setting
        self._reference = reference
        self._grouping = grouping
        amounts = setting.shift.amounts()
        self._arms = [_ArmScores(setting, arm, grouping, amounts) for arm in arms]
        n_domains = 1 if grouping is None else len(grouping)
        self.shape = ScoreShape(1 + len(arms), len(amounts), n_domains)
        self.columns = [name for arm in self._arms for name in arm.columns]
        self.width = 2 * self.shape.per_row + max(arm.width for arm in self._arms)

    def scores(self, rows: FittedRows) -> tuple[Scores, _SumsOfArms]:
        values = np.empty((self.shape.n_scores, self.shape.n_variants, len(rows.y)))
        residuals = np.zeros(values.shape)
        factor = np.zeros(len(rows.y))
        sums = []
        for k, arm in enumerate(self._arms, start=1):
            targeted, values[k], own = arm.scores(rows)
            sums.append(own)
            nonresponse = arm.nonresponse(targeted.rows)
            if nonresponse is not None:
                residuals[k] = nonresponse.residuals
                factor += targeted.rows.observed * nonresponse.factor
        values[0] = targeted.rows.members
        nonresponse = Nonresponse(residuals, factor) if self._setting.design.has_fpc else None
        return Scores(values, targeted.domain, nonresponse), _SumsOfArms(sums)

    def result(self, scored: EstimandTotals) -> tuple[list[DomainEffects], list[Notice]]:
        """Return the estimates in each domain."""
        totals, reference = scored.totals, self._reference
        all_sums: list[_ArmSums] = scored.sums.arms
        sums = [own.responses for own in all_sums]
        pairs = list(zip(self._arms, all_sums, strict=True))
        estimates = np.array([arm.estimates(own) for arm, own in pairs])
        allowances = np.array([arm.allowance(own.responses) for arm, own in pairs])[:, None]

        def effects(sums: Floats) -> Floats:
            return means(sums) - means(sums)[reference]

        arm_errors = np.hypot(totals.std_errors(means), allowances)[:, 0]
        effect_errors = np.hypot(
            totals.std_errors(effects), np.hypot(allowances, allowances[reference])
        )
        # Within a group, an arm's few responses may limit the degrees of freedom.
        allowed = np.full(arm_errors.shape, np.inf)
        if self._grouping is not None:
            allowed = np.array([response_degrees(own) for own in sums])
        degrees = np.minimum(totals.degrees_of_freedom, allowed)
        by_arm = [
            self._arm_records(arm.fitted, own, estimates[k, 0], arm_errors[k], degrees[k])
            for k, (arm, own) in enumerate(zip(self._arms, sums, strict=True))
        ]

        found = []
        for d, arms in enumerate(zip(*by_arm, strict=True)):
            domain = DomainEffects(list(arms), [], [])
            for k in (k for k in range(len(arms)) if k != reference):
                pair = [k, reference]
                own = welch(np.nan_to_num(arm_errors[pair, d]).tolist(), allowed[pair, d].tolist())
                effect, curve = self._effect(
                    arms[k],
                    arms[reference],
                    estimates[k, :, d] - estimates[reference, :, d],
                    effect_errors[k, :, d],
                    min(float(totals.degrees_of_freedom[d]), own),
                )
                domain.effects.append(effect)
                domain.curves.append(curve)
            found.append(domain)
        return found, list(self._notices(sums))

    def _arm_records(
        self, arm: FittedArm, sums: ResponseSums, estimates: Floats, errors: Floats, degrees: Floats
    ) -> Iterator[Arm]:
        """Yield one arm's record in each domain."""
        intervals = self._setting.intervals
        effective = sums.effective_responses
        design_degrees = degrees if self._grouping is None else np.full(len(degrees), np.inf)
        for d, sample in enumerate(sums.samples(arm.scorer, design_degrees, effective)):
            record = Arm(arm.level, None, None, None, int(sums.n_observed[d]), float(effective[d]))
            if sums.n_usable[d] and sums.weight[d]:
                record = replace(record, estimate=intervals.possible(float(estimates[d])))
            error = float(errors[d])
            is_informative = intervals.is_share or not sample.is_constant
            has_error = sums.n_usable[d] > 1 and not np.isnan(error) and is_informative
            if record.estimate is not None and has_error:
                interval = intervals.of_mean(record.estimate, error, sample, float(degrees[d]))
                record = replace(record, std_error=error, ci=interval)
            yield record

    def _effect(
        self, arm: Arm, base: Arm, estimates: Floats, errors: Floats, degrees: float
    ) -> tuple[Effect, ShiftCurve | None]:
        """`estimates` and `errors` are the effect's at each amount of shift."""
        if arm.estimate is None or base.estimate is None:
            return Effect(arm.level, base.level, None), None
        estimate, error = arm.estimate - base.estimate, float(errors[0])
        if arm.std_error is None or base.std_error is None:
            return Effect(arm.level, base.level, estimate), None
        level = self._setting.intervals.level
        curve = self._setting.shift.curve(estimates, errors, multiplier(level, degrees))
        effect = Effect(
            arm.level,
            base.level,
            estimate,
            error,
            wald(estimate, error, level, degrees),
            p_value(estimate, error, degrees),
            None if curve is None else curve.tipping_point(),
        )
        return effect, curve

    def _notices(self, sums: Sequence[ResponseSums]) -> Iterator[Notice]:
        if self._grouping is None:
            return
        is_empty: Mask = np.any([(own.n_usable == 0) | (own.weight == 0) for own in sums], axis=0)
        is_small = np.any([own.effective_responses < FEW_OBSERVED - 1e-6 for own in sums], axis=0)
        trouble = "an arm that has no observed response, and so no effect for it"
        yield from self._grouping.notices("empty_group", is_empty, trouble)
        trouble = f"under {FEW_OBSERVED} responses in effect in an arm, and so a doubtful effect"
        yield from self._grouping.notices("small_group", is_small & ~is_empty, trouble)


class _ArmScores:
    """One arm's scores at each amount of shift. Every rank must make it.

    A shift moves the outcomes that would be missing under this arm. How much that adds to the mean
    is itself known only in the arm's own rows, so it gets an AIPW estimate too, with weights h that
    make all of the arm's rows stand for the members.
    """

    def __init__(
        self, setting: Setting, arm: FittedArm, grouping: Grouping | None, amounts: Floats
    ) -> None:
        self.fitted = arm
        self._shift = setting.shift
        self._amounts = amounts
        scorer = arm.scorer
        terms = for_means(scorer, arm.population.encoder.inputs, grouping)
        self._targeting = (
            Targeting.none() if grouping is None else Targeting.fit(scorer, terms, grouping)
        )
        self.columns = [*scorer.columns, *self._targeting.columns]
        self.width = len(self.columns) + 2 * len(terms)

        self._is_shifted = amounts.any() and not setting.scorer.is_complete
        if self._is_shifted:
            assigned = replace(scorer, population=replace(arm.population, counts_assigned=True))
            self._assigned = assigned
            self._to_members = Targeting.fit(assigned, terms, grouping, leave_one_out=False)
            columns = [*self.columns, *self._shift.columns]
            moments = setting.scorer.sum(self._moments, columns, "shifting an arm", self.width)
            self._coefficients = self._to_members.regress(moments[1:])
            self._mean_changes = divided(moments[1:, :, 0], moments[0, :, 0])

    def scores(self, rows: FittedRows) -> tuple[TargetedRows, Floats, _ArmSums]:
        """From the rows of the whole table's fit, return the arm's rows, scores and sums."""
        targeted = self._targeted(rows)
        own = targeted.rows
        moves = np.zeros((len(self._amounts), len(rows.y)))
        if self._is_shifted:
            assigned, changes, slopes = self._changes(rows, own)
            elsewhere = self._mean_changes[:, [0] if assigned.domain is None else assigned.domain]
            expected = assigned.predict(self._coefficients, elsewhere)
            h = assigned.rows.carried
            moves = own.members * expected + (assigned.rows.observed * h) * (changes - expected)
            moves += slopes * (own.observed * (own.carried - h) * (own.y - own.fitted))
        plain = own.scores(leave_one_out=False)
        responses = ResponseSums.of(
            self.fitted.scorer, own, plain, targeted.domain, targeted.n_domains
        )
        return targeted, own.scores() + moves, _ArmSums(responses, targeted.sum(moves))

    def nonresponse(self, own: FittedRows) -> Nonresponse | None:
        return self.fitted.scorer.nonresponse(own, lambda: own.residuals)

    def estimates(self, sums: _ArmSums) -> Floats:
        """Return the arm's mean, as (amounts, domains)."""
        totals = sums.responses.scores + sums.shifts
        return self.fitted.scorer.offset + divided(totals, sums.responses.weight)

    def allowance(self, sums: ResponseSums) -> Floats:
        """Return the allowance of the arm's own fit, in each domain."""
        fitted_weight = float((sums.observed + sums.missing).sum())
        allowance = Allowance.of(self.fitted.scorer, sums.exposure.sum(axis=1), fitted_weight)
        return allowance.error(divided(sums.exposure, sums.weight))

    def _targeted(self, rows: FittedRows) -> TargetedRows:
        return self._targeting(self.fitted.scorer(rows.block, rows.columns))

    def _changes(self, rows: FittedRows, own: FittedRows) -> tuple[TargetedRows, Floats, Floats]:
        """Return the rows with the weights h, what each shift adds to a row, and its slope in m̂."""
        assigned = self._to_members(self._assigned(rows.block, rows.columns))
        changes, slopes = self._shift.changes(own, self._amounts)
        return assigned, changes * ~rows.observed, slopes

    def _moments(self, rows: FittedRows) -> Floats:
        assigned, changes, _ = self._changes(rows, self._targeted(rows).rows)
        return assigned.moments(np.vstack([np.ones(len(rows.y)), changes]))
