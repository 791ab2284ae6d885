"""What the Monte Carlo studies share: the loop over seeds, the coverage it gives, and the table."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# A 95% interval is to cover within this band, which is ±2.6 Monte Carlo errors at 500 replications.
BAND = 0.925, 0.975


class Hit(NamedTuple):
    """The outcome of a replication that measures nothing but coverage."""

    covers: bool


@dataclass(frozen=True)
class Coverage:
    """How often one interval held the truth."""

    rates: list[float]  # the first run's, and the second's if there was one
    outcomes: Any  # those of the last run, with an array in each field

    @property
    def rate(self) -> float:
        return self.rates[-1]

    @property
    def is_met(self) -> bool:
        return BAND[0] <= self.rate <= BAND[1]

    def __str__(self) -> str:
        return ", then ".join(f"{rate:.1%}" for rate in self.rates)


def coverage(
    pool: Executor,
    replication: Callable[[int], Mapping[str, Any]],
    seeds: range,
    confirm: bool = False,
) -> dict[str, Coverage]:
    """Run a replication for each seed, and return each interval's coverage by its name.

    A replication returns, for each interval, a named tuple that has the field `covers`. An interval
    that it leaves out counts as a miss. With `confirm`, a rate outside the band is measured again
    on four times as many new seeds, and that run decides.
    """
    outcomes = defaultdict(list)
    for intervals in pool.map(replication, seeds):
        for name, outcome in intervals.items():
            outcomes[name].append(outcome)
    found = {
        name: Coverage([sum(one.covers for one in own) / len(seeds)], stacked(own))
        for name, own in outcomes.items()
    }
    missed = [name for name, first in found.items() if not first.is_met]
    if confirm and missed:
        second = coverage(pool, replication, range(seeds.stop, seeds.stop + 4 * len(seeds)))
        for name in missed:
            found[name] = Coverage([found[name].rate, second[name].rate], second[name].outcomes)
    return found


def stacked(outcomes: Iterable[Any]) -> Any:
    """Turn named tuples of numbers into one named tuple of arrays."""
    outcomes = list(outcomes)
    return type(outcomes[0])(*map(np.array, zip(*outcomes, strict=True)))


def add_processes_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--processes", type=int, help="default: one a core")


@dataclass(frozen=True)
class Checked:
    """A cell of a table that has a target. It is printed in bold if it misses."""

    text: str
    is_met: bool

    def __str__(self) -> str:
        return self.text if self.is_met else f"**{self.text}**"


Table = Iterable[list[str | Checked]]  # The first row is the header.


def print_table(table: Table) -> int:
    """Print each row as it comes, in Markdown. Returns 1 if a cell missed its target, or else 0."""
    missed = False
    for line, cells in enumerate(table):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        if not line:
            print("|---" * len(cells) + "|")
        missed |= any(isinstance(cell, Checked) and not cell.is_met for cell in cells)
    return int(missed)
