"""Rows in memory, with several responses that are missing in the same places."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.data.blocks import Block
from mpi_impute.data.encoding import Number
from mpi_impute.data.shards import Shards


@dataclass(frozen=True, slots=True)
class Sample:
    x: Floats  # (covariates, rows)
    y: Floats  # (responses, rows)

    def __len__(self) -> int:
        return self.x.shape[1]

    @property
    def dim(self) -> int:
        return len(self.x)

    @property
    def observed(self) -> Mask:
        return ~np.isnan(self.y[0])

    @property
    def inputs(self) -> list[Number]:
        return [Number(f"x{j + 1}", x.min(), x.max(), None) for j, x in enumerate(self.x)]

    def rows(self, start: int, stop: int) -> Sample:
        return Sample(self.x[:, start:stop], self.y[:, start:stop])

    def first_shard(self, shards: int) -> Sample:
        return self.rows(0, Shards(len(self), shards).start(1))

    def shards(self, count: int) -> list[list[Block]]:
        """Each shard, as one block for each response."""
        row, weight = np.arange(len(self)), np.ones(len(self))
        starts = map(Shards(len(self), count).start, range(count + 1))
        return [
            [Block(row[a:b], self.x[:, a:b], y[a:b], weight[a:b]) for y in self.y]
            for a, b in pairwise(starts)
        ]
