"""Structural missingness: a column whose values rule the response out, as a skipped question."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.overlap.parameters import SUPPORT
from mpi_impute.overlap.support import Interval, Region
from mpi_impute.overlap.wording import complement, describe
from mpi_impute.phrases import flag
from mpi_impute.table.where import where_flag


@dataclass(frozen=True, slots=True)
class StructuralMissingness:
    """The values of a fully recorded column for which the response is next to never observed."""

    column: str
    place: str
    share: float  # This share of the missing rows has those values.
    is_range: bool
    flag: str  # This is the --where of all other rows.

    def refuse_if_most(self, table: Table) -> None:
        if self.share > (SUPPORT.refused_in_range if self.is_range else SUPPORT.refused_in_levels):
            raise InputError(
                f"{table.name}: poor overlap: column {self.column!r} rules the response out. Where "
                f"{self.place}, which is {self.share:.0%} of {table.roles.missing_rows}, "
                f"{table.roles.response!r} is next to never observed, and the data say nothing of "
                f"it. For its mean in the other rows, give {self.flag}. If the column only records "
                f"who answered, give {flag('exclude', self.column)}"
            )


def largest_structural(
    table: Table, regions: Sequence[tuple[Region, float]]
) -> StructuralMissingness | None:
    """Of regions with their shares of the missing rows, join those of the column that has most."""
    by_column: dict[str, list[tuple[Region, float, str]]] = {}
    for region, share in regions:
        if share and (others := complement(region, table.inputs)):
            by_column.setdefault(others[0], []).append((region, share, others[1]))
    found = []
    for column, parts in by_column.items():
        own, shares, conditions = zip(*parts, strict=True)
        place = " or ".join(describe(region, table.inputs) for region in own)
        is_range = any(isinstance(first, Interval) and first.only is None for first, *_ in own)
        where = where_flag(conditions, table.roles.where)
        found.append(StructuralMissingness(column, place, min(sum(shares), 1), is_range, where))
    return max(found, key=lambda own: round(own.share, 9), default=None)
