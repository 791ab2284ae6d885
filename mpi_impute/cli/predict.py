"""`mpi-impute predict`: a saved model's fitted means at the rows of any table."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute.cli.display import say
from mpi_impute.cli.reading import add_format_arguments, threads_of
from mpi_impute.errors import InputError

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

HELP = "write a saved model's fitted mean for each row of a table"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a file that --save-model wrote")
    add("inputs", nargs="+", metavar="INPUT", help="a table with the model's covariates")
    add("--out", required=True, type=Path, metavar="OUT", help=".h5, .parquet or .csv")
    add("--keep-columns", action="store_true", help="add the input's columns to it")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="COL=VALUE",
        help="a code for missing, beside those that the fit was given; repeatable",
    )
    add("--overwrite", action="store_true", help="let OUT replace a file")
    add_format_arguments(parser)


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.imputation.predicted_table import write_predictions
    from mpi_impute.io.columns import ReadOptions, codes_by_column
    from mpi_impute.results.summary import printable

    codes = codes_by_column(arguments.missing)
    if "" in codes:
        raise InputError(f"--missing needs a column here, as in --missing 'COL={codes[''][0]}'")
    formats = {
        key: getattr(arguments, key) for key in ("encoding", "delimiter", "decimal", "dates")
    }
    with threads_of(arguments):
        n_rows, notices = write_predictions(
            arguments.model,
            arguments.inputs,
            arguments.out,
            comm,
            ReadOptions(codes, **formats),
            keep_columns=arguments.keep_columns,
            overwrite=arguments.overwrite,
        )
    if comm.is_root:
        for notice in notices:
            say(printable(f"warning [{notice.code}]: {notice.message}"))
        print(printable(f"Wrote predictions for {n_rows:,} rows to {arguments.out}"), flush=True)
