"""The regression of a response that is never missing, which is fitted only if it is asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from mpi_impute.basis.basis import Model
from mpi_impute.encoding.inputs import Input
from mpi_impute.nuisance.search.forward import search_block
from mpi_impute.overlap.guarded_model import GuardedModel
from mpi_impute.table.blocks import Block


@dataclass(frozen=True)
class Curve:
    """Holds the pilot, so that it needs neither the input nor the other ranks."""

    inputs: tuple[Input, ...]
    pilot: Block
    plain: GuardedModel  # the fit that served for the mean, whose guards carry over

    def __call__(self) -> Model:
        return self._model

    @cached_property
    def _model(self) -> Model:
        found = search_block(self.inputs, self.pilot, self.plain.offset)
        return replace(self.plain, basis=found.basis, coefficients=found.coefficients)
