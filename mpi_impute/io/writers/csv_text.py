"""CSV output in which no text is a formula, whichever delimiter a spreadsheet assumes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# A cell may start at the start of a field, or after a mark that some spreadsheets split at.
_FORMULA = r'(^|[;\t\r\n])("*[-=+@])'
# A signed number, or signs alone.
_HARMLESS = r"(?i)^([-+]+|[-+]((\d[\d.,]*|\.\d+)(e[-+]?\d+)?%?|inf|infinity|nan))$"
_NEEDS_QUOTES = r'[",;\t\r\n]'


def write_csv(path: Path, tables: Iterable[Any]) -> None:
    """Write Arrow tables, one below another, under one header."""
    with path.open("wb") as file:
        for place, table in enumerate(tables):
            if place == 0:
                names = _quoted(_inert(pa.array(table.column_names))).to_pylist()
                file.write(f"{','.join(names)}\n".encode())
            file.write(_lines([_fields(column.combine_chunks()) for column in table.columns]))


def _lines(columns: Sequence[Any]) -> Any:
    nulls_as_empty = pc.JoinOptions("replace", "")
    rows = pc.binary_join_element_wise(*columns, ",", options=nulls_as_empty)
    if len(columns) == 1:  # an empty line would not count as a row
        rows = pc.if_else(pc.equal(rows, ""), '""', rows)
    lines = pc.binary_join_element_wise(rows, "", "\n")
    _, offsets, text = lines.buffers()
    return text[: np.frombuffer(offsets, np.int32)[len(lines)]]


def _fields(column: Any) -> Any:
    text, types = column.cast(pa.string()), pa.types
    if types.is_primitive(column.type) or types.is_decimal(column.type):
        return text
    return _quoted(pc.if_else(pc.match_substring_regex(text, _HARMLESS), text, _inert(text)))


def _inert(text: Any) -> Any:
    """Put an apostrophe before anything that a spreadsheet would take for a formula."""
    return pc.replace_substring_regex(text, _FORMULA, r"\1'\2")


def _quoted(text: Any) -> Any:
    if not pc.any(needs := pc.match_substring_regex(text, _NEEDS_QUOTES)).as_py():
        return text
    doubled = pc.replace_substring(text, '"', '""')
    return pc.if_else(needs, pc.binary_join_element_wise('"', doubled, '"', ""), text)
