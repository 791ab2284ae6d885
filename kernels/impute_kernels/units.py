"""The units of a small network, and the optimisers' updates."""

from typing import Any

import numpy as np

from impute_kernels.compiling import inline, strict_jit
from impute_kernels.matmul import matmul

_BEND = 0.3  # the width of the curve between a unit's flat side and its rising one


@inline
def _unit(z: Any) -> tuple[Any, Any]:
    """z · s(z) for a smooth step s, and its derivative. Being smooth it follows curves with few
    units; large weights make kinks."""
    half, soft = np.float32(0.5), np.float32(_BEND * _BEND)
    root = np.float32(1.0) / np.sqrt(soft + z * z)
    step = half + half * z * root
    return z * step, step + half * soft * z * root * root * root


@strict_jit
def activate(units: Any, biases: Any) -> None:
    """Add each unit's bias, and bend it."""
    for k in range(units.shape[0]):
        unit, bias = units[k], biases[k, 0]
        for i in range(len(unit)):
            unit[i] = _unit(unit[i] + bias)[0]


@strict_jit
def activate_with_slopes(units: Any, biases: Any, slopes: Any) -> None:
    for k in range(units.shape[0]):
        unit, slope, bias = units[k], slopes[k], biases[k, 0]
        for i in range(len(unit)):
            unit[i], slope[i] = _unit(unit[i] + bias)


@strict_jit
def add_by_level(errors: Any, places: Any, sums: Any) -> None:
    """Add each row's errors, a run of them for each source, to the sums of its levels."""
    width = sums.shape[1]
    for source in range(places.shape[0]):
        for i in range(places.shape[1]):
            for k in range(width):
                sums[places[source, i], k] += errors[source * width + k, i]


@strict_jit
def adam(weights: Any, gradient: Any, mean: Any, square: Any, rate: float) -> None:
    """One step of Adam (Kingma and Ba, 2015), on flat arrays."""
    for i in range(weights.size):
        mean[i] += np.float32(0.1) * (gradient[i] - mean[i])
        square[i] += np.float32(0.01) * (gradient[i] * gradient[i] - square[i])
        weights[i] -= np.float32(rate) * mean[i] / (np.sqrt(square[i]) + np.float32(1e-10))


@strict_jit
def muon(weights: Any, gradient: Any, mean: Any, rate: float, decay: float) -> None:
    """One step of Muon (Jordan and others, 2024), on a matrix: momentum, with its singular values
    brought near 1 by Newton–Schulz iterations, so that faint directions move as far as any."""
    step, flat = np.empty_like(weights), weights.ravel()
    steps, given, means = step.ravel(), gradient.ravel(), mean.ravel()
    for i in range(flat.size):
        means[i] += np.float32(0.1) * (given[i] - means[i])
        steps[i] = np.float32(0.1) * given[i] + np.float32(0.9) * means[i]
    size = np.float32(1e-30)
    for i in range(flat.size):
        size += steps[i] * steps[i]
    for i in range(flat.size):
        steps[i] /= np.sqrt(size)
    is_tall = step.shape[0] > step.shape[1]
    for _ in range(4):
        square = matmul(step.T, step) if is_tall else matmul(step, step.T)
        factor = matmul(square, square)
        for i in range(len(factor)):
            for j in range(len(factor)):
                factor[i, j] = np.float32(2.0315) * factor[i, j] - np.float32(4.775) * square[i, j]
            factor[i, i] += np.float32(3.4445)
        step = matmul(step, factor) if is_tall else matmul(factor, step)
    steps = step.ravel()
    for i in range(flat.size):
        flat[i] -= np.float32(rate) * (steps[i] + np.float32(decay) * flat[i])
