"""Keeping imputations among the response's possible values, without moving their mean."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from math import inf, isfinite

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.estimators.fit import Fit
from mpi_impute.overlap.guarded_model import GuardedModel, MeanPreservingClip
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block

Bounds = tuple[float, float]


def settled_bounds(table: Table, given: Bounds | None) -> Bounds:
    """Return the given bounds, or 0 and 1 for a 0/1 response, or 0 for one never negative."""
    response = table.response
    if given is None:
        if response.low < 0:
            return -inf, inf
        return 0.0, 1.0 if response.whole and response.high <= 1 else inf
    low, high = given
    if response.low < low or response.high > high:
        raise InputError(
            f"{table.name}: column {table.roles.response!r} runs from {response.low:.15g} to "
            f"{response.high:.15g}, outside {flag('bounds', typed=f'{low:.15g} {high:.15g}')}; "
            f"widen them, or give {flag('missing')} if a value is a code"
        )
    return float(low), float(high)


def bound_model(table: Table, model: GuardedModel, estimate: float) -> tuple[GuardedModel, float]:
    """Return a model whose imputations are within bounds, and their mean. Every rank must call it.

    That mean is the estimate, unless no possible values average to it.
    """

    def impute(block: Block) -> tuple[Block, Floats]:
        missing = block.take(~block.observed)
        return missing, model.unbounded(missing.x)

    pairs = table.rows.map(impute, "bounding imputations")
    clip, excess = _mean_preserving_clip(table, pairs, model.clip.bounds)
    if excess:
        estimate += excess / table.comm.allreduce(table.rows.sum(_weight, "weighing rows"))[0]
    return replace(model, clip=clip), float(np.clip(estimate, *clip.bounds))


def bound_imputations(table: Table, fit: Fit, bounds: Bounds) -> Fit:
    """Bound the imputations of a kernel method, which has equal weights and no model to bound.

    They are then made twice, but only if they are asked for.
    """
    if bounds == (-inf, inf):
        return fit
    total, n_missing = table.response.total, table.n_rows - table.n_observed
    ends = [(total + n_missing * bound) / table.n_rows for bound in bounds] if n_missing else bounds
    return replace(
        fit,
        estimate=float(np.clip(fit.estimate, *ends)),
        imputations=partial(_imputations, table, fit, bounds),
        bounds=bounds,
    )


def _imputations(table: Table, fit: Fit, bounds: Bounds) -> Iterator[tuple[Block, Floats]]:
    assert fit.imputations is not None
    clip, _ = _mean_preserving_clip(table, fit.imputations(), bounds)
    return ((block, clip(values)) for block, values in fit.imputations())


def _mean_preserving_clip(
    table: Table, imputations: Iterable[tuple[Block, Floats]], bounds: Bounds
) -> tuple[MeanPreservingClip, float]:
    """Return the clip that keeps the imputations' total, and what it adds if none can."""
    origin = next(filter(isfinite, bounds))
    sums = np.zeros(3)
    for block, values in imputations:
        weight, clipped = block.weight * ~block.observed, np.clip(values, *bounds)
        sums += weight.sum(), weight @ (clipped - origin), weight @ (clipped - values)
    weight, total, added = table.comm.allreduce(sums).tolist()
    if not added:
        return MeanPreservingClip(bounds), 0.0
    # What clipping added is taken back toward the lower bound; what it took, toward the upper.
    anchor = bounds[0] if added > 0 else bounds[1]
    room = total - weight * (anchor - origin)
    if abs(added) >= abs(room):
        return MeanPreservingClip(bounds, anchor, 0.0), added - room
    return MeanPreservingClip(bounds, anchor, 1 - added / room), 0.0


def _weight(block: Block) -> Floats:
    return block.weight.sum(keepdims=True)
