"""From a column's runs as they are stored to the values that the catalog delivers."""

from __future__ import annotations

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.io.columns import Column, Kind, Labels, Notation
from mpi_impute.io.readers import names, values
from mpi_impute.phrases import flag

if TYPE_CHECKING:
    from mpi_impute.io.readers.figures.notation import Decoded

MAX_LEVELS = 65_536  # a column with more is an identifier or free text, whose levels are not kept
# Western languages do not run accented letters together; other scripts, misread, are all such.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$")


@dataclass(frozen=True, slots=True)
class Doubt:
    """Values of one sort that a strict reading would have refused."""

    count: int
    row: int  # the first
    text: str

    def joined(self, other: Doubt | None) -> Doubt:
        if other is None:
            return self
        first = self if self.row <= other.row else other
        return Doubt(self.count + other.count, first.row, first.text)


class Vocabulary:
    """A column's levels in the order of their arrival. Each spelling is looked at once."""

    def __init__(self, absent: Set[str], respell: bool) -> None:
        self.levels: tuple[str, ...] = ()
        self._absent, self._respell = absent, respell
        self._codes: dict[str, int] = {}  # by spelling, as stored and as tidied
        self._memo: dict[Any, Any] = {}
        self._stored: Sequence[str] = ()  # the last run's levels, and their codes
        self._places: Ints = np.array([-1], np.int32)

    @property
    def is_full(self) -> bool:
        return len(self.levels) > MAX_LEVELS

    def labels(self, codes: Ints) -> Labels:
        return Labels(codes.astype(np.int32, copy=False), self.levels, self._memo)

    def encode(self, stored: Labels) -> Labels:
        if self.is_full:
            stored = values.in_use(stored)
            levels = map(self._tidy, stored.levels) if self._respell else stored.levels
            return values.tidy_labels(Labels(stored.codes, list(levels)), self._absent)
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
                level = self._tidy(spelling)
                code = -1 if level.casefold() in self._absent else self._codes.get(level)
                if code is None:
                    code = self._codes[level] = len(self.levels) + len(new)
                    new.append(level)
                self._codes[spelling] = code
            places.append(code)
        if new:
            self.levels += tuple(new)
        return np.array([*places, -1], np.int32)

    def _tidy(self, spelling: str) -> str:
        return values.respell(names.trim(spelling)) if self._respell else names.trim(spelling)


@dataclass(slots=True)
class Tidier:
    """Tidies one column. A tolerant one notes what a strict one raises `BadValue` for."""

    name: str
    kind: Kind
    codes: tuple[str, ...]  # the user's, for missing
    is_mixed: bool  # text that is numbers in places: "07" here is the 7 there
    is_tolerant: bool
    doubts: dict[str, Doubt] = field(default_factory=dict)  # "stray" and "ambiguous"
    vocabulary: Vocabulary = field(init=False)
    _last: tuple[Sequence[str], Notation, Decoded] | None = None

    def __post_init__(self) -> None:
        self.vocabulary = Vocabulary(values.absent_spellings(self.codes), self.is_mixed)

    def tidy(self, run: Column, notation: Notation, start: int) -> Column:
        """The run that begins at row `start` of the table."""
        if isinstance(run, Labels) and self.kind in (Kind.TEXT, Kind.ROW_NAMES):
            labels = self.vocabulary.encode(run)
            if notation.is_encoding_guessed and not self.is_tolerant:
                advice = (
                    f"it is not UTF-8 or Windows-1252: give {flag('encoding')}, such as cp1251 or "
                    "gbk"
                )
                misread = np.append(labels.per_level(_is_other_script), False).astype(bool)
                if (row := _first(misread, labels.codes)) is not None:
                    raise _bad(labels, row, advice)
            return labels
        figures = self._decode(run, notation, start) if isinstance(run, Labels) else run
        has_comma = notation.mark == ","
        codes = [code.replace(",", ".") for code in self.codes] if has_comma else self.codes
        numbers = values.tidy_numbers(figures, codes)
        if self.kind is Kind.TEXT:
            return self.vocabulary.encode(values.labels_from_numbers(numbers))
        return numbers

    def _decode(self, run: Labels, notation: Notation, start: int) -> Floats:
        from mpi_impute.io.readers.figures import notation as figures

        if len(run.levels) > MAX_LEVELS:
            run = values.in_use(run)
        last = self._last
        if last and last[1] == notation and (last[0] is run.levels or last[0] == run.levels):
            decoded = last[2]
        else:
            absent = values.absent_spellings(self.codes)
            decoded = figures.decode(run.levels, self.kind, notation, absent)
        self._last = run.levels, notation, decoded
        for sort, wrong in ("stray", decoded.stray), ("ambiguous", decoded.ambiguous):
            if (row := _first(wrong, run.codes)) is None:
                continue
            if self.is_tolerant:
                found = Doubt(int(wrong[run.codes].sum()), start + row, _text(run, row))
                self.doubts[sort] = found.joined(self.doubts.get(sort))
            elif sort == "ambiguous":
                raise _bad(run, row, figures.advice_on_ambiguity(self.kind)[1])
            elif self.kind is not Kind.DATE and (
                advice := figures.advice_on_mark(_text(run, row), notation)
            ):
                raise _bad(run, row, advice)
            else:
                among = "dates" if self.kind is Kind.DATE else "numbers"
                raise values.stray_word(row, _text(run, row), self.name, among)
        return decoded.values.take(run.codes)


def _first(wrong_levels: Mask, codes: Ints) -> int | None:
    if not wrong_levels.any() or not (wrong := wrong_levels[codes]).any():
        return None
    return int(wrong.argmax())


def _text(run: Labels, row: int) -> str:
    return names.trim(run.levels[int(run.codes[row])])


def _bad(run: Labels, row: int, advice: str) -> values.BadValue:
    return values.BadValue(row, f"has {_text(run, row)[:60]!r}; {advice}")


def _is_other_script(level: str) -> bool:
    return _OTHER_SCRIPT.search(level) is not None
