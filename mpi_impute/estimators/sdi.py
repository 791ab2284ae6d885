"""The sieve estimators, SDI (Algorithm 2) and the classical one: ours, and the paper's."""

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

# Standard errors: the bound on what further rounds could move the estimate, for the next step to
# be taken on trust. Its error is a few hundredths at most.
_NEGLIGIBLE = 0.6
_PASS_COST = 40  # of a pass, for each dense term, in cells of a Gram matrix
_MANY_ROWS = 1_000_000  # with fewer, the matrix costs less than the search did


def solve_on_root(
    comm: Communicator, product: Multiply, solve: Callable[[Multiply], Solution]
) -> Solution:
    """Run `solve` on the root. Each of its products is one Bcast and one Reduce of K-vectors."""

    def multiply(vectors: Floats) -> Floats:
        return comm.reduce(product(comm.bcast(vectors)))

    if comm.is_root:
        return comm.bcast(solve(multiply))
    message: Floats | Solution
    while not isinstance(message := comm.bcast(None), Solution):
        comm.reduce(product(message))
    return message


def sdi(table: Table, sieve: Sieve) -> Fit:
    """Conjugate gradients on the paper's messages, preconditioned by the sample."""
    comm, negligible = table.comm, 0.0
    guesses: Floats = np.empty((0, len(sieve.basis)))
    if _is_large(table, sieve):
        guesses, negligible = comm.on_root(sieve.sample_coefficients), _NEGLIGIBLE * sieve.std_error
        mine, product = by_passes(sieve.basis, table.rows, sieve.offset, guesses)
    else:
        mine, product = by_matrix(sieve.basis, table.rows, sieve.offset)
    with comm.phase(EXCHANGE):
        totals = Start(comm.reduce(mine.packed))
        targets, observed_total = totals.targets, totals.observed_total
        inverse = sieve.preconditioner(totals.diagonal, bool(negligible)) if comm.is_root else None

        def solve(multiply: Multiply) -> Solution:
            assert inverse is not None
            known = zip(guesses, totals.of_guesses, strict=True)
            return conjugate_gradients(
                multiply, targets, inverse, observed_total, known, negligible * targets[1, 0]
            )

        solution = solve_on_root(comm, product, solve)
        mean = comm.on_root(imputed_mean, targets, observed_total, solution.coefficients[0])
    return replace(
        _fit(table, sieve, solution.coefficients, mean),
        tuning={
            "basis_size": len(sieve.basis),
            "iterations": sieve.rounds + bool(negligible) + solution.rounds,
        },
        notices=_convergence(
            solution, f"{flag('method', 'sieve')} solves the same problem directly"
        ),
        is_weighted_mean=True,
        kept=comm.bcast(inverse.kept if inverse else None),
    )


def _is_large(table: Table, sieve: Sieve) -> bool:
    """Whether a few passes of K a row beat one of K². Learnt terms are too dear to work out again,
    and a fixed basis is solved to the last digit."""
    size = len(sieve.basis)
    is_cheaper = size**2 > _PASS_COST * sieve.basis.n_dense and table.n_rows >= _MANY_ROWS
    return is_cheaper and sieve.std_error > 0 and not sieve.rounds


def classical_sieve(table: Table, sieve: Sieve) -> Fit:
    """The same estimate as `sdi`, from one Reduce of the K × K matrices."""
    comm = table.comm
    mine = local_sums(sieve.basis, table.rows, sieve.offset)
    with comm.phase(EXCHANGE):
        sums = NormalEquations(comm.reduce(mine.packed))
        inverse = None
        if comm.is_root:
            inverse = CholeskySolver.of(
                sums.gram, among=sieve.preconditioner(np.diag(sums.gram)).kept
            )

        def solve(targets: Floats) -> Floats:
            assert inverse is not None
            first = inverse(targets)
            return first + inverse(targets - first @ sums.gram)  # undoes the inverse's faint ridge

        coefficients = comm.on_root(solve, sums.rhs)
        mean = comm.on_root(imputed_mean, sums.rhs, sums.gram[0], coefficients[0])
    return replace(
        _fit(table, sieve, coefficients, mean),
        is_weighted_mean=True,
        kept=comm.bcast(inverse.kept if inverse else None),
    )


def paper_sdi(table: Table, sieve: Sieve) -> Fit:
    """Algorithm 2, with the authors' start, damping and number of rounds."""
    comm, n_rows, shards = table.comm, table.n_rows, table.shards
    first_rows = shards.start(1)
    alpha = paper.damping(len(sieve.basis) - 1, n_rows, shards.count)
    rounds = paper.sdi_rounds(len(sieve.basis) - 1, n_rows, shards.count)

    def sums_of(rows_wanted: Callable[[Block], Block], label: str) -> Floats:
        return table.rows.sum(lambda b: block_sums(sieve.basis, rows_wanted(b), 0.0), label)

    head = sums_of(lambda block: block.take(block.row < first_rows), "reading the first shard")
    rest = sums_of(lambda block: block.take(block.row >= first_rows), "building Gram matrices")
    mine = NormalEquations(head + rest)
    # The root usually holds the first shard. If it does not, this matrix has to travel, once.
    in_first = table.first_row < first_rows and table.rows.count > 0
    parts = comm.gather(head if in_first else None)
    with comm.phase(EXCHANGE):
        totals = comm.reduce(np.vstack([mine.rhs, mine.gram[0]])) / n_rows

        def solve(multiply: Multiply) -> Solution:
            first = NormalEquations(
                np.sum([part for part in parts if part is not None], axis=0) / first_rows
            )
            return damped_newton(multiply, totals[:2], first.gram, first.rhs, alpha, rounds)

        gram = mine.gram / n_rows
        solution = solve_on_root(comm, lambda vectors: vectors @ gram, solve)
        mean = comm.on_root(imputed_mean, totals[:2], totals[2], solution.coefficients[0])
    return replace(
        _fit(table, sieve, solution.coefficients, mean),
        tuning={"basis_size": len(sieve.basis), "alpha": alpha, "iterations": rounds},
        notices=_convergence(solution, f"drop {flag('paper', True)} to iterate until it converges"),
        is_weighted_mean=True,
    )


def paper_sieve(table: Table, sieve: Sieve) -> Fit:
    """The classical sieve estimator, with the authors' ridge."""
    comm = table.comm
    mine = local_sums(sieve.basis, table.rows, 0.0)
    with comm.phase(EXCHANGE):
        sums = NormalEquations(comm.reduce(mine.packed) / table.n_rows)
        coefficients = comm.on_root(paper.ridge_solve, sums.gram, sums.rhs)
        mean = comm.on_root(imputed_mean, sums.rhs, sums.gram[0], coefficients[0])
    return replace(_fit(table, sieve, coefficients, mean), is_weighted_mean=True)


def _fit(table: Table, sieve: Sieve, coefficients: Floats, mean: float) -> Fit:
    if table.n_observed == table.n_rows:  # then ŵ is 1, which a ridge would only blur
        coefficients = np.vstack([coefficients[0], np.eye(1, len(sieve.basis))])
    model = Model(sieve.basis, coefficients, sieve.offset)
    imputations = partial(_imputations, table, model)
    return Fit(
        sieve.offset + mean,
        model,
        imputations,
        {"basis_size": len(sieve.basis)},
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


@dataclass(frozen=True, slots=True)
class Start:
    """The K-vectors that SDI starts from, packed in one array so that one Reduce can add them."""

    packed: Floats

    @property
    def targets(self) -> Floats:
        """Σ δ (y − offset) V and Σ V."""
        return self.packed[:2]

    @property
    def observed_total(self) -> Floats:
        """Σ δ V."""
        return self.packed[2]

    @property
    def diagonal(self) -> Floats:
        return self.packed[3]

    @property
    def of_guesses(self) -> Floats:
        """Λ times each guess at the coefficients, if there were any."""
        return self.packed[4:]


def by_matrix(basis: Basis, rows: Rows, offset: float) -> tuple[Start, Multiply]:
    """One pass of K² a row builds the rank's matrix, and products then cost nothing."""
    mine = local_sums(basis, rows, offset)
    totals = np.vstack([mine.rhs, mine.gram[0], np.diag(mine.gram)])
    return Start(totals), lambda vectors: vectors @ mine.gram


def by_passes(basis: Basis, rows: Rows, offset: float, guesses: Floats) -> tuple[Start, Multiply]:
    """Each product is a pass of K a row. The first also brings the totals."""

    def first_pass(block: Block) -> Floats:
        seen, unseen = block.take(block.observed), block.take(~block.observed)
        sums = basis.moments(guesses, seen.x, seen.y - offset, seen.weight)
        everyone = sums.total + basis.total(unseen.x, unseen.weight)
        return np.vstack([sums.of_response, everyone, sums.total, sums.diagonal, sums.products])

    def multiply(vectors: Floats) -> Floats:
        def product(block: Block) -> Floats:
            seen = block.take(block.observed)
            return basis.moments(vectors, seen.x, seen.y, seen.weight).products

        return rows.sum(product, "a round of SDI")

    return Start(rows.sum(first_pass, "starting SDI")), multiply
