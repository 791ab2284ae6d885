"""Covariates that act in cycles. Each cycle becomes an axis of its own: the place within it."""

from __future__ import annotations

from collections.abc import Sequence
from math import log

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.features import Phase
from mpi_impute.nuisance.search.candidates.proposer import Candidates, Proposer
from mpi_impute.nuisance.search.main_effects import add_number
from mpi_impute.nuisance.search.sample_fit import SampleFit

_TURNS = 0, 2
_MIN_CYCLES = 5  # among the middle four fifths of the rows; hinges follow slower waves
_BINS, _PADDING = 2**13, 2
_CLEAR = 8.0  # a peak's power beyond the log of the frequencies looked at, where noise has 1
_ABOVE_NEIGHBOURS = 12.0
_HARMONICS = np.arange(1, 5)


class Cycles(Proposer):
    """Adds an axis for each covariate along which the pilot's residuals repeat."""

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        if offer.turn not in _TURNS:
            return
        dictionary, features = fit.dictionary, fit.dictionary.features
        phases = [phase for phase in features.derived if isinstance(phase, Phase)]
        for axis in [axis for axis in dictionary.axes if axis.feature < features.n_inputs]:
            known = [phase.period for phase in phases if phase.source == axis.feature]
            if period := hidden_period(axis.values, fit.residuals[:, axis.order], known):
                length, start = period * features.scale[axis.feature], axis.values[0] - period / 97
                name = f"place in a cycle of {length:.4g}"
                add_number(
                    dictionary, dictionary.derive(Phase(axis.feature, start, period, name, length))
                )


def hidden_period(x: Floats, residuals: Floats, known: Sequence[float]) -> float | None:
    """The period of the residuals along the sorted `x`, unless it divides a known one."""
    trim = len(x) // 200
    x, residuals = x[trim : len(x) - trim], residuals[:, trim : len(x) - trim]
    bulk = x[-len(x) // 10] - x[len(x) // 10]
    if not bulk > 0:
        return None
    along = (x - x[0]) / (span := x[-1] - x[0])
    # Frequencies count cycles over the span. Past half the distinct values they are aliases.
    lowest = int(_PADDING * _MIN_CYCLES * span / bulk)
    highest = _PADDING * min(int(np.count_nonzero(np.diff(x))), _BINS) // 2
    if highest < 2 * lowest:
        return None
    residuals = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300)
    bins = (along * _BINS + 0.4871).astype(np.intp)
    binned = [np.bincount(bins, residual) for residual in residuals]
    power = (np.abs(np.fft.rfft(binned, _PADDING * _BINS)) ** 2).sum(axis=0)
    peak = lowest + int(np.argmax(power[lowest : highest + 1]))
    around = np.median(power[peak // 2 : 3 * peak // 2])
    if power[peak] < max(_CLEAR + 1.3 * log(highest), _ABOVE_NEIGHBOURS * around):
        return None
    frequency = peak / _PADDING
    if any(abs(frequency - round(frequency * p / span) * span / p) < 1 for p in known):
        return None
    for reach in 1 / _PADDING, 0.06, 0.007:
        nearby = frequency + np.linspace(-reach, reach, 17)
        frequency = nearby[np.argmax([_power_with_harmonics(along * f, residuals) for f in nearby])]
    return float(span / frequency)


def _power_with_harmonics(cycles: Floats, residuals: Floats) -> float:
    waves = np.exp(2j * np.pi * cycles)[:, None] ** _HARMONICS
    return float((np.abs(residuals @ waves) ** 2).sum())
