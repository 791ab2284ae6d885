"""The learner's terms, which may be tens of thousands, and the two features that sum them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from impute_kernels.cells import add_cell_sums, add_cell_values, add_dense_sums, add_dense_values
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.features import Feature
from mpi_impute.basis.network import Network
from mpi_impute.basis.trees import Trees
from mpi_impute.basis.wording import Wording

# The terms are evaluated for this many rows at a time, which bounds their memory.
CHUNK_ROWS = 4_096


@dataclass(frozen=True, slots=True)
class Partitions:
    """The cell that each row falls into, in each of some partitions such as trees."""

    codes: Ints  # (partitions, rows)
    starts: Ints  # This is the index of each partition's first term.


@dataclass(frozen=True, slots=True)
class Columns:
    """The design matrix of some rows: dense terms first, and then indicators held as codes.

    Two functions are handled at once. Coefficients and sums have the shape (terms, 2), and the
    rows' values and weights have the shape (2, rows).
    """

    dense: Floats
    cells: tuple[Partitions, ...]

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + sum(part.codes.nbytes for part in self.cells)

    def times(self, coefficients: Floats) -> Floats:
        """Multiply the design matrix by the coefficients."""
        values = self.cells_times(coefficients)
        add_dense_values(self.dense, coefficients, values)
        return values

    def cells_times(self, coefficients: Floats) -> Floats:
        values = np.zeros((self.dense.shape[1], 2))
        for part in self.cells:
            add_cell_values(part.codes, part.starts, coefficients[len(self.dense) :], values)
        return np.ascontiguousarray(values.T)

    def add_sums(self, weights: Floats, sums: Floats) -> None:
        """Add the transposed design matrix times `weights` to `sums`."""
        add_dense_sums(self.dense, weights, sums)
        self.add_cell_sums(weights, sums)

    def add_cell_sums(self, weights: Floats, sums: Floats) -> None:
        pairs = np.ascontiguousarray(weights.T)
        for part in self.cells:
            add_cell_sums(part.codes, part.starts, pairs, sums[len(self.dense) :])


@dataclass(frozen=True, slots=True)
class WideTerms:
    """The networks' units, then the trees' leaves, then the levels of some categories."""

    sources: tuple[int, ...]  # The terms read these features, which they number from 0.
    networks: tuple[Network, ...]
    trees: tuple[Trees, ...]
    levels: dict[int, int]  # This maps a category's index in `sources` to its number of levels.

    @property
    def n_units(self) -> int:
        return sum(map(len, self.networks))

    @property
    def n_leaves(self) -> int:
        return sum(len(trees) * trees.n_leaves for trees in self.trees)

    def __len__(self) -> int:
        return self.n_units + self.n_leaves + sum(self.levels.values())

    def columns(self, features: Floats, before: Floats | None = None) -> Columns:
        """Evaluate the terms on some rows, with the dense terms `before` put first."""
        values = features[list(self.sources)]
        cells = []
        start = 0
        dense = [values[:0] if before is None else before]
        dense += [network.units(values) for network in self.networks]
        for trees in self.trees:
            starts = start + trees.n_leaves * np.arange(len(trees))
            cells.append(Partitions(trees.leaves(values), starts))
            start += len(trees) * trees.n_leaves
        for source, count in self.levels.items():
            codes = np.clip(values[source : source + 1], 0, count - 1).astype(np.int32)
            cells.append(Partitions(codes, np.array([start])))
            start += count
        return Columns(np.concatenate(dense, dtype=np.float32), tuple(cells))

    def words(self, wording: Wording) -> str:
        parts = []
        if self.networks:
            parts.append(f"{self.n_units:,} units of small networks")
        if count := sum(map(len, self.trees)):
            leaves = count + sum(int((trees.splits[..., 0] >= 0).sum()) for trees in self.trees)
            parts.append(f"{leaves:,} leaves of {count:,} trees")
        for source, count in self.levels.items():
            parts.append(f"{count:,} levels of {wording.name(self.sources[source])}")
        return ", ".join(parts)


@dataclass(frozen=True, slots=True)
class LearntResponse(Feature):
    """What the wide terms add to m̂. They are costly, so it also writes the feature `twin`."""

    terms: WideTerms
    coefficients: Floats
    twin: int

    def reads(self) -> set[int]:
        return set(self.terms.sources)

    def fill(self, features: Floats, out: Floats) -> None:
        for first in range(0, len(out), CHUNK_ROWS):
            rows = slice(first, first + CHUNK_ROWS)
            columns = self.terms.columns(features[:, rows])
            out[rows], features[self.twin, rows] = columns.times(self.coefficients)

    def words(self, wording: Wording) -> str:
        return f"learnt for the response: {self.terms.words(wording)}"


@dataclass(frozen=True, slots=True)
class LearntWeight(Feature):
    """What the wide terms add to ŵ: the twin of the `LearntResponse` at `source`."""

    source: int

    def reads(self) -> set[int]:
        return {self.source}

    def fill(self, features: Floats, out: Floats) -> None:
        """Do nothing, since the `LearntResponse` has already written these values."""

    def words(self, wording: Wording) -> str:
        return "learnt for the weights, from the same terms"
