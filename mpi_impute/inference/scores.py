"""Per-row scores ψ = m̂ + δŵ(y − m̂), whose spread is every method's standard error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, block_sums
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

_MAX_LEVERAGE = 0.9


@dataclass(frozen=True, slots=True)
class FittedRows:
    """A block, and what a fit says of its rows. Responses are less the model's offset.

    With a target, the table is the sample and then the target, whose responses are all missing.
    The sample's rows then stand for the target's alone, and not for themselves too.
    """

    block: Block
    columns: RawChunk  # the raw ones that were asked for
    observed: Mask
    y: Floats  # 0 where it is missing
    fitted: Floats  # m̂
    weights: Floats  # ŵ
    leave_one_out: Floats  # the factor of each residual, or one for all
    in_target: Mask | None
    members: Floats  # 1 in the rows whose mean is wanted, and 0 in any others

    @property
    def carried(self) -> Floats:
        """How many of the members an observed row stands for."""
        return self.weights if self.in_target is None else self.weights - 1

    def scores(self) -> Floats:
        """ψ, with leave-one-out residuals.

        m̂ plus the residual is y itself, which no fit has shrunk. So the factor, which makes up for
        overfitting, applies only to what ŵ adds to that.
        """
        added = self.leave_one_out * (self.weights - 1) * (self.y - self.fitted)
        if self.in_target is None:
            return np.where(self.observed, self.y + added, self.fitted)
        return np.where(self.observed, added, self.fitted * self.members)


def leave_one_out_factor(leverage: Floats) -> Floats:
    """What turns a residual into its leave-one-out residual."""
    return 1 / (1 - np.minimum(leverage, _MAX_LEVERAGE))


@dataclass(frozen=True, slots=True)
class Scorer:
    model: Model
    factors: Floats  # leave-one-out: a single one, or one for each of `rows`
    rows: Ints | None = None
    in_target: str | None = None  # the column that is 1 in a target's rows

    @property
    def columns(self) -> list[str]:
        return [] if self.in_target is None else [self.in_target]

    def __call__(self, block: Block, columns: RawChunk) -> FittedRows:
        observed, (fitted, weights) = block.observed, self.model.evaluate(block.x)
        y = np.where(observed, block.y - self.model.offset, 0.0)
        factors = self.factors[
            slice(None) if self.rows is None else self.rows.searchsorted(block.row)
        ]
        members = np.ones(len(y)) if self.in_target is None else columns.numbers(self.in_target)
        in_target = None if self.in_target is None else members > 0
        return FittedRows(block, columns, observed, y, fitted, weights, factors, in_target, members)


def scorer_for(
    table: Table, samples: Samples, fit: Fit, adaptive: bool, in_target: str | None
) -> Scorer:
    """Fixed bases get the textbook sandwich. The adaptive one gets leave-one-out residuals: exact
    where the pilot is the whole table, and by the average leverage beyond. Collective."""
    factors: Floats
    if not adaptive or table.n_observed == table.n_rows:
        factors, rows = np.ones(1), None
    elif samples.is_whole:
        factors, rows = table.comm.on_root(_exact_factors, fit, samples.pilot)
    else:
        leverage = len(fit.model.basis) / table.n_observed + fit.leverage
        factors, rows = leave_one_out_factor(np.array([leverage])), None
    return Scorer(fit.model, factors, rows, in_target)


def _exact_factors(fit: Fit, rows: Block) -> tuple[Floats, Ints]:
    basis, rows = fit.model.basis, rows.take(np.argsort(rows.row, kind="stable"))
    inverse = CholeskySolver.of(NormalEquations(block_sums(basis, rows, 0.0)).gram)(
        np.eye(len(basis))
    )
    places = np.flatnonzero(rows.observed)
    seen, leverage = rows.take(places), np.zeros(len(rows))
    for run, chunk in basis.chunks(seen.x, np.sqrt(seen.weight)):
        leverage[places[run]] = np.einsum("ki,ki->i", inverse @ chunk, chunk)
    return leave_one_out_factor(leverage + fit.leverage), rows.row
