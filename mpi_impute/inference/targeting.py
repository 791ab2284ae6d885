"""The targeting step, which corrects m̂ and ŵ for an estimand.

The fit's weights balance what the overall mean needs. A group's mean, a quantile or a coefficient
needs other terms U balanced too. So within each domain, m̂ and ŵ get a linear correction in U:

    m̂* = m̂ + k Uᵀβ,                 where  Σ w δ k U (y − m̂ − Uᵀβ) = 0
    ŵ* − 1 = k (ŵ − 1 + Uᵀγ),       where  Σ w δ (ŵ* − 1) U = Σ w (1 − δ) k U

Here w is the sampling weight, and k is the row's support: 1 less the share of its imputation that
the guards took out of the sieve's hands. A row with k = 0 thus keeps its guarded imputation, and no
weight has to reach it, however wild its terms are. Nor is a term used if it varies far more among
all rows than among the observed ones, since its correction would be an extrapolation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isqrt
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from impute_kernels.grouped import add_by_domain, add_outer_products, fill_squared_norms
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.normal_equations import CholeskySolver
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.scores import FittedRows, Scorer, leave_one_out_factor
from mpi_impute.survey.design import sum_by_domain

_MAX_GROUP_TERMS = 48  # Beyond this, a group's own fit costs more time than it removes bias.
_GRAM_CELLS = 2**21  # This bounds the size of all the groups' Gram matrices together.
_MIN_NEW = 1e-7  # A term must add this share of its sum of squares to the terms before it.
# What a term adds must vary among the observed rows by this share of its variance in all rows.
_MIN_SUPPORT = 0.05


class Terms(Protocol):
    """The terms U, most important first. The first is the constant."""

    @property
    def columns(self) -> Sequence[str]: ...

    def __len__(self) -> int: ...

    def of(self, rows: FittedRows) -> Floats:
        """Return a new array of shape (terms, rows)."""


def room_for_terms(grouping: Grouping) -> int:
    """Return how many terms each of these groups may have."""
    return min(_MAX_GROUP_TERMS, isqrt(_GRAM_CELLS // len(grouping)))


@dataclass(frozen=True, slots=True)
class Targeting:
    """The corrections for one estimand. Calling it applies them to a block."""

    terms: Terms | None  # None if there is nothing to correct
    grouping: Grouping | None
    coefficients: Floats  # (β and γ, domains, terms)
    whiteners: Floats  # (domains, terms, terms): a triangular T, with TᵀT the inverse of G
    has_missing: Floats  # by domain, 1 or 0
    leave_one_out: bool  # whether residuals allow for the leverage of the correction

    @classmethod
    def fit(
        cls,
        scorer: Scorer,
        terms: Terms,
        grouping: Grouping | None = None,
        *,
        leave_one_out: bool = True,
        takes_all: bool = False,
    ) -> Targeting:
        """Find the corrections in one pass and one Reduce. Every rank must call it.

        `takes_all` keeps even the terms with little support, to measure what extrapolating costs.
        """
        if scorer.is_complete:
            return cls.none(grouping)
        comm = scorer.table.comm
        grams, squares = _sums(scorer, terms, grouping)
        # A fixed basis over the whole table is used as it stands, like the overall mean's.
        is_selective = (scorer.is_adaptive and not takes_all) or grouping is not None
        solution = comm.on_root(
            _solve, comm.reduce(grams), comm.reduce(squares), is_selective, grouping is not None
        )
        return cls(terms, grouping, *solution, leave_one_out)

    @classmethod
    def none(cls, grouping: Grouping | None = None) -> Targeting:
        """Return the step that leaves the fit as it is."""
        n_domains = 1 if grouping is None else len(grouping)
        whiteners = np.empty((n_domains, 0, 0))
        return cls(None, grouping, np.empty((2, n_domains, 0)), whiteners, np.empty(0), False)

    @property
    def columns(self) -> list[str]:
        """The raw columns that a call needs."""
        parts = self.terms, self.grouping
        return [name for part in parts if part is not None for name in part.columns]

    @property
    def n_domains(self) -> int:
        return len(self.whiteners)

    @property
    def n_terms(self) -> int:
        return self.whiteners.shape[1]

    def __call__(self, rows: FittedRows) -> TargetedRows:
        domain = None if self.grouping is None else self.grouping.of(rows.columns)
        support = 1 - rows.extrapolated
        if self.terms is None:
            return TargetedRows(rows, domain, self.n_domains, np.empty((0, len(support))))

        terms = _supported(self.terms, rows)
        to_fitted, to_weights = _combine(self.coefficients, terms, domain)
        odds = support * (rows.weights - 1 + to_weights)
        odds *= self.has_missing if domain is None else self.has_missing[domain]
        factors = rows.leave_one_out
        if self.leave_one_out:
            leverages = rows.block.weight * support * self._squared_norms(terms, domain)
            factors = np.maximum(leave_one_out_factor(leverages), factors)
        corrected = replace(
            rows, fitted=rows.fitted + support * to_fitted, weights=1 + odds, leave_one_out=factors
        )
        return TargetedRows(corrected, domain, self.n_domains, terms)

    def regress(self, moments: Floats) -> Floats:
        """Turn the table's `TargetedRows.moments` into the coefficients of each response."""
        return _apply_inverse(self.whiteners, moments)

    def _squared_norms(self, terms: Floats, domain: Ints | None) -> Floats:
        """Return UᵀG⁻¹U for each row."""
        if domain is None:
            return np.asarray(np.square(self.whiteners[0] @ terms).sum(axis=0))
        norms = np.empty(len(domain))
        fill_squared_norms(np.ascontiguousarray(terms.T), domain, self.whiteners, norms)
        return norms


@dataclass(frozen=True, slots=True)
class TargetedRows:
    """Rows with the corrected m̂ and ŵ. Further responses can be regressed on the same terms."""

    rows: FittedRows
    domain: Ints | None
    n_domains: int
    _terms: Floats

    def sum(self, values: Floats) -> Floats:
        """Return the weighted total of `values` in each domain."""
        return sum_by_domain(values * self.rows.block.weight, self.domain, self.n_domains)

    def moments(self, responses: Floats | Mask) -> Floats:
        """Return Σ w δ k U · response, as (responses, domains, terms)."""
        return self.totals(responses * (1.0 * self.rows.observed))

    def totals(self, values: Floats) -> Floats:
        """Return Σ w k U · value over all rows, as (values, domains, terms)."""
        weighted = values * (self.rows.block.weight * (1 - self.rows.extrapolated))
        if self.domain is None:
            return (weighted @ self._terms.T)[:, None]
        sums = np.zeros((len(values), len(self._terms), self.n_domains))
        for own, total in zip(weighted, sums, strict=True):
            add_by_domain(self._terms, self.domain, own, total)
        return sums.swapaxes(1, 2)

    def predict(self, coefficients: Floats, elsewhere: Floats | float) -> Floats:
        """Return (responses, rows): the regression where it has support, and else `elsewhere`."""
        share = self.rows.extrapolated
        return (1 - share) * _combine(coefficients, self._terms, self.domain) + share * elsewhere


def _supported(terms: Terms, rows: FittedRows) -> Floats:
    """Evaluate the terms, with 0 in the rows that have no support."""
    values = np.ascontiguousarray(terms.of(rows))
    values[:, np.flatnonzero(rows.extrapolated >= 1)] = 0.0
    return values


def _combine(coefficients: Floats, terms: Floats, domain: Ints | None) -> Floats:
    """Return (functions, rows) from coefficients of shape (functions, domains, terms)."""
    if domain is None:
        return coefficients[:, 0] @ terms
    return np.array([np.einsum("ik,ki->i", own[domain], terms) for own in coefficients])


def _sums(scorer: Scorer, terms: Terms, grouping: Grouping | None) -> tuple[Floats, Floats]:
    """Return this rank's Gram matrices, and the observed rows' Σ (w k)² in each domain.

    The matrices are those of (U, y − m̂, ŵ − 1), for each domain's observed rows and then for each
    domain's missing members. Only their lower triangles count.
    """
    n_domains = 1 if grouping is None else len(grouping)
    size = len(terms) + 2

    def evaluate(rows: FittedRows) -> tuple[Floats, Ints, Floats]:
        parts = _supported(terms, rows), np.array([rows.y - rows.fitted, rows.weights - 1])
        parts[1][:] *= rows.observed
        slot = n_domains * ~rows.observed + (0 if grouping is None else grouping.of(rows.columns))
        weight = rows.block.weight * (1 - rows.extrapolated) * (rows.observed + rows.missing)
        if grouping is not None:
            return np.ascontiguousarray(np.vstack(parts).T), slot, weight
        both = np.empty((2, size, size))
        for kind, gram in enumerate(both):
            places = np.flatnonzero(slot == kind)
            values = np.empty((size, len(places)))
            for part, out in zip(parts, np.split(values, [size - 2]), strict=True):
                part.take(places, axis=1, out=out, mode="clip")
            values *= np.sqrt(weight[places])
            gram[:] = values @ values.T
        return both, slot, weight

    grams = np.zeros((2 * n_domains, size, size))
    squares = np.zeros(2 * n_domains)
    columns = [*terms.columns, *(() if grouping is None else grouping.columns)]
    for values, slot, weight in scorer.map(evaluate, columns, "targeting", size):
        if grouping is None:
            grams += values
        else:
            add_outer_products(values, slot, weight, grams)
        squares += np.bincount(slot, weight**2, len(squares))
    return grams, squares[:n_domains]


def _solve(
    triangles: Floats, squares: Floats, is_selective: bool, is_budgeted: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the fields `coefficients`, `whiteners` and `has_missing` of a `Targeting`."""
    observed, missing = np.split(np.tril(triangles) + np.tril(triangles, -1).swapaxes(1, 2), 2)
    gram = observed[:, :-2, :-2]
    unseen = missing[:, :-2, :-2]
    budget = np.full(len(gram), np.inf)
    if is_budgeted:
        # A group gets 3 terms for 9 effective observed rows, and 13 for 100. The leave-one-out
        # residuals pay for the variance that those cost.
        effective = gram[:, 0, 0] ** 2 / np.where(squares > 0, squares, np.inf)
        budget = np.maximum(np.floor(1.5 * np.sqrt(effective + 1e-6) - 1.5), 1)
    if is_selective:
        whiteners = _selective_whiteners(gram, gram + unseen, budget)
    else:
        whiteners = _whitener(gram[0])[None]
    residual_moments = observed[:, -2, :-2]
    imbalance = unseen[:, 0] - observed[:, -1, :-2]
    coefficients = _apply_inverse(whiteners, np.array([residual_moments, imbalance]))
    return coefficients, whiteners, (unseen[:, 0, 0] > 0).astype(np.float64)


def _whitener(gram: Floats) -> Floats:
    """Invert the Cholesky factor. A term that is collinear with earlier ones has a row of 0."""
    solver = CholeskySolver.of(gram)
    whitener = np.zeros(gram.shape)
    inverse = solve_triangular(solver.factor, np.diag(solver.scale), lower=True)
    whitener[np.ix_(solver.kept, solver.kept)] = inverse
    return whitener


def _selective_whiteners(gram: Floats, whole: Floats, budget: Floats) -> Floats:
    """Run Gram–Schmidt over each domain's observed rows. A term that is passed over has a row of 0.

    `whole` is the Gram matrix of all rows, and `budget` is how many terms each domain may take.
    """
    whiteners = np.zeros(gram.shape)
    n_taken = np.zeros(len(gram))
    for k in range(gram.shape[1]):
        term = -_apply_inverse(whiteners, gram[None, :, k])[0]
        term[:, k] += 1.0
        among_observed, among_all = (
            (term[:, None] @ matrix @ term[..., None]).ravel() for matrix in (gram, whole)
        )
        is_taken = (
            (n_taken < budget)
            & (among_observed > _MIN_NEW * gram[:, k, k])
            & (among_observed * whole[:, 0, 0] > _MIN_SUPPORT * among_all * gram[:, 0, 0])
        )
        whiteners[is_taken, k] = term[is_taken] / np.sqrt(among_observed[is_taken, None])
        n_taken += is_taken
    return whiteners


def _apply_inverse(whiteners: Floats, vectors: Floats) -> Floats:
    """Return G⁻¹ times each of the `vectors`, which have the shape (vectors, domains, terms)."""
    whitened = np.einsum("dij,vdj->vdi", whiteners, vectors)
    return np.asarray(np.einsum("dij,vdi->vdj", whiteners, whitened))
