"""Iterative solvers for G β = rhs, which need only products with G.

G is a sum over the ranks, so each product is one round of communication. The two rows of `rhs` are
solved together, for β and γ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mpi_impute.arrays import Floats
from mpi_impute.errors import EstimationError
from mpi_impute.phrases import flag

# The relative residual at which conjugate gradients stop. The estimate's error is the product of
# the errors of β and γ, so this leaves it near 1e-12.
_TOLERANCE = 1e-6
# A solver that stalls above the tolerance, but below this, still counts as converged.
_STALLED_TOLERANCE = 100 * _TOLERANCE
# A right-hand side that is solved to this adds no further direction, which would be mere rounding.
_SOLVED_TOLERANCE = _TOLERANCE / 100
_MAX_ROUNDS = 2_000
# An unverified last step may move the total by this fraction of what is `negligible`.
_MAX_UNVERIFIED_STEP = 0.15
# A direction is new if it keeps this fraction of its squared norm after orthogonalisation.
_MIN_NEW_FRACTION = 1e-8
# The paper's iteration runs a set number of rounds, and is reported if it ends above this residual.
_PAPER_TOLERANCE = 1e-3
_MAX_GROWTH = 1e30  # A diverging iteration is stopped here, long before anything overflows.

Multiply = Callable[[Floats], Floats]


@dataclass(frozen=True, slots=True)
class Solution:
    coefficients: Floats
    rounds: int
    residual: float  # relative to where it started
    converged: bool


def conjugate_gradients(
    multiply: Multiply,
    rhs: Floats,
    precondition: Multiply,
    constant_product: Floats,
    guesses: Iterable[tuple[Floats, Floats]] = (),
    negligible: float = 0.0,
) -> Solution:
    """Block preconditioned conjugate gradients, for β and γ at once.

    All search directions are kept and fully reorthogonalised. The first is the constant term,
    whose product with G is `constant_product` = Σ δ V. So after any round the residuals sum to
    zero, with or without ŵ as weights, and the imputed mean, the weighted mean and the mean of the
    influence function are one number.

    The error in the response's total is r_γᵀ G⁻¹ r_β, which by Cauchy–Schwarz is at most the
    product of the residuals' G⁻¹-norms. The rounds end early once that product, with the
    preconditioner for G⁻¹, is below `negligible`.

    `guesses` are further directions, each with its product. They are the solutions on the sample
    that gave the preconditioner, which is then known to be good, and so the last preconditioned
    step is taken unverified, without a product. It could be half wrong where the sample missed a
    tail, so it must itself be small.
    """
    constant_norm = np.sqrt(constant_product[0])
    constant = np.eye(1, rhs.shape[1])
    span = _Subspace(constant / constant_norm, constant_product[None] / constant_norm)
    has_guesses = span.extend(guesses)
    initial = np.maximum((rhs * precondition(rhs)).sum(axis=1), np.finfo(float).tiny)
    rounds, is_stalled = 0, False
    while True:
        coordinates = rhs @ span.directions.T
        residuals = rhs - coordinates @ span.products
        steps = precondition(residuals)
        norms = np.sqrt(np.abs((residuals * steps).sum(axis=1)))
        relative = norms / np.sqrt(initial)
        is_negligible = bool(norms.prod() < negligible)
        if has_guesses and abs(residuals[1] @ steps[0]) > _MAX_UNVERIFIED_STEP * negligible:
            is_negligible = False
        if relative.max() <= _TOLERANCE or is_negligible or is_stalled or rounds == _MAX_ROUNDS:
            break
        steps = span.conjugated(steps[relative > _SOLVED_TOLERANCE])
        is_stalled = not span.extend(zip(steps, multiply(steps), strict=True))
        rounds += 1

    coefficients = coordinates @ span.directions
    if has_guesses and is_negligible:
        coefficients += span.conjugated(steps)
    residual = float(relative.max())
    return Solution(coefficients, rounds, residual, is_negligible or residual <= _STALLED_TOLERANCE)


@dataclass(slots=True)
class _Subspace:
    """Directions that are orthonormal under G, and their products with it."""

    directions: Floats
    products: Floats

    def conjugated(self, vectors: Floats) -> Floats:
        """Return the vectors, made orthogonal under G to every direction."""
        return vectors - vectors @ self.products.T @ self.directions

    def extend(self, pairs: Iterable[tuple[Floats, Floats]]) -> bool:
        """Add these directions, given with their products, and return whether any was new."""
        count = len(self.directions)
        for step, product in pairs:
            before = step @ product
            overlap = self.products @ step
            step = step - overlap @ self.directions
            product = product - overlap @ self.products
            norm = step @ product
            if norm > _MIN_NEW_FRACTION * abs(before):
                self.directions = np.vstack([self.directions, step / np.sqrt(norm)])
                self.products = np.vstack([self.products, product / np.sqrt(norm)])
        return len(self.directions) > count


def damped_newton(
    multiply: Multiply,
    rhs: Floats,
    first_gram: Floats,
    first_rhs: Floats,
    alpha: float,
    rounds: int,
) -> Solution:
    """The iteration of Algorithm 2: β ← β + Ψ(Γ̂ − Σ̂β), with Ψ = (Σ̃ + αI)⁻¹.

    Σ̃ is `first_gram`, and the start is Ψ · `first_rhs`; both are the first shard's means.
    `multiply` applies Σ̂ and `rhs` is Γ̂, the means over all rows.
    """
    factor = cho_factor(first_gram + alpha * np.eye(len(first_gram)))
    psi = cho_solve(factor, np.eye(len(first_gram)))
    coefficients = first_rhs @ psi
    residual_norms = []
    for _ in range(rounds):
        residuals = rhs - multiply(coefficients)
        residual_norms.append(np.linalg.norm(residuals, axis=1))
        if not (residual_norms[-1] <= _MAX_GROWTH * (residual_norms[0] + 1)).all():
            break
        coefficients = coefficients + residuals @ psi
    floor = 1e-10 * np.linalg.norm(rhs, axis=1)  # Growth below this is only rounding.
    if not (residual_norms[-1] <= np.maximum(residual_norms[0], floor)).all():
        raise EstimationError(
            "the paper's SDI iteration diverged, because the first shard does not look like the "
            f"rest (it is too small, or the rows are sorted); drop {flag('paper', True)}, or "
            f"shuffle the rows and use fewer {flag('shards')}"
        )
    residual = float(residual_norms[-1][0] / max(np.linalg.norm(rhs[0]), np.finfo(float).tiny))
    return Solution(coefficients, rounds, residual, residual <= _PAPER_TOLERANCE)
