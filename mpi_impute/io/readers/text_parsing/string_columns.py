"""Columns of strings in a frame or a binary file, which may really be numbers or dates."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Set
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpi_impute.errors import InputError
from mpi_impute.io.column_type import EMPTY, STRINGS, ColumnType
from mpi_impute.io.columns import Kind, Labels, ReadOptions, Source
from mpi_impute.io.readers import names
from mpi_impute.io.readers.prose import find_prose
from mpi_impute.io.readers.schema import Part
from mpi_impute.io.readers.values import MISSING_SPELLINGS, absent_spellings, clean_labels

if TYPE_CHECKING:
    from mpi_impute.io.readers.text_parsing.tally import Tally

_SAMPLE_ROWS = 16_384
_FEW_LEVELS = 20  # with no more digits than this, and mostly words, Arrow need not be loaded
_DIGIT = re.compile(r"\d")


def with_parsed_strings(part: Part, source: Source, options: ReadOptions) -> Part:
    """Return the part with the types and notations that the first of its strings show."""
    categorical = names.categorical_columns(options, part.types)
    part = replace(part, prose=find_prose(source))
    types = dict(part.types)
    tallies = {}
    votes = Counter[str]()
    for column, stored in source.types.items():
        if not part.types[column].is_inferred or stored.text_codes:
            continue
        if column in part.prose:
            types[column] = replace(STRINGS, title=stored.title)
            continue
        absent = absent_spellings(names.missing_codes(options, column, part.types))
        found, tally = _sample_column(source, column, absent, votes, column in categorical)
        types[column] = replace(found, title=stored.title)
        if tally is not None and found.kind is not Kind.TEXT:
            tallies[column] = tally
    if not tallies:
        return replace(part, types=types)

    from mpi_impute.io.readers.text_parsing.notation import plan_parsing

    decimal_mark = options.decimal_mark or max(votes, key=votes.__getitem__, default=None)
    plan = plan_parsing(part.name, tallies, options, decimal_mark, ".")
    return replace(
        part,
        types=types,
        notations=plan.notations,
        faults=plan.faults,
        notices=(*part.notices, *plan.notices),
    )


def _sample_column(
    source: Source, column: str, absent: Set[str], votes: Counter[str], is_categorical: bool
) -> tuple[ColumnType, Tally | None]:
    """Read until there are values to go by, and for dates until one shows their order."""
    tally = None
    try:
        for stored in _samples(source, column):
            if not (sample := clean_labels(stored, absent)).levels:
                continue
            if tally is None and (is_categorical or not _may_be_numeric(sample, stored)):
                return _text_type(sample, stored), None

            from mpi_impute.io.readers import arrow
            from mpi_impute.io.readers.text_parsing.tally import Tally, decimal_mark_votes

            texts, tally = arrow.strings(sample.levels), tally or Tally()
            counts = np.bincount(sample.codes + 1)[1:]
            tally.add_texts(texts, counts, absent)
            votes.update(decimal_mark_votes(texts, counts))
            is_order_open = tally.evidence & {"dmy", "mdy", "either"} == {"either"}
            if tally.kind() is not Kind.DATE or not is_order_open:
                break
    except InputError:  # raised again if the column is used
        return STRINGS, None
    if tally is None:
        return STRINGS if is_categorical else EMPTY, None
    return tally.column_type(tally.kind()), tally


def _text_type(sample: Labels, stored: Labels) -> ColumnType:
    """Among codes of two capitals, in a format that has nulls, NA is Namibia or North America."""
    are_codes = all(
        len(level) == 2 and level.isalpha() and level.isupper() for level in sample.levels
    )
    return replace(STRINGS, levels=("NA",)) if are_codes and "NA" in stored.levels else STRINGS


def _samples(source: Source, column: str) -> Iterator[Labels]:
    for start in range(0, source.n_rows, _SAMPLE_ROWS):
        sample = source.read([column], start, min(start + _SAMPLE_ROWS, source.n_rows))[column]
        assert isinstance(sample, Labels)
        yield sample


def _may_be_numeric(sample: Labels, stored: Labels) -> bool:
    """Strings of nothing but digits are left alone: postcodes are stored as text on purpose."""
    if all(map(str.isdigit, sample.levels)):  # unless a word for missing has made them text
        return len(clean_labels(stored, MISSING_SPELLINGS).levels) > len(sample.levels)
    has_digit = np.array([_DIGIT.search(level) is not None for level in sample.levels])
    rows = has_digit[sample.codes[sample.codes >= 0]]
    return bool(rows.mean() >= 0.5 or has_digit.sum() > _FEW_LEVELS)
