"""Covariates that act periodically, found by the periodogram of the residuals.

The phase within each cycle becomes a feature and an axis, on which other proposers place terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.features import Phase
from mpi_impute.nuisance.search.candidates.proposer import Candidates, Proposer
from mpi_impute.nuisance.search.main_effects import add_number
from mpi_impute.nuisance.search.sample_fit import SampleFit


@dataclass(frozen=True, slots=True)
class CycleParameters:
    """Where the periodogram is searched, and what counts as a peak."""

    # It is computed at the start, and again once the main structure has left the residuals.
    iterations: tuple[int, ...] = (0, 2)
    # One row in this many is dropped at each end, so that outliers do not stretch the bins.
    trimmed_one_in: int = 200
    # The middle 80% of the rows must span this many cycles. Hinges can follow slower waves.
    min_cycles: int = 5
    # The residuals are summed in this many bins, and zero-padded to `oversampling` times as many.
    n_bins: int = 2**13
    oversampling: int = 2
    # Noise gives each residual a power of mean 1, and the largest of F powers grows as ln F. So a
    # peak must exceed `min_power` + `power_per_log` ln F.
    min_power: float = 8.0
    power_per_log: float = 1.3
    # It must also be this many times the median power around it, which a trend or a jump is not.
    min_peak_ratio: float = 12.0
    # The frequency is refined on grids of `grid_points`: first within one Fourier bin, and then
    # within these half-widths, each about one spacing of the grid before.
    grid_points: int = 17
    grid_half_widths: tuple[float, ...] = (0.06, 0.007)
    # The refinement counts this many harmonics, since a weekend or a shift is no sinusoid.
    harmonics: int = 4


CYCLES = CycleParameters()
# Cycles and bins start at these odd fractions of their length, so that the values of a regular
# grid do not fall on their edges, where rounding errors would decide the side.
_CYCLE_OFFSET_DIVISOR = 97
_BIN_OFFSET = 0.4871


class Cycles(Proposer):
    """Adds an axis for each covariate along which the pilot's residuals repeat."""

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        if candidates.iteration not in CYCLES.iterations:
            return
        dictionary, features = fit.dictionary, fit.dictionary.features
        phases = [phase for phase in features.derived if isinstance(phase, Phase)]
        for axis in [axis for axis in dictionary.axes if axis.feature < features.n_inputs]:
            known = [phase.period for phase in phases if phase.source == axis.feature]
            period = _find_period(axis.values, fit.residuals[:, axis.order], known)
            if period:
                start = axis.values[0] - period / _CYCLE_OFFSET_DIVISOR
                length = period * features.scale[axis.feature]  # in the covariate's own units
                name = f"place in a cycle of {length:.4g}"
                phase = Phase(axis.feature, start, period, name, length)
                add_number(dictionary, dictionary.derive(phase))


def _find_period(x: Floats, residuals: Floats, known: Sequence[float]) -> float | None:
    """Return the period of the residuals along the sorted `x`, unless it divides a known one."""
    trim = len(x) // CYCLES.trimmed_one_in
    x, residuals = x[trim : len(x) - trim], residuals[:, trim : len(x) - trim]
    interdecile_range = x[-len(x) // 10] - x[len(x) // 10]
    if not interdecile_range > 0:
        return None
    span = x[-1] - x[0]
    position = (x - x[0]) / span

    # A frequency counts cycles over the span. Beyond half the distinct values it is an alias.
    oversampling = CYCLES.oversampling
    lowest = int(oversampling * CYCLES.min_cycles * span / interdecile_range)
    highest = oversampling * min(int(np.count_nonzero(np.diff(x))), CYCLES.n_bins) // 2
    if highest < 2 * lowest:
        return None

    residuals = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300)
    bins = (position * CYCLES.n_bins + _BIN_OFFSET).astype(np.intp)
    binned = [np.bincount(bins, residual) for residual in residuals]
    power = (np.abs(np.fft.rfft(binned, oversampling * CYCLES.n_bins)) ** 2).sum(axis=0)
    peak = lowest + int(np.argmax(power[lowest : highest + 1]))
    noise_bound = CYCLES.min_power + CYCLES.power_per_log * log(highest)
    background = np.median(power[peak // 2 : 3 * peak // 2])
    if power[peak] < max(noise_bound, CYCLES.min_peak_ratio * background):
        return None

    frequency = peak / oversampling
    nearest_harmonics = (round(frequency * period / span) * span / period for period in known)
    if any(abs(frequency - harmonic) < 1 for harmonic in nearest_harmonics):
        return None
    for half_width in 1 / oversampling, *CYCLES.grid_half_widths:
        grid = frequency + np.linspace(-half_width, half_width, CYCLES.grid_points)
        frequency = grid[np.argmax([_power_with_harmonics(position * f, residuals) for f in grid])]
    return float(span / frequency)


def _power_with_harmonics(cycles: Floats, residuals: Floats) -> float:
    """Return Σₖ |Σ r exp(2πi k · cycles)|², summed over both residuals r."""
    waves = np.exp(2j * np.pi * cycles)[:, None] ** np.arange(1, CYCLES.harmonics + 1)
    return float((np.abs(residuals @ waves) ** 2).sum())
