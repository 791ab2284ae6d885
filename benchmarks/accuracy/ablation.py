"""An ablation of the search: the seven and the awkward designs, fitted without each proposer.

Bias is in the oracle's standard errors, and time is CPU time on one thread. A proposer is needless
if no design grows worse or slower without it. StepProducts and SingleValues matter in small tables,
which `--rows 20000 --seeds 3` shows.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np

from benchmarks.accuracy.monte_carlo import add_processes_option
from benchmarks.tables.known import FIXED, known
from mpi_impute import estimate
from mpi_impute.nuisance.search import forward

PROPOSERS = {kind.__name__: kind for kind in forward.PROPOSERS}
# A design is named if its bias grows by this many standard errors, or its time by this factor.
WORSE, SLOWER = 0.3, 2.0


@cache
def load_kernels() -> None:
    estimate(*known("forest", 20_000)[:2], threads=1)


def trial(name: str, seed: int, rows: int, omitted: list[str | None]) -> list[tuple[float, ...]]:
    """Return, for each omission, the absolute bias, the time, and whether the learner ran."""
    load_kernels()
    X, y, oracle, std_error, keywords = known(name, rows, seed)
    figures = []
    for absent in omitted:
        forward.PROPOSERS = tuple(kind for label, kind in PROPOSERS.items() if label != absent)
        start = time.process_time()
        result = estimate(X, y, threads=1, **keywords)
        seconds = time.process_time() - start
        learnt = "learnt" in " ".join(result.tuning.terms)
        figures.append((abs(result.estimate - oracle) / std_error, seconds, learnt))
    return figures


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--designs", nargs="+", choices=FIXED, default=FIXED, metavar="NAME")
    parser.add_argument("--proposers", nargs="+", choices=PROPOSERS, default=list(PROPOSERS))
    add_processes_option(parser)
    options = parser.parse_args()
    names, omitted = options.designs, [None, *options.proposers]
    with ProcessPoolExecutor(options.processes) as pool:
        tables = zip(*product(names, range(options.seeds)), strict=True)
        trials = list(pool.map(partial(trial, rows=options.rows, omitted=omitted), *tables))
    bias, seconds, learnt = np.reshape(trials, (len(names), -1, len(omitted), 3)).mean(axis=1).T

    print(
        "| Without | Mean absolute bias | Largest | CPU time | Learner runs | Designs that lose |"
    )
    print("|---" * 6 + "|")
    for k, absent in enumerate(omitted):
        slowing = seconds[k] / seconds[0]
        losers = ", ".join(
            f"{names[j]} ({bias[0, j]:.1f} to {bias[k, j]:.1f} SE, {slowing[j]:.1f}× the time)"
            for j in np.flatnonzero((bias[k] > bias[0] + WORSE) | (slowing > SLOWER))
        )
        figures = f"{bias[k].mean():.2f} | {bias[k].max():.2f} | {seconds[k].sum():.1f} s"
        print(f"| {absent or 'nothing'} | {figures} | {learnt[k].mean():.0%} | {losers} |")
    return 0
