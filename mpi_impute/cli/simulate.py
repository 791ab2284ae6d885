"""`mpi-impute simulate`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute import progress
from mpi_impute.cli.display import write_out
from mpi_impute.cli.flags import add_flags
from mpi_impute.errors import InputError
from mpi_impute.options import Command

if TYPE_CHECKING:
    from mpi_impute.arrays import Floats
    from mpi_impute.parallel.communicator import Communicator

HELP = "write a simulated table whose true mean is known"
_DESIGN_NAMES = "linear, nonlinear, polynomial-propensity, kang-schafer, skewed, jumps or oblique"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="an HDF5 file, or with --parts a folder")
    add("--design", required=True, metavar="NAME", help=_DESIGN_NAMES)
    add("--rows", required=True, type=int, metavar="N")
    add("--dim", type=int, metavar="D", help="covariates, for the first three designs (default: 5)")
    add("--seed", type=int, default=0, metavar="S", help="the rows depend on it alone (default: 0)")
    add("--parts", type=int, metavar="L", help="write this many partitions")
    add("--overwrite", action="store_true", help="replace an existing table")
    add_flags(parser, Command.SIMULATE)


def run(arguments: argparse.Namespace, comm: Communicator) -> None:
    from mpi_impute.io import writers
    from mpi_impute.io.column_type import NUMBERS
    from mpi_impute.parallel.threads import ordered_map, using_threads
    from mpi_impute.simulation import DESIGNS
    from mpi_impute.table.roles import MAX_COVARIATES

    out, n_rows, parts = arguments.out, arguments.rows, arguments.parts
    if arguments.design not in DESIGNS:
        raise InputError(f"--design must be {_DESIGN_NAMES}, not {arguments.design!r}")
    if n_rows < 1:
        raise InputError("--rows must be at least 1")
    if arguments.seed < 0:
        raise InputError("--seed cannot be negative")
    design = DESIGNS[arguments.design]
    dim = design.check_dim(arguments.dim)
    if dim > MAX_COVARIATES:
        raise InputError(f"--dim {dim} is more than the limit of {MAX_COVARIATES:,} covariates")
    types = dict.fromkeys([*(f"x{j + 1}" for j in range(dim)), "y"], NUMBERS)
    if parts is None:
        comm.on_root(lambda: writers.check_output(out, overwrite=arguments.overwrite))
    if comm.is_root and out.suffix.lower() not in (".csv", ".parquet"):
        writers.check_room(out, 8 * n_rows * len(types))

    def draw(rows: range) -> dict[str, Floats]:
        drawn = design.draw(len(rows), arguments.seed, dim, rows.start)
        return dict(zip(types, [*drawn.x, drawn.y], strict=True))

    def blocks() -> Iterator[dict[str, Floats]]:
        with progress.task("writing", n_rows) as advance:
            for block in ordered_map(draw, writers.block_ranges(range(n_rows), len(types))):
                yield block
                advance(len(block["y"]))

    with using_threads(arguments.threads):
        if parts is not None:
            writers.write_partitions(
                out, comm, n_rows, parts, types, draw, arguments.overwrite, mapper=ordered_map
            )
        elif comm.is_root:
            writers.write_table(out, blocks(), n_rows, overwrite=arguments.overwrite)
    if comm.is_root:
        write_out(f"Wrote {n_rows:,} rows to {out}; y has the true mean {design.mean:.7g}\n")
