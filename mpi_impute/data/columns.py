"""What every reader delivers: typed columns, a run of rows at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol

from mpi_impute.arrays import Floats, Ints


class Kind(Enum):
    NUMBER = "number"
    DATE = "date"  # days since 1970; a number, but never taken for an identifier
    TEXT = "text"
    ROW_NAMES = "row names"  # R's row names or pandas' index; no covariate unless named
    MARKER = "marker"  # the `delta` beside `X` and `y`, already applied to `y`; likewise


@dataclass(frozen=True, slots=True)
class Labels:
    """Text as codes into `levels`, -1 for missing. Levels are trimmed, and local to one read."""

    codes: Ints
    levels: Sequence[str]


# Numbers are float64 with NaN for missing; int64 where the file holds integers and none of
# those read is missing, which keeps identifiers past 2**53 apart.
Column = Floats | Ints | Labels


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """What the user has said about the input. Column names are as the user typed them."""

    missing: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None  # "dmy" or "mdy"


class Source(Protocol):
    """One file, or one set of arrays."""

    name: str
    n_rows: int
    kinds: dict[str, Kind]  # in column order

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        """Rows `start` to `stop` of the columns. The caller does not write to the arrays."""

    def close(self) -> None: ...
