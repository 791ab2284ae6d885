"""Predictive mean matching, against a summary of the donors in place of the donors themselves.

The donors are divided into bands of similar residual spread. Within a band they are binned by their
fitted mean, and each bin's responses are summarised as a quantile function. A row takes the same
quantile of the two bins whose means enclose its own, and interpolates between them so that its
draws have exactly that mean. The lowest and the highest observed value act as the first and last
bin, so no draw leaves their range.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isqrt, log, sqrt

import numpy as np

from impute_kernels.donor_quantiles import find_slices
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.imputation.possible_values import PossibleValues

_MAX_BINS = 48  # A band has at most this many bins before any is split.
_MIN_IN_BIN = 40  # A bin needs this many donors to show a distribution, or √(2n) if that is more.
# A bin with heaps is split while its fitted means vary by this many residual SDs.
_MAX_BIN_WIDTH = 0.4
_MIN_AFTER_SPLIT = 3  # Each half of a split keeps at least this many donors.
# Extra bins lie at these fractions of the way from the outermost bin to the extreme value.
_OUTER_BINS = 0.15, 0.35, 0.65
_MAX_MOVE = 0.9  # A donor's value moves at most this fraction of the way to an extreme.
# A bin of n donors has its variance inflated by 1 + this / n; see `_widened`.
_LOST_DEGREES_OF_FREEDOM = 4
_SLICES = 48  # A quantile function has this many steps, besides its heaps.


@dataclass(frozen=True, slots=True)
class DonorQuantiles:
    """The quantile function of every bin of donors, as ascending slices laid end to end.

    A slice is a heap, or the mean of some neighbouring values.
    """

    possible: PossibleValues
    bands: Ints  # This is the band of each bin.
    sizes: Ints  # This is the number of slices in each bin.
    values: Floats  # This is the value of each slice.
    counts: Floats  # This is the effective number of donors in each slice.


@dataclass(frozen=True, slots=True)
class Residuals:
    """The donors' responses, fitted means, residuals and weights."""

    y: Floats
    fitted: Floats
    values: Floats  # The residuals are corrected for leverage.
    weight: Floats

    def take(self, which: Mask) -> Residuals:
        return Residuals(self.y[which], self.fitted[which], self.values[which], self.weight[which])

    @property
    def centre(self) -> float:
        return float(np.average(self.fitted, weights=self.weight))


def summarise_donors(possible: PossibleValues, donors: Residuals, bands: Ints) -> DonorQuantiles:
    """Bin the donors of each band, and summarise each bin as a quantile function."""
    loose = donors.y[~possible.is_heap(donors.y)]
    reach = loose.min(initial=possible.high), loose.max(initial=possible.low)
    bins: list[tuple[int, Floats, Floats]] = []
    for band in range(bands.max() + 1):
        bins.append((band, np.array([possible.low]), np.ones(1)))
        for own, wanted in _bins(donors.take(bands == band), possible, bool(len(loose))):
            is_heap = possible.is_heap(own.y)
            # Values stop short of the extremes, where donors would otherwise pile up.
            limits = (own.y + _MAX_MOVE * (end - own.y) for end in reach)
            values = np.where(is_heap, own.y, np.clip(wanted, *limits))
            bins.append((band, *_slices(values, own.weight, is_heap)))
        bins.append((band, np.array([possible.high]), np.ones(1)))
    bands_of_bins, slices, counts = zip(*bins, strict=True)
    sizes = np.array([len(one) for one in slices])
    return DonorQuantiles(
        possible, np.array(bands_of_bins), sizes, np.hstack(slices), np.hstack(counts)
    )


def _bins(
    donors: Residuals, possible: PossibleValues, extend: bool
) -> Iterator[tuple[Residuals, Floats]]:
    """Yield each bin's donors, and the values that they would have at one common fitted mean."""
    edges = edges_of(donors.fitted, _MAX_BINS, max(_MIN_IN_BIN, isqrt(2 * len(donors.y))))
    numbers = edges.searchsorted(donors.fitted, "right")
    even = (donors.take(numbers == number) for number in range(len(edges) + 1))
    bins = [_widened(part) for own in even for part in _split(own, possible)]
    yield from ((own, own.centre + own.values) for own in bins)
    # Missing rows often lie beyond the outermost bins, whose donors must serve there too.
    low = possible.low
    power = _spread_power(donors, low)
    for own, end in [(bins[0], low), (bins[-1], possible.high)] if extend else []:
        for share in _OUTER_BINS:
            centre = own.centre + share * (end - own.centre)
            stretch = (centre - low) / (own.centre - low) if own.centre > low else 1.0
            yield own, centre + max(stretch, 0.0) ** power * own.values


def _split(donors: Residuals, possible: PossibleValues) -> list[Residuals]:
    """Halve a bin with heaps until its fitted means vary little beside the noise.

    Heaps cannot be shifted to a common mean, so a wide bin would add to their variance.
    """
    is_upper = donors.fitted > donors.centre
    is_wide = donors.fitted.std() > _MAX_BIN_WIDTH * sqrt(np.mean(donors.values**2))
    is_large = min(is_upper.sum(), (~is_upper).sum()) >= _MIN_AFTER_SPLIT
    if not (is_wide and is_large and np.ptp(donors.y) and possible.is_heap(donors.y).any()):
        return [donors]
    return [*_split(donors.take(~is_upper), possible), *_split(donors.take(is_upper), possible)]


def _widened(donors: Residuals) -> Residuals:
    """Inflate the residuals, which centring, bootstrapping and interpolation all shrink."""
    return replace(
        donors, values=donors.values * sqrt(1 + _LOST_DEGREES_OF_FREEDOM / len(donors.y))
    )


def _spread_power(donors: Residuals, low: float) -> float:
    """Estimate p in spread ∝ (mean − low)^p from the donors' two halves, clipped to [0, 1]."""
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
    """Summarise values as slices; return each slice's value and effective count."""
    order = np.argsort(values, kind="stable")
    values, weight, is_heap = values[order], weight[order] / weight.sum(), is_heap[order]
    # Slices are cut by rank, so that the last bits of the weights decide nothing.
    numbers = cut_points(_SLICES).searchsorted((np.arange(len(values)) + 0.4) / len(values))
    differs = np.where(is_heap[1:] | is_heap[:-1], np.diff(values) > 0, np.diff(numbers) > 0)
    starts = np.flatnonzero(np.append(True, differs))
    mass = np.add.reduceat(weight, starts)
    means = np.add.reduceat(weight * values, starts) / mass
    # The counts are gamma shapes. They are rounded because NumPy draws by one algorithm for a shape
    # of 1, and by others on either side.
    counts = (mass * effective_count(weight.sum(), weight @ weight)).round(9)
    return np.where(is_heap[starts], values[starts], means), counts


class Matcher:
    """Draws from the donors' quantile functions, given a probability `mass` for each slice."""

    def __init__(self, donor_quantiles: DonorQuantiles, mass: Floats) -> None:
        self._possible, self._values = donor_quantiles.possible, donor_quantiles.values
        self._is_heap = donor_quantiles.possible.is_heap(donor_quantiles.values)
        ends = np.cumsum(donor_quantiles.sizes)
        starts = ends - donor_quantiles.sizes
        mass = mass / np.add.reduceat(mass, starts).repeat(donor_quantiles.sizes)
        self._cumulative = np.cumsum(mass) - np.arange(len(starts)).repeat(donor_quantiles.sizes)
        means = np.add.reduceat(mass * donor_quantiles.values, starts)
        means = np.clip(means, donor_quantiles.possible.low, donor_quantiles.possible.high)
        order = np.lexsort((means, donor_quantiles.bands))
        self._means, self._slices = means[order], np.column_stack([starts, ends - 1])[order]
        self._band_starts = np.append(0, np.cumsum(np.bincount(donor_quantiles.bands)))

    def values(self, means: Floats, bands: Ints, quantile: Floats, uniforms: Floats) -> Floats:
        """Return the `quantile` of rows with these means. `uniforms` has the shape (2, rows)."""
        slices, share = np.empty((2, len(means)), np.int64), np.empty(len(means))
        tables = self._means, self._band_starts, self._slices, self._cumulative
        find_slices(*tables, means, bands, quantile, slices, share)
        below, above = slices
        # There is nothing between a heap and another value, so one of the two is taken whole.
        is_taken_whole = self._is_heap[below] | self._is_heap[above]
        taken = np.where(uniforms[0] < share, above, below)
        between = (1 - share) * self._values[below] + share * self._values[above]
        values = np.where(is_taken_whole, self._values[taken], between)
        stays = is_taken_whole & self._is_heap[taken]
        return np.where(stays, values, self._possible.rounded(values, uniforms[1]))


def cut_points(n_bins: int) -> Floats:
    """Return cut points in (0, 1), closer together at the ends, where values lie far apart."""
    return (1 - np.cos(np.pi * np.arange(1, n_bins) / n_bins)) / 2


def edges_of(values: Floats, max_bins: int, min_size: int) -> Floats:
    """Return the lowest value of each bin but the first. Equal values share a bin."""
    ordered = np.sort(values)
    wanted = ordered[(cut_points(max_bins) * len(ordered)).astype(np.intp)]
    return spaced(np.unique(wanted), ordered, min_size)


def spaced(edges: Floats, ordered: Floats, min_size: int) -> Floats:
    """Keep the edges that leave at least `min_size` of the ordered values in every bin."""
    kept = []
    start = 0
    for edge, place in zip(edges, ordered.searchsorted(edges), strict=True):
        if start + min_size <= place <= len(ordered) - min_size:
            kept.append(edge)
            start = place
    return np.array(kept)


def totals(bins: Ints, values: Floats, n_bins: int) -> Floats:
    return np.bincount(bins, values, n_bins).astype(np.float64, copy=False)


def effective_count(total: Floats, total_of_squares: Floats) -> Floats:
    """Return Kish's effective sample size, (Σ w)² / Σ w²."""
    return total**2 / np.maximum(total_of_squares, 1e-300)
