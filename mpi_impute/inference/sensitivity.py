"""Missing not at random: what if the missing responses are higher or lower than their imputations?

A shift D adds z = D to the imputation of each missing row that it applies to, so that the scores
become ψ + (1 − δ) z. The fit is unchanged. For a 0/1 response the shift is in log odds, and z is
expit(logit m̂ + D) − m̂. That depends on m̂, and so the scores also get δ (ŵ − 1) z′(m̂) (y − m̂),
which keeps them insensitive to a small error in m̂.

The tipping point of an estimate is the shift nearest 0 at which its interval just touches 0.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.side_columns import chunks_of
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError, Notice
from mpi_impute.inference.scores import FittedRows, Scorer
from mpi_impute.phrases import flag
from mpi_impute.results.records import Sensitivity, Shifted
from mpi_impute.results.summary import round_number
from mpi_impute.table.blocks import Block
from mpi_impute.table.conditions import TRUE, UNKNOWN
from mpi_impute.table.where import Where, parse_where

# An estimate that is linear in the shift, with a variance that is quadratic, is known everywhere
# from three shifts. Any other is interpolated between these, which are in units of `Shift.scale`.
_LINEAR_GRID = (-1.0, 0.0, 1.0)
_CURVED_GRID = (-14, -8, -5, -3.2, -2.1, -1.3, -0.6, 0, 0.6, 1.3, 2.1, 3.2, 5, 8, 14)
_FARTHEST = 1e6  # A root beyond this many units comes from rounding, and not from any missing row.
_MAX_LOG_ODDS = 100.0  # A larger shift gives the same probabilities, and might overflow.
# A linear m̂ may leave the range from 0 to 1, where it has no log odds. So a row's probability of
# either outcome is taken to be at least this share of that outcome's overall rate.
_LEAST_SHARE = 0.05
_SHOWN_STEPS = np.arange(-2.0, 3.0)  # The report shows these multiples of a round shift.
MAX_CURVES = 6  # The result has a curve for at most this many estimates.


@dataclass(frozen=True, slots=True)
class Shift:
    """The shift that was asked for, which is 0 by default, and the rows that it applies to."""

    amount: float
    where: Where | None
    in_log_odds: bool
    probabilities: tuple[float, float]  # in log odds, m̂ is taken to lie between these
    scale: float  # a middling shift: 1 in log odds, or half the responses' standard deviation
    has_tipping_points: bool  # False if no response is missing, or if the response holds levels

    @property
    def columns(self) -> Sequence[str]:
        return () if self.where is None else self.where.columns

    @property
    def is_partial(self) -> bool:
        """Whether it moves the responses of only some rows."""
        return bool(self.amount) and self.where is not None

    def amounts(self, is_linear: bool = True) -> Floats:
        """Return the shifts to score a contrast at: its own first, then those for its curve.

        `is_linear` says that the estimate is linear in the scores.
        """
        if not self.has_tipping_points:
            return np.array([self.amount])
        grid = self._grid(is_linear)
        return np.append(self.amount, grid[grid != self.amount])

    def applies(self, rows: FittedRows) -> Floats:
        """Return 1 in each row whose response would be shifted if it were missing."""
        if self.where is None:
            return np.ones(len(rows.y))
        return (self.where.condition.truth(rows.columns) == TRUE).astype(np.float64)

    def changes(self, rows: FittedRows, amounts: Floats) -> tuple[Floats, Floats]:
        """Return z and its derivative in m̂, each as (amounts, rows) or broadcasting to that."""
        if not (self.in_log_odds and amounts.any()):
            return amounts[:, None] * self.applies(rows), np.zeros((len(amounts), 1))
        fitted = rows.offset + rows.fitted
        p = np.clip(fitted, *self.probabilities)
        odds, divisor = _odds_and_divisor(p, amounts)
        applies = self.applies(rows)
        slopes = (odds / divisor**2 - 1) * (applies * (p == fitted))
        return (odds / divisor - 1) * (applies * p), slopes

    def moves(self, rows: FittedRows, amounts: Floats, leave_one_out: bool = True) -> Floats:
        """Return (amounts, rows): what each shift adds to the scores."""
        if not amounts.any():
            return np.zeros((len(amounts), len(rows.y)))
        changes, slopes = self.changes(rows, amounts)
        if not self.in_log_odds:
            return changes * rows.missing
        residuals = rows.residuals if leave_one_out else rows.observed * (rows.y - rows.fitted)
        return changes * rows.missing + slopes * ((rows.weights - 1) * residuals)

    def residuals(self, rows: FittedRows, amounts: Floats) -> Floats:
        """Return (amounts, rows): the residuals, as far as each shift passes them on."""
        return rows.residuals * (1 + self.changes(rows, amounts)[1])

    def imputed_totals(self, rows: FittedRows, amounts: Floats) -> Floats:
        """Return Σ w (1 − δ) z for each amount."""
        weight = rows.block.weight * rows.missing
        if self.where is not None:
            weight *= self.applies(rows)
        if not self.in_log_odds:
            return amounts * weight.sum()
        places = np.flatnonzero(weight)
        p = np.clip(rows.offset + rows.fitted[places], *self.probabilities)
        weighted = weight[places] * p
        totals = np.zeros(len(amounts))
        for k in np.flatnonzero(amounts):
            odds, divisor = _odds_and_divisor(p, amounts[[k]])
            totals[k] = (odds / divisor)[0] @ weighted - weighted.sum()
        return totals

    def shown(self, tipping_point: float | None = None) -> Floats:
        """Return round shifts to show, which reach past this one and any tipping point."""
        least = 0.5 if self.in_log_odds else self.scale / 5
        reach = max(abs(self.amount), abs(tipping_point or 0.0))
        return _SHOWN_STEPS * round_number(max(least, reach / _SHOWN_STEPS[-1]))

    def curve(
        self, estimates: Floats, std_errors: Floats, multiplier: float, is_linear: bool = True
    ) -> ShiftCurve | None:
        """Return the curve through the values at `amounts(is_linear)`, if there can be one."""
        if not self.has_tipping_points:
            return None
        amounts = self.amounts(is_linear)
        is_known = np.isin(amounts, self._grid(is_linear)) & np.isfinite(estimates + std_errors)
        if np.count_nonzero(is_known) < len(_LINEAR_GRID):
            return None
        places = np.flatnonzero(is_known)[np.argsort(amounts[is_known])]
        return ShiftCurve(
            self,
            amounts[places] / self.scale,
            estimates[places],
            multiplier * std_errors[places],
            is_linear and not self.in_log_odds,
        )

    def _grid(self, is_linear: bool) -> Floats:
        is_linear = is_linear and not self.in_log_odds
        return self.scale * np.array(_LINEAR_GRID if is_linear else _CURVED_GRID)


@dataclass(frozen=True, slots=True)
class ShiftCurve:
    """An estimate and the half-width of its interval, as functions of the shift."""

    shift: Shift
    grid: Floats  # in units of the shift's scale
    estimates: Floats
    half_widths: Floats
    is_linear: bool

    def tipping_point(self) -> float | None:
        """Find the root nearest 0 of estimate(D)² = half-width(D)²."""
        if self.is_linear:
            # Rescaling keeps the squares of a huge or tiny response in range.
            size = np.abs([self.estimates, self.half_widths]).max() or 1.0
            below, at, above = (self.estimates / size) ** 2 - (self.half_widths / size) ** 2
            roots = _quadratic_roots((above + below) / 2 - at, (above - below) / 2, at)
        else:
            from scipy.interpolate import CubicSpline

            ends = self.estimates - self.half_widths, self.estimates + self.half_widths
            roots = [r for end in ends for r in CubicSpline(self.grid, end).roots(False, False)]
        near = [root for root in roots if abs(root) < _FARTHEST]
        return float(self.shift.scale * min(near, key=abs)) if near else None

    def record(self, estimand: str, label: str) -> Sensitivity:
        """Return the curve at a few round shifts."""
        tipping_point = self.tipping_point()
        shifts = self.shift.shown(tipping_point)
        at = shifts / self.shift.scale
        if self.is_linear:
            estimates = np.polyval(np.polyfit(self.grid, self.estimates, 1), at)
            squares = np.polyval(np.polyfit(self.grid, self.half_widths**2, 2), at)
            half_widths = np.sqrt(np.maximum(squares, 0.0))
        else:
            from scipy.interpolate import CubicSpline

            both = np.column_stack([self.estimates, self.half_widths])
            estimates, half_widths = CubicSpline(self.grid, both, extrapolate=False)(at).T
        columns = (values.tolist() for values in (shifts, estimates, half_widths))
        points = [
            Shifted(shift, estimate, (estimate - half_width, estimate + half_width))
            for shift, estimate, half_width in zip(*columns, strict=True)
            if np.isfinite(estimate)
        ]
        return Sensitivity(estimand, label, self.shift.in_log_odds, tipping_point, points)


def _odds_and_divisor(p: Floats, amounts: Floats) -> tuple[Floats, Floats]:
    """Return e^D and 1 − p + e^D p. The shifted probability is p times their ratio."""
    odds = np.exp(np.clip(amounts, -_MAX_LOG_ODDS, _MAX_LOG_ODDS))[:, None]
    return odds, (1 - p) + odds * p


def _quadratic_roots(a: float, b: float, c: float) -> list[float]:
    """Solve a x² + b x + c = 0, in the form that keeps its digits when a is near 0."""
    discriminant = b * b - 4 * a * c
    if discriminant < 0:
        return []
    q = -(b + np.copysign(np.sqrt(discriminant), b)) / 2
    return [top / bottom for top, bottom in ((q, a), (c, q)) if bottom]


def shift_for(
    scorer: Scorer, pilot: Block, amount: float, condition: str | None, is_level: bool
) -> tuple[Shift, list[Notice]]:
    """Set up the options `shift` and `shift_where` for a response. Every rank must call it."""
    table, response = scorer.table, scorer.table.response
    in_log_odds = response.whole and response.low >= 0 and response.high <= 1
    scale = 1.0
    if not in_log_odds:
        scale = table.comm.on_root(lambda: float(np.nanstd(pilot.y))) / 2 or abs(scorer.offset) or 1
    where = None if condition is None else parse_where(condition, table.dataset, "shift_where")
    has_tipping_points = not (scorer.is_complete or is_level)
    rate = response.total / response.present
    probabilities = _LEAST_SHARE * rate, 1 - _LEAST_SHARE * (1 - rate)
    shift = Shift(amount, where, in_log_odds, probabilities, scale, has_tipping_points)
    notices = [] if where is None else list(_check_condition(table, where))
    if amount and scorer.is_complete:
        message = f"No response is missing, so {flag('shift')} changes nothing."
        notices.append(Notice("unused_option", message))
    return shift, notices


def _check_condition(table: Table, where: Where) -> Iterator[Notice]:
    """Refuse a condition that no row meets, and warn of likely typos and of undecided rows."""
    option = flag("shift_where")
    if table.roles.response in where.columns:
        raise InputError(
            f"{option} cannot use the response {table.roles.response!r}, since it is unknown in "
            "the very rows to be shifted"
        )
    counts = np.zeros(2 + len(where.levels))
    for chunk in chunks_of(table, where.columns):
        truth = where.condition.truth(chunk)
        met = [truth == TRUE, truth == UNKNOWN, *(own.truth(chunk) == TRUE for own in where.levels)]
        counts += np.count_nonzero(met, axis=1)
    n_met, n_undecided, *of_levels = table.comm.allreduce(counts)
    if not n_met:
        raise InputError(
            f"{table.name}: no row meets {flag('shift_where', typed=repr(where.text))}"
        )
    for level, count in zip(where.levels, of_levels, strict=True):
        if not count:
            yield Notice("unmatched_level", f"Column {level.column!r} never has {level.value!r}.")
    if n_undecided:
        yield Notice(
            "undecided_rows",
            f"Rows with a missing value that leaves {option} undecided are not shifted "
            f"({n_undecided:,.0f}); to shift them, add 'or COLUMN is missing'.",
        )
