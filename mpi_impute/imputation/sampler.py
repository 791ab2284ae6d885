"""The distribution that one response is drawn from, given the covariates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.encoder import Encoder
from mpi_impute.encoding.inputs import Category, Input
from mpi_impute.imputation.matching import DonorQuantiles, Matcher, Residuals, build_ladder
from mpi_impute.imputation.possible_values import PossibleValues
from mpi_impute.imputation.prediction import ResponseModel, chances_of
from mpi_impute.imputation.spread import NoiseSpread, learn_spread
from mpi_impute.imputation.uncertainty import MULTIPLIERS, Donors, Uncertainty, learn_uncertainty
from mpi_impute.table.chunks import hash_text
from mpi_impute.table.hashing import uniform

# From a draw's number and a quantile for each of some rows, to their values. Draws count from 1;
# number 0 is the fit as it stands.
Quantiles = Callable[[int, Floats], Floats]
Hidden = Mapping[str, Mask]  # the gaps of some columns
_GRID = 2**16


@dataclass(frozen=True, slots=True)
class Noise:
    spread: NoiseSpread
    ladder: DonorQuantiles


@dataclass(frozen=True, slots=True)
class Sampler:
    """Summaries only: it holds no donor.

    Levels need no noise, as their chances say it all. A number has a second, wider one if other
    responses are among its covariates, for the rows that lack those too.
    """

    uncertainties: tuple[Uncertainty, ...]  # of each regression
    noises: tuple[Noise, ...]


def learn_sampler(response: ResponseModel, donors: Sequence[Donors], patterns: Hidden) -> Sampler:
    """`patterns` are the gaps of the other responses, in rows that lack this one."""
    learnt = [*map(learn_uncertainty, (part.model for part in response.regressions), donors)]
    uncertainties = tuple(uncertainty for uncertainty, _ in learnt)
    if response.levels:
        return Sampler(uncertainties, ())
    regression, sample, (_, residuals) = response.regressions[0], donors[0], learnt[0]
    inputs, x = regression.encoding.inputs, sample.rows.x
    noises = [_learn_noise(inputs, x, sample, residuals)]
    patterns = _blankable(regression.encoding, patterns)
    if (lacking := np.any([*patterns.values()], axis=0)).any():
        hidden = {name: np.resize(gaps[lacking], x.shape[1]) for name, gaps in patterns.items()}
        x = regression.encoding.blanked(x, hidden)
        fitted = regression.model.predict(x)
        wider = replace(
            residuals, fitted=fitted, values=residuals.values + residuals.fitted - fitted
        )
        noises.append(_learn_noise(inputs, x, sample, wider))
    return Sampler(uncertainties, tuple(noises))


def _blankable(encoding: Encoder, hidden: Hidden) -> Hidden:
    """A gap in a category without a level for gaps is filled at random, and needs no more noise."""
    plain = {c.column for c in encoding.inputs if not isinstance(c, Category) or None in c.codes}
    return {name: gaps for name, gaps in hidden.items() if name in plain}


def _learn_noise(inputs: Sequence[Input], x: Floats, donors: Donors, residuals: Residuals) -> Noise:
    # On a grid, since the last bits of a fit depend on the ranks, and must not break any tie.
    y = residuals.y
    step = y.std() / _GRID or 1.0
    fitted = y[0] + step * np.rint((residuals.fitted - y[0]) / step)
    residuals = replace(residuals, fitted=fitted, values=step * np.rint(residuals.values / step))
    spread = learn_spread(inputs, x, residuals)
    possible = PossibleValues.of(y, donors.low, donors.high)
    return Noise(spread, build_ladder(possible, residuals, spread.bands(x)))


class Drawer:
    """Makes draws 1 to `n_draws` of a response, each under a plausible fit of its own."""

    def __init__(self, response: ResponseModel, sampler: Sampler, seed: int, n_draws: int) -> None:
        self._response, self._sampler, self._seed = response, sampler, seed
        self._multipliers = np.zeros((n_draws + 1, MULTIPLIERS))
        for draw in range(1, n_draws + 1):
            self._multipliers[draw] = np.random.default_rng([seed, draw]).normal(size=MULTIPLIERS)
        self._matchers = [
            [Matcher(noise.ladder, self._mass(noise.ladder, draw)) for draw in range(n_draws + 1)]
            for noise in sampler.noises
        ]

    def uniform(self, rows: Ints, draw: int, purpose: str) -> Floats:
        """Numbers that depend on the seed, the response, the row and the draw, and nothing else."""
        return uniform(rows, self._stream(draw, purpose))

    def at(self, inputs: Sequence[Floats], rows: Ints, hidden: Hidden) -> Quantiles:
        """`inputs` are the encoded covariates of the `rows`, for each regression."""
        regressions, noises = self._response.regressions, self._sampler.noises
        if hidden := _blankable(regressions[0].encoding, hidden):
            pairs = zip(regressions, inputs, strict=True)
            inputs = [part.encoding.blanked(x, hidden) for part, x in pairs]
        parts = zip(self._sampler.uncertainties, regressions, inputs, strict=True)
        found = [own.errors(part.model, x, self._multipliers) for own, part, x in parts]

        def levels(draw: int, quantile: Floats) -> Floats:
            means = [_moved(fitted, errors[draw], 0.0, 1.0) for fitted, errors in found]
            cumulative = np.cumsum(chances_of(np.array(means)), axis=0)
            return (cumulative[:-1] <= quantile).sum(axis=0, dtype=np.float64)

        if not noises:
            return levels
        (fitted, errors), possible = found[0], noises[0].ladder.possible
        lacking = np.any([np.zeros(len(rows), bool), *hidden.values()], axis=0)
        kinds: list[Any] = [~lacking, lacking] if len(noises) > 1 else [slice(None)]
        bands = [n.spread.bands(inputs[0][:, own]) for n, own in zip(noises, kinds, strict=True)]

        def numbers(draw: int, quantile: Floats) -> Floats:
            values = _moved(fitted, errors[draw], possible.low, possible.high)
            chances = np.array([self.uniform(rows, draw, use) for use in ("rung", "rounding")])
            for matchers, own, band in zip(self._matchers, kinds, bands, strict=True):
                values[own] = matchers[draw].values(
                    values[own], band, quantile[own], chances[:, own]
                )
            return values

        return numbers

    def _mass(self, ladder: DonorQuantiles, draw: int) -> Floats:
        """A Bayesian bootstrap of the donors."""
        random = np.random.default_rng(self._stream(draw, "donors"))
        return random.gamma(ladder.counts) + 1e-300 if draw else ladder.counts

    def _stream(self, draw: int, purpose: str) -> int:
        return hash_text(f"{self._seed} {draw} {purpose} {self._response.name}") % 2**63


def _moved(fitted: Floats, errors: Floats, low: float, high: float) -> Floats:
    """Errors are cut alike in both directions, so that a bound does not push the mean inwards."""
    fitted = np.clip(fitted, low, high)
    room = np.minimum(fitted - low, high - fitted)
    return np.clip(fitted + np.clip(errors, -room, room), low, high)
