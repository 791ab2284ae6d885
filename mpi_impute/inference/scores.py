"""The AIPW scores ψ = m̂ + δŵ(y − m̂), from which every estimate and standard error follows.

Here m̂ is the outcome regression, ŵ the inverse propensity, and δ is 1 in an observed row. Less its
mean, ψ is the influence function of the mean. An estimand sees a fit only through a `Scorer`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from operator import add
from typing import Protocol, TypeVar

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, block_sums, leverage
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.side_columns import map_with_columns
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.survey.design import Nonresponse
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

R = TypeVar("R")
_MAX_LEVERAGE = 0.9  # A row that is fitted all but exactly has its residual multiplied by 10.


@dataclass(frozen=True, slots=True)
class FittedRows:
    """A block, and what the guarded fit says of its rows. Responses are less the model's offset.

    The *members* are the rows whose mean is wanted: all of them, a target's, or the treated. An
    observed row stands for itself if it is a member, and for ŵ − 1 members that are missing.
    """

    block: Block
    columns: RawChunk  # the raw columns that were asked for
    observed: Mask
    offset: float
    y: Floats  # 0 where it is missing
    fitted: Floats  # m̂
    weights: Floats  # ŵ
    leave_one_out: Floats  # the factor 1 / (1 − leverage) of each residual, or one for all
    members: Floats  # 1 or 0
    missing: Floats  # 1 in the members whose response is missing, and 0 in other rows
    find_extrapolated: Callable[[], Floats]  # a plain mean seldom has to pay for this

    @property
    def extrapolated(self) -> Floats:
        """The share of each row's imputation that the guards took out of the sieve's hands."""
        return self.find_extrapolated()

    @property
    def carried(self) -> Floats:
        """How many members each observed row stands for, which is its calibration factor."""
        return self.weights - 1 + self.members

    @property
    def residuals(self) -> Floats:
        """Leave-one-out residuals, and 0 in missing rows."""
        return self.observed * self.leave_one_out * (self.y - self.fitted)

    @property
    def exposure(self) -> Floats:
        """(2, rows): the imputations that extrapolation may spoil, and those that bias may."""
        return np.array([self.missing * self.extrapolated, self.missing])

    def scores(self, leave_one_out: bool = True) -> Floats:
        """Return ψ: with leave-one-out residuals for errors, and with plain ones for estimates.

        m̂ plus the residual is y itself, which no fit has shrunk. So the factor that makes up for
        overfitting applies only to what ŵ − 1 adds to that.
        """
        factor = self.leave_one_out if leave_one_out else 1.0
        added = factor * (self.weights - 1) * (self.y - self.fitted)
        return np.where(self.observed, self.members * self.y + added, self.members * self.fitted)


class Population(Protocol):
    """The rows whose mean is wanted, where those are not simply all of them."""

    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def response_rate(self) -> float:
        """The probability of being observed, for the variance of nonresponse under `--fpc`."""

    def view(self, block: Block, columns: RawChunk) -> tuple[Block, Floats]:
        """Return the block as the fit saw it, and 1 for each row that is a member."""


@dataclass(frozen=True, slots=True)
class TargetPopulation:
    """The rows of a target table, which lie below the sample's and have no responses."""

    indicator: str  # the column that is 1 in the target's rows
    response_rate: float

    @property
    def columns(self) -> list[str]:
        return [self.indicator]

    def view(self, block: Block, columns: RawChunk) -> tuple[Block, Floats]:
        return block, columns.numbers(self.indicator)


@dataclass(frozen=True, slots=True)
class Scorer:
    """Evaluates a fit on the table's rows, and makes passes over them."""

    table: Table
    model: Model
    is_adaptive: bool
    is_complete: bool  # whether no response is missing
    fit_errors: Floats  # the fit's allowances for extrapolation and for bias, in its own mean
    has_fpc: bool
    population: Population | None
    leave_one_out: Floats  # a single factor, or one for each of `leave_one_out_rows`
    leave_one_out_rows: Ints | None

    @classmethod
    def of(
        cls,
        table: Table,
        samples: Samples,
        fit: Fit,
        *,
        is_adaptive: bool,
        has_fpc: bool,
        population: Population | None,
    ) -> Scorer:
        """Every rank must call it.

        Fixed bases get the textbook sandwich. The adaptive one gets leave-one-out residuals: exact
        ones where the pilot is the whole table, and beyond that by the average leverage.
        """
        is_complete = table.n_observed == table.n_rows
        factors: Floats = np.ones(1)
        rows = None
        if is_adaptive and not is_complete and samples.is_whole:
            factors, rows = table.comm.on_root(_exact_factors, fit, samples.pilot)
        elif is_adaptive and not is_complete:
            average = len(fit.model.basis) / table.n_observed + fit.leverage
            factors = leave_one_out_factor(np.array([average]))
        errors = np.array([fit.extrapolation_error, fit.bias_error])
        return cls(
            table, fit.model, is_adaptive, is_complete, errors, has_fpc, population, factors, rows
        )

    @property
    def offset(self) -> float:
        return self.model.offset

    @property
    def columns(self) -> Sequence[str]:
        """The raw columns that a call needs."""
        return () if self.population is None else self.population.columns

    def __call__(self, block: Block, columns: RawChunk) -> FittedRows:
        block, members = self._view(block, columns)
        observed = block.observed
        y = np.where(observed, block.y - self.offset, 0.0)
        fitted, weights = self.model.evaluate(block.x)
        factors = self.leave_one_out
        if self.leave_one_out_rows is not None:
            factors = factors[self.leave_one_out_rows.searchsorted(block.row)]
        return FittedRows(
            block=block,
            columns=columns,
            observed=observed,
            offset=self.offset,
            y=y,
            fitted=fitted,
            weights=weights,
            leave_one_out=factors,
            members=members,
            missing=members * ~observed,
            find_extrapolated=cache(partial(self.model.extrapolated, block.x)),
        )

    def map(
        self, function: Callable[[FittedRows], R], columns: Sequence[str], label: str, width: int
    ) -> Iterator[R]:
        """Apply the function to no rows, and then to each block of this rank's rows.

        `width` is about how many numbers it holds for each row, and sets the size of the blocks.
        """
        names = list(dict.fromkeys([*columns, *self.columns]))
        return map_with_columns(
            self.table, names, lambda block, raw: function(self(block, raw)), label, width
        )

    def sum(
        self, function: Callable[[FittedRows], R], columns: Sequence[str], label: str, width: int
    ) -> R:
        """Add up the function over the rows of all ranks. Every rank must call it."""
        mine = reduce(add, self.map(function, columns, label, width))
        return self.table.comm.allreduce_by(mine, add)

    def sum_unfitted(
        self,
        function: Callable[[Block, RawChunk, Floats], R],
        columns: Sequence[str],
        label: str,
        width: int,
    ) -> R:
        """Do as `sum` does, for a function of the block, its columns and its members alone."""
        names = list(dict.fromkeys([*columns, *self.columns]))

        def apply(block: Block, raw: RawChunk) -> R:
            block, members = self._view(block, raw)
            return function(block, raw, members)

        mine = reduce(add, map_with_columns(self.table, names, apply, label, width))
        return self.table.comm.allreduce_by(mine, add)

    def nonresponse(self, rows: FittedRows, residuals: Callable[[], Floats]) -> Nonresponse | None:
        """Return the variance of nonresponse, if the design needs it, from the scores' residuals.

        A row that responds with probability π = 1 / g adds δ g e to a total. That has the variance
        (g − 1) e², which δ g² (1 − π) e² estimates.
        """
        if not self.has_fpc or self.is_complete:
            return None
        g = rows.carried
        if self.population is None:
            return Nonresponse(residuals(), g * (g - 1))
        return Nonresponse(residuals(), g * g * (1 - self.population.response_rate))

    def _view(self, block: Block, columns: RawChunk) -> tuple[Block, Floats]:
        if self.population is None:
            return block, np.ones(len(block))
        return self.population.view(block, columns)


def leave_one_out_factor(leverages: Floats) -> Floats:
    """Return 1 / (1 − h), which turns a residual into its leave-one-out residual."""
    return 1 / (1 - np.minimum(leverages, _MAX_LEVERAGE))


def _exact_factors(fit: Fit, rows: Block) -> tuple[Floats, Ints]:
    """Return each row's leave-one-out factor, and the rows' numbers in order."""
    basis = fit.model.basis
    rows = rows.take(np.argsort(rows.row, kind="stable"))
    gram = NormalEquations(block_sums(basis, rows, 0.0)).gram
    inverse = CholeskySolver.of(gram)(np.eye(len(basis)))
    places = np.flatnonzero(rows.observed)
    observed = rows.take(places)
    leverages = np.zeros(len(rows))
    for part, terms in basis.chunks(observed.x, np.sqrt(observed.weight)):
        leverages[places[part]] = leverage(terms, inverse @ terms)
    return leave_one_out_factor(leverages + fit.leverage), rows.row
