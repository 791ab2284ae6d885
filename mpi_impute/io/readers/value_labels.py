"""Value labels: naming the levels of a coded column, and telling answers from non-answers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpi_impute.errors import Notice
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.readers import names
from mpi_impute.io.readers.values import (
    NOT_APPLICABLE,
    clean_numbers,
    missing_advice,
    spell,
    spell_single,
)

_NO_ANSWER_LABEL = re.compile(
    r"refus|declin|n.?t (know|ask|stat|avail|ascert)|no (answer|resp)|missing|unknown"
    r"|\b(dk|n/?a)\b|keine angabe|wei(ß|ss) nicht|verweiger|ne sait pas|no (sabe|contesta)",
    re.IGNORECASE,
)
_NO_LABEL = " (no label)"
_NINES = re.compile(r"9+[6-9]")  # 96 to 99, 996 and so on
# The label of a top-coded value, or one that only repeats the number: "99 or older", "97".
_QUANTITY = re.compile(r"^[-+\d.]+\+?$|\d.*\b(or|and) (more|older|over|above|higher)", re.I)


def with_labels(stored: ColumnType, labels: Mapping[float, str]) -> ColumnType:
    """Return the type with these labels. A label that two codes share gets its code added."""
    words = {code: names.trim(labels[code]) or spell(code) for code in sorted(labels)}
    uses = Counter(map(names.fold, words.values()))
    codes = {
        word if uses[names.fold(word)] == 1 else f"{word} ({spell(code)})": code
        for code, word in words.items()
    }
    return replace(stored, codes=codes, levels=tuple(codes), is_ordered=bool(codes))


def spelling_of(column: ColumnType, stored: ColumnType | None = None) -> Callable[[float], str]:
    """Return the function that names a number of this column as a level.

    A code is its label, first that of the file in which the column is `stored`. Any other number
    is its digits, with a remark if those are another code's label.
    """
    labels = column.labels | (stored.labels if stored else {})
    digits = spell_single if column.is_single else spell

    def level_of(code: float) -> str:
        if code in labels:
            return labels[code]
        return digits(code) + (_NO_LABEL if digits(code) in column.codes else "")

    return level_of if labels else digits


def code_of(level: str, column: ColumnType) -> float:
    """Return the code that `spelling_of` names as this level, or NaN if there is none."""
    if level in column.codes:
        return column.codes[level]
    try:
        return float(level.removesuffix(_NO_LABEL))
    except ValueError:
        return np.nan


def missing_codes_of(column: ColumnType, typed: Sequence[str]) -> list[str]:
    """Return the user's codes for missing values, with each label replaced by its number."""
    by_label = {names.fold(label): code for label, code in column.codes.items()}
    return [
        spell(by_label[names.fold(text)])
        if names.fold(text) in by_label and not _QUANTITY.fullmatch(text)
        else text
        for text in typed
    ]


def are_levels(column: ColumnType, labels: Mapping[float, str], missing: Sequence[str]) -> bool:
    """Whether most of the values that occur have a label, not counting those of non-answers."""
    if column.occurring is None:
        return True
    occurring = _remaining(column, missing)
    n_labelled = sum(code in labels for code in occurring)
    return n_labelled - len(non_answers(column, missing)) > len(occurring) - n_labelled


def is_non_answer(label: str) -> bool:
    return bool(_NO_ANSWER_LABEL.search(label) or NOT_APPLICABLE.search(label))


def non_answers(column: ColumnType, missing: Sequence[str] = ()) -> dict[float, str]:
    """Return the labelled values that occur and seem to mean "no answer", but are not missing."""
    labels, occurring = column.labels, _remaining(column, missing)

    def is_suspect(code: float, lowest_answer: float) -> bool:
        if is_non_answer(labels[code]):
            return True
        is_usual_code = code < lowest_answer or _NINES.fullmatch(spell(code)) is not None
        return is_usual_code and not _QUANTITY.search(labels[code])

    # A scale that runs from -k through 0 to k has negative answers.
    top = max((code for code in labels if not is_suspect(code, 0)), default=0)
    is_bipolar = -top in labels and (0 in labels or 0 in occurring)
    lowest_answer = -top if is_bipolar else 0
    labelled = [code for code in occurring if code in labels]
    return {code: labels[code] for code in labelled if is_suspect(code, lowest_answer)}


def non_answer_notice(table: str, suspects: Mapping[str, Mapping[float, str]]) -> Notice:
    """Return the warning for columns of numbers that hold such values. The first is spelt out."""
    column, *others = suspects
    codes = ", ".join(f"{spell(code)} ({label!r})" for code, label in suspects[column].items())
    advice = [
        missing_advice(column, spell(code), label) for code, label in suspects[column].items()
    ]
    alike = f" The same holds for {names.listed(others, 5)}." if others else ""
    return Notice(
        "labelled_code",
        f"In {table}, column {column!r} is read as numbers, {codes} among them, since the file "
        f"does not declare that missing. For each such code, {max(advice, key=len)}.{alike}",
    )


def _remaining(column: ColumnType, missing: Sequence[str]) -> list[float]:
    """Return the values that occur, in order, without those that the user calls missing."""
    occurring = np.array(sorted(column.occurring or ()), np.float64)
    kept = clean_numbers(occurring, missing_codes_of(column, missing))
    return occurring[~np.isnan(kept)].tolist()
