"""A folder of balanced HDF5 partitions, written by all the ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

from mpi_impute import progress
from mpi_impute.data.columns import Column, Kind
from mpi_impute.data.inputs import UNFINISHED
from mpi_impute.data.writers.outputs import check_output, naming, partitions_in, scratch
from mpi_impute.errors import InputError
from mpi_impute.parallel.team import Team

Read = Callable[[int, int], Mapping[str, Column]]

MAX_PARTS = 100_000
_BLOCK_VALUES = 1 << 21


def write_partitions(
    out: Path,
    team: Team,
    n_rows: int,
    parts: int,
    kinds: Mapping[str, Kind],
    read: Read,
    overwrite: bool,
) -> None:
    """Write rows 0 to `n_rows`, as `read` gives them, to `parts` files in `out`. Collective."""
    from mpi_impute.data.writers.hdf5 import write_hdf5

    check_parts(parts, n_rows)
    mine = share(parts, team.size, team.rank)
    step = block_rows(len(kinds))
    with ExitStack() as stack:
        staging = team.decide(_make_staging, out, overwrite, stack)
        stack.enter_context(naming(out, staging))
        if mine and not staging.is_dir():
            raise InputError(f"Rank {team.rank} cannot see {out}. Give a folder that all share.")
        total = sum(len(share(n_rows, parts, part)) for part in mine)
        with progress.task("Writing", total) as advance:

            def blocks(rows: range) -> Iterator[Mapping[str, Column]]:
                for start in rows[::step]:
                    stop = min(start + step, rows.stop)
                    block = read(start, stop)
                    yield {name: block[name] for name in kinds}
                    advance(stop - start)
                    team.poll()

            for part in mine:
                rows = share(n_rows, parts, part)
                write_hdf5(staging / f"part-{part:05d}.h5", blocks(rows), kinds, len(rows))
        team.gather(None)  # no partition is shown until all are whole
        team.decide(_publish, staging, out)


def check_parts(parts: int, n_rows: int) -> None:
    most = min(n_rows, MAX_PARTS)
    if not 1 <= parts <= most:
        raise InputError(f"--parts must be from 1 to {most:,} for {n_rows:,} rows, not {parts}.")


def share(total: int, shares: int, place: int) -> range:
    """One of `shares` consecutive runs, of which the first `total % shares` are one longer."""
    size, longer = divmod(total, shares)
    start = place * size + min(place, longer)
    return range(start, start + size + (place < longer))


def block_rows(n_columns: int) -> int:
    return max(256, min(_BLOCK_VALUES // max(1, n_columns), 1 << 17))


def _make_staging(out: Path, overwrite: bool, stack: ExitStack) -> Path:
    check_output(out, overwrite=overwrite, folder=True)
    # A folder that exists may be a mount point, or the only place where the user can write.
    home = out.resolve() if out.is_dir() else out.resolve().parent
    home.mkdir(parents=True, exist_ok=True)
    staging = stack.enter_context(scratch(home))
    staging.mkdir()
    return staging


def _publish(staging: Path, out: Path) -> None:
    if not out.is_dir():
        staging.rename(out.resolve())
        return
    # The folder may hold other files, so it cannot be swapped whole. Should the exchange be cut
    # short, the marker keeps readers from taking a mixture of old and new for the table.
    (out / UNFINISHED).touch()
    for old in partitions_in(out):
        old.unlink()
    for new in partitions_in(staging):
        new.rename(out / new.name)
    (out / UNFINISHED).unlink()
