"""Rows that are not independent: the design effect of clusters, and rows that are copies."""

from __future__ import annotations

from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.table.blocks import Block

_MIN_Z_SCORE = 2.5  # A design effect counts only beyond this many of its standard errors.
_MIN_PAIRS = 50  # Fewer pairs of rows with equal covariates are no evidence of copying.
# A test of the pairs has no power unless unrelated pairs would differ this often.
_MIN_DISAGREEMENTS = 10
# Copies may disagree at most this fraction as often as unrelated rows do.
_MAX_RELATIVE_DISAGREEMENT = 0.1


def excess_variance(scores: Floats, cluster: Ints) -> Floats:
    """Return the design effect less 1 for the sum of each row of `scores`, shrunk towards 0.

    With centred scores u, the design effect is Σ_clusters (Σ u)² / Σ u². If the rows are
    independent, it has mean 1 and a standard error of about √(2 / clusters), some multiple of which
    is subtracted.
    """
    order = np.argsort(cluster, kind="stable")
    starts = np.flatnonzero(np.append(True, cluster[order][1:] != cluster[order][:-1]))
    scores = scores - scores.mean(axis=-1, keepdims=True)
    totals = np.add.reduceat(scores.take(order, axis=-1), starts, axis=-1)
    effects = np.vecdot(totals, totals) / (np.vecdot(scores, scores) + 1e-300)
    return np.maximum(effects - 1 - _MIN_Z_SCORE * sqrt(2 / len(starts)), 0.0)


def copies_as_clusters(rows: Block) -> Block:
    """Make a cluster of each set of rows with equal covariates, unless the rows have clusters."""
    return rows if rows.cluster is not None else replace(rows, cluster=_covariate_keys(rows))


def mean_copies(rows: Block) -> float:
    """Return how many other rows have a row's covariates, on average over the rows."""
    counts = np.unique(_covariate_keys(rows), return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / len(rows)


class Repeats(NamedTuple):
    """In what rows with equal covariates agree, far more often than unrelated rows do."""

    in_missingness: bool = False  # They are then one unit, such as the visits of a person.
    in_response: bool = False  # If they agree in this as well, they are copies.


def find_repeats(rows: Block) -> Repeats:
    keys = _covariate_keys(rows)
    order = np.argsort(keys, kind="stable")
    is_pair = keys[order[1:]] == keys[order[:-1]]
    if is_pair.sum() < _MIN_PAIRS:
        return Repeats()
    first, second = (rows.y[places[is_pair]] for places in (order[1:], order[:-1]))
    if not _agree(np.isnan(first), np.isnan(second)):
        return Repeats()
    observed = ~np.isnan(first + second)
    return Repeats(True, _agree(first[observed], second[observed]))


def _agree(one: Floats | Mask, other: Floats | Mask) -> bool:
    # Rolling one side pairs each row with an unrelated one.
    baseline = np.count_nonzero(one != np.roll(other, len(other) // 2))
    is_close = np.count_nonzero(one != other) <= _MAX_RELATIVE_DISAGREEMENT * baseline
    return bool(baseline >= _MIN_DISAGREEMENTS and is_close)


def _covariate_keys(rows: Block) -> Ints:
    keys = np.zeros(len(rows), np.int64)
    for column in rows.x:
        # A shift and an odd multiplier mix the bits of each covariate into the hash.
        keys = (keys ^ (keys >> 29)) * np.int64(0x5851F42D4C957F2D) + column.view(np.int64)
    return keys
