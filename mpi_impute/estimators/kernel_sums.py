"""The numerator and denominator of a Nadaraya–Watson regression, for a product kernel.

The donors are the points with known values, and the queries those at which the fit is wanted.
"""

from __future__ import annotations

import numpy as np

from impute_kernels.windows import TILE, sum_tile
from mpi_impute import progress
from mpi_impute.arrays import Floats
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map

# A kernel on |u| ≤ 1, as the coefficients of a polynomial in t = 2u² − 1, highest first.
Kernel = tuple[float, ...]
EPANECHNIKOV: Kernel = (-0.5, 0.5)  # 1 − u²
_SHORTLIST_RADIUS = 1.001  # a little over one bandwidth, so that rounding loses no query


def kernel_sums(
    donors: Floats,
    values: Floats,
    queries: Floats,
    kernel: Kernel,
    comm: Communicator | None = None,
) -> Floats:
    """Return Σ K · value and Σ K as (2, queries), over the donors of every rank of `comm`.

    Points are (coordinates, points), in units of the bandwidth. The donors go once round the
    ring of ranks, so no rank ever holds more than two ranks' worth.
    """
    comm = comm or Communicator()
    if not len(donors):  # With no coordinates, every donor is in every window.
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
    """Add these donors to `sums`, a tile at a time.

    Donors and queries are sorted by their first coordinate, so a tile reaches one range of queries.
    Within a tile the donors are sorted again, by the second.
    """
    axis = min(1, len(donors) - 1)

    def tile_sums(first: int) -> tuple[int, Floats]:
        tile = donors[:, first : first + TILE]
        ends = tile[0, 0] - _SHORTLIST_RADIUS, tile[0, -1] + _SHORTLIST_RADIUS
        start, stop = np.searchsorted(queries[0], ends).tolist()
        order = np.argsort(tile[axis])
        partial_sums = np.zeros((stop - start, 2))
        sum_tile(
            tile.take(order, 1), values[first + order], axis, queries, start, kernel, partial_sums
        )
        return start, partial_sums

    tiles = range(0, len(values), TILE)
    for start, partial_sums in ordered_map(tile_sums, tiles):
        sums[start : start + len(partial_sums)] += partial_sums
        comm.poll()
        advance(1 / len(tiles))
