"""The command line: parse, run one command on every rank, and exit with the right status."""

from __future__ import annotations

import argparse
import errno
import gc
import io
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from mpi_impute import __version__, progress
from mpi_impute.cli import display, ending
from mpi_impute.errors import InputError
from mpi_impute.options import Command
from mpi_impute.parallel import launch, threads
from mpi_impute.parallel.memory import blaming_the_cap

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

COMMANDS = [str(command.name).lower() for command in Command]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        """Help and the version come from one rank, and need no MPI."""
        started_by = launch.launcher()
        if started_by is None or started_by.rank == 0:
            super()._print_message(message, file)


def build_parser(words: Sequence[str] = ()) -> argparse.ArgumentParser:
    """The parser of all commands, or of the one that `words` begin with, which loads less."""
    parser = _Parser(
        prog="mpi-impute",
        description="The mean of an often missing response. Run alone, or under mpiexec or srun.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mpi-impute {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in [word for word in words[:1] if word in COMMANDS] or COMMANDS:
        command = import_module(f"mpi_impute.cli.{name}")
        own = commands.add_parser(
            name, help=command.HELP, description=command.HELP, allow_abbrev=False
        )
        own.set_defaults(run=command.run)
        command.add_arguments(own)
    return parser


def main() -> NoReturn:
    has_stdout = _fill_closed_streams()
    ending.end_on_signals()
    gc.set_threshold(100_000)  # Importing makes many objects and no garbage.
    # Where colorama is installed, a Numba that has compiled ends by writing a colour code to any
    # terminal. Open MPI gives each rank one, so the code would land in a redirected `--json -`.
    os.environ["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):  # An ASCII locale must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parse(sys.argv[1:])
    asked = None if isinstance(arguments, InputError) else arguments.threads
    threads.limit_libraries(threads.threads_for(asked))
    try:
        mpi_comm = launch.world()
    except launch.LaunchError as error:
        launch.unlink_shared_memory()
        ending.refuse_launch(error)

    from mpi_impute.parallel.communicator import Communicator

    comm = Communicator(mpi_comm, give_up=ending.give_up)
    if mpi_comm is not None:
        launch.unlink_shared_memory()
    try:
        with _watching(mpi_comm), ending.deferring_to(comm), comm.together():
            if isinstance(arguments, InputError):
                raise arguments
            if comm.is_root and not has_stdout:
                cause = "it is closed; to discard the result, send it to /dev/null"
                raise OSError(errno.EBADF, cause, "standard output")
            with blaming_the_cap():
                _run(arguments, comm)
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        ending.fail(comm.origin(error), comm.size, speaks=comm.is_root)
    ending.finish(0)


def _fill_closed_streams() -> bool:
    """Open /dev/null in place of each closed standard stream. Returns whether stdout was open.

    Otherwise the next file that is opened would take its number, and be printed to.
    """
    has_stdout = sys.stdout is not None
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:
            setattr(sys, name, Path(os.devnull).open(mode))  # noqa: SIM115
    return has_stdout


def _parse(words: Sequence[str]) -> argparse.Namespace | InputError:
    """The arguments, or their refusal, which waits until the ranks agree on who reports it."""
    try:
        return build_parser(words).parse_args(_attach_codes(words))
    except InputError as refusal:
        return refusal


def _run(arguments: argparse.Namespace, comm: Communicator) -> None:
    # Progress is one rank's own, so it must come from a rank that holds rows.
    narrator = 1 if getattr(arguments, "dedicated_root", False) and comm.size > 1 else 0
    narrates = comm.rank == narrator and not arguments.quiet
    if narrates:
        display.announce_compiling()
    with progress.shown_on(display.Progress() if narrates else None):
        arguments.run(arguments, comm)
    sys.stdout.flush()


def _watching(mpi_comm: Any) -> AbstractContextManager[None]:
    """Watch for the death of a rank under srun, which would leave the others waiting."""
    started_by = launch.launcher()
    if mpi_comm is None or started_by is None or started_by.name != launch.SRUN:
        return nullcontext()
    from mpi_impute.parallel.watch import watching_neighbour

    return watching_neighbour(mpi_comm, ending.report_dead_rank)


def _attach_codes(words: Sequence[str]) -> list[str]:
    """Join `--missing -9.99e30` into one word, or argparse would take the code for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] == "--missing" and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
