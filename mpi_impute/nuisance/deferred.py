"""The regression of a response that is never missing, which is fitted only if it is asked for.

The mean of such a response needs no search for terms, but predictions from it do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from mpi_impute.basis.basis import Model
from mpi_impute.encoding.inputs import Input
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.nuisance.search.forward import search_block
from mpi_impute.table.blocks import Block


def with_deferred_regression(table: Table, samples: Samples, fit: Fit) -> Fit:
    """Give the fit of a complete response a way to predict. Only the root can use it."""
    if table.n_observed < table.n_rows or not table.inputs:
        return fit
    return replace(fit, deferred=DeferredRegression(tuple(table.inputs), samples.pilot, fit.model))


@dataclass(frozen=True)
class DeferredRegression:
    """Calling it searches the pilot for terms, once. It needs neither the input nor other ranks."""

    inputs: tuple[Input, ...]
    pilot: Block
    linear: Model  # This model served for the mean. Its limits on predictions carry over.

    def __call__(self) -> Model:
        return self._model

    @cached_property
    def _model(self) -> Model:
        found = search_block(self.inputs, self.pilot, self.linear.offset)
        return replace(self.linear, basis=found.basis, coefficients=found.coefficients)
