"""How much less the rows of a sample tell for coming in clusters."""

from __future__ import annotations

from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints

_BEYOND_CHANCE = 2.5  # standard deviations


def excess_variance(loads: Floats, cluster: Ints) -> Floats:
    """For the sum of each row of `loads`: the design effect less 1, and less what chance gives."""
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.append(True, cluster[order][1:] != cluster[order][:-1]))
    loads = loads - loads.mean(axis=-1, keepdims=True)
    totals = np.add.reduceat(loads.take(order, axis=-1), starts, axis=-1)
    effects = np.vecdot(totals, totals) / (np.vecdot(loads, loads) + 1e-300)
    return np.maximum(effects - 1 - _BEYOND_CHANCE * sqrt(2 / len(starts)), 0.0)
