"""The file of `mpi-impute predict`, made and written a chunk at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.errors import Notice
from mpi_impute.imputation.fitted_model import load
from mpi_impute.imputation.given import level_column
from mpi_impute.imputation.prediction import NewInputs, ResponseModel
from mpi_impute.io.column_type import type_of
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.dataset import open_files
from mpi_impute.io.paths import blaming_changes, refuse_as_later_input
from mpi_impute.io.readers.names import unused
from mpi_impute.io.writers.atomic import PathLike, Publication
from mpi_impute.io.writers.copying import CopiedColumns, width_of
from mpi_impute.io.writers.distributed import (
    check_table_output,
    format_of,
    publish_if_unchanged,
    write_rows,
)
from mpi_impute.io.writers.restoring import restored
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.shards import share_of
from mpi_impute.parallel.threads import ordered_map


def write_predictions(
    model: Path,
    inputs: Sequence[str],
    out: PathLike,
    comm: Communicator,
    options: ReadOptions,
    *,
    keep_columns: bool,
    overwrite: bool,
) -> tuple[int, list[Notice]]:
    """Write a saved model's predictions; return the number of rows and any warnings.

    Every rank must call it. Only the root reads the model's file.
    """

    def check(sources: Sequence[Path]) -> None:
        check_table_output(out, [model, *sources], overwrite)
        refuse_as_later_input(out, format_of(out), inputs)

    comm.on_root(check, [Path(text) for text in inputs])
    responses = comm.on_root(lambda: load(model).models())
    with (
        open_files(inputs, comm, _as_in_the_fit(options, responses)) as dataset,
        blaming_changes(dataset.files),
        Publication(is_guarded=True) as publication,
    ):
        comm.on_root(check, dataset.paths)
        shared = share_of(dataset.n_rows, range(comm.size), comm.rank)
        mine = shared if dataset.pinned is None else dataset.pinned[comm.rank]
        new = NewInputs(
            responses, dataset, mine, comm, extra_width=width_of(dataset) * keep_columns
        )
        copied = CopiedColumns(dataset, (), format_of(out), mine, comm) if keep_columns else None

        def predicted(piece: tuple[dict[str, Any], list[list[Floats]]]) -> dict[str, Any]:
            columns, encoded = piece
            for response, own in zip(responses, encoded, strict=True):
                for name, values in _predictions(response, own).items():
                    is_free = name not in columns
                    columns[name if is_free else unused(f"{name}_predicted", columns)] = values
            return columns

        pieces = ((copied.read(rows) if copied else {}, encoded) for rows, encoded in new)
        write_rows(out, ordered_map(predicted, pieces), dataset, comm, publication, overwrite)
        used = list(dict.fromkeys(dataset.resolve(c) for r in responses for c in r.covariates))
        notices = [*dataset.notices, *dataset.read_notices(comm, used), *new.notices()]
        publish_if_unchanged(publication, dataset.files, comm)
        return dataset.n_rows, notices + (copied.notices if copied else [])


def _as_in_the_fit(options: ReadOptions, responses: Sequence[ResponseModel]) -> ReadOptions:
    """Add the fit's missing codes and text columns, which a CSV file needs before it is opened."""
    codes = dict(options.missing)
    text = []
    for response in responses:
        for name in response.covariates:
            if own := response.columns.missing_codes.get(name):
                codes[name] = (*codes.get(name, ()), *own)
            if name in response.columns.text:
                text.append(name)
    return replace(options, missing=codes, categorical=tuple(text))


def _predictions(response: ResponseModel, inputs: Sequence[Floats]) -> dict[str, Any]:
    """Return the fitted mean, or else the likeliest level and the probability of each level."""
    name, levels = response.name, response.levels
    means = response.means(inputs)
    if not levels and response.columns.dates is not None:
        dtype, zone = response.columns.dates
        return {name: restored(means[0], type_of(np.dtype(dtype), zone))}
    if not levels:
        return {name: means[0]}
    likeliest = level_column(levels, response.best(means), name in response.columns.text)
    probabilities = {f"{name}_{level}": own for level, own in zip(levels, means, strict=True)}
    return {name: likeliest} | probabilities
