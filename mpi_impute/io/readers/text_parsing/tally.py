"""Counting what a column's values look like, to decide what the column holds."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_impute.arrays import Ints, Mask
from mpi_impute.io.column_type import ColumnType
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers import arrow
from mpi_impute.io.readers.text_parsing import dates, numbers

# A column with many different numbers and only a few different words holds numbers, however
# often those words ("refused", "?") occur.
_FEW_WORDS = 5
_MANY_NUMBERS = 20
_STRAY_SHARE = 0.05  # among few numbers, words that are commoner than this are answers: "3+"
MAX_SAMPLED_LEVELS = 4096
_MAX_REMEMBERED_LEVELS = 256
PADDED = r"^0\d|[.,]\d*[1-9]\d*0$"  # labels such as 01 and 1.10, which as numbers would lose a 0
_NO_WORD = r"(?i)\p{Nd}|inf|^true$|^false$"
_TESTS: dict[str, Callable[[Any], Mask]] = {
    "numbers": lambda texts: numbers.readable(texts, ".") | numbers.readable(texts, ","),
    "dates": dates.look_like_dates,
    "truths": lambda texts: ~np.isnan(numbers.truth_values(texts)),
    "words": lambda texts: np.ones(len(texts), bool),
}


@dataclass(slots=True)
class Tally:
    """Counts of a column's numbers, dates, truth values and words.

    The tallies of a column's chunks add up to the same, however the chunks are grouped.
    """

    counts: Counter[str] = field(default_factory=Counter)
    words: set[str] = field(default_factory=set)  # only until there are more than a few
    n_distinct: int = 0  # the most different numbers, or dates, in any piece
    # The style of the dates, the commas and units among the numbers, and "padded".
    evidence: set[str] = field(default_factory=set)
    largest_bare: float = 0.0  # the size of the largest number without a percent sign
    _sorts: dict[str, int] = field(default_factory=dict)  # so that few levels are tested once

    def kind(self, categorical: bool = False) -> Kind | None:
        """Return what the column holds, or None if it has no value."""
        counts = self.counts
        n_parsed = max(counts["numbers"], counts["dates"])
        if not counts.total():
            return None
        if self.holds_truth_values:
            return Kind.NUMBER
        if categorical:
            are_numbers = counts["numbers"] == counts.total() and "padded" not in self.evidence
            return Kind.NUMBER if are_numbers else Kind.TEXT
        if 2 * n_parsed >= counts.total() or (
            len(self.words) <= _FEW_WORDS and self.n_distinct > _MANY_NUMBERS
        ):
            return Kind.DATE if counts["dates"] > counts["numbers"] else Kind.NUMBER
        return Kind.TEXT

    def column_type(self, kind: Kind | None) -> ColumnType:
        """Return the type of the column, once its kind is decided."""
        is_boolean = kind is Kind.NUMBER and self.holds_truth_values
        return ColumnType(kind, np.dtype(bool) if is_boolean else None, is_inferred=True)

    @property
    def holds_truth_values(self) -> bool:
        return 0 < self.counts["truths"] == self.counts.total()

    @property
    def is_answer_scale(self) -> bool:
        """Whether a few numbers and the words among them make one scale: 0, 1, 2, "3 or more"."""
        are_common = self.counts["words"] > max(1, _STRAY_SHARE * self.counts.total())
        return are_common and self.n_distinct <= _MANY_NUMBERS and self.kind() is Kind.NUMBER

    def absorb(self, other: Tally) -> None:
        self.counts.update(other.counts)
        if len(self.words) <= _FEW_WORDS:
            self.words |= other.words
        self.n_distinct = max(self.n_distinct, other.n_distinct)
        self.evidence |= other.evidence
        self.largest_bare = max(self.largest_bare, other.largest_bare)

    def add_parsed(self, values: NDArray[Any]) -> None:
        """Count numbers or times that are parsed already."""
        sort = "dates" if values.dtype.kind == "M" else "numbers"
        n_missing = 0 if values.dtype.kind == "i" else int(np.count_nonzero(np.isnan(values)))
        self.counts[sort] += len(values) - n_missing
        if self.n_distinct <= _MANY_NUMBERS:
            self.n_distinct = max(self.n_distinct, len(np.unique(values[:1024])))
        if sort == "numbers" and self.largest_bare <= 1:
            self._add_bare(values)

    def add_texts(self, texts: Any, counts: Ints, absent: Set[str]) -> None:
        """Count distinct trimmed Arrow strings, each of which occurs `counts` times."""
        used = np.flatnonzero(counts)
        texts, counts = arrow.take(texts, used), counts[used]
        few = texts.to_pylist() if len(texts) <= _MAX_REMEMBERED_LEVELS else None
        if few is not None and all(text in self._sorts for text in few):
            sorts: Ints = np.array([self._sorts[text] for text in few], np.int8)
        else:
            sorts = self._sort(texts, absent)
            if few is not None and len(self._sorts) <= _MAX_REMEMBERED_LEVELS:
                self._sorts.update(zip(few, sorts.tolist(), strict=True))
        for number, sort in enumerate(_TESTS):
            self.counts[sort] += int(counts[sorts == number].sum())
            if sort in ("numbers", "dates"):
                self.n_distinct = max(self.n_distinct, int(np.count_nonzero(sorts == number)))

    def _sort(self, texts: Any, absent: Set[str]) -> Ints:
        """Return for each text the first of `_TESTS` that it passes, or -1 if it is missing."""
        sorts = np.full(len(texts), -1, np.int8)
        places = np.flatnonzero(are_present(texts, absent))
        may_be_numeric = numbers.matching(texts, _NO_WORD).any()
        for number, (sort, test) in enumerate(_TESTS.items()):
            if len(places) and (may_be_numeric or sort == "words"):
                passed = test(arrow.take(texts, places))
                sorts[places[passed]] = number
                if passed.any():
                    self._add_evidence(sort, arrow.take(texts, places[passed]))
                places = places[~passed]
        return sorts

    def _add_evidence(self, sort: str, texts: Any) -> None:
        if sort == "words" and len(self.words) <= _FEW_WORDS:
            self.words.update(texts[: _FEW_WORDS + 1].to_pylist())
        if sort == "dates":
            self.evidence |= dates.evidence(texts)
        if sort != "numbers":
            return
        if "padded" not in self.evidence and numbers.matching(texts, PADDED).any():
            self.evidence.add("padded")
        signs = numbers.UNIT_SIGNS + ","
        signed = arrow.take(texts, np.flatnonzero(numbers.matching(texts, f"[{signs}]")))
        if len(signed):
            self.evidence |= {sign for sign in signs if numbers.matching(signed, f"[{sign}]").any()}
        if self.largest_bare <= 1:
            bare = arrow.take(texts, np.flatnonzero(~numbers.matching(texts, "%")))
            self._add_bare(np.fmin(*(np.abs(numbers.parse(bare, mark)) for mark in ".,")))

    def _add_bare(self, values: NDArray[Any]) -> None:
        largest = np.fmax.reduce(np.abs(values, dtype=np.float64), initial=0)
        self.largest_bare = max(self.largest_bare, float(largest))


def are_present(texts: Any, absent: Set[str]) -> Mask:
    """Return which of the texts are not among the spellings of a missing value."""
    return ~numbers.matching(texts, f"(?i)^(?:{'|'.join(map(_literal, sorted(absent)))})$")


def decimal_mark_votes(texts: Any, counts: Ints) -> Counter[str]:
    """Count the values that prove each decimal mark: 1,5 proves one, but 1,500 does not."""
    texts, counts = texts[:MAX_SAMPLED_LEVELS], counts[:MAX_SAMPLED_LEVELS]
    if not numbers.matching(texts, r"[.,]\d").any():
        return Counter()
    point, comma = numbers.readable(texts, "."), numbers.readable(texts, ",")
    if 2 * counts[point | comma].sum() < counts.sum():
        return Counter()
    return +Counter(
        {".": int(counts[point & ~comma].sum()), ",": int(counts[comma & ~point].sum())}
    )


def _literal(text: str) -> str:
    """Escape a text for Arrow's regular expressions."""
    return re.sub(r"[^\w]", lambda found: rf"\x{{{ord(found[0]):x}}}", text)
