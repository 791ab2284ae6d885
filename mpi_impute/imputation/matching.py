"""Predictive mean matching.

Predictive mean matching, against a summary of the donors in place of the donors themselves.

In each band of spread the donors are binned by their fitted mean, and a bin's distribution of
responses is a rung of a ladder. A row takes the same quantile of the two rungs whose means enclose
its own, and lands between them so that its draws have just that mean. The lowest and the highest
observed value are the first and last rung, so no draw leaves their range.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isqrt, log, sqrt

import numpy as np

from impute_kernels.ladders import find_slices
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.imputation.possible_values import PossibleValues


def shares(n_bins: int) -> Floats:
    """Where to cut from 0 to 1: finely at both ends, where values lie far apart."""
    return (1 - np.cos(np.pi * np.arange(1, n_bins) / n_bins)) / 2


def edges_of(values: Floats, most_bins: int, fewest: int) -> Floats:
    """The lowest value of each bin but the first. Equal values share a bin."""
    ordered = np.sort(values)
    wanted = ordered[(shares(most_bins) * len(ordered)).astype(np.intp)]
    return spaced(np.unique(wanted), ordered, fewest)


def spaced(edges: Floats, ordered: Floats, fewest: int) -> Floats:
    """Those of the edges that leave at least `fewest` of the ordered values in every bin."""
    kept, start = [], 0
    for edge, place in zip(edges, ordered.searchsorted(edges), strict=True):
        if start + fewest <= place <= len(ordered) - fewest:
            kept.append(edge)
            start = place
    return np.array(kept)


def totals(bins: Ints, values: Floats, n_bins: int) -> Floats:
    return np.bincount(bins, values, n_bins).astype(np.float64, copy=False)


def effective_count(total: Floats, total_of_squares: Floats) -> Floats:
    """Kish's number of equal weights that are worth as much as some unequal ones."""
    return total**2 / np.maximum(total_of_squares, 1e-300)


_MAX_RUNGS, _MIN_ON_RUNG = 48, 40
_WIDEST_BIN, _MIN_AFTER_SPLIT = 0.4, 3
_OUTER_RUNGS = 0.15, 0.35, 0.65  # of the way from the outermost bin to the extreme value
_MAX_OF_THE_WAY = 0.9
_DONORS_LOST = 4
_SLICES = 48


@dataclass(frozen=True, slots=True)
class DonorQuantiles:
    """Each rung is a rising run of slices. A slice is a heap, or the mean of like values."""

    possible: PossibleValues
    bands: Ints  # of each rung
    sizes: Ints  # the slices of each rung
    values: Floats  # of each slice
    counts: Floats  # the donors of each slice, in effect


@dataclass(frozen=True, slots=True)
class Residuals:
    """The donors, as a ladder needs them."""

    y: Floats
    fitted: Floats
    values: Floats  # widened by what the fit took out of them
    weight: Floats

    def take(self, which: Mask) -> Residuals:
        return Residuals(self.y[which], self.fitted[which], self.values[which], self.weight[which])

    @property
    def centre(self) -> float:
        return float(np.average(self.fitted, weights=self.weight))


def build_ladder(possible: PossibleValues, donors: Residuals, bands: Ints) -> DonorQuantiles:
    loose = donors.y[~possible.is_heap(donors.y)]
    reach = loose.min(initial=possible.high), loose.max(initial=possible.low)
    rungs: list[tuple[int, Floats, Floats]] = []
    for band in range(bands.max() + 1):
        rungs.append((band, np.array([possible.low]), np.ones(1)))
        for own, wanted in _rungs(donors.take(bands == band), possible, bool(len(loose))):
            is_heap = possible.is_heap(own.y)
            # Short of the extremes, where donors would otherwise pile up.
            limits = (own.y + _MAX_OF_THE_WAY * (end - own.y) for end in reach)
            values = np.where(is_heap, own.y, np.clip(wanted, *limits))
            rungs.append((band, *_slices(values, own.weight, is_heap)))
        rungs.append((band, np.array([possible.high]), np.ones(1)))
    of_rungs, slices, counts = zip(*rungs, strict=True)
    sizes = np.array([len(rung) for rung in slices])
    return DonorQuantiles(possible, np.array(of_rungs), sizes, np.hstack(slices), np.hstack(counts))


def _rungs(
    donors: Residuals, possible: PossibleValues, extend: bool
) -> Iterator[tuple[Residuals, Floats]]:
    """Each rung's donors, and the values that they would have if they shared one fitted mean."""
    edges = edges_of(donors.fitted, _MAX_RUNGS, max(_MIN_ON_RUNG, isqrt(2 * len(donors.y))))
    numbers = edges.searchsorted(donors.fitted, "right")
    even = (donors.take(numbers == number) for number in range(len(edges) + 1))
    bins = [_widened(part) for own in even for part in _split(own, possible)]
    yield from ((own, own.centre + own.values) for own in bins)
    # Missing rows often lie beyond the outermost bins, whose donors must serve there too.
    power, low = _growth(donors, possible.low), possible.low
    for own, end in [(bins[0], low), (bins[-1], possible.high)] if extend else []:
        for share in _OUTER_RUNGS:
            centre = own.centre + share * (end - own.centre)
            stretch = (centre - low) / (own.centre - low) if own.centre > low else 1.0
            yield own, centre + max(stretch, 0.0) ** power * own.values


def _split(donors: Residuals, possible: PossibleValues) -> list[Residuals]:
    """Heaps cannot be moved, so a bin with any must be narrow beside the noise, or add to it."""
    is_upper = donors.fitted > donors.centre
    is_wide = donors.fitted.std() > _WIDEST_BIN * sqrt(np.mean(donors.values**2))
    is_large = min(is_upper.sum(), (~is_upper).sum()) >= _MIN_AFTER_SPLIT
    if not (is_wide and is_large and np.ptp(donors.y) and possible.is_heap(donors.y).any()):
        return [donors]
    return [*_split(donors.take(~is_upper), possible), *_split(donors.take(is_upper), possible)]


def _widened(donors: Residuals) -> Residuals:
    """Centring a rung, bootstrapping it and blending it with the next all narrow it."""
    return replace(donors, values=donors.values * sqrt(1 + _DONORS_LOST / len(donors.y)))


def _growth(donors: Residuals, low: float) -> float:
    """The power of the mean's height above `low` that the spread grows with, from 0 to 1."""
    is_upper = donors.fitted > np.median(donors.fitted)
    if not is_upper.any():
        return 0.0
    halves = donors.take(is_upper), donors.take(~is_upper)
    heights = [half.centre - low for half in halves]
    spreads = [np.average(np.abs(half.values), weights=half.weight) for half in halves]
    if min(*heights, *spreads) <= 0 or heights[0] <= heights[1]:
        return 0.0
    return float(np.clip(log(spreads[0] / spreads[1]) / log(heights[0] / heights[1]), 0, 1))


def _slices(values: Floats, weight: Floats, is_heap: Mask) -> tuple[Floats, Floats]:
    order = np.argsort(values, kind="stable")
    values, weight, is_heap = values[order], weight[order] / weight.sum(), is_heap[order]
    # By rank and not by weight, so that the last bits of the weights decide nothing.
    numbers = shares(_SLICES).searchsorted((np.arange(len(values)) + 0.4) / len(values))
    differs = np.where(is_heap[1:] | is_heap[:-1], np.diff(values) > 0, np.diff(numbers) > 0)
    starts = np.flatnonzero(np.append(True, differs))
    mass = np.add.reduceat(weight, starts)
    means = np.add.reduceat(weight * values, starts) / mass
    # NumPy draws a gamma variate by one algorithm for a shape of 1, and by others on either side.
    counts = (mass * effective_count(weight.sum(), weight @ weight)).round(9)
    return np.where(is_heap[starts], values[starts], means), counts


class Matcher:
    """A ladder that is ready to draw from, with a `mass` for each slice."""

    def __init__(self, ladder: DonorQuantiles, mass: Floats) -> None:
        self._possible, self._values = ladder.possible, ladder.values
        self._is_heap = ladder.possible.is_heap(ladder.values)
        ends = np.cumsum(ladder.sizes)
        starts = ends - ladder.sizes
        mass = mass / np.add.reduceat(mass, starts).repeat(ladder.sizes)
        self._cumulative = np.cumsum(mass) - np.arange(len(starts)).repeat(ladder.sizes)
        means = np.add.reduceat(mass * ladder.values, starts)
        means = np.clip(means, ladder.possible.low, ladder.possible.high)
        order = np.lexsort((means, ladder.bands))
        self._means, self._slices = means[order], np.column_stack([starts, ends - 1])[order]
        self._band_starts = np.append(0, np.cumsum(np.bincount(ladder.bands)))

    def values(self, means: Floats, bands: Ints, quantile: Floats, chances: Floats) -> Floats:
        """The `quantile` of rows with these means. `chances` are two rows of uniform numbers."""
        slices, share = np.empty((2, len(means)), np.int64), np.empty(len(means))
        ladder = self._means, self._band_starts, self._slices, self._cumulative
        find_slices(*ladder, means, bands, quantile, slices, share)
        below, above = slices
        # There is nothing between a heap and another value, so one of the two is taken whole.
        is_taken_whole = self._is_heap[below] | self._is_heap[above]
        taken = np.where(chances[0] < share, above, below)
        between = (1 - share) * self._values[below] + share * self._values[above]
        values = np.where(is_taken_whole, self._values[taken], between)
        stays = is_taken_whole & self._is_heap[taken]
        return np.where(stays, values, self._possible.rounded(values, chances[1]))
