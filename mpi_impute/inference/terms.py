"""The terms that each estimand's targeting step balances.

Some of them are raw terms of the basis, which no guard has touched. So only `targeting.py` may
evaluate them, as it knows which rows have support.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, block_sums
from mpi_impute.encoding.inputs import Input
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.regressors import Regressors
from mpi_impute.inference.scores import FittedRows, Scorer
from mpi_impute.inference.sensitivity import Shift
from mpi_impute.inference.targeting import Terms, room_for_terms
from mpi_impute.table.blocks import Block

# Of an adaptive basis, only this many terms are balanced again. m̂ and ŵ stand for the others.
_MAX_BASIS_TERMS = 200
_OBSERVED_PER_PRODUCT = 10  # A regression takes its products only with this many rows for each.

# Each broken line runs along a blend of m̂ and ŝ, and has so many pieces. With ŝ the fitted mean
# absolute residual, the second and third blends lie near a row's 10th and 90th percentiles.
_Lines = Sequence[tuple[tuple[float, float], int]]
_LINES = ((1.0, 0.0), 20), ((1.0, -1.6), 8), ((1.0, 1.6), 8), ((0.0, 1.0), 4)
_GROUP_LINES = ((1.0, 0.0), 8), ((0.0, 1.0), 2)
_OBSERVED_PER_PIECE = 100  # A pilot with fewer observed rows than this for each gets fewer pieces.
_TAIL_ROWS = 25  # This many of the pilot's observed rows lie beyond each outer knot.


def for_means(scorer: Scorer, inputs: Sequence[Input], grouping: Grouping | None) -> Terms:
    """Return 1, m̂, ŵ and the leading terms of the basis, which begin with the covariates.

    A group may have slopes of its own, in the response and in who responds, that are too faint for
    the search to notice and still bias the group's mean.
    """
    room = _MAX_BASIS_TERMS if grouping is None else room_for_terms(grouping)
    return _leading(scorer.model.basis, inputs, grouping, room)


def for_regression(scorer: Scorer, regressors: Regressors) -> Terms:
    """Return the regressors times each of 1, m̂ and ŵ, since Σ U ψ needs U m̂ to be balanced."""
    affordable = scorer.table.n_observed // (_OBSERVED_PER_PRODUCT * len(regressors))
    return _Products(regressors, int(np.clip(affordable, 1, 3)))


def for_quantiles(scorer: Scorer, pilot: Block, grouping: Grouping | None, shift: Shift) -> Terms:
    """Return the terms of the mean, and broken lines in m̂ and ŝ. Every rank must call it.

    The share of responses below a point is the mean of the indicator [y ≤ point]. Its regression
    is a steep function of m̂ and of the residuals' spread ŝ, which a basis chosen for y does not
    span. Without the broken lines, errors in ŵ would pass into the quantiles undamped.
    """
    table, basis = scorer.table, scorer.model.basis
    if scorer.is_complete:
        return _leading(basis, table.inputs, grouping, 1)
    lines = _LINES if grouping is None else _GROUP_LINES
    spread, ramps = table.comm.on_root(_broken_lines, scorer.model, pilot, lines)
    if grouping is not None:
        ramps = ramps[: room_for_terms(grouping) // 2]
        leading = _leading(basis, table.inputs, grouping, room_for_terms(grouping) - len(ramps))
    elif scorer.is_adaptive:
        leading = _leading(basis, table.inputs, None, _MAX_BASIS_TERMS)
    else:
        leading = _Leading(basis, np.arange(1, len(basis)), has_fit=False)
    return _WithRamps(leading, spread, ramps, shift if shift.is_partial else None)


@dataclass(frozen=True, slots=True)
class _Leading:
    """The constant, then m̂ and ŵ if `has_fit`, and then some terms of the basis."""

    basis: Basis
    places: Ints
    has_fit: bool = True
    columns = ()

    def __len__(self) -> int:
        return 1 + 2 * self.has_fit + len(self.places)

    def of(self, rows: FittedRows) -> Floats:
        return self.fill(rows, np.empty((len(self), len(rows.y))))

    def fill(self, rows: FittedRows, values: Floats) -> Floats:
        values[0] = 1.0
        if self.has_fit:
            values[1:3] = rows.fitted, rows.weights
        first = len(self) - len(self.places)
        for part, terms in self.basis.chunks(rows.block.x):
            values[first:, part] = terms[self.places]
        return values


@dataclass(frozen=True, slots=True)
class _Products:
    regressors: Regressors
    n_factors: int

    @property
    def columns(self) -> Sequence[str]:
        return self.regressors.columns

    def __len__(self) -> int:
        return self.n_factors * len(self.regressors)

    def of(self, rows: FittedRows) -> Floats:
        terms = self.regressors.of(rows.columns)
        factors = [np.ones(1), rows.fitted, rows.weights][: self.n_factors]
        return np.vstack([terms * factor for factor in factors])


@dataclass(frozen=True, slots=True)
class _WithRamps:
    leading: _Leading
    spread: Floats  # the coefficients of ŝ on the basis
    ramps: Floats  # each is a · m̂ + b · ŝ + c, held between 0 and 1; the columns are a, b and c
    shift: Shift | None  # if it moves only some rows, the weights must balance those too

    @property
    def columns(self) -> Sequence[str]:
        return () if self.shift is None else self.shift.columns

    def __len__(self) -> int:
        return len(self.leading) + len(self.ramps) + (self.shift is not None)

    def of(self, rows: FittedRows) -> Floats:
        values = np.empty((len(self), len(rows.y)))
        first = int(self.shift is not None)
        leading, ramps = np.split(values[first:], [len(self.leading)])
        self.leading.fill(rows, leading)
        if self.shift is not None:  # Its indicator comes right after the constant.
            values[0], values[1] = 1.0, self.shift.applies(rows)
        spread = self.leading.basis.combine(self.spread[None], rows.block.x)[0]
        np.matmul(self.ramps, np.array([rows.fitted, spread, values[0]]), out=ramps)
        np.clip(ramps, 0.0, 1.0, out=ramps)
        return values


def _leading(
    basis: Basis, inputs: Sequence[Input], grouping: Grouping | None, room: int
) -> _Leading:
    """Take as many terms as there is room for, apart from those that depend on the group."""
    columns = () if grouping is None else grouping.columns
    features = {j for j, own in enumerate(inputs) if own.column in columns}

    def is_free(term: int) -> bool:
        used = basis.features.needed_for(atom.feature for atom in basis.factors(term))
        return features.isdisjoint(used)

    free = [term for term in range(1, len(basis)) if is_free(term)]
    return _Leading(basis, np.array(free[: max(room - 3, 0)], np.int64))


def _broken_lines(model: Model, pilot: Block, lines: _Lines) -> tuple[Floats, Floats]:
    """Return the `spread` and the `ramps` of `_WithRamps`, placed by the pilot's observed rows."""
    observed = pilot.take(pilot.observed)
    sizes = np.abs(observed.y - model.predict(observed.x))
    sums = NormalEquations(block_sums(model.basis, replace(observed, y=sizes), 0.0))
    spread = CholeskySolver.of(sums.gram)(sums.rhs)[0]
    fitted = model.evaluate(observed.x)[0]
    predicted = np.array([fitted, model.basis.combine(spread[None], observed.x)[0]])

    share = min(1.0, len(observed) / _OBSERVED_PER_PIECE / sum(pieces for _, pieces in lines))
    shortest = 1e-5 * observed.y.std()  # Where a blend takes few values, its knots coincide.
    ramps = [
        np.array([*blend, -start]) / (end - start)
        for blend, pieces in lines
        for start, end in pairwise(_knots(blend @ predicted, round(share * pieces)))
        if end - start > shortest > 0
    ]
    return spread, np.reshape(ramps, (-1, 3))


def _knots(values: Floats, pieces: int) -> Floats:
    """Space the knots evenly in the normal score, which resolves the tails."""
    if not pieces:
        return values[:0]
    normal = NormalDist()
    end = normal.inv_cdf(_TAIL_ROWS / len(values))
    return np.quantile(values, [normal.cdf(z) for z in np.linspace(end, -end, pieces + 1)])
