"""The kernel estimators: KDI (Algorithm 1) and the classical one.

The `Smoother` decides whether the regression within a shard is the paper's or the default one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.table import Table
from mpi_impute.estimators import paper
from mpi_impute.estimators.fit import EXCHANGE, Fit
from mpi_impute.estimators.smoothers import Smoothed, Smoother
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.blocks import Block


def kdi(table: Table, smoother: Smoother, c: float) -> Fit:
    """Algorithm 1: each shard imputes from its own rows, and one Reduce adds up their sums."""
    comm = table.comm
    bandwidth = paper.bandwidth(c, table.n_rows, len(smoother.variables), table.shards.count)
    shards = table.shard_rows()

    def smooth(shard: Block) -> Smoothed:
        return smoother.smooth(shard, bandwidth, Communicator(), is_shard=True)

    mine = np.zeros(smoother.n_sums)
    for smoothed in shards.map(smooth, "smoothing shards"):
        mine += smoothed.sums
    with comm.phase(EXCHANGE):
        sums = comm.reduce(mine)
    sums = comm.bcast(sums)

    def imputations() -> Iterator[tuple[Block, Floats]]:
        return shards.map(lambda shard: (shard, smooth(shard).imputations), "imputing")

    return _fit(table, smoother, sums, imputations, c, bandwidth)


def classical_kernel(table: Table, smoother: Smoother, c: float) -> Fit:
    """The classical estimator: all rows are one shard, and the donors circle through the ranks."""
    comm = table.comm
    bandwidth = paper.bandwidth(c, table.n_rows, len(smoother.variables))
    block = table.read_all()
    with comm.phase(EXCHANGE):
        smoothed = smoother.smooth(block, bandwidth, comm, is_shard=False)
        sums = comm.reduce(smoothed.sums)
    sums = comm.bcast(sums)

    def imputations() -> Iterator[tuple[Block, Floats]]:
        return iter([(block, smoothed.imputations)])

    return _fit(table, smoother, sums, imputations, c, bandwidth)


def _fit(
    table: Table,
    smoother: Smoother,
    sums: Floats,
    imputations: Callable[[], Iterator[tuple[Block, Floats]]],
    c: float,
    bandwidth: float,
) -> Fit:
    def corrected() -> Iterator[tuple[Block, Floats]]:
        return ((block, smoother.corrected(block, raw, sums)) for block, raw in imputations())

    return Fit(
        smoother.mean(sums, table.n_rows),
        smoother.model,
        corrected,
        {"c": c, "bandwidth": bandwidth},
        empty_window_share=float(sums[-1] / max(table.n_rows - table.n_observed, 1)),
    )
