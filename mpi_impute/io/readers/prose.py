"""Columns of long text, such as notes or documents, which must be read a few rows at a time.

The usual chunk of 32,768 rows would take 330 MB for each copy, if its cells had 10 kB each.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.columns import Kind, Labels, Source

LONG_CELL = 500  # No number, date or usual level has as many characters.
_PROBE_ROWS = 256
_DISTINCT_SHARE = 0.9  # Long cells that repeat are a category's, and are held only once each.


@dataclass(frozen=True, slots=True)
class Prose:
    """What the first rows show of a column of long text."""

    mean_length: int
    is_free_text: bool  # Its cells hardly ever repeat.


def find_prose(source: Source) -> dict[str, Prose]:
    """Return the columns whose first cells are long text."""
    found = {}
    for name, stored in source.types.items():
        if source.n_rows and (stored.is_inferred or stored.kind is Kind.TEXT):
            with suppress(InputError):  # It is raised again if the column is used.
                cells = source.read([name], 0, min(_PROBE_ROWS, source.n_rows))[name]
                if isinstance(cells, Labels) and (prose := _judged(cells)) is not None:
                    found[name] = prose
    return found


def _judged(cells: Labels) -> Prose | None:
    codes = cells.codes[cells.codes >= 0]
    used, rows = np.unique(codes, return_counts=True)
    lengths = [len(cells.levels[code]) for code in used.tolist()]
    total = int(rows @ np.array(lengths, np.int64))
    if total <= LONG_CELL * len(cells):
        return None
    return Prose(total // len(cells), len(used) > _DISTINCT_SHARE * len(codes))
