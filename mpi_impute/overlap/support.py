"""Finding, on the pilot, the rows whose chance of being observed is next to none."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.encoding.inputs import Category, Input
from mpi_impute.encoding.table import Table
from mpi_impute.learners.boosting import cross_fitted
from mpi_impute.overlap.guarded_model import ThinRegion
from mpi_impute.table.blocks import Block

_NEXT_TO_NONE = 0.03  # observed share, in a table at least half observed; pro rata in others
_SMALL_TABLE = 5_000  # rows; in a larger one, a smaller share is still many observed rows
_MIN_SHARE = 0.01  # of all rows, for a region to count
_MIN_OBSERVED = 40  # for some to be held out
_NEGATIVE_SHARE = 0.2
_RIM = 2.0  # times the thin share: the chance of being observed at which a region ends


def thin_rate(table: Table) -> float:
    """The share of observed rows under which a region is thin. It falls as 1/√N."""
    scarcity = min(1.0, 2 * table.n_observed / table.n_rows)
    return _NEXT_TO_NONE * scarcity * min(1.0, sqrt(_SMALL_TABLE / table.n_rows))


def categorical(inputs: Sequence[Input]) -> set[int]:
    return {j for j, covariate in enumerate(inputs) if isinstance(covariate, Category)}


def find_thin_region(table: Table, pilot: Block, sieve: Model, seed: int) -> ThinRegion | None:
    """Trees are grown only if a level, or the sieve's ŵ, hints at a region."""
    weights = sieve.evaluate(pilot.x)[1]
    low, high = (_cutoff(v, _thin_count(table, pilot, v)) for v in (weights, -weights))
    is_strained = np.mean(weights < 0) > _NEGATIVE_SHARE  # as by a wild row, which hides the ends
    if low == high == -inf and not is_strained and not _has_thin_levels(table):
        return None
    responses = pilot.y[pilot.observed & (pilot.weight > 0)]
    if len(responses) < _MIN_OBSERVED or not np.ptp(responses):
        return None
    observed, categories = pilot.observed.astype(np.float64), categorical(table.inputs)
    chance, held_out = cross_fitted(pilot.x, observed, pilot.weight, categories, seed)
    # Trees remember which of their own rows are missing, so those cannot tell the region's size.
    if not (count := _thin_count(table, pilot, held_out)):
        return None
    return ThinRegion(chance, _cutoff(chance.predict(pilot.x), count), sieve, (low, -high))


def _cutoff(scores: Floats, count: int) -> float:
    """Halfway between the `count` lowest scores and the rest."""
    return float(np.sort(scores)[count - 1 : count + 1].mean()) if count else -inf


def _has_thin_levels(table: Table) -> bool:
    """ŵ cannot show a level without observed rows, since the sieve has to drop its term."""
    rate = thin_rate(table)
    return any(
        c.rows[c.observed + 1 <= rate * c.rows].sum() >= _MIN_SHARE * table.n_rows
        for c in table.inputs
        if isinstance(c, Category)
    )


def _thin_count(table: Table, pilot: Block, scores: Floats) -> int:
    """How many of the lowest-scored rows are thin, even if one more of them were observed.

    Of several such counts, it is the one beyond which rows are observed `_RIM` times too often.
    """
    order = np.argsort(scores, kind="stable")
    weight = pilot.weight[order] * (table.n_rows / pilot.weight.sum())
    rows, observed = np.cumsum(weight), np.cumsum(weight * pilot.observed[order])
    allowed = thin_rate(table) * rows
    is_thin = (observed + 1 <= allowed) & (rows >= _MIN_SHARE * table.n_rows)
    ends = np.flatnonzero(is_thin[:-1] & (np.diff(scores[order]) > 0))
    return int(ends[np.argmax((_RIM * allowed - observed)[ends])]) + 1 if len(ends) else 0
