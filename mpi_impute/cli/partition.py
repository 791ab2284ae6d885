"""`mpi-impute partition`: any input into balanced HDF5 partitions."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute.cli.display import say
from mpi_impute.cli.reading import INPUT_HELP, add_format_arguments, threads_of
from mpi_impute.errors import InputError

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

HELP = "copy a table into balanced HDF5 partitions, the fastest input"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    add("--out", required=True, type=Path, metavar="DIR", help="the folder for the partitions")
    add("--parts", type=int, metavar="L", help="how many (default: one for each million rows)")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="COL=VALUE",
        help="a further code for missing in a column; repeatable",
    )
    add(
        "--categorical",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL",
        help="columns of numeric codes to store as levels",
    )
    add(
        "--numeric",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL",
        help="columns with value labels to store as numbers, such as a response on a scale",
    )
    add("--columns", nargs="+", action="extend", metavar="COL", help="copy only these, in order")
    add("--overwrite", action="store_true", help="replace the partitions that are in DIR")
    add_format_arguments(parser)


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.io.columns import ReadOptions, codes_by_column
    from mpi_impute.io.partition import partition
    from mpi_impute.results.summary import printable

    codes = codes_by_column(arguments.missing)
    if "" in codes:
        raise InputError(f"--missing needs a column here, as in --missing 'COL={codes[''][0]}'")
    options = ReadOptions(
        missing=codes,
        categorical=tuple(arguments.categorical),
        numeric=tuple(arguments.numeric),
        encoding=arguments.encoding,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        dates=arguments.dates,
    )
    choices = arguments.parts, arguments.overwrite, arguments.columns
    with threads_of(arguments):
        done = partition(arguments.inputs, arguments.out, comm, options, *choices)
    if comm.is_root:
        for notice in done.notices:
            say(printable(f"warning [{notice.code}]: {notice.message}"))
        files = "1 partition" if done.parts == 1 else f"{done.parts:,} partitions"
        shape = f"{done.n_rows:,} rows of {done.n_columns:,} columns"
        print(f"Wrote {shape} to {files} in {arguments.out}", flush=True)
