"""The steps after an adaptive sieve's fit. The pilot says which are needed, if any."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf, sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.overlap.bounds import Bounds, squeezed_model
from mpi_impute.overlap.extrapolation import extrapolated
from mpi_impute.overlap.guarded_model import (
    GuardedModel,
    MeanPreservingClip,
    ThinRegion,
    fence_around,
)
from mpi_impute.overlap.outliers import farthest_rows
from mpi_impute.overlap.support import find_thin_region
from mpi_impute.table.blocks import Block

# In a table larger than the pilot, clipping to the bounds must move the imputations' mean by this
# many standard errors for a pass to be spent on restoring it.
_WORTH_A_PASS = 0.02


@dataclass(frozen=True, slots=True)
class _Needs:
    region: ThinRegion | None
    may_be_wild: bool
    leaves_bounds: bool
    plain_error: float  # the standard error of a mean with nothing missing


def guarded(table: Table, samples: Samples, fit: Fit, bounds: Bounds, seed: int) -> Fit:
    """The fit, with no wild, unsupported or impossible imputation. Collective."""
    model = GuardedModel.around(fit.model, table.response.low, table.response.high)
    model = replace(model, squeeze=MeanPreservingClip(bounds))
    if table.n_observed < table.n_rows and table.response.low < table.response.high:
        needs = table.comm.on_root(_needs, table, samples, fit.model, model, seed)
        if needs.region is not None or needs.may_be_wild:
            fit = extrapolated(
                table, samples.pilot, fit, model, needs.region, needs.plain_error, seed
            )
            assert isinstance(fit.model, GuardedModel)
            model = fit.model
        if bounds != (-inf, inf) and (needs.leaves_bounds or model.fallback or needs.may_be_wild):
            model, estimate = squeezed_model(table, model, fit.estimate)
            fit = replace(fit, estimate=estimate)
    imputations = partial(_imputations, table, model)
    return replace(fit, model=model, imputations=imputations, bounds=bounds)


def _needs(table: Table, samples: Samples, sieve: Model, model: GuardedModel, seed: int) -> _Needs:
    pilot, missing = samples.pilot, ~samples.pilot.observed
    outermost = imputed = sieve.predict(pilot.x.compress(missing, axis=1))
    if not samples.is_whole:
        outermost = np.append(imputed, sieve.predict(farthest_rows(table, pilot)))
    low, high = fence_around(table.response.low, table.response.high)
    plain_error = float(np.nanstd(pilot.y)) / sqrt(table.n_rows)
    clipped = pilot.weight[missing] @ np.abs(model.squeeze(imputed) - imputed) / pilot.weight.sum()
    return _Needs(
        find_thin_region(table, pilot, sieve, seed),
        bool(((outermost < low) | (outermost > high)).any()),
        bool(clipped > (0.0 if samples.is_whole else _WORTH_A_PASS * plain_error)),
        plain_error,
    )


def _imputations(table: Table, model: Model) -> Iterator[tuple[Block, Floats]]:
    return table.rows.map(lambda block: (block, model.predict(block.x)), "imputing")
