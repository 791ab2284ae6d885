"""What an estimand may ask of a sampling design, whichever design it is.

An estimand gives scores for each row. The design adds up the weighted scores, and can then give the
standard error of any smooth function of those totals. Arrays of totals have three axes:

- the *scores*, whose covariances with each other are kept;
- the *variants*, which are separate problems with the same scores, such as several quantiles;
- the *domains*, which are groups of rows that each get an estimate of their own.
"""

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

# A statistic maps totals (scores, variants, domains) to estimates (values, variants, domains),
# each variant and domain by itself. It must be plain arithmetic, because it is differentiated by
# giving it complex numbers.
Statistic = Callable[[Floats], Floats]


class Design(Protocol):
    """How the rows were sampled."""

    @property
    def n_clusters(self) -> int | None: ...

    @property
    def has_fpc(self) -> bool:
        """Whether a finite-population correction applies, so that scores need `nonresponse`."""

    @property
    def recomputes(self) -> bool:
        """Whether statistics are computed again from other totals, and not just linearised."""

    @property
    def columns(self) -> Sequence[str]:
        """The raw columns that `units` needs."""

    def units(self, block: Block, columns: RawChunk) -> Any:
        """Read what the accumulators need to know of these rows, once for them all."""

    def accumulator(self, shape: ScoreShape) -> ScoreAccumulator: ...


class ScoreAccumulator(Protocol):
    """Adds up one estimand's scores. `summary` may run on any thread; `add` takes its outcome."""

    def summary(self, units: Any, scores: Scores) -> Any: ...

    def add(self, summary: Any) -> None: ...

    def totals(self) -> Totals:
        """Combine the ranks' sums. Every rank must call it."""


@dataclass(frozen=True, slots=True)
class ScoreShape:
    """The shape of an estimand's totals."""

    n_scores: int
    n_variants: int = 1
    n_domains: int = 1
    reference: int | None = None  # a domain whose covariance with each of the others is wanted

    @property
    def per_row(self) -> int:
        return self.n_scores * self.n_variants


@dataclass(frozen=True, slots=True)
class Nonresponse:
    """The variance that nonresponse gives the scores, which a census has too.

    A row adds `factor` · r rᵀ to it, where r is its column of `residuals`.
    """

    residuals: Floats  # (scores, variants, rows), and 0 in a missing row
    factor: Floats


@dataclass(frozen=True, slots=True)
class Scores:
    """A block's scores, which are near enough to 0 that their squares keep their digits."""

    values: Floats  # (scores, variants, rows)
    domain: Ints | None = None
    nonresponse: Nonresponse | None = None

    def take(self, rows: Ints) -> Scores:
        part = self.nonresponse
        return Scores(
            self.values.take(rows, -1),
            None if self.domain is None else self.domain[rows],
            part and Nonresponse(part.residuals.take(rows, -1), part.factor[rows]),
        )


@dataclass(frozen=True, slots=True)
class Covariance(Additive):
    """The covariances of a statistic's values. Each array is (values, variants, domains)."""

    variance: Floats
    with_reference: Floats


@dataclass(frozen=True, slots=True)
class Totals:
    """Weighted totals of scores over all ranks, and what the design knows of their errors."""

    sums: Floats  # (scores, variants, domains)
    covariance: Callable[[Statistic, Floats], Covariance]  # of a statistic, near those sums
    degrees_of_freedom: Floats  # by domain, as are the next two
    units: Ints  # the rows, or clusters, that have some weight
    effective_units: Floats  # Kish's count of them, which is low where a few outweigh the rest
    notices: list[Notice]

    def std_errors(self, statistic: Statistic) -> Floats:
        """Return (values, variants, domains), with NaN for a domain of a single unit."""
        return self._root(self.covariance(statistic, self.sums).variance)

    def std_errors_of_differences(self, statistic: Statistic, reference: int) -> Floats:
        """Return the errors of each domain's values less those of the shape's reference."""
        found = self.covariance(statistic, self.sums)
        variance = found.variance + found.variance[..., [reference]] - 2 * found.with_reference
        return self._root(variance + (np.nan if self.units[reference] < 2 else 0.0))

    def _root(self, variance: Floats) -> Floats:
        return np.where(self.units < 2, np.nan, np.sqrt(np.maximum(variance, 0.0)))


def sum_by_domain(values: Floats, domain: Ints | None, n_domains: int) -> Floats:
    """Turn the last axis of `values` from rows into domains. Without `domain`, there is one."""
    if domain is None:
        return np.asarray(values.sum(axis=-1, keepdims=True, dtype=np.float64))
    sums = np.empty((*values.shape[:-1], n_domains))
    for place in np.ndindex(values.shape[:-1]):
        sums[place] = np.bincount(domain, values[place], n_domains)
    return sums
