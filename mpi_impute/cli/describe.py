"""`mpi-impute describe`: a first look at a table."""

from __future__ import annotations

import argparse
import shlex
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from mpi_impute.cli.display import say, write_out
from mpi_impute.cli.flags import INPUT_HELP, add_flags, options_of, text_section
from mpi_impute.options import Command

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator
    from mpi_impute.results.description import Description

HELP = "show what each column is taken for, what is missing, and in what patterns"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    add_flags(
        parser,
        Command.DESCRIBE,
        text_section(parser),
        missing={
            "metavar": "COL=VALUE",
            "help": "a further code for missing in a column; repeatable",
        },
        json={"help": "the description as JSON; - for standard output"},
        report={"help": "a page with a picture of the patterns"},
    )


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute import describing

    options = options_of(arguments, Command.DESCRIBE)
    prints_json = options.json == "-"
    options = replace(options, json=None) if prints_json else options

    def announce(found: Description) -> None:
        for line in found.warning_lines():
            say(line)
        write_out(describing.as_json(found) if prints_json else found.summary() + "\n")

    command = shlex.join(["mpi-impute", *sys.argv[1:]])
    describing.run(arguments.inputs, None, options, comm, command, announce)
