"""How rows are cut into the paper's shards, assigned to ranks, and served a shard at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.dataset import Dataset
from mpi_impute.options import Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.shards import Shards, default_shards, share_of
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block, Rows
from mpi_impute.table.raw_rows import RawRows

Read = Callable[[range], Block]


def assign_rows(
    dataset: Dataset, options: Options, comm: Communicator
) -> tuple[Shards, range, list[Notice]]:
    """Cut the table into shards, and return them with this rank's rows and any warnings."""
    shards, notices = _shards(dataset, options)
    if options.dedicated_root and comm.size == 1:
        message = (
            "There is one rank, which had to read the rows in spite of "
            f"{flag('dedicated_root', True)}."
        )
        notices.append(Notice("unused_option", message))
    return shards, _own_rows(dataset, shards, options, comm), notices


def _shards(dataset: Dataset, options: Options) -> tuple[Shards, list[Notice]]:
    n_rows = dataset.n_rows
    notices = []
    if options.shards is not None:
        if options.shards > n_rows:
            raise InputError(
                f"{dataset.name}: {flag('shards', options.shards)} is more than its {n_rows:,} rows"
            )
        if not options.uses_shards:
            method = flag("method", options.method)
            if options.method == "sdi":
                method += f" without {flag('paper', True)}"
            message = f"{method} fits all rows together, so {flag('shards')} changed nothing."
            notices.append(Notice("unused_option", message))
        return Shards(n_rows, int(options.shards)), notices
    if options.paper and options.method in ("kdi", "sdi"):
        if len(dataset.file_rows) < 2:
            raise InputError(
                f"{dataset.name}: with {flag('paper', True)}, {options.method} takes one shard a "
                f"file; for a single table, give their number with {flag('shards')}"
            )
        return Shards.of_files(dataset.file_rows), notices
    return Shards(n_rows, default_shards(n_rows)), notices


def _own_rows(dataset: Dataset, shards: Shards, options: Options, comm: Communicator) -> range:
    if options.dedicated_root and comm.size == 1:
        return range(dataset.n_rows)
    if dataset.pinned is not None:
        if options.dedicated_root and dataset.pinned[0]:
            raise InputError("with dedicated_root, rank 0 must pass no rows")
        return dataset.pinned[comm.rank]
    workers = range(1 if options.dedicated_root else 0, comm.size)
    if options.method == "kdi" or options.c == "auto":
        return shards.rows(share_of(shards.count, workers, comm.rank))
    # The other methods only add up over rows, so a shard may straddle ranks and none need idle.
    return share_of(dataset.n_rows, workers, comm.rank)


def whole_shards(shards: Shards, raw: RawRows, read: Read) -> Rows:
    """Serve each shard that starts on this rank as one block. Every rank must call it."""
    own = shards.starting_in(raw.mine)
    nothing = read(range(0))
    tail = _exchange_tails(shards, raw, read)

    def blocks() -> Iterator[Block]:
        waiting = nothing
        for shard in own:
            start = shards.start(shard)
            size = shards.start(shard + 1) - start
            if len(waiting) < size:  # Shards may be tiny, so a whole chunk is read ahead.
                waiting = read(range(start, min(start + max(size, raw.chunk_rows), raw.mine.stop)))
            if len(waiting) < size:
                waiting = Block.join([waiting, *tail])
            yield waiting.take(slice(size))
            waiting = waiting.take(slice(size, None))

    return Rows(raw.comm, len(shards.rows(own)), blocks, nothing)


def _exchange_tails(shards: Shards, raw: RawRows, read: Read) -> list[Block]:
    """Return the end of this rank's last shard, if later ranks hold it.

    That happens only where each rank passed its own rows. Every rank must call it.
    """
    comm, mine, pinned = raw.comm, raw.mine, raw.pinned
    if pinned is None or comm.size == 1:
        return []
    messages: list[Block | None] = [None] * comm.size
    first = shards.starting_in(mine).start
    if head := range(mine.start, min(shards.start(first), mine.stop)):
        owner = next(rank for rank, rows in enumerate(pinned) if shards.start(first - 1) in rows)
        messages[owner] = read(head)
    return [message for message in comm.alltoall(messages) if message is not None]
