"""One run from end to end: prepare, read, fit, estimate and check, write."""

from __future__ import annotations

import time
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

import mpi_impute
from mpi_impute.analysis import analyse
from mpi_impute.basis.wording import describe_terms
from mpi_impute.column_spec import ColumnSpec
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table, check_size
from mpi_impute.errors import InputError
from mpi_impute.estimators.fit import EXCHANGE, Fit
from mpi_impute.imputation.fitted import Fitted
from mpi_impute.inference.estimand import PartialResult
from mpi_impute.inference.shares import as_shares
from mpi_impute.io.dataset import Dataset
from mpi_impute.nuisance import methods as recipes
from mpi_impute.options import SIEVE_METHODS, Options
from mpi_impute.outputs import Outputs
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.plan import FitPlan, Task
from mpi_impute.results.records import Candidate, Communication, Timings, Tuning
from mpi_impute.results.result import Result


@dataclass(frozen=True, slots=True)
class Call:
    options: Options
    outputs: Outputs
    comm: Communicator
    started: float  # the `time.perf_counter()` from before the input was opened


@dataclass(frozen=True, slots=True)
class _Answered:
    """One response, or one level of it."""

    found: PartialResult
    fitted: Any  # a `Fitted`, or one for each level
    read_seconds: float


def run(call: Call, dataset: Dataset, target: Dataset | None, spec: ColumnSpec) -> Result:
    """Collective."""
    opened, comm, spec = time.perf_counter(), call.comm, spec.resolved(dataset)
    _check_agreement(call.options, spec, comm)
    inputs = [*dataset.paths, *(target.paths if target else ())]
    call.outputs.check_against(inputs, comm)

    plan = FitPlan(dataset, target, spec, call.options, comm)
    tasks = {response: plan.tasks(response) for response in spec.responses}
    answers = {response: _answer(plan, own) for response, own in tasks.items()}
    reading = sum(answer.read_seconds for answer in answers.values())
    fitting = time.perf_counter() - opened - reading
    completed = call.outputs.complete(dataset, {name: own.fitted for name, own in answers.items()})

    shared = _settings(plan) | _costs(call, opened - call.started + reading, fitting)
    results = [
        Result(
            **shared,
            **answer.found.entries,
            response=name,
            warnings=[*plan.notices, *answer.found.notices, *completed.notices],
            draws=completed.summaries.get(name),
            _model=completed.model_of(name),
        )
        for name, answer in answers.items()
    ]
    several = results if len(results) > 1 else None
    result = replace(results[0], responses=several, _model=completed.model)
    call.outputs.write_result(result, inputs, comm)
    return result


def _answer(plan: FitPlan, tasks: list[Task]) -> _Answered:
    if tasks[0].level is None:
        return _fit_and_analyse(plan, tasks[0])
    parts = {task.level or "": _fit_and_analyse(plan, task) for task in tasks}
    # A level may occur only in rows that are left out.
    parts = {level: own for level, own in parts.items() if own.found.entries["complete_case_mean"]}
    return _Answered(
        as_shares({level: part.found for level, part in parts.items()}),
        {level: part.fitted for level, part in parts.items()},
        sum(part.read_seconds for part in parts.values()),
    )


def _fit_and_analyse(plan: FitPlan, task: Task) -> _Answered:
    options, table = plan.options, plan.table(task)
    check_size(table)
    samples = Samples(table, options.seed, growing=not options.paper)
    fit = recipes.fit(table, samples, options)
    found = analyse(plan, table, samples, fit, is_level=task.level is not None)
    found += PartialResult(_description(table, fit, options))
    fitted = Fitted.of(table, samples, fit, options)
    if options.method in SIEVE_METHODS:  # let go of the rows now, to make room for the next fit
        table.rows = fitted.table.rows
    return _Answered(found, fitted, table.read_seconds)


def _check_agreement(options: Options, spec: ColumnSpec, comm: Communicator) -> None:
    mine = {**asdict(options), **asdict(spec), "threads": None}
    for name, value in comm.bcast(mine).items():
        if mine[name] != value:
            raise InputError(
                f"every rank must pass the same {name}, but rank 0 has {value!r} and rank "
                f"{comm.rank} has {mine[name]!r}"
            )


def _description(table: Table, fit: Fit, options: Options) -> dict[str, Any]:
    tuning = dict(fit.tuning)
    if "candidates" in tuning:
        tuning["candidates"] = [Candidate(**candidate) for candidate in tuning["candidates"]]
    if options.method in SIEVE_METHODS:
        tuning["terms"] = describe_terms(fit.model.basis, table.inputs)
    # Version 1 of the JSON gives their count for sdi too, and wherever it was asked for.
    has_shards = options.uses_shards or options.method == "sdi" or options.shards
    return {
        "n_observed": table.n_observed,
        "shards": table.shards.count if has_shards else 1,
        "covariates": table.covariates,
        "tuning": Tuning(**tuning),
    }


def _settings(plan: FitPlan) -> dict[str, Any]:
    options, spec = plan.options, plan.spec
    columns = "weights", "cluster", "strata", "fpc", "ratio_to", "where"
    return {
        **{name: getattr(options, name) for name in ("method", "basis", "seed", "replicate_type")},
        **{name: getattr(spec, name) for name in columns},
        "version": mpi_impute.__version__,
        "paper": bool(options.paper),
        "level": float(options.level),
        "ranks": plan.comm.size,
        "by": " / ".join(spec.by) or None,
        "replicate_weights": list(spec.replicate_weights) or None,
        "target": plan.target and plan.target.record,
    }


def _costs(call: Call, reading: float, fitting: float) -> dict[str, Any]:
    """The timings are those of the rank that read longest, as the others spent that waiting."""
    comm = call.comm
    rounds, all_rounds = comm.rounds[EXCHANGE], comm.rounds.total()
    sent, all_sent = comm.allreduce(np.array([comm.bytes_sent[EXCHANGE], comm.bytes_sent.total()]))
    traffic = Communication(rounds, int(sent), all_rounds - rounds, int(all_sent - sent))
    timings = Timings(
        *comm.allreduce_by((reading, fitting, time.perf_counter() - call.started), max)
    )
    return {"communication": traffic, "timings": timings}
