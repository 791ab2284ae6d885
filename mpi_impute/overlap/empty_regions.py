"""Searching the pilot for regions in which next to no response is observed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import inf, log

import numpy as np

from impute_kernels.scans import best_interval
from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.inputs import Category, MissingIndicator, Number
from mpi_impute.encoding.table import Table
from mpi_impute.overlap.row_axes import Recorded, RowAxis, Span, TimeOfDay, Weekday
from mpi_impute.overlap.tendency import tendencies
from mpi_impute.table.blocks import Block
from mpi_impute.table.dependence import excess_variance

_PILOT_ROWS = 16_000
_MAX_REGIONS = 12
_MAX_CONDITIONS = 3
_WITHIN_LEVELS = 12
_MISSING_IN_GROUP = 15  # in the pilot, for the group to be looked at
_SURPRISE = 6.0  # −ln of the chance of a false alarm, in one place to look
_OBSCURE = 0.8  # a column's own range is easier to read than a tendency's, and wins a close call

Region = tuple[Span, ...]


def surprise(rows: float, observed: float, rate: float) -> float:
    """About −ln of the chance of so few observed rows, where each is observed at this rate."""
    pairs = (observed / rows, rate), (1 - observed / rows, 1 - rate)
    return rows * sum(seen * log(seen / expected) for seen, expected in pairs if seen > 0)


class Finder:
    """Looks for runs of missing rows along each axis, within ever narrower parts of the pilot."""

    def __init__(self, table: Table, pilot: Block, scarce: float) -> None:
        """An observed share under `scarce` is next to none."""
        self._rows = rows = pilot.take(slice(None, None, max(1, len(pilot) // _PILOT_ROWS)))
        self._missing = ~rows.observed
        own = [Recorded(j, covariate) for j, covariate in enumerate(table.inputs)]
        numbers = [axis for axis in own if isinstance(axis.input, Number)]
        dates = [a for a in numbers if isinstance(a.input, Number) and a.input.is_date]
        self._plain: list[RowAxis] = [*numbers, *map(Weekday, dates), *map(TimeOfDay, dates)]
        self._marks = [axis for axis in own if isinstance(axis.input, MissingIndicator)]
        self._tendencies = tendencies(table.inputs, rows)
        self._values = {a: a.values(rows) for a in [*own, *self._plain, *self._tendencies]}
        self._order = {
            axis: np.argsort(self._values[axis], kind="stable")[
                : np.count_nonzero(~np.isnan(self._values[axis]))
            ]
            for axis in [*self._plain, *self._marks, *self._tendencies]
        }
        self._sorted = {axis: self._values[axis][order] for axis, order in self._order.items()}
        self._levels = [
            Span(axis, code - 1, code)
            for axis in own
            if isinstance(axis.input, Category)
            for code in np.argsort(-axis.input.rows * axis.input.is_level, kind="stable")[
                : min(_WITHIN_LEVELS, axis.input.is_level.sum())
            ].tolist()
        ]
        # The pilot oversamples the scarcer kind of row; count as in the table.
        share = float(np.clip(1 - self._missing.mean(), 1e-6, 1 - 1e-6))
        odds = table.n_observed / (table.n_rows - table.n_observed) * (1 - share) / share
        self._gain = np.where(self._missing, 1.0, -odds * (1 - scarce) / scarce)
        self._scarce = scarce / (scarce + odds * (1 - scarce))
        self._lean = self._missing - (1 - share)
        self._design_effect = 1.0  # a whole cluster, or a row with its copies, is one surprise
        if (cluster := rows.cluster) is not None:
            self._design_effect += float(excess_variance(self._lean, cluster))

    def regions(self, bare_levels: dict[int, Mask]) -> list[Region]:
        """Outside the bare levels. Those that are easier to put into words are tried first."""
        found: list[Region] = []
        free = np.ones(len(self._missing), bool)
        for j, bare in bare_levels.items():
            free &= ~bare[self._rows.x[j].astype(np.intp)]
        searches: list[tuple[Region, Sequence[RowAxis]]] = [
            ((), [*self._marks, *self._plain]),
            *((part, self._plain) for part in self._parts()),
            *(((), [tendency]) for tendency in self._tendencies),
        ]
        for within, axes in searches:
            while len(found) < _MAX_REGIONS:
                if not (span := self._void(free & self._inside(within), axes, len(within))):
                    break
                is_all = (span.low, span.high) == (-inf, inf)
                if is_all and not within:
                    break
                found.append(within if is_all else (*within, span))
                free &= ~self._inside(found[-1])
        return found

    def in_groups(self) -> list[tuple[int, Span, float]]:
        """For each group that has a void: its code, the void, and its share of the missing rows."""
        group = self._rows.group
        assert group is not None
        missing, rows = np.bincount(group, self._missing), np.bincount(group)
        codes = np.flatnonzero((missing >= _MISSING_IN_GROUP) & (missing < rows)).tolist()
        found = []
        for code in codes:
            own = group == code
            span = self._void(own, [*self._plain, *self._tendencies[:1]], 0, log(len(codes)))
            if span and (span.low, span.high) != (-inf, inf):
                inside = self._missing & own & self._inside((span,))
                found.append((code, span, float(inside.sum() / missing[code])))
        return found

    def _inside(self, region: Region) -> Mask:
        holds = np.ones(len(self._missing), bool)
        for span in region:
            holds &= span.holds(self._values[span.axis])
        return holds

    def _parts(self) -> Iterator[Region]:
        """The parts of the pilot that lean most to missing rows, and parts of those."""
        for span in self._leaning(())[:3]:
            within: Region = (span,)
            yield within
            while len(within) < _MAX_CONDITIONS - 1 and (spans := self._leaning(within)):
                within += (spans[0],)
                yield within

    def _leaning(self, within: Region) -> list[Span]:
        rows = self._inside(within)
        lean = rows * (self._lean - self._lean[rows].mean())
        spans = [self._best_span(axis, lean, slack=len(lean) // 50) for axis in self._plain]
        spans += [(lean @ self._inside((span,)), span) for span in self._levels]
        clear = 2.5 * np.sqrt(lean @ lean)
        return [
            span
            for gain, span in sorted(spans, key=lambda pair: -pair[0])
            if gain > clear and (span.low, span.high) != (-inf, inf)
        ]

    def _void(
        self, rows: Mask, axes: Sequence[RowAxis], n_conditions: int, handicap: float = 0.0
    ) -> Span | None:
        """The largest span of these rows that is emptier than chance would make it."""
        gain = self._gain * rows
        spans = [self._best_span(axis, gain) for axis in axes]
        if n_conditions:
            spans += [(gain @ self._inside((span,)), span) for span in self._levels]
        needed = _SURPRISE + log(len(spans) or 1) + 2 * n_conditions + handicap
        for total, span in sorted(spans, key=self._preference)[:3]:
            is_interior = span.axis in self._order and span.low > -inf and span.high < inf
            places = rows.sum() / 4 if is_interior else 1
            if (
                total > 0
                and self._surprise(span, rows) > (needed + log(places)) * self._design_effect
            ):
                return span
        return None

    def _preference(self, found: tuple[float, Span]) -> tuple[float, bool]:
        """The greatest gain first; of equals, a single value, as of a yes/no column."""
        total, span = found
        return -round(
            total * (_OBSCURE if span.axis in self._tendencies else 1), 6
        ), span.only is None

    def _surprise(self, span: Span, rows: Mask) -> float:
        """At half the rate of the rows next to the span.

        Where those are scarce too, the span must show that its own rate is next to none.
        """
        holds = self._inside((span,))
        count, beside = int((rows & holds).sum()), self._missing[rows & ~holds]
        if (order := self._order.get(span.axis)) is not None:
            order = order[rows[order]]
            first = int(np.argmax(holds[order]))
            near = np.r_[order[max(first - count, 0) : first], order[first + count :][:count]]
            beside = self._missing[near]
        rate = min(max((1 - beside.mean()) / 2 if len(beside) else 0.0, 3 * self._scarce), 0.9)
        return surprise(count, float((~self._missing[rows & holds]).sum()), rate)

    def _best_span(self, axis: RowAxis, gain: Floats, slack: int = 0) -> tuple[float, Span]:
        """A span that stops within `slack` rows of an end runs on to it."""
        values, order = self._sorted[axis], self._order[axis]
        if not len(order):
            return 0.0, Span(axis, inf, inf)
        total, first, last, is_lowest, is_highest = best_interval(values, order, gain)
        low = -inf if is_lowest or first < slack else float(values[first - 1])
        high = inf if is_highest or last + slack >= len(values) else float(values[last])
        ends = values[0 if low == -inf else first], values[-1 if high == inf else last]
        return total, Span(axis, low, high, float(ends[0]) if ends[0] == ends[1] else None)
