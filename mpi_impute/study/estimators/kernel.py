"""KDI and the classical kernel estimator, for several bandwidths and responses at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.errors import InputError
from mpi_impute.estimators import paper
from mpi_impute.estimators.kernel_sums import kernel_sums
from mpi_impute.estimators.smoothers import standardise_points
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.study.estimators.clock import Clock
from mpi_impute.study.estimators.sample import Sample


def kdi(sample: Sample, shards: int, c: float, clock: Clock | None = None) -> Floats:
    """Return an estimate for each response. With one shard, this is the classical estimator."""
    return kdi_grid(sample, shards, [c], clock)[0]


def kdi_grid(
    sample: Sample, shards: int, constants: Sequence[float], clock: Clock | None = None
) -> Floats:
    """Return the estimates for each c, as (constants, responses)."""
    bandwidths = [paper.bandwidth(c, len(sample), sample.dim, shards) for c in constants]
    totals = [
        completed_total(shard, bandwidths)
        for shard in (clock or Clock()).each(sample.shards(shards))
    ]
    return np.sum(totals, axis=0) / len(sample)


def completed_total(shard: Sample, bandwidths: Sequence[float]) -> Floats:
    """Return the sum of the observed and imputed responses, as (bandwidths, responses)."""
    observed = shard.observed
    if not observed.any():
        raise InputError("a shard has no observed response")
    predictions = regress(shard, observed, ~observed, bandwidths)
    kept = inside_fences(predictions)
    kept_mean = (predictions * kept).sum(axis=-1) / np.maximum(kept.sum(axis=-1), 1)
    return shard.y.compress(observed, axis=1).sum(axis=1) + predictions.shape[-1] * kept_mean


def regress(shard: Sample, donors: Mask, queries: Mask, bandwidths: Sequence[float]) -> Floats:
    """Return Nadaraya–Watson fits as (bandwidths, responses, queries), and 0 for an empty window.

    A window that is empty stays so for the other responses and for narrower bandwidths. At the
    paper's sizes that rules out most of the work.
    """
    points = standardise_points(shard.x.copy(), Communicator())
    donor_points, query_points = points.compress(donors, axis=1), points.compress(queries, axis=1)
    responses = shard.y.compress(donors, axis=1)
    predictions = np.zeros((len(bandwidths), len(responses), query_points.shape[1]))
    nonempty = np.arange(query_points.shape[1])
    for k in np.argsort(bandwidths)[::-1]:
        scaled = donor_points / bandwidths[k]
        for prediction, values in zip(predictions[k], responses, strict=True):
            if not len(nonempty):
                return predictions
            remaining = query_points.take(nonempty, axis=1) / bandwidths[k]
            total, weight = kernel_sums(scaled, values, remaining, paper.LEGENDRE)
            found = weight != 0
            nonempty = nonempty[found]
            prediction[nonempty] = total[found] / weight[found]
    return predictions


def inside_fences(values: Floats) -> Mask:
    """Return which values lie within Tukey's fences, which are taken along the last axis."""
    if not values.size:
        return np.zeros(values.shape, dtype=np.bool_)
    below, fraction = np.divmod((values.shape[-1] - 1) * np.array([0.25, 0.75]), 1)
    ordered = np.sort(values)
    ends = [ordered.take(below.astype(int) + step, axis=-1, mode="clip") for step in (0, 1)]
    quartiles = ends[0] + fraction * (ends[1] - ends[0])
    low, high = paper.fences(quartiles[..., :1], quartiles[..., 1:])
    return (values >= low) & (values <= high)
