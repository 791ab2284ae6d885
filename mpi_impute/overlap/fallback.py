"""Choosing how to extrapolate into a thin region. This runs on the root.

Trees stay flat beyond the data, and a straight trend goes on. The observed rows nearest the region
are held out to show which is right. The sieve keeps a say as far as its reach costs little
variance, or the region has observed rows enough to show a curve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, block_sums
from mpi_impute.basis.trees import Forest
from mpi_impute.encoding.table import Table
from mpi_impute.learners.boosting import boosted
from mpi_impute.overlap.guarded_model import Fallback, ThinRegion
from mpi_impute.overlap.support import categorical
from mpi_impute.table.blocks import Block

_EDGE_SHARE = 0.12  # of the observed rows
_LAST_LEAF = 20  # rows: about what a flat fit rests on at the end of the data
_UNDERSTATED = 2.0  # in a thin region, the sieve errs by at least this many times its own error
_FEW_ROWS, _MANY_ROWS = 5, 60  # observed in the region, for the sieve to earn half its say
_MAX_LEVERAGE = 0.99


@dataclass(frozen=True, slots=True)
class Chosen:
    fallback: Fallback
    error: float  # of its mean over the region, to judge by how it missed at the edge
    sieve_error: float  # of the whole table's mean, by the sieve's noise alone


@dataclass(frozen=True, slots=True)
class _Trial:
    """What the held-out rows bore out."""

    trend: float  # of the step from the trees to the trend
    curve: float  # of the step from the trend to the sieve
    error: float


@dataclass(frozen=True, slots=True)
class _Fits:
    """The sieve's two rivals, for y − offset."""

    table: Table
    sieve: Model
    unexplained: float  # the share of the response's variance that the sieve leaves
    seed: int

    def flat(self, seen: Block) -> Forest:
        y = seen.y - self.sieve.offset
        return boosted(seen.x, y, seen.weight, categorical(self.table.inputs), self.seed)

    def trend(self, sums: NormalEquations, n_observed: int) -> Model:
        """A ridge regression on the inputs' own terms, taken to share the variance evenly."""
        basis, n_inputs = self.sieve.basis, len(self.table.inputs)
        categories = categorical(self.table.inputs)

        def is_straight(atom: Atom) -> bool:
            feature = atom.feature
            return feature in categories or (feature < n_inputs and atom == Atom(feature))

        own = [k for k, t in enumerate(basis.terms) if len(t) <= 1 and all(map(is_straight, t))]
        gram = sums.gram[np.ix_(own, own)]
        scatter = np.maximum(np.diag(gram) - gram[0] ** 2 / gram[0, 0], 0.0)
        ridge = np.diag(scatter * len(own) * self.unexplained / n_observed)
        coefficients = CholeskySolver.of(gram + ridge)(sums.rhs[:1, own])
        straight = replace(basis, terms=tuple(basis.terms[k] for k in own))
        return Model(straight, coefficients, self.sieve.offset)


def choose_fallback(
    table: Table,
    pilot: Block,
    sieve: Model,
    sums: NormalEquations,
    region: ThinRegion,
    n_inside: int,
    seed: int,
) -> Chosen:
    """`sums` are the whole table's, and `n_inside` counts its observed rows in the region."""
    seen = pilot.take(pilot.observed & (pilot.weight > 0))
    fitted, weights = sieve.evaluate(seen.x)
    residuals = seen.y - sieve.offset - fitted
    spread = _mean((seen.y - _mean(seen.y, seen)) ** 2, seen)
    fits = _Fits(table, sieve, _mean(residuals**2, seen) / spread, seed)
    trial = _trial(fits, seen, region)

    # The variance that ŵ adds to the mean, against that of a mean with nothing missing.
    held_out = residuals / (1 - _leverage(sieve, sums, seen, table.n_observed))
    added = _UNDERSTATED**2 * float(seen.weight @ ((weights - 1) * held_out) ** 2)
    added /= float(pilot.weight.sum())

    # The sieve also earns a say from observed rows in the region: from a few, if it improved on a
    # trend that held; otherwise, where the response may well turn, only from many.
    few, many = (n_inside**2 / (n_inside**2 + rows**2) for rows in (_FEW_ROWS, _MANY_ROWS))
    earned = trial.trend * trial.curve * few + (1 - trial.trend) * many
    share = (1 - earned) * added / (added + spread)
    trend = fits.trend(sums, table.n_observed)
    fallback = Fallback(region, fits.flat(seen), trend, trial.trend, share)
    return Chosen(fallback, trial.error, sqrt(added / table.n_rows))


def _trial(fits: _Fits, seen: Block, region: ThinRegion) -> _Trial:
    """Fit all three without the observed rows nearest the region, and try them on those."""
    sieve, order = fits.sieve, np.argsort(region.chance.predict(seen.x), kind="stable")
    n_edge = ceil(_EDGE_SHARE * len(seen))
    edge, core = seen.take(order[:n_edge]), seen.take(np.sort(order[n_edge:]))
    sums = NormalEquations(block_sums(sieve.basis, core, sieve.offset))
    y, flat = edge.y - sieve.offset, fits.flat(core).predict(edge.x)
    straight = fits.trend(sums, len(core)).evaluate(edge.x)[0]
    curved = sieve.basis.combine(CholeskySolver.of(sums.gram)(sums.rhs[:1]), edge.x)[0]
    trend = _borne_out(straight - flat, y - flat, edge.weight)
    misses = y - flat - trend * (straight - flat)
    error = sqrt((_mean(misses, edge) / 2) ** 2 + _mean(misses**2, edge) / _LAST_LEAF)
    return _Trial(trend, _borne_out(curved - straight, y - straight, edge.weight), error)


def _borne_out(step: Floats, misses: Floats, weight: Floats) -> float:
    """How much of the step from one fit to another the rows bear out: none or all, if they may."""
    size = float(weight @ step**2)
    share = float(weight @ (step * misses)) / size if size else 0.0
    margin = 2 * float(np.linalg.norm(weight * step * (misses - share * step))) / (size or 1.0)
    if share <= margin:
        return 0.0
    return 1.0 if share + margin >= 1 else share


def _mean(values: Floats, rows: Block) -> float:
    return float(np.average(values, weights=rows.weight))


def _leverage(sieve: Model, sums: NormalEquations, seen: Block, n_observed: int) -> Floats:
    """Each row's, in the whole table."""
    inverse = CholeskySolver.of(sums.gram)(np.eye(len(sieve.basis)))
    leverage = np.empty(len(seen))
    for rows, chunk in sieve.basis.chunks(seen.x, np.sqrt(seen.weight * len(seen) / n_observed)):
        leverage[rows] = np.einsum("ki,ki->i", inverse @ chunk, chunk)
    return np.minimum(leverage, _MAX_LEVERAGE)
