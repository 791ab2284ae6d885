"""The command line: parse, run one command on every rank, and exit with the right status."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from mpi_impute import __version__, progress
from mpi_impute.cli.display import say, terminal_display
from mpi_impute.errors import EstimationError, InputError

COMMANDS = "estimate", "simulate", "partition", "study"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser(words: Sequence[str] = ()) -> argparse.ArgumentParser:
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
        own.add_argument(
            "--threads",
            type=int,
            metavar="T",
            help="in each rank (default: 1 under a launcher, else all cores)",
        )
        own.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _attach_codes(words: Sequence[str]) -> list[str]:
    """Join `--missing -9.99e30` into one word, or argparse would take the code for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] == "--missing" and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main() -> NoReturn:
    from mpi_impute.parallel.launch import world

    arguments = error = None
    try:
        arguments = build_parser(sys.argv[1:]).parse_args(_attach_codes(sys.argv[1:]))
    except InputError as refusal:
        error = refusal

    from mpi_impute.parallel.team import Team

    team = Team(world())
    try:
        with team.together():
            if arguments is None:
                raise error  # type: ignore[misc]
            silent = arguments.quiet or not team.is_root
            with progress.shown_on(None if silent else terminal_display):
                arguments.run(arguments, team)
    except (InputError, EstimationError, OSError) as failure:
        if team.is_root:
            say(f"mpi-impute: error: {failure}")
        sys.exit(2 if isinstance(failure, InputError) else 1)
    sys.exit(0)
