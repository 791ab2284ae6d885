"""A small sieve within each group, on top of the fit to the whole table.

The whole table's weights balance the whole table. A group may have slopes of its own, in the
response and in who responds, that are too faint for the search to notice and still bias the
group's mean. So each group refits m̂ and ŵ on the terms U = (1, m̂, ŵ, the leading terms of the
basis), as many of them as its observed rows can carry.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from impute_kernels.grouped import add_outer_products, fill_squared_norms
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.basis import Basis
from mpi_impute.encoding.side_columns import map_with_columns
from mpi_impute.encoding.table import Table
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.scores import FittedRows, Scorer, leave_one_out_factor
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

_CONSTANT, _FITTED, _WEIGHTS, _FIRST_TERM = range(4)
_MAX_GROUP_TERMS = 48
_GRAM_CELLS = 2**21  # of all the groups' matrices together
_NEW_ENOUGH = 1e-7  # the share of a term's sum of squares that earlier terms must leave
_SUPPORT = 0.05  # the share of its spread over all of a group's rows that the observed must show


@dataclass(frozen=True, slots=True)
class _Terms:
    basis: Basis
    leading: Ints  # places in the basis

    def __len__(self) -> int:
        return _FIRST_TERM + len(self.leading)

    def of(self, rows: FittedRows) -> Floats:
        """(rows, terms + 1): U, and then the residual y − m̂, which is 0 where y is missing."""
        values = np.empty((len(rows.y), len(self) + 1))
        values[:, _CONSTANT], values[:, _FITTED], values[:, _WEIGHTS] = 1, rows.fitted, rows.weights
        for run, chunk in self.basis.chunks(rows.block.x):
            values[run, _FIRST_TERM:-1] = chunk[self.leading].T
        values[:, -1] = rows.observed * (rows.y - rows.fitted)
        return values


@dataclass(frozen=True, slots=True)
class GroupFits:
    terms: _Terms
    coefficients: Floats  # (β and γ, groups, terms)
    whiteners: Floats  # (groups, terms, terms): T, with TᵀT the inverse of the Gram matrix

    def refitted(self, rows: FittedRows, group: Ints) -> FittedRows:
        """With each row's m̂, ŵ and leverage from its own group."""
        block, values = rows.block, np.ascontiguousarray(self.terms.of(rows)[:, :-1])
        fitted, weights = (np.einsum("ik,ik->i", c[group], values) for c in self.coefficients)
        norms = np.empty(len(block))
        fill_squared_norms(values, group, self.whiteners, norms)
        factors = np.maximum(leave_one_out_factor(block.weight * norms), rows.leave_one_out)
        return replace(rows, fitted=fitted, weights=weights, leave_one_out=factors)


def fit_groups(table: Table, grouping: Grouping, scorer: Scorer) -> GroupFits:
    """Collective: one pass, and one Reduce of two small matrices a group."""
    count = len(grouping)
    features = {j for j, own in enumerate(table.inputs) if own.column in grouping.columns}
    room = min(_MAX_GROUP_TERMS, isqrt(_GRAM_CELLS // count)) - _FIRST_TERM
    basis = scorer.model.basis
    terms = _Terms(basis, _terms_without(basis, features)[:room])

    grams = np.zeros((2 * count, len(terms) + 1, len(terms) + 1))  # the observed, then the missing
    squares = np.zeros(count)

    def evaluate(block: Block, columns: RawChunk) -> tuple[Block, Ints, Floats]:
        return block, grouping.of(columns), terms.of(scorer(block, columns))

    names = [*grouping.columns, *scorer.columns]
    for block, group, values in map_with_columns(table, names, evaluate, "fitting groups"):
        add_outer_products(values, group + count * ~block.observed, block.weight, grams)
        squares += np.bincount(group, block.observed * block.weight**2, count)
    comm = table.comm
    return GroupFits(terms, *comm.on_root(_solve, comm.reduce(grams), comm.reduce(squares)))


def _terms_without(basis: Basis, features: set[int]) -> Ints:
    """The terms, but for the constant, that do not depend on the group."""

    def is_free(term: int) -> bool:
        used = basis.features.needed_for(atom.feature for atom in basis.factors(term))
        return features.isdisjoint(used)

    return np.array([term for term in range(1, len(basis)) if is_free(term)], np.int64)


def _solve(triangles: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """Correct the whole table's fit. What a group cannot estimate stays as that fit has it."""
    observed, missing = np.split(triangles + np.tril(triangles, -1).swapaxes(1, 2), 2)
    gram, unseen = observed[:, :-1, :-1], missing[:, :-1, :-1]
    effective = gram[:, 0, 0] ** 2 / np.where(squares > 0, squares, np.inf)
    # 3 terms for 9 observed rows, and 13 for 100. Leave-one-out errors pay for what they cost.
    budget = np.maximum(np.floor(1.5 * np.sqrt(effective + 1e-6) - 1.5), 1)
    whiteners = _whiteners(gram, gram + unseen, budget)

    start = np.zeros((2, *gram.shape[:2]))
    start[0, :, _FITTED] = 1.0
    # A group with nothing missing needs no weighting, and gets its plain mean.
    start[1, np.arange(len(gram)), np.where(unseen[:, 0, 0] > 0, _WEIGHTS, _CONSTANT)] = 1.0
    imbalance = gram[:, 0] + unseen[:, 0] - _times(gram, start[1])
    steps = [
        _times(whiteners.swapaxes(1, 2), _times(whiteners, left))
        for left in (observed[:, -1, :-1], imbalance)
    ]
    return start + steps, whiteners


def _whiteners(gram: Floats, whole: Floats, budget: Floats) -> Floats:
    """Gram–Schmidt over each group's observed rows. A term that is passed over has a row of 0."""
    whiteners, used = np.zeros(gram.shape), np.zeros(len(gram))
    for k in range(gram.shape[1]):
        term = -_times(whiteners.swapaxes(1, 2), _times(whiteners, gram[:, k]))
        term[:, k] += 1.0
        seen, overall = ((term * _times(matrix, term)).sum(axis=1) for matrix in (gram, whole))
        taken = (
            (used < budget)
            & (seen > _NEW_ENOUGH * gram[:, k, k])
            & (seen * whole[:, 0, 0] > _SUPPORT * overall * gram[:, 0, 0])
        )
        whiteners[taken, k] = term[taken] / np.sqrt(seen[taken, None])
        used += taken
    return whiteners


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("gij,gj->gi", matrices, vectors)
