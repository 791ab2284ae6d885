"""The coefficients of the full response's linear regression on chosen columns, U.

They solve Σ U (ψ − Uᵀβ) = 0. The whole table's weights balance m̂, but these sums need U m̂
balanced too. So m̂ and ŵ are first corrected by a small sieve on U times each of 1, m̂ and ŵ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.normal_equations import CholeskySolver
from mpi_impute.encoding.side_columns import map_with_columns
from mpi_impute.encoding.table import Table
from mpi_impute.inference.estimand import EstimandTotals, OverallMean, PartialResult
from mpi_impute.inference.intervals import wald
from mpi_impute.inference.regressors import Regressors, singular
from mpi_impute.inference.scores import FittedRows, Scorer, leave_one_out_factor
from mpi_impute.parallel.communicator import Additive
from mpi_impute.results.records import Coefficient
from mpi_impute.survey.design import Scores, ScoreShape

_OBSERVED_PER_TERM = 10


@dataclass(frozen=True, slots=True)
class _NormalEquations(Additive):
    gram: Floats
    targets: Floats  # (right-hand sides, terms)


@dataclass(frozen=True, slots=True)
class _Correction:
    coefficients: Floats  # of m̂ and of ŵ
    inverse: Floats  # of the observed rows' Gram matrix


class Regression:
    """`recomputes` says that the design solves again with other weights. Collective."""

    def __init__(
        self, table: Table, terms: Regressors, scorer: Scorer, level: float, recomputes: bool
    ) -> None:
        self._table, self._scorer, self._level = table, scorer, level
        self._terms, self.columns = terms, terms.columns
        size, decide = len(self._terms), table.comm.on_root
        self._n_factors = int(np.clip(table.n_observed // (_OBSERVED_PER_TERM * size), 1, 3))
        self._correction: _Correction | None = None
        if table.n_observed < table.n_rows:
            self._correction = decide(_correct, self._sum(self._correction_sums))
        self._equations = self._sum(self._regression_sums)
        self._beta = decide(self._solve)
        self._pairs = np.tril_indices(size if recomputes else 0)
        self.shape = ScoreShape(size + len(self._pairs[0]))

    def scores(self, rows: FittedRows) -> tuple[Scores, Additive]:
        """U (ψ − Uᵀβ), and below that any products of U that the design needs to solve again."""
        terms = self._terms.of(rows.columns)
        residuals = self._corrected(rows, terms).scores() - rows.members * (self._beta @ terms)
        left, right = self._pairs
        return Scores(np.vstack([terms * residuals, terms[left] * terms[right]])), Additive()

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        unscaling, size = self._terms.unscaling(), len(self._terms)

        def steps(totals: Floats) -> Floats:
            """From the coefficients to those that these totals would give."""
            gram = self._equations.gram
            if len(totals) > size:
                gram = np.empty((size, size))
                gram[self._pairs] = gram.T[self._pairs] = totals[size:, 0]
                if len(CholeskySolver.of(gram).kept) < size:
                    return np.full((size, 1), np.nan)
            return unscaling @ np.linalg.solve(gram, totals[:size])

        estimates, std_errors = unscaling @ self._beta, scored.totals.std_errors(steps)[:, 0]
        estimates[0] += self._scorer.model.offset
        rows = zip(self._terms.names, estimates.tolist(), std_errors.tolist(), strict=True)
        degrees = overall.degrees_of_freedom
        found = [
            Coefficient(term, value, error, wald(value, error, self._level, degrees))
            for term, value, error in rows
        ]
        return PartialResult({"coefficients": found})

    def _sum(self, function: Callable[[FittedRows, Floats], _NormalEquations]) -> _NormalEquations:
        scorer, names = self._scorer, [*self.columns, *self._scorer.columns]
        parts = map_with_columns(
            self._table,
            names,
            lambda block, run: function(scorer(block, run), self._terms.of(run)),
            "fitting the regression",
            width=self._n_factors * len(self._terms),
        )
        sums: _NormalEquations = reduce(add, parts)
        return sums.over_ranks(self._table.comm)

    def _sieve(self, rows: FittedRows, terms: Floats) -> Floats:
        factors = [np.ones(1), rows.fitted, rows.weights][: self._n_factors]
        return np.vstack([terms * factor for factor in factors])

    def _correction_sums(self, rows: FittedRows, terms: Floats) -> _NormalEquations:
        sieve, weight = self._sieve(rows, terms), rows.block.weight
        seen = weight * rows.observed
        left_over = np.array([seen * (rows.y - rows.fitted), weight - seen * rows.weights])
        return _NormalEquations((sieve * seen) @ sieve.T, left_over @ sieve.T)

    def _corrected(self, rows: FittedRows, terms: Floats) -> FittedRows:
        if self._correction is None:
            return rows
        sieve = self._sieve(rows, terms)
        fitted, weights = self._correction.coefficients @ sieve + [rows.fitted, rows.weights]
        norms = np.einsum("ki,ki->i", self._correction.inverse @ sieve, sieve)
        factors = np.maximum(leave_one_out_factor(rows.block.weight * norms), rows.leave_one_out)
        return replace(rows, fitted=fitted, weights=weights, leave_one_out=factors)

    def _regression_sums(self, rows: FittedRows, terms: Floats) -> _NormalEquations:
        scores = replace(self._corrected(rows, terms), leave_one_out=np.ones(1)).scores()
        weighted = terms * rows.block.weight
        return _NormalEquations((weighted * rows.members) @ terms.T, scores[None] @ weighted.T)

    def _solve(self) -> Floats:
        gram, names = self._equations.gram, self._terms.names
        for k in np.setdiff1d(np.arange(len(gram)), CholeskySolver.of(gram).kept):
            raise singular(self._table, names[k], "follows from the terms before it")
        return np.linalg.solve(gram, self._equations.targets[0])


def _correct(equations: _NormalEquations) -> _Correction:
    inverse = CholeskySolver.of(equations.gram)
    return _Correction(inverse(equations.targets), inverse(np.eye(len(equations.gram))))
