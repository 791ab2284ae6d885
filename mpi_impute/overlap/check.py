"""Finding missing rows that have next to no observed rows like them.

Levels are judged on the whole table's counts. Ranges, alone or within a level or another range,
are found on the pilot and then counted on the whole table.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import log

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.overlap.empty_regions import Finder, surprise
from mpi_impute.overlap.row_axes import Recorded
from mpi_impute.overlap.structural import BareLevels, EmptyRegion, Void, largest_skip
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block

_WARN_SHARE = 0.01
_GROUP_SHARE = 0.05
_NEXT_TO_NONE = 0.02  # observed share, in a table at least half observed; pro rata in others
_RULED_OUT = 0.25  # of that share
_LEVEL_SURPRISE = 3.0  # −ln of the chance of a false alarm, in one column
_MAX_NAMED = 4


@dataclass(frozen=True, slots=True)
class Overlap:
    unsupported_share: float
    notices: list[Notice]


def check_overlap(table: Table, pilot: Block) -> Overlap:
    """Collective. Refuses a table in which one column rules the response out for most gaps."""
    if table.n_observed == table.n_rows:
        return Overlap(0.0, [])
    scarce, levels = _scarce(table), _bare_levels(table)
    bare = {void.axis.index: void.bare for void in levels}
    regions = table.comm.on_root(lambda: Finder(table, pilot, scarce).regions(bare))
    voids: list[Void] = [*levels, *map(EmptyRegion, regions)]
    if not voids:
        return Overlap(0.0, [])

    (missing, observed), (first_missing, first_observed) = _weights_in(voids, table)
    total = first_missing.sum() or 1.0
    holds_up = first_observed < 2 * scarce * (first_missing + first_observed)  # as on the pilot
    holds_up[: len(levels)] = True
    is_ruled_out = observed < _RULED_OUT * scarce * (missing + observed)
    if skip := largest_skip(table, voids, (missing * is_ruled_out)[:-1] / total):
        skip.refuse_if_most(table)

    parts = (first_missing * holds_up)[:-1] / total
    share = float(parts.sum())
    if share <= _WARN_SHARE:
        return Overlap(share, [])
    by_place: dict[str, float] = {}
    for void, part in zip(voids, parts.tolist(), strict=True):
        by_place[str(void)] = by_place.get(str(void), 0.0) + part
    largest = sorted(by_place.items(), key=lambda item: -item[1])[:_MAX_NAMED]
    places = "; ".join(f"where {place} ({part:.1%})" for place, part in largest if part)
    where = skip.flag if skip and 2 * skip.share > share else flag("where")
    message = (
        f"{share:.1%} of {table.roles.missing_rows} have next to no observed rows like them: "
        f"{places}. Their imputations are extrapolated, so the estimate rests on an assumption "
        "that the data cannot check. If the response does not apply to them, leave them out with "
        f"{where}."
    )
    return Overlap(share, [Notice("poor_overlap", message)])


def check_group_overlap(table: Table, groups: Category, pilot: Block) -> list[Notice]:
    """Collective. A range may be a large part of one group, and still nothing to the table."""
    if table.n_observed == table.n_rows:
        return []
    voids = table.comm.on_root(lambda: Finder(table, pilot, _scarce(table)).in_groups())
    places = [
        f"{groups.labels[code]!r} where {span} ({share:.0%})"
        for code, span, share in sorted(voids, key=lambda void: -void[2])
        if share > _GROUP_SHARE
    ]
    if not places:
        return []
    more = f"; and {len(places) - _MAX_NAMED:,} more" if len(places) > _MAX_NAMED else ""
    rows = "rows in the target" if table.roles.has_target else "missing rows"
    message = (
        f"Some groups of {groups.name!r} have many of their {rows} where next to none of "
        f"their responses is observed: {'; '.join(places[:_MAX_NAMED])}{more}. Their means are "
        "extrapolated, and their intervals do not allow for that."
    )
    return [Notice("poor_overlap", message)]


def _scarce(table: Table) -> float:
    return _NEXT_TO_NONE * min(1.0, 2 * table.n_observed / table.n_rows)


def _bare_levels(table: Table) -> list[BareLevels]:
    """Those with too many rows to be unobserved by chance, at half the table's rate."""
    rate, found = table.n_observed / table.n_rows / 2, []
    for j, category in enumerate(table.inputs):
        if not isinstance(category, Category):
            continue
        bare = category.observed < _scarce(table) * category.rows
        needed = _LEVEL_SURPRISE + log(len(category.labels))
        for code in np.flatnonzero(bare).tolist():
            evidence = surprise(category.rows[code], category.observed[code], rate)
            bare[code] = evidence > needed and code != category.pool
        if bare.any():
            found.append(BareLevels(Recorded(j, category), category, bare))
    return found


def _weights_in(voids: list[Void], table: Table) -> Floats:
    """Of the missing and the observed rows in each void and anywhere; then, in no earlier void."""

    def weights(block: Block) -> Floats:
        by_kind = np.stack([~block.observed, block.observed]) * block.weight
        sums, is_new = np.empty((2, 2, len(voids) + 1)), np.ones(len(block), bool)
        for k, holds in enumerate([*(void.holds(block) for void in voids), is_new.copy()]):
            sums[0, :, k], sums[1, :, k] = by_kind @ holds, by_kind @ (holds & is_new)
            is_new &= ~holds
        return sums

    return table.comm.allreduce(table.rows.sum(weights, "checking overlap"))
