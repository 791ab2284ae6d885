"""The coverage of Rubin's intervals from 20 imputations, for a mean, a proportion and a slope."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import mpi_impute
from benchmarks.accuracy.monte_carlo import (
    Checked,
    add_processes_option,
    coverage,
    print_table,
)
from mpi_impute.simulation import DESIGNS

DRAWS = 20
REGRESSORS = {"skewed": 4, "nonlinear": 0}  # Each also drives the propensity.
POPULATION_ROWS = 4_000_000


def analyses(x, y, threshold):
    """Return the complete-data estimates and their variances, as (statistics, columns of y)."""
    above, centred = (y > threshold).astype(float), (x - x.mean())[:, None]
    slope = (centred * y).sum(axis=0) / (centred**2).sum()
    influence = centred * (y - y.mean(axis=0) - slope * centred) / (centred**2).mean()
    estimates = np.array([y.mean(axis=0), above.mean(axis=0), slope])
    return estimates, np.array([part.var(axis=0, ddof=1) for part in (y, above, influence)]) / len(
        y
    )


def rubin(estimates, variances):
    """Return the pooled estimates, and the half-widths of their 95% intervals."""
    between = (1 + 1 / DRAWS) * estimates.var(axis=1, ddof=1)
    total = variances.mean(axis=1) + between
    degrees_of_freedom = (DRAWS - 1) * (total / between) ** 2
    return estimates.mean(axis=1), stats.t.ppf(0.975, degrees_of_freedom) * np.sqrt(total)


class Outcome(NamedTuple):
    covers: bool
    error: float
    half_width: float


def replication(name, n_rows, threshold, truth, seed):
    column = REGRESSORS[name]
    table = DESIGNS[name].draw(n_rows, seed)
    result = mpi_impute.estimate(table.x.T, table.y, seed=seed, threads=1)
    imputed = result.impute(table.x.T, table.y, draws=DRAWS)
    pooled, half_widths = rubin(*analyses(table.x[column], imputed, threshold))
    statistics = "mean", "proportion above the upper quartile", f"slope on x{column + 1}"
    return {
        statistic: Outcome(abs(error) <= half_width, error, half_width)
        for statistic, error, half_width in zip(
            statistics, pooled - truth, half_widths, strict=True
        )
    }


def table(pool, n_tables, n_rows):
    yield ["Design", "Of", "Coverage", "Bias / SD", "Half-width / SD"]
    for name, column in REGRESSORS.items():
        population = DESIGNS[name].draw(POPULATION_ROWS, seed=n_tables)
        threshold = np.quantile(population.complete, 0.75)
        truth = analyses(population.x[column], population.complete[:, None], threshold)[0][:, 0]
        run = partial(replication, name, n_rows, threshold, truth)
        for statistic, found in coverage(pool, run, range(n_tables)).items():
            _, errors, half_widths = found.outcomes
            bias, half_width = errors.mean() / errors.std(), half_widths.mean() / errors.std()
            covered = Checked(str(found), found.is_met)
            yield [name, statistic, covered, f"{bias:+.2f}", f"{half_width:.2f}"]


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--tables", type=int, default=500)
    parser.add_argument("--rows", type=int, default=5_000)
    add_processes_option(parser)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        return print_table(table(pool, options.tables, options.rows))
