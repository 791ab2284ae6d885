"""One run of `estimate`, from end to end: read, fit, estimate, check, write."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from mpi_impute import outputs, progress
from mpi_impute.analysis import estimate_and_check, find_groups
from mpi_impute.assembly import OPENING, WRITING, ResponseResult, assemble, describe_fit, of_levels
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table, check_size
from mpi_impute.imputation.fitted import Fitted
from mpi_impute.inputs import open_target, read_options, resolve_columns
from mpi_impute.io import checkpoints
from mpi_impute.io.dataset import Dataset, open_files
from mpi_impute.io.paths import blaming_changes, check_unchanged
from mpi_impute.io.writers import Publication
from mpi_impute.io.writers.distributed import publish_if_unchanged
from mpi_impute.nuisance import methods
from mpi_impute.options import SIEVE_METHODS, Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import using_threads
from mpi_impute.plan import FitPlan
from mpi_impute.results.result import Result
from mpi_impute.resuming import resumable


@dataclass(frozen=True, slots=True)
class Caller:
    """What a run needs to know of whoever started it."""

    command: str  # The report shows it, so that a reader can run the job again.
    keeps_model: bool  # A caller in Python may predict or draw from the result later.
    # The root calls this once the outputs are in place. If it fails, they are taken back.
    announce: Callable[[Result], None] | None = None


def run_on_files(
    paths: Sequence[str], options: Options, comm: Communicator, caller: Caller
) -> Result:
    """`run` on a table of one or more files. Every rank must call it."""

    def opened() -> tuple[Dataset, Options]:
        return open_files(paths, comm, read_options(options), options.dedicated_root), options

    return run(opened, options, comm, caller, paths)


def run(
    open_input: Callable[[], tuple[Dataset, Options]],
    options: Options,
    comm: Communicator,
    caller: Caller,
    paths: Sequence[str] = (),
) -> Result:
    """Estimate all that the options ask for, and write the outputs. Every rank must call it.

    `open_input` gives the table, and the options with names for any columns that came as arrays.
    """
    with ExitStack() as stack:
        clock = stack.enter_context(progress.timed())
        stack.enter_context(using_threads(options.threads, comm.size))

        with progress.stage(OPENING):
            outputs.check(options, paths, comm)  # This comes first, as a CSV file opens slowly.
            dataset, options = open_input()
            stack.enter_context(dataset)
            target = stack.enter_context(open_target(options, dataset, comm))
            files = [*dataset.files, *(target.files if target else ())]
            stack.enter_context(blaming_changes(files))
            inputs = [file.path for file in files]
            outputs.check(options, inputs, comm)
            plan = FitPlan(dataset, target, resolve_columns(options, dataset, target), comm)
            options = plan.options
            readers = {response: plan.readers(response) for response in options.responses}

        with resumable(plan, files):
            found = {response: _estimate_response(plan, own) for response, own in readers.items()}

        publication = stack.enter_context(Publication(is_guarded=True))
        with progress.stage(WRITING):
            check_unchanged(files)
            fits = {response: own.fitted for response, own in found.items()}
            done = outputs.write_completed(options, dataset, fits, caller.keeps_model, publication)
        result = assemble(plan, found, done, clock)
        if comm.is_root:
            outputs.write_result(options, result, caller.command, inputs, publication)
        publish_if_unchanged(publication, files, comm)
        if comm.is_root and caller.announce is not None:
            caller.announce(result)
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
    options, comm = plan.options, plan.comm

    # Read: profile and encode the columns, and draw the pilot sample.
    with progress.stage("reading"):
        table = read()
        check_size(table)
        grouping = find_groups(table, options)  # Too many groups are refused before any fit.
        samples = Samples(table, options.seed, growing=not options.paper)

    # Fit the nuisance functions: the outcome regression and the inverse propensity weights.
    # The default method is `nuisance.fit.fit_adaptive`.
    fit = methods.fit(table, samples, options)

    # Estimate every estimand and check the fit, in one pass over the rows.
    estimate = partial(estimate_and_check, plan, table, samples, fit, grouping, is_level)
    found = checkpoints.kept("estimating", estimate, comm)

    fitted = Fitted.of(table, samples, fit, options)
    found += describe_fit(table, fit, options)
    if options.method in SIEVE_METHODS:  # Let go of the rows, to make room for the next fit.
        table.rows = fitted.table.rows
    return ResponseResult(found, fitted, table.read_seconds)
