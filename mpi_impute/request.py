"""A call's keywords, checked and sorted by the layer that they are meant for."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from mpi_impute.column_spec import MANY_COLUMNS, ONE_COLUMN, ColumnSpec
from mpi_impute.errors import InputError
from mpi_impute.io.columns import ReadOptions, codes_by_column
from mpi_impute.io.dataset import Dataset, open_arrays, open_files
from mpi_impute.io.readers import names
from mpi_impute.options import Options
from mpi_impute.outputs import KEYWORDS, Outputs
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.launch import under_launcher
from mpi_impute.parallel.threads import default_threads, using_threads
from mpi_impute.phrases import flag

COLUMN_KEYWORDS = *ONE_COLUMN, *MANY_COLUMNS, "where", "target", "target_weights"
_FORMATS = "encoding", "delimiter", "decimal", "dates"


class Request:
    def __init__(self, keywords: Mapping[str, Any], command: str) -> None:
        self.keywords = {name: value for name, value in keywords.items() if value is not None}
        settings = self._given(option.name for option in fields(Options))
        settings["quantiles"] = tuple(listed(settings.get("quantiles", ())))
        self.options = Options(**settings).checked(self._given(COLUMN_KEYWORDS))
        self.outputs = Outputs(**self._given(KEYWORDS), command=command).checked(self.options)
        for name in ("imputed", "save_model") if "target" in self.keywords else ():
            if name in self.keywords:
                raise InputError(
                    f"{flag('target')} cannot honour {flag(name)}; to fill in the target, "
                    "save the model in a run without it, and predict from that"
                )
        missing = self.keywords.get("missing", ())
        if isinstance(missing, Mapping):
            self._codes = {name: tuple(map(str, listed(codes))) for name, codes in missing.items()}
        else:
            self._codes = codes_by_column(map(str, listed(missing)))
        self.response_codes = self._codes.pop("", ())

    def threads(self, comm: Communicator) -> AbstractContextManager[None]:
        is_shared = comm.size > 1 or under_launcher()
        return using_threads(self.options.threads or default_threads(is_shared))

    def read_options(self, responses: Sequence[str] = ()) -> ReadOptions:
        codes = dict(self._codes)
        for name in responses if self.response_codes else ():
            codes[name] = (*codes.get(name, ()), *self.response_codes)
        return ReadOptions(
            codes,
            self._names("categorical", "cluster", "strata", "by"),
            numeric=(*responses, *self._names("observed", "weights", "fpc", "ratio_to")),
            **self._given(_FORMATS),
        )

    def open_target(
        self, sample: Dataset, comm: Communicator
    ) -> AbstractContextManager[Dataset | None]:
        """Collective. It is read as the sample is, as far as it has the same columns."""
        if (target := self.keywords.get("target")) is None:
            return nullcontext()
        options = replace(self.read_options(), missing={}, numeric=self._names("target_weights"))
        is_list = isinstance(target, list | tuple) and all(map(_is_path, target))
        if _is_path(target) or is_list:
            if not _shares_a_format(sample, listed(target)):
                options = replace(options, **dict.fromkeys(_FORMATS))  # type: ignore[arg-type]
            dataset = open_files(listed(target), comm, options, self.options.dedicated_root)
        else:
            weights = self.keywords.get("target_weights")
            extras = {} if isinstance(weights, str | None) else {"target_weights": weights}
            dataset = open_arrays(target, extras, comm, replace(options, **dict.fromkeys(_FORMATS)))  # type: ignore[arg-type]
            dataset.name = "the target"
            self.keywords |= dataset.extras
        for name, codes in sample.missing_codes.items():
            if names.match(name, dataset.kinds):
                dataset.add_missing(name, codes)
        return dataset

    def spec(
        self, responses: Sequence[str], offered: Sequence[str], columns: Mapping[str, Any]
    ) -> ColumnSpec:
        """`columns` gives the names of those that came as arrays."""
        parts = self._given([*ONE_COLUMN, *MANY_COLUMNS, "where", "target_weights"]) | {**columns}
        for keyword, value in parts.items():
            check_names(keyword, value, may_be_several=keyword in MANY_COLUMNS)
        parts |= {keyword: tuple(listed(parts.get(keyword, ()))) for keyword in MANY_COLUMNS}
        for keyword, given in self._given(["covariates", "categorical", "exclude"]).items():
            parts[keyword] = tuple(_by_name(keyword, item, offered) for item in listed(given))
        return ColumnSpec(tuple(responses), tuple(offered), **parts)

    def _given(self, keywords: Iterable[str]) -> dict[str, Any]:
        return {name: self.keywords[name] for name in keywords if name in self.keywords}

    def _names(self, *keywords: str) -> tuple[str, ...]:
        """The columns that these keywords give by name."""
        given = self._given(keywords).items()
        lists = (
            listed(value)
            for keyword, value in given
            if isinstance(value, str) or keyword == "categorical" or are_names(value)
        )
        return tuple(name for own in lists for name in own if isinstance(name, str))


def listed(value: Any) -> list[Any]:
    return [value] if _is_path(value) or not isinstance(value, Iterable) else list(value)


def are_names(value: Any) -> bool:
    """Whether it might be a list of columns' names, which do not repeat as levels do."""
    is_text = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return is_text and 0 < len(value) == len(set(value))


def check_names(keyword: str, value: Any, may_be_several: bool) -> None:
    for item in value if may_be_several and isinstance(value, list | tuple) else [value]:
        if not isinstance(item, str):
            wanted = "an expression" if keyword == "where" else "the name of a column"
            raise InputError(f"{keyword} must be {wanted}, not a {type(item).__name__}")


def _by_name(keyword: str, item: Any, columns: Sequence[str]) -> str:
    if isinstance(item, Integral) and 0 <= int(item) < len(columns):
        return columns[int(item)]
    if not isinstance(item, str):
        raise InputError(f"{keyword}: {item!r} is no name or position of a column")
    return item


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _shares_a_format(sample: Dataset, target: Sequence[Any]) -> bool:
    """Whether what was said of the sample's text files is meant for the target's too."""
    endings = {path.name.partition(".")[2].casefold() for path in sample.paths}
    return Path(target[0]).name.partition(".")[2].casefold() in endings
