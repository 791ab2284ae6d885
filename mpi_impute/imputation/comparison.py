"""Histograms of the observed and of the drawn values, accumulated chunk by chunk."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.errors import Notice
from mpi_impute.imputation.matching import DonorQuantiles, totals
from mpi_impute.imputation.prediction import ResponseModel
from mpi_impute.imputation.sampler import Sampler
from mpi_impute.io.readers.values import spell
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.results.completing import Distribution, Draws

_BINS = 24  # This many bars fit the report's chart.
_MAX_POINTS = 12  # A scale with up to this many points gets a bar for each.
# This share at each end goes to the outermost bin, so that outliers do not set the axis.
_TAIL = 0.003
_MAX_SHIFT = 0.5  # A warning is given if clipping moves the mean by more standard errors than this.


@dataclass(frozen=True, slots=True)
class Histogram:
    """A weighted histogram, with the weighted sum and sum of squares of its values."""

    bins: Floats
    total: float
    squares: float

    def __add__(self, other: Histogram) -> Histogram:
        return Histogram(
            self.bins + other.bins, self.total + other.total, self.squares + other.squares
        )


@dataclass(frozen=True, slots=True)
class HistogramPair:
    """The histograms of the observed and the drawn values in some rows."""

    observed: Histogram
    drawn: Histogram
    beyond: float  # This sums the signed distances of fitted means beyond the observed range.

    def __add__(self, other: HistogramPair) -> HistogramPair:
        observed, drawn = self.observed + other.observed, self.drawn + other.drawn
        return HistogramPair(observed, drawn, self.beyond + other.beyond)


class Comparison:
    """Accumulates the histograms of one response."""

    def __init__(self, response: ResponseModel, sampler: Sampler, n_draws: int) -> None:
        self._name, self._n_draws = response.name, n_draws
        self._possible = sampler.noises[0].donor_quantiles.possible if sampler.noises else None
        self._levels: list[str] | None = list(response.levels)
        self._edges: Floats = np.arange(len(response.levels) + 1) - 0.5
        if sampler.noises:
            self._levels, self._edges = _bins_of(sampler.noises[0].donor_quantiles)
        self._centre = float(self._edges[0])
        self.sum = self.count(np.empty(0), np.empty(0), np.empty(0), np.empty((1, 0)))

    def count(self, y: Floats, weight: Floats, best: Floats, drawn: Floats) -> HistogramPair:
        """Count one chunk. `best` and `drawn` cover only the rows where `y` is missing."""
        missing = np.isnan(y)
        beyond = 0.0
        if (possible := self._possible) is not None:
            beyond = float(weight[missing] @ (best - np.clip(best, possible.low, possible.high)))
        shared = np.tile(weight[missing] / len(drawn), len(drawn))
        observed = self._counted(y[~missing], weight[~missing])
        return HistogramPair(observed, self._counted(drawn.ravel(), shared), beyond)

    def summary(self, comm: Communicator, n_observed: int) -> tuple[Draws, list[Notice]]:
        """Add up the ranks' histograms, and warn of any clipping. Every rank must call it."""
        whole = comm.allreduce_by(self.sum, HistogramPair.__add__)
        observed = self._distribution(whole.observed)
        drawn = self._distribution(whole.drawn) if whole.drawn.bins.any() else None
        edges = None if self._levels else self._edges.tolist()
        draws = Draws(self._n_draws, self._levels, edges, observed, drawn)
        shift = -whole.beyond / (whole.observed + whole.drawn).bins.sum()
        if not observed.sd or abs(shift) <= _MAX_SHIFT * observed.sd / sqrt(n_observed):
            return draws, []
        message = (
            f"Some fitted means of {self._name!r} lie outside the range of its observed values, "
            f"which draws keep to. That moves the mean of the drawn columns by {shift:+.3g} from "
            "the estimate."
        )
        return draws, [Notice("draws_held_in_range", message)]

    def _counted(self, values: Floats, weight: Floats) -> Histogram:
        places = self._edges[1:-1].searchsorted(values, "right")
        centred = values - self._centre
        bins = totals(places, weight, len(self._edges) - 1)
        return Histogram(bins, float(weight @ centred), float(weight @ centred**2))

    def _distribution(self, counted: Histogram) -> Distribution:
        weight = float(counted.bins.sum())
        shares = (counted.bins / weight).tolist()
        mean = counted.total / weight
        if self._possible is None:
            return Distribution(shares, None, None)
        sd = sqrt(max(counted.squares / weight - mean**2, 0.0))
        return Distribution(shares, self._centre + mean, sd)


def _bins_of(donor_quantiles: DonorQuantiles) -> tuple[list[str] | None, Floats]:
    """Return the bins' labels, which only a short scale has, and their edges."""
    possible = donor_quantiles.possible
    points = np.unique(donor_quantiles.values)
    if len(points) == 1 or (len(points) <= _MAX_POINTS and possible.is_heap(points).all()):
        middles = (points[1:] + points[:-1]) / 2
        return [*map(spell, points.tolist())], np.hstack([points[0], middles, points[-1]])
    tails = [_TAIL, 1 - _TAIL]
    low, high = np.quantile(
        donor_quantiles.values, tails, weights=donor_quantiles.counts, method="inverted_cdf"
    )
    if low == high:
        low, high = possible.low, possible.high
    if not possible.step:
        return None, np.linspace(low, high, _BINS + 1)
    # Every bin gets as many of the possible values as the next.
    step = possible.step / possible.scale
    start = possible.low + step * ((low - possible.low) // step - 0.5)
    width = step * ceil((high - start) / step / _BINS)
    return None, start + width * np.arange(ceil((high - start) / width) + 1)
