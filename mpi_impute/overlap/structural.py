"""The places that lack observed rows, and the --where that would leave them out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.inputs import Category, Number
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.overlap.empty_regions import Region
from mpi_impute.overlap.row_axes import Recorded, describe_levels
from mpi_impute.phrases import flag
from mpi_impute.table.blocks import Block
from mpi_impute.table.where import quote_name, quote_text, where_flag

# Of the missing rows. A trend can be followed some way along a range, but not into a level.
_REFUSED_IN_LEVELS, _REFUSED_IN_RANGE = 1 / 2, 2 / 3
_MAX_QUOTED = 12


@dataclass(frozen=True, slots=True)
class BareLevels:
    axis: Recorded
    category: Category
    bare: Mask

    def holds(self, block: Block) -> Mask:
        holds: Mask = self.bare[block.x[self.axis.index].astype(np.intp)]
        return holds if block.imputed is None else holds & ~block.imputed[self.axis.index]

    def __str__(self) -> str:
        codes = np.flatnonzero(self.bare)
        largest = codes[np.argsort(-self.category.rows[codes], kind="stable")]
        return describe_levels(self.category, largest.tolist())

    def rule(self) -> tuple[str, str] | None:
        """The column and the --where of all other rows, if it is fully recorded and that short."""
        category = self.category
        is_positive = 2 * self.bare.sum() >= len(self.bare) and category.pool is None
        codes = np.flatnonzero(self.bare != is_positive)
        if category.n_missing or None in category.codes or not 0 < len(codes) <= _MAX_QUOTED:
            return None
        levels = ", ".join(quote_text(category.labels[code]) for code in codes)
        if len(codes) == 1:
            test = f"{'==' if is_positive else '!='} {levels}"
        else:
            test = f"{'in' if is_positive else 'not in'} ({levels})"
        return category.column, f"{quote_name(category.column)} {test}"


@dataclass(frozen=True, slots=True)
class EmptyRegion:
    spans: Region

    def holds(self, block: Block) -> Mask:
        return np.logical_and.reduce([span.holds(span.axis.values(block)) for span in self.spans])

    def __str__(self) -> str:
        return " and ".join(map(str, self.spans))

    def rule(self) -> tuple[str, str] | None:
        """The column and the --where of all other rows, if one fully recorded column decides."""
        span, *others = self.spans
        axis = span.axis
        if others or not isinstance(axis, Recorded):
            return None
        is_recorded = isinstance(axis.input, Number) and not axis.input.n_missing
        return (axis.input.column, axis.outside(span)) if is_recorded else None


Void = BareLevels | EmptyRegion


@dataclass(frozen=True, slots=True)
class StructuralMissingness:
    """The values of a fully recorded column that rule the response out."""

    column: str
    place: str
    share: float  # of the missing rows
    is_range: bool
    flag: str  # the --where of all other rows

    def refuse_if_most(self, table: Table) -> None:
        if self.share > (_REFUSED_IN_RANGE if self.is_range else _REFUSED_IN_LEVELS):
            raise InputError(
                f"{table.name}: poor overlap: column {self.column!r} rules the response out. Where "
                f"{self.place}, which is {self.share:.0%} of {table.roles.missing_rows}, "
                f"{table.roles.response!r} is next to never observed, and the data say nothing of "
                f"it. For its mean in the other rows, give {self.flag}. If the column only records "
                f"who answered, give {flag('exclude', self.column)}"
            )


def largest_skip(table: Table, voids: list[Void], shares: Floats) -> StructuralMissingness | None:
    by_column: dict[str, list[tuple[Void, float, str]]] = {}
    for void, share in zip(voids, shares.tolist(), strict=True):
        if share and (rule := void.rule()):
            by_column.setdefault(rule[0], []).append((void, share, rule[1]))
    skips = []
    for column, found in by_column.items():
        own, parts, conditions = zip(*found, strict=True)
        is_range = any(isinstance(v, EmptyRegion) and v.spans[0].only is None for v in own)
        where = where_flag(conditions, table.roles.where)
        skips.append(
            StructuralMissingness(
                column, " or ".join(map(str, own)), min(sum(parts), 1), is_range, where
            )
        )
    return max(skips, key=lambda skip: round(skip.share, 9), default=None)
