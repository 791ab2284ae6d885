"""The whole command on a small file, against the imports that it cannot do without."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Finding, estimate, interleaved, python, ratio, report, simulate

ROWS, REPEATS = 5_000, 11
FLOOR = """
import numpy, scipy.linalg, numba, h5py, mpi4py.MPI

@numba.njit(cache=True)
def successor(n):
    return n + 1

successor(1)
"""


def findings() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = simulate(folder / "table.h5", ROWS)
        (floor := folder / "floor.py").write_text(FLOOR)
        runs = (lambda: estimate(table).seconds), (lambda: python(floor).seconds)
        interleaved(1, *runs)  # fills both caches
        what = f"Whole command on {ROWS:,} rows / imports and one cached function"
        yield ratio(what, *interleaved(REPEATS, *runs), at_most=1.4)

        for method in "sdi", "kdi":
            first = estimate(table, "--method", method, NUMBA_CACHE_DIR=str(folder / method))
            yield Finding(f"First run of `{method}`, compiling", first.seconds, " s", at_most=30)


def main(parser: argparse.ArgumentParser) -> int:
    parser.parse_args()
    return report(findings())
