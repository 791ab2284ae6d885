"""The sieve behind the quantiles: the basis of the mean, and a broken line in m̂.

The share of responses below a point is the mean of the response [y ≤ point]. Its regression is
a steep function of m̂, which a basis chosen for y itself does not span. Without the broken line,
errors in ŵ would pass into the quantiles undamped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.data.table import Table
from mpi_impute.methods.bases.basis import Basis, Model
from mpi_impute.methods.gram import Inverse

_MOST_PIECES = 24
_OBSERVED_PER_PIECE = 100
_TAIL_ROWS = 25  # of the pilot's observed rows, beyond each outer knot


@dataclass(frozen=True, slots=True)
class Terms:
    basis: Basis
    beta: Floats
    knots: Floats  # values of m̂, less the offset

    def __len__(self) -> int:
        return len(self.basis) + max(len(self.knots) - 1, 0)

    def chunks(self, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """As `Basis.chunks`, with a ramp from each knot to the next in the last rows."""
        size, starts, widths = len(self.basis), self.knots[:-1, None], np.diff(self.knots)[:, None]
        for rows, chunk in self.basis.chunks(x, spare=len(self) - size):
            np.clip((self.beta @ chunk[:size] - starts) / widths, 0.0, 1.0, out=chunk[size:])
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
        self._team = team = table.team
        if table.n_observed == table.n_rows:
            self.terms = Terms(
                Basis(model.basis.features, model.basis.terms[:1]), *np.zeros((2, 1))
            )
        else:
            self.terms = Terms(
                model.basis, model.coefficients[0], team.decide(_knots, model, pilot)
            )
        sums = team.reduce(table.rows.sum(self._sums, "weighting for quantiles"))
        self._inverse = Inverse.of(sums[:-1]) if team.is_root else None
        self.gamma = self.solve(sums[-1:])[0]

    def solve(self, targets: Floats) -> Floats:
        """The coefficients for the root's `targets`."""
        return self._team.bcast(None if self._inverse is None else self._inverse(targets))

    def _sums(self, block: Block) -> Floats:
        """The Gram matrix of the observed rows, and below it the total of all rows."""
        seen, unseen = block.take(block.observed), block.take(~block.observed)
        gram, root = np.zeros((len(self.terms),) * 2), np.sqrt(seen.weight)
        for rows, chunk in self.terms.chunks(seen.x):
            chunk *= root[rows]
            gram += chunk @ chunk.T
        return np.vstack([gram, gram[0] + self.terms.moments(unseen.weight[None], unseen.x)])


def _knots(model: Model, pilot: Block) -> Floats:
    """Evenly spaced in the normal score of m̂ among observed rows, which resolves the tails."""
    fitted = np.sort(model.evaluate(pilot.take(pilot.observed).x)[0])
    pieces = min(_MOST_PIECES, len(fitted) // _OBSERVED_PER_PIECE)
    if not pieces:
        return np.zeros(1)
    normal = NormalDist()
    end = normal.inv_cdf(_TAIL_ROWS / len(fitted))
    knots = fitted[[int(normal.cdf(z) * len(fitted)) for z in np.linspace(end, -end, pieces + 1)]]
    # Where m̂ takes few values, knots coincide up to rounding.
    return knots[
        np.diff(knots, prepend=-np.inf) > 1e-6 * (knots[-1] - knots[0]) + 1e-12 * abs(knots)
    ]
