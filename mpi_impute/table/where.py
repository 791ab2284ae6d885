"""The language of --where, which is parsed into conditions and never run.

either  = both {"or" both}
both    = single {"and" single}
single  = "not" single | "(" either ")" | operand relation operand {relation operand}
        | column ["not"] "in" "(" value {"," value} ")" | column "is" ["not"] "missing" | column
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from math import isnan
from typing import NoReturn
from zoneinfo import ZoneInfo

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.columns import Kind
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers.names import listed, match
from mpi_impute.io.readers.values import is_number
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import level_key, level_number, truth_codes
from mpi_impute.table.conditions import (
    RELATIONS,
    AllOf,
    AnyOf,
    ColumnComparison,
    Condition,
    Flag,
    IsMissing,
    Literal,
    Not,
    ValueComparison,
)

_WORD = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?(?![\w.]))
    | (?P<word>{_WORD}) | (?P<text>'([^']|'')*') | (?P<name>`([^`]|``)*`)
    | (?P<sign>[=!<>]=|<>|[=<>(),]) | (?P<stray>\S)""",
    re.VERBOSE,
)
_KEYWORDS = {"and", "or", "not", "in", "is", "missing", "true", "false"}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_HINTS = {
    "'": "this quote is never closed",
    "`": "this backtick is never closed",
    '"': "put text in single quotes, and a column's name in backticks",
    "&": "write 'and'",
    "|": "write 'or'",
    "!": "write 'not', or !=",
    "~": "write 'not'",
    "[": "write round brackets",
}
_OTHER_HINT = "this is no part of a condition; put an unusual name in backticks, text in quotes"
_MAX_DEPTH = 50  # The parser is recursive, and must stay within Python's stack.
_CONTEXT_LENGTH = 60  # An error shows this many characters on either side of the fault.


@dataclass(frozen=True, slots=True)
class Where:
    """A parsed condition, with the columns that it reads."""

    text: str
    condition: Condition
    columns: tuple[str, ...]
    # Each tests for a level that the text names. A level that no row has may be a typo.
    levels: tuple[ValueComparison, ...]
    # Each compares text by size, and is undecided for a level that has no size, such as "3+".
    orderings: tuple[ValueComparison, ...] = ()
    notices: tuple[Notice, ...] = ()


def parse_where(text: str, dataset: Dataset, keyword: str = "where") -> Where:
    """Parse the condition of the option `keyword`, which an error names."""
    return _WhereParser(text, dataset, keyword).where()


def quote_name(name: str) -> str:
    """Write a column's name so that --where reads it back."""
    is_plain = re.fullmatch(_WORD, name) and name.casefold() not in _KEYWORDS
    return name if is_plain else f"`{name.replace('`', '``')}`"


def quote_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def where_flag(conditions: Sequence[str], given: Where | None) -> str:
    """Return the option that adds these conditions to any that was given, ready to paste."""
    earlier = [] if given is None else [f"({given.text})"]
    return flag("where", " and ".join([*earlier, *conditions]))


def _time_zone(name: str | None) -> tzinfo:
    """Return a zone as Arrow names it: by its place, or by its offset."""
    if name is None or name == "UTC":
        return UTC
    if name[0] in "+-":
        return datetime.strptime(name, "%z").tzinfo or UTC
    return ZoneInfo(name)


@dataclass(frozen=True, slots=True)
class _Token:
    kind: str  # It is number, text, name or end. A keyword or a sign is its own kind.
    text: str
    at: int


class _WhereParser:
    """A recursive-descent parser, with a method for each rule of the grammar above."""

    def __init__(self, text: str, dataset: Dataset, keyword: str) -> None:
        self._text, self._dataset = text, dataset
        self._keyword = keyword
        self._columns: dict[str, None] = {}
        self._levels: dict[ValueComparison, None] = {}
        self._orderings: dict[ValueComparison, None] = {}
        self._notices: dict[Notice, None] = {}
        tokens = [*map(self._token, _TOKEN.finditer(text)), _Token("end", "", len(text))]
        self._ahead = tokens[::-1]

    def where(self) -> Where:
        condition = self._either(0)
        self._expect("a comparison, 'and' or 'or'", "end")
        return Where(
            self._text,
            condition,
            tuple(self._columns),
            tuple(self._levels),
            tuple(self._orderings),
            tuple(self._notices),
        )

    def _token(self, found: re.Match[str]) -> _Token:
        kind, text = found.lastgroup or "", found[0]
        if kind == "stray":
            self._fail(found.start(), _HINTS.get(text, _OTHER_HINT))
        if kind in ("text", "name"):
            text = text[1:-1].replace(2 * text[0], text[0])
        elif kind == "sign" or text.casefold() in _KEYWORDS:
            kind = text.casefold()
        return _Token("name" if kind == "word" else kind, text, found.start())

    def _either(self, depth: int) -> Condition:
        parts = [self._both(depth)]
        while self._accept("or"):
            parts.append(self._both(depth))
        return AnyOf(tuple(parts))

    def _both(self, depth: int) -> Condition:
        parts = [self._single(depth)]
        while self._accept("and"):
            parts.append(self._single(depth))
        return AllOf(tuple(parts))

    def _single(self, depth: int) -> Condition:
        if depth > _MAX_DEPTH:
            self._fail(self._ahead[-1].at, f"it is nested more than {_MAX_DEPTH} deep")
        if self._accept("not"):
            return Not(self._single(depth + 1))
        if self._accept("("):
            inner = self._either(depth + 1)
            self._expect("a closing bracket", ")")
            return inner
        left = self._operand()
        links = []
        while relation := self._accept(*RELATIONS):
            right = self._operand()
            links.append(self._comparison(left, relation.kind, right))
            left = right
        return AllOf(tuple(links)) if links else self._test_of(left)

    def _test_of(self, subject: _Token) -> Condition:
        if subject.kind != "name":
            self._fail(subject.at, "a value must be compared with a column")
        column = self._column(subject)
        test: Condition
        if self._accept("is"):
            negated = self._accept("not")
            self._expect("'missing'", "missing")
            test = IsMissing(column)
        elif (negated := self._accept("not")) or self._ahead[-1].kind == "in":
            self._expect("'in'", "in")
            self._expect("an opening bracket", "(")
            members = [self._comparison(subject, "==", self._operand())]
            while self._accept(","):
                members.append(self._comparison(subject, "==", self._operand()))
            self._expect("a comma or a closing bracket", ")")
            test = AnyOf(tuple(members))
        else:
            return Flag(column)
        return Not(test) if negated else test

    def _comparison(self, left: _Token, relation: str, right: _Token) -> Condition:
        if left.kind != "name":
            if right.kind != "name":
                self._fail(left.at, "a value must be compared with a column")
            left, relation, right = right, _MIRRORED.get(relation, relation), left
        column = self._column(left)
        declared = self._dataset.types[column]
        if right.kind == "name":
            is_coded = declared.codes and match(right.text, self._dataset.types)
            if declared.kind is Kind.TEXT and not is_coded:
                self._fail(right.at, f"put text in single quotes, as in {quote_text(right.text)}")
            return ColumnComparison(column, relation, self._column(right))
        value = self._value(right, column, is_ordering=relation in _MIRRORED)
        comparison = ValueComparison(column, relation, value, declared)
        if declared.kind is Kind.TEXT and comparison.is_ordering:
            self._orderings[comparison] = None
        elif declared.kind is Kind.TEXT:
            self._levels[replace(comparison, relation="==")] = None
        return comparison

    def _value(self, token: _Token, column: str, is_ordering: bool) -> Literal:
        declared = self._dataset.types[column]
        if declared.kind is Kind.DATE:
            return self._days(token, column, declared.zone)
        is_text = declared.kind in (Kind.TEXT, Kind.ROW_NAMES)
        label = match(token.text, declared.text_codes) if token.kind == "text" else None
        if label is not None and token.text not in declared.text_codes.values():
            return declared.text_codes[label]
        if token.kind == "text":
            level = next(
                (own for own in declared.levels if level_key(own) == level_key(token.text)), None
            )
            if level and declared.codes and (is_ordering or not is_text):
                return declared.codes[level]
            if level is None and declared.is_ordered and (is_ordering or not is_text):
                if not (declared.codes and is_number(token.text)):
                    others = listed(declared.levels)
                    self._fail(token.at, f"column {column!r} has no such level; it has {others}")
            elif is_text:
                return token.text
        if token.kind in ("true", "false") and (codes := truth_codes(declared)):
            return codes[token.kind == "true"]
        if isnan(number := level_number(token.text)):
            self._fail(token.at, f"column {column!r} holds numbers, not text")
        self._note_numeric_labels(column, declared)
        return number

    def _note_numeric_labels(self, column: str, declared: ColumnType) -> None:
        """Warn of a scale that is labelled 0 to 10, say, but coded 1 to 11."""
        for label, code in declared.codes.items():
            if is_number(label) and float(label) != code:
                message = (
                    f"{flag('where')} compares column {column!r} with a number by its codes, which "
                    f"are not the numbers in its labels: {label!r} has the code {code:g}. To mean "
                    f"a label, put it in single quotes."
                )
                self._notices[Notice("compared_by_code", message)] = None
                return

    def _days(self, token: _Token, column: str, zone: str | None) -> float:
        """Parse a date. One that names no zone is in the column's, or else in UTC."""
        try:
            instant = datetime.fromisoformat(token.text)
        except ValueError:
            self._fail(token.at, f"column {column!r} holds dates; write one as '2024-12-31'")
        try:
            return instant.replace(tzinfo=instant.tzinfo or _time_zone(zone)).timestamp() / 86_400
        except (KeyError, ValueError):
            cause = f"the zone {zone!r} of column {column!r} is not known here"
            self._fail(token.at, f"{cause}; add the offset, as in '2024-12-31T00:00+01:00'")

    def _column(self, token: _Token) -> str:
        try:
            column = self._dataset.resolve(token.text)
        except InputError as error:
            self._fail(token.at, str(error))
        self._columns[column] = None
        return column

    def _operand(self) -> _Token:
        if token := self._accept("missing"):
            self._fail(token.at, "write 'is missing' or 'is not missing'")
        return self._expect("a column or a value", "name", "number", "text", "true", "false")

    def _accept(self, *kinds: str) -> _Token | None:
        return self._ahead.pop() if self._ahead[-1].kind in kinds else None

    def _expect(self, wanted: str, *kinds: str) -> _Token:
        token = self._ahead[-1]
        if not self._accept(*kinds):
            found = "it ends" if token.kind == "end" else f"it has {token.text!r}"
            self._fail(token.at, f"{found} where {wanted} should be")
        return token

    def _fail(self, at: int, cause: str) -> NoReturn:
        start = max(at - _CONTEXT_LENGTH, 0)
        line = "".join(
            c if c.isprintable() else " " for c in self._text[start : at + _CONTEXT_LENGTH]
        )
        pointer = " " * (at - start) + "^"
        raise InputError(
            f"{flag(self._keyword)}, at character {at + 1}: {cause}\n  {line}\n  {pointer}"
        ) from None
