"""The default on the families of random designs, beside cross-fitted AIPW with LightGBM.

Bias is from the oracle estimate, in its standard errors. A silent miss is over 2 reported standard
errors off, with no warning. A figure that misses its target is in bold.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.accuracy.monte_carlo import Checked, Table, print_table
from benchmarks.accuracy.trials import ROWS, Runner, default_trial
from benchmarks.tables.families import EVERY_FAMILY, HELD_OUT
from benchmarks.tables.known import known

MAX_MEAN_BIAS = {"forest": 7, "network": 1, "bumps": 0.7, "map": 1.5, "rules": 0.7}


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
        "Family", "Mean absolute bias", "LightGBM AIPW", "Error / efficient", "Runs that warn",
        "Silent misses",
    ]  # fmt: skip
    options, seeds = runner.options, runner.seeds(5)
    misses, held_out_biases = [], []
    # On other tables the limits double, and a warning also meets them.
    is_harder = runner.rows != ROWS or options.noise != 1 or options.idle > 0
    for name in runner.among(EVERY_FAMILY):
        table = {"name": name, "rows": runner.rows, "noise": options.noise, "idle": options.idle}
        trials = runner.over(seeds, default_trial, **table)
        theirs = ""
        if not options.without_rival:
            biases = list(runner.pool.map(partial(rival_bias, **table), seeds))
            theirs = f"{np.abs(biases).mean():.2f}"
        sizes, ratio = np.abs(trials.bias), trials.error_ratio.mean()
        limit = MAX_MEAN_BIAS.get(name, 2.5) * (1 + is_harder)
        counted = sizes[~trials.warns] if is_harder else sizes
        is_silent = (sizes > 2 * trials.error_ratio) & ~trials.warns
        misses += list(is_silent)
        if name in HELD_OUT:
            held_out_biases.append(sizes.mean())
        yield [
            f"{name} (held out)" if name in HELD_OUT else name,
            Checked(f"{sizes.mean():.2f}", counted.sum() <= limit * len(counted)),
            theirs,
            Checked(f"{ratio:.3f}", 0.97 <= ratio <= 1.15),
            f"{trials.warns.sum()} of {len(seeds)}",
            str(is_silent.sum()),
        ]
    if held_out_biases:
        middle = np.median(held_out_biases)
        yield ["Median of the held out", Checked(f"{middle:.2f}", middle <= 0.7), *[""] * 4]
    silent = Checked(f"{sum(misses)} of {len(misses)}", 20 * sum(misses) <= len(misses))
    yield ["All", *[""] * 4, silent]


def rival_bias(seed: int, name: str, rows: int, **changes) -> float:
    from benchmarks.speed.against_doubleml import doubleml

    X, y, oracle, std_error, keywords = known(name, rows, seed, **changes)
    return (doubleml(X, y, threads=1, **keywords) - oracle) / std_error
