"""The sieve behind the quantiles: the basis of the mean, and broken lines in what it predicts.

The share of responses below a point is the mean of the response [y ≤ point]. Its regression is
a steep function of m̂ and of the residuals' spread ŝ, which a basis chosen for y does not span.
Without the broken lines, errors in ŵ would pass into the quantiles undamped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, block_sums
from mpi_impute.encoding.table import Table
from mpi_impute.table.blocks import Block

# Multiples of m̂ and ŝ, and the pieces of the broken line along each. With ŝ the mean absolute
# residual, the second and third lie near a row's own tenth and ninetieth percentiles.
_LINES = ((1.0, 0.0), 20), ((1.0, -1.6), 8), ((1.0, 1.6), 8), ((0.0, 1.0), 4)
_OBSERVED_PER_PIECE = 100
_TAIL_ROWS = 25  # of the pilot's observed rows, beyond each outer knot


@dataclass(frozen=True, slots=True)
class Terms:
    basis: Basis
    predictors: Floats  # the coefficients of m̂ and ŝ
    ramps: Floats  # each is a · m̂ + b · ŝ + c, held between 0 and 1; the columns are a, b and c

    def __len__(self) -> int:
        return len(self.basis) + len(self.ramps)

    def chunks(self, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """As `Basis.chunks`, with the ramps in the last rows."""
        size = len(self.basis)
        for rows, chunk in self.basis.chunks(x, spare=len(self.ramps)):
            lines = self.ramps[:, :2] @ (self.predictors @ chunk[:size]) + self.ramps[:, 2:]
            np.clip(lines, 0.0, 1.0, out=chunk[size:])
            yield rows, chunk

    def combine(self, coefficients: Floats, x: Floats) -> Floats:
        values = np.empty((len(coefficients), x.shape[1]))
        for rows, chunk in self.chunks(x):
            values[:, rows] = coefficients @ chunk
        return values

    def moments(self, loads: Floats, x: Floats) -> Floats:
        """Σ load · terms, for each row of `loads`."""
        sums = np.zeros((len(loads), len(self)))
        for rows, chunk in self.chunks(x):
            sums += loads[:, rows] @ chunk.T
        return sums


class QuantileFit:
    """Weights that balance the terms, and regressions on them. All of it is collective."""

    def __init__(self, table: Table, pilot: Block, model: Model) -> None:
        self._comm = comm = table.comm
        if table.n_observed == table.n_rows:
            constant = Basis(model.basis.features, model.basis.terms[:1])
            self.terms = Terms(constant, np.zeros((2, 1)), np.empty((0, 3)))
        else:
            self.terms = Terms(model.basis, *comm.on_root(_broken_lines, model, pilot))
        sums = comm.reduce(table.rows.sum(self._sums, "weighting for quantiles"))
        self._inverse = CholeskySolver.of(sums[:-1]) if comm.is_root else None
        self.gamma = self.solve(sums[-1:])[0]
        self.weight = float(comm.bcast(sums[-1, 0]))  # of all rows

    def solve(self, targets: Floats) -> Floats:
        """The coefficients for the root's `targets`."""
        return self._comm.bcast(None if self._inverse is None else self._inverse(targets))

    def _sums(self, block: Block) -> Floats:
        """The Gram matrix of the observed rows, and below it the total of all rows."""
        seen, unseen = block.take(block.observed), block.take(~block.observed)
        gram, root = np.zeros((len(self.terms),) * 2), np.sqrt(seen.weight)
        for rows, chunk in self.terms.chunks(seen.x):
            chunk *= root[rows]
            gram += chunk @ chunk.T
        return np.vstack([gram, gram[0] + self.terms.moments(unseen.weight[None], unseen.x)])


def _broken_lines(model: Model, pilot: Block) -> tuple[Floats, Floats]:
    """The `predictors` and `ramps` of `Terms`, placed by the pilot's observed rows."""
    basis, seen = model.basis, pilot.take(pilot.observed)
    sizes = np.abs(seen.y - model.predict(seen.x))
    sums = NormalEquations(block_sums(basis, replace(seen, y=sizes), 0.0))
    predictors = np.array([model.coefficients[0], CholeskySolver.of(sums.gram)(sums.rhs)[0]])
    predicted, unit = basis.combine(predictors, seen.x), seen.y.std()

    share = min(1.0, len(seen) / _OBSERVED_PER_PIECE / sum(pieces for _, pieces in _LINES))
    ramps = [
        np.array([*blend, -start]) / (end - start)
        for blend, pieces in _LINES
        for start, end in pairwise(_knots(blend @ predicted, round(share * pieces)))
        if end - start > 1e-5 * unit > 0  # where a line takes few values, knots coincide
    ]
    return predictors, np.reshape(ramps, (-1, 3))


def _knots(values: Floats, pieces: int) -> Floats:
    """Evenly spaced in the normal score, which resolves the tails."""
    if not pieces:
        return values[:0]
    normal = NormalDist()
    end = normal.inv_cdf(_TAIL_ROWS / len(values))
    return np.quantile(values, [normal.cdf(z) for z in np.linspace(end, -end, pieces + 1)])
