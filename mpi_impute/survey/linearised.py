"""Errors by Taylor linearisation, for one stage of rows or clusters, as in R's `survey`.

With t the totals of a unit's scores, and S their sum over a stratum's n units, the covariance is
the sum over the strata of c (Σ t tᵀ − S Sᵀ / n), where c is n / (n − 1) times the
finite-population correction. Units that hold no row of a domain count in n, with t = 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.parallel.communicator import Additive, Communicator
from mpi_impute.survey.clusters import ClusterTotals, RunningTotals, Subtotals
from mpi_impute.survey.design import Covariance, Scores, ScoreShape, Statistic, Totals
from mpi_impute.survey.strata import Strata, lonely_notices
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

_ROUNDING = 1e-12
_STEP = 1e-30  # of a derivative by complex step, which subtracts nothing and so loses no digits


@dataclass(frozen=True, slots=True)
class RowUnits:
    weight: Floats
    cluster: Ints | None
    stratum: Ints | None


@dataclass(frozen=True, slots=True)
class LinearisedDesign:
    comm: Communicator
    strata: Strata
    lonely: str = "adjust"
    recomputes = False

    @property
    def n_clusters(self) -> int | None:
        return None if self.strata.sampling.cluster is None else int(self.strata.units.sum())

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
class _Products(Additive):
    """Sums over units, for each domain. The matrices are (scores, scores, domains)."""

    own: Floats
    with_reference: Floats
    count: Floats  # of the units that have some weight
    weight_squares: Floats


class LinearisedAccumulator:
    """Its totals have the units' weight in the first row, and the scores below that."""

    def __init__(self, design: LinearisedDesign, shape: ScoreShape) -> None:
        self._comm, self._strata, self._lonely = design.comm, design.strata, design.lonely
        self._shape = shape
        self._clusters = ClusterTotals(1 + shape.n_scores)
        self._by_stratum = RunningTotals(1 + shape.n_scores)
        self._products = self._of_cells(Subtotals.none(1 + shape.n_scores), np.empty(0))

    def summary(self, units: RowUnits, scores: Scores) -> tuple[Subtotals, Subtotals | _Products]:
        totals = np.empty((1 + len(scores.values), len(units.weight)))
        totals[0] = units.weight
        np.multiply(scores.values, units.weight, out=totals[1:])
        if scores.domain is None and units.stratum is None and units.cluster is None:
            first = np.zeros(1, np.int64)
            whole = Subtotals(first, first, first, totals.sum(axis=1, keepdims=True))
            return whole, self._of_rows(totals, None, self._strata.scale)
        domain, stratum = (
            np.zeros(len(units.weight), np.int64) if codes is None else codes
            for codes in (scores.domain, units.stratum)
        )
        if units.cluster is None:
            by_stratum = Subtotals.pooled([Subtotals(domain, stratum, stratum, totals)])
            return by_stratum, self._of_rows(totals, domain, self._strata.scale[stratum])
        cells = Subtotals.pooled([Subtotals(domain, units.cluster, stratum, totals)])
        by_stratum = Subtotals.pooled(
            [Subtotals(cells.domain, cells.stratum, cells.stratum, cells.totals)]
        )
        return by_stratum, cells

    def add(self, summary: tuple[Subtotals, Subtotals | _Products]) -> None:
        by_stratum, units = summary
        self._by_stratum.add(by_stratum)
        if isinstance(units, Subtotals):
            self._clusters.add(units)
        else:
            self._products += units

    def totals(self) -> Totals:
        strata, comm, products = self._strata, self._comm, self._products
        for clusters in self._clusters.across_ranks(comm) if strata.sampling.cluster else ():
            products += self._of_cells(clusters, strata.scale[clusters.stratum])
        products = products.over_ranks(comm)
        cells = comm.allreduce_by(
            self._by_stratum.pooled(), lambda *both: Subtotals.pooled([*both])
        )
        is_centred = ~strata.is_lonely | (self._lonely != "adjust")  # on the stratum's own mean
        centring = self._of_cells(cells, (is_centred * strata.scale / strata.units)[cells.stratum])
        sums = self._by_domain(cells.totals, cells.domain)
        own, with_reference = self._with_lonely_strata(
            cells,
            sums[1:],
            _less(products.own, centring.own),
            products.with_reference - centring.with_reference,
        )
        degrees = np.maximum(products.count - centring.count, 1.0)
        return Totals(
            sums[1:],
            partial(_covariance, own, with_reference, self._shape.reference or 0),
            degrees if strata.sampling.columns else np.full(len(degrees), np.inf),
            products.count.astype(np.int64),
            sums[0] ** 2 / np.where(sums[0] > 0, products.weight_squares, np.inf),
            lonely_notices(strata, np.unique(cells.stratum), self._lonely),
        )

    def _with_lonely_strata(
        self, cells: Subtotals, sums: Floats, own: Floats, with_reference: Floats
    ) -> tuple[Floats, Floats]:
        """Apply the rule for strata of one unit. Only strata that hold a domain's rows count."""
        strata, lonely = self._strata, self._strata.is_lonely[cells.stratum]
        if not lonely.any():
            return own, with_reference
        loads = [np.ones(len(cells)), lonely, strata.units[cells.stratum]]
        n_strata, n_lonely, n_units = self._by_domain(np.array(loads), cells.domain)
        if self._lonely == "average":
            growth = n_strata / np.where(n_strata > n_lonely, n_strata - n_lonely, np.nan)
            shared = np.sqrt(growth * growth[self._shape.reference or 0])
            return own * growth, with_reference * shared
        if self._lonely == "adjust":  # about the mean of all units, in place of 0
            scale, centre = strata.scale[cells.stratum] * lonely, sums / np.maximum(n_units, 1)
            halfway = centre[:, cells.domain] / 2 - cells.totals[1:]
            pull = self._by_domain(scale * halfway, cells.domain)
            return own + centre * pull[:, None] + centre[:, None] * pull, with_reference
        return own, with_reference

    def _of_rows(self, totals: Floats, domain: Ints | None, scale: Floats) -> _Products:
        """A row lies in one domain, so it adds nothing to a covariance between two."""
        weight, scores = totals[0], totals[1:]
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
        if (reference := self._shape.reference) is not None:
            others = cells.in_domain(reference)[1:]
            products.with_reference[:] = self._outer(scale * cells.totals[1:], others, cells.domain)
        return products

    def _outer(self, left: Floats, right: Floats, domain: Ints | None) -> Floats:
        if domain is None or self._shape.n_domains == 1:
            return (left @ right.T)[..., None]
        return np.array([self._by_domain(row * right, domain) for row in left])

    def _by_domain(self, rows: Floats, domain: Ints) -> Floats:
        return np.array([np.bincount(domain, row, self._shape.n_domains) for row in rows], float)


def _less(whole: Floats, part: Floats) -> Floats:
    """With 0 for what is only rounding, which the total of a huge response would magnify."""
    return np.where(np.abs(whole - part) > _ROUNDING * np.abs(whole), whole - part, 0.0)


def _covariance(
    own: Floats, with_reference: Floats, reference: int, statistic: Statistic, sums: Floats
) -> Covariance:
    steps = 1j * _STEP * np.eye(len(sums))[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.array([statistic(sums + step).imag for step in steps]) / _STEP
    return Covariance(
        np.einsum("ivd,ijd,jvd->vd", slopes, own, slopes),
        np.einsum("ivd,ijd,jv->vd", slopes, with_reference, slopes[..., reference]),
    )
