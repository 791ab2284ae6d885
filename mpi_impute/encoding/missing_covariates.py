"""Deciding how to treat the missing values of each covariate.

A covariate gets a missing indicator, or a missing level, if enough observed rows lack it to
estimate that term's effect. If it goes missing together with the response they do not, and its
values are only imputed. "Observed" and "missing" rows are those with and without the response.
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
from mpi_impute.phrases import abridged, flag
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.roles import Roles

_MIN_INDICATOR_ROWS = 5  # An indicator's coefficient needs at least this many observed rows.
_AMPLE_ROWS = 10_000  # This many observed rows suffice, however small a share they are.
# All indicators together may add this fraction to the estimate's variance.
_MAX_VARIANCE_COST = 0.1
_MIN_EXCESS_Z = 2.5  # An excess of missing rows counts from this many standard errors.
# A column recorded in a smaller share of rows is as good as absent from them.
_NEGLIGIBLE_SHARE = 0.05
_MIN_TESTED = 30  # A z-test of the residuals needs this many observed rows that lack the covariate.
# The test must reach this many standard errors, since many columns are tested.
_MIN_RESIDUAL_Z = 4.0
_MIN_GAIN = 3.0  # A column is worth imputing if its χ² exceeds df by this many times √df.
_MAX_NAMED = 20  # A warning names at most this many columns.


@dataclass(frozen=True, slots=True)
class MissingnessCounts:
    """Judges covariates by how their missing values fall among observed and missing rows."""

    n_observed: int
    n_missing: int

    def is_absent_from_observed_rows(self, covariate: Covariate) -> bool:
        """Tell whether so few observed rows have the column that its effect cannot be learnt."""
        observed = self.n_observed - covariate.n_missing_in_observed
        missing = self._recorded_missing(covariate)
        expected = missing * min(1.0, self.n_observed / max(self.n_missing, 1))
        return (
            covariate.n_missing > 0
            and observed < _NEGLIGIBLE_SHARE * expected
            and observed < _AMPLE_ROWS
        )

    def is_absent_from_missing_rows(self, covariate: Covariate) -> bool:
        """Tell whether so few missing rows have the column that it cannot help to impute them."""
        return self._recorded_missing(covariate) < _NEGLIGIBLE_SHARE * self.n_missing

    def missing_with_response(self, covariates: Sequence[Covariate]) -> list[Covariate]:
        """Return the covariates whose indicators would rest on too few observed rows.

        Their costs are added up: under dropout, each indicator may have observed rows while their
        combination has none.
        """
        costs = [(covariate, self._cost(covariate)) for covariate in covariates]
        total = sum(
            cost for covariate, cost in costs if not self.is_absent_from_missing_rows(covariate)
        )
        return [c for c, cost in costs if cost and max(cost, total) > _MAX_VARIANCE_COST]

    def _cost(self, covariate: Covariate) -> float:
        """Return the variance that an indicator adds, relative to that of a mean of all N rows.

        Its coefficient has variance σ²/m, for m observed rows with the indicator. It is applied to
        e more missing rows than the odds elsewhere predict, so it adds (e/N)² σ²/m. Dividing by
        σ²/N gives e²/(mN).
        """
        indicated = covariate.n_missing_in_observed
        missing = covariate.n_missing - covariate.n_missing_in_observed
        odds_elsewhere = self._recorded_missing(covariate) / max(self.n_observed - indicated, 1)
        excess = missing - indicated * odds_elsewhere
        if excess < max(
            _MIN_INDICATOR_ROWS, _MIN_EXCESS_Z * sqrt(covariate.n_missing * odds_elsewhere)
        ):
            return 0.0
        if indicated >= _AMPLE_ROWS and not self.is_absent_from_missing_rows(covariate):
            return 0.0
        return excess**2 / max(indicated, 1) / (self.n_observed + self.n_missing)

    def _recorded_missing(self, covariate: Covariate) -> int:
        """Count the missing rows that have the covariate."""
        return self.n_missing - (covariate.n_missing - covariate.n_missing_in_observed)


def inputs_of(covariates: Sequence[Covariate], no_indicator: Collection[str]) -> list[Input]:
    """Turn covariates into inputs, with an indicator for all but those in `no_indicator`."""
    inputs: list[Input] = []
    for covariate in covariates:
        own = covariate.input
        has_indicator = covariate.name not in no_indicator
        if isinstance(own, Number):
            if own.low < own.high:
                inputs.append(own)
            if covariate.n_missing and has_indicator:
                inputs.append(MissingIndicator(own.column))
        elif has_indicator:
            inputs.append(own)
        elif len(own.labels) > 2:
            inputs.append(own.without_missing_level())
    return inputs


def too_few_for_indicator(covariate: Covariate) -> bool:
    """Tell whether a number lacks the rows for an indicator. Levels are shrunk instead."""
    return (
        not isinstance(covariate.input, Category)
        and covariate.n_missing_in_observed < _MIN_INDICATOR_ROWS
    )


def missing_covariates_notice(covariates: Sequence[Covariate], is_modelled: bool) -> list[Notice]:
    if not covariates:
        return []
    listed = abridged((f"{c.name!r} ({c.n_missing:,})" for c in covariates), _MAX_NAMED)
    method = (
        "from the row's other columns" if is_modelled else "with its mean and gets an indicator"
    )
    message = (
        f"Covariates have gaps: {listed}. A number is filled {method}; a category gets a level."
    )
    return [Notice("missing_covariates", message)]


def together_notice(
    roles: Roles,
    imputed: Sequence[str],
    informative: Sequence[str],
    idle: Sequence[str],
    one_sided: Sequence[str],
) -> list[Notice]:
    """Say what was done with the columns that go missing together with the response."""
    findings = [
        words.format(names=abridged(map(repr, names), _MAX_NAMED), y=repr(roles.response))
        for names, words in [
            (imputed, "Often missing along with {y}, and filled from the other columns: {names}."),
            (informative, "Often missing along with {y}, which differs where they are: {names}."),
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


def screen_doubted(
    covariates: Sequence[Covariate],
    doubted: Sequence[str],
    named: Collection[str],
    sample: RawChunk,
    y: Floats,
) -> tuple[list[str], list[str]]:
    """Test the `doubted` columns, which go missing with the response, by a linear regression.

    Return those whose missingness predicts the residuals, and those whose values add nothing to the
    other columns. Imputing the latter could only do harm, as by breaking a tight relation between
    columns.
    """
    observed = ~np.isnan(y)
    inputs = inputs_of(covariates, doubted)
    x = values_of(inputs, sample, len(y))
    imputer = fit_normal_imputer(inputs, x, doubted)
    if observed.sum() < 2:
        return [], []
    z = imputer.expected(x[:, observed]) if imputer else np.empty((observed.sum(), 0))
    z = z - z.mean(axis=0)
    y = y[observed] - y[observed].mean()
    gram = z.T @ z + np.eye(z.shape[1])
    residuals = y - z @ np.linalg.solve(gram, y @ z)
    informative = [
        name for name in doubted if _differ(residuals, sample.is_missing(name)[observed])
    ]

    columns = np.array([inputs[j].column for j in imputer.sources] if imputer else [], object)
    sound = ~np.isin(columns, doubted)
    rhs = y @ z
    variance = residuals @ residuals / max(len(y) - z.shape[1], 1)

    def explained(variables: Mask) -> float:
        own = rhs[variables]
        return float(own @ np.linalg.solve(gram[variables][:, variables], own))

    def adds_nothing(own: Mask) -> bool:
        """Compare with the sound columns alone, as doubted ones may be imputed from this one."""
        gain = explained(sound | own) - explained(sound)
        freedom = own.sum()
        return bool(freedom and gain < (freedom + _MIN_GAIN * np.sqrt(freedom)) * variance)

    free = [name for name in doubted if name not in (*informative, *named)]
    return informative, [name for name in free if adds_nothing(columns == name)]


def _differ(residuals: Floats, lacking: Mask) -> bool:
    """Test whether the mean residual differs between rows with and without the covariate."""
    indicated, others = residuals[lacking], residuals[~lacking]
    if len(indicated) < _MIN_TESTED or not len(others):
        return False
    variance = max(indicated.var(), others.var()) / len(indicated) + others.var() / len(others)
    return bool((indicated.mean() - others.mean()) ** 2 > _MIN_RESIDUAL_Z**2 * variance)
