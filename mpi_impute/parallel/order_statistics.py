"""Exact weighted quantiles of values that are spread over the ranks, without moving them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.parallel.communicator import Communicator

_BINS = 2**16  # These are shared among the ranges of one pass.
_MIN_BINS = 256  # With this many for each range, eight passes settle any 64-bit key.
_MAX_BINS = 2**21  # So many ranges that they would need more get fewer bins, and more passes.
_KEPT_VALUES = 2**21  # With their weights and domains, this many candidates take 48 MB.
_SIGN_OFF = np.int64(2**63 - 1)


@dataclass(frozen=True, slots=True)
class Weighted:
    """Values with weights, and the domain of each if there are several."""

    values: Floats
    weights: Floats
    domain: Ints | None = None


def smallest_reaching(
    comm: Communicator,
    pieces: Callable[[], Iterable[Weighted]],
    masses: Floats,
    domains: Ints | None = None,
) -> Floats:
    """For each mass, the smallest value at which its domain's running total of weights reaches it.

    `pieces` gives this rank's values, anew for each pass. A pass narrows each answer down to one
    bin of a histogram, until that bin holds a single value. A mass that is never reached gets the
    largest value.
    """
    domains = np.zeros(len(masses), np.int64) if domains is None else domains
    low = np.full(len(masses), _keys(np.array([-np.inf]))[0])
    high = np.full(len(masses), _keys(np.array([np.inf]))[0])
    wanted = np.array(masses, dtype=np.float64)
    source = _Narrowing(pieces)
    while (low < high).any():
        open_ = np.flatnonzero(low < high)
        ranges, which = np.unique(
            np.stack([domains, low, high], 1)[open_], axis=0, return_inverse=True
        )
        totals, least, most = comm.allreduce_by(
            _histograms(source.within(ranges), ranges), _combined
        )
        for answer, k in zip(open_, which.ravel(), strict=True):
            filled = np.flatnonzero(least[k] <= most[k])
            running = np.cumsum(totals[k, filled])
            reached = np.flatnonzero(running >= wanted[answer])
            place = reached[0] if len(reached) else len(filled) - 1
            wanted[answer] -= running[place] - totals[k, filled[place]]
            low[answer], high[answer] = least[k, filled[place]], most[k, filled[place]]
    return _keys(low).view(np.float64)


def quartiles(comm: Communicator, values: Floats) -> tuple[float, float]:
    """The quartiles of all ranks' values together, by linear interpolation."""
    count = int(comm.allreduce(np.array([len(values)]))[0])
    if not count:
        return 0.0, 0.0
    below, part = np.divmod((count - 1) * np.array([0.25, 0.75]), 1)
    places = np.minimum([*below, *(below + 1)], count - 1)
    if comm.size == 1:
        ends = np.sort(values)[places.astype(int)]
    else:
        weighted = Weighted(values, np.ones(len(values)))
        ends = smallest_reaching(comm, lambda: [weighted], places + 0.5)
    lower, upper = ends[:2] + part * (ends[2:] - ends[:2])
    return float(lower), float(upper)


def _keys(values: np.ndarray) -> Ints:
    """Integers in the order of the floats. Applied to the keys, it gives the floats' bits back."""
    bits = np.ascontiguousarray(values).view(np.int64)
    return bits ^ ((bits >> 63) & _SIGN_OFF)


Histograms = tuple[Floats, Ints, Ints]  # each bin's weight, and its least and greatest key


class _Narrowing:
    """Picks the values that lie in some ranges. Once few do, they are kept and not read again."""

    def __init__(self, pieces: Callable[[], Iterable[Weighted]]) -> None:
        self._pieces = pieces
        self._kept: list[Weighted] | None = None

    def within(self, ranges: Ints) -> Iterator[tuple[Weighted, Ints]]:
        """Yield the values in `ranges`, with the range of each.

        The ranges are sorted rows of (domain, low key, high key). They do not overlap, and they lie
        within those of the call before.
        """
        kept, count = [], 0
        for piece in self._pieces() if self._kept is None else self._kept:
            inside, which = _locate(piece, ranges)
            domain = None if piece.domain is None else piece.domain[inside]
            chosen = Weighted(piece.values[inside], piece.weights[inside], domain)
            count += len(inside)
            if count <= _KEPT_VALUES:
                kept.append(chosen)
            yield chosen, which
        self._kept = kept if count <= _KEPT_VALUES else None


def _locate(piece: Weighted, ranges: Ints) -> tuple[Ints, Ints]:
    """Return the places of the values that lie in a range, and the range of each."""
    domains, lows, highs = ranges.T
    keys = _keys(piece.values)
    if piece.domain is None:
        which = np.searchsorted(lows, keys, side="right") - 1
        inside = np.flatnonzero((which >= 0) & (keys <= highs[which]))
        return inside, which[inside]
    # A key's rank among the low ends is small enough to share one integer with its domain.
    edges = np.unique(lows)
    starts, own = (
        domain * (len(edges) + 1) + np.searchsorted(edges, key, side="right")
        for domain, key in ((domains, lows), (piece.domain, keys))
    )
    which = np.searchsorted(starts, own, side="right") - 1
    inside = np.flatnonzero(
        (which >= 0) & (domains[which] == piece.domain) & (keys <= highs[which])
    )
    return inside, which[inside]


def _histograms(pieces: Iterable[tuple[Weighted, Ints]], ranges: Ints) -> Histograms:
    count = max(_BINS // len(ranges), min(_MIN_BINS, _MAX_BINS // len(ranges)), 4)
    size = len(ranges) * count
    totals, least, most = np.zeros(size), np.full(size, _SIGN_OFF), np.full(size, -_SIGN_OFF)
    _, lows, highs = ranges.T
    widths = (highs - lows).view(np.uint64) // np.uint64(count) + np.uint64(1)
    for piece, which in pieces:
        keys = _keys(piece.values)
        within = (keys - lows[which]).view(np.uint64) // widths[which]
        bins = count * which + within.astype(np.intp)
        np.add.at(totals, bins, piece.weights)
        np.minimum.at(least, bins, keys)
        np.maximum.at(most, bins, keys)
    return totals.reshape(-1, count), least.reshape(-1, count), most.reshape(-1, count)


def _combined(left: Histograms, right: Histograms) -> Histograms:
    return left[0] + right[0], np.minimum(left[1], right[1]), np.maximum(left[2], right[2])
