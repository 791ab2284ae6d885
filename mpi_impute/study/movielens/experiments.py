"""The estimators that the paper tries on the ratings."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mpi_impute.estimators.paper import CANDIDATES
from mpi_impute.study.estimators.sample import Sample
from mpi_impute.study.settings import Experiment, Outcome, Settings
from mpi_impute.study.timed import REPEATS, Bench

NAME = "movielens"
# Each distributed method, its classical benchmark, and the paper's c for the two.
FAMILIES = ("kdi", "kernel", 1.3), ("sdi", "sieve", 0.9)


def experiments(sample: Sample) -> list[Experiment]:
    def timed(part: str, work: Callable[[Bench, Settings], list[Outcome]]) -> Experiment:
        def run(settings: Settings, seed: int) -> list[Outcome]:
            return work(Bench(NAME, sample, seed), settings)

        return Experiment(f"{NAME}-{part}", run, REPEATS, is_timed=True)

    return [
        timed("default", _baselines),
        *(timed(family[1], partial(_over_shards, *family)) for family in FAMILIES),
        timed("tuning", _over_c),
    ]


def _baselines(bench: Bench, settings: Settings) -> list[Outcome]:
    mean = float(np.nanmean(bench.sample.y))
    return [Outcome(NAME, bench.sample.dim, "complete-cases", estimate=mean), bench.default()]


def _over_shards(
    method: str, classical: str, c: float, bench: Bench, settings: Settings
) -> list[Outcome]:
    single = [bench.run(f"{classical}-sgm", shards, c) for shards in settings.shards]
    return [*bench.sweep(method, classical, settings, c), *single]


def _over_c(bench: Bench, settings: Settings) -> list[Outcome]:
    records = []
    for method, _, _ in FAMILIES:
        records += [bench.run(method, settings.tuning_shards, c) for c in CANDIDATES]
        records.append(bench.run(f"{method}-dwcv", settings.tuning_shards, None))
    return records
