"""Rows in memory, with several responses that are missing in the same rows."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.inputs import Number
from mpi_impute.parallel.shards import Shards
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class Sample:
    x: Floats  # (covariates, rows)
    y: Floats  # (responses, rows)
    first_row: int = 0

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
        return Sample(self.x[:, start:stop], self.y[:, start:stop], self.first_row + start)

    def first_shard(self, shards: int) -> Sample:
        return self.rows(0, Shards(len(self), shards).start(1))

    def shards(self, count: int) -> list[Sample]:
        starts = map(Shards(len(self), count).start, range(count + 1))
        return [self.rows(start, stop) for start, stop in pairwise(starts)]

    def block(self, response: int) -> Block:
        row = np.arange(self.first_row, self.first_row + len(self))
        return Block(row, self.x, self.y[response], np.ones(len(self)))
