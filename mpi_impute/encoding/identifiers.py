"""Telling the columns that name a row from those that describe it."""

from __future__ import annotations

import re

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.profile import NumberSummary
from mpi_impute.io.columns import Kind
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows, sample_raw_rows
from mpi_impute.table.roles import Roles

RARE_ROWS = 2  # a level with no more rows than this tells nothing of others
_COMMON_SHARE, _COMMON_ROWS = 0.1, 20
_VALUES_COMPARED = 500_000
_TESTED_ROWS, _CLEAR = 20_000, 4.0  # standard errors
_REPEATED_SHARE = 0.05
_DENSE = 1.25  # possible values for each row
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_KEY_WORDS = {"id", "key", "uid", "uuid", "serial", "index", "rownames", "seqn"}
_TIME_WORDS = {"year", "yr", "time", "date", "day", "week", "month", "quarter", "period", "age"}


def holds_names(category: Category) -> bool:
    """Whether most rows have a level of their own, or nearly, and no level is common."""
    rows = category.rows[category.is_level]
    present = category.rows.sum() - (category.rows[-1] if None in category.codes else 0)
    has_common = rows.max(initial=0) >= max(_COMMON_SHARE * present, _COMMON_ROWS)
    return bool(2 * rows[rows > RARE_ROWS].sum() < present and not has_common)


def numbers_rows(name: str, summary: NumberSummary, raw: RawRows, is_adaptive: bool) -> bool:
    """Whether a column of whole numbers is an identifier. Collective.

    A population or a price may never repeat either. It would be a loss, while the adaptive basis
    takes no harm from an identifier, so there a column must also be named or numbered like one.
    """
    span = summary.high - summary.low + 1
    is_exact = max(-summary.low, summary.high) < 2.0**53
    tolerance = _REPEATED_SHARE if is_adaptive else 0.0
    could_be = (
        raw.dataset.kinds[name] is Kind.NUMBER
        and summary.whole
        # A few scattered values in a column that is mostly gaps fail to repeat by chance.
        and summary.present > raw.n_rows / 2
        and (span >= (1 - tolerance) * summary.present or not is_exact)
    )
    if could_be and is_adaptive and is_exact:
        words = {word.lower() for word in _WORDS.findall(name)}
        is_dense = span <= _DENSE * summary.present and not words & _TIME_WORDS
        could_be = is_dense or bool(words & _KEY_WORDS)
    if not could_be or max(-summary.low, summary.high) >= 2.0**63:
        return False
    # Both of two twins are seldom in a sample: its share of repeats is the table's times its rate.
    allowed = tolerance * min(1.0, _VALUES_COMPARED / raw.n_rows)
    return (
        raw.comm.on_root(_repeated_share, sample_raw_rows(raw, [name], _VALUES_COMPARED), name)
        <= allowed
    )


def follows_missingness(name: str, raw: RawRows, roles: Roles) -> bool:
    """Whether the response goes missing more towards one end of a numbering. Collective."""
    sample = sample_raw_rows(raw, [*roles.special, name], _TESTED_ROWS)
    missing = np.isnan(sample.response(roles.response, roles.observed))
    return raw.comm.on_root(_is_related, sample.numbers(name), missing)


def _is_related(values: Floats, missing: Mask) -> bool:
    known = np.isfinite(values)
    ranks, lean = (
        np.argsort(np.argsort(values[known], kind="stable")),
        missing[known] - missing.mean(),
    )
    ranks = ranks - ranks.mean()
    return bool(len(lean) * (ranks @ lean) ** 2 > _CLEAR**2 * (ranks @ ranks) * (lean @ lean))


def _repeated_share(sample: RawChunk, name: str) -> float:
    values = np.sort(np.asarray(sample.columns[name])[~sample.is_missing(name)])
    return np.count_nonzero(values[1:] == values[:-1]) / max(len(values), 1)
