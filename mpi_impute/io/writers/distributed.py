"""Writing a table whose rows are spread over the ranks, to one file or to a folder of them.

All ranks make their rows at the same time. For a folder, each also writes its own Parquet file.
For one file, the root writes its own rows while the others set theirs aside in temporary files,
and it then takes those in rank order.
"""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Kind
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.paths import check_unchanged, mark_as_output
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.writers.atomic import (
    PathLike,
    Publication,
    check_output,
    check_table_folder,
    naming,
    removed_on_signal,
)
from mpi_impute.io.writers.tables import Blocks, check_table_format, write_table
from mpi_impute.parallel.communicator import Communicator


def is_folder(out: PathLike) -> bool:
    """Whether an output's name asks for a folder. Only text can: a `Path` drops a last slash."""
    return os.fspath(out).endswith("/")


def format_of(out: PathLike) -> Path:
    """A file's name whose suffix gives the format in which the rows of `out` are written."""
    return Path(out, "part.parquet") if is_folder(out) else Path(out)


def check_table_output(out: PathLike, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse a table's file or folder that has no format, or that `check_output` would refuse."""
    if is_folder(out):
        check_table_folder(out, inputs=inputs, overwrite=overwrite)
    else:
        check_table_format(out)
        check_output(out, inputs=inputs, overwrite=overwrite)


def write_rows(
    out: PathLike,
    blocks: Blocks,
    dataset: Dataset,
    comm: Communicator,
    publication: Publication,
    overwrite: bool,
) -> None:
    """Write the ranks' blocks, in rank order, as an output of the root's `publication`.

    The blocks together have a row for each of the dataset's. Making them must take no collective.
    Every rank must call it.
    """
    with ExitStack() as stack:

        def stage() -> Path:
            temporary = stack.enter_context(publication.writing(out, overwrite))
            if is_folder(out):
                temporary.mkdir()
            return temporary

        temporary = comm.on_root(stage)
        is_staged = temporary != Path(out)  # A pipe is written to directly.
        if is_staged:
            # A signal may reach any one rank, after which the launcher kills the root outright.
            stack.enter_context(removed_on_signal(temporary.parent))
            stack.enter_context(naming(out, temporary.parent))
        if is_folder(out):
            _write_part(out, temporary, blocks, comm)
        else:
            beside = temporary.parent if is_staged and temporary.parent.is_dir() else None
            _write_through_root(temporary, blocks, dataset, comm, beside)


def publish_if_unchanged(
    publication: Publication, inputs: Iterable[InputFile], comm: Communicator
) -> None:
    """Publish the outputs, unless a rank has failed or an input has changed.

    Every rank must call it.
    """
    check_unchanged(inputs)
    comm.gather(None)
    if comm.is_root:
        publication.publish()


def _write_part(out: PathLike, folder: Path, blocks: Blocks, comm: Communicator) -> None:
    remaining = iter(blocks)
    first = next(remaining, None)
    if first is not None:
        if not folder.is_dir():
            raise InputError(
                f"rank {comm.rank} cannot see {os.fspath(out)}; give a folder that all ranks "
                "share, or the name of one file"
            )
        # The digits are padded, so that any reader's order of the names is that of the ranks.
        part = folder / f"part-{comm.rank:0{max(5, len(str(comm.size)))}d}.parquet"
        write_table(part, chain([first], remaining), n_rows=0)
        mark_as_output(part)
    comm.gather(None)  # The folder is not whole until every rank has come this far.


def _write_through_root(
    path: Path, blocks: Blocks, dataset: Dataset, comm: Communicator, beside: Path | None
) -> None:
    if not comm.is_root:
        with _set_aside(blocks, beside) as waiting:
            for _ in comm.relay(waiting):
                pass
        return
    others = (pickle.loads(packed.data) for packed in comm.relay(list[np.ndarray]()))
    marked = Kind.ROW_NAMES, Kind.MARKER
    roles = {name: kind for name, kind in dataset.kinds.items() if kind in marked}
    write_table(path, chain(blocks, others), dataset.n_rows, roles)
    mark_as_output(path)


@contextmanager
def _set_aside(blocks: Blocks, folder: Path | None) -> Iterator[Iterator[np.ndarray]]:
    """Make all the blocks now, and yield them later as bytes, each of which is one message.

    They wait in a file with no name, in `folder` or else in TMPDIR, so nothing outlives the rank.
    """
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        sizes = [_append(file, pickle.dumps(block, protocol=5), folder) for block in blocks]
        file.seek(0)
        yield (np.fromfile(file, np.uint8, size) for size in sizes)


def _append(file: IO[bytes], packed: bytes, folder: Path | None) -> int:
    rest = memoryview(packed)
    try:
        while rest:
            rest = rest[file.write(rest) :]
    except OSError as error:
        if folder is not None:
            raise
        cause = f"{error.strerror}; set TMPDIR to a folder with room for this rank's rows"
        raise OSError(error.errno, cause, tempfile.gettempdir()) from None
    return len(packed)
