"""The paper's own figures, from published.csv."""

from __future__ import annotations

import csv
from functools import cache
from importlib.resources import files

REPLICATES = 200
_KEY = "study", "design", "dim", "method", "shards", "c"


def published(
    quantity: str,
    study: str,
    design: str,
    dim: int,
    method: str,
    shards: int | None = None,
    c: float | None = None,
) -> float | None:
    """Return the paper's figure for this quantity in this cell, or None if it prints none."""
    key = tuple(
        "" if part is None else str(part) for part in (study, design, dim, method, shards, c)
    )
    text = _rows().get(key, {}).get(quantity)
    return float(text) if text else None


@cache
def _rows() -> dict[tuple[str, ...], dict[str, str]]:
    lines = files("mpi_impute.study").joinpath("published.csv").read_text("utf-8").splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {tuple(row[name] for name in _KEY): row for row in rows}
