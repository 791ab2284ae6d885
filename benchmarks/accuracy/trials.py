"""One fit of a simulated table, compared with the oracle estimate on the same rows.

The oracle is the mean of m + δ(Y − m)/π with the true m and π, which is efficient. Bias is the
estimate less the oracle's, in the oracle's standard errors.
"""

import argparse
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import mpi_impute
from benchmarks.accuracy.monte_carlo import add_processes_option, stacked
from benchmarks.tables.known import known

ROWS = 200_000


class Trial(NamedTuple):
    """One fit, or as arrays, one for each seed."""

    bias: float
    error_ratio: float  # the reported standard error over the oracle's
    covers: bool
    terms: int
    rounds: int
    warns: bool

    @classmethod
    def of(cls, result, oracle: float, std_error: float, truth: float = np.nan) -> "Trial":
        return cls(
            (result.estimate - oracle) / std_error,
            result.std_error / std_error,
            result.ci[0] <= truth <= result.ci[1],
            result.tuning.basis_size or 0,
            result.tuning.iterations or 0,
            bool(result.warnings),
        )


def expected_coverage(bias, error_ratio):
    """Return the chance that a 95% interval covers, if the oracle's own error is standard normal.

    It has far less Monte Carlo noise than a count of the intervals that did cover.
    """
    return ndtr(1.96 * error_ratio - bias) - ndtr(-1.96 * error_ratio - bias)


def default_trial(seed: int, name: str, rows: int, **changes) -> Trial:
    """Fit any known table with the defaults."""
    X, y, oracle, std_error, keywords = known(name, rows, seed, **changes)
    return Trial.of(mpi_impute.estimate(X, y, threads=1, **keywords), oracle, std_error)


@dataclass(frozen=True)
class Runner:
    """The processes to fit on, and what the command line asks for."""

    pool: Executor
    options: argparse.Namespace

    @staticmethod
    def add_options(parser: argparse.ArgumentParser, names: list[str]) -> None:
        add_processes_option(parser)
        parser.add_argument("--rows", type=int, default=ROWS)
        parser.add_argument("--seeds", type=int, help="default: as many as the manual reports")
        parser.add_argument("--first-seed", type=int, default=100, help="development used lower")
        parser.add_argument(
            "--designs", nargs="+", choices=names, metavar="NAME", help="only these"
        )

    @property
    def rows(self) -> int:
        return self.options.rows

    def seeds(self, default: int) -> range:
        first = self.options.first_seed
        return range(first, first + (self.options.seeds or default))

    def among(self, names: Iterable[str]) -> list[str]:
        """Return those of the names that `--designs` selects."""
        return [name for name in names if name in (self.options.designs or [name])]

    def over(self, seeds: range, function: Callable[..., Trial], **keywords) -> Trial:
        return stacked(self.pool.map(partial(function, **keywords), seeds))
