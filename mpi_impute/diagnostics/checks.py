"""The diagnostics and warnings that come from the pass which scores the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom
from mpi_impute.diagnostics.balance import BalanceCheck, BalanceSums
from mpi_impute.encoding.inputs import Category, Number
from mpi_impute.encoding.profile import MAX_LEVELS
from mpi_impute.encoding.side_columns import chunks_of, find_levels, map_with_columns
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.estimators.fit import Fit
from mpi_impute.inference.estimand import EstimandTotals, OverallMean, PartialResult
from mpi_impute.inference.scores import FittedRows
from mpi_impute.overlap.outliers import OutlyingPredictions
from mpi_impute.parallel.communicator import Additive
from mpi_impute.phrases import abridged, flag
from mpi_impute.results.records import Balance, Diagnostics
from mpi_impute.survey.design import Design, Totals
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk

_UNBALANCED = 0.01  # A covariate without a term is harmless if it is balanced to this many SD.
# With fewer clusters, or fewer effective observed rows, a sandwich error tends to be too small.
_FEW_CLUSTERS = 30
FEW_EFFECTIVE = 30
_MAX_NAMED = 5  # A warning names at most this many levels.


@dataclass(frozen=True, slots=True)
class CheckSums(Additive):
    balance: BalanceSums
    wild: OutlyingPredictions


class Checks:
    """Adds up what the diagnostics need while the rows are scored, and then reports it."""

    def __init__(self, table: Table, fit: Fit, design: Design) -> None:
        self._table, self._fit, self._design = table, fit, design
        self._balance = BalanceCheck(table.inputs, fit.model.basis.features.centre)

    def sums(self, rows: FittedRows) -> CheckSums:
        wild = OutlyingPredictions.among(
            rows.block, self._fit.model.offset + rows.fitted, self._table
        )
        return CheckSums(self._balance.sums(rows), wild)

    def result(self, sums: CheckSums, mean: EstimandTotals, overall: OverallMean) -> PartialResult:
        table, fit, n_clusters = self._table, self._fit, self._design.n_clusters
        responses = mean.sums.responses
        balance = self._balance.table(sums.balance, fit.is_weighted_mean)
        notices = [
            *collinearity_notices(table, fit, balance),
            *(cluster_notices(mean.totals) if n_clusters else ()),
            *sums.wild.notices(table, fit.model, responses.weight.item(), overall.std_error),
            *response_notices(table, overall.effective_sample_size),
        ]
        diagnostics = Diagnostics(
            effective_sample_size=overall.effective_sample_size,
            unsupported_share=fit.unsupported_share,
            empty_window_share=fit.empty_window_share,
            balance=balance,
            missing_share=(responses.missing / responses.weight).item(),
            n_clusters=n_clusters,
            response_chances=sums.balance.histogram(table.roles.has_target),
            observed_sd=responses.observed_sd.item(),
            design_effect=overall.design_effect,
            residual_bias=fit.residual_bias,
            extrapolation_error=overall.extrapolation_error,
            bias_error=overall.bias_error,
        )
        return PartialResult({"diagnostics": diagnostics}, notices)


def collinearity_notices(table: Table, fit: Fit, balance: list[Balance]) -> list[Notice]:
    """Name the covariates whose own terms added nothing to those before them."""
    if fit.kept is None:
        return []
    kept, substantive = set(fit.kept.tolist()), table.substantive_inputs
    has_term: dict[int, bool] = {}
    for k in range(1, len(fit.model.basis)):
        atom, *others = fit.model.basis.factors(k)
        is_own = atom == Atom(atom.feature) or atom.high - atom.low == 1.0
        if not others and is_own and atom.feature in substantive:
            has_term[atom.feature] = has_term.get(atom.feature, False) or k in kept
    notices = []
    for j in (j for j, is_kept in has_term.items() if not is_kept):
        name = table.inputs[j].name
        imbalance = abs(balance[j].after or 0.0)
        # The check of overlap judges the levels of a category.
        if imbalance > _UNBALANCED and isinstance(table.inputs[j], Number):
            message = (
                f"Among the observed rows {name!r} is constant or follows from other covariates, "
                f"but not among the missing ones ({imbalance:.2f} SD apart), so its effect is "
                "unknown."
            )
            notices.append(Notice("poor_overlap", message))
        elif imbalance <= _UNBALANCED and name == table.inputs[j].column:
            message = (
                f"Column {name!r} is collinear with earlier covariates, and has no term of its own."
            )
            notices.append(Notice("dropped_column", message))
    return notices


def cluster_notices(totals: Totals) -> Iterator[Notice]:
    """Warn if the clusters are too few, or too unequal, for a dependable standard error."""
    count = totals.units.item()
    effective = totals.effective_units.item()
    if count < _FEW_CLUSTERS:
        cause = f"With only {count} clusters,"
    elif effective < _FEW_CLUSTERS / 2:
        cause = f"The {count:,} clusters are so unequal that they count as {effective:.0f}, so"
    else:
        return
    yield Notice("few_clusters", f"{cause} the standard error may well be too small.")


def response_notices(table: Table, effective: float) -> Iterator[Notice]:
    """Warn of a constant response, of no covariates, and of a small effective sample."""
    if table.response.low == table.response.high and table.n_observed < table.n_rows:
        message = "All observed responses are the same, so the interval's width of 0 means nothing."
        yield Notice("constant_response", message)
    if not table.inputs and table.n_observed < table.n_rows:
        message = (
            "No column was left to impute from, so the estimate is the mean of the observed rows. "
            "It is right only if responses are missing completely at random."
        )
        yield Notice("no_covariates", message)
    is_plain_mean = table.n_observed == table.n_rows and table.roles.weights is None
    if effective < FEW_EFFECTIVE and not is_plain_mean:
        message = f"The estimate rests on about {effective:.0f} rows, so its interval is doubtful."
        yield Notice("small_sample", message)


def target_level_notices(table: Table) -> Iterator[Notice]:
    """Warn of the levels that only the target has. Every rank must call it.

    The target's rows are those that have weight and no response.
    """
    for name in (name for name in table.covariates if name in table.roles.categories):
        levels = find_levels(chunks_of(table, [name]), name, table.comm, MAX_LEVELS, "levels")
        parts = map_with_columns(table, [name], partial(_weights, levels), "comparing levels")
        target, sample = table.comm.allreduce(reduce(np.add, parts))
        unmatched = np.flatnonzero((target > 0) & (sample == 0))
        if len(unmatched):
            named = abridged((repr(levels.labels[k]) for k in unmatched), _MAX_NAMED)
            share = target[unmatched].sum() / target.sum()
            yield Notice(
                "target_level",
                f"Column {name!r} has levels in the target that no response of the sample has: "
                f"{named}. They hold {share:.1%} of the target, "
                "and were imputed from the other levels. Merge them with levels that the sample "
                f"has, or leave them out with {flag('where')}.",
            )


def _weights(levels: Category, block: Block, chunk: RawChunk) -> Floats:
    """Return each level's weight among the missing rows, and among the observed."""
    size = len(levels.labels)
    codes = levels.values(chunk).astype(np.intp)
    weights = np.bincount(codes + size * block.observed, block.weight, 2 * size)
    return weights.reshape(2, size).astype(np.float64)
