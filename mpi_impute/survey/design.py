"""What an estimand may ask of a design, whichever it is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.errors import Notice
from mpi_impute.parallel.communicator import Additive
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

# From totals (scores, domains) to estimates (values, domains), each domain by itself. It must be
# plain arithmetic, as it is differentiated by giving it complex numbers.
Statistic = Callable[[Floats], Floats]


@dataclass(frozen=True, slots=True)
class ScoreShape:
    """The shape of an estimand's totals."""

    n_scores: int
    n_domains: int = 1
    reference: int | None = None  # a domain whose covariance with each of the others is wanted


@dataclass(frozen=True, slots=True)
class Scores:
    """A block's scores, which are near enough to 0 that their squares keep digits."""

    values: Floats  # (scores, rows)
    domain: Ints | None = None

    def take(self, rows: Ints) -> Scores:
        return Scores(self.values.take(rows, 1), None if self.domain is None else self.domain[rows])


@dataclass(frozen=True, slots=True)
class Covariance(Additive):
    """Of a statistic's values. Each array is (values, domains)."""

    variance: Floats
    with_reference: Floats


@dataclass(frozen=True, slots=True)
class Totals:
    """Weighted totals of scores over all ranks, and what the design knows of their errors."""

    sums: Floats  # (scores, domains)
    covariance: Callable[[Statistic, Floats], Covariance]  # of a statistic, near those sums
    degrees_of_freedom: Floats  # by domain, as are the next two
    units: Ints  # the rows, or clusters, that have some weight
    effective_units: Floats  # Kish's count of them, which is low where a few outweigh the rest
    notices: list[Notice]

    def std_errors(self, statistic: Statistic) -> Floats:
        """(values, domains), with NaN for a domain of a single unit."""
        return self._root(self.covariance(statistic, self.sums).variance)

    def std_errors_of_differences(self, statistic: Statistic, reference: int) -> Floats:
        """Of each domain's values less those of the shape's reference."""
        found = self.covariance(statistic, self.sums)
        variance = found.variance + found.variance[:, [reference]] - 2 * found.with_reference
        return self._root(variance + (np.nan if self.units[reference] < 2 else 0.0))

    def _root(self, variance: Floats) -> Floats:
        return np.where(self.units < 2, np.nan, np.sqrt(np.maximum(variance, 0.0)))


class ScoreAccumulator(Protocol):
    """Gathers one estimand's scores. `summary` may run on any thread; `add` takes its outcome."""

    def summary(self, units: Any, scores: Scores) -> Any: ...

    def add(self, summary: Any) -> None: ...

    def totals(self) -> Totals:
        """Collective."""


class Design(Protocol):
    """How the rows were sampled."""

    @property
    def n_clusters(self) -> int | None: ...

    @property
    def recomputes(self) -> bool:
        """Whether statistics are computed again from other totals, and not just linearised."""

    @property
    def columns(self) -> Sequence[str]:
        """The raw columns that `units` needs."""

    def units(self, block: Block, columns: RawChunk) -> Any:
        """What the tallies need to know of these rows, read once for them all."""

    def accumulator(self, shape: ScoreShape) -> ScoreAccumulator: ...
