"""How often the 95% intervals of --weights, --cluster, --by and --quantiles hold the truth.

    python benchmarks/survey_coverage.py [--draws 500] [--rows 4000] [DESIGN ...]

A figure outside 92.5–97.5% is measured once more on four times as many new seeds, and that run
decides. Beside each figure is that of the shortcut which the option is there to replace.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit

import mpi_impute

BAND = 0.925, 0.975
SHARES = 0.1, 0.5, 0.9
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
        chance = 0.15 + 0.8 * expit(0.3 + x1 + 0.5 * np.sin(1.5 * x2) + slope * x3)
        if self.weights:
            columns["weights"] = 1 / (0.1 + 0.9 * expit(hidden + 0.5 * x2 - 0.5))
        return x, y, random.random(n) < chance, columns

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
            x, y, **columns, quantiles=SHARES if self.quantiles else None, threads=1
        )
        return {
            "mean": result.ci,
            **{f"group {group.group}": group.ci for group in result.groups or ()},
            **{f"quantile {quantile.q}": quantile.ci for quantile in result.quantiles or ()},
        }

    def shortcut_intervals(self, x, y, columns):
        if self.by or self.quantiles:
            seen = ~np.isnan(y)
            return self.intervals(x[seen], y[seen], {k: v[seen] for k, v in columns.items()})
        return self.intervals(x, y, {})


DESIGNS = {
    "weights": Design("weights ignored", weights=True),
    "cluster": Design("clusters ignored", cluster=True),
    "by": Design("complete cases", by=True),
    "quantiles": Design("complete cases", quantiles=True),
    "all": Design("complete cases", weights=True, cluster=True, by=True, quantiles=True),
}


@cache
def truth(design: Design) -> dict[str, float]:
    """From 16 million rows with nothing missing."""
    random, parts = np.random.default_rng([1, 1]), []
    for _ in range(TRUTH_DRAWS):
        _, y, _, columns = design.population(random, TRUTH_ROWS, TRUTH_ROWS)
        groups = range(len(GROUP_SIZES)) if design.by else ()
        parts.append(
            {
                "mean": y.mean(),
                **{f"group {k}": y[columns["by"] == k].mean() for k in groups},
                **{f"quantile {q}": v for q, v in zip(SHARES, np.quantile(y, SHARES), strict=True)},
            }
        )
    return {name: np.mean([part[name] for part in parts]) for name in parts[0]}


def coverage(design: Design, method, seeds: range, rows: int) -> dict[str, float]:
    """A draw that gives no interval counts as a miss."""
    true, hits = truth(design), {}
    for seed in seeds:
        for name, ci in method(*design.sample(seed, rows)).items():
            hits[name] = hits.get(name, 0) + (ci is not None and ci[0] <= true[name] <= ci[1])
    return {name: count / len(seeds) for name, count in hits.items()}


def is_inside(share: float) -> bool:
    return BAND[0] <= share <= BAND[1]


def study(name: str, draws: int, rows: int) -> Iterator[tuple[str, bool]]:
    """Lines of a Markdown table, each with whether it met the target."""
    design = DESIGNS[name]
    first = coverage(design, design.intervals, range(draws), rows)
    shortcut = coverage(design, design.shortcut_intervals, range(draws), rows)
    second = {}
    if not all(map(is_inside, first.values())):
        second = coverage(design, design.intervals, range(draws, 5 * draws), rows)
    for target, share in first.items():
        again = "" if is_inside(share) else f", then {second[target]:.1%}"
        cells = name, target, f"{share:.1%}{again}", f"{shortcut[target]:.1%} ({design.shortcut})"
        yield f"| {' | '.join(cells)} |", is_inside(share) or is_inside(second[target])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"of {', '.join(DESIGNS)}")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--rows", type=int, default=4_000)
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(DESIGNS):
        parser.error(f"there is no design {min(unknown)!r}")
    print("| Design | Of | Coverage | Shortcut |\n|---|---|---|---|")
    passed = True
    for name in arguments.designs or DESIGNS:
        for line, is_met in study(name, arguments.draws, arguments.rows):
            print(line, flush=True)
            passed &= is_met
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
