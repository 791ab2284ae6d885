"""The arrays among the arguments of `estimate`, which become further columns of X."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers import memory, names
from mpi_impute.options import OPTIONS, Options
from mpi_impute.options.values import CONDITION, Arity


class ArrayArguments:
    """The arguments that hold data where the command line would name a column.

    Open X with `extras` as further columns, and then call `named_in` for options that name them.
    """

    def __init__(self, X: Any, y: Any, keywords: Mapping[str, Any]) -> None:
        self.extras: dict[str, Any] = {}
        # For each argument, the name of each of its columns, and whether that is one of `extras`.
        self._columns: dict[str, list[tuple[str, bool]]] = {}
        self._add("y", _split("y", y, X))
        for keyword, value in keywords.items():
            if value is not None and OPTIONS[keyword].value.takes_arrays:
                pieces = _split(keyword, value, X)
                if not all(isinstance(piece, str) for _, piece in pieces):
                    self._add(keyword, pieces)

    @property
    def keywords(self) -> list[str]:
        """The keywords that were given arrays."""
        return [keyword for keyword in self._columns if keyword != "y"]

    def named_in(self, dataset: Dataset, options: Options) -> Options:
        """The options with the responses, and with the name that each array has in `dataset`."""
        found: dict[str, Any] = {}
        for keyword, columns in self._columns.items():
            own = tuple(dataset.extras[name] if is_extra else name for name, is_extra in columns)
            found[keyword] = own if _takes_several(keyword) else own[0]
            if keyword != "y" and OPTIONS[keyword].value is CONDITION:
                found[keyword] = f"`{own[0]}`"
        responses = found.pop("y")
        return replace(options, responses=responses, **found)

    def _add(self, keyword: str, pieces: list[tuple[str, Any]]) -> None:
        self._columns[keyword] = []
        for name, piece in pieces:
            if isinstance(piece, str):
                self._columns[keyword].append((piece, False))
            else:
                unused = names.unused(name, self.extras)
                self.extras[unused] = piece
                self._columns[keyword].append((unused, True))


def are_names(value: Any) -> bool:
    """Whether this might be a list of the names of columns, which do not repeat as levels do."""
    is_text = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return is_text and 0 < len(value) == len(set(value))


def _takes_several(keyword: str) -> bool:
    return keyword == "y" or OPTIONS[keyword].value.arity in (Arity.SEVERAL, Arity.REPEATED)


def _split(keyword: str, value: Any, X: Any) -> list[tuple[str, Any]]:
    """An argument's columns. Each is an array with a name for it, or the name of a column of X."""
    if not _takes_several(keyword) or isinstance(value, str):
        return [(keyword, value)]
    if are_names(value):
        # A list of distinct words with one for each row is a column of levels, where one may be.
        may_be_levels = keyword in ("y", "by") and _count_rows(X) in (None, len(value))
        if not may_be_levels:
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
