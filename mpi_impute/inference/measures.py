"""A domain's sums of responses and scores, and the totals and ratios that follow from its mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.inference.estimand import Setting
from mpi_impute.inference.intervals import MeanSample, skewed, wald
from mpi_impute.inference.regressors import recorded, where_recorded
from mpi_impute.inference.scores import FittedRows, Scorer
from mpi_impute.parallel.communicator import Additive
from mpi_impute.results.records import Estimate
from mpi_impute.survey.design import Scores, Totals

_WEIGHT, _SCORE, _DENOMINATOR = range(3)  # These are the places of a mean's scores.


@dataclass(frozen=True, slots=True)
class ResponseSums(Additive):
    """Sums for each domain: four counts, then weighted sums. Responses are less the offset."""

    n_rows: Floats  # of the sample, and not of any target
    n_observed: Floats
    n_weighted: Floats  # the rows that have some weight
    n_usable: Floats  # those of them that are observed
    weight: Floats  # of the members
    missing: Floats
    observed: Floats
    responses: Floats
    response_squares: Floats
    scores: Floats
    score_squares: Floats
    carried: Floats  # the weights that the observed rows carry, sampling weights included
    carried_squares: Floats
    extrapolated: Floats  # the part of `missing` that the allowance for extrapolation covers
    cubes: Floats  # (3, domains): Σ w e³, Σ w |e|³ and Σ |w (ŵ − 1) e|³, in `_cube_unit`s

    @classmethod
    def of(
        cls,
        scorer: Scorer,
        rows: FittedRows,
        scores: Floats,
        domain: Ints | None = None,
        n_domains: int = 1,
    ) -> ResponseSums:
        def total(weight: Floats, values: Floats | None = None) -> Floats:
            if domain is None:
                return np.array([weight.sum() if values is None else weight @ values])
            weight = weight if values is None else weight * values
            return np.bincount(domain, weight, n_domains).astype(np.float64)

        def count(chosen: Mask) -> Floats:
            if domain is None:
                return np.array([float(np.count_nonzero(chosen))])
            return np.bincount(domain[chosen], minlength=n_domains).astype(np.float64)

        weight = rows.block.weight
        has_weight = weight > 0
        observed = weight * rows.observed
        missing = weight * rows.missing
        scored = weight * scores
        responses = observed * rows.y
        carried = observed * rows.carried
        cubes = np.zeros((3, n_domains))
        if scorer.is_adaptive and not scorer.is_complete:
            residuals = rows.residuals / _cube_unit(scorer)
            added = np.abs(weight * (rows.weights - 1) * residuals)
            squares = weight * residuals * residuals
            cubes[0] = total(squares, residuals)
            cubes[1] = total(squares, np.abs(residuals))
            cubes[2] = total(added * added, added)
        has_allowance = scorer.fit_errors[0] > 0
        is_sampled = (
            rows.members == 0 if scorer.table.roles.has_target else np.ones(len(weight), bool)
        )
        return cls(
            n_rows=count(is_sampled),
            n_observed=count(rows.observed),
            n_weighted=count(has_weight),
            n_usable=count(has_weight & rows.observed),
            weight=total(weight, rows.members),
            missing=total(missing),
            observed=total(observed),
            responses=total(responses),
            response_squares=total(responses, rows.y),
            scores=total(scored),
            score_squares=total(scored, scores),
            carried=total(carried),
            carried_squares=total(carried, carried),
            extrapolated=total(missing, rows.extrapolated)
            if has_allowance
            else np.zeros(n_domains),
            cubes=cubes,
        )

    @property
    def complete_case_mean(self) -> Floats:
        return divided(self.responses, self.observed)

    @property
    def observed_sd(self) -> Floats:
        mean_square = divided(self.response_squares, self.observed)
        return np.sqrt(np.maximum(mean_square - self.complete_case_mean**2, 0.0))

    @property
    def is_constant(self) -> Mask:
        """Whether the observed responses are all the same."""
        return self.observed * self.response_squares <= (1 + 1e-11) * self.responses**2

    @property
    def effective_sample_size(self) -> Floats:
        """Kish's count, of the weights that the observed rows carry."""
        return divided(self.carried**2, self.carried_squares)

    @property
    def effective_responses(self) -> Floats:
        """The same count, for weights that add up to the members' weight."""
        return divided(self.weight**2, self.carried_squares)

    @property
    def simple_variance(self) -> Floats:
        """The variance of the mean of the scores, had as many rows been drawn at random."""
        spread = divided(self.score_squares, self.weight) - divided(self.scores, self.weight) ** 2
        return divided(spread, self.n_weighted - 1)

    @property
    def exposure(self) -> Floats:
        """(2, domains): the weighted totals of `FittedRows.exposure`."""
        return np.array([self.extrapolated, self.missing])

    def skew_scale(self, scorer: Scorer) -> Floats:
        """Return the signed cube root of the third cumulant that weighting gives each mean.

        Its size comes from the rows with large weights. They are too few to show its sign, which
        is therefore taken from all residuals, as Σ e³ / Σ |e|³.
        """
        third = divided(self.cubes[0], self.cubes[1]) * self.cubes[2]
        return _cube_unit(scorer) * divided(np.cbrt(third), self.weight)

    def samples(self, scorer: Scorer, degrees: Floats, effective: Floats) -> list[MeanSample]:
        """Return what each domain's mean rests on."""
        n_rows = self.n_rows.astype(np.int64)
        columns = degrees, n_rows, effective, self.missing == 0, self.is_constant
        fields = (own.tolist() for own in (*columns, self.skew_scale(scorer)))
        return [MeanSample(*own) for own in zip(*fields, strict=True)]


@dataclass(frozen=True, slots=True)
class DomainMean:
    """What a total or a ratio needs to know of its domain's mean."""

    domain: int
    estimate: float
    allowance: float  # for extrapolation and bias, which the design's error lacks
    skew_scale: float
    degrees_of_freedom: float | None  # None if it has no interval


@dataclass(frozen=True, slots=True)
class Measures:
    """What is wanted of the response in each domain, beside its mean."""

    setting: Setting
    total: bool = False
    ratio_to: str | None = None

    @property
    def columns(self) -> list[str]:
        return [] if self.ratio_to is None else [self.ratio_to]

    @property
    def n_scores(self) -> int:
        return 2 + len(self.columns)

    def scores(
        self, rows: FittedRows, values: Floats, amounts: Floats, domain: Ints | None = None
    ) -> Scores:
        """Return the members, the response's `values` at each shift, and any denominator."""
        scores = np.empty((self.n_scores, *values.shape))
        scores[_WEIGHT] = rows.members
        scores[_SCORE] = values
        for name in self.columns:
            remedy = where_recorded([name], self.setting.scorer.table.roles.where)
            scores[_DENOMINATOR] = recorded(rows.columns, name, "ratio_to", rows.members, remedy)

        def residuals() -> Floats:
            found = np.zeros(scores.shape)
            found[_SCORE] = self.setting.shift.residuals(rows, amounts)
            return found

        return Scores(scores, domain, self.setting.scorer.nonresponse(rows, residuals))

    def finder(
        self, totals: Totals, centre: float
    ) -> Callable[[DomainMean], dict[str, Estimate | None]]:
        """Return a function from a domain's mean to its total and its ratio, if those are wanted.

        `centre` is what was taken off the response's scores.
        """
        weight_unit = self.setting.scorer.table.weight_unit

        def total(sums: Floats) -> Floats:
            return (sums[[_SCORE]] + centre * sums[_WEIGHT]) * weight_unit

        def ratio(sums: Floats) -> Floats:
            return total(sums) / (sums[_DENOMINATOR] * weight_unit)

        # Each is the mean times some size, and has a standard error of its own.
        weight = totals.sums[_WEIGHT, 0]
        wanted = {}
        if self.total:
            wanted["total"] = weight * weight_unit, totals.std_errors(total)[0, 0]
        if self.ratio_to is not None:
            below = totals.sums[_DENOMINATOR, 0]
            size = weight / np.where(below, below, np.nan)
            wanted["ratio"] = size, totals.std_errors(ratio)[0, 0]

        def find(mean: DomainMean) -> dict[str, Estimate | None]:
            return {
                key: self._scaled(mean, float(sizes[mean.domain]), errors[mean.domain])
                for key, (sizes, errors) in wanted.items()
            }

        return find

    def _scaled(self, mean: DomainMean, size: float, design_error: float) -> Estimate | None:
        if np.isnan(size):
            return None
        intervals = self.setting.intervals
        estimate = mean.estimate * size
        error = float(np.hypot(design_error, mean.allowance * size))
        if mean.degrees_of_freedom is None or np.isnan(error):
            return Estimate(estimate, None, None)
        symmetric = wald(estimate, error, intervals.level, mean.degrees_of_freedom)
        low, high = skewed(symmetric, error, mean.skew_scale * size, intervals.level)
        least = 0.0 if intervals.bounds[0] >= 0 and size > 0 else -inf
        return Estimate(estimate, error, (max(low, least), high))


def means(totals: Floats) -> Floats:
    """The statistic for scores that come after the row of the members: each one's mean."""
    return totals[_SCORE:] / totals[_WEIGHT]


def divided(top: Floats, bottom: Floats) -> Floats:
    """Divide, with 0 where there is no weight to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _cube_unit(scorer: Scorer) -> float:
    """Residuals are divided by the response's range, so that their cubes cannot overflow."""
    response = scorer.table.response
    return (response.high - response.low) or 1.0
