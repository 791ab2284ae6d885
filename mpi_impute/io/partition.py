"""The `partition` command: copy any input into balanced HDF5 partitions, in bounded memory."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Column, Kind, ReadOptions
from mpi_impute.io.dataset import open_files
from mpi_impute.io.paths import blaming_changes, check_unchanged
from mpi_impute.io.readers.value_labels import spelling_of
from mpi_impute.io.readers.values import as_labels, join
from mpi_impute.io.writers import check_output, write_partitions
from mpi_impute.io.writers.partitions import Read, block_ranges, check_parts
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.shards import Shards, share_of

ROWS_PER_PART = 1_000_000


@dataclass(frozen=True, slots=True)
class Partitioned:
    """What `partition` wrote."""

    n_rows: int
    n_columns: int
    parts: int
    notices: list[Notice]


def partition(
    inputs: Sequence[str | os.PathLike[str]],
    out: Path,
    comm: Communicator,
    options: ReadOptions,
    parts: int | None = None,
    overwrite: bool = False,
    columns: Sequence[str] | None = None,
) -> Partitioned:
    """Copy the table, or its `columns`, to `parts` files in `out`. Every rank must call it."""
    comm.on_root(lambda: check_output(out, overwrite=overwrite, folder=True))
    with (
        open_files(inputs, comm, replace(options, keeps_digits=True)) as dataset,
        blaming_changes(dataset.files),
    ):
        comm.on_root(lambda: check_output(out, inputs=dataset.paths, overwrite=True, folder=True))
        n_rows = dataset.n_rows
        chosen = map(dataset.resolve, columns or dataset.kinds)
        types = {name: dataset.types[name] for name in chosen}
        categorical = {dataset.resolve(name) for name in options.categorical}
        if stray := sorted(categorical - types.keys()):
            raise InputError(f"--categorical names {stray[0]!r}, which is not among the --columns")
        for name in map(dataset.resolve, options.numeric):
            if name in categorical or dataset.kinds[name] is Kind.TEXT:
                raise InputError(f"--numeric names {name!r}, which holds text or is --categorical")
        types |= {name: types[name].as_kind(Kind.TEXT) for name in categorical}
        parts = math.ceil(n_rows / ROWS_PER_PART) if parts is None else parts
        check_parts(parts, n_rows)

        def read(rows: range) -> dict[str, Column]:
            block = dataset.read(list(types), rows.start, rows.stop)
            return block | {
                name: as_labels(block[name], spelling_of(types[name])) for name in categorical
            }

        def write(writers: Communicator, source: Read) -> None:
            write_partitions(
                out,
                writers,
                n_rows,
                parts,
                types,
                source,
                overwrite,
                text_bytes=dataset.text_bytes,
                before_publishing=lambda: check_unchanged(dataset.files),
            )

        if dataset.pinned is None:
            mine = Shards(n_rows, parts).rows(share_of(parts, range(comm.size), comm.rank))
            dataset.focus(mine, keep=False)
            write(comm, read)
        else:
            # Only its own rank can read a file, so the rows travel to the root, which writes.
            pieces = block_ranges(dataset.pinned[comm.rank], len(types), dataset.text_bytes)

            def own_blocks() -> Iterator[Mapping[str, Column]]:
                for rows in pieces:
                    block = read(rows)
                    if rows is pieces[-1]:  # The root publishes as soon as it has the last one.
                        check_unchanged(dataset.files)
                    yield block

            arriving = comm.relay(own_blocks())
            if comm.is_root:
                write(Communicator(), _in_order(arriving))
            for _ in arriving:
                pass
        return Partitioned(n_rows, len(types), parts, dataset.notices)


def _in_order(blocks: Iterator[Mapping[str, Column]]) -> Read:
    """Return a function that serves consecutive ranges of rows from blocks of other lengths."""
    rest: Mapping[str, Column] = {}

    def read(rows: range) -> Mapping[str, Column]:
        nonlocal rest
        pieces, start, stop = [], rows.start, rows.stop
        while start < stop:
            block = rest if any(map(len, rest.values())) else next(blocks)
            pieces.append({name: column[: stop - start] for name, column in block.items()})
            rest = {name: column[stop - start :] for name, column in block.items()}
            start += len(next(iter(pieces[-1].values())))
        return {name: join([piece[name] for piece in pieces]) for name in rest}

    return read
