"""The parts of a table (its files, or each rank's arrays), and the schema that they share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from mpi_impute.errors import InputError, Notice
from mpi_impute.io.column_type import EMPTY, ColumnType, merged
from mpi_impute.io.columns import Kind, Notation, ReadOptions
from mpi_impute.io.readers import names, value_labels
from mpi_impute.io.readers.formats import Format
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.io.readers.prose import Prose
from mpi_impute.io.readers.values import missing_flag
from mpi_impute.phrases import abridged, flag

_HOLDS = {Kind.NUMBER: "numbers", Kind.DATE: "dates", Kind.TEXT: "text"}
# Files of words among files of numbers hold stray words if they have at most this share of rows.
_MAX_STRAY_SHARE = 0.2


@dataclass(frozen=True, slots=True)
class Part:
    """One file, or one rank's arrays, as every rank knows it."""

    name: str
    n_rows: int
    types: dict[str, ColumnType]
    file: InputFile | None = None
    format: Format | None = None
    scan: Any = None  # what a CSV reader needs to go straight to any row
    notices: tuple[Notice, ...] = ()
    left_out: dict[str, str] = field(default_factory=dict)  # why these are not among the `types`
    notations: dict[str, Notation] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)  # why these columns cannot be used
    unusable: tuple[str, ...] = ()  # those of `left_out` that are stored, but are lists or the like
    blank: frozenset[str] = frozenset()  # typed as numbers, say, but without a single value
    prose: dict[str, Prose] = field(default_factory=dict)  # the columns of long text

    @property
    def has_cheap_numbers(self) -> bool:
        """Whether its numbers are as quick to read again as to fetch from a cache."""
        return self.format in (None, Format.HDF5) or self.scan is not None

    def takes(self, option: str) -> bool:
        """Whether a flag such as --dates means anything for it."""
        if option in ("decimal", "dates") and self.notations:
            return True
        return self.format is not None and self.format.takes(option)


@dataclass(slots=True)
class Schema:
    """The columns of the whole table."""

    types: dict[str, ColumnType] = field(default_factory=dict)
    # Why a column cannot be used; said only if it is asked for.
    faults: dict[str, str] = field(default_factory=dict)
    # The columns on whose kind the parts disagree. Where such a column is text, the "07" of one
    # part is the 7 of another.
    disputed: set[str] = field(default_factory=set)
    notices: list[Notice] = field(default_factory=list)
    # For each part, its own spelling of the columns that it spells differently.
    spellings: list[dict[str, str]] = field(default_factory=list)
    # For each part, how it writes the columns that need decoding, by their agreed names.
    notations: list[dict[str, Notation]] = field(default_factory=list)


Stored = list[tuple[Part, ColumnType]]  # a column in each part that has it


def agree(name: str, parts: Sequence[Part], options: ReadOptions) -> Schema:
    """Decide each column's name and type for the whole table. Parts without rows are ignored."""
    schema = Schema()
    columns: dict[str, Stored] = {}
    for part in parts:
        spelling = _spelling(part, columns) if part.n_rows else {}
        schema.spellings.append(spelling)
        agreed = {own: column for column, own in spelling.items()}
        schema.notations.append({agreed.get(c, c): n for c, n in part.notations.items()})
        for own, fault in part.faults.items():
            schema.faults.setdefault(agreed.get(own, own), fault)
        for own, stored in part.types.items() if part.n_rows else ():
            columns.setdefault(agreed.get(own, own), []).append(
                (part, EMPTY if own in part.blank else stored)
            )
    names.check_width(len(columns), "the input")

    categorical = names.categorical_columns(options, columns)
    numeric = names.matching(options.numeric, columns)
    for column, found in columns.items():
        missing = names.missing_codes(options, column, columns)
        valued = [(part, stored) for part, stored in found if stored.kind is not None]
        may_be_levels = column in categorical or column not in numeric
        if may_be_levels:
            valued = _with_labels_as_levels(valued, column in categorical, missing)
        kind = _common_kind(column, valued, column in categorical, schema)
        schema.types[column] = merged([stored for _, stored in valued], kind)
        schema.notices += _differing_labels(column, valued)
    _note_absences(parts, columns, schema)
    _note_non_answers(name, schema, options, numeric)
    _lend_notations(schema.notations)
    return schema


def _with_labels_as_levels(found: Stored, is_categorical: bool, missing: Sequence[str]) -> Stored:
    """Make text of a column of codes if most of its values, in all the parts, have labels."""
    coded = [stored for _, stored in found if stored.codes and stored.kind is Kind.NUMBER]
    if not coded:
        return found
    labels = {code: label for stored in coded for label, code in stored.codes.items()}
    if not (is_categorical or value_labels.are_levels(merged(coded, Kind.NUMBER), labels, missing)):
        return found
    return [(part, s.as_kind(Kind.TEXT) if s.kind is Kind.NUMBER else s) for part, s in found]


def _common_kind(column: str, found: Stored, is_categorical: bool, schema: Schema) -> Kind:
    """Return the kind that suits every part. If there is none, note the fault in the schema."""
    rows: Counter[Kind] = Counter()
    for part, stored in found:
        rows[stored.kind or Kind.NUMBER] += part.n_rows
    if roles := [kind for kind in rows if kind not in _HOLDS]:
        return roles[0]
    if len(rows) <= 1:
        return next(iter(rows), Kind.NUMBER)
    schema.disputed.add(column)
    declared = {stored.kind for _, stored in found if not stored.is_inferred}
    text_share = rows[Kind.TEXT] / rows.total()
    is_key = any(stored.is_digits for _, stored in found)
    is_mostly_text = Kind.NUMBER not in declared and text_share > 0.5
    if Kind.DATE not in rows and (is_categorical or is_key or is_mostly_text):
        return Kind.TEXT
    parsed = [kind for kind in rows if kind is not Kind.TEXT]
    if len(parsed) == 1 and Kind.TEXT not in declared and text_share <= _MAX_STRAY_SHARE:
        return parsed[0]
    places = {stored.kind: part.name for part, stored in reversed(found)}
    held = " but ".join(f"{_HOLDS[kind]} in {places[kind]}" for kind in rows)
    schema.faults[column] = (
        f"column {column!r} holds {held}; give {missing_flag(column, 'VALUE')} for a word that "
        f"stands for a missing value, or {flag('categorical', column)} if the column's values are "
        "levels"
    )
    return next(iter(rows))


def _differing_labels(column: str, found: Stored) -> list[Notice]:
    """Warn if one code has different labels in two parts."""
    first: dict[float, tuple[str, str]] = {}
    for part, stored in found:
        for label, code in stored.codes.items():
            other, place = first.setdefault(code, (label, part.name))
            if names.fold(other) != names.fold(label):
                message = (
                    f"In column {column!r}, the code {code:g} is {other!r} in {place} but "
                    f"{label!r} in {part.name}. Levels follow the labels, and numbers the codes."
                )
                return [Notice("labels_differ", message)]
    return []


def _note_absences(parts: Sequence[Part], columns: dict[str, Stored], schema: Schema) -> None:
    """A column that a part lacks is missing there, unless the part has it in an unusable form."""
    filled = [part for part in parts if part.n_rows]
    absences = []
    for column, found in columns.items():
        if len(found) == len(filled):
            continue
        holders = {part.name for part, _ in found}
        lacking = [part for part in filled if part.name not in holders]
        for part in lacking:
            if (unusable := names.match(column, part.left_out)) is not None:
                schema.faults.setdefault(column, part.left_out[unusable])
            elif part.file is None:  # Files gain columns over time, but ranks run one program.
                holder = found[0][0].name
                raise InputError(f"{part.name} has no column {column!r}, which {holder} has")
        if column not in schema.faults and schema.types[column].kind in _HOLDS:
            absences.append(f"{column!r} in {abridged((part.name for part in lacking), 1)}")
    if absences:
        message = (
            f"Columns that a part of the input lacks are missing in all its rows: "
            f"{abridged(absences, 5, '; ')}. If one only has another name there, rename it."
        )
        schema.notices.append(Notice("absent_column", message))


def _note_non_answers(name: str, schema: Schema, options: ReadOptions, first: set[str]) -> None:
    """Warn of labels such as "refused" in columns of numbers, starting with those in `first`."""
    suspects = {}
    for column in sorted(schema.types, key=lambda column: column not in first):
        own = schema.types[column]
        if own.codes and own.kind is Kind.NUMBER:
            missing = names.missing_codes(options, column, schema.types)
            if found := value_labels.non_answers(own, missing):
                suspects[column] = found
    if suspects:
        schema.notices.append(value_labels.non_answer_notice(name, suspects))


def _lend_notations(by_part: list[dict[str, Notation]]) -> None:
    """Give a part whose values do not show a date order or decimal mark that of the others."""
    for aspect in "order", "decimal_mark":
        shown: dict[str, set[Any]] = {}
        for name, notation in chain.from_iterable(map(dict.items, by_part)):
            shown.setdefault(name, set()).add(getattr(notation, aspect))
        for notations in by_part:
            for name, notation in notations.items():
                if len(shown[name]) == 2 and getattr(notation, aspect) is None:
                    (settled,) = shown[name] - {None}
                    notations[name] = replace(notation, **{aspect: settled})


def _spelling(part: Part, known: dict[str, Any]) -> dict[str, str]:
    """Return the part's own names for known columns that it spells with another case."""
    new = [own for own in part.types if own not in known]
    if not new:
        return {}
    unclaimed = [name for name in known if name not in part.types]
    alike = Counter(map(names.fold, new))
    pairs = ((names.match(own, unclaimed), own) for own in new if alike[names.fold(own)] == 1)
    return {name: own for name, own in pairs if name is not None}
