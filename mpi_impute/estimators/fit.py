"""What a method hands to the inference layer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.basis import Model
from mpi_impute.errors import Notice
from mpi_impute.table.blocks import Block

EXCHANGE = "exchange"  # the phase of traffic that is the estimator's own, as opposed to set-up


@dataclass(frozen=True, slots=True)
class Fit:
    """The same on every rank."""

    estimate: float
    # The m̂ and ŵ of the scores ψ. A kernel method brings a sieve model for them.
    model: Model
    # Collective: this rank's blocks in order, each with an imputation for each of its rows.
    imputations: Callable[[], Iterator[tuple[Block, Floats]]]
    tuning: dict[str, Any]
    notices: list[Notice] = field(default_factory=list)
    empty_window_share: float | None = None
    # Whether the estimate is the mean of the responses weighted by ŵ.
    is_weighted_mean: bool = False
    # The terms of the basis that were not collinear, where that was looked into.
    kept: Ints | None = None
    # What the data cannot say of rows beyond their reach, to be added in quadrature to the error.
    extrapolation_error: float = 0.0
    # The possible values of the response, which imputations and intervals keep to.
    bounds: tuple[float, float] = (-inf, inf)
    # The bias that showed on held-out rows, in standard errors, where that was measured.
    residual_bias: float | None = None
    # The mean leverage of the terms that the basis holds folded up.
    leverage: float = 0.0
    # Where no response was missing, `model` is too plain to predict with. This fits a better one.
    curve: Callable[[], Model] | None = None

    @property
    def predictor(self) -> Callable[[], Model]:
        """Gives the model to predict with, at any later time, without the table or other ranks."""
        return self.curve or partial(_itself, self.model)


def _itself(model: Model) -> Model:
    return model
