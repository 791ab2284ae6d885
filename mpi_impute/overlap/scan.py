"""Scanning the pilot for regions in which next to no response is observed. It runs on the root.

Along any axis, each missing row is a small gain and each observed row a large loss, in the ratio
that makes them cancel at the limiting propensity. The interval of greatest total gain is a
candidate, which counts only if chance cannot explain it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf, log, sqrt

import numpy as np

from impute_kernels.scans import best_interval
from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.inputs import Category, MissingIndicator, Number
from mpi_impute.encoding.table import Table
from mpi_impute.overlap.parameters import SUPPORT
from mpi_impute.overlap.propensity import Propensity, candidate_propensities
from mpi_impute.overlap.support import (
    Axis,
    Column,
    Interval,
    Region,
    TimeOfDay,
    Weekday,
    recorded_values,
)
from mpi_impute.table.blocks import Block
from mpi_impute.table.dependence import excess_variance


@dataclass(frozen=True, slots=True)
class ScanParameters:
    """The limits of the scan, which keep it to a few milliseconds and its findings readable."""

    max_rows: int = 16_000
    max_regions: int = 12
    max_conditions: int = 3
    max_levels: int = 12  # Only this many of a category's commonest levels serve as conditions.
    # Regions of several conditions are sought within this many of the subsets that have the most
    # missing rows, if those stand out by this many standard errors.
    n_subsets: int = 3
    subset_z_score: float = 2.5
    evidence_per_condition: float = 2.0  # Each further condition multiplies the places tried.
    min_missing_in_group: int = 15  # With fewer in the pilot, no region could be significant.


SCAN = ScanParameters()


def evidence(rows: float, observed: float, rate: float) -> float:
    """Return about −ln of the chance of so few observed rows at this rate, by Chernoff's bound."""
    pairs = (observed / rows, rate), (1 - observed / rows, 1 - rate)
    return rows * sum(seen * log(seen / expected) for seen, expected in pairs if seen > 0)


def tail_edge(n_rows: int) -> float:
    """Return the multiple of the limiting propensity at which a tail ends."""
    return max(SUPPORT.tail_edge * sqrt(min(SUPPORT.small_table / n_rows, 1.0)), 1.0)


class Scan:
    """The pilot, sorted along every axis. `limit` is the propensity that is next to none."""

    def __init__(self, table: Table, pilot: Block, limit: float) -> None:
        self._rows = rows = pilot.take(slice(None, None, max(1, len(pilot) // SCAN.max_rows)))
        self._missing, self._limit = ~rows.observed, limit
        self._edge = tail_edge(table.n_rows) * limit
        # The pilot oversamples the scarcer kind of row. In the table, one of its observed rows
        # counts for this many of its missing ones.
        share = float(np.clip(1 - self._missing.mean(), 1e-6, 1 - 1e-6))
        self._odds = table.n_observed / (table.n_rows - table.n_observed) * (1 - share) / share
        self._centred = self._missing - (1 - share)
        self._design_effect = 1.0  # A whole cluster, or a row with its copies, is one event.
        if rows.cluster is not None:
            self._design_effect += float(excess_variance(self._centred, rows.cluster))

        inputs = table.substantive_inputs
        numbers = {j: own for j, own in inputs.items() if isinstance(own, Number)}
        dates = [j for j, own in numbers.items() if own.is_date]
        self._ranges: list[Axis] = [*map(Column, numbers), *map(Weekday, dates)]
        self._ranges += map(TimeOfDay, dates)
        self._indicators = [Column(j) for j, c in inputs.items() if isinstance(c, MissingIndicator)]
        self._levels = [
            Interval(Column(j), code - 1, code)
            for j, own in inputs.items()
            if isinstance(own, Category)
            for code in _commonest_levels(own)
        ]
        self._values: dict[Axis, Floats] = {
            axis: recorded_values(axis, rows.x, rows.imputed)
            for axis in {*map(Column, inputs), *self._ranges}
        }

        # The propensity is the candidate whose tail, on rows that it did not see, is the emptiest.
        candidates = candidate_propensities(inputs, rows)
        self._values |= {own: own.cross_fitted(rows) for own in candidates}
        self._order = {
            axis: np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
            for axis in (*self._ranges, *self._indicators, *candidates)
            for values in [self._values[axis]]
        }
        self._sorted = {axis: self._values[axis][order] for axis, order in self._order.items()}
        everyone = np.ones(len(rows), bool)
        self.propensity = max(
            candidates, key=lambda own: self._tail(own, everyone)[0], default=None
        )

    def regions(self, known: Sequence[Region]) -> list[Region]:
        """Find regions beyond the known ones, starting with those easiest to put in words."""
        found: list[Region] = []
        free = np.ones(len(self._missing), bool)
        for region in known:
            free &= ~self._inside(region)
        outside_known = free.copy()
        searches: list[tuple[Region, Sequence[Axis]]] = [((), [*self._indicators, *self._ranges])]
        searches += [(subset, self._ranges) for subset in self._subsets()]
        for subset, axes in searches:
            while len(found) < SCAN.max_regions:
                interval = self._empty_interval(free & self._inside(subset), axes, len(subset))
                if interval is None or (interval.is_everything and not subset):
                    break
                found.append(subset if interval.is_everything else (*subset, interval))
                free &= ~self._inside(found[-1])
        if self.propensity and (tail := self._tail(self.propensity, outside_known)[1]):
            found.append((tail,))
        return found

    def regions_in_groups(self, source: int) -> list[Region]:
        """Find a region in each level of an input, where it may be large though small overall."""
        group = self._rows.x[source].astype(np.intp)
        missing, rows = np.bincount(group, self._missing), np.bincount(group)
        codes = np.flatnonzero((missing >= SCAN.min_missing_in_group) & (missing < rows)).tolist()
        axes = [*self._ranges, *([self.propensity] if self.propensity else [])]
        found: list[Region] = []
        for code in codes:
            interval = self._empty_interval(group == code, axes, 0, n_searches=len(codes))
            if interval is not None and not interval.is_everything:
                found.append((Interval(Column(source), code - 1, code), interval))
        return found

    def _inside(self, region: Region) -> Mask:
        meets = np.ones(len(self._missing), bool)
        for condition in region:
            meets &= condition.contains(self._values[condition.axis])
        return meets

    def _gains(self, rate: float) -> Floats:
        """Return gains that sum to 0 over rows of which this share is observed in the table."""
        return np.where(self._missing, 1.0, -self._odds * (1 - rate) / rate)

    def _in_pilot(self, rate: float) -> float:
        """Translate an observed share from the table to the pilot."""
        return rate / (rate + self._odds * (1 - rate))

    def _tail(self, propensity: Propensity, rows: Mask) -> tuple[float, Interval | None]:
        """Return the gain of the propensity's best tail, and that tail if it is significant."""
        order = self._order[propensity][::-1]
        order = order[rows[order]]
        scores = self._values[propensity][order]
        gains = np.cumsum(self._gains(self._edge)[order])
        is_empty = np.cumsum(self._gains(max(self._edge / 2, self._limit))[order]) > 0
        ends = np.flatnonzero(is_empty[:-1] & (np.diff(scores) < 0))
        if not len(ends):
            return 0.0, None
        last = int(ends[np.argmax(gains[ends].round(6))])
        null = self._in_pilot(self._edge + SUPPORT.tail_margin * self._limit)
        found = evidence(last + 1, float((~self._missing[order[: last + 1]]).sum()), null)
        is_significant = found > SUPPORT.min_evidence * self._design_effect
        tail = Interval(propensity, float(scores[last : last + 2].mean()), inf)
        return round(gains[last], 6), tail if is_significant else None

    def _subsets(self) -> Iterator[Region]:
        """Yield the subsets that have the most missing rows, and such subsets of those."""
        for interval in self._most_missing(())[: SCAN.n_subsets]:
            subset: Region = (interval,)
            yield subset
            while len(subset) < SCAN.max_conditions - 1 and (more := self._most_missing(subset)):
                subset += (more[0],)
                yield subset

    def _most_missing(self, subset: Region) -> list[Interval]:
        rows = self._inside(subset)
        gains = rows * (self._centred - self._centred[rows].mean())
        found = [self._best_interval(axis, gains, slack=len(gains) // 50) for axis in self._ranges]
        found += self._level_gains(gains)
        needed = SCAN.subset_z_score * np.sqrt(gains @ gains)
        return [
            interval
            for total, interval in sorted(found, key=lambda pair: -round(pair[0], 6))
            if total > needed and not interval.is_everything
        ]

    def _empty_interval(
        self, rows: Mask, axes: Sequence[Axis], n_conditions: int, n_searches: int = 1
    ) -> Interval | None:
        """Return the largest interval of these rows that is emptier than chance would make it."""
        gains = self._gains(self._limit) * rows
        found = [self._best_interval(axis, gains) for axis in axes]
        if n_conditions:
            found += self._level_gains(gains)
        needed = SUPPORT.min_evidence + SCAN.evidence_per_condition * n_conditions
        needed += log(n_searches * (len(found) or 1))
        for total, interval in sorted(found, key=_preference)[:3]:
            has_two_ends = (
                interval.axis in self._order and -inf < interval.low < interval.high < inf
            )
            n_places = rows.sum() / 4 if has_two_ends else 1
            if total > 0 and self._evidence(interval, rows) > self._design_effect * (
                needed + log(n_places)
            ):
                return interval
        return None

    def _evidence(self, interval: Interval, rows: Mask) -> float:
        """Test an interval against half the observed share of the rows next to it.

        Where those are seldom observed too, the interval must show that its own share is next to
        none.
        """
        meets = self._inside((interval,))
        count, beside = int((rows & meets).sum()), self._missing[rows & ~meets]
        if (order := self._order.get(interval.axis)) is not None:
            order = order[rows[order]]
            first = int(np.argmax(meets[order]))
            near = np.r_[order[max(first - count, 0) : first], order[first + count :][:count]]
            beside = self._missing[near]
        rate = (1 - beside.mean()) / 2 if len(beside) else 0.0
        rate = min(max(rate, 3 * self._in_pilot(self._limit)), 0.9)
        return evidence(count, float((~self._missing[rows & meets]).sum()), rate)

    def _level_gains(self, gains: Floats) -> list[tuple[float, Interval]]:
        return [(float(gains @ self._inside((level,))), level) for level in self._levels]

    def _best_interval(self, axis: Axis, gains: Floats, slack: int = 0) -> tuple[float, Interval]:
        """An interval that stops within `slack` rows of an end runs on to it."""
        values, order = self._sorted[axis], self._order[axis]
        if not len(order):
            return 0.0, Interval(axis, inf, inf)
        total, first, last, is_lowest, is_highest = best_interval(values, order, gains)
        low = -inf if is_lowest or first < slack else float(values[first - 1])
        high = inf if is_highest or last + slack >= len(values) else float(values[last])
        ends = values[0 if low == -inf else first], values[-1 if high == inf else last]
        return total, Interval(axis, low, high, float(ends[0]) if ends[0] == ends[1] else None)


def _commonest_levels(category: Category) -> list[int]:
    order = np.argsort(-category.rows * category.is_level, kind="stable")
    codes: list[int] = order[: min(SCAN.max_levels, category.is_level.sum())].tolist()
    return codes


def _preference(found: tuple[float, Interval]) -> tuple[float, bool]:
    """Sort by gain. A column wins a close call with the propensity, and a single value a tie."""
    total, interval = found
    discount = 0.8 if isinstance(interval.axis, Propensity) else 1.0
    return -round(total * discount, 6), interval.only is None
