"""`mpi-impute partition`: any input into balanced HDF5 partitions."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute.cli.reading import add_format_arguments
from mpi_impute.errors import InputError

if TYPE_CHECKING:
    from mpi_impute.parallel.team import Team

HELP = "copy a table into balanced HDF5 partitions, the fastest input"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="HDF5, Parquet or CSV: file, folder or glob")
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
    add("--overwrite", action="store_true", help="replace the partitions that are in DIR")
    add_format_arguments(parser)


def run(arguments: argparse.Namespace, team: Team) -> None:
    from mpi_impute.data.columns import ReadOptions
    from mpi_impute.data.partition import partition

    options = ReadOptions(
        missing=_codes_by_column(arguments.missing),
        categorical=tuple(arguments.categorical),
        encoding=arguments.encoding,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        dates=arguments.dates,
    )
    done = partition(
        arguments.inputs, arguments.out, team, options, arguments.parts, arguments.overwrite
    )
    if team.is_root:
        for notice in done.notices:
            print(f"warning: {notice.message}", file=sys.stderr, flush=True)
        files = "1 partition" if done.parts == 1 else f"{done.parts:,} partitions"
        shape = f"{done.n_rows:,} rows of {done.n_columns:,} columns"
        print(f"Wrote {shape} to {files} in {arguments.out}", flush=True)


def _codes_by_column(entries: list[str]) -> dict[str, tuple[str, ...]]:
    codes: dict[str, tuple[str, ...]] = {}
    for entry in entries:
        column, equals, value = entry.rpartition("=")
        if not equals:
            raise InputError(f"--missing needs a column here, as in --missing 'COL={entry}'.")
        codes[column] = (*codes.get(column, ()), value)
    return codes
