"""The error of the fitted mean, by a linearised wild bootstrap of the donors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, leverage
from mpi_impute.imputation.matching import Residuals
from mpi_impute.overlap.guarded_model import GuardedModel
from mpi_impute.table.blocks import Block
from mpi_impute.table.dependence import excess_variance
from mpi_impute.table.hashing import uniform


@dataclass(slots=True)
class Donors:
    """The pilot of one regression, and what the whole table adds to it."""

    pilot: Block
    n_observed: int
    low: float  # of all the observed responses
    high: float
    leverage: float  # of the terms that the basis holds folded up
    extrapolation_error: float

    @property
    def rows(self) -> Block:
        return self.pilot.take(self.pilot.observed & (self.pilot.weight > 0))

    @property
    def share(self) -> float:
        """Of the table's observed rows."""
        return int(self.pilot.observed.sum()) / self.n_observed


# Rows, or clusters, fall into this many random groups, each with a multiplier of its own. The
# groups are the same for all responses and levels, whose errors thus move together as they should.
GROUPS = 512
MULTIPLIERS = GROUPS + 1  # the last is for extrapolation
_GROUPING_SEED = 1_987
_MAX_TERMS = 600
_MAX_LEVERAGE = 0.9


@dataclass(frozen=True, slots=True)
class Uncertainty:
    """For standard normal multipliers z, `z @ pulls` is a plausible error of the coefficients.

    These belong to the model's dense terms, m̂ and ŵ. With ŵ among them, the error of the mean is
    right whatever else the model holds.
    """

    influence: Floats  # (GROUPS, terms)
    extrapolation: float  # the standard error of m̂ where next to nothing is observed

    def errors(self, model: Model, x: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """m̂, and an error of it for each row of `multipliers`."""
        fitted, coefficients = model.evaluate(x), multipliers[:, :GROUPS] @ self.influence
        errors = np.empty((len(multipliers), x.shape[1]))
        for rows, terms in _terms(model, x, fitted):
            errors[:, rows] = coefficients @ terms
        if self.extrapolation:
            errors += self.extrapolation * multipliers[:, GROUPS:] * _is_extrapolated(model, x)
        return model.predict(x), errors


def learn_uncertainty(model: Model, sample: Donors) -> tuple[Uncertainty, Residuals]:
    from scipy.sparse import csr_array

    donors, share = sample.rows, sample.share
    fitted, weight = model.evaluate(donors.x), donors.weight / donors.weight.mean()
    root = np.sqrt(weight)
    terms = np.hstack([chunk * root[rows] for rows, chunk in _terms(model, donors.x, fitted)])
    inverse = CholeskySolver.of(terms @ terms.T)(np.eye(len(terms)))
    influence = inverse @ terms
    leverages = share * leverage(terms, influence) + sample.leverage
    means = model.predict(donors.x)
    residuals = (donors.y - means) / np.sqrt(1 - np.minimum(leverages, _MAX_LEVERAGE))

    variance, units = share, donors.row
    if donors.cluster is not None:
        # A sample has fewer rows of each cluster than the table has, and shows less of its effect.
        excess = float(excess_variance(weight * fitted[1] * residuals, donors.cluster))
        variance, units = (share + excess) / (1 + excess), donors.cluster
    group, sign = np.divmod((uniform(units, _GROUPING_SEED) * 2 * GROUPS).astype(np.intp), 2)
    loads = sqrt(variance) * (2 * sign - 1) * root * residuals
    grouping = csr_array((loads, (group, np.arange(len(donors)))), (GROUPS, len(donors)))
    uncertainty = Uncertainty(grouping @ influence.T, _extrapolation(model, sample))
    return uncertainty, Residuals(donors.y, means, residuals, weight)


def _extrapolation(model: Model, sample: Donors) -> float:
    """The error that, in the extrapolated rows alone, makes that of the mean."""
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
    size = min(len(model.basis), _MAX_TERMS)
    for rows, chunk in model.basis.chunks(x, spare=2):
        chunk[size : size + 2] = fitted[:, rows]
        yield rows, chunk[: size + 2]
