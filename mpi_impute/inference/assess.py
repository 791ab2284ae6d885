"""One pass over the rows that turns a fit into its error and diagnostics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.data.table import Table
from mpi_impute.errors import InputError, Notice
from mpi_impute.inference.balance import Balancing
from mpi_impute.inference.overlap import Overlap
from mpi_impute.inference.result import Balance, Diagnostics, Interval
from mpi_impute.inference.scores import Scorer
from mpi_impute.inference.variance import Units, Variance
from mpi_impute.methods.bases.atoms import Atom
from mpi_impute.methods.fit import Fit

_FEW_CLUSTERS = 30
_FEW_EFFECTIVE = 30
_UNBALANCED = 0.01


@dataclass(frozen=True, slots=True)
class Assessment:
    std_error: float
    ci: Interval
    complete_case_mean: float
    total_weight: float
    diagnostics: Diagnostics
    notices: list[Notice]


def assess(table: Table, fit: Fit, scorer: Scorer, overlap: Overlap, level: float) -> Assessment:
    """Collective."""
    offset, clustered = fit.model.offset, table.roles.cluster is not None
    balancing, variance = Balancing(table.inputs, fit.model.basis.features), Variance(1)

    def summary(block: Block) -> tuple[Floats | Units, Floats]:
        scores = scorer(block)
        observed_total = block.weight @ np.where(block.observed, block.y - offset, 0.0)
        return (
            variance.summary(block, scores.widened[None] - (fit.estimate - offset)),
            np.append(balancing.sums(block, scores.weights), observed_total),
        )

    packed = summary(table.rows.nothing)[1]
    for part, sums in table.rows.map(summary, "scoring"):
        variance.add(part)
        packed += sums
    packed = table.team.allsum(packed)
    sums, observed_total = packed[:-1].reshape(3, -1), packed[-1]
    errors = variance.errors(table.team, clustered)
    if errors.n_units < 2:
        raise InputError(f"{table.name}: column {table.roles.cluster!r} has a single cluster")

    std_error = float(errors.std_errors[0, 0])
    reach = errors.multiplier(level) * std_error
    effective = balancing.effective_sample_size(sums)
    balance = balancing.table(sums, fit.is_weighted_mean)
    notices = [*overlap.notices, *_collinearity(table, fit, balance)]
    if clustered and errors.n_units < _FEW_CLUSTERS:
        message = f"With only {errors.n_units} clusters, the standard error is itself uncertain."
        notices.append(Notice("few_clusters", message))
    if effective < _FEW_EFFECTIVE and table.n_observed < table.n_rows:
        message = f"The estimate rests on about {effective:.0f} rows, so its interval is doubtful."
        notices.append(Notice("small_sample", message))
    diagnostics = Diagnostics(
        effective,
        overlap.unsupported_share,
        fit.empty_window_share,
        balance,
        float(1 - sums[1, 0] / sums[0, 0]),
        errors.n_units if clustered else None,
    )
    return Assessment(
        std_error,
        (fit.estimate - reach, fit.estimate + reach),
        offset + float(observed_total / sums[1, 0]),
        float(sums[0, 0]),
        diagnostics,
        notices,
    )


def _collinearity(table: Table, fit: Fit, balance: list[Balance]) -> list[Notice]:
    """Name the covariates whose own terms added nothing to those before them."""
    if fit.kept is None:
        return []
    kept = set(fit.kept.tolist())
    has_term: dict[int, bool] = {}
    for k, (parent, atom) in enumerate(fit.model.basis.terms):
        is_own = atom == Atom(atom.feature) or atom.high - atom.low == 1.0
        if k and not parent and is_own and atom.feature < len(table.inputs):
            has_term[atom.feature] = has_term.get(atom.feature, False) or k in kept
    notices = []
    for j in (j for j, is_kept in has_term.items() if not is_kept):
        name, gap = table.inputs[j].name, abs(balance[j].after or 0.0)
        if gap > _UNBALANCED:
            message = (
                f"Among the observed rows {name!r} is constant or follows from other covariates, "
                f"but not among the missing ones ({gap:.2f} SD apart), so its effect is unknown."
            )
            notices.append(Notice("poor_overlap", message))
        elif name == table.inputs[j].column:
            message = (
                f"Column {name!r} is collinear with earlier covariates, and has no term of its own."
            )
            notices.append(Notice("dropped_column", message))
    return notices
