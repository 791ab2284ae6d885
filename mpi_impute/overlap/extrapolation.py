"""Taking outlying and unsupported rows from the sieve, and the error that this adds to the mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import hypot, sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, local_sums
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.overlap.check import Overlap
from mpi_impute.overlap.fallback import choose_fallback, with_borders
from mpi_impute.overlap.guarded_model import GuardedModel
from mpi_impute.overlap.outliers import OutlyingPredictions
from mpi_impute.overlap.support import Unsupported
from mpi_impute.parallel.communicator import Additive
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class _Totals(Additive):
    """The first three are Σ weight · V over a kind of row, so they start with its total weight."""

    all_rows: Floats
    unsupported: Floats  # These are the missing rows outside the support, but for the outlying.
    outlying: Floats
    fenced_off: float  # The fence takes this from the imputations' total.
    outliers: OutlyingPredictions

    @classmethod
    def of(
        cls, table: Table, model: GuardedModel, region: Unsupported | None, block: Block
    ) -> _Totals:
        missing = block.take(~block.observed)
        fitted = Model.predict(model, missing.x) - model.offset
        fenced = np.clip(fitted, *model.fence)
        is_outlier = fitted != fenced
        outside = np.zeros(len(missing), bool) if region is None else region.holds(missing.x)
        unsupported = missing.take(outside & ~is_outlier)
        return cls(
            model.basis.total(block.x, block.weight),
            model.basis.total(unsupported.x, unsupported.weight),
            model.basis.total(missing.x.compress(is_outlier, axis=1), missing.weight[is_outlier]),
            float(missing.weight @ (fitted - fenced)),
            OutlyingPredictions.among(missing, model.offset + fitted, table),
        )


def extrapolate(
    table: Table,
    samples: Samples,
    fit: Fit,
    model: GuardedModel,
    overlap: Overlap,
    std_error: float,
) -> tuple[Fit, GuardedModel]:
    """Apply the model's fence, and add a fallback outside the support. Every rank must call it.

    `std_error` is a rough one, by which to judge whether outlying predictions matter.
    """
    comm, region = table.comm, overlap.unsupported
    if region is not None:
        region = comm.on_root(with_borders, region, fit.model, samples.pilot)
        overlap = replace(overlap, unsupported=region)
    count = partial(_Totals.of, table, model, region)
    totals = sum(table.rows.map(count, "finding unsupported rows"), count(table.rows.nothing))
    totals = totals.over_ranks(comm)
    weight = float(totals.all_rows[0])
    of_outliers = totals.outliers.notices(table, model, weight, std_error)
    fenced = replace(fit, estimate=fit.estimate - totals.fenced_off / weight)
    if region is None and not of_outliers:
        return fenced, model

    fenced = replace(fenced, is_weighted_mean=False, notices=[*fit.notices, *of_outliers])
    sums = NormalEquations(comm.reduce(local_sums(model.basis, table.rows, model.offset).packed))
    if region is None:
        return fenced, _reweighted(model, comm.on_root(_gamma, model, sums, totals, 0.0))
    chosen = comm.on_root(choose_fallback, table, samples, fit.model, sums, overlap)
    gamma = comm.on_root(_gamma, model, sums, totals, chosen.fallback.share)
    model = replace(_reweighted(model, gamma), fallback=chosen.fallback)

    changes = comm.allreduce(table.rows.sum(partial(_changes, model), "extrapolating"))
    from_sieve, from_flat, from_trend, correction, missing = (changes / weight).tolist()
    # A 95% interval is to reach the answers of the trees and the trend, and well past the sieve's,
    # beyond which a steepening curve ends up. Distance that the sieve's noise explains is ignored.
    to_sieve = (from_sieve + correction) ** 2 - chosen.sieve_error**2
    to_others = max((from_flat + correction) ** 2, (from_trend + correction) ** 2)
    disagreement = sqrt(max(to_sieve / 2, to_others / 4))
    replaced = float(totals.unsupported[0] + totals.outlying[0]) / weight
    error = hypot(disagreement, chosen.fallback.share * chosen.error * replaced)
    estimate = fenced.estimate + from_sieve + correction
    return (
        replace(fenced, estimate=estimate, extrapolation_error=error),
        replace(model, shift=correction / missing),
    )


def _gamma(model: GuardedModel, sums: NormalEquations, totals: _Totals, share: float) -> Floats:
    """Return the γ of weights that need not balance the rows which the sieve no longer imputes.

    Those rows count as average ones instead, so that the weights keep their total.
    """
    replaced = totals.outlying + share * totals.unsupported
    kept = totals.all_rows - replaced
    change = kept * replaced[0] / kept[0] - replaced
    gamma: Floats = model.coefficients[1] + CholeskySolver.of(sums.gram)(change[None])[0]
    return gamma


def _reweighted(model: GuardedModel, gamma: Floats) -> GuardedModel:
    return replace(model, coefficients=np.array([model.coefficients[0], gamma]))


def _changes(model: GuardedModel, block: Block) -> Floats:
    """Return five weighted sums.

    They are of the imputations less the sieve's, less the trees' and less the trend's; of the AIPW
    correction; and of the missing rows.
    """
    assert model.fallback is not None
    outside = block.take(model.fallback.region.holds(block.x))
    sieve, weights = Model.evaluate(model, outside.x)
    fitted, missing = model.guard(sieve, outside.x), outside.weight * ~outside.observed
    change = fitted - np.clip(sieve, *model.fence)
    return np.array(
        [
            missing @ change,
            missing @ (fitted - model.fallback.flat.predict(outside.x)),
            missing @ (fitted - model.fallback.trend.evaluate(outside.x)[0].clip(*model.fence)),
            # The sieve's own residuals are orthogonal to any ŵ, so only the change is left.
            -(outside.weight * outside.observed) @ ((weights - 1) * change),
            block.weight @ ~block.observed,
        ]
    )
