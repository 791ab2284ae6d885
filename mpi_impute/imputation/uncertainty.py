"""The error of the fitted mean, by a linearised wild bootstrap of the donors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, leverage
from mpi_impute.imputation.matching import Residuals
from mpi_impute.overlap.guarded_model import GuardedModel, RandomIntercepts
from mpi_impute.overlap.support import Unsupported
from mpi_impute.table.blocks import Block
from mpi_impute.table.dependence import excess_variance
from mpi_impute.table.hashing import uniform

# Rows, or clusters, fall into this many random groups, each with its own multiplier. The groups are
# the same for all responses and levels, so that their errors are rightly correlated.
GROUPS = 512
MULTIPLIERS = GROUPS + 1  # The last multiplier is for the error of extrapolation.
_GROUPING_SEED, _EFFECT_SEED = 1_987, 1_988  # Any two fixed numbers will do.
_MAX_TERMS = 600  # Only this many terms are perturbed, which bounds the time and the model's size.
_MAX_LEVERAGE = 0.9  # The cap keeps 1/√(1 − h) finite for a donor that a term fits exactly.


@dataclass(slots=True)
class Donors:
    """The pilot sample of one regression, with some facts about the whole table."""

    pilot: Block
    n_observed: int
    low: float  # These are the extremes of all the observed responses.
    high: float
    leverage: float  # This is the mean leverage of the learners' terms; see `Sieve`.
    extrapolation_error: float

    @property
    def rows(self) -> Block:
        return self.pilot.take(self.pilot.observed & (self.pilot.weight > 0))

    @property
    def share(self) -> float:
        """The fraction of the table's observed rows that are in the pilot."""
        return int(self.pilot.observed.sum()) / self.n_observed


@dataclass(frozen=True, slots=True)
class Uncertainty:
    """The sampling error of a fit: for standard normal z, `z @ influence` perturbs its
    coefficients.

    The coefficients are those of the basis's first terms, followed by m̂ and ŵ. With ŵ among them,
    the error of the mean is right whatever else the model holds.
    """

    influence: Floats  # (GROUPS, terms)
    extrapolation: float  # This is the standard error of m̂ where there is almost no overlap.

    def errors(self, model: Model, x: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """Return m̂, and a draw of its error for each row of `multipliers`."""
        fitted = model.evaluate(x)
        coefficients = multipliers[:, :GROUPS] @ self.influence
        errors = np.empty((len(multipliers), x.shape[1]))
        for rows, terms in _terms(model, x, fitted):
            errors[:, rows] = coefficients @ terms
        # Outside the support the terms may run wild, and the imputations do not follow them. A
        # model of version 0.1 has another kind of region, and keeps the draws that it always gave.
        fallback = model.fallback if isinstance(model, GuardedModel) else None
        if fallback is not None and isinstance(fallback.region, Unsupported):
            errors *= 1 - model.extrapolated(x)
        if self.extrapolation:
            errors += self.extrapolation * multipliers[:, GROUPS:] * _is_extrapolated(model, x)
        if intercepts := _intercepts(model):
            clusters = intercepts.clusters(x)
            group, sign = _groups(clusters, _EFFECT_SEED)
            sd = intercepts.noise * np.sqrt(intercepts.leverages[clusters])
            errors += multipliers[:, group] * (sign * sd)
        return model.predict(x), errors


def learn_uncertainty(model: Model, sample: Donors) -> tuple[Uncertainty, Residuals]:
    """Return the fit's uncertainty, and the donors' residuals e/√(1 − h), as in HC2.

    A donor's influence on the coefficients is G⁻¹ w V times its residual. Summed with random signs
    within each group, these reproduce the sandwich variance. The variance is then scaled by the
    pilot's share of the observed rows, since the fit used them all.
    """
    donors, share = sample.rows, sample.share
    fitted = model.evaluate(donors.x)
    weight = donors.weight / donors.weight.mean()
    root = np.sqrt(weight)
    # The root does this alone, so the terms are kept in chunks that stay within its cache.
    chunks = [(rows, chunk * root[rows]) for rows, chunk in _terms(model, donors.x, fitted)]
    gram = reduce(np.add, (terms @ terms.T for _, terms in chunks))
    inverse = CholeskySolver.of(gram)(np.eye(len(gram)))
    leverages = np.hstack([leverage(terms, inverse @ terms) for _, terms in chunks])
    leverages = share * leverages + sample.leverage
    if intercepts := _intercepts(model):
        leverages += intercepts.leverages[intercepts.clusters(donors.x)]
    means = model.predict(donors.x)
    residuals = (donors.y - means) / np.sqrt(1 - np.minimum(leverages, _MAX_LEVERAGE))

    variance = share
    units = donors.row
    if donors.cluster is not None:
        # A sample has fewer rows of each cluster than the table has, and shows less of its effect.
        excess = float(excess_variance(weight * fitted[1] * residuals, donors.cluster))
        variance = (share + excess) / (1 + excess)
        units = donors.cluster
    group, sign = _groups(units, _GROUPING_SEED)
    scores = sqrt(variance) * sign * root * residuals
    sums = np.zeros((len(gram), GROUPS))
    for rows, terms in chunks:
        cells = np.arange(len(gram))[:, None] * GROUPS + group[rows]
        sums += np.bincount(cells.ravel(), (terms * scores[rows]).ravel(), sums.size).reshape(
            sums.shape
        )
    uncertainty = Uncertainty(sums.T @ inverse.T, _extrapolation(model, sample))
    return uncertainty, Residuals(donors.y, means, residuals, weight)


def _groups(units: Ints, seed: int) -> tuple[Ints, Ints]:
    """Give each unit a random group and a random sign."""
    group, is_positive = np.divmod((uniform(units, seed) * 2 * GROUPS).astype(np.intp), 2)
    return group, 2 * is_positive - 1


def _intercepts(model: Model) -> RandomIntercepts | None:
    return model.intercepts if isinstance(model, GuardedModel) else None


def _extrapolation(model: Model, sample: Donors) -> float:
    """Convert the mean's extrapolation error to an error of m̂ in the extrapolated rows alone."""
    if not sample.extrapolation_error:
        return 0.0
    pilot = sample.pilot
    share = np.average(~pilot.observed & _is_extrapolated(model, pilot.x), weights=pilot.weight)
    return sample.extrapolation_error / float(share) if share else 0.0


def _is_extrapolated(model: Model, x: Floats) -> Mask:
    if isinstance(model, GuardedModel) and model.fallback is not None:
        return model.fallback.region.holds(x)
    return np.ones(x.shape[1], bool)


def _terms(model: Model, x: Floats, fitted: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield the terms that are perturbed, a chunk of rows at a time."""
    size = min(len(model.basis), _MAX_TERMS)
    for rows, chunk in model.basis.chunks(x, spare=2):
        chunk[size : size + 2] = fitted[:, rows]
        yield rows, chunk[: size + 2]
