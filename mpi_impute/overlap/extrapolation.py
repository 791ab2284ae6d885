"""Taking wild rows and a thin region out of the sieve's hands, over the whole table."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial
from math import hypot, sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.basis.normal_equations import CholeskySolver, NormalEquations, local_sums
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.overlap.fallback import choose_fallback
from mpi_impute.overlap.guarded_model import GuardedModel, ThinRegion
from mpi_impute.overlap.outliers import OutlyingPredictions
from mpi_impute.overlap.support import thin_rate
from mpi_impute.table.blocks import Block

_SLACK = 2.0  # the whole table may show this many times the observed share that the pilot allows


@dataclass(frozen=True, slots=True)
class _Census:
    """Σ weight · V over three kinds of row, whose first entries are the weights themselves."""

    all_rows: Floats
    thin: Floats  # the missing rows in the thin region, but for the wild
    wild: Floats
    thin_observed: float  # the weight of the observed rows in the region
    n_thin_observed: int
    fenced_off: float  # what the fence takes from the imputations' total
    wild_rows: OutlyingPredictions

    @classmethod
    def of(
        cls, table: Table, model: GuardedModel, region: ThinRegion | None, block: Block
    ) -> _Census:
        missing = block.take(~block.observed)
        fitted = Model.predict(model, missing.x) - model.offset
        fenced = np.clip(fitted, *model.fence)
        is_wild = fitted != fenced
        is_thin = np.zeros(len(block), bool) if region is None else region.holds(block.x)
        kinds = block, missing.take(is_thin[~block.observed] & ~is_wild), missing.take(is_wild)
        all_rows, thin, wild = (model.basis.total(rows.x, rows.weight) for rows in kinds)
        inside = block.weight[is_thin & block.observed]
        fenced_off = float(missing.weight @ (fitted - fenced))
        wild_rows = OutlyingPredictions.among(missing, model.offset + fitted, table)
        return cls(all_rows, thin, wild, float(inside.sum()), len(inside), fenced_off, wild_rows)

    def __add__(self, other: _Census) -> _Census:
        return _Census(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


def extrapolated(
    table: Table,
    pilot: Block,
    fit: Fit,
    model: GuardedModel,
    region: ThinRegion | None,
    std_error: float,
    seed: int,
) -> Fit:
    """The fit with `model`'s fence, and with a fallback if the whole table bears out the region.

    `std_error` is a rough one, by which to judge whether wild rows matter. Collective.
    """
    comm, count = table.comm, partial(_Census.of, table, model, region)
    census = sum(table.rows.map(count, "finding unsupported rows"), count(table.rows.nothing))
    census = comm.allreduce_by(census, _Census.__add__)
    weight, unsupported = float(census.all_rows[0]), float(census.thin[0] + census.wild[0])
    if census.thin_observed >= _SLACK * thin_rate(table) * unsupported:
        region = None
    wild = census.wild_rows.notices(table, model, weight, std_error)
    fenced = replace(
        fit,
        estimate=fit.estimate - census.fenced_off / weight,
        model=model,
        is_weighted_mean=fit.is_weighted_mean and region is None and not wild,
        notices=[*fit.notices, *wild],
    )
    if region is None and not wild:
        return fenced

    sums = NormalEquations(comm.reduce(local_sums(model.basis, table.rows, model.offset).packed))
    if region is None:
        gamma = comm.on_root(_gamma, model, sums, census, 0.0)
        return replace(fenced, model=_reweighted(model, gamma))
    chosen = comm.on_root(
        choose_fallback, table, pilot, fit.model, sums, region, census.n_thin_observed, seed
    )
    gamma = comm.on_root(_gamma, model, sums, census, chosen.fallback.share)
    model = replace(_reweighted(model, gamma), fallback=chosen.fallback)

    totals = comm.allreduce(table.rows.sum(partial(_moves, model), "extrapolating"))
    from_sieve, from_flat, left_over, missing = (totals / weight).tolist()
    # A 95% interval is to reach the trees' answer, and well past the sieve's, beyond which a
    # steepening curve ends up. What the sieve's noise explains of its distance says nothing.
    to_sieve = (from_sieve + left_over) ** 2 - chosen.sieve_error**2
    doubt = sqrt(max(to_sieve / 2, (from_flat + left_over) ** 2 / 4))
    own = chosen.fallback.share * chosen.error * unsupported / weight
    return replace(
        fenced,
        estimate=fenced.estimate + from_sieve + left_over,
        model=replace(model, shift=left_over / missing),
        extrapolation_error=hypot(doubt, own),
    )


def _gamma(model: GuardedModel, sums: NormalEquations, census: _Census, share: float) -> Floats:
    """The γ of weights that need not reach the rows which the sieve no longer imputes.

    Those rows count as average ones instead, so that the weights keep their total.
    """
    handed_over = census.wild + share * census.thin
    kept = census.all_rows - handed_over
    change = kept * handed_over[0] / kept[0] - handed_over
    gamma: Floats = model.coefficients[1] + CholeskySolver.of(sums.gram)(change[None])[0]
    return gamma


def _reweighted(model: GuardedModel, gamma: Floats) -> GuardedModel:
    return replace(model, coefficients=np.array([model.coefficients[0], gamma]))


def _moves(model: GuardedModel, block: Block) -> Floats:
    """Weighted sums: of the imputations less the sieve's, and less the trees'; of what the scores
    add to the completed responses; and of the missing rows."""
    assert model.fallback is not None
    missing = block.weight * ~block.observed
    thin = block.take(model.fallback.region.holds(block.x))
    sieve, weights = Model.evaluate(model, thin.x)
    fitted, unseen = model.tamed(sieve, thin.x), thin.weight * ~thin.observed
    change = fitted - np.clip(sieve, *model.fence)
    return np.array(
        [
            unseen @ change,
            unseen @ (fitted - model.fallback.flat.predict(thin.x)),
            # The sieve's own residuals are orthogonal to any ŵ, so only the change is left.
            -(thin.weight * thin.observed) @ ((weights - 1) * change),
            missing.sum(),
        ]
    )
