"""Per-row scores ψ = m̂ + δŵ(y − m̂), whose spread is every method's standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.data.sampling import Samples
from mpi_impute.data.table import Table
from mpi_impute.methods.bases.basis import Model
from mpi_impute.methods.fit import Fit
from mpi_impute.methods.gram import Inverse, Sums, block_sums

_MOST_LEVERAGE = 0.9


@dataclass(frozen=True, slots=True)
class Scores:
    """All less the model's offset."""

    weights: Floats  # δŵ
    values: Floats  # ψ
    widened: Floats  # ψ with its residual widened to make up for overfitting


@dataclass(frozen=True, slots=True)
class Scorer:
    model: Model
    widening: Floats | float = 1.0  # of the residuals: one factor, or one for each row of the table

    def __call__(self, block: Block) -> Scores:
        fitted, weights = self.model.evaluate(block.x)
        return self.of(block, block.y - self.model.offset, fitted, weights)

    def of(self, block: Block, y: Floats, fitted: Floats, weights: Floats) -> Scores:
        """The scores of any response that is observed where the block's is."""
        observed = block.observed
        weights = weights * observed
        residuals = np.where(observed, y - fitted, 0.0)
        values = fitted + weights * residuals
        if isinstance(self.widening, float) and self.widening == 1.0:
            return Scores(weights, values, values)
        widening = self.widening if isinstance(self.widening, float) else self.widening[block.row]
        # m̂ + r is y itself, which no fit has shrunk; only what ŵ adds to it is widened.
        return Scores(weights, values, values + (widening - 1) * (weights - observed) * residuals)


def scorer_for(table: Table, samples: Samples, fit: Fit, adaptive: bool) -> Scorer:
    """Fixed bases get the textbook sandwich. The adaptive one gets leave-one-out residuals: exact
    where the pilot is the whole table, and by the average leverage beyond. Collective."""
    if not adaptive or table.n_observed == table.n_rows:
        return Scorer(fit.model)
    if samples.is_whole:
        return Scorer(fit.model, table.team.decide(_leave_one_out, fit.model, samples.pilot))
    leverage = len(fit.model.basis) / table.n_observed
    return Scorer(fit.model, 1 / (1 - min(leverage, _MOST_LEVERAGE)))


def _leave_one_out(model: Model, rows: Block) -> Floats:
    basis = model.basis
    inverse = Inverse.of(Sums(block_sums(basis, rows, model.offset)).gram)(np.eye(len(basis)))
    seen = rows.take(rows.observed)
    leverage = np.zeros(len(rows))
    for run, chunk in basis.chunks(seen.x, np.sqrt(seen.weight)):
        leverage[seen.row[run]] = np.einsum("ki,ki->i", inverse @ chunk, chunk)
    return 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
