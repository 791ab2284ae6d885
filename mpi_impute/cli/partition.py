"""`mpi-impute partition`: any input into balanced HDF5 partitions."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute.cli.display import say, write_out
from mpi_impute.cli.flags import INPUT_HELP, add_flags, options_of, text_section
from mpi_impute.options import Command

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

HELP = "copy a table into balanced HDF5 partitions, the fastest input"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    add("--out", required=True, type=Path, metavar="DIR", help="the folder for the partitions")
    add("--parts", type=int, metavar="L", help="how many (default: one for each million rows)")
    add(
        "--numeric",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL",
        help="columns with value labels to store as numbers, such as a response on a scale",
    )
    add("--columns", nargs="+", action="extend", metavar="COL", help="copy only these, in order")
    add_flags(
        parser,
        Command.PARTITION,
        text_section(parser),
        categorical={"help": "columns of numeric codes to store as levels"},
        missing={
            "metavar": "COL=VALUE",
            "help": "a further code for missing in a column; repeatable",
        },
        overwrite={"help": "replace the partitions that are in DIR"},
    )


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.inputs import check_codes_name_columns, read_options
    from mpi_impute.io.partition import partition
    from mpi_impute.parallel.threads import using_threads
    from mpi_impute.results.summary import printable

    options = options_of(arguments, Command.PARTITION)
    check_codes_name_columns(options)
    reading = replace(read_options(options), numeric=tuple(arguments.numeric))
    choices = arguments.parts, options.overwrite, arguments.columns
    with using_threads(options.threads):
        done = partition(arguments.inputs, arguments.out, comm, reading, *choices)
    if comm.is_root:
        for notice in done.notices:
            say(printable(f"warning [{notice.code}]: {notice.message}"))
        files = "1 partition" if done.parts == 1 else f"{done.parts:,} partitions"
        shape = f"{done.n_rows:,} rows of {done.n_columns:,} columns"
        write_out(f"Wrote {shape} to {files} in {arguments.out}\n")
