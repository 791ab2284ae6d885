"""`mpi-impute study`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute.cli.display import say, write_out
from mpi_impute.cli.flags import add_flags
from mpi_impute.errors import InputError
from mpi_impute.options import Command, parse_options

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

HELP = "reproduce the paper's simulations and its MovieLens analysis"
NAMES = "kernel", "sieve", "propensity", "tuning", "timing", "movielens", "all"
_QUICK_REPLICATES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", choices=NAMES, metavar="NAME", help=f"{', '.join(NAMES)} (all but movielens)")
    add(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help="for tables, plots and checkpoints; the same command resumes a study there",
    )
    add(
        "--replicates",
        type=int,
        metavar="R",
        help=f"default: 200, or {_QUICK_REPLICATES} with --quick; timings take 3 at most",
    )
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--quick", action="store_true", help="a small trial: fewer rows, shards and replicates")
    add("--data", type=Path, metavar="DIR", help="for movielens: the unzipped ml-25m folder")
    add_flags(parser, Command.STUDY)


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.io.writers import check_output
    from mpi_impute.parallel.threads import threads_for
    from mpi_impute.study import published
    from mpi_impute.study.catalogue import Job
    from mpi_impute.study.reports.report import can_draw
    from mpi_impute.study.settings import MAX_REPLICATES, Settings

    parse_options({"seed": arguments.seed})
    replicates = arguments.replicates
    if replicates is None:
        replicates = _QUICK_REPLICATES if arguments.quick else published.REPLICATES
    if not 1 <= replicates <= MAX_REPLICATES:
        raise InputError(f"--replicates must be from 1 to {MAX_REPLICATES:,}, not {replicates}")
    if arguments.name == "movielens" and arguments.data is None:
        raise InputError("movielens needs --data DIR, the unzipped ml-25m folder from GroupLens")
    if arguments.name != "movielens" and arguments.data is not None:
        raise InputError(f"--data is for the study movielens, not {arguments.name}")
    if comm.is_root:
        check_output(arguments.out, overwrite=True, folder=True)
        if not can_draw():
            say('warning: no plots without Matplotlib; pip install ".[plot]" and run this again')

    settings = Settings.quick(arguments.seed) if arguments.quick else Settings(arguments.seed)
    threads = threads_for(arguments.threads)
    job = Job(arguments.out, settings, replicates, comm, threads)
    for path in job.movielens(arguments.data) if arguments.data else job.simulate(arguments.name):
        write_out(f"Wrote {path}\n")
