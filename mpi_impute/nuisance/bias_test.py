"""The bias test.

Looking for bias on rows that chose no term.

The bias is the mean product of the errors of m̂ and of ŵ. Whatever a few small trees find in one
residual, multiplied by the other residual on further rows, measures a part of it (Liu, Mukherjee
and Robins, 2020). So the audit can show that bias remains, but not how much.

Looking for bias among rows that are alike in one column, or in two.

A small table can hide much bias in structure too fine for any term or tree to pay its way: a
thousand days, a map, shops by products. Such structure is still there in sum. Within a cell, one
row's residual of y times another's of the weights has the cell's bias as its mean, and nothing has
to be fitted (a second-order U-statistic, as in Robins, Li, Tchetgen Tchetgen and van der Vaart,
2008).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import log, sqrt

import numpy as np

from impute_kernels.grouped import mean_cross_products
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.normal_equations import Sieve
from mpi_impute.basis.trees import Forest
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.learners.boosting import BoostingParameters, boost, make_bins
from mpi_impute.nuisance.search.forward import Trend, search
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.workers import HELD_OUT, ReduceSum
from mpi_impute.nuisance.training_set import (
    TrainingSet,
    TrainingSetBuilder,
    covariate_features,
    screen_features,
)
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block
from mpi_impute.table.dependence import copy_keys, distinct

MATERIAL = 0.4  # standard errors of bias, for the learner to be worth its time
_WORTH_A_WARNING = 0.9  # standard errors
# What is left, as a share of the move from half the rows to all. It is from 0.1 on smooth tables
# to 1 on rough ones, and grows where the observed rows are few, as learning has hardly begun.
_LEFT_SHARE, _FEW_OBSERVED = (0.5, 1.25), 12_000
_CLEAR_MOVE, _CLEAR_IN_CELLS = 3.0, 2.0  # in their own errors
_ADVICE = "Some bias may remain, which the interval does not allow for."

TOO_FEW_TO_LEARN = Notice(
    "basis_limit",
    "The response and the chance of seeing it share structure that the basis lacks, and the "
    f"observed rows are too few to learn it. {_ADVICE}",
)


@dataclass(frozen=True, slots=True)
class Evidence:
    bias: float  # in standard errors of the estimate
    z: float  # in its own, so a z-score if there is none


@dataclass(frozen=True, slots=True)
class HeldOut:
    """The doubly robust estimate, less the offset, with each half scored by the other's fit."""

    estimate: float
    noise: float  # of its distance from another estimate on these rows, in standard errors


@dataclass(frozen=True, slots=True)
class BiasDiagnostics:
    disagreement: float  # of the halves' fits, as a bias in standard errors
    is_cut_short: bool  # whether the trees were still gaining when they reached their limit
    held_out: HeldOut | None  # where the learner saw the whole table
    in_cells: Evidence | None  # on held-out rows, where a crossing showed the search's bias
    n_observed: int

    def weighed(self, estimate: float, std_error: float) -> tuple[float, list[Notice]]:
        """The bias of the wide sieve's `estimate` in standard errors, and any warning.

        The halves disagree by their noise, but share what neither could learn. That shows as an
        estimate that is still on the move between half of the rows and all of them.
        """
        bias, move = self.disagreement, 0.0
        seen = f"Fits to two halves of the rows disagree by {abs(bias):.1f} standard errors of bias"
        if self.held_out is not None:
            move = (estimate - self.held_out.estimate) / std_error
            least, most = _LEFT_SHARE
            share = min(least * sqrt(max(_FEW_OBSERVED / self.n_observed, 1)), most)
            if abs(move) > max(_CLEAR_MOVE * self.held_out.noise, abs(bias) / share):
                bias = -share * move
                seen = (
                    "Learning from all of them, and not from half, moved the estimate by "
                    f"{move:+.1f} standard errors, and more rows would move it on"
                )
        if self.in_cells is not None and abs(self.in_cells.z) > _CLEAR_IN_CELLS:
            left = self.in_cells.bias + move
            if left * self.in_cells.bias > 0 and abs(left) > abs(bias):
                bias = left
                seen = f"Rows that are alike still show a bias of {left:+.1f} standard errors"
        if self.is_cut_short:
            seen += "; the trees were still gaining when they reached their limit"
        elif abs(bias) <= _WORTH_A_WARNING:
            return bias, []
        cause = "The table has more structure than its rows can settle."
        return bias, [Notice("basis_limit", f"{cause} {seen}. {_ADVICE}")]


_PLAN = BoostingParameters(
    max_trees=16, max_leaves=12, learning_rate=0.35, l2_regularization=40.0, patience=17
)
_FEW_SOURCES = 16
_MAX_ROWS = 56_000  # that the trees learn from


def audited_sources(fit: SampleFit) -> tuple[int, ...]:
    sources = covariate_features(fit.dictionary)
    return sources if len(sources) <= _FEW_SOURCES else screen_features(fit)


def audit(fit: SampleFit, sources: tuple[int, ...], seed: int) -> Evidence:
    sources = tuple(sorted(sources))
    builder = TrainingSetBuilder.of(fit, sources, seed, _MAX_ROWS / fit.sample_size)
    training = fit.run(builder)
    categorical = [k for k, source in enumerate(sources) if source in fit.dictionary.categories]
    if fit.workers.has_held_out:
        sums = fit.workers.run(
            HELD_OUT, ReduceSum(_FreshSums(builder, _trees(training, categorical)))
        )
    else:  # the search has seen every row, or every observed one, so each half audits the other
        second = training.is_second_half
        halves = [training.take(np.flatnonzero(half)) for half in (second, ~second)]
        if not all((half.observed * half.weight).any() for half in halves):
            return Evidence(0.0, 0.0)
        pairs = zip(halves, halves[::-1], strict=True)
        sums = np.sum([_products(_trees(own, categorical), other) for own, other in pairs], axis=0)
        sums[1] *= 2  # the two sums are of the same pairs of rows
    total, squares, weight = sums.tolist()
    scale = fit.y_scale / fit.std_error / max(weight, 1e-300)
    return Evidence(-total * scale, -total / sqrt(squares + 1e-300))


def _trees(training: TrainingSet, categorical: list[int]) -> Forest:
    targets = training.targets(training.residuals)
    axes = make_bins(training.values, range(len(training.values)), categorical, targets)
    return boost(axes, training.values, targets, len(training), _PLAN)


def _products(forest: Forest, training: TrainingSet) -> Floats:
    """The products' sum and their sum of squares, and the rows' weight."""
    of_response, of_imbalance = forest.evaluate(training.values)
    response, imbalance = training.residuals * training.weight
    products = of_response * imbalance + of_imbalance * training.fitted[1] * response
    return np.array([products.sum(), products @ products, training.weight.sum(dtype=np.float64)])


@dataclass(frozen=True, slots=True)
class _FreshSums:
    builder: TrainingSetBuilder
    forest: Forest

    def __call__(self, block: Block) -> Floats:
        return _products(self.forest, self.builder.from_block(block))


_CELL_ROWS = 12
_MAX_SOURCES = 16
_MAX_CATEGORIES = 4  # the largest are among those, since two may matter only together
_ODDS = 30  # for each crossing tried; noise then passes in under one table in a hundred
_MAX_WEIGHT = 5.0  # of ŵ, over its mean


@dataclass(frozen=True, slots=True)
class Residuals:
    """Both are weighted, and scaled so that their products add up to a bias in standard errors."""

    of_response: Floats
    of_weights: Floats
    weight: Floats

    @classmethod
    def of(cls, fit: SampleFit, residuals: Floats, inverse: Floats, weight: Floats) -> Residuals:
        """From δ(y − m̂) in units of y's spread and 1 − δŵ, both weighted, and ŵ."""
        most = _MAX_WEIGHT * fit.n_rows / fit.n_observed
        response, imbalance = residuals.astype(np.float64)
        response *= inverse.clip(1, most) * fit.y_scale / fit.std_error / weight.sum()
        return cls(response, imbalance, weight.astype(np.float64))

    def within(self, cells: Ints) -> Evidence:
        """The z-score takes each cell as one case, since its rows may be one person or cluster."""
        parts = -mean_cross_products(
            cells, int(cells.max()) + 1, self.of_response, self.of_weights, self.weight
        )
        return Evidence(float(parts.sum()), float(parts.sum() / sqrt(parts @ parts + 1e-300)))


@dataclass(frozen=True, slots=True)
class Column:
    levels: Ints  # each row's place among the distinct values
    below: Floats  # the share of the rows below each of those
    is_category: bool

    @classmethod
    def of(cls, values: Floats, is_category: bool) -> Column:
        _, levels, counts = np.unique(values, return_inverse=True, return_counts=True)
        return cls(levels, (counts.cumsum() - counts) / len(values), is_category)


def cells_of(columns: Sequence[Column]) -> Ints:
    """A category keeps its levels, and numbers share what room is left, in bins of equal counts."""
    n_rows = len(columns[0].levels)
    cells, size = np.zeros(n_rows, np.intp), 1
    for done, column in enumerate(sorted(columns, key=lambda c: (not c.is_category, len(c.below)))):
        bins = max(int((n_rows / _CELL_ROWS / size) ** (1 / (len(columns) - done))), 2)
        if column.is_category or len(column.below) <= bins:
            codes, bins = column.levels, len(column.below)
        else:
            codes = (column.below * bins).astype(np.intp)[column.levels]
        cells, size = cells * bins + codes, size * bins
    return cells if size <= n_rows else np.unique(cells, return_inverse=True)[1]


@dataclass(frozen=True, slots=True)
class Crossing:
    sources: tuple[int, ...]
    seen: Evidence


def clearest_crossing(fit: SampleFit, telling: Sequence[int]) -> Crossing | None:
    """The source, or the two, in whose cells the pilot shows the most bias, if that is clear."""
    dictionary, weight = fit.dictionary, fit.pilot.weight
    largest = sorted(
        dictionary.categories, key=lambda source: -len(dictionary.categories[source].labels)
    )
    sources = list(dict.fromkeys([*largest[:_MAX_CATEGORIES], *telling]))[:_MAX_SOURCES]
    if not sources:
        return None
    columns = {s: Column.of(dictionary.values[s], s in dictionary.categories) for s in sources}
    inverse = 1 - fit.residuals[1] / np.maximum(weight, 1e-300)  # δŵ
    residuals = Residuals.of(fit, fit.residuals, inverse, weight)
    tried = [
        Crossing(some, residuals.within(cells_of([columns[source] for source in some])))
        for count in (1, 2)
        for some in combinations(sources, count)
    ]
    best = max(tried, key=lambda crossing: round(abs(crossing.seen.z), 3))
    is_clear = abs(best.seen.z) > sqrt(2 * log(_ODDS * len(tried))) + fit.z_margin
    return best if is_clear and abs(best.seen.bias) > MATERIAL else None


# Three signs call the learner, each a z-score: the audit's, the trend's, and the two together.
_CLEAR_AUDIT, _CLEAR_TREND, _CLEAR_TOGETHER = 3.2, 2.6, 2.6
_SETTLED_MARGIN = 0.4  # more, if the search ran out of terms to find
_LOWEST_BAR, _ENOUGH_TO_LEARN = -0.8, 600  # on top of those; and in observed rows
_SEEN_SHARE = 0.25  # of a bias, which is about the most that the audit sees
_MOSTLY_COPIES = 0.75  # the pilot's distinct rows, as a share, for the search to use them alone


@dataclass(frozen=True, slots=True)
class BiasTest:
    needs_learner: bool
    features: tuple[int, ...]  # The bias showed among rows that are alike in these, if in any.
    bias: Callable[[], float]  # It gives the bias in standard errors, and may fit trees to do so.


def look_for_bias(fit: SampleFit, trend: Trend | None, seed: int) -> BiasTest:
    """Decide whether the search has left bias. `trend` is None if the search did not converge."""
    sources = audited_sources(fit)
    if crossing := clearest_crossing(fit, sources):
        seen = crossing.seen
        return BiasTest(True, crossing.sources, lambda: seen.bias)
    if trend is None:
        return BiasTest(True, (), lambda: audit(fit, sources, seed).bias)
    seen = audit(fit, sources, seed)
    return BiasTest(_calls_for_more(trend, seen, _bar(fit)), (), lambda: seen.bias)


def _bar(fit: SampleFit) -> float:
    """It is lower in a small table, where structure shows faintly and a false alarm is cheap; but
    not in one too small for the learner, where a false alarm is a warning."""
    if fit.n_observed < _ENOUGH_TO_LEARN:
        return 0.0
    return max(fit.log_size, _LOWEST_BAR)


def _calls_for_more(trend: Trend, seen: Evidence, bar: float) -> bool:
    margin = max(
        abs(seen.z) - _CLEAR_AUDIT,
        abs(trend.z) - _CLEAR_TREND,
        abs(seen.z + trend.z) / sqrt(2) - _CLEAR_TOGETHER,
    )
    is_material = abs(seen.bias) / _SEEN_SHARE + abs(trend.bias) > MATERIAL
    return is_material and margin > bar + _SETTLED_MARGIN * trend.is_settled


def search_distinct_rows(
    fit: SampleFit, table: Table, seed: int
) -> tuple[Sieve, list[Notice]] | None:
    """Search on one row of each kind, where most have copies. Where fewer do, the search goes on
    as usual, and takes them for clusters."""
    if (keys := copy_keys(fit.pilot)) is None:
        return None
    if len(np.unique(keys)) > _MOSTLY_COPIES * len(keys):
        if fit.pilot.cluster is None:
            fit.pilot = replace(fit.pilot, cluster=keys)
        return None
    alone = SampleFit.alone(table.inputs, distinct(fit.pilot, keys), fit.offset)
    search(alone)
    bias = audit(alone, audited_sources(alone), seed).bias
    fit.basis = alone.basis
    fit.move_to(min(1, len(fit.workers.sizes) - 1))
    message = (
        f"Many rows are exact copies of others: of {len(keys):,} that were looked at, "
        f"{alone.n_rows:,} are distinct. The standard error counts every copy as a case of its "
        f"own; if they are not, remove them or give {flag('cluster')}."
    )
    notices = [Notice("repeated_rows", message)] if fit.pilot.cluster is None else []
    return Sieve(fit.basis, fit.offset, residual_bias=bias), notices
