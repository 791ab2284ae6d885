"""The constants and rules behind the tables of Wang, Su and Wang.

There are N rows, d covariates, L shards, and K monomials beside the constant. Where the printed
algorithms leave a choice open, these follow the authors' own program.
"""

from __future__ import annotations

from math import ceil, floor, log, log10, sqrt

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from mpi_impute.arrays import Floats

CANDIDATES = 0.1, 0.5, 0.9, 1.3, 1.7, 2.1  # the values of c among which DWCV chooses
_KERNEL_ORDER = 20
_RIDGE = 1e-7


def kernel_constant(dim: int) -> float:
    """Return the default c of the bandwidth. The paper uses 1.3 at d = 5, and 1.7 at d = 15."""
    return 1.3 if dim < 10 else 1.7


def sieve_constant(dim: int) -> float:
    """Return the default c of the basis size. The paper uses 0.5 at d = 5, and 0.9 at d = 15."""
    return 0.5 if dim < 10 else 0.9


def bandwidth(c: float, n_rows: float, dim: int, shards: int = 1) -> float:
    """Return h = c (max(log₁₀ L, 1) L / N)^(1/(2d + 1)), in standard deviations."""
    return float(c * (max(log10(shards), 1) * shards / n_rows) ** (1 / (2 * dim + 1)))


def monomial_count(c: float, n_rows: float, dim: int) -> int:
    """Return K = ⌈c N^(d/(2d + 1))⌉."""
    return ceil(c * n_rows ** (dim / (2 * dim + 1)))


def clipping_bound(n_rows: int) -> float:
    """Return 0.4 ln N. The sieve clips every covariate to plus or minus this."""
    return 0.4 * log(n_rows)


def damping(monomials: int, n_rows: int, shards: int) -> float:
    """Return α = 0.015 (log₁₀ K)² √(KL/N). K counts as at least 2, since 1 would give α = 0."""
    monomials = max(monomials, 2)
    return 0.015 * log10(monomials) ** 2 * sqrt(monomials * shards / n_rows)


def sdi_rounds(monomials: int, n_rows: int, shards: int) -> int:
    """Return T = ⌊30 max(log₁₀ L, 1) log₁₀(NK) / log₁₀ max(1/α, log₁₀ K)⌋, and at least 2."""
    log_size = log10(max(monomials, 2))
    rate = log10(max(1 / damping(monomials, n_rows, shards), log_size))
    return max(floor(30 * max(log10(shards), 1) * (log10(n_rows) + log_size) / rate), 2)


def ridge_solve(gram: Floats, rhs: Floats) -> Floats:
    """Return (Σ̂ + 10⁻⁷ I)⁻¹ times each row of `rhs`. Both arguments are means over the rows."""
    return np.linalg.solve(gram + _RIDGE * np.eye(len(gram)), rhs.T).T


def fences(lower_quartile: float, upper_quartile: float) -> tuple[float, float]:
    """Return Tukey's fences, which lie 1.5 interquartile ranges beyond the quartiles."""
    margin = 1.5 * (upper_quartile - lower_quartile)
    return lower_quartile - margin, upper_quartile + margin


def _legendre_kernel() -> tuple[float, ...]:
    """Return the kernel of order 20, Σ (2m + 1)/2 · P_m(0) P_m(u) over m < 20, as a `Kernel`."""
    degrees = np.arange(_KERNEL_ORDER - 1)
    at_zero = legendre.legvander(0.0, degrees[-1])[0]
    in_u = Legendre((degrees + 0.5) * at_zero).convert(kind=np.polynomial.Chebyshev)
    # The kernel is even, and Chebyshev's polynomials satisfy T_2m(u) = T_m(2u² − 1).
    in_t = np.polynomial.Chebyshev(in_u.coef[::2]).convert(kind=Polynomial)
    return tuple(in_t.coef[::-1].tolist())


LEGENDRE = _legendre_kernel()
