"""How often the 95% intervals of strata, replicate weights and a target hold the truth.

Each design has a curved regression and about 40% of the responses missing at random. An interval
is to cover in 92.5–97.5% of the draws, and that of a share in at least 92.5%.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit

import mpi_impute
from benchmarks.accuracy.monte_carlo import (
    BAND,
    Checked,
    Hit,
    add_processes_option,
    coverage,
    print_table,
)

STRATA = 31  # of two clusters each, which 32 half-samples balance
COVARIATES = ["x1", "x2", "x3", "group"]
ESTIMANDS = {"by": "group", "differences": True, "total": True, "ratio_to": "size"}
ESTIMANDS |= {"regress": ["x1", "x3"]}
POPULATION = 100_000  # what the weights add up to, on average
TRUTH_ROWS = 4_000_000


def people(random, rows, clusters, shift=0.0):
    """The later strata are sampled more thinly, and their responses are higher."""
    n = rows if clusters > rows else random.poisson(rows)  # so that clusters' sizes are independent
    psu = random.integers(clusters, size=n)
    stratum, (x1, x2, x3, noise) = psu % STRATA, random.normal(size=(4, n))
    shared = random.normal(size=(2, n))[:, np.unique(psu, return_inverse=True)[1]]
    x1, noise = shift + 0.95 * x1 + 0.3 * shared[0], 0.95 * noise + 0.3 * shared[1]
    group, height = random.choice(3, n, p=[0.5, 0.3, 0.2]), stratum / (STRATA - 1)
    full = 5 + x1 + np.sin(1.5 * x2) + 0.5 * x1 * x3 + 0.4 * group * (1 + x3) + height + noise
    rare = random.random(n) < expit(-4.8 + 0.6 * x1)
    return pd.DataFrame(
        {
            "x1": x1, "x2": x2, "x3": x3, "group": group, "stratum": stratum, "psu": psu,
            "size": random.poisson(2 * expit(x1)) + 1, "w": POPULATION / rows * (0.5 + height),
            "full": full, "level": np.where(rare, "rare", np.where(full > 6.5, "high", "low")),
            "seen": random.random(n) < 0.15 + 0.8 * expit(0.3 + x1 + 0.5 * np.sin(1.5 * x2)),
        }
    )  # fmt: skip


def strata(random, rows):
    table = people(random, rows, 2 * STRATA)
    return table, {"strata": "stratum", "cluster": "psu"}


def replicates(random, rows):
    table = people(random, rows, 2 * STRATA)
    signs = (
        hadamard(STRATA + 1)[:, 1:].T[table.stratum] * np.where(table.psu < STRATA, 1, -1)[:, None]
    )
    weights = table.w.to_numpy()[:, None] * (1 + signs / 2)
    return table, {"replicate_weights": weights, "replicate_type": "fay", "fay": 0.5}


def target(random, rows):
    """A panel that leans to high x1, and a reference survey."""
    panel, survey = (people(random, rows, STRATA * rows, s) for s in (0.4, 0.0))
    return panel, {"target": survey[[*COVARIATES, "size", "w"]], "target_weights": "w"}


DESIGNS = {design.__name__: design for design in (strata, replicates, target)}


def intervals(table, keywords):
    shared = {"covariates": COVARIATES, "weights": "w", "observed": "seen", "threads": 1}
    frames = [
        mpi_impute.estimate(table, "full", **shared, **ESTIMANDS, **keywords).to_frame(),
        mpi_impute.estimate(table, "level", **shared, **keywords).to_frame(),
    ]
    frame = pd.concat(frames).fillna({"group": "", "term": ""})
    names = frame.estimand + " " + frame.group + frame.term
    return frame.set_index(names.str.strip())


def truth():
    """Return the true values, from millions of rows with nothing missing, and no clusters."""
    table = people(np.random.default_rng([1, 1]), TRUTH_ROWS, STRATA * TRUTH_ROWS)
    table["w"] *= POPULATION / table.w.sum()
    true = {}
    for name, rows in [("", table), *((f" {k}", own) for k, own in table.groupby("group"))]:
        true[f"total{name}"] = total = rows.w @ rows.full
        true[f"mean{name}"] = total / rows.w.sum()
        true[f"ratio{name}"] = total / (rows.w @ rows["size"])
    true |= {f"difference {k}": true[f"mean {k}"] - true["mean 0"] for k in (1, 2)}
    true |= {f"share {k}": own.w.sum() / POPULATION for k, own in table.groupby("level")}
    terms = np.array([np.ones(len(table)), table.x1, table.x3])
    weighted = terms * table.w.to_numpy()
    beta = np.linalg.solve(weighted @ terms.T, weighted @ table.full.to_numpy())
    names = [f"coefficient {term}" for term in ("(constant)", "x1", "x3")]
    return pd.Series(true | dict(zip(names, beta, strict=True)))


def replication(design, true, rows, seed):
    found = intervals(*design(np.random.default_rng(seed), rows)).reindex(true.index)
    covers = (found.ci_low <= true) & (true <= found.ci_high)
    return {name: Hit(covers[name]) for name in sorted(true.index)}


def table(pool, names, seeds, rows):
    yield ["Design", "Of", "Coverage"]
    true = truth()
    for name in names:
        run = partial(replication, DESIGNS[name], true, rows)
        for estimand, found in coverage(pool, run, seeds).items():
            is_met = found.rate >= BAND[0] if estimand.startswith("share") else found.is_met
            yield [name, estimand, Checked(str(found), is_met)]


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"of {', '.join(DESIGNS)}")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--rows", type=int, default=3_000)
    add_processes_option(parser)
    options = parser.parse_args()
    if unknown := set(options.designs) - set(DESIGNS):
        parser.error(f"there is no design {min(unknown)!r}")
    with ProcessPoolExecutor(options.processes) as pool:
        names = options.designs or list(DESIGNS)
        return print_table(table(pool, names, range(options.draws), options.rows))
