"""Kernel sums over donors that may be spread over the ranks."""

from __future__ import annotations

import numpy as np

from impute_kernels.windows import TILE, sum_tile
from mpi_impute import progress
from mpi_impute.arrays import Floats
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map

Kernel = tuple[float, ...]  # polynomial coefficients in t = 2u² − 1, highest first
EPANECHNIKOV: Kernel = (-0.5, 0.5)  # 1 − u²


def kernel_sums(
    donors: Floats,
    values: Floats,
    queries: Floats,
    kernel: Kernel,
    comm: Communicator | None = None,
) -> Floats:
    """The rows Σ K · value and Σ K, for each query, over the donors of every rank.

    Points are (coordinates, points), in units of the bandwidth. The donors go once round the
    ring of ranks, so no rank ever holds more than two ranks' worth.
    """
    comm = comm or Communicator()
    if not len(donors):  # with no coordinates, every donor is in every window
        totals = comm.allreduce(np.array([values.sum(), len(values)]))
        return np.repeat(totals[:, None], queries.shape[1], axis=1)
    query_order = np.argsort(queries[0])
    queries = queries.take(query_order, axis=1)
    donor_order = np.argsort(donors[0])
    donors, values = donors.take(donor_order, axis=1), values[donor_order]
    sums = np.zeros((queries.shape[1], 2))
    with progress.task("summing kernels", comm.size) as advance:
        for step in range(comm.size):
            if step:
                donors, values = comm.ring_shift((donors, values))
            _add_sorted(donors, values, queries, kernel, sums, comm, advance)
    unsorted = np.empty_like(sums)
    unsorted[query_order] = sums
    return unsorted.T


def _add_sorted(
    donors: Floats,
    values: Floats,
    queries: Floats,
    kernel: Kernel,
    sums: Floats,
    comm: Communicator,
    advance: progress.Advance,
) -> None:
    """Both are sorted by the first coordinate, so a tile of donors meets one run of queries."""
    axis = min(1, len(donors) - 1)

    def tile_sums(first: int) -> tuple[int, Floats]:
        tile = donors[:, first : first + TILE]
        reach = tile[0, 0] - 1.001, tile[0, -1] + 1.001
        start, stop = np.searchsorted(queries[0], reach).tolist()
        order = np.argsort(tile[axis])
        found = np.zeros((stop - start, 2))
        sum_tile(tile.take(order, 1), values[first + order], axis, queries, start, kernel, found)
        return start, found

    tiles = range(0, len(values), TILE)
    for start, found in ordered_map(tile_sums, tiles):
        sums[start : start + len(found)] += found
        comm.poll()
        advance(1 / len(tiles))
