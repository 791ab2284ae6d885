"""Sums and least squares within each of many groups, whose rows come in any order."""

from typing import Any

import numpy as np

from impute_kernels.compiling import jit


@jit
def add_outer_products(terms: Any, slot: Any, weight: Any, grams: Any) -> None:
    """Add weight · u uᵀ to the lower triangle of `grams[slot]`, for each row u of `terms`."""
    for row in range(terms.shape[0]):
        u, gram = terms[row], grams[slot[row]]
        for i in range(u.size):
            scaled, line = weight[row] * u[i], gram[i]
            for j in range(i + 1):
                line[j] += scaled * u[j]


@jit
def fill_squared_norms(terms: Any, slot: Any, triangles: Any, out: Any) -> None:
    """|T u|² for each row u of `terms`, with T the lower triangular matrix `triangles[slot]`."""
    for row in range(terms.shape[0]):
        u, triangle, total = terms[row], triangles[slot[row]], 0.0
        for i in range(u.size):
            line, product = triangle[i], 0.0
            for j in range(i + 1):
                product += line[j] * u[j]
            total += product * product
        out[row] = total


@jit
def add_moments(values: Any, centre: float, loads: Any, sums: Any) -> float:
    """Add Σ load · (value − centre) to `sums`, for each of three loads.

    Returns the sum of squares about the centre, under the first load.
    """
    first = second = third = squares = 0.0
    for row in range(values.size):
        value = values[row] - centre
        first += loads[0, row] * value
        second += loads[1, row] * value
        third += loads[2, row] * value
        squares += loads[0, row] * value * value
    sums[0] += first
    sums[1] += second
    sums[2] += third
    return squares


@jit
def add_by_level(codes: Any, loads: Any, sums: Any) -> None:
    """Add each row's three loads to `sums[code]`."""
    for row in range(codes.size):
        line = sums[int(codes[row])]
        line[0] += loads[0, row]
        line[1] += loads[1, row]
        line[2] += loads[2, row]


@jit
def add_by_domain(values: Any, domain: Any, weight: Any, totals: Any) -> None:
    """Add weight · `values[k]` to `totals[k, domain]`, for each row of the table."""
    for k in range(values.shape[0]):
        line, total = values[k], totals[k]
        for row in range(weight.size):
            total[domain[row]] += weight[row] * line[row]


@jit
def mean_cross_products(slot: Any, count: int, first: Any, second: Any, weight: Any) -> Any:
    """For each group, its weight times the weighted mean of one row's `first` by another row's
    `second`; 0 if it has no two rows. Both come multiplied by their rows' weights."""
    sums = np.zeros((count, 5))  # of the three inputs; and over pairs, of products and weights
    for row in range(slot.size):
        own, a, b, w = sums[slot[row]], first[row], second[row], weight[row]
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
