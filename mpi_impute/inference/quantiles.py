"""Quantiles of the full response: of the observed responses weighted by ŵ, with Woodruff's intervals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.data.table import Table
from mpi_impute.inference.result import Quantile
from mpi_impute.inference.scores import Scorer
from mpi_impute.inference.variance import Units, Variance
from mpi_impute.methods.fit import Fit
from mpi_impute.methods.ranking import smallest_reaching


def estimate_quantiles(
    table: Table, fit: Fit, scorer: Scorer, total: float, shares: Sequence[float], level: float
) -> list[Quantile]:
    """Collective. `total` is the sum of the rows' weights."""
    team, rows, basis = table.team, table.rows, fit.model.basis
    assert fit.regress is not None

    def weighted(block: Block) -> tuple[Floats, Floats]:
        seen = block.take(block.observed & (block.weight > 0))
        return seen.y, seen.weight * basis.combine(fit.model.coefficients[1:], seen.x)[0]

    kept = list(rows.map(weighted, "weighting")) if rows.count <= 2**22 else None

    def pieces() -> Iterator[tuple[Floats, Floats]]:
        return rows.map(weighted, "finding quantiles") if kept is None else iter(kept)

    def at(shares: Floats) -> Floats:
        # The slack keeps a share that the weights reach exactly from being missed by rounding.
        return smallest_reaching(team, pieces, total * (shares - 1e-11))

    wanted = np.array(shares, dtype=np.float64)
    points = at(wanted)

    # The share below a point is the mean of another response, [y ≤ point], with its own scores.
    def moments(block: Block) -> Floats:
        below = (block.y <= points[:, None]) * block.weight
        sums = np.zeros((len(points), len(basis)))
        for run, chunk in basis.chunks(block.x):
            sums += below[:, run] @ chunk.T
        return sums

    coefficients = np.vstack(
        [fit.model.coefficients[1], fit.regress(rows.sum(moments, "quantiles"))]
    )
    variance = Variance(len(points))

    def summary(block: Block) -> Floats | Units:
        weights, *fitted = basis.combine(coefficients, block.x)
        below = (block.y <= points[:, None]).astype(np.float64)
        scores = [
            scorer.of(block, *pair, weights).widened for pair in zip(below, fitted, strict=True)
        ]
        return variance.summary(block, np.array(scores))

    for part in rows.map(summary, "scoring quantiles"):
        variance.add(part)
    errors = variance.errors(team, table.roles.cluster is not None)
    multiplier = errors.multiplier(level)
    reach = multiplier * np.nan_to_num(errors.std_errors[:, 0])
    lows, highs = at(np.concatenate([wanted - reach, wanted + reach])).reshape(2, -1)
    # An interval that runs off either end of the data has no bound there that the data can give.
    bounded = (wanted - reach > 0) & (wanted + reach < 1) & ~np.isnan(errors.std_errors[:, 0])
    return [
        Quantile(
            float(q), float(point), float(high - low) / (2 * multiplier), (float(low), float(high))
        )
        if is_bounded
        else Quantile(float(q), float(point), None, None)
        for q, point, low, high, is_bounded in zip(
            wanted, points, lows, highs, bounded, strict=True
        )
    ]
