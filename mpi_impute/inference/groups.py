"""Subgroup means: the mean of the scores within each group."""

from __future__ import annotations

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.data.encoding import Category
from mpi_impute.data.table import Table
from mpi_impute.errors import Notice
from mpi_impute.inference.result import Group
from mpi_impute.inference.scores import Scorer
from mpi_impute.inference.variance import Units, Variance

_FEW_OBSERVED = 20
_MOST_NAMED = 10


def estimate_groups(
    table: Table, groups: Category, scorer: Scorer, level: float
) -> tuple[list[Group], list[Notice]]:
    """Collective."""
    count = len(groups.labels)
    variance, totals = Variance(1, count), np.zeros((2, count))

    def summary(block: Block) -> tuple[Floats | Units, Floats]:
        assert block.group is not None
        scores, weight = scorer(block), block.weight
        sums = [np.bincount(block.group, load, count) for load in (weight, weight * scores.values)]
        return variance.summary(block, scores.widened[None], block.group), np.array(sums)

    for part, sums in table.rows.map(summary, "scoring groups"):
        variance.add(part)
        totals += sums
    weights, sums = table.team.allsum(totals)
    errors = variance.errors(table.team, table.roles.cluster is not None)

    found = []
    for code, label in enumerate(groups.labels):
        rows, observed = int(groups.rows[code]), int(groups.observed[code])
        mean, error, interval = None, None, None
        if observed:
            mean = scorer.model.offset + float(sums[code] / weights[code])
        if mean is not None and observed > 1 and np.isfinite(errors.std_errors[0, code]):
            error = float(errors.std_errors[0, code])
            reach = errors.multiplier(level, code) * error
            interval = mean - reach, mean + reach
        found.append(Group(label, mean, error, interval, rows, observed))

    empty = [g.group for g in found if not g.n_observed]
    thin = [g.group for g in found if 0 < g.n_observed < min(_FEW_OBSERVED, g.n_rows)]
    notices = []
    for code, labels, trouble in (
        ("empty_group", empty, "no observed response, and so no estimate"),
        (
            "small_group",
            thin,
            f"under {_FEW_OBSERVED} observed responses, and so a doubtful interval",
        ),
    ):
        if labels:
            named = ", ".join(map(repr, labels[:_MOST_NAMED]))
            more = f" and {len(labels) - _MOST_NAMED:,} more" if len(labels) > _MOST_NAMED else ""
            notices.append(
                Notice(code, f"Groups of {groups.name!r} with {trouble}: {named}{more}.")
            )
    return found, notices
