"""Choosing how to extrapolate beyond the common support. It runs on the root.

Trees stay flat beyond the data, and a linear trend goes on. The observed rows of lowest propensity
are held out to show which is right. The sieve keeps a share as far as its reach costs little
variance, or the region has observed rows enough to show a curve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, block_sums, leverage
from mpi_impute.basis.trees import Forest
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.learners.boosting import boosted
from mpi_impute.overlap.check import Overlap
from mpi_impute.overlap.guarded_model import Fallback
from mpi_impute.overlap.parameters import EXTRAPOLATION
from mpi_impute.overlap.support import Unsupported
from mpi_impute.table.blocks import Block
from mpi_impute.table.hashing import uniform


@dataclass(frozen=True, slots=True)
class Chosen:
    fallback: Fallback
    error: float  # This is the error of its mean over the region, judged by the held-out rows.
    sieve_error: float  # This is the error of the whole table's mean, from the sieve's noise alone.


@dataclass(frozen=True, slots=True)
class _Validation:
    """How much of each step, from one fit to a more flexible one, the held-out rows confirm."""

    trees_to_trend: float
    trend_to_sieve: float
    error: float


@dataclass(frozen=True, slots=True)
class _Alternatives:
    """Fits the two alternatives to the sieve, for y − offset."""

    table: Table
    sieve: Model
    unexplained: float  # The sieve leaves this share of the response's variance.
    seed: int

    @property
    def _categories(self) -> set[int]:
        return {j for j, own in enumerate(self.table.inputs) if isinstance(own, Category)}

    def trees(self, rows: Block) -> Forest:
        y, sources = rows.y - self.sieve.offset, list(self.table.substantive_inputs)
        return boosted(rows.x, y, rows.weight, sources, self._categories, self.seed)

    def trend(self, sums: NormalEquations, n_observed: int) -> Model:
        """Fit a ridge regression on the linear terms, with a prior that shares variance evenly."""
        basis, n_inputs, categories = self.sieve.basis, len(self.table.inputs), self._categories

        def is_linear(atom: Atom) -> bool:
            feature = atom.feature
            return feature in categories or (feature < n_inputs and atom == Atom(feature))

        own = [k for k, t in enumerate(basis.terms) if len(t) <= 1 and all(map(is_linear, t))]
        gram = sums.gram[np.ix_(own, own)]
        scatter = np.maximum(np.diag(gram) - gram[0] ** 2 / gram[0, 0], 0.0)
        ridge = np.diag(scatter * len(own) * self.unexplained / n_observed)
        coefficients = CholeskySolver.of(gram + ridge)(sums.rhs[:1, own])
        linear = replace(basis, terms=tuple(basis.terms[k] for k in own))
        return Model(linear, coefficients, self.sieve.offset)


def with_borders(unsupported: Unsupported, sieve: Model, pilot: Block) -> Unsupported:
    """Add the rows whose weight is more extreme than nearly any observed row's."""
    weights = np.sort(sieve.evaluate(pilot.x.compress(pilot.observed, axis=1))[1])
    count = EXTRAPOLATION.extreme_rows
    # A limit lies halfway between two rows, and clear of ties, so that no rounding can cross it.
    low, high = weights[count - 1 : count + 1].mean(), weights[-count - 1 :][:2].mean()
    return replace(unsupported, sieve=sieve, usual_weights=(min(low, 0.0) - 1e-6, high + 1e-6))


def choose_fallback(
    table: Table,
    samples: Samples,
    sieve: Model,
    sums: NormalEquations,
    overlap: Overlap,
) -> Chosen:
    """`sums` are those of the whole table."""
    assert overlap.unsupported is not None
    n_outside = overlap.n_observed
    pilot = samples.pilot
    rows = pilot.take(pilot.observed & (pilot.weight > 0))
    fitted, weights = sieve.evaluate(rows.x)
    residuals = rows.y - sieve.offset - fitted
    variance = _mean((rows.y - _mean(rows.y, rows)) ** 2, rows)
    alternatives = _Alternatives(table, sieve, _mean(residuals**2, rows) / variance, samples.seed)
    propensity = overlap.propensity
    odds = uniform(rows.row, samples.seed) if propensity is None else propensity.values(rows.x)
    found = _validate(alternatives, rows.take(np.argsort(-odds, kind="stable")))

    # The weights add this variance to the mean, beside that of a mean with nothing missing.
    left_out = residuals / (1 - _leverages(sieve, sums, rows, table.n_observed))
    added = float(rows.weight @ ((weights - 1) * left_out) ** 2) / float(pilot.weight.sum())
    added *= EXTRAPOLATION.understatement**2

    # Observed rows outside the support earn the sieve more: a few, if it improved on a trend that
    # held; otherwise, where the response may well turn, only many.
    few, many = (
        n_outside**2 / (n_outside**2 + half**2)
        for half in (EXTRAPOLATION.few_rows, EXTRAPOLATION.many_rows)
    )
    trend_share = found.trees_to_trend
    earned = trend_share * found.trend_to_sieve * few + (1 - trend_share) * many
    share = (1 - earned) * added / (added + variance)
    trees, trend = alternatives.trees(rows), alternatives.trend(sums, table.n_observed)
    fallback = Fallback(overlap.unsupported, trees, trend, trend_share, share)
    return Chosen(fallback, found.error, sqrt(added / table.n_rows))


def _validate(alternatives: _Alternatives, rows: Block) -> _Validation:
    """Fit all three without the first rows, which are of lowest propensity, and test on those."""
    sieve, n_edge = alternatives.sieve, ceil(EXTRAPOLATION.edge_share * len(rows))
    edge, core = rows.take(slice(n_edge)), rows.take(n_edge + np.argsort(rows.row[n_edge:]))
    sums = NormalEquations(block_sums(sieve.basis, core, sieve.offset))
    y, flat = edge.y - sieve.offset, alternatives.trees(core).predict(edge.x)
    linear = alternatives.trend(sums, len(core)).evaluate(edge.x)[0]
    curved = sieve.basis.combine(CholeskySolver.of(sums.gram)(sums.rhs[:1]), edge.x)[0]
    trend = _confirmed_share(linear - flat, y - flat, edge.weight)
    errors = y - flat - trend * (linear - flat)
    noise = _mean(errors**2, edge) / EXTRAPOLATION.last_leaf_rows
    error = sqrt((_mean(errors, edge) / 2) ** 2 + noise)
    return _Validation(trend, _confirmed_share(curved - linear, y - linear, edge.weight), error)


def _confirmed_share(step: Floats, errors: Floats, weight: Floats) -> float:
    """Regress one fit's errors on the step to another. A slope within 2 SE of 0 or 1 becomes it."""
    size = float(weight @ step**2)
    share = float(weight @ (step * errors)) / size if size else 0.0
    margin = 2 * float(np.linalg.norm(weight * step * (errors - share * step))) / (size or 1.0)
    if share <= margin:
        return 0.0
    return 1.0 if share + margin >= 1 else share


def _mean(values: Floats, rows: Block) -> float:
    return float(np.average(values, weights=rows.weight))


def _leverages(sieve: Model, sums: NormalEquations, rows: Block, n_observed: int) -> Floats:
    """Return the leverage that each row has in the whole table."""
    inverse = CholeskySolver.of(sums.gram)(np.eye(len(sieve.basis)))
    leverages = np.empty(len(rows))
    for part, terms in sieve.basis.chunks(rows.x, np.sqrt(rows.weight * len(rows) / n_observed)):
        leverages[part] = leverage(terms, inverse @ terms)
    return np.minimum(leverages, EXTRAPOLATION.max_leverage)
