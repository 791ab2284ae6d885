"""Bias, standard errors and coverage of the defaults on tables whose means are known.

Bias is the estimate less the mean of m + δ(Y − m)/π on the same draw, in standard errors of that
mean. The exit status is 1 if a figure, marked in bold, misses its target.
"""

import argparse
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

import mpi_impute
from known_tables import AWKWARD, EVERY_FAMILY, HELD_OUT, known
from mpi_impute.simulation import DESIGNS

ROWS = 200_000
BAND = 0.925, 0.975
MAX_BIAS = {"maximum": 0.5, "hot-spots": 0.5}
MAX_MEAN_BIAS = {"forest": 7, "network": 1, "bumps": 0.7, "map": 1.5, "rules": 0.7}
COVERAGE_CELLS = (
    *((name, 20_000) for name in DESIGNS),
    ("linear", 1_000),
    ("skewed", 1_000),
    ("nonlinear", ROWS),
)


class Trial(NamedTuple):
    """One fit, or as arrays, one for each seed."""

    bias: float
    error_ratio: float  # the reported standard error over the efficient one
    covers: bool
    terms: int
    rounds: int
    warns: bool


@dataclass(frozen=True)
class Checked:
    text: str
    is_met: bool

    def __str__(self) -> str:
        return self.text if self.is_met else f"**{self.text}**"


@dataclass(frozen=True)
class Bench:
    """The processes to fit on, and what the command line asks for."""

    pool: Executor
    options: argparse.Namespace

    @property
    def rows(self) -> int:
        return self.options.rows

    def seeds(self, usual: int) -> range:
        first = self.options.first_seed
        return range(first, first + (self.options.seeds or usual))

    def among(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in (self.options.designs or [name])]

    def over(self, seeds: range, function: Callable[..., Trial], **keywords) -> Trial:
        trials = self.pool.map(partial(function, **keywords), seeds)
        return Trial(*map(np.array, zip(*trials, strict=True)))


Table = Iterator[list[str | Checked]]


def judged(result, efficient: float, std_error: float, truth: float) -> Trial:
    return Trial(
        (result.estimate - efficient) / std_error,
        result.std_error / std_error,
        result.ci[0] <= truth <= result.ci[1],
        result.tuning.basis_size or 0,
        result.tuning.iterations or 0,
        bool(result.warnings),
    )


def trial(seed: int, name: str, rows: int, dim=None, sort_by=None, **keywords) -> Trial:
    draw = DESIGNS[name].draw(rows, seed, dim)
    order = slice(None) if sort_by is None else np.argsort({"x1": draw.x[0], "y": draw.y}[sort_by])
    result = mpi_impute.estimate(draw.x.T[order], draw.y[order], threads=1, **keywords)
    scores = draw.efficient_scores
    return judged(result, scores.mean(), scores.std() / np.sqrt(rows), DESIGNS[name].mean)


def other_trial(seed: int, name: str, rows: int, **changes) -> Trial:
    X, y, efficient, std_error, keywords = known(name, rows, seed, **changes)
    return judged(mpi_impute.estimate(X, y, threads=1, **keywords), efficient, std_error, np.nan)


def rival_bias(seed: int, name: str, rows: int, **changes) -> float:
    from against_doubleml import doubleml

    X, y, efficient, std_error, keywords = known(name, rows, seed, **changes)
    return (doubleml(X, y, threads=1, **keywords) - efficient) / std_error


def mean_bias(trials: Trial, most: float = np.inf) -> Checked:
    mean, error = trials.bias.mean(), trials.bias.std(ddof=1) / np.sqrt(len(trials.bias))
    return Checked(f"{mean:+.2f} ± {error:.2f}", abs(mean) <= most)


def error_ratio(trials: Trial) -> Checked:
    mean = trials.error_ratio.mean()
    return Checked(f"{mean:.3f}", abs(mean - 1) <= 0.1)


def sdi(bench: Bench) -> Table:
    """Default `sdi`: bias within 0.5, and the standard error within 10% of the efficient one."""
    yield ["Design", "Rows", "Seeds", "Bias", "Error / efficient", "Terms", "Runs that warn"]
    for rows, count in (bench.rows, 20), (10 * bench.rows, 10):
        for name in bench.among(DESIGNS):
            trials = bench.over(seeds := bench.seeds(count), trial, name=name, rows=rows)
            figures = mean_bias(trials, 0.5), error_ratio(trials), f"{trials.terms.mean():.0f}"
            yield [name, f"{rows:,}", str(len(seeds)), *figures, str(trials.warns.sum())]


def kdi(bench: Bench) -> Table:
    """Default `kdi`: bias within 1."""
    yield ["Design", "d", "10 shards", "500 shards"]
    names, fit = bench.among(DESIGNS), partial(trial, rows=bench.rows, method="kdi")
    own = [(name, DESIGNS[name].dim) for name in names]
    for name, dim in *own, *((name, 15) for name in names if DESIGNS[name].any_dim):
        run = partial(bench.over, bench.seeds(10), fit, name=name, dim=dim)
        yield [name, str(dim), *(mean_bias(run(shards=shards), 1) for shards in (10, 500))]


def rounds(bench: Bench) -> Table:
    """Rows as drawn, by x1, and by y with the missing last: 20 rounds, and `sieve` to 0.001."""
    yield ["Design", "Rows", "Most rounds", "Largest gap to `sieve`", "Largest move by sorting"]
    for rows in bench.rows, 10 * bench.rows:
        for name in bench.among(DESIGNS):
            run = partial(bench.pool.submit, trial, bench.options.first_seed, name, rows)
            orders = None, "x1", "y"
            jobs = [run(sort_by=o, method=m) for m in ("sdi", "sieve") for o in orders]
            trials = [job.result() for job in jobs]
            ours, direct = np.reshape([one.bias for one in trials], (2, -1))
            most, gap = max(one.rounds for one in trials), np.abs(ours - direct).max()
            move = np.abs(ours - ours[0]).max()
            figures = Checked(str(most), most <= 20), Checked(f"{gap:.0e}", gap <= 0.001)
            yield [name, f"{rows:,}", *figures, Checked(f"{move:.2f}", move < 0.5)]


def coverage(bench: Bench) -> Table:
    """The 95% interval covers in 92.5–97.5%. After a miss, four times as many new seeds decide."""
    yield ["Design", "Rows", "Coverage", "Bias", "Error / efficient"]
    first = bench.seeds(500)
    for name, rows in (cell for cell in COVERAGE_CELLS if cell[0] in bench.among(DESIGNS)):
        shares = []
        for seeds in first, range(first.stop, first.stop + 4 * len(first)):
            trials = bench.over(seeds, trial, name=name, rows=rows)
            shares.append(trials.covers.mean())
            if is_met := BAND[0] <= shares[-1] <= BAND[1]:
                break
        covered = Checked(", then ".join(f"{share:.1%}" for share in shares), is_met)
        yield [name, f"{rows:,}", covered, mean_bias(trials), error_ratio(trials).text]


def others(bench: Bench) -> Table:
    """Default `sdi` on the designs of tests/awkward.py: `maximum` and `hot-spots` within 0.5."""
    yield ["Design", "Bias", "Error / efficient", "Terms", "Runs that warn"]
    for name in bench.among(AWKWARD):
        trials = bench.over(bench.seeds(5), other_trial, name=name, rows=bench.rows)
        figures = mean_bias(trials, MAX_BIAS.get(name, np.inf)), error_ratio(trials).text
        yield [name, *figures, f"{trials.terms.mean():.0f}", str(trials.warns.sum())]


def families(bench: Bench) -> Table:
    """Default `sdi` on the random designs of tests/families.py, beside cross-fitted AIPW with
    LightGBM's defaults. A silent miss is over 2 reported errors off, with no warning."""
    yield [
        "Family", "Mean absolute bias", "LightGBM AIPW", "Error / efficient", "Runs that warn",
        "Silent misses",
    ]  # fmt: skip
    options, seeds, misses, unseen = bench.options, bench.seeds(5), [], []
    # On other tables the limits double, and a warning also meets them.
    is_harder = bench.rows != ROWS or options.noise != 1 or options.idle > 0
    for name in bench.among(EVERY_FAMILY):
        table = {"name": name, "rows": bench.rows, "noise": options.noise, "idle": options.idle}
        trials, theirs = bench.over(seeds, other_trial, **table), ""
        if not options.without_rival:
            theirs = (
                f"{np.abs(list(bench.pool.map(partial(rival_bias, **table), seeds))).mean():.2f}"
            )
        sizes, ratio = np.abs(trials.bias), trials.error_ratio.mean()
        limit = MAX_MEAN_BIAS.get(name, 2.5) * (1 + is_harder)
        counted = sizes[~trials.warns] if is_harder else sizes
        is_silent = (sizes > 2 * trials.error_ratio) & ~trials.warns
        misses += list(is_silent)
        unseen += [sizes.mean()] * (name in HELD_OUT)
        yield [
            f"{name} (held out)" if name in HELD_OUT else name,
            Checked(f"{sizes.mean():.2f}", counted.sum() <= limit * len(counted)),
            theirs,
            Checked(f"{ratio:.3f}", 0.97 <= ratio <= 1.15),
            f"{trials.warns.sum()} of {len(seeds)}",
            str(is_silent.sum()),
        ]
    if unseen:
        middle = np.median(unseen)
        yield ["Median of the held out", Checked(f"{middle:.2f}", middle <= 0.7), *[""] * 4]
    silent = Checked(f"{sum(misses)} of {len(misses)}", 20 * sum(misses) <= len(misses))
    yield ["All", *[""] * 4, silent]


TABLES = {table.__name__: table for table in (sdi, kdi, rounds, coverage, others, families)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--processes", type=int, help="default: one a core")
    parser.add_argument("--rows", type=int, default=ROWS, help="for every table but coverage")
    parser.add_argument("--seeds", type=int, help="default: from 5 to 500, by the table")
    parser.add_argument("--first-seed", type=int, default=100, help="development used lower ones")
    names = [*DESIGNS, *AWKWARD, *EVERY_FAMILY]
    parser.add_argument("--designs", nargs="+", choices=names, metavar="NAME", help="only these")
    parser.add_argument("--noise", type=float, default=1.0, help="of the families' responses")
    parser.add_argument("--idle", type=int, default=0, help="columns to add to the families")
    parser.add_argument("--without-rival", action="store_true", help="leave LightGBM out")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)!r}")
    missed = False
    with ProcessPoolExecutor(arguments.processes) as pool:
        for name in arguments.tables or TABLES:
            print(f"\n{inspect.getdoc(TABLES[name])}\n")
            for line, cells in enumerate(TABLES[name](Bench(pool, arguments))):
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
                if not line:
                    print("|---" * len(cells) + "|")
                missed |= any(isinstance(cell, Checked) and not cell.is_met for cell in cells)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
