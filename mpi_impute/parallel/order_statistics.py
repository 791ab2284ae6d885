"""Exact weighted quantiles of values that are spread over the ranks, without moving them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.parallel.communicator import Communicator

_BINS = 2**16  # These are shared among the ranges of one pass.
_MIN_BINS = 256  # With this many for each range, eight passes settle any 64-bit key.
_KEPT_VALUES = 2**21  # With their weights, this many candidates take 32 MB.
_SIGN_OFF = np.int64(2**63 - 1)


def smallest_reaching(
    comm: Communicator, pieces: Callable[[], Iterable[tuple[Floats, Floats]]], masses: Floats
) -> Floats:
    """For each mass, the smallest value at which the running total of the weights reaches it.

    `pieces` gives this rank's (values, weights), anew for each pass. A pass narrows each answer
    down to one bin of a histogram, until that bin holds a single value. A mass that is never
    reached gets the largest value.
    """
    low = np.full(len(masses), _keys(np.array([-np.inf]))[0])
    high = np.full(len(masses), _keys(np.array([np.inf]))[0])
    wanted = np.array(masses, dtype=np.float64)
    source = _Narrowing(pieces)
    while (low < high).any():
        open_ = np.flatnonzero(low < high)
        ranges, which = np.unique(np.stack([low, high], 1)[open_], axis=0, return_inverse=True)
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
        ends = smallest_reaching(comm, lambda: [(values, np.ones(len(values)))], places + 0.5)
    lower, upper = ends[:2] + part * (ends[2:] - ends[:2])
    return float(lower), float(upper)


def _keys(values: np.ndarray) -> Ints:
    """Integers in the order of the floats. Applied to the keys, it gives the floats' bits back."""
    bits = np.ascontiguousarray(values).view(np.int64)
    return bits ^ ((bits >> 63) & _SIGN_OFF)


Histograms = tuple[Floats, Ints, Ints]  # each bin's weight, and its least and greatest key


class _Narrowing:
    """Pieces as keys and weights. Once few lie in the ranges they are kept, and not read again."""

    def __init__(self, pieces: Callable[[], Iterable[tuple[Floats, Floats]]]) -> None:
        self._pieces = pieces
        self._kept: list[tuple[Ints, Floats]] | None = None

    def within(self, ranges: Ints) -> Iterator[tuple[Ints, Floats]]:
        """The keys and weights in `ranges`, which must lie within those of the call before."""
        source: Iterable[tuple[Ints, Floats]] | None = self._kept
        if source is None:
            source = ((_keys(y), weights) for y, weights in self._pieces())
        kept, count = [], 0
        for keys, weights in source:
            inside = np.flatnonzero(((keys >= ranges[:, :1]) & (keys <= ranges[:, 1:])).any(axis=0))
            piece = keys[inside], weights[inside]
            count += len(inside)
            if count <= _KEPT_VALUES:
                kept.append(piece)
            yield piece
        self._kept = kept if count <= _KEPT_VALUES else None


def _histograms(pieces: Iterable[tuple[Ints, Floats]], ranges: Ints) -> Histograms:
    count = max(_BINS // len(ranges), _MIN_BINS)
    shape = len(ranges), count
    totals, least, most = np.zeros(shape), np.full(shape, _SIGN_OFF), np.full(shape, -_SIGN_OFF)
    for keys, weights in pieces:
        for k, (low, high) in enumerate(ranges.tolist()):
            inside = np.flatnonzero((keys >= low) & (keys <= high))
            width = np.uint64((high - low) // count + 1)
            bins = ((keys[inside] - low).view(np.uint64) // width).astype(np.intp)
            totals[k] += np.bincount(bins, weights[inside], count)
            np.minimum.at(least[k], bins, keys[inside])
            np.maximum.at(most[k], bins, keys[inside])
    return totals, least, most


def _combined(left: Histograms, right: Histograms) -> Histograms:
    return left[0] + right[0], np.minimum(left[1], right[1]), np.maximum(left[2], right[2])
