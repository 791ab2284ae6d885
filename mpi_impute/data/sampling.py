"""Samples of the whole table that are the same for any number of ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block, Rows
from mpi_impute.data.hashing import uniform
from mpi_impute.data.table import Table

_PILOT_ROWS = 16_000, 48_000
_PILOT_CELLS = 2**22
_SEARCH_CELLS = 2**24
_BLOCK_ROWS = 4_064
_OBSERVED_SHARE = 0.4, 0.9


@dataclass(frozen=True, slots=True)
class Samples:
    """Weights in a sample are scaled up, so that its sums estimate those of the table."""

    pilot: Block  # all of it on the root, and none of it elsewhere
    stages: list[Rows]  # the pilot, and maybe a larger sample, left on the ranks that drew them
    sizes: list[int]  # the rows that each stage has, near enough
    is_whole: bool  # whether the pilot is the table itself


def draw_samples(table: Table, seed: int, growing: bool) -> Samples:
    """Draw the pilot and, if `growing`, a sample of about 128 √N rows around it.

    A term too weak to show in n rows biases the mean by about 15/n, in units where the standard
    error is 1/√N. With n = 128 √N that is a tenth of a standard error, whatever N.
    """
    width = len(table.inputs) + 3
    search = min(int(128 * sqrt(table.n_rows)), _SEARCH_CELLS // width)
    pilot = int(np.clip(search // 4, *_PILOT_ROWS))
    pilot = min(pilot, max(_PILOT_CELLS // width, 4 * width))
    sizes = [table.n_rows if table.n_rows <= 1.5 * pilot else pilot]
    if growing and sizes[0] < table.n_rows and search > 1.5 * pilot:
        sizes.append(min(search, table.n_rows))

    def chances(block: Block, size: int) -> Floats:
        return np.where(block.observed, *_rates(table, size))

    def within(block: Block, size: int) -> Block:
        return block.take(uniform(block.row, seed) < chances(block, size))

    def weighted(block: Block, size: int) -> Block:
        return replace(block, weight=block.weight / chances(block, size))

    drawn = table.rows.collect(lambda block: within(block, sizes[-1]), "drawing a sample")
    local = [weighted(within(drawn, size), size) for size in sizes]
    return Samples(
        Block.join([table.rows.nothing, *table.team.gather(local[0])]),
        [Rows.held(table.team, block, _BLOCK_ROWS) for block in local],
        sizes,
        sizes[0] == table.n_rows,
    )


def _rates(table: Table, size: int) -> tuple[float, float]:
    """The chances of an observed and of a missing row, with the scarcer kind oversampled."""
    if size >= table.n_rows:
        return 1.0, 1.0
    share = float(np.clip(table.n_observed / table.n_rows, *_OBSERVED_SHARE))
    n_missing = max(table.n_rows - table.n_observed, 1)
    return min(1.0, share * size / table.n_observed), min(1.0, (1 - share) * size / n_missing)
