"""Solving Λβ = z when Λ is a sum over the ranks and only K-vectors may travel."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mpi_impute.arrays import Floats
from mpi_impute.errors import EstimationError
from mpi_impute.phrases import flag

# The estimate's error is the product of those of β and γ, so this leaves it about 1e-12.
_TOLERANCE = 1e-6
_MAX_ROUNDS = 2_000
_TRUSTED_SHARE = 0.15  # of what is negligible, by which a step on trust may move the total
Multiply = Callable[[Floats], Floats]


@dataclass(frozen=True, slots=True)
class Solution:
    coefficients: Floats
    rounds: int
    residual: float  # relative to where it started
    converged: bool


def conjugate_gradients(
    multiply: Multiply,
    targets: Floats,
    precondition: Multiply,
    constant_product: Floats,
    guesses: Iterable[tuple[Floats, Floats]] = (),
    negligible: float = 0.0,
) -> Solution:
    """Block conjugate gradients, for β and γ at once.

    The directions are kept and fully re-orthogonalised, and the first is the constant term, whose
    product Σ δ V is given. So after any round the residuals sum to zero, with or without ŵ as
    weights, and the imputed mean, the weighted mean and the mean of ψ are one number.

    `guesses` are further directions with their products. The rounds end early once they could
    change the response's total by no more than is `negligible`. Guesses come from the sample that
    preconditions, so it is good: their last step is then taken on trust, which needs no product.
    That step may be half wrong where the sample missed a tail, so it must itself be slight.
    """
    root = np.sqrt(constant_product[0])
    span = _Span(np.eye(1, targets.shape[1]) / root, constant_product[None] / root)
    is_trusted = span.extend(guesses)
    start = np.maximum((targets * precondition(targets)).sum(axis=1), np.finfo(float).tiny)
    rounds, stalled = 0, False
    while True:
        weights = targets @ span.directions.T
        residuals = targets - weights @ span.products
        steps = precondition(residuals)
        norms = np.sqrt(np.abs((residuals * steps).sum(axis=1)))
        left, is_enough = norms / np.sqrt(start), bool(norms.prod() < negligible)
        if is_trusted and abs(residuals[1] @ steps[0]) > _TRUSTED_SHARE * negligible:
            is_enough = False
        if left.max() <= _TOLERANCE or is_enough or stalled or rounds == _MAX_ROUNDS:
            residual = float(left.max())
            converged = is_enough or residual <= 100 * _TOLERANCE
            last = steps - steps @ span.products.T @ span.directions
            coefficients = weights @ span.directions + (is_trusted and is_enough) * last
            return Solution(coefficients, rounds, residual, converged)
        steps = steps[left > _TOLERANCE / 100]
        steps -= steps @ span.products.T @ span.directions
        rounds, stalled = rounds + 1, not span.extend(zip(steps, multiply(steps), strict=True))


@dataclass(slots=True)
class _Span:
    """Directions that are orthonormal under Λ, and their products with it."""

    directions: Floats
    products: Floats

    def extend(self, pairs: Iterable[tuple[Floats, Floats]]) -> bool:
        """Whether any of these directions was new."""
        count = len(self.directions)
        for step, product in pairs:
            before = step @ product
            overlap = self.products @ step
            step, product = step - overlap @ self.directions, product - overlap @ self.products
            if (norm := step @ product) > 1e-8 * abs(before):
                self.directions = np.vstack([self.directions, step / np.sqrt(norm)])
                self.products = np.vstack([self.products, product / np.sqrt(norm)])
        return len(self.directions) > count


def damped_newton(
    multiply: Multiply,
    targets: Floats,
    first_gram: Floats,
    first_targets: Floats,
    alpha: float,
    rounds: int,
) -> Solution:
    """The iteration of Algorithm 2: β ← β + Ψ(Γ̂ − Σ̂β), with Ψ = (Σ̃ + αI)⁻¹.

    Σ̃ is `first_gram`, and the start is Ψ · `first_targets`; both are the first shard's means.
    `multiply` applies Σ̂ and `targets` is Γ̂, the means over all rows.
    """
    factor = cho_factor(first_gram + alpha * np.eye(len(first_gram)))
    psi = cho_solve(factor, np.eye(len(first_gram)))
    coefficients = first_targets @ psi
    sizes = []
    for _ in range(rounds):
        residuals = targets - multiply(coefficients)
        sizes.append(np.linalg.norm(residuals, axis=1))
        if not (sizes[-1] <= 1e30 * (sizes[0] + 1)).all():
            break  # long before anything overflows
        coefficients = coefficients + residuals @ psi
    floor = 1e-10 * np.linalg.norm(targets, axis=1)
    if not (sizes[-1] <= np.maximum(sizes[0], floor)).all():
        raise EstimationError(
            "the paper's SDI iteration diverged, because the first shard does not look like the "
            f"rest (it is too small, or the rows are sorted); drop {flag('paper', True)}, or "
            f"shuffle the rows and use fewer {flag('shards')}"
        )
    residual = float(sizes[-1][0] / max(np.linalg.norm(targets[0]), np.finfo(float).tiny))
    return Solution(coefficients, rounds, residual, residual <= 1e-3)
