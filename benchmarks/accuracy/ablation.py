"""An ablation: known tables, fitted without each part of the default estimator in turn.

Bias is in the oracle's standard errors, and time is CPU time on one thread. A part is needless if
no table grows worse or slower without it. Each stage is tried on the tables that it is meant for.
StepProducts and SingleValues matter in small tables, which `--rows 20000 --seeds 3` shows.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from math import inf
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy.monte_carlo import Table, add_processes_option, print_table
from benchmarks.accuracy.trials import expected_coverage
from benchmarks.tables.families import EVERY_FAMILY, HELD_OUT
from benchmarks.tables.known import FIXED, known
from benchmarks.tables.unsupported import UNSUPPORTED
from mpi_impute import estimate
from mpi_impute.basis.network import Standardised
from mpi_impute.nuisance import bias_test, fit, learner
from mpi_impute.nuisance.search import forward, main_effects
from mpi_impute.overlap import extrapolation, guarded_model, guards
from mpi_impute.overlap.check import Overlap

# A table loses if its bias grows by this much, its time by this factor, or its coverage falls so.
WORSE, SLOWER, LESS_COVERED = 0.3, 2.0, 0.1


@dataclass(frozen=True)
class Stage:
    tables: list[str]
    rows: int
    parts: dict[str, Callable[[], AbstractContextManager]]  # Each leaves its part out.


def without_proposer(absent):
    return patch.object(forward, "PROPOSERS", [k for k in forward.PROPOSERS if k is not absent])


def with_parameters(module, **changes):
    return patch.object(module, "PARAMETERS", replace(module.PARAMETERS, **changes))


def returning(module, name, function):
    return partial(patch.object, module, name, function)


def without_overlap(table, samples, fitted, overlap, *others):
    return guards.guarded(table, samples, fitted, Overlap(), *others)


NO_INPUTS = Standardised((), np.empty(0), np.empty(0), {})
ONE_TREE = replace(learner.PARAMETERS.boosting, max_trees=1)
STAGES = {
    "search": Stage(
        FIXED,
        200_000,
        {kind.__name__: partial(without_proposer, kind) for kind in forward.PROPOSERS},
    ),
    "learner": Stage(
        ["linear", "jumps", "faint-cells", *(own for own in EVERY_FAMILY if own not in HELD_OUT)],
        20_000,
        {
            "the gate (always learn)": returning(fit, "needs_learner", lambda *_: True),
            "the learner": returning(fit, "learn", lambda *_: None),
            "the network": returning(learner, "_network_inputs", lambda *_: NO_INPUTS),
            "the trees": partial(with_parameters, learner, boosting=ONE_TREE),
            "the test's cells": partial(with_parameters, bias_test, cells=None),
            "the test's curves": partial(with_parameters, bias_test, additive=None),
            "the test's neighbours": partial(with_parameters, bias_test, neighbours=()),
            "the bias allowance": returning(fit, "allow_for_bias", lambda fitted, _: fitted),
        },
    ),
    "guards": Stage(
        list(UNSUPPORTED),
        4_000,
        {
            "extrapolation": returning(fit, "guarded", without_overlap),
            "its borders": returning(extrapolation, "with_borders", lambda region, *_: region),
            "the fence": returning(guarded_model, "fence_around", lambda *_: (-inf, inf)),
            "the bounds": returning(fit, "settled_bounds", lambda *_: (-inf, inf)),
            "response rates": returning(main_effects, "response_rate_terms", lambda *_: {}),
        },
    ),
}


class Outcome(NamedTuple):
    bias: float
    coverage: float
    seconds: float
    learnt: bool
    impossible: bool  # whether a response that is never negative got a negative imputation


@cache
def load_kernels() -> None:
    estimate(*known("forest", 20_000)[:2], threads=1)


def trial(name: str, seed: int, stage: str, rows: int, omitted: list[str]) -> list[Outcome]:
    """Fit one table in full, and then without each part."""
    load_kernels()
    X, y, oracle, std_error, keywords = known(name, rows, seed)
    outcomes = []
    for without in [nullcontext, *(STAGES[stage].parts[part] for part in omitted)]:
        start = time.process_time()
        with without():
            result = estimate(X, y, threads=1, **keywords)
        seconds, bias = time.process_time() - start, abs(result.estimate - oracle) / std_error
        covered = expected_coverage(bias, result.std_error / std_error)
        learnt = "learnt" in " ".join(result.tuning.terms)
        impossible = np.nanmin(y) >= 0 and result.predict(X).min() < 0
        outcomes.append(Outcome(bias, covered, seconds, learnt, impossible))
    return outcomes


def ablate(pool: Executor, stage: str, options: argparse.Namespace) -> Table:
    own = STAGES[stage]
    names = [name for name in own.tables if name in (options.designs or own.tables)]
    omitted = [part for part in own.parts if part in (options.parts or own.parts)]
    if not names or not omitted:
        return
    run = partial(trial, stage=stage, rows=options.rows or own.rows, omitted=omitted)
    trials = list(pool.map(run, *zip(*product(names, range(options.seeds)), strict=True)))
    means = np.reshape(trials, (len(names), options.seeds, len(omitted) + 1, -1)).mean(axis=1)
    bias, covered, seconds, learnt, impossible = means.T

    yield ["Without", "Mean absolute bias", "Coverage", "CPU time", "Learns", "Tables that lose"]
    for k, absent in enumerate(["nothing", *omitted]):
        losses = [
            (bias[k] > bias[0] + WORSE, "bias"),
            (covered[k] < covered[0] - LESS_COVERED, "coverage"),
            (seconds[k] > SLOWER * seconds[0], "time"),
            (impossible[k] > impossible[0], "impossible values"),
        ]
        losers = [
            f"{what}: {', '.join(np.compress(loses, names))}"
            for loses, what in losses
            if any(loses)
        ]
        figures = f"{bias[k].mean():.2f}", f"{covered[k].mean():.0%}", f"{seconds[k].sum():.1f} s"
        yield [absent, *figures, f"{learnt[k].mean():.0%}", "; ".join(losers)]


def main(parser: argparse.ArgumentParser) -> int:
    parts = [part for stage in STAGES.values() for part in stage.parts]
    tables = sorted({name for stage in STAGES.values() for name in stage.tables})
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=list(STAGES))
    parser.add_argument("--parts", nargs="+", choices=parts, metavar="PART")
    parser.add_argument("--designs", nargs="+", choices=tables, metavar="NAME")
    parser.add_argument("--rows", type=int, help="default: what suits each stage")
    parser.add_argument("--seeds", type=int, default=2)
    add_processes_option(parser)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        return max(print_table(ablate(pool, stage, options)) for stage in options.stages)
