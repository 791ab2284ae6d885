"""Finding missing rows that have next to no observed rows like them.

Levels are judged on the whole table's counts. Ranges, alone or within a level or another range,
are found on the pilot and then counted on the whole table.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf, log

import numpy as np

from impute_kernels.scans import best_run
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.data.blocks import Block
from mpi_impute.data.encoding import Category, Input
from mpi_impute.data.table import Table
from mpi_impute.errors import InputError, Notice
from mpi_impute.methods.bases.basis import Basis
from mpi_impute.methods.bases.features import Direction, Features
from mpi_impute.methods.bases.wording import describe_range

_WARN_SHARE, _REFUSE_SHARE = 0.01, 0.5
_NEXT_TO_NONE = 0.02  # observed share, in a table at least half observed; pro rata in others
_PILOT_ROWS = 16_000
_MOST_REGIONS = 12
_MOST_CONDITIONS = 3
_MOST_NAMED = 4
_WITHIN_LEVELS = 12


@dataclass(frozen=True, slots=True)
class Span:
    """low < feature ≤ high."""

    feature: int
    low: float
    high: float

    def holds(self, features: Floats) -> Mask:
        return (features[self.feature] > self.low) & (features[self.feature] <= self.high)


Region = tuple[Span, ...]


@dataclass(frozen=True, slots=True)
class Overlap:
    unsupported_share: float
    notices: list[Notice]


def check_overlap(table: Table, pilot: Block, basis: Basis) -> Overlap:
    """Collective. Refuses a table in which most missing rows are unsupported."""
    n_missing = table.n_rows - table.n_observed
    if not n_missing:
        return Overlap(0.0, [])
    features, observed_share = basis.features, table.n_observed / table.n_rows
    scarce = _NEXT_TO_NONE * min(1.0, 2 * observed_share)
    levels = {
        j: covariate.observed < scarce * covariate.rows
        for j, covariate in enumerate(table.inputs)
        if isinstance(covariate, Category) and (covariate.observed < scarce * covariate.rows).any()
    }
    regions = table.team.decide(lambda: _Finder(table, pilot, features, scarce).regions())
    if not levels and not regions:
        return Overlap(0.0, [])

    def counts(block: Block) -> Floats:
        missing = block.take(~block.observed)
        values = features.values(missing.x)
        masks = [bare[missing.x[j].astype(np.intp)] for j, bare in levels.items()]
        masks += [_inside(region, values) for region in regions]
        return np.array([*masks, np.any(masks, axis=0), np.ones(len(missing))]) @ missing.weight

    *parts, unsupported, everything = table.team.allsum(table.rows.sum(counts, "checking overlap"))
    share = float(unsupported / everything) if everything else 0.0
    if share <= _WARN_SHARE:
        return Overlap(share, [])
    names = [_name_levels(table.inputs[j], bare) for j, bare in levels.items()]
    names += [" and ".join(_name(span, features, table.inputs) for span in r) for r in regions]
    order = np.argsort(-np.array(parts), kind="stable")[:_MOST_NAMED]
    places = "; ".join(f"{names[k]} ({parts[k] / everything:.1%})" for k in order)
    finding = f"{share:.1%} of the missing rows lie where next to no response is observed: {places}"
    if share > _REFUSE_SHARE:
        raise InputError(
            f"{table.name}: poor overlap: {finding}. The data say nothing of {table.roles.response!r} "
            "there; if a column only records who is missing, leave it out with --covariates"
        )
    advice = "Their imputations are extrapolated, and the interval does not allow for that."
    return Overlap(share, [Notice("poor_overlap", f"{finding}. {advice}")])


class _Finder:
    """Looks for runs of missing rows along each axis, within ever narrower parts of the pilot."""

    def __init__(self, table: Table, pilot: Block, features: Features, scarce: float) -> None:
        rows = pilot.take(slice(None, None, max(1, len(pilot) // _PILOT_ROWS)))
        self.values, self.missing = features.values(rows.x), ~rows.observed
        numbers = [j for j, c in enumerate(table.inputs) if not isinstance(c, Category)]
        derived = enumerate(features.derived, features.n_inputs)
        self.numbers = set(numbers)
        self.axes = [*numbers, *(j for j, d in derived if isinstance(d, Direction))]
        self.order = {j: np.argsort(self.values[j]) for j in self.axes}
        self.sorted = {j: self.values[j][order] for j, order in self.order.items()}
        self.levels = [
            Span(j, code - 0.5, code + 0.5)
            for j, covariate in enumerate(table.inputs)
            if isinstance(covariate, Category)
            for code in np.argsort(-covariate.rows, kind="stable")[:_WITHIN_LEVELS].tolist()
        ]
        # The pilot oversamples the scarcer kind of row; count as in the table.
        share = float(np.clip(1 - self.missing.mean(), 1e-6, 1 - 1e-6))
        odds = table.n_observed / (table.n_rows - table.n_observed) * (1 - share) / share
        self.gain = np.where(self.missing, 1.0, -odds * (1 - scarce) / scarce)
        self.lean = self.missing - (1 - share)
        # A run this long is rare even where rows are observed at 40% of the usual rate.
        self.least = log(1e-3) / log(1 - 0.4 * share)

    def regions(self) -> list[Region]:
        found: list[Region] = []
        free = np.ones(len(self.missing), bool)
        for within in self._parts():
            while len(found) < _MOST_REGIONS:
                gain, span = self._best_span(self.gain * (free & _inside(within, self.values)))
                # The more places were looked at, the longer the runs that chance makes.
                if span is None or gain < self.least * (
                    2 if within or span.feature not in self.numbers else 1
                ):
                    break
                found.append((*within, span))
                free &= ~_inside(found[-1], self.values)
        return found

    def _parts(self) -> Iterator[Region]:
        """The whole pilot; then the parts that lean most to missing rows, and parts of those."""
        yield ()
        for span in self._leaning(())[:3]:
            within: Region = (span,)
            yield within
            while len(within) < _MOST_CONDITIONS - 1 and (spans := self._leaning(within)):
                within += (spans[0],)
                yield within

    def _leaning(self, within: Region) -> list[Span]:
        inside = _inside(within, self.values)
        lean = inside * (self.lean - self.lean[inside].mean())
        spans = [self._span(j, lean) for j in self.axes if j in self.numbers]
        spans += [(lean[span.holds(self.values)].sum(), span) for span in self.levels]
        clear = 2.5 * np.sqrt(lean @ lean)
        return [span for gain, span in sorted(spans, key=lambda pair: -pair[0]) if gain > clear]

    def _best_span(self, gain: Floats) -> tuple[float, Span | None]:
        spans = [self._span(j, gain) for j in self.axes]
        spans += [
            (gain[span.holds(self.values)].sum(), span) for span in self.levels if (gain == 0).any()
        ]
        # A covariate's own range is easier to read than a direction's, so it wins a close call.
        inputs = len(self.numbers)
        return max(
            spans,
            key=lambda p: p[0] * (0.8 if p[1].feature in self.axes[inputs:] else 1),
            default=(0.0, None),
        )

    def _span(self, feature: int, gain: Floats) -> tuple[float, Span]:
        values, order = self.sorted[feature], self.order[feature]
        total, first, last = best_run(values, order, gain)
        outside = gain[order] != 0
        low = (values[first - 1] + values[first]) / 2 if outside[:first].any() else -inf
        high = (values[last] + values[last + 1]) / 2 if outside[last + 1 :].any() else inf
        return total, Span(feature, low, high)


def _inside(region: Region, features: Floats) -> Mask:
    inside = np.ones(features.shape[1], bool)
    for span in region:
        inside &= span.holds(features)
    return inside


def _name(span: Span, features: Features, inputs: Sequence[Input]) -> str:
    if span.feature < len(inputs) and isinstance(category := inputs[span.feature], Category):
        return f"{category.name} = {category.labels[round(span.low + 0.5)]}"
    return describe_range(span.feature, span.low, span.high, features, inputs)


def _name_levels(category: Input, bare: Mask) -> str:
    assert isinstance(category, Category)
    codes: Ints = np.flatnonzero(bare)
    largest = codes[np.argsort(-category.rows[codes], kind="stable")[:_MOST_NAMED]]
    more = f" and {len(codes) - len(largest):,} more levels" if len(codes) > len(largest) else ""
    return f"{category.name} = {', '.join(category.labels[code] for code in largest)}{more}"
