"""What `describe` finds in a table, as a record and in a few lines for people."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

from mpi_impute.errors import Notice
from mpi_impute.phrases import abridged
from mpi_impute.results.summary import counted, percent, printable, text_width

# The summary is cut short at these lengths. The JSON has the rest.
_LEVELS_SHOWN = 3
_PATTERNS_SHOWN = 8
_NAMES_SHOWN = 6
_MAX_LEVEL_LENGTH = 24


class TakenFor(StrEnum):
    """What `estimate` takes a column for, if it is not told."""

    NUMBER = "number"
    DATE = "date"
    CATEGORY = "category"
    IDENTIFIER = "identifier"  # or names, or free text; no covariate unless it is named
    EMPTY = "empty"
    UNREADABLE = "unreadable"


@dataclass(frozen=True, slots=True)
class LevelCount:
    level: str
    n_rows: int


@dataclass(frozen=True, slots=True)
class ColumnDescription:
    """One column. What does not apply to its kind is None or empty."""

    name: str
    kind: TakenFor
    n_missing: int | None  # None if it is unreadable
    label: str | None = None  # the variable's label in a Stata, SPSS or SAS file
    stored_as: str | None = None  # the declared type, such as "float32"
    min: float | str | None = None  # A date is in ISO form.
    max: float | str | None = None
    n_levels: int | None = None  # None if they are too many to count
    levels: list[LevelCount] = field(default_factory=list)  # the commonest
    order: list[str] = field(default_factory=list)  # of the levels, if it is declared
    declared_missing: list[str] = field(default_factory=list)  # the labels of such values
    suspected_codes: list[str] = field(default_factory=list)  # as --missing takes them

    @property
    def values(self) -> str:
        """Its range or its commonest levels, in a few words."""
        if self.min is not None:
            return " to ".join(dict.fromkeys(map(_spelt, (self.min, self.max))))
        if self.kind is not TakenFor.CATEGORY:
            return ""
        if self.n_levels is None:
            return "too many levels to count"
        shown = [f"{_cut(own.level)} ({own.n_rows:,})" for own in self.levels[:_LEVELS_SHOWN]]
        rest = self.n_levels - len(shown)
        return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


@dataclass(frozen=True, slots=True)
class Pattern:
    """The rows in which just these columns are missing. With no columns, the complete rows."""

    columns: list[str]
    n_rows: int


@dataclass(frozen=True, slots=True, kw_only=True, repr=False)
class Description:
    """What `describe` returns. Its attributes are the keys of the JSON, and it prints as a table.

    >>> import mpi_impute
    >>> found = mpi_impute.describe({"age": [31, 45, 31, 60], "pay": [2.5, None, 3.5, None]})
    >>> found.columns[1].n_missing, found.patterns[1], found.monotone
    (2, Pattern(columns=['pay'], n_rows=2), True)
    """

    schema_version: int = 1
    version: str
    name: str
    n_rows: int
    n_complete: int
    columns: list[ColumnDescription]
    n_patterns: int | None  # None if they are too many to count
    patterns: list[Pattern]  # the commonest
    # Whether the columns have an order in which a row that lacks one lacks all the later ones.
    monotone: bool
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for strict JSON.

        >>> import mpi_impute
        >>> mpi_impute.describe({"town": ["Ayr", "Rye"] * 3}).to_dict()["columns"][0]["kind"]
        'category'
        """
        plain = asdict(self)
        for column in plain["columns"]:
            column["kind"] = str(column["kind"])
        return plain

    def share(self, n_rows: int) -> str:
        return percent(n_rows / self.n_rows)

    @property
    def verdict(self) -> str:
        """A sentence on how many patterns there are, and whether they are monotone."""
        if self.n_complete == self.n_rows:
            return "No value is missing."
        count = (
            "Very many patterns" if self.n_patterns is None else counted(self.n_patterns, "pattern")
        )
        if self.monotone:
            return f"{count}, monotone: a row that lacks a column lacks every emptier one too."
        return f"{count}, not monotone."

    def summary(self) -> str:
        """The columns and the commonest patterns, without the warnings."""
        shape = f"{counted(self.n_rows, 'row')} of {counted(len(self.columns), 'column')}"
        complete = f"{self.n_complete:,} complete ({self.share(self.n_complete)})"
        columns = [["column", "kind", "missing", "", "values"]]
        for own in self.columns:
            missing = (
                [f"{own.n_missing:,}", self.share(own.n_missing)] if own.n_missing else ["", ""]
            )
            suspect = f"; suspect: {', '.join(own.suspected_codes)}" if own.suspected_codes else ""
            columns.append([own.name, own.kind, *missing, own.values + suspect])
        lines = [printable(f"{self.name}: {shape}, {complete}"), "", *_aligned(columns, {2, 3})]
        lines += ["", self.verdict]
        if self.n_complete < self.n_rows:
            patterns = [["rows", "", "missing"]]
            for pattern in self.patterns[:_PATTERNS_SHOWN]:
                names = abridged(pattern.columns, _NAMES_SHOWN) or "(nothing)"
                patterns.append([f"{pattern.n_rows:,}", self.share(pattern.n_rows), names])
            lines += _aligned(patterns, {0, 1})
        return "\n".join(lines)

    def warning_lines(self) -> list[str]:
        return [printable(f"warning [{own.code}]: {own.message}") for own in self.warnings]

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [self.summary(), "\n".join(self.warning_lines())]))


def _spelt(value: float | str | None) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"
    return str(value)


def _cut(level: str) -> str:
    return level if len(level) <= _MAX_LEVEL_LENGTH else f"{level[: _MAX_LEVEL_LENGTH - 3]}..."


def _aligned(rows: list[list[str]], flush_right: set[int]) -> list[str]:
    cells = [[*map(printable, row)] for row in rows]
    widths = [max(map(text_width, column)) for column in zip(*cells, strict=True)]

    def padded(place: int, cell: str) -> str:
        padding = " " * (widths[place] - text_width(cell))
        return padding + cell if place in flush_right else cell + padding

    return ["".join(f"  {padded(*pair)}" for pair in enumerate(row)).rstrip() for row in cells]
