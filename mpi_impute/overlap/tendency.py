"""Each row's tendency to be missing, as an axis for voids that no single column shows.

It is a logistic score. Each half of the rows gets the score that was fitted to the other half, so
that a void along it is not the fit's own doing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.inputs import Category, Input, Number
from mpi_impute.overlap.row_axes import Span
from mpi_impute.table.blocks import Block
from mpi_impute.table.hashing import uniform

_MAX_ROWS = 8_000
_MAX_DUMMIES = 12  # of one category
_MAX_VARIABLES, _MAX_CROSSED = 24, 6
_ROWS_A_TERM = 10
_REACH = 4.0  # standard deviations, at which a variable is clipped
_RIDGE = 1.0
_MAX_STEPS, _SETTLED = 8, 0.02
_TOP_SHARE = 0.2
_SEED = -3
_LEADING = 0.3  # of the largest slope, for a column to be named
_MAX_NAMED = 5


@dataclass(frozen=True, slots=True)
class _Logit:
    """Variable k is input `sources[k]` itself, or the dummy of its level `levels[k]`."""

    sources: Ints
    levels: Ints  # -1 for a number
    centre: Floats
    scale: Floats
    pairs: Ints  # (2, products) of variables
    slopes: Floats  # of the constant, the variables and the products

    def terms(self, block: Block) -> Floats:
        z = (_variables(block, self.sources, self.levels) - self.centre) / self.scale
        z = np.clip(z, -_REACH, _REACH)
        return np.vstack([np.ones(len(block)), z, z[self.pairs[0]] * z[self.pairs[1]]])

    def fitted(self, block: Block) -> _Logit:
        terms, missing = self.terms(block), ~block.observed
        slopes = np.append(self.slopes, np.zeros(len(terms) - len(self.slopes)))
        ridge = _RIDGE * np.eye(len(terms))
        for _ in range(_MAX_STEPS):
            chance = (1 + np.tanh(slopes @ terms / 2)) / 2
            # The floor keeps Newton's steps short where the rows are separated.
            scaled = terms * np.sqrt(np.maximum(chance * (1 - chance), 0.01))
            gradient = terms @ (missing - chance) - _RIDGE * slopes
            slopes += (step := np.linalg.solve(scaled @ scaled.T + ridge, gradient))
            if np.abs(step).max() < _SETTLED:
                break
        return replace(self, slopes=slopes)

    def sharpened(self, block: Block) -> _Logit:
        """Fitted anew to the rows that score highest, since that is where a void would begin."""
        scores = (self.slopes @ self.terms(block)).round(9)
        top = block.take(scores >= np.quantile(scores, 1 - _TOP_SHARE))
        return self.fitted(top) if len(top) > 4 * _ROWS_A_TERM * len(self.slopes) else self

    def crossed(self) -> _Logit:
        """With the squares and products of the first variables, which are the strongest."""
        pairs = combinations_with_replacement(range(min(len(self.sources), _MAX_CROSSED)), 2)
        return replace(self, pairs=np.array(list(pairs)).T)


@dataclass(frozen=True, slots=True, eq=False)
class Tendency:
    halves: tuple[_Logit, ...]
    columns: tuple[str, ...]  # those that weigh most

    def values(self, block: Block) -> Floats:
        scores = np.empty(len(block))
        for logit, rows in zip(self.halves, _halves(block), strict=True):
            scores[~rows] = logit.slopes @ logit.terms(block.take(~rows))
            if block.imputed is not None:  # fills line up in ways that real values do not
                scores[~rows & block.imputed[logit.sources].any(axis=0)] = np.nan
        return scores.round(9)  # so that equal rows tie, however a product was summed

    def describe(self, span: Span) -> str:
        *others, last = self.columns
        if not others:
            return f"{last} has certain values"
        return f"{', '.join(others)} and {last} have certain values together"


def tendencies(inputs: Sequence[Input], pilot: Block) -> list[Tendency]:
    """A straight one and, if there are rows enough, a bent one."""
    rows = pilot.take(slice(None, None, max(1, len(pilot) // _MAX_ROWS)))
    halves = [rows.take(half) for half in _halves(rows)]
    if len({covariate.column for covariate in inputs}) < 2 or min(map(len, halves)) < _ROWS_A_TERM:
        return []
    straight = [_strongest(inputs, half).fitted(half) for half in halves]
    if not all(len(logit.sources) for logit in straight):
        return []
    fits = [[logit.sharpened(half) for logit, half in zip(straight, halves, strict=True)]]
    if len(halves[0]) > _ROWS_A_TERM * _MAX_CROSSED**2:
        fits += [[f.crossed().fitted(half) for f, half in zip(straight, halves, strict=True)]]
    return [Tendency(tuple(pair), _leading(inputs, pair)) for pair in fits]


def _halves(block: Block) -> tuple[Mask, Mask]:
    first = uniform(block.row, _SEED) < 0.5
    return first, ~first


def _variables(block: Block, sources: Ints, levels: Ints) -> Floats:
    values, is_dummy = block.x[sources], levels >= 0
    values[is_dummy] = values[is_dummy] == levels[is_dummy, None]
    return values


def _strongest(inputs: Sequence[Input], block: Block) -> _Logit:
    """No slopes yet, on the variables most related to whether a row is missing."""
    lean = block.observed - block.observed.mean()
    found = []
    for j, covariate in enumerate(inputs):
        codes = [-1] if isinstance(covariate, Number) else []
        if isinstance(covariate, Category):
            common = np.argsort(-covariate.rows, kind="stable")[:_MAX_DUMMIES]
            codes = common[covariate.is_level[common]][: len(covariate.labels) - 1].tolist()
        rows = _variables(block, np.full(len(codes), j), np.array(codes, np.int64))
        for code, values in zip(codes, rows, strict=True):
            if values.min() < values.max():
                centre, scale = values.mean(), values.std() if code < 0 else 0.5
                strength = abs((values - centre) @ lean) / values.std()
                found.append((-round(strength, 6), j, code, centre, scale))
    best = np.array(sorted(found)[: min(_MAX_VARIABLES, len(block) // _ROWS_A_TERM)])
    _, sources, levels, centre, scale = best.reshape(-1, 5).T
    return _Logit(
        sources.astype(np.int64), levels.astype(np.int64), centre[:, None], scale[:, None],
        np.empty((2, 0), np.int64), np.empty(0),
    )  # fmt: skip


def _leading(inputs: Sequence[Input], logits: Sequence[_Logit]) -> tuple[str, ...]:
    weight = np.zeros(len(inputs))
    for logit in logits:
        own, products = np.split(np.abs(logit.slopes[1:]), [len(logit.sources)])
        np.maximum.at(weight, logit.sources, own)
        for factor in logit.pairs:
            np.maximum.at(weight, logit.sources[factor], products)
    order = np.argsort(-weight, kind="stable")[:_MAX_NAMED]
    return tuple(inputs[j].column for j in order if weight[j] >= _LEADING * weight.max())
