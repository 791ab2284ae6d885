"""A domain's sums of responses and scores, and the totals and ratios that follow from its mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.inference.intervals import Intervals, wald
from mpi_impute.inference.scores import FittedRows
from mpi_impute.parallel.communicator import Additive
from mpi_impute.phrases import flag
from mpi_impute.results.records import Estimate
from mpi_impute.survey.design import Scores, Totals
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.where import Where, quote_name, where_flag


@dataclass(frozen=True, slots=True)
class ResponseSums(Additive):
    """Sums for each domain: three counts, then weighted sums. Responses are less the offset."""

    n_rows: Floats  # of the sample, and not of any target
    n_weighted: Floats  # the rows that have some weight
    n_observed: Floats  # those of them that are observed
    weight: Floats  # of the rows whose mean is wanted
    missing: Floats
    observed: Floats
    responses: Floats
    response_squares: Floats
    scores: Floats
    score_squares: Floats
    carried: Floats  # the weights that the observed rows carry, sampling weights included
    carried_squares: Floats

    @classmethod
    def of(
        cls, rows: FittedRows, scores: Floats, domain: Ints | None = None, n_domains: int = 1
    ) -> ResponseSums:
        def total(load: Floats, values: Floats | None = None) -> Floats:
            if domain is None:
                return np.array([load.sum() if values is None else load @ values])
            load = load if values is None else load * values
            return np.bincount(domain, load, n_domains).astype(np.float64)

        def count(chosen: Mask) -> Floats:
            if domain is None:
                return np.array([float(np.count_nonzero(chosen))])
            return np.bincount(domain[chosen], minlength=n_domains).astype(np.float64)

        weight, has_weight = rows.block.weight, rows.block.weight > 0
        seen, scored = weight * rows.observed, weight * scores
        responses, carried = seen * rows.y, seen * rows.carried
        return cls(
            n_rows=count(np.ones(len(seen), bool) if rows.in_target is None else ~rows.in_target),
            n_weighted=count(has_weight),
            n_observed=count(has_weight & rows.observed),
            weight=total(weight, rows.members),
            missing=total(weight - seen),
            observed=total(seen),
            responses=total(responses),
            response_squares=total(responses, rows.y),
            scores=total(scored),
            score_squares=total(scored, scores),
            carried=total(carried),
            carried_squares=total(carried, carried),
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
        """Kish's, of the weights that the observed rows carry."""
        return divided(self.carried**2, self.carried_squares)

    @property
    def simple_variance(self) -> Floats:
        """That of the mean of the scores, had as many rows been drawn at random."""
        spread = divided(self.score_squares, self.weight) - divided(self.scores, self.weight) ** 2
        return divided(spread, self.n_weighted - 1)


def divided(top: Floats, bottom: Floats) -> Floats:
    """0 where there is no weight to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)


_WEIGHT, _SCORE, _DENOMINATOR = range(3)


def means(totals: Floats) -> Floats:
    """The statistic for scores that come after the row of the members."""
    return totals[_SCORE:] / totals[_WEIGHT]


def where_recorded(columns: Sequence[str], given: Where | None) -> str:
    """Return the --where that also leaves out the rows in which any of these is missing."""
    return where_flag([f"{quote_name(name)} is not missing" for name in columns], given)


def recorded(chunk: RawChunk, name: str, keyword: str, needed: Floats, remedy: str) -> Floats:
    """Return the column's numbers, which may be missing only where `needed` is 0."""
    values = np.where(needed > 0, chunk.numbers(name), 0.0)
    if (missing := np.isnan(values)).any():
        cause = f"has a missing value, which {flag(keyword)} cannot take"
        chunk.refuse(name, missing, f"{cause}; to leave such rows out, give {remedy}")
    chunk.check_finite(name, values)
    return values


@dataclass(frozen=True, slots=True)
class Measures:
    """What is wanted of the response in each domain, beside its mean."""

    intervals: Intervals
    weight_unit: float
    total: bool = False
    ratio_to: str | None = None
    where: Where | None = None

    @property
    def columns(self) -> list[str]:
        return [] if self.ratio_to is None else [self.ratio_to]

    @property
    def n_scores(self) -> int:
        return 2 + len(self.columns)

    def scores(self, rows: FittedRows, centred: Floats, domain: Ints | None = None) -> Scores:
        remedy = where_recorded(self.columns, self.where)
        others = [
            recorded(rows.columns, name, "ratio_to", rows.members, remedy) for name in self.columns
        ]
        return Scores(np.array([rows.members, centred, *others]), domain)

    def finder(
        self, totals: Totals, centre: float, mean_error: float = 0.0
    ) -> Callable[[int, float, float | None], dict[str, Estimate | None]]:
        """A function from a domain, its mean and its degrees of freedom to its total and ratio.

        `centre` was taken off the scores. `mean_error` is a further error of the mean. Without
        degrees of freedom, there is no interval.
        """

        def total(sums: Floats) -> Floats:
            return (sums[[_SCORE]] + centre * sums[_WEIGHT]) * self.weight_unit

        def ratio(sums: Floats) -> Floats:
            return total(sums) / (sums[_DENOMINATOR] * self.weight_unit)

        weight, wanted = totals.sums[_WEIGHT], {}
        if self.total:
            wanted["total"] = weight * self.weight_unit, totals.std_errors(total)[0]
        if self.ratio_to is not None:
            below = totals.sums[_DENOMINATOR]
            wanted["ratio"] = weight / np.where(below, below, np.nan), totals.std_errors(ratio)[0]

        def find(domain: int, mean: float, degrees: float | None) -> dict[str, Estimate | None]:
            return {
                key: self._scaled(mean, float(size[domain]), errors[domain], mean_error, degrees)
                for key, (size, errors) in wanted.items()
            }

        return find

    def _scaled(
        self, mean: float, size: float, error: float, mean_error: float, degrees: float | None
    ) -> Estimate | None:
        if np.isnan(size):
            return None
        estimate, error = mean * size, float(np.hypot(error, mean_error * size))
        if degrees is None or np.isnan(error):
            return Estimate(estimate, None, None)
        low, high = wald(estimate, error, self.intervals.level, degrees)
        least = 0.0 if self.intervals.bounds[0] >= 0 and size > 0 else -inf
        return Estimate(estimate, error, (max(low, least), high))
