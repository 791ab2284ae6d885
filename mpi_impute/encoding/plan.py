"""From the profile to the encoder: which columns are used, and how."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.design_covariates import design_inputs
from mpi_impute.encoding.encoder import Encoder
from mpi_impute.encoding.inputs import Category, Input, values_of
from mpi_impute.encoding.missing_covariates import (
    MissingnessCounts,
    inputs_of,
    missing_covariates_notice,
    screen_doubted,
    together_notice,
    too_few_for_indicator,
)
from mpi_impute.encoding.normal_imputer import NormalImputer, fit_normal_imputer
from mpi_impute.encoding.profile import Profile
from mpi_impute.encoding.screening import Covariate, Screening
from mpi_impute.errors import Notice
from mpi_impute.io.readers.names import listed
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows, sample_raw_rows
from mpi_impute.table.roles import Roles

MIN_OBSERVED = 10  # No imputation is attempted from fewer observed responses.
_ROWS_PER_COVARIATE = 4  # A table that is too wide keeps one covariate for this many observed rows.
_SAMPLE_ROWS = 2**17  # The root decides from a sample of at most this many rows and cells.
_SAMPLE_CELLS = 2**21
# The search holds a dozen copies of the pilot, which has at least four rows for each covariate. So
# past this many covariates, in a table of over this many cells, it would take more than 1 GB.
_MAX_SEARCHED = 800
_MAX_SEARCHED_CELLS = 5 * 2**20

T = TypeVar("T")


def max_inputs(n_observed: int) -> int:
    """Return the largest number of inputs d for which there are 2d + 2 observed rows."""
    return (n_observed - 2) // 2


class EncodingPlan:
    """Builds a table's encoder, and the warnings about it. Every rank must construct it.

    With a fixed basis, a missing number gets the textbook's treatment: the mean, and an indicator.
    """

    def __init__(self, raw: RawRows, roles: Roles, profile: Profile, is_adaptive: bool) -> None:
        self._raw, self._roles = raw, roles
        screening = Screening(raw, roles, profile, is_adaptive)
        self._covariates = screening.covariates()
        self.notices = screening.notices
        n_observed = profile.response.observed
        self._counts = MissingnessCounts(n_observed, raw.n_rows - n_observed)
        imputes = profile.response.present < raw.n_rows
        is_modelled = is_adaptive and imputes

        together = self._screen_by_missingness(is_adaptive) if imputes else []
        no_indicator = set(together)
        if is_modelled:
            no_indicator |= {c.name for c in self._covariates if too_few_for_indicator(c)}
        if imputes and profile.response.present >= MIN_OBSERVED:
            no_indicator = self._narrow(profile.response.present, no_indicator)
        if is_modelled:
            self._fit_in_memory()
        others = [c for c in self._covariates if c.n_missing and c.name not in together]
        self.notices += missing_covariates_notice(others, is_modelled)

        inputs = inputs_of(self._covariates, no_indicator)
        imputer = None
        if is_modelled and any(covariate.n_missing for covariate in inputs):
            imputer = self._on_sample(_fit_imputer, inputs, together)
        tolerated = dict.fromkeys(c.column for c in inputs if c.column not in roles.named)
        if is_modelled and len(inputs) + 2 <= max_inputs(n_observed):
            inputs += design_inputs(raw, roles, profile)
        self.encoding = Encoder(tuple(inputs), imputer, tuple(tolerated))

    def _screen_by_missingness(self, is_adaptive: bool) -> list[str]:
        """Drop the columns that are missing too often; return those that get no indicator."""
        counts = self._counts
        free = [c for c in self._covariates if c.n_missing and c.name != self._roles.by]
        one_sided = (
            [c.name for c in free if counts.is_absent_from_observed_rows(c)] if is_adaptive else []
        )
        self._leave_out(one_sided)
        doubted = counts.missing_with_response([c for c in free if c.name not in one_sided])
        if not is_adaptive:
            doubted = [
                c
                for c in doubted
                if not c.n_missing_in_observed and counts.is_absent_from_missing_rows(c)
            ]
        idle = [c.name for c in doubted if counts.is_absent_from_missing_rows(c)]
        self._leave_out(idle)
        names = [c.name for c in doubted if c.name not in idle]
        informative, weak = list[str](), list[str]()
        if names:
            informative, weak = self._on_sample(
                screen_doubted, self._covariates, names, self._roles.named
            )
        # A column with one value and no indicator is constant.
        weak += [c.name for c in doubted if not inputs_of([c], [c.name])]
        idle += [name for name in names if name in weak and name not in informative]
        self._leave_out(idle)
        imputed = [name for name in names if name not in (*idle, *informative)]
        self.notices += together_notice(self._roles, imputed, informative, idle, one_sided)
        return imputed

    def _narrow(self, n_observed: int, no_indicator: set[str]) -> set[str]:
        """If the table is too wide, give up the indicators first, and then the weakest columns."""
        if len(inputs_of(self._covariates, no_indicator)) <= max_inputs(n_observed):
            return no_indicator
        n_kept = n_observed // _ROWS_PER_COVARIATE
        if len(self._covariates) > max_inputs(n_observed):
            given_up = self._on_sample(weakest, self._covariates, self._roles.named, n_kept)
            self._leave_out(given_up)
            message = (
                f"With only {n_observed:,} observed responses, {len(given_up):,} columns were left "
                f"out as the least related: {listed(given_up)}. The interval does not allow for "
                f"that choice; make your own with {flag('covariates')}."
            )
            self.notices += [Notice("too_many_columns", message)] if given_up else []
        return no_indicator | {c.name for c in self._covariates if c.input.n_missing}

    def _fit_in_memory(self) -> None:
        """If there are more covariates than the search can hold, leave out the weakest."""
        limit = max(_MAX_SEARCHED, _MAX_SEARCHED_CELLS // self._raw.n_rows)
        if len(self._covariates) <= limit:
            return
        given_up = self._on_sample(weakest, self._covariates, self._roles.named, limit)
        self._leave_out(given_up)
        message = (
            f"To stay within 1 GB, {len(given_up):,} columns were left out as the least related: "
            f"{listed(given_up)}. The interval does not allow for that choice; make your own with "
            f"{flag('covariates')}, which keeps all that it names."
        )
        self.notices += [Notice("too_many_columns", message)] if given_up else []

    def _leave_out(self, names: Sequence[str]) -> None:
        self._covariates = [c for c in self._covariates if c.name not in names]

    def _on_sample(self, function: Callable[..., T], *arguments: Any) -> T:
        """Broadcast `function(*arguments, sample, y)`, which the root alone computes."""
        sample, roles = self._sample, self._roles
        y = sample.response(roles.response, roles.observed)
        return self._raw.comm.on_root(function, *arguments, sample, y)

    @cached_property
    def _sample(self) -> RawChunk:
        names = list(dict.fromkeys([*self._roles.special, *(c.name for c in self._covariates)]))
        size = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)), 4 * len(names))
        return sample_raw_rows(self._raw, names, size)


def _fit_imputer(
    inputs: Sequence[Input], together: Sequence[str], sample: RawChunk, y: Floats
) -> NormalImputer | None:
    return fit_normal_imputer(inputs, values_of(inputs, sample, len(y)), together)


def weakest(
    covariates: Sequence[Covariate],
    named: Collection[str],
    n_kept: int,
    sample: RawChunk,
    y: Floats,
) -> list[str]:
    """Return the unnamed columns that are least related to the response and its missingness."""
    missing = np.isnan(y).astype(np.float64)

    def relevance(covariate: Covariate) -> float:
        values = covariate.input.values(sample)
        has_levels = isinstance(covariate.input, Category)
        return _association(values, y, has_levels) + _association(values, missing, has_levels) / 2

    free = sorted((c for c in covariates if c.name not in named), key=relevance, reverse=True)
    room = max(n_kept - (len(covariates) - len(free)), 0)
    return [covariate.name for covariate in free[room:]]


def _association(values: Floats, target: Floats, has_levels: bool) -> float:
    """Return n R² less its degrees of freedom, which is about 0 for an unrelated column."""
    known = ~np.isnan(values) & ~np.isnan(target)
    values, target = values[known], target[known]
    if len(target) < 3 or not target.std() or not values.std():
        return 0.0
    target = (target - target.mean()) / target.std()
    if not has_levels:
        return float(((values - values.mean()) / values.std() @ target) ** 2 / len(target) - 1)
    _, codes, rows = np.unique(values, return_inverse=True, return_counts=True)
    return float((np.bincount(codes, target) ** 2 / rows).sum() - len(rows) + 1)
