"""The distribution that one response is drawn from, given the covariates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.encoder import Encoder
from mpi_impute.encoding.inputs import Category, Input
from mpi_impute.imputation.matching import DonorQuantiles, Matcher, Residuals, summarise_donors
from mpi_impute.imputation.possible_values import PossibleValues
from mpi_impute.imputation.prediction import ResponseModel, probabilities_of
from mpi_impute.imputation.spread import NoiseSpread, learn_spread
from mpi_impute.imputation.uncertainty import MULTIPLIERS, Donors, Uncertainty, learn_uncertainty
from mpi_impute.table.chunks import hash_text
from mpi_impute.table.hashing import uniform

# This maps a draw's number and a quantile for each row to the rows' values. Draws count from 1, and
# number 0 is the fit without any perturbation.
Quantiles = Callable[[int, Floats], Floats]
Hidden = Mapping[str, Mask]  # This says, for some columns, which rows lack them.
_GRID = 2**16  # Fitted means and residuals are rounded to this many steps per standard deviation.


@dataclass(frozen=True, slots=True)
class Noise:
    """The distribution of a numeric response about its fitted mean."""

    spread: NoiseSpread
    donor_quantiles: DonorQuantiles


@dataclass(frozen=True, slots=True)
class Sampler:
    """What draws are made from. It holds summaries only, and no donor's row.

    A categorical response has no `noises`, since its probabilities define its distribution. A
    number has one, and a second, wider one if other responses are among its covariates. That serves
    the rows that lack those too.
    """

    uncertainties: tuple[Uncertainty, ...]  # Each regression has one.
    noises: tuple[Noise, ...]


def learn_sampler(response: ResponseModel, donors: Sequence[Donors], patterns: Hidden) -> Sampler:
    """Learn a sampler. `patterns` says which other responses are missing along with this one."""
    learnt = [*map(learn_uncertainty, (part.model for part in response.regressions), donors)]
    uncertainties = tuple(uncertainty for uncertainty, _ in learnt)
    if response.levels:
        return Sampler(uncertainties, ())
    regression, sample = response.regressions[0], donors[0]
    _, residuals = learnt[0]
    inputs, x = regression.encoding.inputs, sample.rows.x
    noises = [_learn_noise(inputs, x, sample, residuals)]
    patterns = _blankable(regression.encoding, patterns)
    lacking = np.any([*patterns.values()], axis=0)
    if lacking.any():
        hidden = {
            name: np.resize(missing[lacking], x.shape[1]) for name, missing in patterns.items()
        }
        x = regression.encoding.blanked(x, hidden)
        fitted = regression.model.predict(x)
        wider = replace(
            residuals, fitted=fitted, values=residuals.values + residuals.fitted - fitted
        )
        noises.append(_learn_noise(inputs, x, sample, wider))
    return Sampler(uncertainties, tuple(noises))


def _blankable(encoding: Encoder, hidden: Hidden) -> Hidden:
    """Drop the categories without a missing level: imputed at random, they need no more noise."""
    plain = {c.column for c in encoding.inputs if not isinstance(c, Category) or None in c.codes}
    return {name: missing for name, missing in hidden.items() if name in plain}


def _learn_noise(inputs: Sequence[Input], x: Floats, donors: Donors, residuals: Residuals) -> Noise:
    # Values are rounded, since the last bits of a fit depend on the ranks and must break no tie.
    y = residuals.y
    step = y.std() / _GRID or 1.0
    fitted = y[0] + step * np.rint((residuals.fitted - y[0]) / step)
    residuals = replace(residuals, fitted=fitted, values=step * np.rint(residuals.values / step))
    spread = learn_spread(inputs, x, residuals)
    possible = PossibleValues.of(y, donors.low, donors.high)
    return Noise(spread, summarise_donors(possible, residuals, spread.bands(x)))


class Drawer:
    """Makes draws 1 to `n_draws` of a response, each under a plausible fit of its own."""

    def __init__(self, response: ResponseModel, sampler: Sampler, seed: int, n_draws: int) -> None:
        self._response, self._sampler, self._seed = response, sampler, seed
        self._multipliers = np.zeros((n_draws + 1, MULTIPLIERS))
        for draw in range(1, n_draws + 1):
            self._multipliers[draw] = np.random.default_rng([seed, draw]).normal(size=MULTIPLIERS)
        self._matchers = [
            [
                Matcher(noise.donor_quantiles, self._mass(noise.donor_quantiles, draw))
                for draw in range(n_draws + 1)
            ]
            for noise in sampler.noises
        ]

    def uniform(self, rows: Ints, draw: int, purpose: str) -> Floats:
        """Return uniform numbers that depend only on the seed, response, row, draw and purpose."""
        return uniform(rows, self._stream(draw, purpose))

    def at(self, inputs: Sequence[Floats], rows: Ints, hidden: Hidden) -> Quantiles:
        """Return the quantile function of `rows`, given each regression's encoded `inputs`."""
        regressions, noises = self._response.regressions, self._sampler.noises
        if hidden := _blankable(regressions[0].encoding, hidden):
            pairs = zip(regressions, inputs, strict=True)
            inputs = [part.encoding.blanked(x, hidden) for part, x in pairs]
        parts = zip(self._sampler.uncertainties, regressions, inputs, strict=True)
        found = [own.errors(part.model, x, self._multipliers) for own, part, x in parts]

        def levels(draw: int, quantile: Floats) -> Floats:
            means = [_perturbed(fitted, errors[draw], 0.0, 1.0) for fitted, errors in found]
            cumulative = np.cumsum(probabilities_of(np.array(means)), axis=0)
            return (cumulative[:-1] <= quantile).sum(axis=0, dtype=np.float64)

        if not noises:
            return levels
        fitted, errors = found[0]
        possible = noises[0].donor_quantiles.possible
        lacking = np.any([np.zeros(len(rows), bool), *hidden.values()], axis=0)
        kinds: list[Any] = [~lacking, lacking] if len(noises) > 1 else [slice(None)]
        bands = [n.spread.bands(inputs[0][:, own]) for n, own in zip(noises, kinds, strict=True)]

        def numbers(draw: int, quantile: Floats) -> Floats:
            values = _perturbed(fitted, errors[draw], possible.low, possible.high)
            # The purposes are hashed into the seeds, so renaming one would change the draws.
            uniforms = np.array([self.uniform(rows, draw, use) for use in ("rung", "rounding")])
            for matchers, own, band in zip(self._matchers, kinds, bands, strict=True):
                values[own] = matchers[draw].values(
                    values[own], band, quantile[own], uniforms[:, own]
                )
            return values

        return numbers

    def _mass(self, donor_quantiles: DonorQuantiles, draw: int) -> Floats:
        """Weight the slices by a Bayesian bootstrap: n donors' exponential weights sum to Γ(n)."""
        random = np.random.default_rng(self._stream(draw, "donors"))
        return random.gamma(donor_quantiles.counts) + 1e-300 if draw else donor_quantiles.counts

    def _stream(self, draw: int, purpose: str) -> int:
        return hash_text(f"{self._seed} {draw} {purpose} {self._response.name}") % 2**63


def _perturbed(fitted: Floats, errors: Floats, low: float, high: float) -> Floats:
    """Add the errors, clipped symmetrically so that a bound does not push the mean inwards."""
    fitted = np.clip(fitted, low, high)
    room = np.minimum(fitted - low, high - fitted)
    return np.clip(fitted + np.clip(errors, -room, room), low, high)
