"""Distributing the unfinished replicates over the ranks and their threads."""

from __future__ import annotations

from collections.abc import Sequence

from mpi_impute import progress
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.threads import ordered_map, using_threads
from mpi_impute.study.checkpoints import Checkpoints
from mpi_impute.study.settings import Experiment, Outcome, Results

Unit = tuple[str, int]  # an experiment's name, and a replicate


def run_experiments(
    experiments: Sequence[Experiment],
    replicates: int,
    checkpoints: Checkpoints,
    comm: Communicator,
    threads: int = 1,
) -> Results:
    """Run the replicates that have no checkpoint, and return all of them on the root.

    Every rank must call it.
    """
    units = _units(experiments, replicates)
    done = load_finished(experiments, replicates, checkpoints) if comm.is_root else {}
    mine = comm.bcast([unit for unit in units if unit not in done])[comm.rank :: comm.size]

    new: dict[Unit, list[Outcome]] = {}
    for experiment in experiments:
        own = [replicate for name, replicate in mine if name == experiment.name]
        with using_threads(1 if experiment.is_timed else threads):
            new |= _run(experiment, own, checkpoints, comm)
    for theirs in comm.gather(new):
        done |= theirs
    results = Results()
    for name, replicate in units if comm.is_root else ():
        results.setdefault(name, []).append(done[name, replicate])
    return results


def load_finished(
    experiments: Sequence[Experiment], replicates: int, checkpoints: Checkpoints
) -> dict[Unit, list[Outcome]]:
    units = _units(experiments, replicates)
    return {unit: saved for unit in units if (saved := checkpoints.load(*unit))}


def _units(experiments: Sequence[Experiment], replicates: int) -> list[Unit]:
    return [(e.name, k) for e in experiments for k in range(min(replicates, e.max_replicates))]


def _run(
    experiment: Experiment, replicates: list[int], checkpoints: Checkpoints, comm: Communicator
) -> dict[Unit, list[Outcome]]:
    def run_and_save(replicate: int) -> list[Outcome]:
        settings = checkpoints.settings
        records = experiment.run(settings, settings.seed_of(replicate))
        checkpoints.save(experiment.name, replicate, records)
        return records

    finished = {}
    with progress.task(f"{experiment.name} replicates", len(replicates)) as advance:
        for replicate, records in zip(
            replicates, ordered_map(run_and_save, replicates), strict=True
        ):
            finished[experiment.name, replicate] = records
            comm.poll()
            advance(1)
    return finished
