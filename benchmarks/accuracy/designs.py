"""Bias, standard errors and coverage of the defaults on the seven designs and the awkward ones.

Bias is from the oracle estimate, in its standard errors. A figure that misses its target is in
bold. `--rows` applies to every table but `coverage`.
"""

import argparse
import inspect
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import mpi_impute
from benchmarks.accuracy import monte_carlo
from benchmarks.accuracy.monte_carlo import Checked, Table, print_table
from benchmarks.accuracy.trials import ROWS, Runner, Trial, default_trial
from benchmarks.tables.awkward import AWKWARD
from benchmarks.tables.known import FIXED
from mpi_impute.simulation import DESIGNS

MAX_BIAS = {"maximum": 0.5, "hot-spots": 0.5}
COVERAGE_CELLS = (
    *((name, 20_000) for name in DESIGNS),
    ("linear", 1_000),
    ("skewed", 1_000),
    ("nonlinear", ROWS),
)


def trial(seed: int, name: str, rows: int, dim=None, sort_by=None, **keywords) -> Trial:
    draw = DESIGNS[name].draw(rows, seed, dim)
    order = slice(None) if sort_by is None else np.argsort({"x1": draw.x[0], "y": draw.y}[sort_by])
    result = mpi_impute.estimate(draw.x.T[order], draw.y[order], threads=1, **keywords)
    scores = draw.efficient_scores
    return Trial.of(result, scores.mean(), scores.std() / np.sqrt(rows), DESIGNS[name].mean)


def interval_trial(seed: int, name: str, rows: int) -> dict[str, Trial]:
    return {"mean": trial(seed, name, rows)}


def mean_bias(trials: Trial, most: float = np.inf) -> Checked:
    mean, error = trials.bias.mean(), trials.bias.std(ddof=1) / np.sqrt(len(trials.bias))
    return Checked(f"{mean:+.2f} ± {error:.2f}", abs(mean) <= most)


def error_ratio(trials: Trial) -> Checked:
    mean = trials.error_ratio.mean()
    return Checked(f"{mean:.3f}", abs(mean - 1) <= 0.1)


def sdi(runner: Runner) -> Table:
    """Default `sdi`: bias within 0.5, and the standard error within 10% of the efficient one."""
    yield ["Design", "Rows", "Seeds", "Bias", "Error / efficient", "Terms", "Runs that warn"]
    for rows, count in (runner.rows, 20), (10 * runner.rows, 10):
        for name in runner.among(DESIGNS):
            trials = runner.over(seeds := runner.seeds(count), trial, name=name, rows=rows)
            figures = mean_bias(trials, 0.5), error_ratio(trials), f"{trials.terms.mean():.0f}"
            yield [name, f"{rows:,}", str(len(seeds)), *figures, str(trials.warns.sum())]


def kdi(runner: Runner) -> Table:
    """Default `kdi`: bias within 1."""
    yield ["Design", "d", "10 shards", "500 shards"]
    names, fit = runner.among(DESIGNS), partial(trial, rows=runner.rows, method="kdi")
    own = [(name, DESIGNS[name].dim) for name in names]
    for name, dim in *own, *((name, 15) for name in names if DESIGNS[name].any_dim):
        run = partial(runner.over, runner.seeds(10), fit, name=name, dim=dim)
        yield [name, str(dim), *(mean_bias(run(shards=shards), 1) for shards in (10, 500))]


def rounds(runner: Runner) -> Table:
    """Rows as drawn, by x1, and by y with the missing last: 20 rounds, and `sieve` to 0.001."""
    yield [
        "Design",
        "Rows",
        "Most rounds",
        "Largest distance from `sieve`",
        "Largest move by sorting",
    ]
    for rows in runner.rows, 10 * runner.rows:
        for name in runner.among(DESIGNS):
            run = partial(runner.pool.submit, trial, runner.options.first_seed, name, rows)
            orders = None, "x1", "y"
            jobs = [run(sort_by=o, method=m) for m in ("sdi", "sieve") for o in orders]
            trials = [job.result() for job in jobs]
            ours, direct = np.reshape([one.bias for one in trials], (2, -1))
            most, distance = max(one.rounds for one in trials), np.abs(ours - direct).max()
            move = np.abs(ours - ours[0]).max()
            figures = Checked(str(most), most <= 20), Checked(f"{distance:.0e}", distance <= 0.001)
            yield [name, f"{rows:,}", *figures, Checked(f"{move:.2f}", move < 0.5)]


def coverage(runner: Runner) -> Table:
    """The 95% interval covers in 92.5–97.5%. After a miss, four times as many new seeds decide."""
    yield ["Design", "Rows", "Coverage", "Bias", "Error / efficient"]
    for name, rows in COVERAGE_CELLS:
        if name in runner.among(DESIGNS):
            replication = partial(interval_trial, name=name, rows=rows)
            seeds = runner.seeds(500)
            found = monte_carlo.coverage(runner.pool, replication, seeds, confirm=True)["mean"]
            figures = mean_bias(found.outcomes), error_ratio(found.outcomes).text
            yield [name, f"{rows:,}", Checked(str(found), found.is_met), *figures]


def awkward(runner: Runner) -> Table:
    """Default `sdi` on the awkward designs: `maximum` and `hot-spots` within 0.5."""
    yield ["Design", "Bias", "Error / efficient", "Terms", "Runs that warn"]
    for name in runner.among(AWKWARD):
        trials = runner.over(runner.seeds(5), default_trial, name=name, rows=runner.rows)
        figures = mean_bias(trials, MAX_BIAS.get(name, np.inf)), error_ratio(trials).text
        yield [name, *figures, f"{trials.terms.mean():.0f}", str(trials.warns.sum())]


TABLES = {table.__name__: table for table in (sdi, kdi, rounds, coverage, awkward)}


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    Runner.add_options(parser, FIXED)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)!r}")
    status = 0
    with ProcessPoolExecutor(options.processes) as pool:
        for name in options.tables or TABLES:
            print(f"\n{inspect.getdoc(TABLES[name])}\n")
            status |= print_table(TABLES[name](Runner(pool, options)))
    return status
