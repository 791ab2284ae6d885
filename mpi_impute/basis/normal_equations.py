"""The normal equations G β = Σ δ (y − offset) V and G γ = Σ V, where G = Σ δ V Vᵀ.

The first is least squares on the observed rows. The second makes the weights ŵ = Vᵀγ balance every
term: Σ δ ŵ V = Σ V. All sums are weighted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.basis import Basis
from mpi_impute.errors import EstimationError
from mpi_impute.table.blocks import Block, Rows

COLLINEAR = 1e-8  # A term is dropped if 1 − R² on the earlier terms is below this.
# A faint ridge lets Cholesky continue past collinear terms, whose pivots stay tiny. The next is
# tried if rounding makes it fail all the same.
_RIDGES = 1e-13, 1e-11, 1e-9, 1e-7
# A sample has missed a term if its diagonal entry is this many times too small.
_MAX_SHORTFALL = 10
# An unchecked step needs a limit below 2, from where it would overshoot by the whole error.
_MAX_TRUSTED_SHORTFALL = 1.5


@dataclass(frozen=True, slots=True)
class NormalEquations:
    """Weighted sums over some rows, packed in one array so that one Reduce can add them up.

    Row k < K is Σ δ V_k V, row K is Σ δ (y − offset) V, and row K + 1 is Σ V over all rows.
    """

    packed: Floats

    @property
    def gram(self) -> Floats:
        """The Gram matrix G, which the paper calls Λ."""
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
        """Return the equations of a subset of the terms."""
        return NormalEquations(self.packed[[*terms, -2, -1]][:, terms])


def block_sums(basis: Basis, block: Block, offset: float) -> Floats:
    """Return `NormalEquations.packed` for one block."""
    size = len(basis)
    packed = np.zeros((size + 2, size))
    observed = block.observed
    seen, unseen = block.take(observed), block.take(~observed)
    root = np.sqrt(seen.weight)
    response = root * (seen.y - offset)
    for rows, chunk in basis.chunks(seen.x, root, spare=1):
        chunk[size] = response[rows]
        packed[:-1] += (chunk @ chunk.T)[:, :size]  # NumPy does this product as one dsyrk.
    packed[-1] = packed[0] + basis.total(unseen.x, unseen.weight)
    return packed


def local_sums(basis: Basis, rows: Rows, offset: float) -> NormalEquations:
    """Return the equations of this rank's rows, before any Reduce."""
    return NormalEquations(
        rows.sum(lambda block: block_sums(basis, block, offset), "building Gram matrices")
    )


def imputed_mean(rhs: Floats, observed_total: Floats, beta: Floats) -> float:
    """Return the mean of δy + (1 − δ)Vᵀβ, from the right-hand sides and Σ δ V."""
    return float((rhs[0, 0] + (rhs[1] - observed_total) @ beta) / rhs[1, 0])


def leverage(terms: Floats, solved: Floats) -> Floats:
    """Return each row's leverage h = w VᵀG⁻¹V, the diagonal of the hat matrix.

    `terms` holds √w V as (terms, rows), and `solved` is G⁻¹ @ terms. A caller that divides by
    1 − h must cap h below 1 itself.
    """
    return np.einsum("ki,ki->i", solved, terms)


@dataclass(frozen=True, slots=True)
class CholeskySolver:
    """Solves with a Gram matrix, on the terms that are not collinear with earlier ones."""

    kept: Ints
    scale: Floats
    factor: Floats

    @classmethod
    def of(cls, gram: Floats, among: Ints | None = None) -> CholeskySolver:
        """Scale the matrix to a unit diagonal, and factor it. `among` restricts the terms."""
        diagonal = np.diag(gram)
        kept = np.arange(len(gram)) if among is None else among
        kept = kept[diagonal[kept] > 0]
        for ridge in _RIDGES:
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
        """Return G⁻¹ times each row of `vectors`, with 0 for the terms that were dropped."""
        scaled = (vectors[:, self.kept] * self.scale).T
        solution = np.zeros(vectors.shape)
        solved = cho_solve((self.factor, True), scaled, check_finite=False)
        solution[:, self.kept] = solved.T * self.scale
        return solution


@dataclass(frozen=True, slots=True)
class Sieve:
    """A chosen basis, with what the training sample has shown about its fit."""

    basis: Basis
    offset: float
    sample_sums: NormalEquations | None = None  # The root has these, scaled up to the table.
    std_error: float = 0.0  # This is a rough standard error of the estimate.
    error_ratio: float = 1.0  # This is its ratio to that of the complete cases' mean.
    design_effect: float = 1.0  # Clusters multiply its square by about this much.
    residual_bias: float | None = None  # Held-out rows show this bias, in standard errors.
    # The learners' many terms enter the basis as two sums. These are those terms' mean leverage,
    # and the rounds of SDI that fitting them took.
    leverage: float = 0.0
    rounds: int = 0

    def sample_coefficients(self) -> Floats:
        assert self.sample_sums is not None
        return CholeskySolver.of(self.sample_sums.gram)(self.sample_sums.rhs)

    def preconditioner(self, diagonal: Floats, is_trusted: bool = False) -> CholeskySolver:
        """Factor the sample's Gram matrix, given the diagonal of the whole table's.

        A term that the sample nearly missed, such as a rare level, takes the table's diagonal
        entry. With `is_trusted`, a step will go unchecked, so any term that it could overshoot does
        too.
        """
        assert self.sample_sums is not None
        gram = self.sample_sums.gram
        shortfall = _MAX_TRUSTED_SHORTFALL if is_trusted else _MAX_SHORTFALL
        missed = np.diag(gram) < diagonal / shortfall
        return CholeskySolver.of(gram + np.diag(np.where(missed, diagonal - np.diag(gram), 0.0)))
