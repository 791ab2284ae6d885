"""The files that an estimate may write: the completed table, the model, the JSON, the report."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mpi_impute.errors import InputError, Notice
from mpi_impute.imputation.completed_table import CompletedTable, Extras
from mpi_impute.imputation.fitted import Fitted, FittedResponse, model_of
from mpi_impute.imputation.fitted_model import FittedModel, Lazy
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.writers import atomic_path, check_output, check_table_format
from mpi_impute.options import SIEVE_METHODS, Options
from mpi_impute.options.table import PathLike
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.results.completing import Draws
from mpi_impute.results.result import Result


def as_json(result: Result) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True, slots=True)
class Completed:
    """What completing the responses leaves for their results."""

    names: list[str]
    model: FittedModel | None  # a kernel method has none
    summaries: dict[str, Draws] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def model_of(self, response: str) -> FittedModel | None:
        return self.model and self.model.among([self.names.index(response)])


def check(options: Options, inputs: Sequence[Path], comm: Communicator) -> None:
    """Refuse an output that could not be written, or would replace data.

    Every rank must call it.
    """
    given = options.imputed, options.save_model, options.json, options.report
    if paths := [path for path in given if path is not None]:
        comm.on_root(_check, options, paths, inputs)


def _check(options: Options, paths: Sequence[PathLike], inputs: Sequence[Path]) -> None:
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError(f"two outputs have the same name: {', '.join(map(str, paths))}")
    if options.imputed is not None:
        check_table_format(options.imputed)
    for path in paths:
        is_summary = path in (options.json, options.report)
        check_output(path, inputs=inputs, overwrite=options.overwrite or is_summary)


def write_completed(
    options: Options,
    dataset: Dataset,
    fits: Mapping[str, Fitted | Mapping[str, Fitted]],
    keeps_model: bool,
) -> Completed:
    """Write the completed table and the model. Every rank must call it.

    `fits` has the fit of each response, or of each of its levels.
    """
    responses = [FittedResponse.of(name, own) for name, own in fits.items()]
    comm = responses[0].parts[0].table.comm
    is_sieve = options.method in SIEVE_METHODS
    model = model_of(responses, dataset, sharing=is_sieve and keeps_model and not options.draws)
    if comm.size > 1 and options.draws:
        model = FittedModel(model.models, Lazy(None, comm.on_root(model.sampler)))
    completed = Completed(list(fits), model if is_sieve else None)
    if options.imputed is not None:
        extras = Extras(options.draws or 0, options.keep_columns, options.with_weights)
        written = CompletedTable(dataset, responses, model, extras, Path(options.imputed)).write()
        completed = Completed(completed.names, completed.model, *written)
    if options.save_model is not None and comm.is_root:
        model.save(options.save_model, overwrite=True)
    return completed


def write_result(
    options: Options, result: Result, command: str, inputs: Sequence[Path], comm: Communicator
) -> None:
    """Write the JSON and the report, on the root."""
    if not comm.is_root:
        return
    if options.json is not None:
        with atomic_path(options.json) as temporary:
            temporary.write_text(as_json(result), encoding="utf-8")
    if options.report is not None:
        from mpi_impute.report import render_report

        page = render_report(result, command, inputs)
        with atomic_path(options.report) as temporary:
            temporary.write_text(page, encoding="utf-8")
