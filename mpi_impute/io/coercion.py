"""Coercion: turning a column's stored chunks into the values that the dataset delivers.

Text is trimmed and coded, numbers and dates that are stored as text are parsed, and the codes for
missing values are applied. A column that the user named is read strictly, so a value that does not
fit is an error. In any other column such values are counted, and reported in one warning.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.errors import Notice
from mpi_impute.io.column_type import NULLS_AS_TEXT, ColumnType
from mpi_impute.io.columns import Column, Kind, Labels, Notation
from mpi_impute.io.readers import names, value_labels, values
from mpi_impute.io.readers.values import missing_flag
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag

if TYPE_CHECKING:
    from mpi_impute.io.readers.text_parsing.notation import Decoded

MAX_LEVELS = 65_536  # a column with more is an identifier or free text, whose levels are not kept
# Western languages do not run accented letters together; other scripts, misread, are all such.
_MAX_LENGTH = 32 << 20  # nor are those of a column whose levels have more characters in all
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$")


@dataclass(frozen=True, slots=True)
class Tolerated:
    """The values of one sort that a strict reading would have refused."""

    count: int
    row: int  # the first
    text: str

    def joined(self, other: Tolerated | None) -> Tolerated:
        if other is None:
            return self
        first = self if self.row <= other.row else other
        return Tolerated(self.count + other.count, first.row, first.text)


class Vocabulary:
    """A column's levels in order of first appearance. Each spelling is cleaned only once."""

    def __init__(self, absent: Set[str], respell: bool, max_levels: int) -> None:
        self.levels: tuple[str, ...] = ()
        self._absent, self._respell, self._max_levels = absent, respell, max_levels
        self._codes: dict[str, int] = {}  # by spelling, as stored and as cleaned
        self._length = 0  # of all the levels together
        self._memo: dict[Any, Any] = {}
        self._stored: Sequence[str] = ()  # the last chunk's levels, and their codes
        self._places: Ints = np.array([-1], np.int32)

    @property
    def is_full(self) -> bool:
        return len(self.levels) > self._max_levels or self._length > _MAX_LENGTH

    def labels(self, codes: Ints) -> Labels:
        return Labels(codes.astype(np.int32, copy=False), self.levels, self._memo)

    def encode(self, stored: Labels) -> Labels:
        if self.is_full:
            stored = values.in_use(stored)
            levels = map(self._clean, stored.levels) if self._respell else stored.levels
            return values.clean_labels(Labels(stored.codes, list(levels)), self._absent)
        if len(stored.levels) > MAX_LEVELS:
            stored = values.in_use(stored)
        if stored.levels is not self._stored and stored.levels != self._stored:
            self._places = self._look_up(stored.levels)
        self._stored = stored.levels
        return self.labels(self._places.take(stored.codes))

    def _look_up(self, spellings: Sequence[str]) -> Ints:
        places, new = [], list[str]()
        for spelling in spellings:
            if (code := self._codes.get(spelling)) is None:
                level = self._clean(spelling)
                code = -1 if level.casefold() in self._absent else self._codes.get(level)
                if code is None:
                    code = self._codes[level] = len(self.levels) + len(new)
                    new.append(level)
                self._codes[spelling] = code
            places.append(code)
        if new:
            self.levels += tuple(new)
            self._length += sum(map(len, new))
        return np.array([*places, -1], np.int32)

    def _clean(self, spelling: str) -> str:
        return values.respell(names.trim(spelling)) if self._respell else names.trim(spelling)


@dataclass(slots=True)
class Coercer:
    """Coerces the chunks of one column. A strict one raises `BadValue`; a tolerant one counts."""

    name: str
    type: ColumnType  # in the whole table
    codes: tuple[str, ...]  # the user's, for missing
    is_mixed: bool  # text that is numbers in places: "07" here is the 7 there
    is_tolerant: bool
    max_levels: int
    tolerated: dict[str, Tolerated] = field(default_factory=dict)  # "stray" and "ambiguous"
    vocabulary: Vocabulary = field(init=False)
    _counted: set[tuple[str, int]] = field(default_factory=set)  # so a chunk read twice counts once
    _last: tuple[Sequence[str], Notation, Decoded] | None = None

    def __post_init__(self) -> None:
        self.vocabulary = Vocabulary(self._absent_levels(), self.is_mixed, self.max_levels)

    @property
    def kind(self) -> Kind:
        return self.type.kind or Kind.NUMBER

    def coerce(self, chunk: Column, stored: ColumnType, notation: Notation, start: int) -> Column:
        """Coerce the chunk that begins at row `start`, from a part where it has this type."""
        if isinstance(chunk, Labels) and self.kind in (Kind.TEXT, Kind.ROW_NAMES):
            labels = self.vocabulary.encode(chunk)
            if notation.is_encoding_guessed and not self.is_tolerant:
                advice = (
                    f"it is not UTF-8 or Windows-1252: give {flag('encoding')}, "
                    "such as cp1251 or gbk"
                )
                misread = np.append(labels.per_level(_is_other_script), False).astype(bool)
                if (row := _first(misread, labels.codes)) is not None:
                    raise _bad(labels, row, advice)
            return labels
        parsed = self._decode(chunk, notation, start) if isinstance(chunk, Labels) else chunk
        labelled = stored if stored.codes else self.type
        codes = value_labels.missing_codes_of(labelled, self.codes) if self.codes else []
        if notation.decimal_mark == ",":
            codes = [code.replace(",", ".") for code in codes]
        numbers = values.clean_numbers(parsed, codes)
        if self.kind is not Kind.TEXT:
            return numbers
        spelling = value_labels.spelling_of(self.type, stored)
        return self.vocabulary.encode(values.labels_from_numbers(numbers, spelling))

    def _absent_levels(self) -> frozenset[str]:
        """Return the texts that are missing values. A declared level is none, unless named so."""
        usual = values.MISSING_SPELLINGS - set(map(names.fold, self.type.levels))
        usual = NULLS_AS_TEXT if self.type.is_literal else usual
        labels = self.type.labels
        named = (labels.get(float(c), c) if values.is_number(c) else c for c in self.codes)
        text_codes = {names.fold(label): code for label, code in self.type.text_codes.items()}
        return usual.union(names.fold(text_codes.get(names.fold(text), text)) for text in named)

    def _decode(self, chunk: Labels, notation: Notation, start: int) -> Floats:
        from mpi_impute.io.readers.text_parsing import notation as text

        if len(chunk.levels) > MAX_LEVELS:
            chunk = values.in_use(chunk)
        last = self._last
        if last and last[1] == notation and (last[0] is chunk.levels or last[0] == chunk.levels):
            decoded = last[2]
        else:
            absent = values.absent_spellings(self.codes)
            decoded = text.decode(chunk.levels, self.kind, notation, absent)
        self._last = chunk.levels, notation, decoded
        for sort, wrong in ("stray", decoded.stray), ("ambiguous", decoded.ambiguous):
            if (row := _first(wrong, chunk.codes)) is None:
                continue
            if self.is_tolerant and (sort, start) in self._counted:
                continue
            if self.is_tolerant:
                self._counted.add((sort, start))
                found = Tolerated(int(wrong[chunk.codes].sum()), start + row, _text(chunk, row))
                self.tolerated[sort] = found.joined(self.tolerated.get(sort))
            elif sort == "ambiguous":
                raise _bad(chunk, row, text.advice_on_ambiguity(self.kind)[1])
            elif self.kind is not Kind.DATE and (
                advice := text.advice_on_decimal_mark(_text(chunk, row), notation)
            ):
                raise _bad(chunk, row, advice)
            else:
                among = "dates" if self.kind is Kind.DATE else "numbers"
                raise values.stray_word(row, _text(chunk, row), self.name, among)
        return decoded.values.take(chunk.codes)


def _first(wrong_levels: Mask, codes: Ints) -> int | None:
    if not wrong_levels.any() or not (wrong := wrong_levels[codes]).any():
        return None
    return int(wrong.argmax())


def _text(chunk: Labels, row: int) -> str:
    return names.trim(chunk.levels[int(chunk.codes[row])])


def _bad(chunk: Labels, row: int, advice: str) -> values.BadValue:
    return values.BadValue(row, f"has {_text(chunk, row)[:60]!r}; {advice}")


def _is_other_script(level: str) -> bool:
    return _OTHER_SCRIPT.search(level) is not None


ReadProblems = dict[tuple[str, str], Tolerated]  # by column and sort


def tolerated_notices(
    mine: ReadProblems,
    kinds: Mapping[str, Kind],
    where: Callable[[int], str],
    comm: Communicator,
) -> list[Notice]:
    """Return one warning for each column and sort of value. Every rank must call it."""
    merged = comm.allreduce_by(mine, _merged)
    if not merged:
        return []
    # Only the rank that read a row is sure to be able to say where it is.
    found = {
        key: where(d.row) for key, d in merged.items() if key in mine and mine[key].row == d.row
    }
    places = comm.allreduce_by(found, lambda earlier, later: later | earlier)
    order = {name: place for place, name in enumerate(kinds)}
    return [
        _notice(name, sort, kinds[name], merged[name, sort], places[name, sort])
        for name, sort in sorted(merged, key=lambda key: (order[key[0]], key[1]))
    ]


def scale_notice(name: str) -> Notice:
    message = (
        f"Column {name!r} mixes a few numbers with words, and all were taken as levels. If a word "
        f"stands for a missing value, give {missing_flag(name, 'WORD')}."
    )
    return Notice("stray_words", message)


def _merged(earlier: ReadProblems, later: ReadProblems) -> ReadProblems:
    return earlier | {key: seen.joined(earlier.get(key)) for key, seen in later.items()}


def _notice(name: str, sort: str, kind: Kind, seen: Tolerated, place: str) -> Notice:
    first = f"{seen.text[:60]!r} ({place})"
    found = first if seen.count == 1 else f"{seen.count:,} values such as {first}"
    if sort == "stray":
        message = (
            f"Column {name!r} holds {'dates' if kind is Kind.DATE else 'numbers'}, so {found} "
            f"{'was' if seen.count == 1 else 'were'} read as missing. "
        )
        if values.is_bound(seen.text):
            message += (
                "Such a value is censored, and not missing at random: replace it with a number."
            )
        else:
            message += f"If the column's values are levels, name it in {flag('categorical')}."
        return Notice("stray_words", message)

    from mpi_impute.io.readers.text_parsing.notation import advice_on_ambiguity

    reading, advice = advice_on_ambiguity(kind)
    verb = "was" if seen.count == 1 else "were"
    return Notice(
        "ambiguous_values", f"In column {name!r}, {found} {verb} read {reading}; {advice}."
    )
