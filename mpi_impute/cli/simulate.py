"""`mpi-impute simulate`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_impute import progress
from mpi_impute.errors import InputError

if TYPE_CHECKING:
    from mpi_impute.data.columns import Column
    from mpi_impute.parallel.team import Team

HELP = "write a simulated table whose true mean is known"
_DESIGN_NAMES = "linear, nonlinear, polynomial-propensity, kang-schafer, skewed, jumps or oblique"
_BLOCK_ROWS = 2**16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="an HDF5 file, or with --parts a folder")
    add("--design", required=True, metavar="NAME", help=_DESIGN_NAMES)
    add("--rows", required=True, type=int, metavar="N")
    add("--dim", type=int, metavar="D", help="covariates, for the first three designs (default: 5)")
    add("--seed", type=int, default=0, metavar="S", help="the rows depend on it alone (default: 0)")
    add("--parts", type=int, metavar="L", help="write this many partitions")
    add("--overwrite", action="store_true", help="replace an existing table")


def run(arguments: argparse.Namespace, team: Team) -> None:
    from mpi_impute.data import writers
    from mpi_impute.data.columns import Kind
    from mpi_impute.data.designs import DESIGNS

    out, n_rows = arguments.out, arguments.rows
    if arguments.design not in DESIGNS:
        raise InputError(f"--design must be {_DESIGN_NAMES}, not {arguments.design!r}")
    if n_rows < 1 or arguments.seed < 0:
        raise InputError("--rows must be at least 1" if n_rows < 1 else "--seed cannot be negative")
    design = DESIGNS[arguments.design]
    dim = design.check_dim(arguments.dim)
    names = [*(f"x{j + 1}" for j in range(dim)), "y"]

    def read(start: int, stop: int) -> dict[str, Column]:
        draw = design.draw(stop - start, arguments.seed, dim, start)
        return dict(zip(names, [*draw.x, draw.y], strict=True))

    def blocks() -> Iterator[dict[str, Column]]:
        with progress.task("simulating", n_rows) as advance:
            for start in range(0, n_rows, _BLOCK_ROWS):
                yield read(start, min(start + _BLOCK_ROWS, n_rows))
                advance(_BLOCK_ROWS)

    if arguments.parts is not None:
        kinds = dict.fromkeys(names, Kind.NUMBER)
        writers.write_partitions(
            out, team, n_rows, arguments.parts, kinds, read, arguments.overwrite
        )
    elif team.is_root:
        writers.check_output(out, overwrite=arguments.overwrite)
        writers.write_table(out, blocks())
    if team.is_root:
        print(
            f"Wrote {n_rows:,} rows to {out}; the true mean of y is {design.mean:.10g}", flush=True
        )
