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
    """Those given, or else 0 and 1 for a 0/1 response, and 0 for one that is never negative."""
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


def squeezed_model(
    table: Table, model: GuardedModel, estimate: float
) -> tuple[GuardedModel, float]:
    """A model whose imputations average to the estimate, and that estimate. Collective."""

    def impute(block: Block) -> tuple[Block, Floats]:
        missing = block.take(~block.observed)
        return missing, model.unbounded(missing.x)

    pairs = table.rows.map(impute, "bounding imputations")
    squeeze, excess = _squeeze(table, pairs, model.squeeze.bounds)
    if excess:
        estimate += excess / table.comm.allreduce(table.rows.sum(_weight, "weighing rows"))[0]
    return replace(model, squeeze=squeeze), float(np.clip(estimate, *squeeze.bounds))


def squeezed_imputations(table: Table, fit: Fit, bounds: Bounds) -> Fit:
    """For a fit of equally weighted rows whose imputations come from no model.

    They are made twice, but only if they are asked for.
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
    squeeze, _ = _squeeze(table, fit.imputations(), bounds)
    return ((block, squeeze(values)) for block, values in fit.imputations())


def _squeeze(
    table: Table, imputations: Iterable[tuple[Block, Floats]], bounds: Bounds
) -> tuple[MeanPreservingClip, float]:
    """The squeeze that keeps the imputations' total, and what it must add if no squeeze can."""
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
