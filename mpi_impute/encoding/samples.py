"""Samples of the whole table that are the same for any number of ranks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.table import Table
from mpi_impute.table.blocks import Block, Rows
from mpi_impute.table.hashing import uniform

_PILOT_ROWS = 16_000, 48_000
_PILOT_CELLS = 2**22
_HELD_CELLS = 20 * 2**20  # a sample that would take a rank past this is drawn anew for every sweep
_BLOCK_ROWS = 4_064
_OBSERVED_SHARE = 0.4, 0.9
_FRESH_ROWS = 250_000
_LEAVES_ENOUGH = 0.75  # the rate at which either kind of row is drawn, for some to be fresh

Rates = tuple[float, float]  # the chances of an observed and of a missing row
_NONE, _ALL = (0.0, 0.0), (1.0, 1.0)


class Samples:
    """The pilot, the usual sample that holds it, and fresh rows, all drawn in one collective pass.

    The usual one has about 128 √N rows. A term too weak to show in n rows biases the mean by about
    15/n, in units where the standard error is 1/√N: a tenth of a standard error, whatever N.

    Weights in a sample are scaled up, so that its sums estimate those of the table.
    """

    def __init__(self, table: Table, seed: int, growing: bool) -> None:
        self._table, self.seed, self._width = table, seed, len(table.inputs) + 3
        n_rows, second = table.n_rows, int(128 * sqrt(table.n_rows))
        pilot = int(np.clip(second // 4, *_PILOT_ROWS))
        pilot = min(pilot, max(_PILOT_CELLS // self._width, 4 * self._width))
        self.sizes: list[int] = []  # the rows of each, near enough
        for size in [pilot, second] if growing else [pilot]:
            size = n_rows if n_rows <= 1.5 * size else size
            if not self.sizes or size > 1.5 * self.sizes[-1] or size == n_rows > self.sizes[-1]:
                self.sizes.append(size)
        self.is_whole = self.sizes[0] == n_rows  # whether the pilot is the table itself

        training = self._rates(self.sizes[-1])
        self.held_out: Rows | None = None  # rows in neither sample
        if growing and max(training) < _LEAVES_ENOUGH:
            more = self._rates(min(3 * self.sizes[-1] // 2, _FRESH_ROWS))
            outer = min(training[0] + more[0], 1.0), min(training[1] + more[1], 1.0)
            if self._cells(outer) <= _HELD_CELLS / 2:  # one pass then draws both
                both = self._draw(outer)
                self.training = self._part(both, outer, _NONE, training).held(_BLOCK_ROWS)
                self.held_out = self._part(both, outer, training, outer).held(_BLOCK_ROWS)
            else:
                self.training = self._draw(training)
                self.held_out = self._part(self._streamed(outer), outer, training, outer)
        else:
            self.training = self._draw(training)

        first = partial(self._band, drawn=training, low=_NONE, high=self._rates(self.sizes[0]))
        mine = self.training.collect(first, "drawing the pilot")
        mine = mine.take(np.argsort(mine.row, kind="stable"))
        self._own_pilot = replace(self.training, blocks=lambda: [mine]).held(_BLOCK_ROWS)
        # All of it on the root, and none of it elsewhere.
        self.pilot = Block.join([table.rows.nothing, *table.comm.gather(mine)])

    def rows(self, stage: int) -> Rows:
        """This rank's part of the sample of size `sizes[stage]`."""
        return self.training if stage else self._own_pilot

    def streamed(self, size: int) -> Rows:
        """This rank's part of a sample of about this size, drawn anew in every pass."""
        return self._streamed(self._rates(size))

    def _streamed(self, rates: Rates) -> Rows:
        table = self._table

        def blocks() -> Iterator[Block]:
            if rates == _ALL:
                return iter(table.rows.blocks())
            chosen = table.some(lambda row, y: _under(uniform(row, self.seed), y, rates))
            return (replace(b, weight=b.weight * (1 / _by_kind(b.y, rates))) for b in chosen)

        return replace(table.rows, count=self._count(_NONE, rates), blocks=blocks)

    def _draw(self, rates: Rates) -> Rows:
        """Held in memory if there is room, and otherwise drawn anew in every sweep."""
        sample = self._streamed(rates)
        if self._cells(rates) > _HELD_CELLS:
            return sample
        shown = partial(sample.map, lambda block: block, "drawing a sample")
        return replace(sample, blocks=shown).held(_BLOCK_ROWS)

    def _part(self, sample: Rows, drawn: Rates, low: Rates, high: Rates) -> Rows:
        """A band of a sample."""

        def blocks() -> Iterator[Block]:
            return (self._band(block, drawn, low, high) for block in sample.blocks())

        return replace(sample, count=self._count(low, high), blocks=blocks)

    def _cells(self, rates: Rates) -> int:
        return self._count(_NONE, rates) * self._width

    def _band(self, block: Block, drawn: Rates, low: Rates, high: Rates) -> Block:
        """The rows whose random number is from `low` to `high`, of those drawn at given rates."""
        if (low, high) == (_NONE, drawn):
            return block
        draws = uniform(block.row, self.seed)
        block = block.take(_under(draws, block.y, high) & ~_under(draws, block.y, low))
        chances = _by_kind(block.y, high) - _by_kind(block.y, low)
        return replace(block, weight=block.weight * (_by_kind(block.y, drawn) / chances))

    def _count(self, low: Rates, high: Rates) -> int:
        """This rank's rows in a band, near enough."""
        table = self._table
        rows = np.subtract(high, low) @ [table.n_observed, table.n_rows - table.n_observed]
        return round(table.rows.count * rows / table.n_rows)

    def _rates(self, size: int) -> Rates:
        """The scarcer kind of row is oversampled."""
        n_rows, n_observed = self._table.n_rows, self._table.n_observed
        if size >= n_rows:
            return _ALL
        share = float(np.clip(n_observed / n_rows, *_OBSERVED_SHARE))
        n_missing = max(n_rows - n_observed, 1)
        return min(1.0, share * size / n_observed), min(1.0, (1 - share) * size / n_missing)


def _under(draws: Floats, y: Floats, rates: Rates) -> Mask:
    missing = np.isnan(y)
    return ((draws < rates[0]) & ~missing) | ((draws < rates[1]) & missing)


def _by_kind(y: Floats, rates: Rates) -> Floats:
    return np.take(rates, np.isnan(y).astype(np.intp))
