"""Deciding from the profile which covariates to keep, and which levels each category has."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from mpi_impute.encoding import screening as categories
from mpi_impute.encoding.identifiers import (
    RARE_ROWS,
    follows_missingness,
    holds_names,
    numbers_rows,
)
from mpi_impute.encoding.inputs import Category, Number
from mpi_impute.encoding.profile import (
    MAX_LEVELS,
    LevelCounter,
    LevelSummary,
    NumberSummary,
    Profile,
)
from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Kind
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import LARGEST, RawChunk, level_key
from mpi_impute.table.raw_rows import RawRows, first_rows
from mpi_impute.table.roles import Roles, left_out

_EMPTY, _CONSTANT = "it is empty", "it is constant"
_TO_USE = "(name it in {covariates} to use it)"
_IDENTIFIER = f"it looks like an identifier {_TO_USE}"
_ORDER = (
    "it looks like an identifier, but which responses are missing depends on it (if it stands for "
    "a time or a place, name it in {covariates})"
)
_NAMES = f"its values seldom repeat, as with names, identifiers and free text {_TO_USE}"


@dataclass(frozen=True, slots=True)
class Covariate:
    """A column that passed. Of a category, gaps are still a level; a number may be constant."""

    input: Number | Category
    n_missing: int
    observed_gaps: int  # in rows whose response is observed

    @property
    def name(self) -> str:
        return self.input.column


@dataclass(slots=True)
class Screening:
    """Each method returns a covariate, or the reason to leave its column out."""

    raw: RawRows
    roles: Roles
    profile: Profile
    is_adaptive: bool
    notices: list[Notice] = field(default_factory=list)

    def covariates(self) -> list[Covariate]:
        """Collective."""
        roles, profile = self.roles, self.profile
        passed: list[Covariate] = []
        first_with: dict[int, str] = {}
        for name in roles.covariates:
            summary: NumberSummary | LevelSummary
            if name in profile.numbers:
                found = self._number(name, summary := profile.numbers[name])
            else:
                found = self._category(name, summary := profile.levels[name])
            is_counted = not (isinstance(summary, LevelSummary) and summary.overflowed)
            if isinstance(found, Covariate) and is_counted:
                twin = first_with.setdefault(summary.fingerprint, name)
                found = found if name in (twin, roles.by) else f"it duplicates {twin!r}"
            if isinstance(found, Covariate):
                passed.append(found)
            elif not (roles.where and name in roles.where.columns and found in (_CONSTANT, _EMPTY)):
                self.notices.append(left_out(name, found))
        return passed

    def _number(self, name: str, summary: NumberSummary) -> Covariate | str:
        n_rows, is_named = self.raw.n_rows, name in self.roles.named
        if summary.infinite:
            message = f"Column {name!r} has infinite values ({summary.infinite:,}), taken as gaps."
            self.notices.append(Notice("infinite_values", message))
        if not summary.present:
            return _EMPTY
        if not is_named and numbers_rows(name, summary, self.raw, self.is_adaptive):
            reason = _ORDER if follows_missingness(name, self.raw, self.roles) else _IDENTIFIER
            return reason.format(covariates=flag("covariates"))
        if summary.low == summary.high and summary.present == n_rows:
            return _CONSTANT
        if not is_named and 0 < (span := summary.high - summary.low) < 1 / LARGEST:
            return f"it spans only {span:.3g} (rescale it to use it)"
        number = Number.of(name, summary, n_rows, self.raw.dataset.kinds[name] is Kind.DATE)
        observed_gaps = self.profile.response.observed - summary.observed
        return Covariate(number, n_rows - summary.present, observed_gaps)

    def _category(self, name: str, summary: LevelSummary) -> Covariate | str:
        roles, is_named = self.roles, name in self.roles.named
        if not summary.overflowed:
            category = Category.of(name, summary)
        elif name != roles.by and (common := categories.common_levels(name, self.raw, roles)):
            category = common
        elif is_named:
            raise InputError(
                f"{self.raw.dataset.name}: column {name!r} has more levels than the limit of "
                f"{MAX_LEVELS:,}; group them, or leave the column out"
            )
        else:
            return _NAMES.format(covariates=flag("covariates"))
        if len(category.labels) == 1 and name != roles.by:
            return _EMPTY if None in category.codes else _CONSTANT
        if name not in roles.declared:
            self.notices += categories.numbers_as_text(category)
        if not is_named and holds_names(category):
            return _NAMES.format(covariates=flag("covariates"))
        self.notices += categories.merged_levels(category, summary)
        if self.is_adaptive and not is_named:
            category = categories.with_rare_pooled(category)
        if None not in category.codes:
            return Covariate(category, 0, 0)
        return Covariate(category, int(category.rows[-1]), int(category.observed[-1]))


_AMOUNT = re.compile(r"[-+]?\d[\d.,]* ?(\D*)")
_FEW_LEVELS = 20
_MERGES_SHOWN = 3
_HEAD_ROWS = 49_000  # so that their levels can be counted
_COMMON_IN_HEAD = 5


def with_rare_pooled(category: Category) -> Category:
    rare = category.is_level & (category.rows <= RARE_ROWS)
    return category.pooled(rare) if category.pool is None and rare.sum() > 1 else category


def common_levels(name: str, raw: RawRows, roles: Roles) -> Category | None:
    """Of a column with too many levels to count, those common in its first rows. Collective."""
    category = raw.comm.on_root(_common_in, first_rows(raw, [name], _HEAD_ROWS), name)
    if category is None:
        return None
    size = len(category.labels)
    counts = np.zeros(2 * size)
    for chunk in raw.chunks([*roles.special, name], "counting levels"):
        observed = ~np.isnan(chunk.response(roles.response, roles.observed))
        counts += np.bincount(
            category.values(chunk).astype(np.intp) + size * observed, None, 2 * size
        )
    missing, seen = raw.comm.allreduce(counts).astype(np.int64).reshape(2, size)
    category = replace(category, rows=missing + seen, observed=seen)
    return category if category.rows[-1] else category.without_gap_level()


def _common_in(head: RawChunk, name: str) -> Category | None:
    labels, counter = head.labels(name), LevelCounter()
    counts = np.bincount(labels.codes + 1)[1:]
    if counts.max(initial=0) < _COMMON_IN_HEAD:
        return None
    counter.add(labels, np.zeros(len(labels), bool), np.zeros(len(labels), np.uint64))
    summary = counter.summary()
    summary.absorb(LevelSummary(Counter([None])))  # later rows may have gaps
    category = Category.of(name, summary)
    category = category.pooled(category.rows < _COMMON_IN_HEAD)
    codes = {key: code for key, code in category.codes.items() if code != category.pool}
    return None if holds_names(category) else replace(category, codes=codes, is_open=True)


def merged_levels(category: Category, summary: LevelSummary) -> list[Notice]:
    others = sorted(filter(None, summary.rows.keys() - set(category.labels)))
    if not others:
        return []
    pairs = (f"{text!r} as {category.labels[category.codes[level_key(text)]]!r}" for text in others)
    rest = f" and {len(others) - _MERGES_SHOWN:,} more" if len(others) > _MERGES_SHOWN else ""
    message = (
        f"In column {category.column!r}, levels that are spelt nearly alike were merged: "
        f"{', '.join(islice(pairs, _MERGES_SHOWN))}{rest}. Rename those that are meant to differ."
    )
    return [Notice("merged_levels", message)]


def numbers_as_text(category: Category) -> list[Notice]:
    """Many levels such as "71.5 kg" are a measurement, which as a category loses its order."""
    found = [_AMOUNT.fullmatch(key) for key in category.codes if key is not None]
    if len(found) <= _FEW_LEVELS or not all(found) or len({m[1] for m in found if m}) > 1:
        return []
    message = (
        f"Column {category.column!r} is text such as {category.labels[0]!r}, so it was not taken "
        "as a number. If it is a quantity, save it as bare numbers; if not, name it in "
        f"{flag('categorical')}."
    )
    return [Notice("numbers_as_text", message)]
