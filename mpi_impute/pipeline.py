"""One run of `estimate`, from end to end: read, fit, estimate, check, write."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mpi_impute import outputs
from mpi_impute.analysis import estimate_and_check
from mpi_impute.assembly import ResponseResult, assemble, describe_fit, of_levels
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table, check_size
from mpi_impute.imputation.fitted import Fitted
from mpi_impute.inputs import open_target, read_options, resolve_columns
from mpi_impute.io.dataset import Dataset, open_files
from mpi_impute.nuisance import methods
from mpi_impute.options import SIEVE_METHODS, Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import using_threads
from mpi_impute.plan import FitPlan
from mpi_impute.results.result import Result


@dataclass(frozen=True, slots=True)
class Caller:
    """Who started a run, and when."""

    command: str  # The report shows it, so that a reader can run the job again.
    keeps_model: bool  # A caller in Python may predict or draw from the result later.
    started: float = field(default_factory=time.perf_counter)


def run_on_files(
    paths: Sequence[str], options: Options, comm: Communicator, caller: Caller
) -> Result:
    """Open a table of one or more files, and `run` on it. Every rank must call it."""
    # Parsing a CSV file may take long, so an output that cannot be written is refused first.
    outputs.check(options, [Path(path) for path in paths], comm)
    with (
        using_threads(options.threads, comm.size),
        open_files(paths, comm, read_options(options), options.dedicated_root) as dataset,
    ):
        return run(dataset, options, comm, caller)


def run(dataset: Dataset, options: Options, comm: Communicator, caller: Caller) -> Result:
    """Estimate all that the options ask for, and write the outputs. Every rank must call it."""
    with open_target(options, dataset, comm) as target:
        opened = time.perf_counter()
        options = resolve_columns(options, dataset, target)
        inputs = [*dataset.paths, *(target.paths if target else ())]
        plan = FitPlan(dataset, target, options, comm)
        outputs.check(options, inputs, comm)

        readers = {response: plan.readers(response) for response in options.responses}
        found = {response: _estimate_response(plan, own) for response, own in readers.items()}
        reading = sum(own.read_seconds for own in found.values())
        fitting = time.perf_counter() - opened - reading
        reading += opened - caller.started

        fits = {response: own.fitted for response, own in found.items()}
        completed = outputs.write_completed(options, dataset, fits, caller.keeps_model)
        result = assemble(plan, found, completed, (reading, fitting), caller.started)
        outputs.write_result(options, result, caller.command, inputs, comm)
    return result


def _estimate_response(
    plan: FitPlan, readers: Mapping[str | None, Callable[[], Table]]
) -> ResponseResult:
    """A response of numbers takes one fit, and a response of levels takes one for each level."""
    if None in readers:
        return _estimate_column(plan, readers[None], is_level=False)
    return of_levels(
        {str(level): _estimate_column(plan, read, is_level=True) for level, read in readers.items()}
    )


def _estimate_column(plan: FitPlan, read: Callable[[], Table], is_level: bool) -> ResponseResult:
    options = plan.options

    # Read: profile and encode the columns, and draw the pilot sample.
    table = read()
    check_size(table)
    samples = Samples(table, options.seed, growing=not options.paper)

    # Fit the nuisance functions: the outcome regression and the inverse propensity weights.
    fit = methods.fit(table, samples, options)

    # Estimate every estimand and check the fit, in one pass over the rows.
    found = estimate_and_check(plan, table, samples, fit, is_level)

    fitted = Fitted.of(table, samples, fit, options)
    found += describe_fit(table, fit, options)
    if options.method in SIEVE_METHODS:  # Let go of the rows, to make room for the next fit.
        table.rows = fitted.table.rows
    return ResponseResult(found, fitted, table.read_seconds)
