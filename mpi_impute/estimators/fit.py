"""The record that every method hands to the inference layer."""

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

# The result counts the estimator's own traffic under this phase, apart from that of the set-up.
EXCHANGE = "exchange"


@dataclass(frozen=True, slots=True)
class Fit:
    """A fitted method. It is the same on every rank."""

    estimate: float
    # The model gives m̂ and ŵ for the AIPW scores. A kernel method brings a sieve model for them.
    model: Model
    # It yields this rank's blocks in order, with an imputation for each row. All must call it.
    # Only the completed table of a kernel method needs it, and any other finished fit has None.
    imputations: Callable[[], Iterator[tuple[Block, Floats]]] | None
    tuning: dict[str, Any]
    notices: list[Notice] = field(default_factory=list)
    # For a kernel method, this share of the missing rows had no observed row in their window.
    empty_window_share: float | None = None
    # It says whether the estimate equals the mean of the observed responses, weighted by ŵ.
    is_weighted_mean: bool = False
    # These terms of the basis were not collinear with earlier ones, where the solver can tell.
    kept: Ints | None = None
    # This share of the missing rows lies outside the common support.
    unsupported_share: float = 0.0
    # Poor overlap adds this to the standard error, in quadrature.
    extrapolation_error: float = 0.0
    # The bias that the bias test found adds this to the standard error, in quadrature.
    bias_error: float = 0.0
    # Imputations and intervals stay within these possible values of the response.
    bounds: tuple[float, float] = (-inf, inf)
    # The bias test measured this bias, in standard errors. It is None where no test was made.
    residual_bias: float | None = None
    # This is the mean leverage of the learnt terms, which the basis holds only as two sums.
    leverage: float = 0.0
    # Where no response is missing, `model` is only linear. This fits a better one for predictions.
    deferred: Callable[[], Model] | None = None

    @property
    def predictor(self) -> Callable[[], Model]:
        """A function that gives the model to predict with, without the table or other ranks."""
        return self.deferred or partial(_itself, self.model)


def _itself(model: Model) -> Model:
    return model
