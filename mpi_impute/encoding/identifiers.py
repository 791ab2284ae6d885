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

RARE_ROWS = 2  # A level with no more rows than this says nothing about other rows.
# A level is common if it has this share of the rows, and at least `_COMMON_ROWS`.
_COMMON_SHARE = 0.1
_COMMON_ROWS = 20
_VALUES_COMPARED = 500_000  # The root looks for repeats in a sample of this size.
_TESTED_ROWS = 20_000  # The test for a trend in missingness uses a sample of this size.
_MIN_Z_SCORE = 4.0  # The trend must reach this many standard errors, so that false alarms are rare.
_MAX_REPEATED_SHARE = 0.05  # Real identifiers have some duplicates, up to this share of the rows.
_MAX_SPAN_PER_ROW = 1.25  # A serial number spans at most this many integers for each row.

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_KEY_WORDS = {"id", "key", "uid", "uuid", "serial", "index", "rownames", "seqn"}
_UNIT_WORDS = {
    *("subject", "subj", "subjid", "usubjid", "patient", "participant", "person", "respondent"),
    *("pid", "hhid", "userid", "psu", "cluster"),
}
_TIME_WORDS = {"year", "yr", "time", "date", "day", "week", "month", "quarter", "period", "age"}


def names_a_unit(name: str) -> bool:
    """Tell whether a column is named like the id of something that may have several rows."""
    return bool(_words(name) & (_KEY_WORDS | _UNIT_WORDS) - {"index"})


def names_a_time(name: str) -> bool:
    return bool(_words(name) & _TIME_WORDS)


def _words(name: str) -> set[str]:
    return {word.lower() for word in _WORDS.findall(name)}


def is_text_identifier(category: Category) -> bool:
    """Tell whether most rows have a level of their own, or nearly, and no level is common."""
    rows = category.rows[category.is_level]
    present = category.rows.sum() - (category.rows[-1] if None in category.codes else 0)
    has_common = rows.max(initial=0) >= max(_COMMON_SHARE * present, _COMMON_ROWS)
    return bool(2 * rows[rows > RARE_ROWS].sum() < present and not has_common)


def levels_repeat(head: RawChunk, name: str, n_rows: int) -> bool:
    """Tell from the first rows whether most of a table's rows share their level with others.

    If the head is a share r of the table, a row whose level has m rows meets another of them there
    with probability 1 − (1 − r)^(m − 1), or more if the table is sorted. The bound is what half of
    the rows would give with m just above RARE_ROWS.
    """
    codes = head.labels(name).codes
    counts = np.bincount(codes[codes >= 0])
    rate = len(codes) / n_rows
    bound = (1 - (1 - rate) ** RARE_ROWS) / 2
    return bool(counts[counts > 1].sum() > bound * counts.sum())


def is_numeric_identifier(
    name: str, summary: NumberSummary, raw: RawRows, is_adaptive: bool
) -> bool:
    """Tell whether a column of whole numbers is an identifier. Every rank must call it.

    A population or a price may never repeat either. Dropping one would bias the estimate, while
    keeping an identifier does the adaptive basis no harm. With that basis, a column must therefore
    also be named or numbered like an identifier.
    """
    span = summary.high - summary.low + 1
    is_exact = max(-summary.low, summary.high) < 2.0**53
    tolerance = _MAX_REPEATED_SHARE if is_adaptive else 0.0
    could_be = (
        raw.dataset.kinds[name] is Kind.NUMBER
        and summary.whole
        # The few values of a mostly missing column may fail to repeat by accident.
        and summary.present > raw.n_rows / 2
        and (span >= (1 - tolerance) * summary.present or not is_exact)
    )
    if could_be and is_adaptive and is_exact:
        is_dense = span <= _MAX_SPAN_PER_ROW * summary.present and not names_a_time(name)
        could_be = is_dense or bool(_words(name) & _KEY_WORDS)
    if not could_be or max(-summary.low, summary.high) >= 2.0**63:
        return False
    # A repeat shows only if both its rows are sampled, so the sample's share of repeats is the
    # table's share times the sampling rate.
    allowed = tolerance * min(1.0, _VALUES_COMPARED / raw.n_rows)
    sample = sample_raw_rows(raw, [name], _VALUES_COMPARED)
    return raw.comm.on_root(_repeated_share, sample, name) <= allowed


def follows_missingness(name: str, raw: RawRows, roles: Roles) -> bool:
    """Tell whether missingness has a trend along a column. Every rank must call it."""
    sample = sample_raw_rows(raw, [*roles.special, name], _TESTED_ROWS)
    missing = np.isnan(sample.response(roles.response, roles.observed))
    return raw.comm.on_root(_is_related, sample.numbers(name), missing)


def _is_related(values: Floats, missing: Mask) -> bool:
    """Test the correlation r between rank and missingness; n r² is χ²₁ if there is none."""
    known = np.isfinite(values)
    centred = missing[known] - missing.mean()
    ranks = np.argsort(np.argsort(values[known], kind="stable"))
    ranks = ranks - ranks.mean()
    return bool(
        len(centred) * (ranks @ centred) ** 2
        > _MIN_Z_SCORE**2 * (ranks @ ranks) * (centred @ centred)
    )


def _repeated_share(sample: RawChunk, name: str) -> float:
    values = np.sort(np.asarray(sample.columns[name])[~sample.is_missing(name)])
    return np.count_nonzero(values[1:] == values[:-1]) / max(len(values), 1)
