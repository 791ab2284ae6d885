"""Missing rows whose covariates are so extreme that their prediction is an outlier."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.encoding.inputs import Number
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.overlap.guarded_model import GuardedModel, fence_around
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block

_MIN_EFFECT = 0.25  # Outliers are reported if they move the mean by this many standard errors.


class _Outlier(NamedTuple):
    """One row. Tuples compare by their first field, so the largest is the worst."""

    excess: float = 0.0
    row: int = 0
    fitted: float = 0.0
    x: tuple[float, ...] = ()  # An imputed covariate is NaN here.


@dataclass(frozen=True, slots=True)
class OutlyingPredictions:
    """The missing rows that are fitted beyond the fence."""

    count: int = 0
    excess: float = 0.0  # This is the weighted sum of their distances beyond it.
    worst: _Outlier = _Outlier()  # noqa: RUF009

    @classmethod
    def among(cls, block: Block, fitted: Floats, table: Table) -> OutlyingPredictions:
        low, high = fence_around(table.response.low, table.response.high)
        excess = np.maximum(low - fitted, fitted - high) * block.weight
        if low == high or not len(rows := np.flatnonzero((excess > 0) & ~block.observed)):
            return cls()
        k = rows[np.argmax(excess[rows])]
        x = block.x[:, k]
        if block.imputed is not None:
            x = np.where(block.imputed[:, k], np.nan, x)
        worst = _Outlier(float(excess[k]), int(block.row[k]), float(fitted[k]), tuple(x))
        return cls(len(rows), float(excess[rows].sum()), worst)

    def __add__(self, other: OutlyingPredictions) -> OutlyingPredictions:
        worst = max(self.worst, other.worst)
        return OutlyingPredictions(self.count + other.count, self.excess + other.excess, worst)

    def notices(self, table: Table, model: Model, weight: float, std_error: float) -> list[Notice]:
        """Warn if the outliers matter to the mean. `weight` is that of all rows."""
        if not self.excess / weight > _MIN_EFFECT * std_error:
            return []
        _, row, fitted, x = self.worst
        features = model.basis.features
        is_number = [isinstance(covariate, Number) for covariate in table.inputs]
        j = int(
            np.argmax(is_number * np.nan_to_num(np.abs((x - features.centre) / features.scale)))
        )
        value = "missing" if np.isnan(x[j]) else f"{x[j]:.6g}"
        others = f" So are {self.count - 1:,} more." if self.count > 1 else ""
        effect = "That moves the estimate or its error"
        if isinstance(model, GuardedModel):
            effect = "Such fits are held near that range, so the estimate is off if they are right"
        message = (
            f"Row {row + 1:,}, where {table.inputs[j].name!r} is {value}, is fitted as "
            f"{fitted:.6g}, far outside the observed responses ({table.response.low:.6g} to "
            f"{table.response.high:.6g}).{others} {effect}; if the value is a slip or a code, "
            f"correct it or give {flag('missing')}."
        )
        return [Notice("wild_imputation", message)]


def farthest_rows(table: Table, pilot: Block) -> Floats:
    """Return the pilot's extreme rows in each number, moved to the whole table's extremes."""
    rows: list[Floats] = [np.empty((0, len(table.inputs)))]
    for j, covariate in enumerate(table.inputs):
        if isinstance(covariate, Number):
            rows.append(pilot.x.T[[pilot.x[j].argmin(), pilot.x[j].argmax()]])
            rows[-1][:, j] = covariate.low, covariate.high
    return np.ascontiguousarray(np.vstack(rows).T)
