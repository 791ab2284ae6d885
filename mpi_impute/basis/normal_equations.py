"""The normal equations of a sieve fit, and solving them for β and γ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.basis import Basis
from mpi_impute.errors import EstimationError
from mpi_impute.table.blocks import Block, Rows

COLLINEAR = 1e-8  # the share of its sum of squares that a term must add to those before it


@dataclass(frozen=True, slots=True)
class NormalEquations:
    """Weighted sums over some rows, packed in one array so that one Reduce can add them up.

    Row k < K is Σ δ V_k V, row K is Σ δ (y − offset) V, and row K + 1 is Σ V over all rows.
    """

    packed: Floats

    @property
    def gram(self) -> Floats:
        """The paper's Λ."""
        return self.packed[:-2]

    @property
    def rhs(self) -> Floats:
        """The right-hand sides of β (the paper's z₀) and of γ."""
        return self.packed[-2:]

    @property
    def total_weight(self) -> float:
        return float(self.packed[-1, 0])

    @property
    def observed_weight(self) -> float:
        return float(self.packed[0, 0])

    def among(self, terms: Ints) -> NormalEquations:
        return NormalEquations(self.packed[[*terms, -2, -1]][:, terms])


def block_sums(basis: Basis, block: Block, offset: float) -> Floats:
    size = len(basis)
    packed = np.zeros((size + 2, size))
    observed = block.observed
    seen, unseen = block.take(observed), block.take(~observed)
    root = np.sqrt(seen.weight)
    response = root * (seen.y - offset)
    for rows, chunk in basis.chunks(seen.x, root, spare=1):
        chunk[size] = response[rows]
        packed[:-1] += (chunk @ chunk.T)[:, :size]  # NumPy makes this product one dsyrk
    packed[-1] = packed[0] + basis.total(unseen.x, unseen.weight)
    return packed


def local_sums(basis: Basis, rows: Rows, offset: float) -> NormalEquations:
    return NormalEquations(
        rows.sum(lambda block: block_sums(basis, block, offset), "building Gram matrices")
    )


def imputed_mean(rhs: Floats, observed_total: Floats, beta: Floats) -> float:
    """The mean of δy + (1 − δ)Vᵀβ, from the targets and Σ δ V."""
    return float((rhs[0, 0] + (rhs[1] - observed_total) @ beta) / rhs[1, 0])


def leverage(terms: Floats, solved: Floats) -> Floats:
    """Return each row's leverage h = w VᵀG⁻¹V, the diagonal of the hat matrix.

    `terms` holds √w V as (terms, rows), and `solved` is G⁻¹ @ terms. A caller that divides by
    1 − h must cap h below 1 itself.
    """
    return np.einsum("ki,ki->i", solved, terms)


@dataclass(frozen=True, slots=True)
class CholeskySolver:
    """A Gram matrix's inverse on the terms that are not collinear with earlier ones."""

    kept: Ints
    scale: Floats
    factor: Floats

    @classmethod
    def of(cls, gram: Floats, among: Ints | None = None) -> CholeskySolver:
        diagonal = np.diag(gram)
        kept = np.arange(len(gram)) if among is None else among
        kept = kept[diagonal[kept] > 0]
        # A faint ridge lets Cholesky run on through collinear terms, whose pivots stay tiny.
        for ridge in 1e-13, 1e-11, 1e-9, 1e-7:
            while True:
                scale = diagonal[kept] ** -0.5
                scaled = gram[np.ix_(kept, kept)] * scale * scale[:, None]
                scaled[np.diag_indices(len(kept))] += ridge
                factor, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
                if failed:
                    break
                independent = np.diag(factor) ** 2 > max(COLLINEAR, 10 * ridge)
                if independent.all():
                    return cls(kept, scale, factor)
                kept = kept[independent]
        raise EstimationError("the Gram matrix of the basis cannot be factored")

    def __call__(self, vectors: Floats) -> Floats:
        """The inverse times each row of `vectors`; 0 for the terms left out."""
        scaled = (vectors[:, self.kept] * self.scale).T
        solution = np.zeros(vectors.shape)
        solved = cho_solve((self.factor, True), scaled, check_finite=False)
        solution[:, self.kept] = solved.T * self.scale
        return solution


@dataclass(frozen=True, slots=True)
class Sieve:
    """A basis, and what a sample says of it."""

    basis: Basis
    offset: float
    sample_sums: NormalEquations | None = None  # on the root; scaled up to the whole table
    std_error: float = 0.0  # roughly, of the estimate
    residual_bias: float | None = None  # as seen on held-out rows, in standard errors
    # Of the learnt terms that the basis holds folded up: their mean leverage, and SDI's rounds.
    leverage: float = 0.0
    rounds: int = 0

    def sample_coefficients(self) -> Floats:
        assert self.sample_sums is not None
        return CholeskySolver.of(self.sample_sums.gram)(self.sample_sums.rhs)

    def preconditioner(self, diagonal: Floats, is_trusted: bool = False) -> CholeskySolver:
        """The inverse of the sample's Gram matrix, given the whole table's diagonal.

        A term that the sample all but missed, such as a rare level, has its diagonal made good.
        Where a step is to be taken on trust, so has any that it could overshoot.
        """
        assert self.sample_sums is not None
        gram = self.sample_sums.gram
        missed = np.diag(gram) < diagonal / (1.5 if is_trusted else 10)
        return CholeskySolver.of(gram + np.diag(np.where(missed, diagonal - np.diag(gram), 0.0)))
