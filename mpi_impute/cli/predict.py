"""`mpi-impute predict`: a saved model's fitted means at the rows of any table."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute.cli.display import say, write_out
from mpi_impute.cli.flags import add_flags, options_of, text_section
from mpi_impute.options import Command

if TYPE_CHECKING:
    from mpi_impute.parallel.communicator import Communicator

HELP = "write a saved model's fitted mean for each row of a table"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a file that --save-model wrote")
    add("inputs", nargs="+", metavar="INPUT", help="a table with the model's covariates")
    add("--out", required=True, metavar="OUT", help=".h5, .parquet or .csv; or DIR/ for a folder")
    add_flags(
        parser,
        Command.PREDICT,
        text_section(parser),
        keep_columns={"help": "add the input's columns to it"},
        missing={
            "metavar": "COL=VALUE",
            "help": "a code for missing, beside those that the fit was given; repeatable",
        },
        overwrite={"help": "let OUT replace a file"},
    )


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.imputation.predicted_table import write_predictions
    from mpi_impute.inputs import check_codes_name_columns, read_options
    from mpi_impute.parallel.threads import using_threads
    from mpi_impute.results.summary import printable

    options = options_of(arguments, Command.PREDICT)
    check_codes_name_columns(options)
    with using_threads(options.threads):
        n_rows, notices = write_predictions(
            arguments.model,
            arguments.inputs,
            arguments.out,
            comm,
            read_options(options),
            keep_columns=options.keep_columns,
            overwrite=options.overwrite,
        )
    if comm.is_root:
        for notice in notices:
            say(printable(f"warning [{notice.code}]: {notice.message}"))
        write_out(printable(f"Wrote predictions for {n_rows:,} rows to {arguments.out}") + "\n")
