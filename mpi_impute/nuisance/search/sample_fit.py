"""The search's current basis, fitted to its current sample. Only the root holds it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import log10, sqrt
from typing import TypeVar

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Term, singly
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, block_sums
from mpi_impute.encoding.inputs import Input
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.main_effects import build_dictionary
from mpi_impute.nuisance.search.workers import ReduceSum, WorkerPool
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.blocks import Block, Rows
from mpi_impute.table.dependence import excess_variance

T = TypeVar("T")

# A residual variance counts as at least 12/√N of the total, or the search would never finish with
# a response that has no noise. The bias that a fraction f can cause is of order f √N standard
# errors, hence the √N. Smaller tables take the floor of 40,000 rows, which is 6%.
_NOISE_FLOOR = 12.0
_NOISE_FLOOR_MIN_ROWS = 40_000
# Below the first size, running the general learners without need costs little time, and beyond the
# second it costs ever more.
_SMALL_ROWS, _LARGE_ROWS = 40_000, 200_000
_MIN_Z_MARGIN = -0.7
_MIN_UNITS_TO_LEARN = 600  # The learners need so many observed rows, missing rows and clusters.


class SampleFit:
    """A basis, its coefficients β and γ on the current sample, and its residuals on the pilot.

    The pilot is in the root's memory, and the proposers look at it directly. The other samples
    stay spread over the ranks, and are reached through `run` and `sum`. Call `move_to` first.
    """

    stage: int  # the current sample: 0 is the pilot, and 1 the second sample
    sample_size: int
    sums: NormalEquations
    solver: CholeskySolver
    residuals: Floats  # on the pilot: δ(y − m̂) / y_scale and 1 − δŵ, times the rows' weights
    noise: Floats  # σ² for each residual, such that a term u has a score of variance σ² Σ δ u²

    def __init__(
        self,
        workers: WorkerPool,
        dictionary: Dictionary,
        pilot: Block,
        offset: float,
        n_rows: int,
        n_observed: int,
    ) -> None:
        """`offset` is subtracted from y. `n_rows` and `n_observed` count the whole table."""
        self.workers, self.dictionary, self.pilot, self.offset = workers, dictionary, pilot, offset
        self.n_rows, self.n_observed = n_rows, n_observed
        self.basis = Basis(dictionary.features, singly(dictionary.linear))
        self.n_fixed = len(self.basis)  # These first terms are never dropped.
        self.y_scale = float(np.nanstd(pilot.y)) or 1.0

    @classmethod
    def alone(cls, inputs: Sequence[Input], rows: Block, offset: float) -> SampleFit:
        """Start a fit that takes these rows as the whole table, and uses no other rank."""
        table = Rows(Communicator(), len(rows), lambda: [rows], rows.take(slice(0)))
        workers = WorkerPool(table.comm, [len(rows)], lambda stage: table)
        dictionary = build_dictionary(inputs, rows.x)
        return cls(workers, dictionary, rows, offset, len(rows), int(rows.observed.sum()))

    def move_to(self, stage: int) -> None:
        """Make this sample the current one, and fit the basis to it."""
        self.stage = stage
        self.sample_size = self.workers.sizes[stage]
        self.refit(self.basis)

    def run(self, job: Callable[[Rows], T]) -> T:
        """Have every rank run the job on its part of the current sample."""
        return self.workers.run(self.stage, job)

    def sum(self, sweep: Callable[[Block], Floats]) -> Floats:
        """Add up a function of a block over the current sample."""
        return self.run(ReduceSum(sweep))

    def refit(self, basis: Basis, sums: NormalEquations | None = None) -> None:
        """Fit this basis, from its `sums` if they are known, and update the pilot's residuals."""
        if sums is None:
            sums = NormalEquations(self.sum(partial(block_sums, basis, offset=self.offset)))
        self.solve(basis, sums)
        fitted = basis.combine(self._coefficients, self.pilot.x)
        self.residuals = self.trial([]).residuals(self.pilot, slice(None), fitted)

        weight = self.pilot.weight[self.pilot.observed]
        floor = _NOISE_FLOOR / sqrt(max(self.n_rows, _NOISE_FLOOR_MIN_ROWS)) * (weight @ weight)
        noise = np.maximum((self.residuals**2).sum(axis=1), floor) / weight.sum()
        # Every sample's weights add up to the whole table's, so a larger sample's rows weigh less.
        relative_weight = min(len(self.pilot) / self.sample_size, 1)
        self.noise = noise * [self.y_scale**2, 1.0] * relative_weight

    def solve(self, basis: Basis, sums: NormalEquations) -> None:
        """Fit this basis, and leave the pilot's residuals as they are."""
        self.basis, self.sums = basis, sums
        self.solver = CholeskySolver.of(sums.gram)
        self._coefficients = self.solver(sums.rhs)

    def extended(self, terms: Sequence[Term]) -> Basis:
        """Return the basis followed by these terms, on the dictionary's latest features."""
        return Basis(self.dictionary.features, (*self.basis.terms, *terms))

    def trial(self, terms: Sequence[Term]) -> Trial:
        basis = self.extended(terms) if terms else self.basis
        return Trial(basis, len(self.basis), self._coefficients, self.offset, self.y_scale)

    @property
    def chosen(self) -> tuple[Term, ...]:
        """The terms beyond those that the search began with."""
        return self.basis.terms[self.n_fixed :]

    @property
    def model(self) -> Model:
        return Model(self.basis, self._coefficients, self.offset)

    @property
    def z_margin(self) -> float:
        """What is added to the threshold of any z-score that would start the general learners.

        It is log₁₀ of the table's relative size. In a larger table a false alarm costs more time,
        and true structure shows more clearly. A table too small for the learners gets no discount.
        """
        units = self.pilot.row if self.pilot.cluster is None else np.unique(self.pilot.cluster)
        fewest = min(self.n_observed, self.n_rows - self.n_observed, len(units))
        lowest = _MIN_Z_MARGIN if fewest >= _MIN_UNITS_TO_LEARN else 0.0
        discount = float(np.clip(log10(self.n_rows / _SMALL_ROWS), lowest, 0.0))
        return discount + max(log10(self.n_rows / _LARGE_ROWS), 0.0)

    @property
    def design_effect(self) -> float:
        """The factor by which the pilot's clusters multiply the variance of its observed mean."""
        rows = self.pilot.take(self.pilot.observed)
        return 1.0 if rows.cluster is None else 1 + float(excess_variance(rows.y, rows.cluster))

    @property
    def error_ratio(self) -> float:
        """The estimate's standard error, over that of the mean of the complete cases."""
        return self.std_error * sqrt(self.n_observed) / (self.y_scale or 1.0)

    @property
    def row_weight(self) -> float:
        """The mean weight of a row of the current sample."""
        return self.sums.total_weight / self.sample_size

    @property
    def std_error(self) -> float:
        """A rough standard error of the final estimate, as a unit for biases and tolerances.

        It takes the variance of the influence function as var y plus the product of the two
        residuals' variances.
        """
        variances = self.noise * self.sample_size / self.sums.total_weight
        return sqrt((self.y_scale**2 + variances.prod()) / self.n_rows)


@dataclass(frozen=True, slots=True)
class Trial:
    """What a rank needs to evaluate candidates: the current fit, and the candidates' terms."""

    basis: Basis  # the `size` fitted terms, followed by the candidates
    size: int
    coefficients: Floats
    offset: float
    y_scale: float  # Dividing by it keeps the residuals within the range of single precision.

    def fitted(self, chunk: Floats) -> Floats:
        """Return m̂ − offset and ŵ, from the values of the terms on some rows."""
        return np.array([row @ chunk[: self.size] for row in self.coefficients])

    def residuals(self, block: Block, rows: slice, fitted: Floats) -> Floats:
        """Return δ(y − m̂) / y_scale and 1 − δŵ, times the rows' weights."""
        y = block.y[rows]
        observed = ~np.isnan(y)
        response = np.where(observed, y - self.offset - fitted[0], 0.0) / self.y_scale
        return np.array([response, 1.0 - observed * fitted[1]]) * block.weight[rows]
