"""The error and coverage of the mean where overlap is poor, as a Markdown table."""

import argparse
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.accuracy.monte_carlo import (
    Table,
    add_processes_option,
    coverage,
    print_table,
)
from mpi_impute import estimate

CURVES = {
    "s": lambda s: s,
    "sin(1.6 s)": lambda s: np.sin(1.6 * s),
    "s + 0.3 s²": lambda s: s + 0.3 * s**2,
}
PROPENSITIES = {
    "expit(−4.5 s)": lambda s: expit(-4.5 * s),
    "0.7, but 0 for s > 1.1": lambda s: 0.7 * (s <= 1.1),
}


class Outcome(NamedTuple):
    covers: bool
    error: float
    std_error: float
    linear_error: float  # that of `--basis linear`


def replication(curve: str, propensity: str, rows: int, seed: int) -> dict[str, Outcome]:
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, 6))
    s = (X[:, 0] + X[:, 1]) / np.sqrt(2)
    mean = CURVES[curve](s) + 0.5 * X[:, 2]
    y = mean + 0.5 * random.standard_normal(rows)
    y[random.random(rows) >= PROPENSITIES[propensity](s)] = np.nan
    truth = mean.mean()
    result = estimate(X, y, threads=1)
    linear = estimate(X, y, basis="linear", threads=1)
    covers = result.ci[0] <= truth <= result.ci[1]
    outcome = Outcome(covers, result.estimate - truth, result.std_error, linear.estimate - truth)
    return {"mean": outcome}


def table(pool: Executor, rows: int, seeds: range) -> Table:
    yield ["Response", "Propensity", "RMSE", "Standard error", "Coverage", "RMSE, `--basis linear`"]
    for curve, propensity in product(CURVES, PROPENSITIES):
        found = coverage(pool, partial(replication, curve, propensity, rows), seeds)["mean"]
        rmse, std_error, linear = (f"{np.sqrt(np.mean(e**2)):.3f}" for e in found.outcomes[1:])
        yield [curve, propensity, rmse, std_error, f"{found.rate:.0%}", linear]


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=4_000)
    parser.add_argument("--seeds", type=int, default=20)
    add_processes_option(parser)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        return print_table(table(pool, options.rows, range(options.seeds)))
