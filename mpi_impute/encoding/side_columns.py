"""Passes that read raw columns beside the encoded rows: strata, replicate weights, regressors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from mpi_impute import progress
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.profile import LevelSummary
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

_MAX_CELLS = 2**21  # A piece of a block takes about 16 MB.
_MIN_ROWS = 256  # Shorter pieces would spend their time in Python.

R = TypeVar("R")


def map_with_columns(
    table: Table,
    names: Sequence[str],
    function: Callable[[Block, RawChunk], R],
    label: str,
    width: int = 1,
) -> Iterator[R]:
    """Yield `function(block, raw columns)` for an empty block, and then for each block.

    Blocks are cut up so that `width` numbers a row take little memory. Only the function runs on
    other threads, since files are read on one.
    """
    size = max(_MAX_CELLS // (width + len(names)), _MIN_ROWS)

    def paired(block: Block) -> tuple[Block, RawChunk]:
        return block, table.columns(block, names) if names else RawChunk(table.dataset, 0, {})

    yield function(*paired(table.rows.nothing))
    pairs = (paired(piece) for block in table.rows.blocks() for piece in block.split(size))
    with progress.task(label, table.rows.count) as advance:
        for count, value in ordered_map(lambda pair: (len(pair[0]), function(*pair)), pairs):
            table.comm.poll()
            advance(count)
            yield value


def chunks_of(table: Table, names: Sequence[str], width: int = 1) -> Iterator[RawChunk]:
    """Yield the named raw columns for this rank's rows, starting with an empty chunk."""
    return map_with_columns(table, names, lambda _, chunk: chunk, "reading", width)


def find_levels(
    chunks: Iterable[RawChunk], name: str, comm: Communicator, most: int, what: str
) -> Category:
    """Count the levels of a column over all ranks. Every rank must call it.

    More than `most` levels are refused, with `what` as the message's word for them.
    """
    counts: Counter[str | None] = Counter()
    table = ""

    def checked(found: Counter[str | None]) -> Counter[str | None]:
        if len(found) > most:
            raise InputError(
                f"{table}: column {name!r} has more levels than the limit of {most:,} {what}"
            )
        return found

    for chunk in chunks:
        table, labels = chunk.dataset.name, chunk.labels(name)
        rows = np.bincount(labels.codes + 1)
        for slot in np.flatnonzero(rows).tolist():
            counts[labels.levels[slot - 1] if slot else None] += int(rows[slot])
        checked(counts)
    return Category.of(name, LevelSummary(checked(comm.allreduce_by(counts, Counter.__add__))))
