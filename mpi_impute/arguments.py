"""The arrays among the arguments of `estimate`, which become further columns of X."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpi_impute.column_spec import MANY_COLUMNS, ONE_COLUMN
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers import memory, names
from mpi_impute.request import are_names


class Arrays:
    """`extras` are the arrays by name. `names_in` finds them again in the catalog."""

    def __init__(self, X: Any, y: Any, keywords: Mapping[str, Any]) -> None:
        self.extras: dict[str, Any] = {}
        self._parts: dict[
            str, list[tuple[bool, str]]
        ] = {}  # whether each is an extra, and its name
        given = {name: keywords.get(name) for name in (*ONE_COLUMN, *MANY_COLUMNS, "where")}
        for keyword, value in {"y": y, **given}.items():
            if keyword == "y" or not isinstance(value, str | None):
                self._parts[keyword] = [self._keep(*part) for part in _pieces(keyword, value, X)]

    def names_in(self, dataset: Dataset) -> dict[str, Any]:
        """By keyword: a column's name, a list of them, or for `where` an expression."""
        found: dict[str, Any] = {}
        for keyword, parts in self._parts.items():
            own = [dataset.extras[name] if is_extra else name for is_extra, name in parts]
            found[keyword] = own if keyword in ("y", *MANY_COLUMNS) else own[0]
        if "where" in found:
            found["where"] = f"`{found['where']}`"
        return found

    def _keep(self, name: str, value: Any) -> tuple[bool, str]:
        if isinstance(value, str):
            return False, value
        name = names.unused(name, self.extras)
        self.extras[name] = value
        return True, name


def _pieces(keyword: str, value: Any, X: Any) -> list[tuple[str, Any]]:
    """Each is an array with a name for it, or else the name of a column of X."""
    if keyword not in ("y", *MANY_COLUMNS) or isinstance(value, str):
        return [(keyword, value)]
    if are_names(value) and (
        keyword not in ("y", "by") or _count_rows(X) not in (None, len(value))
    ):
        return [(name, name) for name in value]
    is_frame = hasattr(value, "columns") and len(value.columns) > 1
    if is_frame or isinstance(value, Mapping):
        return memory.split_columns(value)
    if keyword != "y" and isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] > 1:
        value = list(value.T)
    if keyword != "y" and isinstance(value, list | tuple) and value and np.ndim(value[0]) == 1:
        return [(f"{keyword}{k}", column) for k, column in enumerate(value, start=1)]
    return [(keyword, value)]


def _count_rows(X: Any) -> int | None:
    return next((len(values) for _, values in memory.split_columns(X)), None)
