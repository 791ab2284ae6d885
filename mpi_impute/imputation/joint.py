"""Drawing several responses at once. A Gaussian copula ties the quantiles of their noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.imputation.prediction import ResponseModel
from mpi_impute.imputation.sampler import Drawer, Hidden, Quantiles, Sampler, learn_sampler
from mpi_impute.imputation.uncertainty import Donors

_MIN_PAIRS = 10
_SIMULATED_ROWS = 20_000
_HALVINGS = 10
_MIN_EIGENVALUE = 1e-3


@dataclass(frozen=True, slots=True)
class JointSampler:
    samplers: tuple[Sampler, ...]  # of each response
    correlation: Floats  # of the normal scores of their noise
    seed: int

    def among(self, places: Sequence[int]) -> JointSampler:
        samplers = tuple(self.samplers[place] for place in places)
        return JointSampler(samplers, self.correlation[np.ix_(places, places)], self.seed)


def learn_joint(
    responses: Sequence[ResponseModel], donors: Sequence[Sequence[Donors]], seed: int
) -> JointSampler:
    pilots = [own[0].pilot for own in donors]
    rows = reduce(np.intersect1d, (pilot.row for pilot in pilots))
    gaps = np.array([~pilot.observed[pilot.row.searchsorted(rows)] for pilot in pilots])

    def patterns(*places: int) -> Hidden:
        """Which responses are missing, in the rows that lack all of these."""
        lacking = gaps[:, gaps[list(places)].all(axis=0)]
        lacking = lacking if lacking.size else np.ones((len(responses), 1), bool)
        return {response.name: own for response, own in zip(responses, lacking, strict=True)}

    places = range(len(responses))
    samplers = tuple(learn_sampler(responses[k], donors[k], patterns(k)) for k in places)
    correlation = np.eye(len(responses))
    for pair in combinations(places, 2):
        sides = [(responses[k], samplers[k], donors[k]) for k in pair]
        latent = _latent_correlation(sides, patterns(*pair), seed)
        correlation[pair] = correlation[pair[::-1]] = latent
    # Correlations from different rows need not agree with each other.
    lift = max(_MIN_EIGENVALUE - np.linalg.eigvalsh(correlation)[0], 0.0)
    return JointSampler(samplers, (correlation + lift * np.eye(len(responses))) / (1 + lift), seed)


def _latent_correlation(
    sides: Sequence[tuple[ResponseModel, Sampler, Sequence[Donors]]], patterns: Hidden, seed: int
) -> float:
    """The one under which two responses' draws go together as they do in the donors of both.

    Those donors are given the gaps of the rows that lack both.
    """
    from scipy.special import ndtr, ndtri

    ours, theirs = (donors[0].rows.row for _, _, donors in sides)
    shared = np.intersect1d(ours, theirs)
    if len(shared) < _MIN_PAIRS:
        return 0.0
    shared = np.resize(shared, max(len(shared), _SIMULATED_ROWS))
    keys, quantiles, means, observed, scores = np.arange(len(shared)), [], [], [], []
    hidden = {name: np.resize(gaps, len(shared)) for name, gaps in patterns.items()}
    for response, sampler, donors in sides:
        blocks = [own.pilot.take(own.pilot.row.searchsorted(shared)) for own in donors]
        pairs = zip(response.regressions, blocks, strict=True)
        inputs = [part.encoding.blanked(block.x, hidden) for part, block in pairs]
        drawer = Drawer(response, sampler, seed, 0)
        quantiles.append(drawer.at(inputs, keys, hidden))
        scores.append(ndtri(drawer.uniform(keys, 0, "quantile")))
        # A level counts as its place in the list.
        codes = np.arange(len(blocks)) if response.levels else np.ones(1)
        means.append(codes @ response.means(inputs))
        observed.append(codes @ np.array([block.y for block in blocks]))

    def covariance(first: Floats, second: Floats) -> float:
        return float(np.cov(first - means[0], second - means[1], aweights=blocks[0].weight)[0, 1])

    wanted, first = covariance(*observed), quantiles[0](0, ndtr(scores[0]))
    latent, step = 0.0, 0.5
    for _ in range(_HALVINGS):
        second = quantiles[1](0, ndtr(latent * scores[0] + sqrt(1 - latent**2) * scores[1]))
        latent, step = latent + step * np.sign(wanted - covariance(first, second)), step / 2
    return float(latent)


class JointDrawer:
    def __init__(self, responses: Sequence[ResponseModel], joint: JointSampler, n_draws: int):
        self._correlation, self._n_draws = joint.correlation, n_draws
        self._names = [response.name for response in responses]
        self._is_covariate = np.array(
            [[name in response.covariates for name in self._names] for response in responses]
        )
        self._drawers = [
            Drawer(response, sampler, joint.seed, n_draws)
            for response, sampler in zip(responses, joint.samplers, strict=True)
        ]

    def draw(self, inputs: Sequence[Sequence[Floats]], y: Floats, rows: Ints) -> Floats:
        """(responses, draws, rows), to be used where `y`, which is (responses, rows), is NaN."""
        drawers, known = self._drawers, ~np.isnan(y)
        hidden = dict(zip(self._names, ~known, strict=True))
        quantiles = [drawer.at(x, rows, hidden) for drawer, x in zip(drawers, inputs, strict=True)]
        brackets = [
            _bracket(own, values) if is_known.any() else (0.0, 1.0)
            for own, values, is_known in zip(quantiles, y, known, strict=True)
        ]
        patterns = self._patterns(known) if len(drawers) > 1 else []
        drawn = np.empty((len(drawers), self._n_draws, len(rows)))
        for draw in range(1, self._n_draws + 1):
            probabilities = np.array([drawer.uniform(rows, draw, "quantile") for drawer in drawers])
            for own, is_known, (low, high) in zip(probabilities, known, brackets, strict=True):
                np.copyto(own, low + own * (high - low), where=is_known)
            for members, mixing in patterns:
                probabilities[:, members] = _mixed(probabilities[:, members], mixing)
            for values, own, quantile in zip(drawn, probabilities, quantiles, strict=True):
                values[draw - 1] = quantile(draw, own)
        return drawn

    def _patterns(self, known: Mask) -> list[tuple[Ints, Floats]]:
        """The rows with the same gaps, and what turns their scores into conditional ones."""
        patterns: list[tuple[Ints, Floats]] = []
        kinds, numbers = np.unique(known, axis=1, return_inverse=True)
        for number, kind in enumerate(kinds.T):
            # What a fitted mean has made use of says nothing more about the noise.
            rest, whole = ~kind, self._correlation
            given = kind & ~self._is_covariate[rest].any(axis=0)
            slopes = np.linalg.solve(whole[np.ix_(given, given)], whole[np.ix_(given, rest)]).T
            left = whole[np.ix_(rest, rest)] - slopes @ whole[np.ix_(given, rest)]
            mixing = np.eye(len(given))
            mixing[np.ix_(rest, given)] = slopes
            mixing[np.ix_(rest, rest)] = np.linalg.cholesky(left)
            patterns.append((np.flatnonzero(numbers == number), mixing))
        return patterns


def _mixed(probabilities: Floats, mixing: Floats) -> Floats:
    """Mix the normal scores of several responses' probabilities. One response needs no SciPy."""
    from scipy.special import ndtr, ndtri

    return ndtr(mixing @ ndtri(np.maximum(probabilities, 1e-16)))


def _bracket(quantiles: Quantiles, y: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest quantile at which each row would have its value."""
    ends = np.full((2, len(y)), 0.5)
    for step in 0.5 ** np.arange(2, _HALVINGS + 1):
        ends[0] += np.where(quantiles(0, ends[0]) < y, step, -step)
        ends[1] += np.where(quantiles(0, ends[1]) <= y, step, -step)
    return ends[0], ends[1]
