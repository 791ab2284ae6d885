"""Deciding how to treat the missing values of each covariate.

What to do about each covariate's gaps, and what that assumes.

A gap is marked, by an indicator or as a level, where observed rows can show what the mark means.
Where a column goes missing along with the response they cannot, and its gaps are only filled.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.inputs import Category, Input, MissingIndicator, Number, values_of
from mpi_impute.encoding.normal_imputer import fit_normal_imputer
from mpi_impute.encoding.screening import Covariate
from mpi_impute.errors import Notice
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.roles import Roles

_MIN_MARKED = 5  # observed rows, for an indicator
_PLENTY = 10_000
_AFFORDABLE = 0.1  # the cost of all marks together
_BEYOND_CHANCE = 2.5  # standard errors
_NEXT_TO_NONE = 0.05
_MAX_NAMED = 20


@dataclass(frozen=True, slots=True)
class GapCounts:
    """What the counts of observed and of missing responses say about a covariate's gaps."""

    n_observed: int
    n_missing: int

    def is_one_sided(self, covariate: Covariate) -> bool:
        """Whether next to no observed row has the column, so that nothing can be learnt of it."""
        observed = self.n_observed - covariate.observed_gaps
        missing = self._recorded_missing(covariate)
        expected = missing * min(1.0, self.n_observed / max(self.n_missing, 1))
        return (
            covariate.n_missing > 0 and observed < _NEXT_TO_NONE * expected and observed < _PLENTY
        )

    def is_idle(self, covariate: Covariate) -> bool:
        """Whether next to no missing row has the column, so that it can impute nothing."""
        return self._recorded_missing(covariate) < _NEXT_TO_NONE * self.n_missing

    def going_with_response(self, covariates: Sequence[Covariate]) -> list[Covariate]:
        """Those whose marks would rest on too few observed rows.

        They are judged together: where people break off, each gap may have its observed rows while
        the run of them has none.
        """
        costs = [(covariate, self._cost(covariate)) for covariate in covariates]
        total = sum(cost for covariate, cost in costs if not self.is_idle(covariate))
        return [c for c, cost in costs if cost and max(cost, total) > _AFFORDABLE]

    def _cost(self, covariate: Covariate) -> float:
        """The variance that a mark adds to the estimate, over that of a mean of all rows."""
        marked, missing = covariate.observed_gaps, covariate.n_missing - covariate.observed_gaps
        usual_odds = self._recorded_missing(covariate) / max(self.n_observed - marked, 1)
        excess = missing - marked * usual_odds
        if excess < max(_MIN_MARKED, _BEYOND_CHANCE * sqrt(covariate.n_missing * usual_odds)):
            return 0.0
        if marked >= _PLENTY and not self.is_idle(covariate):
            return 0.0
        return excess**2 / max(marked, 1) / (self.n_observed + self.n_missing)

    def _recorded_missing(self, covariate: Covariate) -> int:
        return self.n_missing - (covariate.n_missing - covariate.observed_gaps)


def inputs_of(covariates: Sequence[Covariate], unmarked: Collection[str]) -> list[Input]:
    inputs: list[Input] = []
    for covariate in covariates:
        own, is_marked = covariate.input, covariate.name not in unmarked
        if isinstance(own, Number):
            inputs += [own] if own.low < own.high else []
            inputs += [MissingIndicator(own.column)] if covariate.n_missing and is_marked else []
        elif is_marked:
            inputs.append(own)
        elif len(own.labels) > 2:
            inputs.append(own.without_gap_level())
    return inputs


def too_few_to_mark(covariate: Covariate) -> bool:
    """A level needs no such rule, since the effects of levels are shrunk."""
    return not isinstance(covariate.input, Category) and covariate.observed_gaps < _MIN_MARKED


def gaps_notice(covariates: Sequence[Covariate], is_modelled: bool) -> list[Notice]:
    if not covariates:
        return []
    listed = _listed([f"{c.name!r} ({c.n_missing:,})" for c in covariates])
    fill = "from the row's other columns" if is_modelled else "with its mean and gets an indicator"
    message = f"Covariates have gaps: {listed}. A number is filled {fill}; a category gets a level."
    return [Notice("missing_covariates", message)]


def together_notice(
    roles: Roles,
    filled: Sequence[str],
    telling: Sequence[str],
    idle: Sequence[str],
    one_sided: Sequence[str],
) -> list[Notice]:
    findings = [
        words.format(names=_listed([*map(repr, names)]), y=repr(roles.response))
        for names, words in [
            (filled, "Often missing along with {y}, and filled from the other columns: {names}."),
            (telling, "Often missing along with {y}, which differs where they are: {names}."),
            (idle, "Left out, being missing along with {y}: {names}."),
            (one_sided, "Left out, being recorded hardly anywhere that {y} is: {names}."),
        ]
        if names
    ]
    assumed = (
        f"This assumes that {roles.missing_rows} are like the observed rows that agree with them "
        "in the other columns, which the data cannot show and the interval does not allow for. "
        "If the response does not apply to rows with such gaps, leave them out with "
        f"{flag('where')}."
    )
    return [Notice("missing_together", " ".join([*findings, assumed]))] if findings else []


def _listed(items: Sequence[str]) -> str:
    rest = f" and {len(items) - _MAX_NAMED:,} more" if len(items) > _MAX_NAMED else ""
    return ", ".join(items[:_MAX_NAMED]) + rest


_MIN_TESTED = 30  # observed rows with the gap
_CLEAR = 4.0  # standard errors
_WORTH_FILLING = 3.0  # χ² beyond its degrees of freedom, over their root


def judge_gaps(
    covariates: Sequence[Covariate],
    doubted: Sequence[str],
    named: Collection[str],
    sample: RawChunk,
    y: Floats,
) -> tuple[list[str], list[str]]:
    """The doubted columns whose gaps tell of the response, and those whose values add nothing.

    Fills of the latter could only do harm, as by breaking a tight relation between columns.
    """
    observed, inputs = ~np.isnan(y), inputs_of(covariates, doubted)
    x = values_of(inputs, sample, len(y))
    filler = fit_normal_imputer(inputs, x, doubted)
    if observed.sum() < 2:
        return [], []
    z = filler.expected(x[:, observed]) if filler else np.empty((observed.sum(), 0))
    z, y = z - z.mean(axis=0), y[observed] - y[observed].mean()
    gram = z.T @ z + np.eye(z.shape[1])
    residuals = y - z @ np.linalg.solve(gram, y @ z)
    telling = [name for name in doubted if _differ(residuals, sample.is_missing(name)[observed])]

    columns = np.array([inputs[j].column for j in filler.sources] if filler else [], object)
    sound, target = ~np.isin(columns, doubted), y @ z
    variance = residuals @ residuals / max(len(y) - z.shape[1], 1)

    def explained(variables: Mask) -> float:
        own = target[variables]
        return float(own @ np.linalg.solve(gram[variables][:, variables], own))

    def adds_nothing(own: Mask) -> bool:
        """Beside the sound columns alone, since the other doubted ones may be filled from it."""
        gain, freedom = explained(sound | own) - explained(sound), own.sum()
        return bool(freedom and gain < (freedom + _WORTH_FILLING * np.sqrt(freedom)) * variance)

    free = [name for name in doubted if name not in (*telling, *named)]
    return telling, [name for name in free if adds_nothing(columns == name)]


def _differ(residuals: Floats, gaps: Mask) -> bool:
    marked, others = residuals[gaps], residuals[~gaps]
    if len(marked) < _MIN_TESTED or not len(others):
        return False
    variance = max(marked.var(), others.var()) / len(marked) + others.var() / len(others)
    return bool((marked.mean() - others.mean()) ** 2 > _CLEAR**2 * variance)
