"""The propensity model: a logistic regression of whether the response is missing.

It is cross-fitted. Each half of the pilot is scored by the fit to the other half, so that a tail
without observed rows cannot be the fit's own doing. The estimate's weights do not come from it,
since ŵ estimates the inverse propensity directly; it serves to find where overlap is poor.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.inputs import Category, Input, Number
from mpi_impute.table.blocks import Block
from mpi_impute.table.hashing import uniform


@dataclass(frozen=True, slots=True)
class PropensityParameters:
    """The model is kept small, since it has only to put the rows in order."""

    max_rows: int = 8_000
    max_variables: int = 24
    max_dummies: int = 12  # A category brings dummies for this many of its commonest levels.
    max_interacting: int = 6  # This many of the strongest variables enter squares and products.
    rows_per_term: int = 10
    # Variables are clipped at this many standard deviations, so that no outlier sways the fit.
    winsorised_at: float = 4.0
    # A light ridge penalty keeps the fit finite where the rows are separated, and a floor on the
    # variance keeps Newton's steps short there.
    ridge: float = 1.0
    min_variance: float = 0.01
    max_steps: int = 8
    tolerance: float = 0.02
    # The linear model is refitted to this share of the rows, where a tail would begin.
    tail_share: float = 0.2


PROPENSITY = PropensityParameters()
_FOLD_SEED = -3  # Any number will do that is no user's seed.


@dataclass(frozen=True, slots=True, eq=False)
class Logit:
    """One logistic fit. Variable k is input `sources[k]`, or the dummy of its level `levels[k]`."""

    sources: Ints
    levels: Ints  # A number has -1 here.
    centre: Floats
    scale: Floats
    pairs: Ints  # Each column names the two variables of a product.
    slopes: Floats  # These are for the constant, the variables and the products, in that order.

    def log_odds(self, x: Floats) -> Floats:
        return self.slopes @ self._terms(x)

    def fitted(self, rows: Block) -> Logit:
        """Fit the slopes by Newton's method, starting from the present ones."""
        terms, missing, ridge = self._terms(rows.x), ~rows.observed, PROPENSITY.ridge
        slopes = np.append(self.slopes, np.zeros(len(terms) - len(self.slopes)))
        for _ in range(PROPENSITY.max_steps):
            chance = (1 + np.tanh(slopes @ terms / 2)) / 2
            scaled = terms * np.sqrt(np.maximum(chance * (1 - chance), PROPENSITY.min_variance))
            hessian = scaled @ scaled.T + ridge * np.eye(len(terms))
            step = np.linalg.solve(hessian, terms @ (missing - chance) - ridge * slopes)
            slopes += step
            if np.abs(step).max() < PROPENSITY.tolerance:
                break
        return replace(self, slopes=slopes)

    def refitted_to_tail(self, rows: Block) -> Logit:
        scores = self.log_odds(rows.x).round(9)
        tail = rows.take(scores >= np.quantile(scores, 1 - PROPENSITY.tail_share))
        has_enough = len(tail) > 4 * PROPENSITY.rows_per_term * len(self.slopes)
        return self.fitted(tail) if has_enough else self

    def with_products(self) -> Logit:
        strongest = range(min(len(self.sources), PROPENSITY.max_interacting))
        return replace(self, pairs=np.array(list(combinations_with_replacement(strongest, 2))).T)

    def _terms(self, x: Floats) -> Floats:
        z = (_variables(x, self.sources, self.levels) - self.centre) / self.scale
        z = np.clip(z, -PROPENSITY.winsorised_at, PROPENSITY.winsorised_at)
        return np.vstack([np.ones(x.shape[1]), z, z[self.pairs[0]] * z[self.pairs[1]]])


@dataclass(frozen=True, slots=True, eq=False)
class Propensity:
    """The log odds that a response is missing. Values are rounded, so that equal rows tie."""

    folds: tuple[Logit, ...]

    @property
    def sources(self) -> list[int]:
        return sorted({j for logit in self.folds for j in logit.sources.tolist()})

    def values(self, x: Floats) -> Floats:
        """Score any rows, by the mean of the folds' fits."""
        mean: Floats = np.mean([logit.log_odds(x) for logit in self.folds], axis=0)
        return mean.round(9)

    def cross_fitted(self, pilot: Block) -> Floats:
        """Score each row of the pilot by the fit that did not see it, or NaN if it was imputed."""
        scores = np.empty(len(pilot))
        for logit, seen in zip(self.folds, _folds(pilot), strict=True):
            scores[~seen] = logit.log_odds(pilot.x.compress(~seen, axis=1))
        if pilot.imputed is not None:
            scores[pilot.imputed[self.sources].any(axis=0)] = np.nan
        return scores.round(9)

    def importance(self, n_inputs: int) -> Floats:
        """Return the largest slope in which each input has a part."""
        largest = np.zeros(n_inputs)
        for logit in self.folds:
            own, products = np.split(np.abs(logit.slopes[1:]), [len(logit.sources)])
            np.maximum.at(largest, logit.sources, own)
            for factor in logit.pairs:
                np.maximum.at(largest, logit.sources[factor], products)
        return largest


def candidate_propensities(inputs: Mapping[int, Input], pilot: Block) -> list[Propensity]:
    """Fit a linear model and, given rows enough, a quadratic one. Inputs are keyed by index."""
    rows = pilot.take(slice(None, None, max(1, len(pilot) // PROPENSITY.max_rows)))
    folds = [rows.take(fold) for fold in _folds(rows)]
    if min(map(len, folds)) < PROPENSITY.rows_per_term:
        return []
    linear = [(_screened(inputs, fold).fitted(fold), fold) for fold in folds]
    if not all(len(logit.sources) for logit, _ in linear):
        return []
    fits = [tuple(logit.refitted_to_tail(fold) for logit, fold in linear)]
    if len(folds[0]) > PROPENSITY.rows_per_term * PROPENSITY.max_interacting**2:
        fits.append(tuple(logit.with_products().fitted(fold) for logit, fold in linear))
    return [Propensity(logits) for logits in fits]


def _folds(rows: Block) -> tuple[Mask, Mask]:
    first = uniform(rows.row, _FOLD_SEED) < 0.5
    return first, ~first


def _variables(x: Floats, sources: Ints, levels: Ints) -> Floats:
    values, is_dummy = x[sources], levels >= 0
    values[is_dummy] = values[is_dummy] == levels[is_dummy, None]
    return values


def _screened(inputs: Mapping[int, Input], rows: Block) -> Logit:
    """Return an unfitted model on the variables that correlate most with missingness."""
    centred = rows.observed - rows.observed.mean()
    found = []
    for j, covariate in inputs.items():
        codes = [-1] if isinstance(covariate, Number) else []
        if isinstance(covariate, Category):
            common = np.argsort(-covariate.rows, kind="stable")[: PROPENSITY.max_dummies]
            codes = common[covariate.is_level[common]][: len(covariate.labels) - 1].tolist()
        variables = _variables(rows.x, np.full(len(codes), j), np.array(codes, np.int64))
        for code, values in zip(codes, variables, strict=True):
            if values.min() < values.max():
                centre, scale = values.mean(), values.std() if code < 0 else 0.5
                strength = abs((values - centre) @ centred) / values.std()
                found.append((-round(strength, 6), j, code, centre, scale))
    count = min(PROPENSITY.max_variables, len(rows) // PROPENSITY.rows_per_term)
    _, sources, levels, centre, scale = np.array(sorted(found)[:count]).reshape(-1, 5).T
    return Logit(
        sources=sources.astype(np.int64),
        levels=levels.astype(np.int64),
        centre=centre[:, None],
        scale=scale[:, None],
        pairs=np.empty((2, 0), np.int64),
        slopes=np.empty(0),
    )
