"""Regression trees, whose leaves are terms: a row has one code for each tree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from impute_kernels.cells import add_cell_values
from impute_kernels.trees import fill_bins, fill_leaves
from mpi_impute.arrays import Floats, Ints

_CHUNK_ROWS = 4_032  # The bins and leaves of this many rows stay in the cache.


@dataclass(frozen=True, slots=True)
class NumberBins:
    """Maps a numeric feature to one of at most 256 bins."""

    source: int
    edges: Floats  # There are 255, padded with infinity.

    def __len__(self) -> int:
        return int(np.isfinite(self.edges).sum()) + 1

    def fill(self, values: Floats, out: Ints) -> None:
        fill_bins(np.asarray(values[self.source], np.float64), self.edges, out)


@dataclass(frozen=True, slots=True)
class LevelBins:
    """Maps the levels of a category to bins."""

    source: int
    table: Ints  # This gives each level's bin. The last entry serves any later level.

    def __len__(self) -> int:
        return int(self.table.max()) + 1

    def fill(self, values: Floats, out: Ints) -> None:
        self.table.take(values[self.source].astype(np.intp), out=out, mode="clip")


Bins = NumberBins | LevelBins


def binned(axes: tuple[Bins, ...], values: Floats) -> Ints:
    """Return each row's bin on each axis, as an (axes, rows) array of bytes."""
    bins = np.empty((len(axes), values.shape[1]), np.uint8)
    for axis, out in zip(axes, bins, strict=True):
        axis.fill(values, out)
    return bins


@dataclass(frozen=True, slots=True)
class Trees:
    """The splits of some trees, without any values in their leaves."""

    axes: tuple[Bins, ...]
    splits: Ints  # The shape is (trees, leaves − 1, 3); see `impute_kernels.trees`.

    def __len__(self) -> int:
        return len(self.splits)

    @property
    def n_leaves(self) -> int:
        """The largest number of leaves that a tree can have."""
        return int(self.splits.shape[1]) + 1

    def leaves(self, values: Floats) -> Ints:
        """Return each row's leaf in each tree, as a (trees, rows) array."""
        leaves = np.empty((len(self), values.shape[1]), np.uint8)
        fill_leaves(binned(self.axes, values), self.splits, leaves)
        return leaves


@dataclass(frozen=True, slots=True)
class Forest:
    """Two functions, each a sum over the trees of a number for each leaf."""

    trees: Trees
    steps: Floats  # (trees, leaves, 2)
    base: float = 0.0

    def evaluate(self, values: Floats) -> Floats:
        """Return both functions without `base`, as a (2, rows) array."""
        sums = np.zeros((values.shape[1], 2))
        starts = np.arange(len(self.trees))
        for first in range(0, len(sums), _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            leaves = self.trees.leaves(values[:, rows])
            add_cell_values(leaves, starts * self.trees.n_leaves, self.steps, sums[rows])
        return sums.T

    def predict(self, values: Floats) -> Floats:
        return self.base + self.evaluate(values)[0]
