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
from mpi_impute.table.dependence import Repeats, copies_as_clusters, find_repeats
from mpi_impute.table.hashing import uniform

_PILOT_ROWS = 16_000, 48_000  # The pilot has a quarter of the training rows, within these bounds.
_PILOT_CELLS = 2**22  # The root holds the whole pilot, so a wide table gets a smaller one.
_ROWS_PER_ROOT_N = 128  # `Samples` derives this factor.
_MIN_GROWTH = 1.5  # A sample is worth drawing only if the next is this many times as large.
# A rank's part of a sample is drawn anew in every pass if it is larger (160 MB).
_MAX_CELLS_IN_MEMORY = 20 * 2**20
_BLOCK_ROWS = 4_064  # A block is four of the basis's chunks.
_OBSERVED_SHARE = 0.4, 0.9  # The observed rows' share of a sample is kept within these bounds.
_MAX_TRAINING_RATE = 0.75  # Higher sampling rates leave too few rows to hold out.


Rates = tuple[float, float]  # These are the sampling rates of observed and of missing rows.
_NONE, _ALL = (0.0, 0.0), (1.0, 1.0)


class Samples:
    """The pilot, the training sample that contains it, and held-out rows outside both.

    Every rank must construct it. Each row has one uniform number, and is in a sample if that lies
    in the sample's band. Weights are divided by the band's width, so that sums estimate the
    table's.

    The training sample has about 128 √N rows. A term too weak to show in n rows biases the mean by
    about 15/n, in units where the standard error is 1/√N. That is a tenth of a standard error,
    whatever N.
    """

    def __init__(self, table: Table, seed: int, growing: bool) -> None:
        self.table = table
        self.seed = seed
        self._width = len(table.inputs) + 3  # A row also has a number, a response and a weight.
        self.sizes = _sample_sizes(table.n_rows, self._width, growing)
        self.is_whole = self.sizes[0] == table.n_rows  # If so, the pilot is the table itself.

        training = self._rates(self.sizes[-1])
        self.held_out: Rows | None = None
        if growing and max(training) < _MAX_TRAINING_RATE:
            more = self._rates(self.sizes[0])  # The held-out sample is as large as the pilot.
            outer = min(training[0] + more[0], 1.0), min(training[1] + more[1], 1.0)
            if self._cells(outer) <= _MAX_CELLS_IN_MEMORY / 2:  # One pass then draws both.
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
        # The root gets the whole pilot, and the other ranks an empty block.
        self.pilot = Block.join([table.rows.nothing, *table.comm.gather(mine)])
        self.repeats = table.comm.on_root(find_repeats, self.pilot) if growing else Repeats()

    def with_repeats_clustered(self, block: Block) -> Block:
        """Treat repeated rows as clusters, or a fit would take their agreement for signal."""
        return copies_as_clusters(block) if self.repeats.in_missingness else block

    def rows(self, stage: int) -> Rows:
        """Return this rank's part of the sample of size `sizes[stage]`."""
        return self.training if stage else self._own_pilot

    def streamed(self, size: int) -> Rows:
        """Return this rank's part of a sample of about this size, drawn anew in every pass."""
        return self._streamed(self._rates(size))

    def _streamed(self, rates: Rates) -> Rows:
        table = self.table

        def blocks() -> Iterator[Block]:
            if rates == _ALL:
                return iter(table.rows.blocks())
            chosen = table.some(lambda row, y: _under(uniform(row, self.seed), y, rates))
            return (replace(b, weight=b.weight * (1 / _rate_of_rows(b.y, rates))) for b in chosen)

        return replace(table.rows, count=self._count(_NONE, rates), blocks=blocks)

    def _draw(self, rates: Rates) -> Rows:
        """Draw a sample, and hold it in memory if there is room."""
        sample = self._streamed(rates)
        if self._cells(rates) > _MAX_CELLS_IN_MEMORY:
            return sample
        shown = partial(sample.map, lambda block: block, "drawing a sample")
        return replace(sample, blocks=shown).held(_BLOCK_ROWS)

    def _part(self, sample: Rows, drawn: Rates, low: Rates, high: Rates) -> Rows:
        """Return the rows of a sample that lie in a band."""

        def blocks() -> Iterator[Block]:
            return (self._band(block, drawn, low, high) for block in sample.blocks())

        return replace(sample, count=self._count(low, high), blocks=blocks)

    def _cells(self, rates: Rates) -> int:
        return self._count(_NONE, rates) * self._width

    def _band(self, block: Block, drawn: Rates, low: Rates, high: Rates) -> Block:
        """Of rows sampled at the rates `drawn`, keep those between `low` and `high`, reweighted."""
        if (low, high) == (_NONE, drawn):
            return block
        draws = uniform(block.row, self.seed)
        block = block.take(_under(draws, block.y, high) & ~_under(draws, block.y, low))
        rates = _rate_of_rows(block.y, high) - _rate_of_rows(block.y, low)
        return replace(block, weight=block.weight * (_rate_of_rows(block.y, drawn) / rates))

    def _count(self, low: Rates, high: Rates) -> int:
        """Return the expected number of this rank's rows in a band."""
        table = self.table
        rows = np.subtract(high, low) @ [table.n_observed, table.n_rows - table.n_observed]
        return round(table.rows.count * rows / table.n_rows)

    def _rates(self, size: int) -> Rates:
        """Return the rates for a sample of this size, which oversample the scarcer kind of row."""
        n_rows, n_observed = self.table.n_rows, self.table.n_observed
        if size >= n_rows:
            return _ALL
        share = float(np.clip(n_observed / n_rows, *_OBSERVED_SHARE))
        n_missing = max(n_rows - n_observed, 1)
        return min(1.0, share * size / n_observed), min(1.0, (1 - share) * size / n_missing)


def _sample_sizes(n_rows: int, width: int, growing: bool) -> list[int]:
    """Return the expected sizes of the pilot and, if it differs, of the training sample."""
    n_training = int(_ROWS_PER_ROOT_N * sqrt(n_rows))
    n_pilot = int(np.clip(n_training // 4, *_PILOT_ROWS))
    n_pilot = min(n_pilot, max(_PILOT_CELLS // width, 4 * width))
    sizes: list[int] = []
    for wanted in [n_pilot, n_training] if growing else [n_pilot]:
        size = n_rows if n_rows <= _MIN_GROWTH * wanted else wanted
        if not sizes or size > _MIN_GROWTH * sizes[-1] or size == n_rows > sizes[-1]:
            sizes.append(size)
    return sizes


def _under(draws: Floats, y: Floats, rates: Rates) -> Mask:
    """Tell which rows' uniform numbers are below the rate for their kind of row."""
    missing = np.isnan(y)
    return ((draws < rates[0]) & ~missing) | ((draws < rates[1]) & missing)


def _rate_of_rows(y: Floats, rates: Rates) -> Floats:
    return np.take(rates, np.isnan(y).astype(np.intp))
