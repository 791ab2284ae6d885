"""Blocks of encoded rows, and the passes that the estimators make over them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map

_PIECES_AT_A_TIME = 8  # `Rows.held` copies this many blocks at once, which bounds its extra memory.

R = TypeVar("R")


@dataclass(frozen=True, slots=True)
class Block:
    """Some encoded rows. The last axis of every array runs over the rows."""

    row: Ints  # These are the rows' numbers in the whole table.
    x: Floats  # The shape is (inputs, rows). A category is held as its code.
    y: Floats  # A missing response is NaN.
    weight: Floats
    cluster: Ints | None = None
    group: Ints | None = None
    # This is true where a cell of x was imputed. It is None if no covariate needs that.
    imputed: Mask | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def observed(self) -> Mask:
        """The response indicator, which is the paper's δ."""
        return ~np.isnan(self.y)

    def take(self, which: Mask | Ints | slice) -> Block:
        if isinstance(which, slice):
            return Block(*(None if a is None else a[..., which] for a in self._arrays()))  # type: ignore[arg-type]
        index = np.flatnonzero(which) if which.dtype == np.bool_ else which
        if index is not which and len(index) == len(self):
            return self
        return Block(*(None if a is None else a.take(index, axis=-1) for a in self._arrays()))  # type: ignore[arg-type]

    def split(self, size: int) -> list[Block]:
        """Cut the block into nearly equal pieces of at most `size` rows."""
        pieces = -(-len(self) // size)
        cuts = np.linspace(0, len(self), pieces + 1).astype(int)
        return [self.take(slice(cuts[k], cuts[k + 1])) for k in range(pieces)]

    @staticmethod
    def join(blocks: Sequence[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        columns = zip(*(block._arrays() for block in blocks), strict=True)
        joined = (None if any(a is None for a in c) else np.concatenate(c, -1) for c in columns)
        return Block(*joined)  # type: ignore[arg-type]

    def _arrays(self) -> list[np.ndarray | None]:
        return [self.row, self.x, self.y, self.weight, self.cluster, self.group, self.imputed]


def kept(blocks: Callable[[], Iterable[Block]]) -> Callable[[], Iterable[Block]]:
    """Cache the blocks, so that they are made in the first pass and then stay in memory."""
    return cache(lambda: list(blocks()))


@dataclass(frozen=True, slots=True)
class Rows:
    """This rank's rows, as blocks that can be walked again and again, from memory or disk."""

    comm: Communicator
    count: int
    blocks: Callable[[], Iterable[Block]]
    nothing: Block  # This block has no rows, and otherwise the shape of the others.

    def held(self, size: int) -> Rows:
        """Load the rows into blocks of at most `size`, each wholly observed or wholly missing.

        They are regrouped a few blocks at a time, so that no second copy of them all is made.
        """
        pieces: list[Block] = []
        waiting = [self.nothing]

        def regroup() -> None:
            block = Block.join(waiting)
            del waiting[1:]
            for kind in block.observed, ~block.observed:
                pieces.extend(block.take(kind).split(size))

        for block in self.blocks():
            waiting.append(block)
            if sum(map(len, waiting)) >= _PIECES_AT_A_TIME * size:
                regroup()
        regroup()
        return Rows(self.comm, sum(map(len, pieces)), lambda: pieces, self.nothing)

    def map(self, function: Callable[[Block], R], label: str) -> Iterator[R]:
        """Yield the function's value on each block, in order, and show progress as `label`."""
        with progress.task(label, self.count) as advance:
            for size, value in ordered_map(lambda b: (len(b), function(b)), self.blocks()):
                self.comm.poll()
                advance(size)
                yield value

    def sum(self, function: Callable[[Block], Floats], label: str) -> Floats:
        """Sum the function over this rank's blocks. It must accept a block of no rows."""
        total = None
        for value in self.map(function, label):
            total = value if total is None else np.add(total, value, out=total)
        return function(self.nothing) if total is None else total

    def collect(self, function: Callable[[Block], Block], label: str) -> Block:
        """Apply the function to each of this rank's blocks, and join the results."""
        return Block.join([function(self.nothing), *self.map(function, label)])
