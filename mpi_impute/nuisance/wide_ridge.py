"""SDI on the learner's wide sieve, in rounds of K-vectors, with no K × K matrix anywhere.

What the wide terms add to m̂ and to ŵ is then folded into two features of the dense basis. Every
estimator, and every estimand after it, so gains from them at the price of two terms.
"""

from __future__ import annotations

from dataclasses import replace
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom
from mpi_impute.basis.basis import Basis
from mpi_impute.basis.normal_equations import (
    CholeskySolver,
    NormalEquations,
    Sieve,
    imputed_mean,
    local_sums,
)
from mpi_impute.basis.wide_terms import CHUNK_ROWS, Columns, LearntResponse, LearntWeight, WideTerms
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.estimators.fit import EXCHANGE
from mpi_impute.estimators.sdi import solve_on_root
from mpi_impute.estimators.solvers import Multiply, Solution, conjugate_gradients
from mpi_impute.nuisance.cross_fitting import Learnt
from mpi_impute.nuisance.fit import choose_basis
from mpi_impute.parallel.threads import ordered_map
from mpi_impute.table.blocks import Block, Rows

# Ridges, in rows. A row lies in a leaf of every tree, so together they shrink far less than that.
_UNIT_RIDGE, _LEAF_RIDGE, _LEVEL_RIDGE = 0.02, 60.0, 1.0
_NEGLIGIBLE = 0.08  # standard errors, by which further rounds could still move the estimate
_ALIKE = 10  # partitions, of which about one lines up with any other once the dense terms are out
_KEPT_BYTES = 160 * 2**20  # of a rank's columns; the rest are worked out anew in every round
_MAX_LEVERAGE = 0.2
# Of a larger table the rounds see a sample. The folded terms are then fitted to all its rows.
_MAX_ROWS = 2_000_000


def adaptive_sieve(table: Table, samples: Samples, offset: float) -> tuple[Sieve, list[Notice]]:
    """The search's basis, with the learner's terms folded in where it ran. Collective."""
    chosen = choose_basis(table, samples, offset)
    if chosen.learnt is None:
        return chosen.sieve, chosen.notices
    return _folded(table, samples, chosen.sieve, chosen.learnt)


def _folded(
    table: Table, samples: Samples, sieve: Sieve, learnt: Learnt
) -> tuple[Sieve, list[Notice]]:
    comm, basis, terms = table.comm, sieve.basis, learnt.terms
    part = _WidePart(samples.streamed(_MAX_ROWS), basis, terms, sieve.offset)
    with comm.phase(EXCHANGE):
        totals, squares = comm.reduce(part.totals), comm.allreduce(part.squares)
        ridge = _ridge(len(basis), terms) * squares[1] / squares[2]

        def solve(multiply: Multiply) -> Solution:
            targets, observed_total = totals[:2], totals[2]
            precondition = _Preconditioner(samples.pilot, basis, terms, observed_total, ridge)
            return conjugate_gradients(
                lambda vectors: multiply(vectors) + ridge * vectors,
                targets,
                precondition,
                observed_total,
                negligible=_NEGLIGIBLE * sieve.std_error * targets[1, 0],
            )

        solution = solve_on_root(comm, part.product, solve)
    beta = solution.coefficients[0]
    explained = comm.on_root(lambda: float(beta @ (totals[0] + ridge * beta)))
    # The leverage that makes the residuals as large as they were on held-out rows.
    shrinkage = sqrt(max(squares[0] - explained, 0.0) / squares[1] / (learnt.mean_square + 1e-300))
    leverage = float(np.clip(1 - shrinkage, 0.0, _MAX_LEVERAGE))
    estimate = comm.on_root(imputed_mean, totals[:2], totals[2], beta)
    bias, notices = learnt.doubts.weighed(estimate, sieve.std_error)

    first = len(basis.features)
    coefficients = np.ascontiguousarray(solution.coefficients[:, len(basis) :].T)
    features = basis.features.plus(
        LearntResponse(terms, coefficients, first + 1), LearntWeight(first)
    )
    basis = Basis(features, (*basis.terms, (Atom(first),), (Atom(first + 1),)))
    sums = NormalEquations(comm.reduce(local_sums(basis, samples.training, sieve.offset).packed))
    sieve = replace(sieve, basis=basis, sample_sums=sums, rounds=solution.rounds)
    return replace(sieve, leverage=leverage, residual_bias=bias), notices


def _ridge(n_basis: int, terms: WideTerms) -> Floats:
    counts = n_basis, terms.n_units, terms.n_leaves, sum(terms.levels.values())
    return np.repeat([0.0, _UNIT_RIDGE, _LEAF_RIDGE, _LEVEL_RIDGE], counts)


def _columns(basis: Basis, terms: WideTerms, x: Floats) -> Columns:
    features = basis.features.values(x, basis.features.needed_for(terms.sources))
    dense = np.empty((len(basis), x.shape[1]), np.float32)
    for rows, chunk in basis.chunks(x):
        dense[:, rows] = chunk
    return terms.columns(features, dense)


class _WidePart:
    """One rank's part of Λ = Σ δ V Vᵀ, as something to multiply by. Making it takes one pass."""

    def __init__(self, rows: Rows, basis: Basis, terms: WideTerms, offset: float) -> None:
        self._rows, self._basis, self._terms, self._offset = rows, basis, terms, offset
        self._size = len(basis) + len(terms)
        self.totals = np.zeros((3, self._size))  # Σ δ y V, Σ V and Σ δ V
        self.squares = np.zeros(3)  # Σ δ y² and Σ δ, and the count of observed rows
        self._kept: list[list[tuple[Columns, Floats]]] = []  # for each of the first blocks
        room, self._is_all_kept = _KEPT_BYTES, True
        for runs, totals, squares in rows.map(self._first_look, "working out the learnt terms"):
            self.totals += totals
            self.squares += squares
            room -= sum(columns.nbytes for columns, _ in runs)
            self._is_all_kept = room >= 0
            self._kept += [runs] * self._is_all_kept

    def product(self, vectors: Floats) -> Floats:
        pair = np.zeros((self._size, 2))
        pair[:, : len(vectors)] = vectors.T

        def of_block(numbered: tuple[int, Block]) -> Floats:
            number, block = numbered
            sums = np.zeros_like(pair)
            for columns, weight in (
                self._kept[number] if number < len(self._kept) else self._runs(block)
            ):
                columns.add_sums(columns.times(pair) * weight, sums)
            return sums

        blocks = (
            [self._rows.nothing] * len(self._kept) if self._is_all_kept else self._rows.blocks()
        )
        total = np.zeros_like(pair)
        for sums in ordered_map(of_block, enumerate(blocks)):
            self._rows.comm.poll()
            total += sums
        return total.T[: len(vectors)]

    def _runs(self, block: Block) -> list[tuple[Columns, Floats]]:
        runs = block.take(block.observed).split(CHUNK_ROWS)
        return [(_columns(self._basis, self._terms, run.x), run.weight) for run in runs]

    def _first_look(self, block: Block) -> tuple[list[tuple[Columns, Floats]], Floats, Floats]:
        seen, unseen, squares = np.zeros((self._size, 2)), np.zeros((self._size, 2)), np.zeros(3)
        runs = self._runs(block)
        for (columns, weight), run in zip(
            runs, block.take(block.observed).split(CHUNK_ROWS), strict=True
        ):
            y = run.y - self._offset
            columns.add_sums(np.array([weight * y, weight]), seen)
            squares += np.array([weight @ (y * y), weight.sum(), len(y)])
        for run in block.take(~block.observed).split(CHUNK_ROWS):
            _columns(self._basis, self._terms, run.x).add_sums(np.array([run.weight] * 2), unseen)
        return runs, np.array([seen[:, 0], seen[:, 1] + unseen[:, 0], seen[:, 1]]), squares


class _Preconditioner:
    """Λ's block factors, by the pilot: exact among the dense terms, and diagonal among the cells
    once the dense terms are projected out of them."""

    def __init__(
        self, pilot: Block, basis: Basis, terms: WideTerms, totals: Floats, ridge: Floats
    ) -> None:
        seen = pilot.take(pilot.observed)
        self._columns, self._weight = _columns(basis, terms, seen.x), seen.weight
        self._n_dense = count = len(self._columns.dense)
        rooted = self._columns.dense * np.sqrt(seen.weight)
        gram = rooted @ rooted.T
        # A term that the pilot all but missed, such as a rare level, counts as one of its rows.
        self._inverse = CholeskySolver.of(
            gram + np.diag(ridge[:count] + (np.diag(gram) == 0) * seen.weight.mean())
        )
        partitions = sum(len(part.starts) for part in self._columns.cells)
        self._diagonal = (totals + ridge)[count:, None] * max(partitions / _ALIKE, 1.0)

    def __call__(self, residuals: Floats) -> Floats:
        columns, count = self._columns, self._n_dense
        steps, sums = np.zeros((2, residuals.shape[1], 2))
        steps[:count] = self._inverse(residuals[:, :count]).T
        columns.add_cell_sums(columns.times(steps) * self._weight, sums)
        steps[count:] = (residuals.T - sums)[count:] / self._diagonal
        columns.add_sums(columns.cells_times(steps) * self._weight, sums)
        steps[:count] -= self._inverse(sums[:count].T).T
        return steps.T
