"""Deciding how a column writes its numbers or dates, and parsing them accordingly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.errors import Notice
from mpi_impute.io.columns import Kind, Notation, ReadOptions
from mpi_impute.io.readers import arrow, names
from mpi_impute.io.readers.text_parsing import dates, numbers
from mpi_impute.io.readers.text_parsing.tally import Tally, are_present
from mpi_impute.phrases import flag

_ORDERS = {"dmy", "mdy"}
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True, slots=True)
class Decoded:
    """A column's levels as numbers. Each array has one more entry at its end, for the code -1."""

    values: Floats
    stray: Mask  # present, but no number or date
    ambiguous: Mask  # another notation would give another value


@dataclass(slots=True)
class ParsingPlan:
    """How each column of a table is parsed, or why it cannot be, and the warnings about that."""

    notations: dict[str, Notation] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


def decode(levels: Sequence[str], kind: Kind, notation: Notation, absent: Set[str]) -> Decoded:
    """Parse the levels of a column of this kind and notation."""
    texts = arrow.trimmed(arrow.strings(levels))
    present = np.flatnonzero(are_present(texts, absent))
    texts = arrow.take(texts, present)
    if kind is Kind.DATE:
        values = other = dates.parse(texts, notation.order or "dmy")
        if notation.order is None:
            other = dates.parse(texts, "mdy")
    elif notation.truth_values:
        values = other = numbers.truth_values(texts)
    else:
        values, other = _numbers(texts, notation)
    values = np.where(np.isnan(values), other, values)
    size = len(levels) + 1
    decoded = Decoded(np.full(size, np.nan), np.zeros(size, bool), np.zeros(size, bool))
    decoded.values[present] = values
    decoded.stray[present] = np.isnan(values)
    decoded.ambiguous[present] = (values != other) & ~np.isnan(other)
    return decoded


def advice_on_ambiguity(kind: Kind) -> tuple[str, str]:
    """Say how an ambiguous value is read when it has to be, and which flag would settle it."""
    if kind is Kind.DATE:
        advice = (
            f"the day or the month may come first: give {flag('dates', 'dmy')} or "
            f"{flag('dates', 'mdy')}"
        )
        return "with the day first", advice
    advice = (
        f"that can be read in two ways: give {flag('decimal', 'point')} or "
        f"{flag('decimal', 'comma')}"
    )
    return "as a decimal fraction", advice


def advice_on_decimal_mark(word: str, notation: Notation) -> str | None:
    """Return advice if a stray word is a number with the other decimal mark."""
    other = "," if notation.decimal_mark == "." else "."
    if notation.decimal_mark is None or not numbers.readable(arrow.strings([word]), other)[0]:
        return None
    used = _MARK_NAMES[notation.decimal_mark]
    return (
        f"the file is read with a decimal {used}; correct the value, or "
        f"give {flag('decimal')}, or {flag('categorical')} if the column's values are levels"
    )


def plan_parsing(
    table: str,
    tallies: Mapping[str, Tally],
    options: ReadOptions,
    decimal_mark: str | None,
    likely_decimal_mark: str | None,
) -> ParsingPlan:
    """Decide how each column of numbers or dates is parsed, from the tallies of its values.

    `decimal_mark` is one that the values prove, and `likely_decimal_mark` the one to assume if not.
    """
    plan = ParsingPlan()

    def notice(code: str, columns: list[str], message: str) -> None:
        if columns:
            text = message.format(names.listed(columns))
            plan.notices.append(Notice(code, f"In {table}, {text}"))

    of_dates = {name: t.evidence for name, t in tallies.items() if t.kind() is Kind.DATE}
    of_numbers = {name: t for name, t in tallies.items() if name not in of_dates}
    common_order = _only(set().union(*of_dates.values()) & _ORDERS)
    mixed = [name for name, t in of_numbers.items() if "%" in t.evidence and t.largest_bare > 0]
    fractions = [name for name in mixed if tallies[name].largest_bare <= 1]
    for name, tally in tallies.items():
        plan.notations[name] = Notation(
            decimal_mark=decimal_mark or likely_decimal_mark,
            order=options.dates or _only(tally.evidence & _ORDERS) or common_order,
            truth_values=tally.holds_truth_values,
            percent_is_fraction=name in fractions,
            is_answer_scale=tally.is_answer_scale,
        )
        if name in of_numbers and len(units := tally.evidence & set(numbers.UNIT_SIGNS)) > 1:
            signs = " and ".join(sorted(units))
            plan.faults[name] = f"{table}: column {name!r} mixes {signs}; convert to one"
    notice(
        "two_digit_years",
        [name for name, evidence in of_dates.items() if "short years" in evidence],
        f"years of two digits in {{}} are read as {dates.FIRST_SHORT_YEAR} to "
        f"{dates.FIRST_SHORT_YEAR + 99}.",
    )
    notice(
        "thousands",
        [
            name
            for name, t in of_numbers.items()
            if "," in t.evidence and likely_decimal_mark and not decimal_mark
        ],
        "the commas in {} are read as separating thousands; if they are decimal marks, give "
        f"{flag('decimal', 'comma')}.",
    )
    notice(
        "mixed_percent", fractions, "percentages stand among fractions in {}: 12% is read as 0.12."
    )
    notice(
        "mixed_percent",
        [name for name in mixed if name not in fractions],
        "only some of the numbers in {} have a percent sign: 12% is read as 12.",
    )
    return plan


def _numbers(texts: Any, notation: Notation) -> tuple[Floats, Floats]:
    """Return the likelier reading and the other one. A lone separator is taken as decimal."""
    values = other = numbers.parse(texts, notation.decimal_mark or ".")
    if notation.decimal_mark is None:
        comma, has_comma = numbers.parse(texts, ","), numbers.matching(texts, ",")
        values, other = np.where(has_comma, comma, values), np.where(has_comma, values, comma)
    scale = np.where(numbers.matching(texts, "%"), 100, 1) if notation.percent_is_fraction else 1
    return values / scale, other / scale


def _only(choices: set[str]) -> str | None:
    return next(iter(choices)) if len(choices) == 1 else None
