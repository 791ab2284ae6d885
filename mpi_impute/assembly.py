"""Putting the `Result` together from the estimates, the settings and the costs of a run."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import mpi_impute
from mpi_impute.basis.wording import describe_terms
from mpi_impute.encoding.table import Table
from mpi_impute.estimators.fit import EXCHANGE, Fit
from mpi_impute.inference.estimand import PartialResult
from mpi_impute.inference.shares import as_shares
from mpi_impute.options import OPTIONS, SIEVE_METHODS, Options
from mpi_impute.outputs import Completed
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.plan import FitPlan
from mpi_impute.progress import Clock
from mpi_impute.results.records import Candidate, Communication, Stage, Timings, Tuning
from mpi_impute.results.result import Result

OPENING, WRITING = "opening the input", "writing"  # These two stages are no part of the fit.


@dataclass(frozen=True, slots=True)
class ResponseResult:
    """What was found for one response, or for one level of it."""

    found: PartialResult
    fitted: Any  # A `Fitted`, or a mapping with one for each level.
    read_seconds: float


def of_levels(levels: Mapping[str, ResponseResult]) -> ResponseResult:
    """Combine the means of the levels' 0/1 columns into the shares of one response."""
    # A level may occur only in rows that are left out.
    present = {
        level: own for level, own in levels.items() if own.found.entries["complete_case_mean"]
    }
    return ResponseResult(
        as_shares({level: own.found for level, own in present.items()}),
        {level: own.fitted for level, own in present.items()},
        sum(own.read_seconds for own in present.values()),
    )


def describe_fit(table: Table, fit: Fit, options: Options) -> PartialResult:
    """The result's entries on what was fitted, and to which rows."""
    tuning = dict(fit.tuning)
    if "candidates" in tuning:
        tuning["candidates"] = [Candidate(**candidate) for candidate in tuning["candidates"]]
    if options.method in SIEVE_METHODS:
        tuning["terms"] = describe_terms(fit.model.basis, table.inputs)
    # Version 1 of the JSON gives the count of shards for sdi too, and wherever it was asked for.
    has_shards = options.uses_shards or options.method == "sdi" or options.shards
    return PartialResult(
        {
            "n_observed": table.n_observed,
            "shards": table.shards.count if has_shards else 1,
            "covariates": table.covariates,
            "tuning": Tuning(**tuning),
        }
    )


def assemble(
    plan: FitPlan,
    responses: Mapping[str, ResponseResult],
    completed: Completed,
    clock: Clock,
) -> Result:
    """The result of the first response, which holds those of all if there are several.

    Every rank must call it.
    """
    treatment = plan.options.treatment
    shared = _settings(plan)
    shared["communication"] = _communication(plan.comm)
    shared["timings"] = _timings(
        clock, sum(own.read_seconds for own in responses.values()), plan.comm
    )
    results = [
        Result(
            **shared,
            **own.found.entries,
            response=name,
            warnings=[*plan.notices, *own.found.notices, *completed.notices],
            draws=completed.summaries.get(name),
            _model=completed.model_of(name),
            _group_orders=[plan.types[column].order for column in plan.options.by],
            _level_order=plan.types[name].order,
            _arm_order=plan.types[treatment].order if treatment else (),
        )
        for name, own in responses.items()
    ]
    several = results if len(results) > 1 else None
    return replace(results[0], responses=several, _model=completed.model)


def _settings(plan: FitPlan) -> dict[str, Any]:
    options = plan.options
    return {
        **{keyword: getattr(options, keyword) for keyword, own in OPTIONS.items() if own.is_echoed},
        "version": mpi_impute.__version__,
        "ranks": plan.comm.size,
        "by": " / ".join(options.by) or None,
        "replicate_weights": list(options.replicate_weights) or None,
        "target": plan.target and plan.target.record,
    }


def _communication(comm: Communicator) -> Communication:
    """The estimator's own exchange, as the paper counts it, and all other traffic."""
    rounds, all_rounds = comm.rounds[EXCHANGE], comm.rounds.total()
    sent, all_sent = comm.allreduce(np.array([comm.bytes_sent[EXCHANGE], comm.bytes_sent.total()]))
    return Communication(rounds, int(sent), all_rounds - rounds, int(all_sent - sent))


def _timings(clock: Clock, read_seconds: float, comm: Communicator) -> Timings:
    """`read_seconds` is the time that this rank spent reading rows while it fitted."""
    total = time.perf_counter() - clock.started
    reading = clock.seconds.get(OPENING, 0.0) + read_seconds
    fitting = total - reading - clock.seconds.get(WRITING, 0.0)
    by_stage = {name: (seconds, clock.waiting[name]) for name, seconds in clock.seconds.items()}
    overall, by_stage = comm.allreduce_by(((reading, fitting, total), by_stage), _combined)
    stages = [
        Stage(name, seconds, min(waiting / comm.size / seconds, 1.0) if seconds else 0.0)
        for name, (seconds, waiting) in by_stage.items()
    ]
    return Timings(*overall, stages)


_Times = tuple[tuple[float, float, float], dict[str, tuple[float, float]]]


def _combined(left: _Times, right: _Times) -> _Times:
    """Take each stage's longest time and its total waiting.

    The overall times are those of the rank that read longest, as the others spent that waiting.
    """
    stages = dict(left[1])
    for name, (seconds, waiting) in right[1].items():
        other_seconds, other_waiting = stages.get(name, (0.0, 0.0))
        stages[name] = max(seconds, other_seconds), waiting + other_waiting
    return max(left[0], right[0]), stages
