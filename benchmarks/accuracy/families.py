"""The default on the families of random designs, beside cross-fitted AIPW with LightGBM.

Bias is from the oracle estimate, in its standard errors. Width is the reported standard error over
the oracle's. A silent miss is over 2 reported standard errors off, with no warning.
A figure that misses its target is in bold.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import inf

import numpy as np

from benchmarks.accuracy.monte_carlo import Checked, Table, print_table
from benchmarks.accuracy.trials import ROWS, Runner, Trial, default_trial, expected_coverage
from benchmarks.tables.families import EVERY_FAMILY, HELD_OUT
from benchmarks.tables.known import known

MAX_MEAN_BIAS = {"forest": 7, "network": 1, "bumps": 0.7, "map": 1.5, "rules": 0.7}
# By the number of rows: the least coverage of all the families together, and their greatest width.
INTERVAL_TARGETS = {4_000: (0.80, 2.5), 20_000: (0.85, 2.2), 200_000: (0.90, 1.6)}


def main(parser: argparse.ArgumentParser) -> int:
    Runner.add_options(parser, list(EVERY_FAMILY))
    parser.add_argument("--noise", type=float, default=1.0, help="the SD of the response's noise")
    parser.add_argument("--idle", type=int, default=0, help="irrelevant columns to add")
    parser.add_argument("--without-rival", action="store_true", help="leave LightGBM out")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        return print_table(families(Runner(pool, options)))


def families(runner: Runner) -> Table:
    yield [
        "Family", "Mean absolute bias", "LightGBM AIPW", "Coverage", "Median width",
        "Runs that warn", "Silent misses",
    ]  # fmt: skip
    options, seeds = runner.options, runner.seeds(5)
    # On other tables the limits double, and a warning also meets them.
    is_harder = runner.rows != ROWS or options.noise != 1 or options.idle > 0
    everything, mean_biases = [], []
    for name in runner.among(EVERY_FAMILY):
        table = {"name": name, "rows": runner.rows, "noise": options.noise, "idle": options.idle}
        trials = runner.over(seeds, default_trial, **table)
        theirs = ""
        if not options.without_rival:
            biases = list(runner.pool.map(partial(rival_bias, **table), seeds))
            theirs = f"{np.abs(biases).mean():.2f}"
        sizes = np.abs(trials.bias)
        limit = MAX_MEAN_BIAS.get(name, 2.5) * (1 + is_harder)
        counted = sizes[~trials.warns] if is_harder else sizes
        bias = Checked(f"{sizes.mean():.2f}", counted.sum() <= limit * len(counted))
        everything.append(trials)
        mean_biases.append(sizes.mean())
        label = f"{name} (held out)" if name in HELD_OUT else name
        yield [label, bias, theirs, *_interval_cells(trials, 0.0, inf)]
    pooled = Trial(*map(np.concatenate, zip(*everything, strict=True)))
    targets = INTERVAL_TARGETS.get(runner.rows, (0.0, inf))
    yield ["All", f"median {np.median(mean_biases):.2f}", "", *_interval_cells(pooled, *targets)]


def _interval_cells(trials: Trial, min_coverage: float, max_width: float) -> list[str | Checked]:
    covered = expected_coverage(trials.bias, trials.error_ratio).mean()
    width = np.median(trials.error_ratio)
    is_silent = (np.abs(trials.bias) > 2 * trials.error_ratio) & ~trials.warns
    return [
        Checked(f"{covered:.0%}", covered >= min_coverage),
        Checked(f"{width:.2f}", width <= max_width),
        f"{trials.warns.sum()} of {len(is_silent)}",
        str(is_silent.sum()),
    ]


def rival_bias(seed: int, name: str, rows: int, **changes) -> float:
    from benchmarks.speed.against_doubleml import doubleml

    X, y, oracle, std_error, keywords = known(name, rows, seed, **changes)
    return (doubleml(X, y, threads=1, **keywords) - oracle) / std_error
