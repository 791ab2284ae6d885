"""What makes two runs the same job, so that one may resume from the other's checkpoint."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from hashlib import sha256
from operator import add

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Ints
from mpi_impute.io import checkpoints
from mpi_impute.io.columns import Column, Labels
from mpi_impute.io.paths import check_unchanged
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.options import OPTIONS
from mpi_impute.plan import FitPlan
from mpi_impute.table.chunks import hash_text
from mpi_impute.table.hashing import uniform
from mpi_impute.table.raw_rows import RawRows

# The digest stands for the target. The other option is hardware, and may change between attempts.
_IGNORED = "target", "dedicated_root"
_ROW_MIXER = 0x1E3779B97F4A7C15  # Being odd, it gives each row a different key.


def resumable(plan: FitPlan, files: Sequence[InputFile]) -> AbstractContextManager[None]:
    """Keep the block's stages in the checkpoint, if one was asked for. Every rank must call it.

    A job is known by the options that decide its result, and by the values of the columns that it
    uses. So the outputs and the ranks may change, and the input may be copied anew to a local disk.
    """
    options = plan.options
    if options.checkpoint is None:
        return nullcontext()
    deciding = {
        keyword: getattr(options, keyword)
        for keyword, option in OPTIONS.items()
        if option.decides_result and keyword not in _IGNORED
    }
    deciding |= {"response": options.responses, "missing": dict(options.missing)}
    with progress.stage("identifying the input"):
        tables = [_summary(raw, names) for raw, names in plan.columns_used()]
    data = sha256(repr(tables).encode()).hexdigest()
    check_input = partial(check_unchanged, files)
    return checkpoints.keeping_in(options.checkpoint, deciding, data, check_input, plan.comm)


def _summary(raw: RawRows, names: Sequence[str]) -> object:
    """A table's shape and a checksum of each column, which any number of ranks would agree on.

    The checksum adds up a hash of each value with its row's number, modulo 2⁶⁴.
    """
    sums = np.zeros(len(names), np.int64)
    for chunk in raw.chunks(names, "identifying the input"):
        for place, name in enumerate(names):
            keys = _keys(chunk.columns[name])
            rows = np.arange(chunk.start, chunk.start + len(keys))
            sums[place : place + 1] += uniform(keys ^ (rows * _ROW_MIXER), 0).view(np.int64).sum()
    sums = raw.comm.allreduce_by(sums, add)
    return raw.dataset.file_rows, raw.n_rows, list(names), sums.tolist()


def _keys(column: Column) -> Ints:
    if isinstance(column, Labels):
        return np.append(column.per_level(hash_text).astype(np.int64), 0)[column.codes]
    # Whole numbers are integers in a chunk with no missing value, and floats in another.
    numbers = column.astype(np.float64)
    return np.where(np.isnan(numbers), np.nan, numbers).view(np.int64)
