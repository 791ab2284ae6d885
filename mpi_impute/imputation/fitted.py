"""What is kept of a fit, so that its table can be completed and its model handed out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.encoding.encoder import Encoder
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import Fit
from mpi_impute.imputation.fitted_model import FittedModel, Lazy
from mpi_impute.imputation.joint import JointSampler, learn_joint
from mpi_impute.imputation.prediction import FittedColumns, Predictor, ResponseModel
from mpi_impute.imputation.uncertainty import Donors
from mpi_impute.io.dataset import Dataset
from mpi_impute.options import Options
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class Fitted:
    """The fit of a response, or of one level's 0/1 column."""

    table: Table  # The table can be read again, but no longer caches its rows.
    model: Model
    predictor: Callable[[], Model]
    donors: Donors  # Only the root has the donors' rows.
    seed: int
    # A kernel method's imputations come from the table's own rows, and not from `model`.
    imputations: Callable[[], Iterator[tuple[Block, Floats]]] | None

    @classmethod
    def of(cls, table: Table, samples: Samples, fit: Fit, options: Options) -> Fitted:
        reader = copy(table)
        reader.rows = replace(table.rows, blocks=tuple)
        if table.encoding.design_columns:
            reader.encoding = table.comm.on_root(table.encoding.for_new_rows, samples.pilot)
        ends = table.response.low, table.response.high
        donors = Donors(
            samples.pilot, table.n_observed, *ends, fit.leverage, fit.extrapolation_error
        )
        return cls(reader, fit.model, fit.predictor, donors, options.seed, fit.imputations)


@dataclass(frozen=True, slots=True)
class FittedResponse:
    """The fit of a numeric response, or the fits of a categorical one's levels."""

    name: str
    levels: tuple[str, ...]
    parts: tuple[Fitted, ...]

    @classmethod
    def of(cls, name: str, fits: Fitted | Mapping[str, Fitted]) -> FittedResponse:
        if isinstance(fits, Fitted):
            return cls(name, (), (fits,))
        return cls(name, tuple(fits), tuple(fits.values()))


def model_of(responses: Sequence[FittedResponse], dataset: Dataset) -> FittedModel:
    """Build the user's model, which refers to no table.

    Its parts are fitted when first needed, from the pilot sample, which only the root has.
    """
    makers = [
        partial(
            _response_model,
            response.name,
            response.levels,
            [(part.table.encoding, part.predictor) for part in response.parts],
            FittedColumns.of(response.parts[0].table.roles, dataset),
        )
        for response in responses
    ]
    donors = [[part.donors for part in response.parts] for response in responses]
    first = responses[0].parts[0]
    models = Lazy(lambda: tuple(make() for make in makers))
    seed = first.seed  # The closure below must not keep `first`, and with it the table, alive.
    return FittedModel(models, Lazy[JointSampler](lambda: learn_joint(models(), donors, seed)))


def _response_model(
    name: str,
    levels: tuple[str, ...],
    parts: Sequence[tuple[Encoder, Callable[[], Model]]],
    columns: FittedColumns,
) -> ResponseModel:
    regressions = tuple(Predictor(encoding, predictor()) for encoding, predictor in parts)
    return ResponseModel(name, levels, regressions, columns)
