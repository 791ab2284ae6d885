"""Sums and least squares within each of many groups, whose rows come in any order."""

from typing import Any

import numpy as np

from impute_kernels.compiling import jit


@jit
def add_outer_products(terms: Any, groups: Any, weight: Any, grams: Any) -> None:
    """Add weight · u uᵀ to the lower triangle of `grams[slot]`, for each row u of `terms`."""
    for row in range(terms.shape[0]):
        u, gram = terms[row], grams[groups[row]]
        for i in range(u.size):
            scaled, line = weight[row] * u[i], gram[i]
            for j in range(i + 1):
                line[j] += scaled * u[j]


@jit
def fill_squared_norms(terms: Any, groups: Any, triangles: Any, out: Any) -> None:
    """Set `out` to |T u|² for each row u of `terms`, with T = `triangles[slot]`, a lower one."""
    for row in range(terms.shape[0]):
        u, triangle, total = terms[row], triangles[groups[row]], 0.0
        for i in range(u.size):
            line, product = triangle[i], 0.0
            for j in range(i + 1):
                product += line[j] * u[j]
            total += product * product
        out[row] = total


@jit
def add_moments(values: Any, centre: float, weights: Any, sums: Any) -> float:
    """Add Σ weight · (value − centre) to `sums`, for each of three sets of weights.

    Returns the sum of squares about the centre, under the first set.
    """
    first = second = third = squares = 0.0
    for row in range(values.size):
        value = values[row] - centre
        first += weights[0, row] * value
        second += weights[1, row] * value
        third += weights[2, row] * value
        squares += weights[0, row] * value * value
    sums[0] += first
    sums[1] += second
    sums[2] += third
    return squares


@jit
def add_by_level(codes: Any, weights: Any, sums: Any) -> None:
    """Add each row's three weights to `sums[code]`."""
    for row in range(codes.size):
        line = sums[int(codes[row])]
        line[0] += weights[0, row]
        line[1] += weights[1, row]
        line[2] += weights[2, row]


@jit
def add_by_domain(values: Any, domain: Any, weight: Any, totals: Any) -> None:
    """Add weight · `values[k]` to `totals[k, domain]`, for each row of the table."""
    for k in range(values.shape[0]):
        line, total = values[k], totals[k]
        for row in range(weight.size):
            total[domain[row]] += weight[row] * line[row]


@jit
def mean_cross_products(groups: Any, count: int, first: Any, second: Any, weight: Any) -> Any:
    """Return, for each group, its weight times the U-statistic Σ aᵢ bⱼ / Σ wᵢ wⱼ over i ≠ j.

    a and b are `first` and `second`, which come multiplied by the weights w. A group of fewer than
    two rows gives 0.
    """
    sums = np.zeros((count, 5))  # Σ a, Σ b, Σ w, and over the pairs so far Σ aᵢ bⱼ and Σ wᵢ wⱼ
    for row in range(groups.size):
        own, a, b, w = sums[groups[row]], first[row], second[row], weight[row]
        own[3] += a * own[1] + b * own[0]
        own[4] += 2 * w * own[2]
        own[0] += a
        own[1] += b
        own[2] += w
    means = np.zeros(count)
    for group in range(count):
        if sums[group, 4] > 0:
            means[group] = sums[group, 2] * sums[group, 3] / sums[group, 4]
    return means
