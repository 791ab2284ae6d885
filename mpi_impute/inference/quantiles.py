"""Quantiles of the full response: of the observed responses weighted by ŵ.

Their intervals are Woodruff's: an interval for the share of responses below the quantile, carried
back through the distribution function. That needs no estimate of a density.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.inference.estimand import EstimandTotals, OverallMean, PartialResult
from mpi_impute.inference.intervals import multiplier
from mpi_impute.inference.measures import means
from mpi_impute.inference.quantile_fit import QuantileFit
from mpi_impute.inference.scores import FittedRows
from mpi_impute.parallel.communicator import Additive
from mpi_impute.parallel.order_statistics import smallest_reaching
from mpi_impute.results.records import Quantile
from mpi_impute.survey.design import Scores, ScoreShape
from mpi_impute.table.blocks import Block

_KEPT_ROWS = 2**22  # a rank with more weights its responses anew in every pass
_MIN_BEYOND = 4  # with fewer rows expected beyond it, a quantile may lie outside all of them
_SLACK = 1e-11  # keeps a share that the weights reach exactly from being missed by rounding


class Quantiles:
    """The share below each quantile is the mean of another response, with scores of its own.

    Making one is collective, and finds the quantiles themselves.
    """

    def __init__(
        self, table: Table, pilot: Block, model: Model, shares: Sequence[float], level: float
    ) -> None:
        fit = QuantileFit(table, pilot, model)
        self._shares, self._level, self._terms = np.array(shares, np.float64), level, fit.terms
        self._quantile_at = _inverse_distribution(table, fit)
        self._points = self._quantile_at(self._shares)
        self._cuts, self._coefficients = _fit_shares(table, fit, self._points, self._shares)
        self.shape, self.columns = ScoreShape(1 + len(shares)), ()

    def scores(self, rows: FittedRows) -> tuple[Scores, Additive]:
        values = self._terms.combine(self._coefficients, rows.block.x)
        below = (rows.block.y <= self._cuts[:, None]).astype(np.float64)
        scores = replace(rows, y=below, fitted=values[1:], weights=values[0]).scores()
        return Scores(np.vstack([rows.members, scores])), Additive()

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        shares, half_width = self._shares, multiplier(self._level, overall.degrees_of_freedom)
        reach = half_width * scored.totals.std_errors(means)[:, 0]
        lows, highs = self._quantile_at(np.append(shares - reach, shares + reach)).reshape(2, -1)

        tail = np.minimum(shares, 1 - shares)
        bounded = (reach < tail) & (tail * overall.effective_sample_size >= _MIN_BEYOND)
        columns = (values.tolist() for values in (shares, self._points, lows, highs, bounded))
        found = [
            Quantile(q, point, (high - low) / (2 * half_width), (low, high))
            if is_bounded
            else Quantile(q, point, None, None)
            for q, point, low, high, is_bounded in zip(*columns, strict=True)
        ]
        if bounded.all():
            return PartialResult({"quantiles": found})
        listed = ", ".join(f"{q:g}" for q in shares[~bounded])
        text = f"Quantiles with too few observed responses beyond them for an interval: {listed}."
        return PartialResult({"quantiles": found}, [Notice("extreme_quantile", text)])


def _inverse_distribution(table: Table, fit: QuantileFit) -> Callable[[Floats], Floats]:
    def weighted(block: Block) -> tuple[Floats, Floats]:
        seen = block.take(block.observed & (block.weight > 0))
        return seen.y, seen.weight * fit.terms.combine(fit.gamma[None], seen.x)[0]

    rows, label = table.rows, "finding quantiles"
    kept = list(rows.map(weighted, label)) if rows.count <= _KEPT_ROWS else None

    def pieces() -> Iterator[tuple[Floats, Floats]]:
        return rows.map(weighted, label) if kept is None else iter(kept)

    return lambda shares: smallest_reaching(table.comm, pieces, fit.weight * (shares - _SLACK))


def _fit_shares(
    table: Table, fit: QuantileFit, points: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """Where to cut the response for each point; and γ, above the regression for each cut.

    Where responses tie at the point, the shares with and without them differ. The one nearer to
    the share that was asked for is the one that decides where the interval ends.
    """
    cuts = np.concatenate([points, np.nextafter(points, -np.inf)])

    def moments(block: Block) -> Floats:
        seen = block.take(block.observed)
        return fit.terms.moments((seen.y <= cuts[:, None]) * seen.weight, seen.x)

    sums = table.comm.allreduce(table.rows.sum(moments, "fitting quantiles"))
    with_ties, without = np.abs((sums @ fit.gamma).reshape(2, -1) - shares * fit.weight)
    chosen = np.arange(len(points)) + len(points) * (without < (1 - 1e-6) * with_ties)
    return cuts[chosen], np.vstack([fit.gamma, fit.solve(sums[chosen])])
