"""A ridge regression on the learner's terms, solved by SDI's rounds of K-vectors.

There may be tens of thousands of terms, so no K × K matrix is ever formed. What they add to m̂ and
to ŵ then becomes two terms of the search's basis. Every estimator and every estimand thus gains
from the learner without knowing of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom
from mpi_impute.basis.basis import Basis, Model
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
from mpi_impute.estimators.fit import EXCHANGE
from mpi_impute.estimators.sdi import solve_on_root
from mpi_impute.estimators.solvers import Multiply, Solution, conjugate_gradients
from mpi_impute.nuisance.learner import LearntTerms, learner_sample
from mpi_impute.nuisance.training_set import thinned
from mpi_impute.parallel.threads import ordered_map
from mpi_impute.table.blocks import Block, Rows


@dataclass(frozen=True, slots=True)
class RidgeParameters:
    # Each penalty counts as so many observed rows at which the term's coefficient is 0. A row lies
    # in one leaf of every tree, so the leaves together are shrunk far less than each alone.
    unit_penalty: float = 0.02
    leaf_penalty: float = 60.0
    level_penalty: float = 1.0
    # The rounds stop once they could move the estimate by at most so many standard errors.
    tolerance: float = 0.08
    # Of a larger table the rounds see a sample. The two new terms are then fitted to all its rows.
    max_rows: int = 2_000_000
    # A rank keeps so many bytes of evaluated terms, and evaluates the rest anew in every round.
    max_cached_bytes: int = 160 * 2**20
    # About one partition in this many nearly coincides with any other, once the dense terms are
    # projected out. The preconditioner's diagonal is inflated to allow for that.
    partitions_per_duplicate: int = 10
    # The estimate of the mean leverage is noisy in a small table, so it is capped.
    max_leverage: float = 0.2


PARAMETERS = RidgeParameters()


def add_learnt_terms(table: Table, samples: Samples, sieve: Sieve, learnt: LearntTerms) -> Sieve:
    """Return the sieve with its two further terms. Every rank must call it."""
    comm, basis, terms = table.comm, sieve.basis, learnt.terms
    local = _LocalGram(samples.streamed(PARAMETERS.max_rows), basis, terms, sieve.offset)
    with comm.phase(EXCHANGE):
        totals = comm.reduce(local.totals)
        rhs, observed_total = totals[:2], totals[2]
        sum_of_squares, observed_weight, n_observed = comm.allreduce(local.squares)
        penalty = _penalties(len(basis), terms) * observed_weight / n_observed

        def solve(multiply: Multiply) -> Solution:
            return conjugate_gradients(
                lambda vectors: multiply(vectors) + penalty * vectors,
                rhs,
                _Preconditioner(samples.pilot, basis, terms, observed_total, penalty),
                observed_total,
                negligible=PARAMETERS.tolerance * sieve.std_error * rhs[1, 0],
            )

        solution = solve_on_root(comm, local.product, solve)

    # A row of leverage h has 1 − h times its held-out residual, so the ratio of the two root mean
    # squares gives the mean leverage. The residuals' sum of squares is Σ δy² − βᵀ(Σ δyV + λβ).
    beta = solution.coefficients[0]
    explained = comm.on_root(lambda: float(beta @ (rhs[0] + penalty * beta)))
    training_mse = max(sum_of_squares - explained, 0.0) / observed_weight
    shrinkage = sqrt(training_mse / (learnt.held_out_mse + 1e-300))
    leverage = float(np.clip(1 - shrinkage, 0.0, PARAMETERS.max_leverage))

    basis = _with_two_terms(basis, terms, solution.coefficients)
    if learnt.saw_whole_table:
        refitted = comm.on_root(imputed_mean, rhs, observed_total, beta)
    else:
        coefficients = np.hstack([solution.coefficients[:, : len(sieve.basis)], np.eye(2)])
        refitted = _aipw_on_sample(samples, learnt, Model(basis, coefficients, sieve.offset))
    bias = learnt.cross_fit.remaining_bias(refitted, sieve.std_error)

    sums = NormalEquations(comm.reduce(local_sums(basis, samples.training, sieve.offset).packed))
    sieve = replace(sieve, basis=basis, sample_sums=sums, rounds=solution.rounds)
    return replace(sieve, leverage=leverage, residual_bias=bias)


def _aipw_on_sample(samples: Samples, learnt: LearntTerms, model: Model) -> float:
    """Return the model's mean score on the learner's own rows, less the offset."""

    def sums(block: Block) -> Floats:
        block = thinned(block, samples.seed, learnt.rate)
        regression, weights = model.evaluate(block.x)
        residuals = np.where(block.observed, block.y - model.offset - regression, 0.0)
        return np.array([block.weight @ (regression + weights * residuals), block.weight.sum()])

    rows = learner_sample(samples)
    total, weight = rows.comm.allreduce(rows.sum(sums, "scoring the learner's rows"))
    return float(total / weight)


def _with_two_terms(basis: Basis, terms: WideTerms, coefficients: Floats) -> Basis:
    """Append the learnt terms' part of m̂, and their part of ŵ, to the basis."""
    first = len(basis.features)
    of_terms = np.ascontiguousarray(coefficients[:, len(basis) :].T)
    features = basis.features.plus(LearntResponse(terms, of_terms, first + 1), LearntWeight(first))
    return Basis(features, (*basis.terms, (Atom(first),), (Atom(first + 1),)))


def _penalties(n_basis: int, terms: WideTerms) -> Floats:
    """Return the penalty of each term. The search's own terms have none."""
    p = PARAMETERS
    counts = n_basis, terms.n_units, terms.n_leaves, sum(terms.levels.values())
    return np.repeat([0.0, p.unit_penalty, p.leaf_penalty, p.level_penalty], counts)


def _evaluate(basis: Basis, terms: WideTerms, x: Floats) -> Columns:
    """Return the basis and then the learnt terms at these rows."""
    features = basis.features.values(x, basis.features.needed_for(terms.sources))
    dense = np.empty((len(basis), x.shape[1]), np.float32)
    for rows, chunk in basis.chunks(x):
        dense[:, rows] = chunk
    return terms.columns(features, dense)


_Chunks = list[tuple[Columns, Floats]]  # These are a block's observed rows, with their weights.


class _LocalGram:
    """One rank's part of G = Σ δ V Vᵀ, as something to multiply by. Making it takes one pass."""

    def __init__(self, rows: Rows, basis: Basis, terms: WideTerms, offset: float) -> None:
        self._rows, self._basis, self._terms, self._offset = rows, basis, terms, offset
        self._size = len(basis) + len(terms)
        self.totals = np.zeros((3, self._size))  # These are Σ δ y V, Σ V and Σ δ V.
        self.squares = np.zeros(3)  # These are Σ δ y², Σ δ, and the count of observed rows.
        self._cached: list[_Chunks] = []  # The first blocks are cached, while there is room.
        room = PARAMETERS.max_cached_bytes
        for chunks, totals, squares in rows.map(self._first_pass, "evaluating the learnt terms"):
            self.totals += totals
            self.squares += squares
            room -= sum(columns.nbytes for columns, _ in chunks)
            if room >= 0:
                self._cached.append(chunks)
        self._is_all_cached = room >= 0

    def product(self, vectors: Floats) -> Floats:
        """Return this rank's part of G times one or two vectors."""
        pair = np.zeros((self._size, 2))
        pair[:, : len(vectors)] = vectors.T

        def of_block(numbered: tuple[int, Block]) -> Floats:
            number, block = numbered
            is_cached = number < len(self._cached)
            sums = np.zeros_like(pair)
            for columns, weight in self._cached[number] if is_cached else self._chunks(block):
                columns.add_sums(columns.times(pair) * weight, sums)
            return sums

        placeholders = [self._rows.nothing] * len(self._cached)
        blocks = placeholders if self._is_all_cached else self._rows.blocks()
        total = np.zeros_like(pair)
        for sums in ordered_map(of_block, enumerate(blocks)):
            self._rows.comm.poll()
            total += sums
        return total.T[: len(vectors)]

    def _chunks(self, block: Block) -> _Chunks:
        pieces = block.take(block.observed).split(CHUNK_ROWS)
        return [(_evaluate(self._basis, self._terms, piece.x), piece.weight) for piece in pieces]

    def _first_pass(self, block: Block) -> tuple[_Chunks, Floats, Floats]:
        """Return the block's chunks, and its parts of `totals` and `squares`."""
        observed, missing = np.zeros((2, self._size, 2))
        squares = np.zeros(3)
        chunks = self._chunks(block)
        pieces = block.take(block.observed).split(CHUNK_ROWS)
        for (columns, weight), piece in zip(chunks, pieces, strict=True):
            y = piece.y - self._offset
            columns.add_sums(np.array([weight * y, weight]), observed)
            squares += np.array([weight @ (y * y), weight.sum(), len(y)])
        for piece in block.take(~block.observed).split(CHUNK_ROWS):
            columns = _evaluate(self._basis, self._terms, piece.x)
            columns.add_sums(np.array([piece.weight] * 2), missing)
        totals = np.array([observed[:, 0], observed[:, 1] + missing[:, 0], observed[:, 1]])
        return chunks, totals, squares


class _Preconditioner:
    """An approximate inverse of G, from the block factorisation of the pilot's G.

    It is exact among the dense terms. Among the leaves and levels it takes the Schur complement,
    which is what is left of G once the dense terms are projected out, to be diagonal.
    """

    def __init__(
        self, pilot: Block, basis: Basis, terms: WideTerms, totals: Floats, penalty: Floats
    ) -> None:
        observed = pilot.take(pilot.observed)
        self._columns, self._weight = _evaluate(basis, terms, observed.x), observed.weight
        self._n_dense = n_dense = len(self._columns.dense)
        weighted = self._columns.dense * np.sqrt(observed.weight)
        gram = weighted @ weighted.T
        # A term that the pilot missed, such as a rare level, counts as one of its rows.
        missed = (np.diag(gram) == 0) * observed.weight.mean()
        self._solve = CholeskySolver.of(gram + np.diag(penalty[:n_dense] + missed))
        n_partitions = sum(len(part.starts) for part in self._columns.cells)
        inflation = max(n_partitions / PARAMETERS.partitions_per_duplicate, 1.0)
        self._diagonal = (totals + penalty)[n_dense:, None] * inflation

    def __call__(self, residuals: Floats) -> Floats:
        columns, n_dense = self._columns, self._n_dense
        steps, sums = np.zeros((2, residuals.shape[1], 2))
        # Eliminate the dense terms, solve for the sparse ones, and substitute those back.
        steps[:n_dense] = self._solve(residuals[:, :n_dense]).T
        columns.add_cell_sums(columns.times(steps) * self._weight, sums)
        steps[n_dense:] = (residuals.T - sums)[n_dense:] / self._diagonal
        columns.add_sums(columns.cells_times(steps) * self._weight, sums)
        steps[:n_dense] -= self._solve(sums[:n_dense].T).T
        return steps.T
