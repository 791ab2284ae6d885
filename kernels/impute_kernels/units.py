"""The activation function of a small network, and the optimisers' updates."""

from typing import Any

import numpy as np

from impute_kernels.compiling import inline, strict_jit
from impute_kernels.matmul import matmul

_SMOOTHING = 0.3  # the width over which the activation turns from flat to rising
# Muon's iteration is X ← (a + b XXᵀ + c (XXᵀ)²) X, with its authors' coefficients.
_NEWTON_SCHULZ_A, _NEWTON_SCHULZ_B, _NEWTON_SCHULZ_C = 3.4445, -4.775, 2.0315
_NEWTON_SCHULZ_STEPS = 4


@inline
def _activation(z: Any) -> tuple[Any, Any]:
    """Return the activation z (1 + z / √(z² + s²)) / 2, and its derivative.

    It is a smooth rectifier like GELU, but needs only a square root, which every processor rounds
    alike. Being smooth it follows curves with few units, while large weights still make kinks.
    """
    half, soft = np.float32(0.5), np.float32(_SMOOTHING * _SMOOTHING)
    root = np.float32(1.0) / np.sqrt(soft + z * z)
    step = half + half * z * root
    return z * step, step + half * soft * z * root * root * root


@strict_jit
def activate(units: Any, biases: Any) -> None:
    """Add each unit's bias and apply the activation, in place. `units` is (units, rows)."""
    for k in range(units.shape[0]):
        unit, bias = units[k], biases[k, 0]
        for i in range(len(unit)):
            unit[i] = _activation(unit[i] + bias)[0]


@strict_jit
def activate_with_derivatives(units: Any, biases: Any, derivatives: Any) -> None:
    """Do `activate`, and store the activation's derivatives for backpropagation."""
    for k in range(units.shape[0]):
        unit, derivative, bias = units[k], derivatives[k], biases[k, 0]
        for i in range(len(unit)):
            unit[i], derivative[i] = _activation(unit[i] + bias)


@strict_jit
def add_embedding_gradients(errors: Any, places: Any, sums: Any) -> None:
    """Add the gradients `errors`, (features × width, rows), to the sums of the rows' levels."""
    width = sums.shape[1]
    for source in range(places.shape[0]):
        for i in range(places.shape[1]):
            for k in range(width):
                sums[places[source, i], k] += errors[source * width + k, i]


@strict_jit
def adam(weights: Any, gradient: Any, mean: Any, square: Any, rate: float) -> None:
    """Take a step of Adam (Kingma and Ba, 2015) with β = (0.9, 0.99) and no bias correction."""
    for i in range(weights.size):
        mean[i] += np.float32(0.1) * (gradient[i] - mean[i])
        square[i] += np.float32(0.01) * (gradient[i] * gradient[i] - square[i])
        weights[i] -= np.float32(rate) * mean[i] / (np.sqrt(square[i]) + np.float32(1e-10))


@strict_jit
def muon(weights: Any, gradient: Any, mean: Any, rate: float, decay: float) -> None:
    """Take a step of Muon (Jordan and others, 2024) on a matrix, with decoupled weight decay.

    The step is Nesterov momentum of 0.9, with its singular values brought near 1 by Newton–Schulz
    iterations, so that weak directions move as far as strong ones.
    """
    step, flat = np.empty_like(weights), weights.ravel()
    steps, gradients, means = step.ravel(), gradient.ravel(), mean.ravel()
    for i in range(flat.size):
        means[i] += np.float32(0.1) * (gradients[i] - means[i])
        steps[i] = np.float32(0.1) * gradients[i] + np.float32(0.9) * means[i]
    size = np.float32(1e-30)
    for i in range(flat.size):
        size += steps[i] * steps[i]
    for i in range(flat.size):
        steps[i] /= np.sqrt(size)
    a, b = np.float32(_NEWTON_SCHULZ_A), np.float32(_NEWTON_SCHULZ_B)
    c = np.float32(_NEWTON_SCHULZ_C)
    is_tall = step.shape[0] > step.shape[1]
    for _ in range(_NEWTON_SCHULZ_STEPS):
        square = matmul(step.T, step) if is_tall else matmul(step, step.T)
        factor = matmul(square, square)
        for i in range(len(factor)):
            for j in range(len(factor)):
                factor[i, j] = c * factor[i, j] + b * square[i, j]
            factor[i, i] += a
        step = matmul(step, factor) if is_tall else matmul(factor, step)
    steps = step.ravel()
    for i in range(flat.size):
        flat[i] -= np.float32(rate) * (steps[i] + np.float32(decay) * flat[i])
