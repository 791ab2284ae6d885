"""Building the paper's basis and its sums on one core, against `dsyrk` on a ready matrix."""

import argparse
from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dsyrk

from benchmarks.measure import Finding, Timed, interleaved, ratio, report, require
from mpi_impute.basis.atoms import Atom
from mpi_impute.basis.features import Features
from mpi_impute.basis.fixed import Variables
from mpi_impute.basis.normal_equations import block_sums
from mpi_impute.estimators import paper
from mpi_impute.parallel.threads import using_threads
from mpi_impute.simulation import DESIGNS
from mpi_impute.table.blocks import Block

DIM, BLOCK_ROWS = 15, 32_768


def findings(rows: int, repeats: int) -> Iterator[Finding]:
    draw = DESIGNS["nonlinear"].draw(rows, dim=DIM)
    variables = Variables(Features(np.zeros(DIM), np.ones(DIM)), tuple(map(Atom, range(DIM))))
    basis = variables.monomials(paper.monomial_count(paper.sieve_constant(DIM), rows, DIM))
    blocks = Block(np.arange(rows), draw.x, draw.y, np.ones(rows)).split(BLOCK_ROWS)
    observed = draw.x[:, draw.observed]
    ready = np.array(
        [observed[[atom.feature for atom in term]].prod(axis=0) for term in basis.terms]
    )
    by_rows = np.asfortranarray(ready)

    ours = Timed(lambda: sum(block_sums(basis, block, 0.0) for block in blocks))
    layouts = Timed(lambda: dsyrk(1.0, by_rows)), Timed(lambda: dsyrk(1.0, ready.T, trans=True))
    with using_threads(1):
        ours()
        our_times, *bare = interleaved(repeats, ours, *layouts)
    difference = np.triu(ours.answer[:-2]) - layouts[0].answer
    require(np.abs(difference).max() < 1e-10 * layouts[0].answer.max(), "the Gram matrices differ")
    what = f"Basis and Gram matrix / bare `dsyrk`, K = {len(basis)}"
    yield ratio(what, our_times, min(bare, key=np.median), at_most=1.4)


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=9)
    return report(findings(**vars(parser.parse_args())))
