"""Regression trees, whose leaves are terms: a row has one code for each tree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from impute_kernels.cells import add_cell_values
from impute_kernels.trees import fill_bins, fill_leaves
from mpi_impute.arrays import Floats, Ints

_RUN_ROWS = 4_032


@dataclass(frozen=True, slots=True)
class NumberBins:
    source: int
    edges: Floats  # 255 of them, of which the last may be infinite

    def __len__(self) -> int:
        return int(np.isfinite(self.edges).sum()) + 1

    def fill(self, values: Floats, out: Ints) -> None:
        fill_bins(np.asarray(values[self.source], np.float64), self.edges, out)


@dataclass(frozen=True, slots=True)
class LevelBins:
    source: int
    table: Ints  # each level's bin; the last is for any later level

    def __len__(self) -> int:
        return int(self.table.max()) + 1

    def fill(self, values: Floats, out: Ints) -> None:
        self.table.take(values[self.source].astype(np.intp), out=out, mode="clip")


Bins = NumberBins | LevelBins


def binned(axes: tuple[Bins, ...], values: Floats) -> Ints:
    bins = np.empty((len(axes), values.shape[1]), np.uint8)
    for axis, out in zip(axes, bins, strict=True):
        axis.fill(values, out)
    return bins


@dataclass(frozen=True, slots=True)
class Trees:
    axes: tuple[Bins, ...]
    splits: Ints  # (trees, leaves − 1, 3), as `impute_kernels.trees` has them

    def __len__(self) -> int:
        return len(self.splits)

    @property
    def n_leaves(self) -> int:
        """The room for leaves in each."""
        return int(self.splits.shape[1]) + 1

    def leaves(self, values: Floats) -> Ints:
        """(trees, rows)."""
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
        """(2, rows)."""
        sums, starts = np.zeros((values.shape[1], 2)), np.arange(len(self.trees))
        for first in range(0, len(sums), _RUN_ROWS):
            run = slice(first, first + _RUN_ROWS)
            leaves = self.trees.leaves(values[:, run])
            add_cell_values(leaves, starts * self.trees.n_leaves, self.steps, sums[run])
        return sums.T

    def predict(self, values: Floats) -> Floats:
        return self.base + self.evaluate(values)[0]
