"""Deciding from the profile which covariates to keep, and which levels each category has."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from mpi_impute.encoding.identifiers import (
    RARE_ROWS,
    follows_missingness,
    is_numeric_identifier,
    is_text_identifier,
    levels_repeat,
)
from mpi_impute.encoding.inputs import Category, Number
from mpi_impute.encoding.profile import (
    MAX_CATEGORY_LEVELS,
    MAX_LEVELS,
    LevelCounter,
    LevelSummary,
    NumberSummary,
    Profile,
    count_many_levels,
)
from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Kind
from mpi_impute.phrases import abridged, flag
from mpi_impute.table.chunks import LARGEST, RawChunk, level_key
from mpi_impute.table.raw_rows import RawRows, first_rows
from mpi_impute.table.roles import Roles, left_out

# This matches a number followed by its unit, such as "71.5 kg".
_AMOUNT = re.compile(r"[-+]?\d[\d.,]* ?(\D*)")
_FEW_LEVELS = 20  # Up to this many amounts may well be meant as levels.
_MERGES_SHOWN = 3  # A warning gives this many examples of merged levels.
# This is below MAX_LEVELS, so that the levels of the first rows can be counted.
_HEAD_ROWS = 49_000
_COMMON_IN_HEAD = 5  # A level is kept if it occurs this often in those rows.

_EMPTY, _CONSTANT = "it is empty", "it is constant"
_TO_USE = "(name it in {covariates} to use it)"
_IDENTIFIER = f"it looks like an identifier {_TO_USE}"
_ORDER = (
    "it looks like an identifier, but which responses are missing depends on it (if it stands for "
    "a time or a place, name it in {covariates})"
)
_NAMES_PAST_LIMIT = "its values seldom repeat, as with names, identifiers and free text"
_NAMES = f"{_NAMES_PAST_LIMIT} {_TO_USE}"


@dataclass(frozen=True, slots=True)
class Covariate:
    """A column that passed screening.

    A category's missing values are still a level, and a number with missing values may be constant.
    """

    input: Number | Category
    n_missing: int
    n_missing_in_observed: int  # This counts only the rows whose response is observed.

    @property
    def name(self) -> str:
        return self.input.column


@dataclass(slots=True)
class Screening:
    """Drops the columns that are empty, constant, duplicates or identifiers, and says why."""

    raw: RawRows
    roles: Roles
    profile: Profile
    is_adaptive: bool
    notices: list[Notice] = field(default_factory=list)

    def covariates(self) -> list[Covariate]:
        """Return the columns that pass. Every rank must call it."""
        roles, profile = self.roles, self.profile
        passed: list[Covariate] = []
        first_with: dict[int, str] = {}
        for name in roles.covariates:
            summary: NumberSummary | LevelSummary
            if name in profile.numbers:
                summary = profile.numbers[name]
                found = self._number(name, summary)
            else:
                summary = profile.levels[name]
                found = self._category(name, summary)
            is_counted = not (isinstance(summary, LevelSummary) and summary.overflowed)
            if isinstance(found, Covariate) and is_counted:
                original = first_with.setdefault(summary.fingerprint, name)
                found = found if name in (original, roles.by) else f"it duplicates {original!r}"
            if isinstance(found, Covariate):
                passed.append(found)
            elif not (roles.where and name in roles.where.columns and found in (_CONSTANT, _EMPTY)):
                self.notices.append(left_out(name, found))
        return passed

    def _number(self, name: str, summary: NumberSummary) -> Covariate | str:
        """Return the covariate, or the reason to leave its column out."""
        n_rows = self.raw.n_rows
        is_named = name in self.roles.named
        if summary.infinite:
            message = (
                f"Column {name!r} has infinite values ({summary.infinite:,}), read as missing."
            )
            self.notices.append(Notice("infinite_values", message))
        if not summary.present:
            return _EMPTY
        if not is_named and is_numeric_identifier(name, summary, self.raw, self.is_adaptive):
            reason = _ORDER if follows_missingness(name, self.raw, self.roles) else _IDENTIFIER
            return reason.format(covariates=flag("covariates"))
        if summary.low == summary.high and summary.present == n_rows:
            return _CONSTANT
        span = summary.high - summary.low
        if not is_named and 0 < span < 1 / LARGEST:
            return f"it spans only {span:.3g} (rescale it to use it)"
        number = Number.of(name, summary, n_rows, self.raw.dataset.kinds[name] is Kind.DATE)
        n_missing_in_observed = self.profile.response.observed - summary.observed
        return Covariate(number, n_rows - summary.present, n_missing_in_observed)

    def _category(self, name: str, summary: LevelSummary) -> Covariate | str:
        """Return the covariate, or the reason to leave its column out."""
        roles = self.roles
        is_named = name in self.roles.named
        limit, repeats = MAX_LEVELS, False
        if summary.overflowed and name != roles.by:
            head = first_rows(self.raw, [name], _HEAD_ROWS)
            repeats = self.raw.comm.on_root(levels_repeat, head, name, self.raw.n_rows)
            if repeats and self.is_adaptive:
                limit, summary = MAX_CATEGORY_LEVELS, count_many_levels(name, self.raw, roles)
        if not summary.overflowed:
            category = Category.of(name, summary)
        elif name != roles.by and (common := common_levels(name, self.raw, roles)):
            category = common
        elif is_named:
            raise InputError(
                f"{self.raw.dataset.name}: column {name!r} has more levels than the limit of "
                f"{limit:,}; group them, or leave the column out"
            )
        elif repeats:
            return f"it has more levels than the limit of {limit:,} (group them to use it)"
        else:
            return _NAMES_PAST_LIMIT
        if len(category.labels) == 1 and name != roles.by:
            return _EMPTY if None in category.codes else _CONSTANT
        if name not in roles.declared:
            self.notices += numbers_as_text(category)
        if not is_named and is_text_identifier(category):
            return _NAMES.format(covariates=flag("covariates"))
        self.notices += merged_levels(category, summary)
        if self.is_adaptive and not is_named:
            category = with_rare_pooled(category)
        if None not in category.codes:
            return Covariate(category, 0, 0)
        return Covariate(category, int(category.rows[-1]), int(category.observed[-1]))


def with_rare_pooled(category: Category) -> Category:
    rare = category.is_level & (category.rows <= RARE_ROWS)
    return category.pooled(rare) if category.pool is None and rare.sum() > 1 else category


def common_levels(name: str, raw: RawRows, roles: Roles) -> Category | None:
    """Encode a column with too many levels to count by those common in its first rows.

    The result is None if the column looks like an identifier. Every rank must call it.
    """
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
    return category if category.rows[-1] else category.without_missing_level()


def _common_in(head: RawChunk, name: str) -> Category | None:
    labels = head.labels(name)
    counter = LevelCounter()
    counts = np.bincount(labels.codes + 1)[1:]
    if counts.max(initial=0) < _COMMON_IN_HEAD:
        return None
    counter.add(labels, np.zeros(len(labels), bool), np.zeros(len(labels), np.uint64))
    summary = counter.summary()
    summary.absorb(LevelSummary(Counter([None])))  # Later rows may have missing values.
    category = Category.of(name, summary)
    category = category.pooled(category.rows < _COMMON_IN_HEAD)
    codes = {key: code for key, code in category.codes.items() if code != category.pool}
    return None if is_text_identifier(category) else replace(category, codes=codes, is_open=True)


def merged_levels(category: Category, summary: LevelSummary) -> list[Notice]:
    """Warn of the spellings that were merged into another level."""
    others = sorted(filter(None, summary.rows.keys() - set(category.labels)))
    if not others:
        return []
    pairs = (f"{text!r} as {category.labels[category.codes[level_key(text)]]!r}" for text in others)
    message = (
        f"In column {category.column!r}, levels that are spelt nearly alike were merged: "
        f"{abridged(pairs, _MERGES_SHOWN)}. Rename those that are meant to differ."
    )
    return [Notice("merged_levels", message)]


def numbers_as_text(category: Category) -> list[Notice]:
    """Warn if many levels read like "71.5 kg": as a category, a measurement loses its order."""
    found = [_AMOUNT.fullmatch(key) for key in category.codes if key is not None]
    if len(found) <= _FEW_LEVELS or not all(found) or len({m[1] for m in found if m}) > 1:
        return []
    message = (
        f"Column {category.column!r} is text such as {category.labels[0]!r}, so it was not taken "
        "as a number. If it is a quantity, save it as bare numbers; if not, name it in "
        f"{flag('categorical')}."
    )
    return [Notice("numbers_as_text", message)]
