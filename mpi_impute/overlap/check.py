"""Finding the missing rows that lie outside the common support, and warning of them.

Levels are judged by the whole table's counts. All other regions are found on the pilot, and then
confirmed on the whole table. The fit extrapolates only where a warning is given.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf, log

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.overlap.parameters import SUPPORT
from mpi_impute.overlap.propensity import Propensity
from mpi_impute.overlap.scan import Scan, evidence, tail_edge
from mpi_impute.overlap.structural import largest_structural
from mpi_impute.overlap.support import Column, Levels, Region, Unsupported, inside
from mpi_impute.overlap.wording import describe
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block

_MAX_NAMED = 4
_MIN_NAMED_PART = 0.05  # A region is named if it holds this much of the unsupported rows.


@dataclass(frozen=True, slots=True)
class Overlap:
    """What the check found. It is the same on every rank."""

    unsupported_share: float = 0.0  # This is a share of the missing rows.
    messages: list[str] = field(default_factory=list)
    # These rows are to be extrapolated to. They are None unless there is a message.
    unsupported: Unsupported | None = None
    n_observed: int = 0  # So many of them are observed.
    propensity: Propensity | None = None

    def notices(self, is_widened: bool) -> list[Notice]:
        effect = "Intervals are widened" if is_widened else "No interval is widened"
        return [Notice("poor_overlap", f"{text} {effect} for this.") for text in self.messages]


@dataclass(frozen=True, slots=True)
class _Candidates:
    """Regions from the pilot: levels, then those of the scan, then those within one group."""

    regions: list[Region]
    n_levels: int
    n_overall: int
    propensity: Propensity | None
    medians: list[float]  # This is the propensity's median in each region.


@dataclass(frozen=True, slots=True)
class _Counts:
    """Sums over the whole table, for each region. The first four are of weights."""

    missing: Floats
    observed: Floats
    new_missing: Floats  # These two leave out the rows of earlier regions.
    new_observed: Floats
    n_new_observed: Floats
    n_observed_beyond_median: Floats
    group_missing: Floats  # This is of all the missing rows, in the region's group if it has one.


def check_overlap(table: Table, pilot: Block) -> Overlap:
    """Find the common support, or refuse a table that mostly lacks it. Every rank must call it."""
    if table.n_observed == table.n_rows:
        return Overlap()
    limit = SUPPORT.min_propensity * min(1.0, 2 * table.n_observed / table.n_rows)
    found = table.comm.on_root(_candidates, table, pilot, limit)
    if not found.regions:
        return Overlap()
    sums = table.rows.sum(partial(_count, found), "checking overlap")
    counts = _Counts(*table.comm.allreduce(sums))

    is_tail = np.array([isinstance(region[0].axis, Propensity) for region in found.regions])
    allowed = SUPPORT.confirmation * limit * np.where(is_tail, tail_edge(table.n_rows), 1.0)
    is_confirmed = counts.new_observed < allowed * (counts.new_missing + counts.new_observed)
    is_confirmed[: found.n_levels] = True
    all_missing = np.where(counts.group_missing > 0, counts.group_missing, 1.0)
    shares = is_confirmed * counts.new_missing / all_missing
    is_overall = np.arange(len(shares)) < found.n_overall
    share = float(shares[is_overall].sum())

    is_ruled_out = counts.observed < SUPPORT.structural * limit * (counts.missing + counts.observed)
    ruled_out = is_ruled_out * counts.missing / all_missing
    structural = largest_structural(table, list(zip(found.regions, ruled_out, strict=True)))
    if structural is not None:
        structural.refuse_if_most(table)

    messages = []
    is_warned_of = is_overall & is_confirmed & (share > SUPPORT.min_share)
    if is_warned_of.any():
        advice = structural.flag if structural and 2 * structural.share > share else flag("where")
        messages.append(_overall_message(table, found.regions, shares * is_overall, advice))
    # A group is named only for the rows that the first warning, if there is one, does not cover.
    of_group = counts.new_missing if messages else counts.missing
    is_sparse_overall = counts.observed < allowed * (counts.missing + counts.observed)
    in_groups = ~is_overall * is_sparse_overall * of_group / all_missing
    if (is_large := in_groups > SUPPORT.min_group_share).any():
        messages.append(_group_message(table, found.regions, in_groups * is_large))
        is_warned_of |= is_large

    has_few_observed = counts.n_observed_beyond_median < SUPPORT.enough_observed
    chosen = np.flatnonzero(is_warned_of & has_few_observed).tolist()
    unsupported = Unsupported(tuple(found.regions[k] for k in chosen)) if chosen else None
    n_observed = int(counts.n_new_observed[chosen].sum())
    return Overlap(share, messages, unsupported, n_observed, found.propensity)


def _candidates(table: Table, pilot: Block, limit: float) -> _Candidates:
    scan, levels = Scan(table, pilot, limit), list(_unobserved_levels(table, limit))
    regions = [*levels, *scan.regions(levels)]
    n_overall = len(regions)
    for j, covariate in enumerate(table.inputs):
        if covariate is table.groups:
            regions += scan.regions_in_groups(j)
    medians = [-inf] * len(regions)
    if regions and scan.propensity is not None:
        scores = scan.propensity.values(pilot.x)
        own = (np.sort(scores[inside(region, pilot.x)]) for region in regions)
        medians = [float(values[len(values) // 2]) if len(values) else -inf for values in own]
    return _Candidates(regions, len(levels), n_overall, scan.propensity, medians)


def _unobserved_levels(table: Table, limit: float) -> Iterator[Region]:
    """Yield each category's levels that are too large to go unobserved by chance.

    Chance is reckoned at half the table's observed share.
    """
    rate = table.n_observed / table.n_rows / 2
    for j, category in table.substantive_inputs.items():
        if not isinstance(category, Category):
            continue
        members = category.observed < limit * category.rows
        needed = SUPPORT.min_level_evidence + log(len(category.labels))
        for code in np.flatnonzero(members).tolist():
            found = evidence(category.rows[code], category.observed[code], rate)
            members[code] = found > needed and code != category.pool
        if members.any():
            yield (Levels(Column(j), members),)


def _count(found: _Candidates, block: Block) -> Floats:
    """Return the fields of `_Counts` for one block."""
    observed = block.observed
    weights = np.stack([~observed, observed]) * block.weight
    sums, is_new = np.empty((7, len(found.regions))), np.ones(len(block), bool)
    for k, region in enumerate(found.regions):
        meets = inside(region, block.x, block.imputed)
        sums[:2, k], sums[2:4, k] = weights @ meets, weights @ (meets & is_new)
        sums[4, k] = np.count_nonzero(meets & is_new & observed)
        is_new &= ~meets
        x = block.x.compress(meets & observed, axis=1)
        scores = np.zeros(x.shape[1]) if found.propensity is None else found.propensity.values(x)
        sums[5, k] = np.count_nonzero(scores >= found.medians[k])
        sums[6, k] = weights[0] @ inside(() if k < found.n_overall else region[:1], block.x)
    return sums


def _overall_message(table: Table, regions: Sequence[Region], shares: Floats, advice: str) -> str:
    by_place: Counter[str] = Counter()
    for k in np.flatnonzero(shares >= _MIN_NAMED_PART * shares.sum()).tolist():
        by_place[describe(regions[k], table.inputs)] += shares[k]
    places = "; ".join(f"where {at} ({part:.1%})" for at, part in by_place.most_common(_MAX_NAMED))
    return (
        f"{shares.sum():.1%} of {table.roles.missing_rows} have next to no observed rows like "
        f"them: {places}. If the response does not apply to them, leave them out with {advice}. "
        "Otherwise their imputations are extrapolated, and rest on an assumption that the data "
        "cannot check."
    )


def _group_message(table: Table, regions: Sequence[Region], shares: Floats) -> str:
    order = np.argsort(-shares.round(9), kind="stable")[: np.count_nonzero(shares)]
    places = [f"where {describe(regions[k], table.inputs)} ({shares[k]:.0%})" for k in order]
    more = f"; and {len(places) - _MAX_NAMED:,} more" if len(places) > _MAX_NAMED else ""
    rows = "rows in the target" if table.roles.has_target else "missing rows"
    return (
        f"In some groups of {table.roles.by!r}, many of the {rows} have next to no observed rows "
        f"like them: {'; '.join(places[:_MAX_NAMED])}{more}. Those groups' means are extrapolated."
    )
