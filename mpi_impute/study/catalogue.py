"""The studies by name: which experiments each needs, and how it is reported."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from mpi_impute.io.writers import write_table
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.study import simulations, timed
from mpi_impute.study.checkpoints import Checkpoints
from mpi_impute.study.movielens import experiments as movielens
from mpi_impute.study.movielens.users import read_users
from mpi_impute.study.reports.bias import bias_report
from mpi_impute.study.reports.movielens import movielens_report
from mpi_impute.study.reports.report import Report
from mpi_impute.study.reports.timing import timing_report
from mpi_impute.study.reports.tuning import tuning_report
from mpi_impute.study.runner import load_finished, run_experiments
from mpi_impute.study.settings import Experiment, Results, Settings


@dataclass(frozen=True, slots=True)
class Study:
    experiments: list[Experiment]
    report: Callable[[Results, Settings], Report]


def _bias_study(experiment: Experiment, default: Experiment) -> Study:
    return Study([experiment, default], partial(bias_report, experiment.name))


SIMULATED = {
    "kernel": _bias_study(simulations.KERNEL, simulations.DEFAULT),
    "sieve": _bias_study(simulations.SIEVE, simulations.DEFAULT),
    "propensity": _bias_study(simulations.PROPENSITY, simulations.DEFAULT_PROPENSITY),
    "tuning": Study([simulations.TUNING, timed.TUNING_TIMES], tuning_report),
    "timing": Study([timed.TIMING, timed.TIMING_LARGE], timing_report),
}


@dataclass(frozen=True, slots=True)
class Job:
    """One run of `study`. Every rank must call a method, which yields the root's written files."""

    out: Path
    settings: Settings
    replicates: int
    comm: Communicator
    threads: int

    def simulate(self, name: str) -> Iterator[Path]:
        """Run the study of that name, or `all`."""
        return self._run(list(SIMULATED.values()) if name == "all" else [SIMULATED[name]])

    def movielens(self, folder: Path) -> Iterator[Path]:
        users = self.comm.on_root(read_users, folder)
        study = Study(movielens.experiments(users.sample), partial(movielens_report, users))
        settings = replace(self.settings, data=users.fingerprint)
        yield from replace(self, settings=settings)._run([study])
        if self.comm.is_root:
            table = {"userId": users.ids, **users.covariates, "rating": users.rating}
            path = self.out / "movielens_users.h5"
            write_table(path, [table], len(users.ids))
            yield path

    def _run(self, studies: list[Study]) -> Iterator[Path]:
        checkpoints = Checkpoints(self.out / "checkpoints", self.settings)
        if self.comm.is_root:
            for study in studies:  # An unusable checkpoint is refused before any work is done.
                load_finished(study.experiments, self.replicates, checkpoints)
        for study in studies:
            results = run_experiments(
                study.experiments, self.replicates, checkpoints, self.comm, self.threads
            )
            if self.comm.is_root:
                yield from study.report(results, self.settings).write(self.out)
