"""A folder of balanced HDF5 partitions, written by all the ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

from mpi_impute import progress
from mpi_impute.errors import InputError
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.columns import Column
from mpi_impute.io.paths import UNFINISHED
from mpi_impute.io.writers.atomic import (
    check_output,
    naming,
    partitions_in,
    removed_on_signal,
    scratch,
    taken_meanwhile,
)
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.shards import Shards, share_of

Read = Callable[[range], Mapping[str, Column]]

MAX_PARTS = 100_000
_BLOCK_BYTES = 16 << 20
_BLOCK_ROWS = 1 << 17


def write_partitions(
    out: Path,
    comm: Communicator,
    n_rows: int,
    parts: int,
    types: Mapping[str, ColumnType],
    read: Read,
    overwrite: bool,
    *,
    text_bytes: int = 0,
    mapper: Callable[[Read, Iterable[range]], Iterable[Mapping[str, Column]]] = map,
    before_publishing: Callable[[], None] = lambda: None,
) -> None:
    """Write the rows that `read` gives to `parts` files in `out`. Every rank must call it.

    `mapper` may be `ordered_map`, if `read` is safe to call from several threads. Every rank
    calls `before_publishing` when it has written its files, and may raise to withhold them all.
    """
    from mpi_impute.io.writers.hdf5 import write_hdf5

    check_parts(parts, n_rows)
    partitions, mine = Shards(n_rows, parts), share_of(parts, range(comm.size), comm.rank)
    with ExitStack() as stack:
        staging = comm.on_root(_make_staging, out, overwrite, stack)
        stack.enter_context(removed_on_signal(staging))
        stack.enter_context(naming(out, staging))
        if mine and not staging.is_dir():
            raise InputError(f"rank {comm.rank} cannot see {out}; give a folder that all share")
        with progress.task("writing", len(partitions.rows(mine))) as advance:

            def blocks(rows: range) -> Iterator[Mapping[str, Column]]:
                pieces = block_ranges(rows, len(types), text_bytes)
                for span, block in zip(pieces, mapper(read, pieces), strict=True):
                    yield block
                    advance(len(span))
                    comm.poll()

            for part in mine:
                rows = partitions.rows(range(part, part + 1))
                write_hdf5(staging / f"part-{part:05d}.h5", blocks(rows), types, len(rows))
        before_publishing()
        comm.gather(None)  # No partition is shown until all are whole.
        comm.on_root(_publish, staging, out, overwrite)


def check_parts(parts: int, n_rows: int) -> None:
    most = min(n_rows, MAX_PARTS)
    if not 1 <= parts <= most:
        raise InputError(f"--parts must be from 1 to {most:,} for {n_rows:,} rows, not {parts}")


def block_ranges(rows: range, n_columns: int, text_bytes: int = 0) -> list[range]:
    """Cut the rows into blocks that are small enough to hold, given the text in each row."""
    step = max(1, min(_BLOCK_BYTES // max(8 * n_columns, text_bytes), _BLOCK_ROWS))
    return [rows[at : at + step] for at in range(0, len(rows), step)]


def _make_staging(out: Path, overwrite: bool, stack: ExitStack) -> Path:
    check_output(out, overwrite=overwrite, folder=True)
    # A folder that exists may be a mount point, or the only place where the user can write.
    home = out.resolve() if out.is_dir() else out.resolve().parent
    home.mkdir(parents=True, exist_ok=True)
    staging = stack.enter_context(scratch(home, is_guarded=True))
    staging.mkdir()
    return staging


def _publish(staging: Path, out: Path, overwrite: bool) -> None:
    if not out.is_dir():
        try:
            staging.rename(out.resolve())
            return
        except OSError:
            if not out.is_dir():  # Otherwise another job has just made it.
                raise
    # The folder may hold other files, so it cannot be swapped whole. Should the exchange be cut
    # short, the marker keeps readers from taking a mixture of old and new for the table. It also
    # lets only one job at a time find the folder free.
    try:
        (out / UNFINISHED).touch(exist_ok=overwrite)
    except FileExistsError:
        raise taken_meanwhile(out) from None
    if not overwrite and partitions_in(out):
        (out / UNFINISHED).unlink()
        raise taken_meanwhile(out)
    for old in partitions_in(out):
        old.unlink()
    for new in partitions_in(staging):
        new.rename(out / new.name)
    (out / UNFINISHED).unlink()
