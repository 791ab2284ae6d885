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
from mpi_impute.imputation.fitted_model import FittedModel, Lazy
from mpi_impute.imputation.given import check_draws
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.writers import atomic_path, check_output, check_table_format
from mpi_impute.options import SIEVE_METHODS, Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag
from mpi_impute.results.completing import Draws
from mpi_impute.results.result import Result

PathLike = str | os.PathLike[str]
_EXTRAS = "draws", "keep_columns", "with_weights"
KEYWORDS = "imputed", *_EXTRAS, "save_model", "json", "report", "overwrite"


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


@dataclass(frozen=True, slots=True)
class Outputs:
    """All are written by the root."""

    imputed: PathLike | None = None
    draws: int | None = None
    keep_columns: bool = False
    with_weights: bool = False
    save_model: PathLike | None = None
    json: PathLike | None = None
    report: PathLike | None = None
    overwrite: bool = False
    command: str = ""  # how to run the job again, for the report

    def checked(self, options: Options) -> Outputs:
        """Refuse what goes neither with the other outputs nor with the method."""
        if self.draws is not None:
            check_draws(self.draws, 0)
        for name in "keep_columns", "with_weights":
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}")
        for name in (name for name in (*_EXTRAS, "save_model") if getattr(self, name)):
            given = flag(name, None if name in ("draws", "save_model") else True)
            if name in _EXTRAS and self.imputed is None:
                raise InputError(
                    f"{given} adds to the file of {flag('imputed')}; give "
                    f"{flag('imputed', typed='OUT')} too"
                )
            if name != "keep_columns" and options.method not in SIEVE_METHODS:
                raise InputError(
                    f"{flag('method', options.method)} cannot honour {given}; use "
                    f"{flag('method', 'sdi')} or sieve"
                )
        return self

    def check_against(self, inputs: Sequence[Path], comm: Communicator) -> None:
        """Refuse what could not be written, or would replace data. Collective."""
        if self._paths:
            comm.on_root(self._check, inputs)

    @property
    def _paths(self) -> list[PathLike]:
        paths = self.imputed, self.save_model, self.json, self.report
        return [path for path in paths if path is not None]

    def _check(self, inputs: Sequence[Path]) -> None:
        paths = self._paths
        if len({Path(path).resolve() for path in paths}) < len(paths):
            raise InputError(f"two outputs have the same name: {', '.join(map(str, paths))}")
        if self.imputed is not None:
            check_table_format(self.imputed)
        for path in paths:
            is_summary = path in (self.json, self.report)
            check_output(path, inputs=inputs, overwrite=self.overwrite or is_summary)

    def complete(
        self, dataset: Dataset, fits: Mapping[str, Fitted | Mapping[str, Fitted]]
    ) -> Completed:
        """Write the completed table and the model. Collective.

        `fits` has the fit of each response, or of each of its levels.
        """
        responses = [FittedResponse.of(name, own) for name, own in fits.items()]
        first = responses[0].parts[0]
        comm, is_sieve = first.table.comm, first.imputations is None
        # A caller in Python may draw later, on any rank.
        is_kept = is_sieve and not self.command.startswith("mpi-impute ")
        model = model_of(responses, dataset, sharing=is_kept and not self.draws)
        if comm.size > 1 and self.draws:
            model = FittedModel(model.models, Lazy(None, comm.on_root(model.sampler)))
        completed = Completed(list(fits), model if is_sieve else None)
        if self.imputed is not None:
            extras = Extras(int(self.draws or 0), self.keep_columns, self.with_weights)
            written = CompletedTable(dataset, responses, model, extras, Path(self.imputed)).write()
            completed = Completed(completed.names, completed.model, *written)
        if self.save_model is not None and comm.is_root:
            model.save(self.save_model, overwrite=True)
        return completed

    def write_result(self, result: Result, inputs: Sequence[Path], comm: Communicator) -> None:
        if not comm.is_root:
            return
        if self.json is not None:
            with atomic_path(self.json) as temporary:
                temporary.write_text(as_json(result), encoding="utf-8")
        if self.report is not None:
            from mpi_impute.report import render_report

            page = render_report(result, self.command, inputs)
            with atomic_path(self.report) as temporary:
                temporary.write_text(page, encoding="utf-8")
