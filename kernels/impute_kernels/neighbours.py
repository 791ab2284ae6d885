"""Averages over each row's nearest neighbours, by brute force in vector instructions."""

from typing import Any

import numpy as np

from impute_kernels.compiling import jit

_FAR = np.float32(1e9)  # This distance keeps a donor out of every neighbourhood.


@jit
def fill_neighbour_means(
    queries: Any,
    query_units: Any,
    multipliers: Any,
    donors: Any,
    donor_units: Any,
    sums: Any,
    counts: Any,
    out: Any,
    influence: Any,
) -> None:
    """For each count k and each query, average a value over about the k nearest donors.

    To `influence` it adds the derivative of Σ multiplier · mean by each donor's weighted value.

    Points are (coordinates, rows) in single precision. `sums` holds each donor's weighted value
    and its weight. A donor of the query's own unit is left out. The kernel is Epanechnikov's.
    Sorting is avoided: the donors are dealt into k groups, and the mean of the groups' smallest
    squared distances serves as the squared bandwidth.
    """
    n_donors = donors.shape[1]
    values, weights = sums[0], sums[1]
    distances = np.empty(n_donors, np.float32)
    nearest = np.empty(counts.max(), np.float32)
    for j in range(queries.shape[1]):
        for i in range(n_donors):
            distances[i] = _FAR if donor_units[i] == query_units[j] else np.float32(0)
        for axis in range(donors.shape[0]):
            along, centre = donors[axis], queries[axis, j]
            for i in range(n_donors):
                distances[i] += (along[i] - centre) * (along[i] - centre)
        for scale, k in enumerate(counts):
            nearest[:k] = _FAR
            for first in range(0, n_donors - k + 1, k):
                dealt = distances[first : first + k]
                for group in range(k):
                    is_nearer = dealt[group] < nearest[group]
                    nearest[group] = dealt[group] if is_nearer else nearest[group]
            # The small margin admits donors at distance 0, as where all coordinates are discrete.
            bandwidth = nearest[:k].sum() / np.float32(k) + np.float32(1e-4)
            total = mass = np.float32(0)
            for i in range(n_donors):
                closeness = bandwidth - distances[i]
                closeness = closeness if closeness > 0 else np.float32(0)
                total += closeness * values[i]
                mass += closeness * weights[i]
            if mass <= 0:
                out[scale, j] = 0.0
                continue
            out[scale, j] = total / mass
            factor, own = multipliers[j] / mass, influence[scale]
            for i in range(n_donors):
                closeness = bandwidth - distances[i]
                own[i] += factor * (closeness if closeness > 0 else np.float32(0))
