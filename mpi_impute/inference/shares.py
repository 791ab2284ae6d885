"""The shares of a response of levels: the mean of each level's 0/1 column, scaled to sum to 1."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.side_columns import find_levels
from mpi_impute.errors import InputError, Notice
from mpi_impute.inference.estimand import PartialResult
from mpi_impute.io.columns import Kind, Labels
from mpi_impute.io.readers.values import is_number
from mpi_impute.phrases import abridged
from mpi_impute.results.records import Difference, Estimate, Group, Share
from mpi_impute.table.chunks import RawChunk, level_key
from mpi_impute.table.raw_rows import RawRows
from mpi_impute.table.views import Formula

_MAX_LEVELS = 100  # Each level takes a fit of its own.
_MAX_NAMED = 5  # A warning names at most this many levels.


def response_levels(raw: RawRows, name: str, is_declared: bool) -> list[str]:
    """Return the levels of a response, or none if it is a quantity. Every rank must call it.

    Text is a quantity if it is all yes and no, or mostly numbers: a word among those is a fault.
    """
    if not is_declared and raw.dataset.kinds[name] is not Kind.TEXT:
        return []
    if not is_declared and any(raw.comm.allgather(_opens_with_numbers(raw, name))):
        return []
    chunks = raw.chunks([name], "finding the response's levels")
    category = find_levels(chunks, name, raw.comm, _MAX_LEVELS, "shares")
    levels = [category.labels[code] for key, code in category.codes.items() if key is not None]
    if is_declared:
        return levels
    try:
        RawChunk(raw.dataset, 0, {name: Labels(np.arange(len(levels)), levels)}).numbers(name)
    except InputError:
        return [] if 2 * sum(map(is_number, levels)) > len(levels) else levels
    return []


def _opens_with_numbers(raw: RawRows, name: str) -> bool:
    """Tell whether the first chunk alone has more distinct numbers than there may be levels."""
    labels = raw.read([name], raw.mine[: raw.chunk_rows]).labels(name)
    return sum(map(is_number, labels.levels)) > _MAX_LEVELS


def indicator(name: str, level: str) -> Formula:
    """Return the column that is 1 where `name` has this level, and missing where it has none."""
    return Formula([name], partial(_is_level, name, level_key(level)))


def _is_level(name: str, key: str, chunk: RawChunk, _: range) -> Floats:
    labels = chunk.labels(name)
    return np.array([*(level_key(level) == key for level in labels.levels), np.nan])[labels.codes]


def as_shares(by_level: Mapping[str, PartialResult]) -> PartialResult:
    """Join the results of a response's levels. The diagnostics are those of the first level."""
    levels = list(by_level)
    parts = [found.entries for found in by_level.values()]
    entries: dict[str, Any] = parts[0] | dict.fromkeys(
        ["estimate", "std_error", "ci", "complete_case_mean"]
    )
    entries |= {"total": None, "sensitivity": None, "shares": _shares(levels, parts)}
    if "groups" in entries:
        rows = zip(*(part["groups"] for part in parts), strict=True)
        entries["groups"] = [_group(levels, own) for own in rows]
    if "differences" in entries:
        shares = {group.group: group.shares for group in entries["groups"]}
        entries["differences"] = [
            _difference(difference, k, levels[k], shares)
            for own in zip(*(part["differences"] for part in parts), strict=True)
            for k, difference in enumerate(own)
        ]
    return PartialResult(entries, list(_notices(by_level)))


def _notices(by_level: Mapping[str, PartialResult]) -> Iterator[Notice]:
    """Give each warning once, with the names of its levels unless it concerns them all."""
    for notice in dict.fromkeys(notice for own in by_level.values() for notice in own.notices):
        levels = [repr(level) for level, own in by_level.items() if notice in own.notices]
        if len(levels) == len(by_level):
            yield notice
        else:
            named = abridged(levels, _MAX_NAMED)
            yield Notice(notice.code, f"For the share of {named}: {notice.message}")


def _shares(levels: Sequence[str], parts: Sequence[Mapping[str, Any]]) -> list[Share]:
    whole = sum(max(part["estimate"], 0.0) for part in parts) or 1.0
    shares = []
    for level, part in zip(levels, parts, strict=True):
        total = part.get("total")
        share = _scaled(Estimate(part["estimate"], part["std_error"], part["ci"]), whole, 1.0)
        total = total and _scaled(total, whole, np.inf)
        plain = part["complete_case_mean"]
        shares.append(Share(level, share.estimate, share.std_error, share.ci, plain, total))
    return shares


def _scaled(found: Estimate, whole: float, most: float) -> Estimate:
    def possible(value: float) -> float:
        return min(max(value / whole, 0.0), most)

    error, ci = found.std_error and found.std_error / whole, found.ci
    return Estimate(possible(found.estimate), error, ci and (possible(ci[0]), possible(ci[1])))


def _group(levels: Sequence[str], parts: Sequence[Group]) -> Group:
    first = parts[0]
    keys = "estimate", "std_error", "ci", "complete_case_mean", "total"
    entries = [{key: part[key] for key in keys} for part in parts]
    shares = None if first.estimate is None else _shares(levels, entries)
    return replace(first, **dict.fromkeys(keys), shares=shares)  # type: ignore[arg-type]


def _difference(
    found: Difference, k: int, level: str, shares: Mapping[str, list[Share] | None]
) -> Difference:
    own, base = shares[found.group], shares[found.reference]
    if own is None or base is None or found.estimate is None:
        return replace(found, level=level)
    difference = own[k].estimate - base[k].estimate
    move, ci = difference - found.estimate, found.ci
    ci = ci and (max(ci[0] + move, -1.0), min(ci[1] + move, 1.0))
    return replace(found, estimate=difference, ci=ci, level=level)
