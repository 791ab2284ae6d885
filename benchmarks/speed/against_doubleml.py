"""The default `estimate` on two ranks, against DoubleML with LightGBM on two threads.

Both are timed on arrays in memory, and both are told which columns are categories.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pandas as pd
from doubleml import DoubleMLAPO, DoubleMLData
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks.measure import Finding, Timed, interleaved, python, ratio, report, require
from benchmarks.tables.families import FAMILIES
from benchmarks.tables.flights import RESPONSE, write_flights
from benchmarks.tables.known import known
from mpi_impute.simulation import DESIGNS

CORES = 2
FLIGHTS = 327_346  # those of the real table with no missing value


def doubleml(X: np.ndarray, y: np.ndarray, categorical: Sequence[int], threads: int) -> float:
    """The average outcome under the treatment "observed" is the response's mean."""
    np.random.seed(0)  # its folds come from the global generator
    data = DoubleMLData.from_arrays(X, np.nan_to_num(y), np.isfinite(y).astype(int))
    settings = {"categorical_column": list(categorical)} if categorical else {}
    kinds = LGBMRegressor, LGBMClassifier
    learners = (kind(n_jobs=threads, verbose=-1, **settings) for kind in kinds)
    with warnings.catch_warnings(action="ignore"):
        return DoubleMLAPO(data, *learners, treatment_level=1).fit().coef[0]


def race(name: str, table: tuple, repeats: int, ranks=(CORES,), **bounds: float) -> list[Finding]:
    """DoubleML against the first count of ranks, and then any other count against that one."""
    X, y, target, std_error, keywords = table
    estimates = []

    def ours(path: Path, count: int) -> float:
        fit = python("-m", "benchmarks.speed.fit_on_ranks", path, ranks=count).json
        estimates.append(fit["estimate"])
        return fit["seconds"]

    theirs = Timed(lambda: doubleml(X, y, threads=CORES, **keywords))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "table.npz"), X=X, y=y, **keywords)
        rival, first, *others = interleaved(
            repeats, theirs, *(partial(ours, path, n) for n in ranks)
        )
    their_error, our_error = (np.array([theirs.answer, estimates[0]]) - target) / std_error
    require(np.ptp(estimates) < 1e-3 * std_error, f"the answer on {name} depends on the ranks")
    require(abs(our_error) < max(abs(their_error), 3), f"our answer on {name} is the further off")
    what = f"DoubleML / default, {name} (off by {their_error:+.1f} and {our_error:+.1f} SE)"
    return [ratio(what, rival, first, **bounds)] + [
        ratio(f"Default, {name}: {count} rank / {ranks[0]} ranks", times, first)
        for count, times in zip(ranks[1:], others, strict=True)
    ]


def flights(options: argparse.Namespace) -> Iterator[Finding]:
    """The errors are from the mean before blanking, in standard errors of the observed mean."""
    with tempfile.TemporaryDirectory() as folder:
        truth = write_flights(path := Path(folder, "flights.parquet"), options.flights)
        frame = pd.read_parquet(path)
    y, text = frame.pop(RESPONSE), frame.select_dtypes(exclude="number").columns
    X = frame.assign(**{name: frame[name].factorize()[0] for name in text}).to_numpy(float)
    keywords = {"categorical": frame.columns.get_indexer(text).tolist()}
    table = X, y.to_numpy(), truth, y.sem(), keywords
    yield from race(f"{len(y):,} flights", table, options.repeats, at_least=15)


def designs(options: argparse.Namespace) -> Iterator[Finding]:
    ratios = []
    for name in DESIGNS:
        (finding,) = race(f"`{name}`", known(name, options.rows, options.seed), options.repeats)
        ratios.append(finding.value)
        yield finding
    what = "DoubleML / default, geometric mean of the seven designs"
    yield Finding(what, geometric_mean(ratios), at_least=15)


def families(options: argparse.Namespace) -> Iterator[Finding]:
    ratios = []
    for name in FAMILIES:
        table = known(name, options.rows, options.seed)
        yield from (pair := race(f"`{name}`", table, options.repeats, (CORES, 1), at_least=0.5))
        ratios.append([finding.value for finding in pair])
    rival, ranks = map(geometric_mean, zip(*ratios, strict=True))
    yield Finding("DoubleML / default, geometric mean of the five families", rival, at_least=1)
    yield Finding("1 rank / 2 ranks, geometric mean of the five families", ranks, at_least=1.5)


PARTS = {part.__name__: part for part in (flights, designs, families)}


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rows", type=int, default=200_000, help="of each design and family")
    parser.add_argument("--flights", type=int, default=FLIGHTS, help="rows of the flights")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    return report(finding for name in arguments.parts for finding in PARTS[name](arguments))
