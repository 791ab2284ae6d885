"""How the spread of the noise varies with the covariates, beyond what the fitted mean says."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import log, sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.encoding.inputs import Category, Input
from mpi_impute.imputation.matching import Residuals, edges_of, effective_count, spaced, totals

_MAX_BINS = 20  # Each factor is a step function with at most this many steps.
_MIN_IN_BIN = 30  # A step needs this many donors for a stable mean.
_SWEEPS = 3  # Backfitting makes this many passes over the factors.
# A covariate counts if its χ² is this many standard deviations above its mean.
_MIN_Z_SCORE = 3.5
_BAND_RATIO = 1.25  # The spread varies by about this factor within a band.
_MAX_BANDS = 12  # Each band needs donors of its own, so there are few.
_MIN_IN_BAND = 100
_MIN_FACTOR = 0.01  # A factor stays positive, so that it has a logarithm.


@dataclass(frozen=True, slots=True)
class SpreadFactor:
    """One factor of the spread: a step function of the input `source`, held as logarithms."""

    source: int
    edges: Floats
    logs: Floats

    def at(self, x: Floats) -> Floats:
        return self.logs[self.edges.searchsorted(x[self.source], "right")]


@dataclass(frozen=True, slots=True)
class NoiseSpread:
    """The mean absolute residual as a product of factors, cut into bands of like spread."""

    factors: tuple[SpreadFactor, ...]
    edges: Floats

    def bands(self, x: Floats) -> Ints:
        return self.edges.searchsorted(_log_spread(self.factors, x), "right")


def learn_spread(inputs: Sequence[Input], x: Floats, residuals: Residuals) -> NoiseSpread:
    """Fit a multiplicative model of the absolute residuals by backfitting.

    The fitted mean has a factor too, so that the inputs explain only what it leaves.
    """
    sizes, fitted, weight = np.abs(residuals.values), residuals.fitted, residuals.weight
    if not sizes.any():
        return NoiseSpread((), np.empty(0))
    edges = [edges_of(fitted, _MAX_BINS, _MIN_IN_BIN), *map(_edges, inputs, x)]
    bins = [cuts.searchsorted(v, "right") for cuts, v in zip(edges, [fitted, *x], strict=True)]
    steps = [np.ones(len(cuts) + 1) for cuts in edges]
    relative = sizes / np.average(sizes, weights=weight)
    for _ in range(_SWEEPS):
        for step, places in zip(steps, bins, strict=True):
            relative *= step[places]
            step[:] = _shrunk_means(relative, weight, places, len(step))
            relative /= step[places]

    factors = tuple(
        SpreadFactor(j, cuts, np.log(step))
        for j, (cuts, step) in enumerate(zip(edges[1:], steps[1:], strict=True))
        if (step != 1).any()
    )
    logs = np.sort(_log_spread(factors, x))
    n_bands = min(int((logs[-1] - logs[0]) / log(_BAND_RATIO)) + 1, _MAX_BANDS)
    even = np.linspace(logs[0], logs[-1], n_bands + 1)[1:-1]
    return NoiseSpread(factors, spaced(even, logs, _MIN_IN_BAND))


def _log_spread(factors: Sequence[SpreadFactor], x: Floats) -> Floats:
    return sum((factor.at(x) for factor in factors), np.zeros(x.shape[1]))


def _edges(covariate: Input, values: Floats) -> Floats:
    if isinstance(covariate, Category):
        return np.arange(1, len(covariate.labels)) - 0.5
    return edges_of(values, _MAX_BINS, _MIN_IN_BIN)


def _shrunk_means(values: Floats, weight: Floats, bins: Ints, n_bins: int) -> Floats:
    """Return each bin's mean over the overall mean, shrunk towards 1 by empirical Bayes.

    With n rows and deviation d in a bin, and variance σ² overall, the method of moments gives the
    variance between bins as τ² = (Σ n d² − df σ²) / Σ n. Each d is shrunk by n τ² / (n τ² + σ²).
    """
    total = totals(bins, weight, n_bins)
    counts = effective_count(total, totals(bins, weight**2, n_bins))
    values = values / np.average(values, weights=weight)
    deviations = totals(bins, weight * (values - 1), n_bins) / np.maximum(total, 1e-300)
    variance = np.average((values - 1) ** 2, weights=weight)
    n_free = np.count_nonzero(total) - 1
    excess = counts @ deviations**2 - n_free * variance
    if not n_free or excess <= _MIN_Z_SCORE * sqrt(2 * n_free) * variance:
        return np.ones(n_bins)
    between = counts * excess / counts.sum()
    return np.maximum(1 + deviations * between / (between + variance), _MIN_FACTOR)
