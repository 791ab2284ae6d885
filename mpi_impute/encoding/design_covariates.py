"""The sampling weights and the clusters as covariates.

Either may be all that records why some rows respond less: an oversampled group, or a weak school.
The response is then missing at random only given them.
"""

from __future__ import annotations

import numpy as np

from mpi_impute.arrays import Ints
from mpi_impute.encoding.inputs import Clusters, DesignInput, SamplingWeight, nested_keys
from mpi_impute.encoding.profile import Profile
from mpi_impute.table.raw_rows import RawRows
from mpi_impute.table.roles import Roles

_MAX_CLUSTERS = 2_000_000  # Every rank holds some numbers for each cluster, about 100 bytes in all.
_MAX_PIECES = 32  # The counts of so many chunks are merged at a time.


def design_inputs(raw: RawRows, roles: Roles, profile: Profile) -> list[DesignInput]:
    """Return those of the two that vary, with the clusters last. Every rank must call it."""
    found: list[DesignInput] = []
    if roles.weight_covariate is not None and profile.weights.low < profile.weights.high:
        name, summary = roles.weight_covariate, profile.weights  # It covers only the observed rows.
        found.append(SamplingWeight.of(name, summary, n_rows=summary.present, is_date=False))
    if roles.cluster_covariate:
        keys, rows, observed = _count_clusters(raw, roles)
        if 1 < len(keys) <= _MAX_CLUSTERS and rows.max() > 1:
            found.append(Clusters(roles.cluster_covariate, keys, rows, observed))
    return found


def _count_clusters(raw: RawRows, roles: Roles) -> Ints:
    """Return each cluster's key, its rows and its observed rows. Counting stops past the limit."""
    pieces: list[Ints] = [np.empty((3, 0), np.int64)]
    for chunk in raw.chunks([*roles.special, *roles.cluster_covariate], "counting clusters"):
        if pieces[0].shape[1] > _MAX_CLUSTERS:
            break
        observed = ~np.isnan(chunk.response(roles.response, roles.observed))
        counted = np.ones(len(observed), bool)
        if roles.weights is not None:
            counted = chunk.numbers(roles.weights) > 0
        keys = nested_keys(chunk, roles.cluster_covariate)
        pieces.append(_merged(np.array([keys, counted, observed]).compress(counted, axis=1)))
        if len(pieces) > _MAX_PIECES:
            pieces = [_merged(*pieces)]
    return raw.comm.allreduce_by(_merged(*pieces), _merged)


def _merged(*pieces: Ints) -> Ints:
    keys, *counts = np.hstack(pieces)
    distinct, codes = np.unique(keys, return_inverse=True)
    sums = (np.bincount(codes, own, len(distinct)).astype(np.int64) for own in counts)
    return np.array([distinct, *sums])
