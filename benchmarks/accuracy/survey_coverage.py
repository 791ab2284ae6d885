"""How often the 95% intervals of --weights, --cluster, --by and --quantiles hold the truth.

A figure outside 92.5–97.5% is measured once more on four times as many new seeds, and that run
decides. Beside each figure is that of the shortcut which the option is there to replace.
"""

import argparse
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

import mpi_impute
from benchmarks.accuracy.monte_carlo import (
    Checked,
    Hit,
    Table,
    add_processes_option,
    coverage,
    print_table,
)

QUANTILES = 0.1, 0.5, 0.9
GROUP_SIZES = np.array([0.5, 0.25, 0.15, 0.1])
GROUP_SLOPES = np.array([0.0, 1.0, -1.0, 0.5])  # of the response, and of the odds of observing it
CLUSTERS = 100
TRUTH_ROWS, TRUTH_DRAWS = 1_000_000, 16


@dataclass(frozen=True)
class Design:
    """Every design has a curved regression, and about 40% of the responses missing."""

    shortcut: str
    weights: bool = False
    cluster: bool = False
    by: bool = False
    quantiles: bool = False

    def population(self, random, n, clusters):
        """Sampling depends on `hidden`, a part of the response that no covariate shows."""
        x, (hidden, noise) = random.normal(size=(n, 4)), random.normal(size=(2, n))
        columns = {"by": random.choice(len(GROUP_SIZES), n, p=GROUP_SIZES)} if self.by else {}
        slope = GROUP_SLOPES[columns["by"]] if self.by else 0.0
        if self.cluster:
            sizes = random.uniform(1, 4, clusters)
            columns["cluster"] = member = random.choice(clusters, n, p=sizes / sizes.sum())
            shared = random.normal(size=(3, clusters))[:, member]
            x[:, 0], x[:, 3] = 0.8 * x[:, 0] + 0.6 * shared[0], shared[1]
            noise = 0.8 * noise + 0.6 * shared[2]
        x1, x2, x3, x4 = x.T
        mean = 2 + x1 + np.sin(1.5 * x2) + 0.5 * x1 * x3 + 0.3 * x4 + slope * (1 + x3)
        y = mean + 0.6 * hidden + (0.6 + 0.5 * expit(2 * x1)) * noise
        propensity = 0.15 + 0.8 * expit(0.3 + x1 + 0.5 * np.sin(1.5 * x2) + slope * x3)
        if self.weights:
            columns["weights"] = 1 / (0.1 + 0.9 * expit(hidden + 0.5 * x2 - 0.5))
        return x, y, random.random(n) < propensity, columns

    def sample(self, seed, rows):
        random = np.random.default_rng(seed)
        x, y, observed, columns = self.population(random, rows * (1 + 2 * self.weights), CLUSTERS)
        kept = np.flatnonzero(random.random(len(y)) * columns.get("weights", 1) < 1)[:rows]
        return (
            x[kept],
            np.where(observed, y, np.nan)[kept],
            {k: v[kept] for k, v in columns.items()},
        )

    def intervals(self, x, y, columns):
        result = mpi_impute.estimate(
            x, y, **columns, quantiles=QUANTILES if self.quantiles else None, threads=1
        )
        return {
            "mean": result.ci,
            **{f"group {group.group}": group.ci for group in result.groups or ()},
            **{f"quantile {quantile.q}": quantile.ci for quantile in result.quantiles or ()},
        }

    def shortcut_intervals(self, x, y, columns):
        if self.by or self.quantiles:
            observed = ~np.isnan(y)
            return self.intervals(
                x[observed], y[observed], {k: v[observed] for k, v in columns.items()}
            )
        return self.intervals(x, y, {})


DESIGNS = {
    "weights": Design("weights ignored", weights=True),
    "cluster": Design("clusters ignored", cluster=True),
    "by": Design("complete cases", by=True),
    "quantiles": Design("complete cases", quantiles=True),
    "all": Design("complete cases", weights=True, cluster=True, by=True, quantiles=True),
}


def truth(design: Design) -> dict[str, float]:
    """Return the true values, from 16 million rows with nothing missing."""
    random, parts = np.random.default_rng([1, 1]), []
    for _ in range(TRUTH_DRAWS):
        _, y, _, columns = design.population(random, TRUTH_ROWS, TRUTH_ROWS)
        groups = range(len(GROUP_SIZES)) if design.by else ()
        parts.append(
            {
                "mean": y.mean(),
                **{f"group {k}": y[columns["by"] == k].mean() for k in groups},
                **{
                    f"quantile {q}": v
                    for q, v in zip(QUANTILES, np.quantile(y, QUANTILES), strict=True)
                },
            }
        )
    return {name: np.mean([part[name] for part in parts]) for name in parts[0]}


def replication(intervals, design: Design, true: dict[str, float], rows: int, seed: int):
    return {
        name: Hit(ci is not None and ci[0] <= true[name] <= ci[1])
        for name, ci in intervals(*design.sample(seed, rows)).items()
    }


def table(pool: Executor, names: list[str], seeds: range, rows: int) -> Table:
    yield ["Design", "Of", "Coverage", "Shortcut"]
    for name in names:
        design = DESIGNS[name]
        arguments = design, truth(design), rows
        ours = coverage(
            pool, partial(replication, design.intervals, *arguments), seeds, confirm=True
        )
        naive = coverage(pool, partial(replication, design.shortcut_intervals, *arguments), seeds)
        for estimand, found in ours.items():
            shortcut = f"{naive[estimand]} ({design.shortcut})"
            yield [name, estimand, Checked(str(found), found.is_met), shortcut]


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"of {', '.join(DESIGNS)}")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--rows", type=int, default=4_000)
    add_processes_option(parser)
    options = parser.parse_args()
    if unknown := set(options.designs) - set(DESIGNS):
        parser.error(f"there is no design {min(unknown)!r}")
    with ProcessPoolExecutor(options.processes) as pool:
        names = options.designs or list(DESIGNS)
        return print_table(table(pool, names, range(options.draws), options.rows))
