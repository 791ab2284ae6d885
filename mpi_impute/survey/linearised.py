"""Errors by Taylor linearisation, for one stage of rows or clusters, as in R's `survey`.

With t the totals of a unit's scores, and S their sum over a stratum's n units, the covariance is
the sum over the strata of (1 − f) n / (n − 1) (Σ t tᵀ − S Sᵀ / n), where f is the sampling
fraction. Units that hold no row of a domain count in n, with t = 0.

That formula also holds the variance due to nonresponse, which must not shrink as f grows: a census
with missing responses is not exact. So f times that variance is added back (Shao and Steel, 1999).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.parallel.communicator import Additive, Communicator
from mpi_impute.survey.clusters import ClusterTotals, RunningTotals, Subtotals
from mpi_impute.survey.design import (
    Covariance,
    Scores,
    ScoreShape,
    Statistic,
    Totals,
    sum_by_domain,
)
from mpi_impute.survey.strata import Strata, lonely_notices
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

_ROUNDING = 1e-12  # A difference of two sums is taken for 0 below this share of them.
_STEP = 1e-30  # A derivative by complex step subtracts nothing, so a tiny step loses no digits.


@dataclass(frozen=True, slots=True)
class LinearisedDesign:
    """Strata, clusters and population counts, any of which may be absent."""

    comm: Communicator
    strata: Strata
    lonely: str = "adjust"
    degrees_of_freedom: float | None = None  # the user's figure, in place of the design's
    recomputes = False

    @property
    def n_clusters(self) -> int | None:
        return None if self.strata.sampling.cluster is None else int(self.strata.units.sum())

    @property
    def has_fpc(self) -> bool:
        return self.strata.sampling.fpc is not None

    @property
    def columns(self) -> list[str]:
        return [] if self.strata.sampling.strata is None else [self.strata.sampling.strata]

    def units(self, block: Block, columns: RawChunk) -> RowUnits:
        sampling = self.strata.sampling
        stratum = None if sampling.strata is None else self.strata.of(columns, len(block))
        return RowUnits(block.weight, None if sampling.cluster is None else block.cluster, stratum)

    def accumulator(self, shape: ScoreShape) -> LinearisedAccumulator:
        return LinearisedAccumulator(self, shape)


@dataclass(frozen=True, slots=True)
class RowUnits:
    weight: Floats
    cluster: Ints | None
    stratum: Ints | None


@dataclass(frozen=True, slots=True)
class _Products(Additive):
    """Sums over units. The matrices are (scores, scores, variants, domains)."""

    own: Floats
    with_reference: Floats
    count: Floats  # by domain, of the units that have some weight
    weight_squares: Floats


@dataclass(frozen=True, slots=True)
class _Summary:
    by_stratum: Subtotals
    units: Subtotals | _Products  # the totals of clusters, or the finished products of rows
    nonresponse: Floats | float


class LinearisedAccumulator:
    """Its subtotals have the units' weight in the first row, and the scores below that."""

    def __init__(self, design: LinearisedDesign, shape: ScoreShape) -> None:
        self._design = design
        self._strata = design.strata
        self._shape = shape
        height = 1 + shape.per_row
        self._clusters = ClusterTotals(height)
        self._by_stratum = RunningTotals(height)
        self._products = self._of_cells(Subtotals.none(height), np.empty(0))
        self._nonresponse = np.zeros(self._products.own.shape)

    def summary(self, units: RowUnits, scores: Scores) -> _Summary:
        shape, n_rows = self._shape, len(units.weight)
        totals = np.empty((1 + shape.per_row, n_rows))
        totals[0] = units.weight
        np.multiply(scores.values, units.weight, out=self._scores_in(totals))
        nonresponse = self._nonresponse_of(units, scores)
        if scores.domain is None and units.stratum is None and units.cluster is None:
            first = np.zeros(1, np.int64)
            whole = Subtotals(first, first, first, totals.sum(axis=1, keepdims=True))
            return _Summary(whole, self._of_rows(totals, None, self._strata.scale), nonresponse)

        domain, stratum = (
            np.zeros(n_rows, np.int64) if codes is None else codes
            for codes in (scores.domain, units.stratum)
        )
        if units.cluster is None:
            by_stratum = self._rows_by_stratum(Subtotals(domain, stratum, stratum, totals))
            products = self._of_rows(totals, domain, self._strata.scale[stratum])
            return _Summary(by_stratum, products, nonresponse)
        cells = Subtotals.pooled([Subtotals(domain, units.cluster, stratum, totals)])
        return _Summary(Subtotals.pooled([replace(cells, key=cells.stratum)]), cells, nonresponse)

    def add(self, summary: _Summary) -> None:
        self._by_stratum.add(summary.by_stratum)
        self._nonresponse += summary.nonresponse
        if isinstance(summary.units, Subtotals):
            self._clusters.add(summary.units)
        else:
            self._products += summary.units

    def totals(self) -> Totals:
        design, strata, comm = self._design, self._strata, self._design.comm
        products = self._products
        for clusters in self._clusters.across_ranks(comm) if strata.sampling.cluster else ():
            products += self._of_cells(clusters, strata.scale[clusters.stratum])
        products = products.over_ranks(comm)
        cells = comm.allreduce_by(
            self._by_stratum.pooled(), lambda *both: Subtotals.pooled([*both])
        )

        # This is the term S Sᵀ / n, which centres the units on their stratum's own mean.
        is_centred = ~strata.is_lonely | (design.lonely != "adjust")
        centring = self._of_cells(cells, (is_centred * strata.scale / strata.units)[cells.stratum])
        sums = self._by_domain(cells.totals, cells.domain)
        own, with_reference = self._with_lonely_strata(
            cells,
            self._scores_in(sums),
            _less(products.own, centring.own),
            products.with_reference - centring.with_reference,
        )
        if design.has_fpc:
            own = own + comm.allreduce(self._nonresponse)

        degrees = np.maximum(products.count - centring.count, 1.0)
        if design.degrees_of_freedom is not None or not strata.sampling.columns:
            degrees[:] = design.degrees_of_freedom or np.inf
        return Totals(
            self._scores_in(sums),
            partial(_covariance, own, with_reference, self._shape.reference or 0),
            degrees,
            products.count.astype(np.int64),
            sums[0] ** 2 / np.where(sums[0] > 0, products.weight_squares, np.inf),
            lonely_notices(strata, np.unique(cells.stratum), design.lonely),
        )

    def _rows_by_stratum(self, rows: Subtotals) -> Subtotals:
        """Add up the rows of each domain and stratum, which with one stratum needs no sorting."""
        if self._strata.sampling.strata is not None:
            return Subtotals.pooled([rows])
        present = np.flatnonzero(np.bincount(rows.domain))
        first = np.zeros(len(present), np.int64)
        return Subtotals(
            present, first, first, self._by_domain(rows.totals, rows.domain)[:, present]
        )

    def _nonresponse_of(self, units: RowUnits, scores: Scores) -> Floats | float:
        """Return Σ f w² · factor · r rᵀ, which takes rows to respond independently."""
        if scores.nonresponse is None or not self._design.has_fpc:
            return 0.0
        fractions = self._strata.units / self._strata.population
        fraction = fractions if units.stratum is None else fractions[units.stratum]
        scale = fraction * units.weight**2 * scores.nonresponse.factor
        residuals = scores.nonresponse.residuals
        return self._outer(scale * residuals, residuals, scores.domain)

    def _with_lonely_strata(
        self, cells: Subtotals, sums: Floats, own: Floats, with_reference: Floats
    ) -> tuple[Floats, Floats]:
        """Apply the rule for strata of one unit. Only strata that hold a domain's rows count."""
        strata = self._strata
        is_lonely = strata.is_lonely[cells.stratum]
        if not is_lonely.any():
            return own, with_reference
        counts = np.array([np.ones(len(cells)), is_lonely, strata.units[cells.stratum]])
        n_strata, n_lonely, n_units = self._by_domain(counts, cells.domain)
        if self._design.lonely == "average":
            growth = n_strata / np.where(n_strata > n_lonely, n_strata - n_lonely, np.nan)
            shared = np.sqrt(growth * growth[self._shape.reference or 0])
            return own * growth, with_reference * shared
        if self._design.lonely == "adjust":
            # Centring a lonely t on the mean c of all units turns t tᵀ into (t − c)(t − c)ᵀ, which
            # adds c hᵀ + h cᵀ with h = c / 2 − t.
            centre = sums / np.maximum(n_units, 1)
            halfway = centre[..., cells.domain] / 2 - self._scores_in(cells.totals)
            h = self._by_domain(strata.scale[cells.stratum] * is_lonely * halfway, cells.domain)
            return own + centre * h[:, None] + centre[:, None] * h, with_reference
        return own, with_reference

    def _of_rows(self, totals: Floats, domain: Ints | None, scale: Floats) -> _Products:
        """Sum over units that lie in one domain each, and so add no covariance between two."""
        weight = totals[0]
        scores = self._scores_in(totals)
        own: Floats
        counts: Floats
        if domain is None:
            own = scale * self._outer(scores, scores, None)
            counts = np.array([[np.count_nonzero(weight)], [weight @ weight]])
        else:
            own = self._outer(scale * scores, scores, domain)
            counts = self._by_domain(np.array([weight > 0, weight * weight]), domain)
        return _Products(own, np.zeros(own.shape), *counts)

    def _of_cells(self, cells: Subtotals, scale: Floats) -> _Products:
        products = self._of_rows(cells.totals, cells.domain, scale)
        if self._shape.reference is not None:
            own = scale * self._scores_in(cells.totals)
            others = self._scores_in(cells.in_domain(self._shape.reference))
            products.with_reference[:] = self._outer(own, others, cells.domain)
        return products

    def _scores_in(self, totals: Floats) -> Floats:
        """View the rows below the weight as (scores, variants, cells)."""
        return totals[1:].reshape(self._shape.n_scores, self._shape.n_variants, totals.shape[1])

    def _outer(self, left: Floats, right: Floats, domain: Ints | None) -> Floats:
        """Return Σ left rightᵀ within each variant and domain."""
        if domain is None or self._shape.n_domains == 1:
            products = left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
            return products.transpose(1, 2, 0)[..., None]
        return np.array([self._by_domain(score * right, domain) for score in left])

    def _by_domain(self, values: Floats, domain: Ints) -> Floats:
        return sum_by_domain(values, domain, self._shape.n_domains)


def _less(whole: Floats, part: Floats) -> Floats:
    """Subtract, with 0 for mere rounding, which the total of a huge response would magnify."""
    return np.where(np.abs(whole - part) > _ROUNDING * np.abs(whole), whole - part, 0.0)


def _covariance(
    own: Floats, with_reference: Floats, reference: int, statistic: Statistic, sums: Floats
) -> Covariance:
    """Apply the delta method: J C Jᵀ, where J is the statistic's gradient at the sums."""
    steps = 1j * _STEP * np.eye(len(sums))[..., None, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.array([statistic(sums + step).imag for step in steps]) / _STEP
    return Covariance(
        np.einsum("ikvd,ijvd,jkvd->kvd", slopes, own, slopes),
        np.einsum("ikvd,ijvd,jkv->kvd", slopes, with_reference, slopes[..., reference]),
    )
