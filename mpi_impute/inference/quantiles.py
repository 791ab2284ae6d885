"""Quantiles of the full response, overall or in each group.

They are those of the observed responses, weighted by the targeted ŵ. Missing rows that no weight
reaches add their guarded m̂ plus a spread of residuals instead.

The intervals are Woodruff's: an interval for the share of responses below the quantile, carried
back through the distribution function. That needs no estimate of a density.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.errors import Notice
from mpi_impute.inference.estimand import Allowance, OverallMean, Setting, score_alone
from mpi_impute.inference.grouping import Grouping
from mpi_impute.inference.groups import response_degrees
from mpi_impute.inference.intervals import multiplier
from mpi_impute.inference.measures import ResponseSums, divided, means
from mpi_impute.inference.scores import FittedRows
from mpi_impute.inference.targeting import TargetedRows, Targeting
from mpi_impute.inference.terms import for_quantiles
from mpi_impute.parallel.communicator import Additive
from mpi_impute.parallel.order_statistics import Weighted, smallest_reaching
from mpi_impute.results.records import Quantile
from mpi_impute.survey.design import Scores, ScoreShape
from mpi_impute.table.blocks import Block

R = TypeVar("R")

_KEPT_ROWS = 2**22  # A rank with more rows weights its responses anew in every pass.
_MIN_BEYOND = 4  # With fewer rows expected beyond it, a quantile may lie outside all of them.
_SLACK = 1e-11  # This keeps a share that the weights reach exactly from being missed by rounding.
_N_RESIDUALS = 24  # An extrapolated row is spread over this many quantiles of the residuals.
# Quantiles are scored in batches, so that the totals of all clusters, or the coefficients of all
# groups, hold no more than about this many numbers.
_BATCH_CELLS = 2**22


def quantiles(
    setting: Setting,
    pilot: Block,
    shares: Sequence[float],
    overall: OverallMean,
    grouping: Grouping | None = None,
) -> tuple[list[list[Quantile] | None], list[Notice]]:
    """Return each domain's quantiles, or None if it has no response. Every rank must call it."""
    distribution = _Distribution(setting, pilot, grouping)
    sums = distribution.sums
    wanted = np.tile(np.array(shares, np.float64)[:, None], len(sums.weight))
    points = distribution.quantiles(wanted)
    errors, degrees = _errors_of_shares(setting, distribution, points, wanted, overall.allowance)

    effective = np.array([overall.effective_sample_size])
    if grouping is not None:
        effective = sums.effective_responses
        degrees = np.minimum(degrees, response_degrees(sums))
    multipliers = np.array([multiplier(setting.intervals.level, own) for own in degrees])
    half_widths = multipliers * errors
    tail = np.minimum(wanted, 1 - wanted)
    is_bounded = (half_widths < tail) & (tail * effective >= _MIN_BEYOND)
    half_widths[~is_bounded] = 0.0
    ends = distribution.quantiles(np.vstack([wanted - half_widths, wanted + half_widths]))
    lows, highs = np.split(ends, 2)

    def quantile(k: int, domain: int) -> Quantile:
        point, low, high = (float(values[k, domain]) for values in (points, lows, highs))
        if not is_bounded[k, domain]:
            return Quantile(float(shares[k]), point, None, None)
        std_error = (high - low) / (2 * float(multipliers[domain]))
        return Quantile(float(shares[k]), point, std_error, (low, high))

    found = [
        [quantile(k, domain) for k in range(len(shares))] if is_known else None
        for domain, is_known in enumerate(distribution.is_known)
    ]
    return found, list(_notices(shares, ~is_bounded & distribution.is_known, grouping))


class _Distribution:
    """The estimated distribution of the full response in each domain. Every rank must make it."""

    def __init__(self, setting: Setting, pilot: Block, grouping: Grouping | None) -> None:
        self._setting = setting
        scorer = setting.scorer
        terms = for_quantiles(scorer, pilot, grouping, setting.shift)
        # Over the whole table, the correction has too little leverage to be worth measuring.
        self.targeting = Targeting.fit(scorer, terms, grouping, leave_one_out=grouping is not None)
        self.residuals = scorer.table.comm.on_root(_residual_quantiles, scorer.model, pilot)
        self.columns = [*self.targeting.columns, *setting.shift.columns]

        is_kept = scorer.table.rows.count <= _KEPT_ROWS
        parts = self._map(lambda own: (self._weighted(own), self._sums(own)))
        _, sums = next(parts)
        kept = []
        for piece, more in parts:
            sums += more
            if is_kept:
                kept.append(piece)
        self._kept = kept if is_kept else None
        self.sums = sums.over_ranks(scorer.table.comm)
        self.is_known: Mask = (self.sums.n_usable > 0) & (self.sums.weight > 0)

    def quantiles(self, shares: Floats) -> Floats:
        """Invert the distribution function at `shares`, which have the shape (count, domains)."""

        def pieces() -> Iterator[Weighted]:
            return self._map(self._weighted) if self._kept is None else iter(self._kept)

        masses = (self.sums.weight * (shares - _SLACK))[:, self.is_known]
        domains = np.tile(np.flatnonzero(self.is_known), len(shares))
        comm = self._setting.scorer.table.comm
        found = smallest_reaching(comm, pieces, masses.ravel(), domains)
        points = np.zeros(shares.shape)
        points[:, self.is_known] = found.reshape(masses.shape)
        return points

    def shifts(self, rows: FittedRows) -> Floats:
        """Return what `--shift` would add to each row's response if that were missing."""
        shift = self._setting.shift
        return shift.amount * shift.applies(rows)

    def as_missing(self, rows: FittedRows) -> Floats:
        """Return each observed response as it stands for the missing ones that are like it."""
        return self._possible(rows.block.y + self.shifts(rows))

    def spread(self, rows: FittedRows, places: Ints) -> Floats:
        """Return (residuals, places): equally likely responses of these rows."""
        scorer = self._setting.scorer
        values = scorer.offset + rows.fitted[places] + self.residuals[:, None]
        if scorer.table.response.whole:
            values = np.rint(values) + 0.0  # Adding 0 turns −0 into 0, which sorts apart from it.
        return self._possible(values + self.shifts(rows)[places])

    def _possible(self, values: Floats) -> Floats:
        return np.clip(values, *self._setting.intervals.bounds)

    def _map(self, function: Callable[[TargetedRows], R]) -> Iterator[R]:
        width = self.targeting.n_terms + 1
        return self._setting.scorer.map(
            lambda rows: function(self.targeting(rows)), self.columns, "finding quantiles", width
        )

    def _sums(self, targeted: TargetedRows) -> ResponseSums:
        rows = targeted.rows
        scorer = self._setting.scorer
        return ResponseSums.of(scorer, rows, rows.y, targeted.domain, targeted.n_domains)

    def _weighted(self, targeted: TargetedRows) -> Weighted:
        """Return the block's part of the distribution, as values with weights."""
        rows = targeted.rows
        weight = rows.block.weight
        seen = np.flatnonzero(rows.observed & (weight > 0))
        parts = [(seen, rows.block.y[seen], (weight * rows.carried)[seen])]
        if self._setting.shift.amount:
            parts = [
                (seen, rows.block.y[seen], (weight * rows.members)[seen]),
                (seen, self.as_missing(rows)[seen], (weight * (rows.weights - 1))[seen]),
            ]
        unreached = weight * rows.exposure[0]
        places = np.flatnonzero(unreached)
        parts += [
            (places, own, unreached[places] / _N_RESIDUALS) for own in self.spread(rows, places)
        ]
        sources, values, weights = map(np.concatenate, zip(*parts, strict=True))
        used = np.flatnonzero(weights)
        domain = None if targeted.domain is None else targeted.domain[sources[used]]
        return Weighted(values[used], weights[used], domain)


@dataclass(frozen=True, slots=True)
class _IndicatorSums(Additive):
    moments: Floats  # (cuts, domains, terms), to regress each indicator on the terms
    masses: Floats  # (cuts, domains): the distribution's weight at or below each cut


class _SharesBelow:
    """The share of responses at or below some quantiles. Each is the mean of an indicator.

    Making it regresses the indicators on the targeting's terms, and every rank must do so.
    """

    def __init__(
        self,
        setting: Setting,
        distribution: _Distribution,
        points: Floats,
        shares: Floats,
        allowance: Allowance,
    ) -> None:
        self._setting = setting
        self._distribution = distribution
        self._allowance = allowance
        targeting = distribution.targeting
        self.shape = ScoreShape(2, len(points), targeting.n_domains)
        self.columns = distribution.columns
        self.width = 6 * len(points) + targeting.n_terms

        # Where responses tie at a quantile, the shares with and without them differ. The one that
        # is nearer to the share that was asked for decides where the interval ends.
        both = np.vstack([points, np.nextafter(points, -np.inf)])
        sums = setting.scorer.sum(
            lambda rows: self._indicator_sums(targeting(rows), both),
            self.columns,
            "fitting quantiles",
            self.width,
        )
        with_ties, without = np.abs(np.split(sums.masses, 2) - shares * distribution.sums.weight)
        is_without = without < (1 - 1e-6) * with_ties
        self._cuts = np.where(is_without, both[len(points) :], points)
        moments = np.where(is_without[..., None], *np.split(sums.moments, 2)[::-1])
        self._coefficients = targeting.regress(moments)

    def scores(self, rows: FittedRows) -> tuple[Scores, Floats]:
        targeted = self._distribution.targeting(rows)
        rows = targeted.rows
        own, as_missing, spread = self._indicators(targeted, self._cuts)
        fitted = targeted.predict(self._coefficients, spread)
        residuals = (rows.observed * rows.leave_one_out) * (as_missing - fitted)
        scores = np.empty((2, *own.shape))
        scores[0] = rows.members
        scores[1] = rows.members * own + rows.missing * fitted + (rows.weights - 1) * residuals
        nonresponse = self._setting.scorer.nonresponse(
            rows, lambda: np.array([np.zeros(own.shape), residuals])
        )
        return Scores(scores, targeted.domain, nonresponse), self._moved_weight(targeted)

    def _indicator_sums(self, targeted: TargetedRows, cuts: Floats) -> _IndicatorSums:
        rows = targeted.rows
        own, as_missing, spread = self._indicators(targeted, cuts)
        below = rows.members * own + (rows.weights - 1) * as_missing + rows.exposure[0] * spread
        return _IndicatorSums(targeted.moments(as_missing), targeted.sum(below))

    def _indicators(self, targeted: TargetedRows, cuts: Floats) -> tuple[Mask, Mask, Floats]:
        """Return three arrays of shape (cuts, rows), which say what lies at or below each cut.

        They are for an observed response as it is, for that response as it stands for missing
        ones, and for the spread of responses that an extrapolated row is given.
        """
        rows = targeted.rows
        by_row = _for_each_row(cuts, targeted)
        own = rows.block.y <= by_row
        as_missing = self._distribution.as_missing(rows) <= by_row
        spread = np.zeros(own.shape)
        places = np.flatnonzero(rows.extrapolated)
        if len(places):
            values = self._distribution.spread(rows, places)
            own_cuts = by_row[:, places]
            spread[:, places] = sum(value <= own_cuts for value in values) / _N_RESIDUALS
        return own, as_missing, spread

    def _moved_weight(self, targeted: TargetedRows) -> Floats:
        """Return (2, cuts, domains): the weight that each allowance would carry across each cut."""
        rows, residuals = targeted.rows, self._distribution.residuals
        moved = np.zeros((2, *self._cuts.shape))
        if not self._allowance.sizes.any():
            return moved
        centres = self._setting.scorer.offset + rows.fitted + self._distribution.shifts(rows)
        distances = _for_each_row(self._cuts, targeted) - centres
        levels = np.linspace(0, 1, _N_RESIDUALS)
        for total, size, exposure in zip(moved, self._allowance.sizes, rows.exposure, strict=True):
            above, below = (np.interp(distances + e, residuals, levels) for e in (size, -size))
            total[:] = targeted.sum(exposure * (above - below) / 2)
        return moved


def _errors_of_shares(
    setting: Setting,
    distribution: _Distribution,
    points: Floats,
    shares: Floats,
    allowance: Allowance,
) -> tuple[Floats, Floats]:
    """Return the standard error of the share below each point, and the degrees of freedom."""
    targeting = distribution.targeting
    n_rows = setting.scorer.table.n_rows
    n_cells = min((setting.design.n_clusters or 0) * targeting.n_domains, n_rows)
    per_quantile = 2 * max(n_cells, targeting.n_domains * (targeting.n_terms + 1))
    size = max(_BATCH_CELLS // per_quantile, 1)
    errors = np.empty(points.shape)
    for start in range(0, len(points), size):
        batch = slice(start, start + size)
        below = _SharesBelow(setting, distribution, points[batch], shares[batch], allowance)
        scored = score_alone(setting, below)
        allowed = divided(np.hypot(*scored.sums), distribution.sums.weight)
        errors[batch] = np.hypot(scored.totals.std_errors(means)[0], allowed)
    return errors, scored.totals.degrees_of_freedom


def _for_each_row(cuts: Floats, targeted: TargetedRows) -> Floats:
    """Turn (cuts, domains) into (cuts, rows)."""
    if targeted.domain is None:
        return np.broadcast_to(cuts, (len(cuts), len(targeted.rows.y)))
    return cuts[:, targeted.domain]


def _residual_quantiles(model: Model, pilot: Block) -> Floats:
    """Return evenly spaced quantiles of the residuals in the pilot's observed rows."""
    observed = pilot.take(pilot.observed)
    residuals = observed.y - model.offset - model.evaluate(observed.x)[0]
    return np.quantile(residuals, (np.arange(_N_RESIDUALS) + 0.5) / _N_RESIDUALS)


def _notices(shares: Sequence[float], is_open: Mask, grouping: Grouping | None) -> Iterator[Notice]:
    """Warn of the quantiles without an interval. `is_open` has the shape (shares, domains)."""
    listed = ", ".join(f"{q:g}" for q, own in zip(shares, is_open, strict=True) if own.any())
    if grouping is not None:
        trouble = f"too few observed responses or clusters for an interval at a quantile ({listed})"
        yield from grouping.notices("extreme_quantile", np.asarray(is_open.any(axis=0)), trouble)
    elif listed:
        text = f"Quantiles with too few observed responses beyond them for an interval: {listed}."
        yield Notice("extreme_quantile", text)
