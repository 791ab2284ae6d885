"""The two sweeps over a sample that evaluate candidate terms.

A sweep is a function of one block of rows whose results add up, over blocks and then by one Reduce
over ranks. `selection` defines the orthogonalised candidate u and its scores s₁ and s₂.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Term
from mpi_impute.nuisance.search.sample_fit import SampleFit, Trial
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class CrossProducts:
    """What each candidate c would add to the normal equations. The last axis runs over them."""

    with_basis: Floats  # Σ δ V c
    squares: Floats  # Σ δ c²
    rhs: Floats  # Σ δ (y − offset) c, and Σ c over all rows

    @classmethod
    def over(cls, fit: SampleFit, terms: Sequence[Term]) -> CrossProducts:
        """Sum over the fit's current sample."""
        packed = fit.sum(partial(_cross_products, fit.trial(terms)))
        return cls(packed[:-3], packed[-3], packed[-2:])


def _cross_products(trial: Trial, block: Block) -> Floats:
    """Return one block's `CrossProducts`, with the fields stacked in order."""
    size = trial.size
    sums = np.zeros((size + 3, len(trial.basis) - size))
    observed, missing = block.take(block.observed), block.take(~block.observed)
    root_weight = np.sqrt(observed.weight)
    for rows, chunk in trial.basis.chunks(observed.x, root_weight):
        candidates = chunk[size:]
        sums[:size] += chunk[:size] @ candidates.T
        sums[size] += np.vecdot(candidates, candidates)
        sums[-2] += candidates @ (root_weight[rows] * (observed.y[rows] - trial.offset))
    # The first term of the basis is the constant, so row 0 is the total over the observed rows.
    sums[-1] = sums[0] + trial.basis.total(missing.x, missing.weight)[size:]
    return sums


@dataclass(frozen=True, slots=True)
class ScoreVariances:
    """Sums of squares of the orthogonalised finalists u. The last axis runs over them."""

    sandwich: Floats  # Σ r² u² for each residual r: White's estimates of var s₁ and var s₂
    model_based: Floats  # Σ |ŵ − 1| u², which is var s₂ if ŵ = 1/π, as var(δ/π) = 1/π − 1
    squares: Floats  # Σ u² over all rows
    gram: Floats  # Σ δ u uᵀ

    @classmethod
    def over(cls, fit: SampleFit, terms: Sequence[Term], projection: Floats) -> ScoreVariances:
        """Sum over the fit's current sample. `projection` has each term's slopes on the basis."""
        packed = fit.sum(partial(_score_variances, fit.trial(terms), projection))
        return cls(packed[:2] * [[fit.y_scale**2], [1.0]], packed[2], packed[3], packed[4:])


def _score_variances(trial: Trial, projection: Floats, block: Block) -> Floats:
    """Return one block's `ScoreVariances`, with the fields stacked in order."""
    count = len(projection)
    sums = np.zeros((4 + count, count))
    for rows, chunk in trial.basis.chunks(block.x):
        fitted, weight = trial.fitted(chunk), block.weight[rows]
        model_based = np.abs(fitted[1] - 1) * weight**2
        multipliers = np.vstack([trial.residuals(block, rows, fitted) ** 2, model_based, weight])
        orthogonal = chunk[trial.size :]
        orthogonal -= projection @ chunk[: trial.size]
        observed_weight = weight * ~np.isnan(block.y[rows])
        if observed_weight.any():
            weighted = orthogonal * np.sqrt(observed_weight)
            sums[4:] += weighted @ weighted.T
        sums[:4] += multipliers @ np.square(orthogonal, out=orthogonal).T
    return sums
