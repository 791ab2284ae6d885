"""`mpi-impute estimate`."""

from __future__ import annotations

import argparse
import re
import shlex
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from mpi_impute.cli.display import say, write_out
from mpi_impute.cli.flags import INPUT_HELP, add_flags, add_sections, options_of
from mpi_impute.options import Command, Section

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator
    from mpi_impute.results.result import Result

HELP = "estimate the mean of a response with missing values"
_EXAMPLES = """\
examples:
  The mean of a column, imputed from all the others:
    mpi-impute estimate table.csv --response income

  A survey's regions compared, with a page to pass on:
    mpi-impute estimate survey.dta --response income --weights w \\
        --strata stratum --cluster psu --by region --differences --report out.html

  A large table on eight ranks, with five multiple imputations:
    mpiexec -n 8 mpi-impute estimate parts/ --response income \\
        --imputed income.parquet --draws 5
"""
_STANDARD_OUTPUT = "-"
# argparse would take -inf and -1e9 for flags.
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... --response COL [options]"
    parser.epilog = _EXAMPLES
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser._negative_number_matcher = _NEGATIVE_NUMBER
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    sections = add_sections(parser)
    sections[Section.COLUMNS].add_argument(
        "--response",
        action="append",
        required=True,
        metavar="COL",
        help="whose mean or shares to find; repeatable",
    )
    add_flags(parser, Command.ESTIMATE, sections)


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.outputs import as_json
    from mpi_impute.results.summary import summarise, warning_lines

    def announce(result: Result) -> None:
        for line in warning_lines(result):
            say(line)
        if arguments.json == _STANDARD_OUTPUT:
            write_out(as_json(result))
        else:
            write_out(summarise(result, with_warnings=False) + "\n")

    estimate(arguments, comm, announce)


def estimate(
    arguments: argparse.Namespace,
    comm: Communicator,
    announce: Callable[[Result], None] | None = None,
) -> Result:
    """Run the estimate that the parsed arguments ask for. The root passes it to `announce`."""
    from mpi_impute.pipeline import Caller, run_on_files

    options = replace(options_of(arguments, Command.ESTIMATE), responses=tuple(arguments.response))
    if options.json == _STANDARD_OUTPUT:
        options = replace(options, json=None)
    caller = Caller(shlex.join(["mpi-impute", *sys.argv[1:]]), keeps_model=False, announce=announce)
    return run_on_files(arguments.inputs, options, comm, caller)
