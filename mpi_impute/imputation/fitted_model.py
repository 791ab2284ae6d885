"""The fitted model as users hold it: it predicts, imputes, and is saved and loaded."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.errors import InputError
from mpi_impute.imputation.given import (
    GivenResponse,
    as_array,
    check_draws,
    drawn_values,
    single_imputations,
)
from mpi_impute.imputation.joint import JointDrawer, JointSampler
from mpi_impute.imputation.prediction import NewInputs, ResponseModel
from mpi_impute.io.columns import Kind, ReadOptions
from mpi_impute.io.dataset import Dataset, open_arrays
from mpi_impute.io.readers import memory, names
from mpi_impute.io.writers import check_output
from mpi_impute.io.writers.restoring import as_times
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map, using_threads
from mpi_impute.table.chunks import RawChunk

T = TypeVar("T")


class Lazy(Generic[T]):
    """A value that is worked out when it is first asked for. Only the value is ever pickled."""

    def __init__(self, make: Callable[[], T] | None, value: Any = None) -> None:
        self._make, self._value = make, value

    def __call__(self) -> T:
        if (make := self._make) is not None:
            with using_threads(1):  # Otherwise the last bits depend on BLAS's threads.
                self._value = make()
                self._make = None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Lazy, (None, self())


class FittedModel:
    """What `mpi_impute.load` returns. It predicts, imputes and saves as a `Result` does.

    >>> import tempfile, numpy as np, mpi_impute
    >>> x = np.arange(40) / 4
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mpi_impute.estimate({"age": x}, 2 * x, save_model=f"{folder}/model.h5").response
    ...     mpi_impute.load(f"{folder}/model.h5")
    'y'
    FittedModel(responses=['y'], covariates=['age'])
    """

    def __init__(
        self, models: Lazy[tuple[ResponseModel, ...]], sampler: Lazy[JointSampler]
    ) -> None:
        self.models, self.sampler = models, sampler

    @property
    def responses(self) -> list[str]:
        return [model.name for model in self.models()]

    @property
    def covariates(self) -> list[str]:
        """The columns that new rows must have."""
        return list(dict.fromkeys(name for model in self.models() for name in model.covariates))

    @property
    def levels(self) -> list[str] | None:
        """The first response's levels, in the order of the columns of `predict`."""
        return list(self.models()[0].levels) or None

    def __repr__(self) -> str:
        return f"FittedModel(responses={self.responses}, covariates={self.covariates})"

    def __getitem__(self, response: str) -> FittedModel:
        """The model of one of several responses."""
        if response not in self.responses:
            raise KeyError(response)
        return self.among([self.responses.index(response)])

    def among(self, places: Sequence[int]) -> FittedModel:
        """Return the model of the responses at these positions."""
        return FittedModel(
            Lazy(lambda: tuple(self.models()[place] for place in places)),
            Lazy(lambda: self.sampler().among(places)),
        )

    def shared(self, comm: Communicator, with_sampler: bool) -> FittedModel:
        """Finish the model on the root, and give it to all. Every rank must call it.

        The root's pilot sample has rows of every rank, and the finished model keeps none of them.
        Without `with_sampler`, only the root can still learn the sampler.
        """
        models = Lazy[tuple[ResponseModel, ...]](None, comm.on_root(self.models))
        if not with_sampler:
            return FittedModel(models, self.sampler)
        return FittedModel(models, Lazy(None, comm.on_root(self.sampler)))

    def predict(self, X: Any) -> Floats:
        """Return the first response's fitted means, or a column of probabilities for each level."""
        model = self.models()[0]
        with _opened([model], X, {}) as (_, new):
            means = np.hstack([*ordered_map(model.means, (inputs[0] for _, inputs in new))])
        return means.T if model.levels else means[0]

    def impute(self, X: Any, y: Any, draws: int = 0) -> Any:
        """Return `y` with its missing values imputed.

        The shape is (rows,), or (rows, draws) with `draws`. If `y` is a table, the result is a
        dictionary of such arrays by name.
        """
        check_draws(draws, 0)
        if (columns := _columns_of(y, self.responses)) is None:
            return self.among([0])._completed(X, [y], draws)[0]
        chosen = self.among([self.responses.index(name) for name in columns])
        return dict(zip(columns, chosen._completed(X, [*columns.values()], draws), strict=True))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as HDF5."""
        from mpi_impute.imputation.model_format import RECORDS, SavedModel
        from mpi_impute.imputation.saving import save

        check_output(path, overwrite=overwrite)
        save(SavedModel(self.models(), self.sampler()), Path(path), RECORDS, overwrite)

    def _completed(self, X: Any, ys: Sequence[Any], draws: int) -> list[Any]:
        models = self.models()
        drawer = JointDrawer(models, self.sampler(), draws) if draws else None
        given = {model.name: y for model, y in zip(models, ys, strict=True)}

        def complete(piece: tuple[range, list[list[Floats]], list[GivenResponse]]) -> list[Any]:
            rows, inputs, observed = piece
            y = np.array([own.y for own in observed])
            missing = np.isnan(y)
            if drawer is None:
                imputations = [
                    best[None] for best in map(single_imputations, models, inputs, missing)
                ]
            else:
                imputations = drawn_values(drawer, inputs, y, np.arange(rows.start, rows.stop))
            return [
                np.stack([as_array(own.completed(is_missing, one)) for one in values], axis=1)
                for own, is_missing, values in zip(observed, missing, imputations, strict=True)
            ]

        with _opened(models, X, given, draws) as (dataset, new):
            pieces = (
                (rows, inputs, _given_responses(dataset, rows, models)) for rows, inputs in new
            )
            completed = [
                np.vstack(chunks) for chunks in zip(*ordered_map(complete, pieces), strict=True)
            ]
            for place, model in enumerate(models):
                if dataset.kinds[dataset.extras[model.name]] is Kind.DATE and not model.levels:
                    completed[place] = as_times(completed[place])
        return completed if draws else [values[:, 0] for values in completed]


def load(path: str | os.PathLike[str]) -> FittedModel:
    """Read a model that `result.save` or `--save-model` wrote. No code in the file is run.

    >>> import tempfile, numpy as np, mpi_impute
    >>> x = np.arange(40) / 4
    >>> y = np.where(x % 1, 2 * x, np.nan)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mpi_impute.estimate(x, y, basis="linear").save(f"{folder}/model.h5")
    ...     model = mpi_impute.load(f"{folder}/model.h5")
    >>> model.impute([1.0, 2.0], [1.9, np.nan]).round(2)
    array([1.9, 4. ])
    """
    from mpi_impute.imputation.model_format import RECORDS
    from mpi_impute.imputation.saving import restore

    saved = restore(Path(path), RECORDS)
    return FittedModel(Lazy(None, saved.responses), Lazy(None, saved.sampler))


@contextmanager
def _opened(
    models: Sequence[ResponseModel], X: Any, responses: Mapping[str, Any], draws: int = 0
) -> Iterator[tuple[Dataset, NewInputs]]:
    """Open the rows of X with any responses, and afterwards warn of values new to the fit."""
    comm = Communicator()
    is_bare = isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and not X.dtype.names)
    with (
        using_threads(None),
        open_arrays(X, responses, comm, ReadOptions()) as dataset,
    ):
        for model in models:
            if model.name in responses:
                codes = model.columns.missing_codes.get(model.name, ())
                dataset.add_missing(dataset.extras[model.name], codes)
        rows = range(dataset.n_rows)
        width = 3 * draws * len(models)
        new = NewInputs(models, dataset, rows, comm, is_bare=is_bare, extra_width=width)
        yield dataset, new
        for notice in new.notices():
            warnings.warn(f"[{notice.code}] {notice.message}", stacklevel=5)


def _given_responses(
    dataset: Dataset, rows: range, models: Sequence[ResponseModel]
) -> list[GivenResponse]:
    columns = dataset.extras
    chunk = RawChunk(dataset, rows.start, dataset.read([*columns.values()], rows.start, rows.stop))
    observed = [GivenResponse.of(chunk, columns[model.name], model.levels) for model in models]
    for column, own in zip(columns.values(), observed, strict=True):
        chunk.check_finite(column, own.y)
    return observed


def _columns_of(y: Any, responses: Sequence[str]) -> dict[str, Any] | None:
    """Split a table of responses into columns by the model's names; None for a single column."""
    is_table = isinstance(y, Mapping) or len(getattr(y, "shape", ())) == 2
    if not is_table:
        return None
    columns = memory.split_columns(y)
    if len(columns) == 1 == len(responses):
        return {responses[0]: columns[0][1]} if isinstance(y, Mapping) else None
    if isinstance(y, np.ndarray) and len(columns) == len(responses):
        return {name: values for name, (_, values) in zip(responses, columns, strict=True)}
    for name, _ in columns:
        if name not in responses:
            raise InputError(f"y has {name!r}, but the model is of {names.listed(responses)}")
    return dict(columns)
