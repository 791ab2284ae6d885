"""Datasets made from other datasets, by adding computed columns or stacking two tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpi_impute.errors import Notice
from mpi_impute.io.column_type import NUMBERS, ColumnType
from mpi_impute.io.columns import Column, Kind, Labels, concatenate
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers import names
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.chunks import RawChunk


@dataclass(frozen=True, slots=True)
class Formula:
    """A column of numbers, computed from a chunk of the `sources` and its row numbers."""

    sources: Sequence[str]
    compute: Callable[[RawChunk, range], Column]

    @classmethod
    def constant(cls, value: float) -> Formula:
        return cls((), lambda _, rows: np.full(len(rows), value))


class _View(Dataset):
    """A dataset that delegates to its base whatever a subclass does not override."""

    def __init__(self, base: Dataset) -> None:
        self._base = base

    def __getattr__(self, name: str) -> Any:
        if name == "_base":  # `copy` and `pickle` ask for attributes before there is a base.
            raise AttributeError(name)
        return getattr(self._base, name)

    def resolve(self, name: str) -> str:
        return self._base.resolve(name)

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        return self._base.read(columns, start, stop)

    def locate(self, row: int) -> str:
        return self._base.locate(row)

    def focus(self, rows: range, keep: bool = True) -> None:
        self._base.focus(rows, keep)

    def tolerate(self, columns: Sequence[str], levels: Set[str] | None = None) -> None:
        self._base.tolerate(columns, levels)

    def allow_levels(self, column: str, limit: int) -> None:
        self._base.allow_levels(column, limit)

    def verbatim(
        self, start: int, stop: int, columns: Sequence[str] | None = None
    ) -> dict[str, Any]:
        is_stored = stop <= self._base.n_rows and set(columns or ()) <= self._base.kinds.keys()
        return self._base.verbatim(start, stop, columns) if is_stored else {}

    def read_notices(self, comm: Communicator, columns: Sequence[str]) -> list[Notice]:
        return self._base.read_notices(comm, [name for name in columns if name in self._base.kinds])


class Derived(_View):
    """A dataset with computed columns, which hide any of the base's that have their names."""

    def __init__(self, base: Dataset, formulas: Mapping[str, Formula]) -> None:
        super().__init__(base)
        self._formulas = formulas

    @property
    def kinds(self) -> dict[str, Kind]:  # type: ignore[override]
        return self._base.kinds | dict.fromkeys(self._formulas, Kind.NUMBER)

    @property
    def types(self) -> dict[str, ColumnType]:  # type: ignore[override]
        """A computed column is missing for the same reasons as any that it hides."""
        stored = self._base.types
        return stored | {
            name: replace(NUMBERS, missing_labels=stored.get(name, NUMBERS).missing_labels)
            for name in self._formulas
        }

    def resolve(self, name: str) -> str:
        return name if name in self._formulas else self._base.resolve(name)

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        formulas = {name: self._formulas[name] for name in columns if name in self._formulas}
        needed = [name for name in columns if name not in formulas]
        needed += [name for formula in formulas.values() for name in formula.sources]
        read = self._base.read(list(dict.fromkeys(needed)), start, stop)
        chunk, rows = RawChunk(self._base, start, read), range(start, stop)
        return {n: formulas[n].compute(chunk, rows) if n in formulas else read[n] for n in columns}


class Strict(_View):
    """A dataset that refuses stray words in some columns, even if they are also covariates."""

    def __init__(self, base: Dataset, columns: Sequence[str]) -> None:
        super().__init__(base)
        self._strict = columns

    def tolerate(self, columns: Sequence[str], levels: Set[str] | None = None) -> None:
        self._base.tolerate([name for name in columns if name not in self._strict], levels)


def with_column(dataset: Dataset, name: str, formula: Formula) -> tuple[Dataset, str]:
    """Return the dataset with one more column, and a name for it that hides no other."""
    name = names.unused(name, dataset.kinds)
    return Derived(dataset, {name: formula}), name


class Stacked(_View):
    """The rows of `upper` and then those of `lower`, in the columns and kinds of `upper`."""

    def __init__(self, upper: Dataset, lower: Dataset) -> None:
        super().__init__(upper)
        self._lower = lower
        self.n_rows = upper.n_rows + lower.n_rows
        self.name = f"{upper.name} with {lower.name}"
        self.pinned = None
        self.notices = [*upper.notices, *lower.notices]

    def split(self, rows: range) -> tuple[range, range]:
        """Divide a range of rows between the two tables, in each table's own numbering."""
        edge = self._base.n_rows
        upper = range(min(rows.start, edge), min(rows.stop, edge))
        return upper, range(max(rows.start - edge, 0), max(rows.stop - edge, 0))

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        upper, lower = self.split(range(start, stop))
        above = self._base.read(columns, upper.start, upper.stop)
        chunk = RawChunk(
            self._lower, lower.start, self._lower.read(columns, lower.start, lower.stop)
        )
        if not lower:
            return above

        def below(name: str) -> Column:
            if self.kinds[name] is Kind.TEXT:
                return chunk.labels(name)
            column = chunk.columns[name]
            return chunk.numbers(name) if isinstance(column, Labels) else column

        return {n: concatenate([above[n], below(n)]) if upper else below(n) for n in columns}

    def locate(self, row: int) -> str:
        edge = self._base.n_rows
        return self._base.locate(row) if row < edge else self._lower.locate(row - edge)

    def focus(self, rows: range, keep: bool = True) -> None:
        for dataset, own in zip((self._base, self._lower), self.split(rows), strict=True):
            dataset.focus(own, keep)

    def tolerate(self, columns: Sequence[str], levels: Set[str] | None = None) -> None:
        self._base.tolerate(columns, levels)
        self._lower.tolerate(self._in_lower(columns), levels)

    def read_notices(self, comm: Communicator, columns: Sequence[str]) -> list[Notice]:
        return [
            *super().read_notices(comm, columns),
            *self._lower.read_notices(comm, self._in_lower(columns)),
        ]

    def _in_lower(self, columns: Sequence[str]) -> list[str]:
        return [found for name in columns if (found := names.match(name, self._lower.kinds))]
