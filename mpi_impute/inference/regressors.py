"""The terms U of a regression: a constant, numbers, levels, and products of those."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.side_columns import chunks_of, find_levels
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.inference.grouping import reference_code
from mpi_impute.io.columns import Kind
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import LARGEST, RawChunk
from mpi_impute.table.where import Where, quote_name, where_flag

_MAX_TERMS = 100  # The scores' covariance costs the square of this for each row.


@dataclass(frozen=True, slots=True)
class _Factor:
    """A number, or the indicator of one level."""

    column: str
    name: str
    code: int | None = None


class Regressors:
    """The terms of a model. Every rank must make it.

    Each entry of `model` has the columns of one product, or a single column. `references` gives
    the base level of some categories. Terms with a number in them are moved to lie within ±1, so
    that their sums keep their digits.
    """

    def __init__(
        self,
        table: Table,
        model: Sequence[Sequence[str]],
        categorical: Sequence[str],
        references: Mapping[str, str],
    ) -> None:
        self.columns = list(dict.fromkeys(name for columns in model for name in columns))
        self._table = table
        self._remedy = where_recorded(self.columns, table.roles.where)
        self._categories = {
            name: self._category(name)
            for name in self.columns
            if name in categorical or table.dataset.kinds[name] is Kind.TEXT
        }
        self._references = {
            name: reference_code(category, references.get(name), table.name)
            for name, category in self._categories.items()
        }
        factors = [[self._factors(name, columns, model) for name in columns] for columns in model]
        n_terms = 1 + sum(prod(map(len, own)) for own in factors)
        if n_terms > _MAX_TERMS:
            raise InputError(
                f"{table.name}: the columns of {flag('regress')} make {n_terms:,} terms, more "
                f"than the limit of {_MAX_TERMS}"
            )
        self._terms = [(), *(term for own in factors for term in product(*own))]
        self.names = [":".join(f.name for f in term) or "(constant)" for term in self._terms]
        self._centres, self._scales = self._scaling()

    def __len__(self) -> int:
        return len(self._terms)

    def of(self, chunk: RawChunk) -> Floats:
        """Return the scaled terms, as (terms, rows)."""
        terms = self._unscaled(chunk)
        terms -= self._centres[:, None]
        terms /= self._scales[:, None]
        return terms

    def unscaling(self) -> Floats:
        """Return the matrix that turns coefficients of the scaled terms into the user's."""
        matrix = np.diag(1 / self._scales)
        matrix[0] -= self._centres / self._scales
        return matrix

    def singular(self, term: str, cause: str) -> InputError:
        return InputError(
            f"{self._table.name}: the regression is singular: {term!r} {cause}; leave its column "
            f"out of {flag('regress')}"
        )

    def _category(self, name: str) -> Category:
        table = self._table
        category = find_levels(chunks_of(table, [name]), name, table.comm, _MAX_TERMS, "terms")
        if len(category.labels) == 1:
            raise self.singular(name, "has a single level")
        return category

    def _factors(
        self, name: str, columns: Sequence[str], model: Sequence[Sequence[str]]
    ) -> list[_Factor]:
        """Code one column of a product, by R's rule.

        A category leaves out its reference level if the rest of the product is in the model, and
        so can stand for that level. Otherwise it has a term for every level.
        """
        if name not in self._categories:
            return [_Factor(name, name)]
        rest = sorted(other for other in columns if other != name)
        has_margin = not rest or any(rest == sorted(own) for own in model)
        return [
            _Factor(name, f"{name} = {label}", code)
            for code, label in enumerate(self._categories[name].labels)
            if not (has_margin and code == self._references[name])
        ]

    def _unscaled(self, chunk: RawChunk) -> Floats:
        values = {
            name: self._categories[name].values(chunk)
            if name in self._categories
            else recorded(chunk, name, "regress", np.ones(1), self._remedy)
            for name in self.columns
        }
        terms = np.ones((len(self), len(values[self.columns[0]])))
        for row, term in zip(terms, self._terms, strict=True):
            for factor in term:
                own = values[factor.column]
                row *= own if factor.code is None else own == factor.code
        return terms

    def _scaling(self) -> tuple[Floats, Floats]:
        """Find each term's centre and scale, in one pass."""
        has_number = np.array([any(f.code is None for f in term) for term in self._terms])
        if not has_number.any():
            return np.zeros(len(self)), np.ones(len(self))
        highest = np.full((2, len(self)), -np.inf)  # of each term, and of its negative
        for chunk in chunks_of(self._table, self.columns, len(self)):
            with np.errstate(over="ignore", invalid="ignore"):
                terms = self._unscaled(chunk)
            ends = terms.max(axis=1, initial=-np.inf), -terms.min(axis=1, initial=np.inf)
            highest = np.maximum(highest, ends)
        high, negated_low = self._table.comm.allreduce_by(highest, np.maximum)
        for k in np.flatnonzero(has_number):
            if high[k] == -negated_low[k]:
                raise self.singular(self.names[k], "is constant")
            if not max(high[k], negated_low[k]) <= LARGEST:
                raise self.singular(self.names[k], "is too large to use")
        centres = np.where(has_number, (high - negated_low) / 2, 0.0)
        return centres, np.where(has_number, (high + negated_low) / 2, 1.0)


def where_recorded(columns: Sequence[str], given: Where | None) -> str:
    """Return the --where that also leaves out the rows in which any of these is missing."""
    return where_flag([f"{quote_name(name)} is not missing" for name in columns], given)


def recorded(chunk: RawChunk, name: str, keyword: str, needed: Floats, remedy: str) -> Floats:
    """Return the column's numbers, which may be missing only where `needed` is 0."""
    values = np.where(needed > 0, chunk.numbers(name), 0.0)
    is_missing = np.isnan(values)
    if is_missing.any():
        cause = f"has a missing value, which {flag(keyword)} cannot take"
        chunk.refuse(name, is_missing, f"{cause}; to leave such rows out, give {remedy}")
    chunk.check_finite(name, values)
    return values
