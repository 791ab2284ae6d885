"""The unknown entries of normal vectors, given the known ones.

With precision P, the unknown part u of a centred vector has mean −P_uu⁻¹ P_uk z_k and covariance
P_uu⁻¹. Each row is computed by itself, so its result does not depend on the other rows.
"""

from typing import Any

import numpy as np

from impute_kernels.compiling import inline, jit


@inline
def _factor(precision: Any, unknown: Any, count: int, lower: Any) -> None:
    """Set `lower` to the Cholesky factor of P_uu, with its diagonal entries inverted."""
    for a in range(count):
        for b in range(a + 1):
            rest = precision[unknown[a], unknown[b]]
            for k in range(b):
                rest -= lower[a, k] * lower[b, k]
            lower[a, b] = rest * lower[b, b] if b < a else 1.0 / np.sqrt(rest)


@inline
def _solve(lower: Any, count: int, rhs: Any) -> None:
    """Overwrite `rhs` with P_uu⁻¹ times it, by forward and back substitution."""
    for a in range(count):
        rest = rhs[a]
        for k in range(a):
            rest -= lower[a, k] * rhs[k]
        rhs[a] = rest * lower[a, a]
    for a in range(count - 1, -1, -1):
        rhs[a] *= lower[a, a]
        for k in range(a):
            rhs[k] -= lower[a, k] * rhs[a]


@jit
def fill_expected(z: Any, precision: Any, covariance: Any) -> None:
    """Replace each NaN in the centred rows of `z` by its conditional mean.

    Unless `covariance` is empty, the rows' conditional covariances are added to it.
    """
    width = z.shape[1]
    unknown, rhs, lower = np.empty(width, np.uint64), np.empty(width), np.empty((width, width))
    for i in range(z.shape[0]):
        count = 0
        for j in range(width):
            if np.isnan(z[i, j]):
                unknown[count], z[i, j] = j, 0.0
                count += 1
        for a in range(count):
            total = 0.0
            for j in range(width):
                total -= precision[unknown[a], j] * z[i, j]
            rhs[a] = total
        _factor(precision, unknown, count, lower)
        _solve(lower, count, rhs)
        for a in range(count):
            z[i, unknown[a]] = rhs[a]
        for a in range(count if covariance.size else 0):
            rhs[:count] = 0.0
            rhs[a] = 1.0
            _solve(lower, count, rhs)
            for b in range(count):
                covariance[unknown[a], unknown[b]] += rhs[b]
