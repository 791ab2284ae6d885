"""SDI and the classical sieve estimator. Each returns one estimate for each response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product

import numpy as np
from scipy.linalg import eigh

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Basis
from mpi_impute.basis.fixed import Variables, clipped
from mpi_impute.basis.normal_equations import imputed_mean
from mpi_impute.errors import EstimationError, InputError
from mpi_impute.estimators import paper
from mpi_impute.estimators.solvers import damped_newton
from mpi_impute.parallel.shards import Shards
from mpi_impute.study.estimators.clock import Clock
from mpi_impute.study.estimators.sample import Sample


@dataclass(frozen=True, slots=True)
class _Means:
    """The normal equations as means: δVVᵀ, and as `rhs` δyV for each response and then V."""

    gram: Floats
    rhs: Floats

    @classmethod
    def of(cls, sums: Floats, size: int) -> _Means:
        """Take the first `size` terms, since a smaller basis is the start of a larger one."""
        terms = sums.shape[1]
        means = sums[:, :size] / sums[-1, 0]
        return cls(means[:size], means[terms:])

    def estimates(self, coefficients: Floats) -> Floats:
        pairs = zip(self.rhs[:-1], coefficients[:-1], strict=True)
        all_rows, observed = self.rhs[-1], self.gram[0]
        return np.array([imputed_mean(np.stack([z, all_rows]), observed, b) for z, b in pairs])


def variables_for(sample: Sample) -> Variables:
    return clipped(sample.inputs, paper.clipping_bound(len(sample)))


def classical(sample: Sample, c: float) -> Floats:
    basis = _basis(sample, c)
    means = _Means.of(_sums(basis, sample), len(basis))
    return means.estimates(paper.ridge_solve(means.gram, means.rhs))


def sdi(sample: Sample, shards: int, c: float, clock: Clock) -> Floats:
    """Run SDI for one cell, step by step as its machines would. It gives NaN if it diverges."""
    basis = _basis(sample, c)
    pieces = (_sums(basis, shard) for shard in clock.each(sample.shards(shards)))
    head = next(pieces)
    whole, first = _Means.of(sum(pieces, head), len(basis)), _Means.of(head, len(basis))
    return _iterated(whole, first, *_schedule(len(basis), len(sample), shards))


def sdi_grid(
    sample: Sample, shardings: Sequence[int], constants: Sequence[float]
) -> dict[tuple[int, float], Floats]:
    """SDI for every number of shards and every c, from one pass over the rows.

    The iteration sees the shards only through the first one's Gram matrix and the sum of all.
    """
    n_rows, basis = len(sample), _basis(sample, max(constants))
    first_rows = {shards: Shards(n_rows, shards).start(1) for shards in shardings}
    stops = sorted({n_rows, *first_rows.values()})
    pieces = (_sums(basis, sample.rows(start, stop)) for start, stop in pairwise([0, *stops]))
    up_to = dict(zip(stops, accumulate(pieces), strict=True))
    grid = {}
    for shards, c in product(shardings, constants):
        size = paper.monomial_count(c, n_rows, sample.dim) + 1
        whole, first = (_Means.of(up_to[stop], size) for stop in (n_rows, first_rows[shards]))
        grid[shards, c] = _closed_form(whole, first, *_schedule(size, n_rows, shards))
    return grid


def _schedule(size: int, n_rows: int, shards: int) -> tuple[float, int]:
    """Return the damping α and the number of rounds T."""
    return paper.damping(size - 1, n_rows, shards), paper.sdi_rounds(size - 1, n_rows, shards)


def _iterated(whole: _Means, first: _Means, alpha: float, rounds: int) -> Floats:
    try:
        solution = damped_newton(
            lambda rows: rows @ whole.gram, whole.rhs, first.gram, first.rhs, alpha, rounds
        )
    except EstimationError:  # A study counts the failure and goes on.
        return np.full(len(whole.rhs) - 1, np.nan)
    return whole.estimates(solution.coefficients)


def _closed_form(whole: _Means, first: _Means, alpha: float, rounds: int) -> Floats:
    """Return what `_iterated` does, without its hundreds of matrix products.

    Along an eigenvector of ΨΣ̂ with eigenvalue λ, a round is b ← (1 − λ) b + z: a geometric series.
    """
    eigenvalues, vectors = eigh(whole.gram, first.gram + alpha * np.eye(len(first.gram)))
    if eigenvalues[-1] > 2:  # The series diverges, so the solver decides whether that is a failure.
        return _iterated(whole, first, alpha, rounds)
    powers = np.vander(1 - eigenvalues, rounds + 1)
    start, step = first.rhs @ vectors, whole.rhs @ vectors
    return whole.estimates((powers[:, 0] * start + powers[:, 1:].sum(axis=1) * step) @ vectors.T)


def _basis(sample: Sample, c: float) -> Basis:
    basis = variables_for(sample).monomials(paper.monomial_count(c, len(sample), sample.dim))
    if len(basis) >= sample.observed.sum():
        raise InputError(f"too few observed responses for a basis of {len(basis):,} terms")
    return basis


def _sums(basis: Basis, sample: Sample) -> Floats:
    """Return what `block_sums` does, but with a row Σ δ y V for each response."""
    size, observed = len(basis), sample.observed
    responses, missing = sample.y[:, observed], sample.x[:, ~observed]
    products = np.zeros((size + len(responses),) * 2)
    for rows, chunk in basis.chunks(sample.x[:, observed], spare=len(responses)):
        chunk[size:] = responses[:, rows]
        products += chunk @ chunk.T
    all_rows = products[0, :size] + basis.total(missing, np.ones(missing.shape[1]))
    return np.vstack([products[:, :size], all_rows])
