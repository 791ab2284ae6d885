"""The terms U of a linear regression: a constant, each number, and each level but the first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.side_columns import chunks_of, find_levels
from mpi_impute.encoding.table import Table
from mpi_impute.errors import InputError
from mpi_impute.inference.measures import recorded, where_recorded
from mpi_impute.io.columns import Kind
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk

_MAX_TERMS = 100


@dataclass(frozen=True, slots=True)
class _Scaled:
    """A number, moved to lie within ±1 so that its sums keep their digits."""

    column: str
    centre: float
    scale: float


class Regressors:
    """Making them is collective."""

    def __init__(self, table: Table, columns: Sequence[str], categorical: Sequence[str]) -> None:
        self.columns = list(columns)
        self._parts = [
            find_levels(chunks_of(table, [name]), name, table.comm, _MAX_TERMS, "terms")
            if name in categorical or table.dataset.kinds[name] is Kind.TEXT
            else _scaled(table, name, where_recorded(columns, table.roles.where))
            for name in columns
        ]
        self.names = ["(constant)"]
        for part in self._parts:
            if isinstance(part, _Scaled):
                self.names.append(part.column)
            elif len(part.labels) == 1:
                raise singular(table, part.column, "has a single level")
            else:
                self.names += [f"{part.column} = {label}" for label in part.labels[1:]]
        if len(self) > _MAX_TERMS:
            raise InputError(
                f"{table.name}: the columns of {flag('regress')} make {len(self):,} terms, more "
                f"than the limit of {_MAX_TERMS}"
            )

    def __len__(self) -> int:
        return len(self.names)

    def of(self, chunk: RawChunk) -> Floats:
        """(terms, rows)."""
        terms: list[Floats] = [np.ones((1, len(chunk.columns[self.columns[0]])))]
        for part in self._parts:
            if isinstance(part, Category):
                terms.append(part.values(chunk) == np.arange(1, len(part.labels))[:, None])
            else:
                terms.append((chunk.numbers(part.column)[None] - part.centre) / part.scale)
        return np.vstack(terms)

    def unscaling(self) -> Floats:
        """The matrix that turns coefficients of these terms into those of the user's columns."""
        matrix = np.eye(len(self))
        for part in self._parts:
            if isinstance(part, _Scaled):
                k = self.names.index(part.column, 1)
                matrix[0, k], matrix[k, k] = -part.centre / part.scale, 1 / part.scale
        return matrix


def singular(table: Table, term: str, cause: str) -> InputError:
    return InputError(
        f"{table.name}: the regression is singular: {term!r} {cause}; leave its column out of "
        f"{flag('regress')}"
    )


def _scaled(table: Table, name: str, remedy: str) -> _Scaled:
    low, high = np.inf, -np.inf
    for chunk in chunks_of(table, [name]):
        values = recorded(chunk, name, "regress", np.ones(1), remedy)
        low, high = values.min(initial=low), values.max(initial=high)
    low, high = table.comm.allreduce_by(
        (low, high), lambda a, b: (min(a[0], b[0]), max(a[1], b[1]))
    )
    if low == high:
        raise singular(table, name, "is constant")
    return _Scaled(name, (low + high) / 2, (high - low) / 2)
