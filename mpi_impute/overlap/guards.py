"""The guards that follow an adaptive fit. The pilot says which of them need a pass, if any."""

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
from mpi_impute.overlap.bounds import Bounds, bound_model
from mpi_impute.overlap.check import Overlap
from mpi_impute.overlap.extrapolation import extrapolate
from mpi_impute.overlap.guarded_model import (
    GuardedModel,
    MeanPreservingClip,
    RandomIntercepts,
    fence_around,
)
from mpi_impute.overlap.outliers import farthest_rows
from mpi_impute.table.blocks import Block

# In a table larger than the pilot, clipping to the bounds must move the imputations' mean by this
# many standard errors for a pass to be spent on restoring it.
_WORTH_A_PASS = 0.02
_MIN_OBSERVED = 40  # With fewer observed rows, none can be held out to choose a fallback.


@dataclass(frozen=True, slots=True)
class _Needs:
    can_extrapolate: bool
    may_have_outliers: bool
    leaves_bounds: bool
    complete_error: float  # This is the standard error that the mean would have with none missing.


def guarded(
    table: Table,
    samples: Samples,
    fit: Fit,
    overlap: Overlap,
    bounds: Bounds,
    intercepts: RandomIntercepts | None,
) -> Fit:
    """Replace the outlying, unsupported and impossible imputations. Every rank must call it."""
    model = GuardedModel.around(fit.model, table.response.low, table.response.high)
    model = replace(model, clip=MeanPreservingClip(bounds), intercepts=intercepts)
    if table.n_observed < table.n_rows and table.response.low < table.response.high:
        needs = table.comm.on_root(_needs, table, samples, fit.model, model.clip)
        if not needs.can_extrapolate:
            overlap = Overlap()
        is_changed = overlap.unsupported is not None or needs.may_have_outliers
        if is_changed:
            fit, model = extrapolate(table, samples, fit, model, overlap, needs.complete_error)
        if bounds != (-inf, inf) and (needs.leaves_bounds or is_changed or intercepts):
            model, estimate = bound_model(table, model, fit.estimate)
            fit = replace(fit, estimate=estimate)
    imputations = partial(_imputations, table, model)
    return replace(fit, model=model, imputations=imputations, bounds=bounds)


def _needs(table: Table, samples: Samples, sieve: Model, clip: MeanPreservingClip) -> _Needs:
    pilot, missing = samples.pilot, ~samples.pilot.observed
    outermost = imputed = sieve.predict(pilot.x.compress(missing, axis=1))
    if not samples.is_whole:
        outermost = np.append(imputed, sieve.predict(farthest_rows(table, pilot)))
    low, high = fence_around(table.response.low, table.response.high)
    complete_error = float(np.nanstd(pilot.y)) / sqrt(table.n_rows)
    clipped = pilot.weight[missing] @ np.abs(clip(imputed) - imputed) / pilot.weight.sum()
    responses = pilot.y[pilot.observed & (pilot.weight > 0)]
    return _Needs(
        len(responses) >= _MIN_OBSERVED and bool(np.ptp(responses)),
        bool(((outermost < low) | (outermost > high)).any()),
        bool(clipped > (0.0 if samples.is_whole else _WORTH_A_PASS * complete_error)),
        complete_error,
    )


def _imputations(table: Table, model: Model) -> Iterator[tuple[Block, Floats]]:
    return table.rows.map(lambda block: (block, model.predict(block.x)), "imputing")
