"""The sieve estimators: SDI (Algorithm 2) and the classical one, as published and by default.

All solve G β = Σ δ y V and average δy + (1 − δ)Vᵀβ, where G = Σ δ V Vᵀ is the paper's Λ. Beside
β they solve G γ = Σ V, whose ŵ = Vᵀγ estimates the inverse propensity for the standard error.
The classical estimators reduce K × K matrices, while SDI sends only vectors of length K.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.normal_equations import (
    CholeskySolver,
    NormalEquations,
    Sieve,
    block_sums,
    imputed_mean,
    local_sums,
)
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.estimators import paper
from mpi_impute.estimators.fit import EXCHANGE, Fit
from mpi_impute.estimators.solvers import Multiply, Solution, conjugate_gradients, damped_newton
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block, Rows

# Matrix-free SDI may stop once further rounds could move the estimate by no more than this many
# standard errors. The bound is loose: the error that is left is a few hundredths at most.
_NEGLIGIBLE = 0.6
# For each row, one dense term of a matrix-free product costs as much as this many cells of G.
_MATRIX_FREE_COST = 40
# With fewer rows than this, building G takes less time than the search did, so it is built.
_MATRIX_FREE_ROWS = 1_000_000


def paper_sdi(table: Table, sieve: Sieve) -> Fit:
    """Algorithm 2, with the start, the damping α and the rounds T of the authors' program."""
    comm, n_rows, shards = table.comm, table.n_rows, table.shards
    alpha = paper.damping(len(sieve.basis) - 1, n_rows, shards.count)
    rounds = paper.sdi_rounds(len(sieve.basis) - 1, n_rows, shards.count)
    mine, first_shard = _sums_and_first_shard(table, sieve.basis)  # each machine's Λ and z₀
    gram = mine.gram / n_rows
    with comm.phase(EXCHANGE):
        totals = comm.reduce(np.vstack([mine.rhs, mine.gram[0]])) / n_rows
        rhs, observed_total = totals[:2], totals[2]  # Γ̂, and the mean of δV

        def solve(multiply: Multiply) -> Solution:
            assert first_shard is not None
            return damped_newton(multiply, rhs, first_shard.gram, first_shard.rhs, alpha, rounds)

        # Each round broadcasts β and reduces Λβ.
        solution = solve_on_root(comm, lambda vectors: vectors @ gram, solve)
        mean = comm.on_root(imputed_mean, rhs, observed_total, solution.coefficients[0])
    return replace(
        _fit(table, sieve, solution.coefficients, mean),
        tuning={"basis_size": len(sieve.basis), "alpha": alpha, "iterations": rounds},
        notices=_convergence(solution, f"drop {flag('paper', True)} to iterate until it converges"),
    )


def sdi(table: Table, sieve: Sieve) -> Fit:
    """The default: Algorithm 2's messages, driving preconditioned conjugate gradients.

    The preconditioner is the Gram matrix of a sample of the whole table, in place of the first
    shard's, so the order of the rows does not matter.
    """
    comm = table.comm
    is_matrix_free = _is_matrix_free_cheaper(table, sieve)
    if is_matrix_free:
        guesses = comm.on_root(sieve.sample_coefficients)
        mine, local_product = matrix_free(sieve.basis, table.rows, sieve.offset, guesses)
    else:
        guesses = np.empty((0, len(sieve.basis)))
        mine, local_product = with_matrix(sieve.basis, table.rows, sieve.offset)
    with comm.phase(EXCHANGE):
        totals = InitialSums(comm.reduce(mine.packed))
        rhs, observed_total = totals.rhs, totals.observed_total
        solver = sieve.preconditioner(totals.diagonal, is_matrix_free) if comm.is_root else None

        def solve(multiply: Multiply) -> Solution:
            assert solver is not None
            known = zip(guesses, totals.guess_products, strict=True)
            negligible = _NEGLIGIBLE * sieve.std_error * rhs[1, 0] if is_matrix_free else 0.0
            return conjugate_gradients(multiply, rhs, solver, observed_total, known, negligible)

        # Each round broadcasts two directions and reduces G times them.
        solution = solve_on_root(comm, local_product, solve)
        mean = comm.on_root(imputed_mean, rhs, observed_total, solution.coefficients[0])
    rounds = sieve.rounds + is_matrix_free + solution.rounds  # The guesses' products count as one.
    remedy = f"{flag('method', 'sieve')} solves the same problem directly"
    return replace(
        _fit(table, sieve, solution.coefficients, mean),
        tuning={"basis_size": len(sieve.basis), "iterations": rounds},
        notices=_convergence(solution, remedy),
        kept=comm.bcast(solver.kept if solver else None),
    )


def solve_on_root(
    comm: Communicator, local_product: Multiply, solve: Callable[[Multiply], Solution]
) -> Solution:
    """Run an iterative solver on the root, and return its solution on every rank.

    This is SDI's loop. Whenever `solve` asks for G times some vectors, one Bcast sends them out,
    each rank multiplies by its own part of G, and one Reduce adds up the products.
    """

    def multiply(vectors: Floats) -> Floats:
        return comm.reduce(local_product(comm.bcast(vectors)))

    if comm.is_root:
        return comm.bcast(solve(multiply))
    while True:
        message: Floats | Solution = comm.bcast(None)
        if isinstance(message, Solution):
            return message
        comm.reduce(local_product(message))


def paper_sieve(table: Table, sieve: Sieve) -> Fit:
    """The classical sieve estimator, from one Reduce of G, with the authors' ridge."""
    comm = table.comm
    mine = local_sums(sieve.basis, table.rows, 0.0)
    with comm.phase(EXCHANGE):
        sums = NormalEquations(comm.reduce(mine.packed) / table.n_rows)
        coefficients = comm.on_root(paper.ridge_solve, sums.gram, sums.rhs)
        mean = comm.on_root(imputed_mean, sums.rhs, sums.gram[0], coefficients[0])
    return _fit(table, sieve, coefficients, mean)


def classical_sieve(table: Table, sieve: Sieve) -> Fit:
    """The same estimate as `sdi`, from one Reduce of G and a Cholesky factorisation."""
    comm = table.comm
    mine = local_sums(sieve.basis, table.rows, sieve.offset)
    with comm.phase(EXCHANGE):
        sums = NormalEquations(comm.reduce(mine.packed))
        solver = None
        if comm.is_root:  # It leaves out the same collinear terms as `sdi` does.
            solver = CholeskySolver.of(sums.gram, sieve.preconditioner(np.diag(sums.gram)).kept)

        def solve(rhs: Floats) -> Floats:
            assert solver is not None
            first = solver(rhs)
            # One step of iterative refinement undoes the solver's tiny ridge.
            return first + solver(rhs - first @ sums.gram)

        coefficients = comm.on_root(solve, sums.rhs)
        mean = comm.on_root(imputed_mean, sums.rhs, sums.gram[0], coefficients[0])
    return replace(
        _fit(table, sieve, coefficients, mean), kept=comm.bcast(solver.kept if solver else None)
    )


@dataclass(frozen=True, slots=True)
class InitialSums:
    """The K-vectors that SDI starts from, packed in one array so that one Reduce can add them."""

    packed: Floats

    @property
    def rhs(self) -> Floats:
        """Σ δ (y − offset) V and Σ V."""
        return self.packed[:2]

    @property
    def observed_total(self) -> Floats:
        """Σ δ V."""
        return self.packed[2]

    @property
    def diagonal(self) -> Floats:
        """The diagonal of G."""
        return self.packed[3]

    @property
    def guess_products(self) -> Floats:
        """G times each initial guess at the coefficients, if there were any."""
        return self.packed[4:]


def with_matrix(basis: Basis, rows: Rows, offset: float) -> tuple[InitialSums, Multiply]:
    """Return this rank's sums and its product with G, by building its part of G in O(nK²)."""
    mine = local_sums(basis, rows, offset)
    totals = np.vstack([mine.rhs, mine.gram[0], np.diag(mine.gram)])
    return InitialSums(totals), lambda vectors: vectors @ mine.gram


def matrix_free(
    basis: Basis, rows: Rows, offset: float, guesses: Floats
) -> tuple[InitialSums, Multiply]:
    """Return the same without building G. Each product is a pass over the rows, in O(nK)."""

    def first_pass(block: Block) -> Floats:
        observed, missing = block.take(block.observed), block.take(~block.observed)
        sums = basis.moments(guesses, observed.x, observed.y - offset, observed.weight)
        total = sums.total + basis.total(missing.x, missing.weight)
        return np.vstack([sums.of_response, total, sums.total, sums.diagonal, sums.products])

    def multiply(vectors: Floats) -> Floats:
        def product(block: Block) -> Floats:
            observed = block.take(block.observed)
            return basis.moments(vectors, observed.x, observed.y, observed.weight).products

        return rows.sum(product, "a round of SDI")

    return InitialSums(rows.sum(first_pass, "starting SDI")), multiply


def _is_matrix_free_cheaper(table: Table, sieve: Sieve) -> bool:
    """Whether a few passes of O(nK) beat building G."""
    is_fixed = not sieve.std_error > 0  # A fixed basis is solved to the last digit, in many rounds.
    has_learnt_terms = sieve.rounds > 0  # These are too costly to evaluate in every round.
    if is_fixed or has_learnt_terms or table.n_rows < _MATRIX_FREE_ROWS:
        return False
    return len(sieve.basis) ** 2 > _MATRIX_FREE_COST * sieve.basis.n_dense


def _sums_and_first_shard(
    table: Table, basis: Basis
) -> tuple[NormalEquations, NormalEquations | None]:
    """Return this rank's sums and, on the root, the means over the first shard."""
    n_first = table.shards.start(1)

    def sums_of(select: Callable[[Block], Block], label: str) -> Floats:
        return table.rows.sum(lambda block: block_sums(basis, select(block), 0.0), label)

    first = sums_of(lambda block: block.take(block.row < n_first), "reading the first shard")
    rest = sums_of(lambda block: block.take(block.row >= n_first), "building Gram matrices")
    # The root usually holds the first shard. If it does not, this matrix has to travel, once.
    holds_some = table.first_row < n_first and table.rows.count > 0
    parts = table.comm.gather(first if holds_some else None)
    mine = NormalEquations(first + rest)
    if not table.comm.is_root:
        return mine, None
    return mine, NormalEquations(np.sum([p for p in parts if p is not None], axis=0) / n_first)


def _fit(table: Table, sieve: Sieve, coefficients: Floats, mean: float) -> Fit:
    if table.n_observed == table.n_rows:  # Then ŵ is exactly 1, which a ridge would only blur.
        coefficients = np.vstack([coefficients[0], np.eye(1, len(sieve.basis))])
    model = Model(sieve.basis, coefficients, sieve.offset)
    return Fit(
        sieve.offset + mean,
        model,
        partial(_imputations, table, model),
        {"basis_size": len(sieve.basis)},
        is_weighted_mean=True,
        residual_bias=sieve.residual_bias,
        leverage=sieve.leverage,
    )


def _imputations(table: Table, model: Model) -> Iterator[tuple[Block, Floats]]:
    return table.rows.map(lambda block: (block, model.predict(block.x)), "imputing")


def _convergence(solution: Solution, remedy: str) -> list[Notice]:
    if solution.converged:
        return []
    message = (
        f"SDI stopped after {solution.rounds} rounds with a relative residual of "
        f"{solution.residual:.1e}, so the estimate may be off; {remedy}."
    )
    return [Notice("not_converged", message)]
