"""A basis, fitted to one sample after another. This lives on the root alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from mpi_impute.nuisance.search.sweeps import ReduceSum, Trial
from mpi_impute.nuisance.search.workers import WorkerPool
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.blocks import Block, Rows

T = TypeVar("T")

# Over √N, the share of the variance below which residuals are not chased in earnest. What they
# can still bias, in standard errors, goes as that share times √N.
_NOISE_FLOOR = 12.0
_CHEAP_ROWS = 200_000


class SampleFit:
    sums: NormalEquations
    inverse: CholeskySolver
    residuals: Floats  # on the pilot: δ(y − m̂) in units of y's spread, and 1 − δŵ; both weighted
    noise: Floats  # their sums of squares, for each observed row of the sample

    def __init__(
        self,
        workers: WorkerPool,
        dictionary: Dictionary,
        pilot: Block,
        offset: float,
        n_rows: int,
        n_observed: int,
    ) -> None:
        self.workers, self.dictionary, self.pilot, self.offset = workers, dictionary, pilot, offset
        self.n_rows, self.n_observed = n_rows, n_observed
        self.basis = Basis(dictionary.features, singly(dictionary.linear))
        self.n_fixed = len(self.basis)
        self.y_scale = float(np.nanstd(pilot.y)) or 1.0

    @classmethod
    def alone(cls, inputs: Sequence[Input], rows: Block, offset: float) -> SampleFit:
        """With these rows as the whole table, and no other rank."""
        own = Rows(Communicator(), len(rows), lambda: [rows], rows.take(slice(0)))
        workers, dictionary = (
            WorkerPool(own.comm, [len(rows)], lambda stage: own),
            build_dictionary(inputs, rows.x),
        )
        return cls(workers, dictionary, rows, offset, len(rows), int(rows.observed.sum()))

    def move_to(self, stage: int) -> None:
        self.stage, self.sample_size = stage, self.workers.sizes[stage]
        self.refit(self.basis)

    def run(self, job: Callable[[Rows], T]) -> T:
        return self.workers.run(self.stage, job)

    def sum(self, sweep: Callable[[Block], Floats]) -> Floats:
        return self.run(ReduceSum(sweep))

    def refit(self, basis: Basis, sums: NormalEquations | None = None) -> None:
        """Solve, and bring the pilot's residuals up to date."""
        self.solve(
            basis, sums or NormalEquations(self.sum(partial(block_sums, basis, offset=self.offset)))
        )
        fitted = basis.combine(self._coefficients, self.pilot.x)
        self.residuals = self.trial([]).residuals(self.pilot, slice(None), fitted)

        # Per observed row of the present sample, whose rows weigh less the more there are.
        weight = self.pilot.weight[self.pilot.observed]
        floor = _NOISE_FLOOR / sqrt(max(self.n_rows, 40_000)) * (weight @ weight)
        noise = np.maximum((self.residuals**2).sum(axis=1), floor) / weight.sum()
        self.noise = noise * [self.y_scale**2, 1.0] * min(len(self.pilot) / self.sample_size, 1)

    def solve(self, basis: Basis, sums: NormalEquations) -> None:
        self.basis, self.sums, self.inverse = basis, sums, CholeskySolver.of(sums.gram)
        self._coefficients = self.inverse(sums.rhs)

    def extended(self, terms: Sequence[Term]) -> Basis:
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
    def log_size(self) -> float:
        """The table's size, in powers of ten above that at which the learner stops being cheap."""
        return log10(self.n_rows / _CHEAP_ROWS)

    @property
    def z_margin(self) -> float:
        """What a z-score must have in hand to call the learner. A false alarm is the dearer, and
        true structure shows the more clearly, the larger the table."""
        return max(self.log_size, 0.0)

    @property
    def row_weight(self) -> float:
        return self.sums.total_weight / self.sample_size

    @property
    def estimate(self) -> float:
        return float(self.sums.rhs[1] @ self._coefficients[0] / self.sums.total_weight)

    @property
    def std_error(self) -> float:
        """Roughly: var ψ is var Y plus the product of the two residuals' variances."""
        variances = self.noise * self.sample_size / self.sums.total_weight
        return sqrt((self.y_scale**2 + variances.prod()) / self.n_rows)
