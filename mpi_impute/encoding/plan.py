"""From the profile to the encoder: which columns are used, and how."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding import missing_covariates as gaps
from mpi_impute.encoding.encoder import Encoder
from mpi_impute.encoding.inputs import Category, Input, values_of
from mpi_impute.encoding.missing_covariates import judge_gaps
from mpi_impute.encoding.normal_imputer import NormalImputer, fit_normal_imputer
from mpi_impute.encoding.profile import Profile
from mpi_impute.encoding.screening import Covariate, Screening
from mpi_impute.errors import Notice
from mpi_impute.io.readers.names import listed
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows, sample_raw_rows
from mpi_impute.table.roles import Roles

T = TypeVar("T")
MIN_OBSERVED = 10
_ROWS_A_COVARIATE = 4  # observed, once a table has proved too wide
_SAMPLE_ROWS, _SAMPLE_CELLS = 2**17, 2**21


def most_inputs(n_observed: int) -> int:
    return (n_observed - 2) // 2


class EncodingPlan:
    """The encoding of a table, and what the user should know of it. Making one is collective.

    A fixed basis gets the textbook's treatment of gaps: the mean, and an indicator.
    """

    def __init__(self, raw: RawRows, roles: Roles, profile: Profile, is_adaptive: bool) -> None:
        self._raw, self._roles = raw, roles
        screening = Screening(raw, roles, profile, is_adaptive)
        self._covariates, self.notices = screening.covariates(), screening.notices
        n_observed = profile.response.observed
        self._counts = gaps.GapCounts(n_observed, raw.n_rows - n_observed)
        imputes = profile.response.present < raw.n_rows
        is_modelled = is_adaptive and imputes

        together = self._settle_one_sided_and_together(is_adaptive) if imputes else []
        unmarked = set(together)
        if is_modelled:
            unmarked |= {c.name for c in self._covariates if gaps.too_few_to_mark(c)}
        if imputes and profile.response.present >= MIN_OBSERVED:
            unmarked = self._narrow(profile.response.present, unmarked)
        others = [c for c in self._covariates if c.n_missing and c.name not in together]
        self.notices += gaps.gaps_notice(others, is_modelled)

        inputs, filler = gaps.inputs_of(self._covariates, unmarked), None
        if is_modelled and any(covariate.n_missing for covariate in inputs):
            filler = self._on_sample(_fit_filler, inputs, together)
        tolerated = dict.fromkeys(c.column for c in inputs if c.column not in roles.named)
        self.encoding = Encoder(tuple(inputs), filler, tuple(tolerated))

    def _settle_one_sided_and_together(self, is_adaptive: bool) -> list[str]:
        """Leave out the columns that their gaps make useless; return those to fill unmarked."""
        counts = self._counts
        free = [c for c in self._covariates if c.n_missing and c.name != self._roles.by]
        one_sided = [c.name for c in free if counts.is_one_sided(c)] if is_adaptive else []
        self._leave_out(one_sided)
        doubted = counts.going_with_response([c for c in free if c.name not in one_sided])
        if not is_adaptive:
            doubted = [c for c in doubted if not c.observed_gaps and counts.is_idle(c)]
        idle = [c.name for c in doubted if counts.is_idle(c)]
        self._leave_out(idle)
        names = [c.name for c in doubted if c.name not in idle]
        telling, weak = list[str](), list[str]()
        if names:
            telling, weak = self._on_sample(judge_gaps, self._covariates, names, self._roles.named)
        # With one value and no mark, a column has nothing left to say.
        weak += [c.name for c in doubted if not gaps.inputs_of([c], [c.name])]
        idle += [name for name in names if name in weak and name not in telling]
        self._leave_out(idle)
        filled = [name for name in names if name not in (*idle, *telling)]
        self.notices += gaps.together_notice(self._roles, filled, telling, idle, one_sided)
        return filled

    def _narrow(self, n_observed: int, unmarked: set[str]) -> set[str]:
        """If the table is too wide, give up the indicators first, and then the weakest columns."""
        if len(gaps.inputs_of(self._covariates, unmarked)) <= most_inputs(n_observed):
            return unmarked
        n_kept = n_observed // _ROWS_A_COVARIATE
        if len(self._covariates) > most_inputs(n_observed):
            given_up = self._on_sample(weakest, self._covariates, self._roles.named, n_kept)
            self._leave_out(given_up)
            message = (
                f"With only {n_observed:,} observed responses, {len(given_up):,} columns were left "
                f"out as the least related: {listed(given_up)}. The interval does not allow for "
                f"that choice; make your own with {flag('covariates')}."
            )
            self.notices += [Notice("too_many_columns", message)] if given_up else []
        return unmarked | {c.name for c in self._covariates if c.input.n_missing}

    def _leave_out(self, names: Sequence[str]) -> None:
        self._covariates = [c for c in self._covariates if c.name not in names]

    def _on_sample(self, function: Callable[..., T], *arguments: Any) -> T:
        """The root's value of the function, whose last arguments are a sample and its response."""
        sample, roles = self._sample, self._roles
        y = sample.response(roles.response, roles.observed)
        return self._raw.comm.on_root(function, *arguments, sample, y)

    @cached_property
    def _sample(self) -> RawChunk:
        names = list(dict.fromkeys([*self._roles.special, *(c.name for c in self._covariates)]))
        size = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)), 4 * len(names))
        return sample_raw_rows(self._raw, names, size)


def _fit_filler(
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
    """The unnamed columns to give up: those least related to the response and to its gaps."""
    missing = np.isnan(y).astype(np.float64)

    def relevance(covariate: Covariate) -> float:
        values, has_levels = covariate.input.values(sample), isinstance(covariate.input, Category)
        return _evidence(values, y, has_levels) + _evidence(values, missing, has_levels) / 2

    free = sorted((c for c in covariates if c.name not in named), key=relevance, reverse=True)
    room = max(n_kept - (len(covariates) - len(free)), 0)
    return [covariate.name for covariate in free[room:]]


def _evidence(values: Floats, target: Floats, has_levels: bool) -> float:
    """n R², less what chance would give."""
    known = ~np.isnan(values) & ~np.isnan(target)
    values, target = values[known], target[known]
    if len(target) < 3 or not target.std() or not values.std():
        return 0.0
    target = (target - target.mean()) / target.std()
    if not has_levels:
        return float(((values - values.mean()) / values.std() @ target) ** 2 / len(target) - 1)
    _, codes, rows = np.unique(values, return_inverse=True, return_counts=True)
    return float((np.bincount(codes, target) ** 2 / rows).sum() - len(rows) + 1)
