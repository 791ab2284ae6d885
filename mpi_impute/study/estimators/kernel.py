"""KDI and the classical kernel estimator. Each returns one estimate for each response."""

from __future__ import annotations

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.methods import paper
from mpi_impute.methods.bases.basis import Model
from mpi_impute.methods.bases.fixed import standardised
from mpi_impute.methods.smoothers import PaperSmoother
from mpi_impute.parallel.team import Team
from mpi_impute.study.estimators.clock import Clock
from mpi_impute.study.estimators.sample import Sample

_SCALING_ROWS = 1_000  # any scaling will do, since each shard is scaled again by its own spreads


def smoother_for(sample: Sample) -> PaperSmoother:
    head = sample.rows(0, _SCALING_ROWS)
    variables = standardised(sample.inputs, head.x)
    return PaperSmoother(variables, Model(variables.monomials(0), np.zeros((2, 1)), 0.0))


def kdi(sample: Sample, shards: int, c: float, clock: Clock | None = None) -> Floats:
    """With one shard, this is the classical estimator."""
    return smoothed_mean(sample, shards, paper.bandwidth(c, len(sample), sample.dim, shards), clock)


def smoothed_mean(
    sample: Sample, shards: int, bandwidth: float, clock: Clock | None = None
) -> Floats:
    smoother, team = smoother_for(sample), Team()
    sums = np.zeros((len(sample.y), smoother.n_sums))
    for blocks in (clock or Clock()).each(sample.shards(shards)):
        sums += [smoother.smooth(block, bandwidth, team, is_shard=True).sums for block in blocks]
    return np.array([smoother.mean(own, len(sample)) for own in sums])
