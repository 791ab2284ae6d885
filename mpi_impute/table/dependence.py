"""Rows that are not independent: the design effect of clusters, and rows that are copies."""

from __future__ import annotations

from dataclasses import replace
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.table.blocks import Block

_BEYOND_CHANCE = 2.5  # standard deviations


def excess_variance(loads: Floats, cluster: Ints) -> Floats:
    """For the sum of each row of `loads`: the design effect less 1, and less what chance gives."""
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.append(True, cluster[order][1:] != cluster[order][:-1]))
    loads = loads - loads.mean(axis=-1, keepdims=True)
    totals = np.add.reduceat(loads.take(order, axis=-1), starts, axis=-1)
    effects = np.vecdot(totals, totals) / (np.vecdot(loads, loads) + 1e-300)
    return np.maximum(effects - 1 - _BEYOND_CHANCE * sqrt(2 / len(starts)), 0.0)


_MIN_PAIRS = 50
_BY_CHANCE = 0.1  # of the disagreement that chance would give, which copies may still show


def copy_keys(rows: Block) -> Ints | None:
    """A key that rows with the same covariates share, if such rows go missing together and have
    the same response. None if they are no more alike than a table's separate cases may be."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.x:
        keys = (keys ^ (keys >> 29)) * np.int64(0x5851F42D4C957F2D) + column.view(np.int64)
    order = np.argsort(keys, kind="stable")
    is_twin = keys[order[1:]] == keys[order[:-1]]
    if is_twin.sum() < _MIN_PAIRS:
        return None
    first, second = (rows.y[places[is_twin]] for places in (order[1:], order[:-1]))
    for one, other in (np.isnan(first), np.isnan(second)), _both_seen(first, second):
        by_chance = np.mean(one != np.roll(other, len(other) // 2)) if len(one) else 0.0
        if by_chance * len(one) < _MIN_PAIRS / 5 or np.mean(one != other) > _BY_CHANCE * by_chance:
            return None
    return keys


def _both_seen(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    seen = ~np.isnan(first + second)
    return first[seen], second[seen]


def distinct(rows: Block, keys: Ints) -> Block:
    """One row of each key, with weights that add up as before."""
    kept = rows.take(np.sort(np.unique(keys, return_index=True)[1]))
    scale = np.ones(len(kept))
    for kind in True, False:  # the pilot may have drawn the two at different rates
        own = kept.observed == kind
        scale[own] = rows.weight[rows.observed == kind].sum() / (kept.weight[own].sum() or 1.0)
    return replace(kept, weight=kept.weight * scale)
