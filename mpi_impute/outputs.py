"""The files that an estimate may write: the completed table, the model, the JSON, the report."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mpi_impute.errors import InputError, Notice
from mpi_impute.imputation.completed_table import CompletedTable, Extras
from mpi_impute.imputation.fitted import Fitted, FittedResponse, model_of
from mpi_impute.imputation.fitted_model import FittedModel
from mpi_impute.io import checkpoints, paths
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.writers import Publication, check_output
from mpi_impute.io.writers.distributed import check_table_output, format_of
from mpi_impute.options import SIEVE_METHODS, Options
from mpi_impute.options.table import PathLike
from mpi_impute.options.values import is_path
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.results.completing import Draws
from mpi_impute.results.result import Result


@dataclass(frozen=True, slots=True)
class Completed:
    """What completing the responses leaves for their results."""

    names: list[str]
    model: FittedModel | None  # A kernel method has none, and the command line needs none.
    summaries: dict[str, Draws] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def model_of(self, response: str) -> FittedModel | None:
        return self.model and self.model.among([self.names.index(response)])


def check(options: Options, inputs: Sequence[str | Path], comm: Communicator) -> None:
    """Refuse an output that could not be written, would replace data, or would become data.

    `inputs` are files, folders or globs. Every rank must call it.
    """
    if _names(options):
        comm.on_root(_check, options, inputs)


def write_completed(
    options: Options,
    dataset: Dataset,
    fits: Mapping[str, Fitted | Mapping[str, Fitted]],
    keeps_model: bool,
    publication: Publication,
) -> Completed:
    """Write the completed table and the model. Every rank must call it.

    `fits` has the fit of each response, or of each of its levels.
    """
    responses = [FittedResponse.of(name, own) for name, own in fits.items()]
    comm = responses[0].parts[0].table.comm
    keeps_model = keeps_model and options.method in SIEVE_METHODS
    model = model_of(responses, dataset)
    if comm.size > 1 and (keeps_model or options.imputed is not None):
        model = model.shared(comm, with_sampler=keeps_model or bool(options.draws))
    summaries: dict[str, Draws] = {}
    notices: list[Notice] = []
    if options.imputed is not None:
        extras = Extras(options.draws or 0, options.keep_columns, options.with_weights)
        table = CompletedTable(dataset, responses, model, extras, options.imputed)
        summaries, notices = table.write(publication, options.overwrite)
    if options.save_model is not None and comm.is_root:
        with publication.writing(options.save_model, options.overwrite) as temporary:
            model.save(temporary)
            paths.mark_as_output(temporary)
    return Completed(list(fits), model if keeps_model else None, summaries, notices)


def write_result(
    options: Options, result: Result, command: str, inputs: Sequence[Path], publication: Publication
) -> None:
    """Write the JSON and the report, which replace older ones unasked. Only the root calls it."""
    if options.json is not None:
        with publication.writing(options.json, overwrite=True) as temporary:
            temporary.write_text(as_json(result), encoding="utf-8")
    if options.report is not None:
        from mpi_impute.report import render_report

        page = render_report(result, command, inputs)
        with publication.writing(options.report, overwrite=True) as temporary:
            temporary.write_text(page, encoding="utf-8")


def as_json(result: Result) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n"


def _names(options: Options) -> list[str]:
    given = options.imputed, options.save_model, options.json, options.report, options.checkpoint
    return [os.fspath(name) for name in given if name is not None]


def _check(options: Options, inputs: Sequence[str | Path]) -> None:
    _check_apart(_names(options), options.imputed)
    files = [Path(own) for own in inputs]
    written = []  # For each output, its name and a file that it makes.
    if options.imputed is not None:
        check_table_output(options.imputed, files, options.overwrite)
        written.append((options.imputed, format_of(options.imputed)))
    if options.save_model is not None:
        check_output(options.save_model, inputs=files, overwrite=options.overwrite)
        written.append((options.save_model, Path(options.save_model)))
    for summary in options.json, options.report:
        if summary is not None:
            check_output(summary, inputs=files, overwrite=True)
            written.append((summary, Path(summary)))
    if options.checkpoint is not None:
        checkpoints.check_folder(options.checkpoint)
        written.append((options.checkpoint, Path(options.checkpoint, "stage.h5")))
    targets = options.target if isinstance(options.target, list | tuple) else [options.target]
    typed = [own for own in [*inputs, *targets] if is_path(own)]
    for name, file in written:
        paths.refuse_as_later_input(name, file, [os.fspath(own) for own in typed])


def _check_apart(names: Sequence[str], table: PathLike | None) -> None:
    places = [Path(name).resolve() for name in names]
    if len(set(places)) < len(places):
        raise InputError(f"two outputs have the same name: {', '.join(names)}")
    for name, place in zip(names, places, strict=True):
        if table is not None and Path(table).resolve() in place.parents:
            raise InputError(
                f"{name} lies inside {os.fspath(table)}, which holds only the table; write it "
                "somewhere else"
            )
