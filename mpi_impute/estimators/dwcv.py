"""Distributed weighted cross-validation of the constant c (Algorithms 3 and 4).

Each shard fits on half of its rows and tests on the other half. The fit is needed at the missing
rows, so the test errors are weighted to give the observed rows the missing rows' moments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, lapack, lstsq

from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.basis import Basis
from mpi_impute.basis.fixed import Variables
from mpi_impute.basis.normal_equations import NormalEquations, block_sums
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.estimators import paper
from mpi_impute.estimators.fit import EXCHANGE
from mpi_impute.estimators.smoothers import Smoother, standardise_points
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block
from mpi_impute.table.hashing import uniform

_MAX_VARIABLES = 60  # These have 1,891 moments, whose Gram matrix each shard must factor.
_MIN_RELATIVE_GAIN = 0.01  # Algorithm 4 stops at a c that lowers the error by no more than this.
# A Cholesky pivot below this fraction of its diagonal entry shows that the moments are collinear.
_MIN_PIVOT = 1e-8


@dataclass(frozen=True, slots=True)
class Split:
    """A shard in two halves, and the weight of each observed row of the test half."""

    train: Mask  # the observed rows of the training half
    test: Mask  # the observed rows of the test half
    weights: Floats


@dataclass(frozen=True, slots=True)
class Choice:
    c: float
    errors: list[float | None]  # for each candidate; None once the search has stopped


def dwcv_kernel(table: Table, smoother: Smoother, seed: int) -> Choice:
    """Algorithm 3: choose the bandwidth's c, with one Reduce for all candidates."""
    bandwidths = training_bandwidths(len(smoother.variables), table.n_rows / table.shards.count)

    def errors(shard: Block, split: Split) -> Floats:
        return np.array(
            [smoother.test_errors(shard, split.train, split.test, h) for h in bandwidths]
        )

    return lowest(_mean_errors(table, smoother.variables, seed, errors, len(paper.CANDIDATES)))


def dwcv_sieve(table: Table, variables: Variables, offset: float, seed: int) -> Choice:
    """Algorithm 4: choose the basis size's c, with one Reduce for each candidate tried."""
    rows = table.n_rows / table.shards.count

    def error_of(c: float) -> float:
        basis = training_basis(variables, c, rows)

        def errors(shard: Block, split: Split) -> Floats:
            return sieve_errors(replace(shard, y=shard.y - offset), split, basis, rows)

        return float(_mean_errors(table, variables, seed, errors, 1)[0])

    return first_without_gain(error_of)


def _mean_errors(
    table: Table,
    variables: Variables,
    seed: int,
    errors: Callable[[Block, Split], Floats],
    count: int,
) -> Floats:
    """Return the paper's Eⱼ = L⁻¹ Σₗ Σᵢ wᵢ (yᵢ − m̂(xᵢ))² for `count` candidates, on every rank."""
    if len(variables) > _MAX_VARIABLES:
        raise InputError(
            f"{flag('c', 'auto')} matches second moments, so it takes at most {_MAX_VARIABLES} "
            f"covariates and dummies, not {len(variables):,}; give {flag('c')} a value"
        )

    def weighted(shard: Block) -> Floats:
        split = split_shard(shard, variables, seed) if len(shard) else None
        if split is None:
            return np.zeros(count + 1)
        return np.append(errors(shard, split) ** 2 @ split.weights, 1.0)

    mine = table.shard_rows().sum(weighted, "cross-validating")
    with table.comm.phase(EXCHANGE):
        totals = table.comm.allreduce(mine)
    if not totals[-1]:
        raise InputError(
            f"no shard has enough observed rows for {flag('c', 'auto')}; use fewer {flag('shards')}"
        )
    return totals[:-1] / totals[-1]


def split_shard(shard: Block, variables: Variables, seed: int, weigh: bool = True) -> Split | None:
    """Split a shard at random into halves. Returns None if a half has no observed row.

    Without `weigh` the weights are equal, which is the paper's DCV.
    """
    draws = uniform(shard.row, seed + 1)  # `seed` itself drew the pilot.
    training = draws < np.partition(draws, len(shard) // 2)[len(shard) // 2]
    train, test = training & shard.observed, ~training & shard.observed
    if not (train.any() and test.any()):
        return None
    if not weigh:
        return Split(train, test, np.full(test.sum(), 1 / test.sum()))
    points = standardise_points(variables.values(shard.x), Communicator())
    missing = ~training & ~shard.observed
    return Split(train, test, moment_weights(points[:, test], points[:, missing]))


def moment_weights(observed: Floats, missing: Floats) -> Floats:
    """Return the weights nearest to uniform that match the missing points' first two moments.

    With U the observed points' moments, Ū the missing points' mean moments and w₀ uniform, they are
    w₀ + U (UᵀU)⁻¹ (Ū − Uᵀw₀). If UᵀU is singular, its generalised inverse gives the closest match.
    """
    uniform_weights = np.full(observed.shape[1], 1 / observed.shape[1])
    if not missing.shape[1]:
        return uniform_weights
    moments = _moments(observed)
    imbalance = _moments(missing).mean(axis=1) - moments @ uniform_weights
    gram = moments @ moments.T
    factor, singular = lapack.dpotrf(gram, lower=True)
    if singular or (np.diag(factor) ** 2 < _MIN_PIVOT * np.diag(gram)).any():
        return uniform_weights + lstsq(moments, imbalance, cond=1e-10)[0]
    return uniform_weights + cho_solve((factor, True), imbalance) @ moments


def sieve_errors(shard: Block, split: Split, basis: Basis, rows: float) -> Floats:
    """Return the sieve's errors on the test half, as (1, test rows). `rows` is the paper's n."""
    sums = NormalEquations(block_sums(basis, shard.take(split.train), 0.0) * 2 / rows)
    test = shard.take(split.test)
    return test.y - basis.combine(paper.ridge_solve(sums.gram, sums.rhs[:1]), test.x)


def training_bandwidths(dim: int, rows: float) -> list[float]:
    """Return h = c (2/n)^(1/(2d + 1)) for each candidate c, where n is `rows`."""
    return [paper.bandwidth(c, rows / 2, dim) for c in paper.CANDIDATES]


def training_basis(variables: Variables, c: float, rows: float) -> Basis:
    """Return the constant and K = ⌈c (n/2)^(d/(2d + 1))⌉ monomials, where n is `rows`."""
    return variables.monomials(paper.monomial_count(c, rows / 2, len(variables)))


def lowest(errors: Floats) -> Choice:
    """Algorithm 3's rule: take the candidate with the lowest error."""
    return Choice(paper.CANDIDATES[int(np.argmin(errors))], errors.tolist())


def first_without_gain(error_of: Callable[[float], float]) -> Choice:
    """Algorithm 4's rule: raise c for as long as that lowers the error by more than 1%."""
    errors = [error_of(paper.CANDIDATES[0])]
    chosen = paper.CANDIDATES[0]
    for c in paper.CANDIDATES[1:]:
        errors.append(error_of(c))
        if errors[-2] - errors[-1] <= _MIN_RELATIVE_GAIN * abs(errors[-2]):
            break
        chosen = c
    return Choice(chosen, [*errors, *[None] * (len(paper.CANDIDATES) - len(errors))])


def _moments(points: Floats) -> Floats:
    """Return the paper's Uᵀ: 1, each coordinate, and each product of two."""
    padded = np.vstack([np.ones(points.shape[1]), points])
    return np.vstack([row * padded[j:] for j, row in enumerate(padded)])
