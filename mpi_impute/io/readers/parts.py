"""The parts of a table (its files, or each rank's arrays), and the schema that they share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from mpi_impute.errors import Notice
from mpi_impute.io.columns import Kind, Notation, ReadOptions
from mpi_impute.io.readers import names
from mpi_impute.io.readers.formats import Format
from mpi_impute.io.readers.input_file import InputFile
from mpi_impute.phrases import flag

_HOLDS = {Kind.NUMBER: "numbers", Kind.DATE: "dates", Kind.TEXT: "text"}


@dataclass(frozen=True, slots=True)
class Part:
    """One file, or one rank's arrays, as every rank knows it."""

    name: str
    n_rows: int
    kinds: dict[str, Kind | None]
    file: InputFile | None = None
    format: Format | None = None
    scan: Any = None  # what a CSV reader needs to go straight to any row
    notices: tuple[Notice, ...] = ()
    left_out: dict[str, str] = field(default_factory=dict)  # why these are not among the `kinds`
    notations: dict[str, Notation] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)  # why these columns cannot be used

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

    kinds: dict[str, Kind] = field(default_factory=dict)
    # For each part, its own spelling of the columns that it spells differently.
    spellings: list[dict[str, str]] = field(default_factory=list)
    # Why a column cannot be used; said only if it is asked for.
    faults: dict[str, str] = field(default_factory=dict)
    # Categorical columns that hold numbers in some parts and text in others.
    mixed: set[str] = field(default_factory=set)
    # For each part, how it writes the columns that need decoding, by their agreed names.
    notations: list[dict[str, Notation]] = field(default_factory=list)


def agree(parts: Sequence[Part], options: ReadOptions) -> Schema:
    """Decide each column's name and kind for the whole table. Parts without rows are ignored."""
    agreement = Schema()
    witnesses: dict[str, dict[Kind | None, str]] = {}
    for part in parts:
        spelling = _spelling(part, witnesses) if part.n_rows else {}
        agreement.spellings.append(spelling)
        agreed_name = {own: name for name, own in spelling.items()}
        agreement.notations.append({agreed_name.get(c, c): n for c, n in part.notations.items()})
        for own, fault in part.faults.items():
            agreement.faults.setdefault(agreed_name.get(own, own), fault)
        for own, kind in part.kinds.items() if part.n_rows else ():
            witnesses.setdefault(agreed_name.get(own, own), {}).setdefault(kind, part.name)
    names.check_width(len(witnesses), "the input")

    categorical = names.categorical_columns(options, witnesses)
    for name, seen in witnesses.items():
        kinds = [kind for kind in seen if kind is not None] or [Kind.NUMBER]
        roles = [kind for kind in kinds if kind not in _HOLDS]
        agreement.kinds[name] = (roles or kinds)[0]
        if len(kinds) > 1 and not roles:
            if name in categorical and Kind.DATE not in kinds:
                agreement.kinds[name] = Kind.TEXT
                agreement.mixed.add(name)
            else:
                agreement.faults[name] = _clash(name, {kind: seen[kind] for kind in kinds})
    for part, spelling in zip(parts, agreement.spellings, strict=True):
        if part.n_rows and len(part.kinds) < len(witnesses):
            for name in witnesses.keys() - part.kinds.keys() - spelling.keys():
                holder = next(iter(witnesses[name].values()))
                lack = f"{part.name} has no column {name!r}, which {holder} has"
                agreement.faults.setdefault(name, lack)
    _lend_notations(agreement.notations)
    return agreement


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
    new = [own for own in part.kinds if own not in known]
    if not new:
        return {}
    unclaimed = [name for name in known if name not in part.kinds]
    alike = Counter(map(names.fold, new))
    pairs = ((names.match(own, unclaimed), own) for own in new if alike[names.fold(own)] == 1)
    return {name: own for name, own in pairs if name is not None}


def _clash(name: str, places: dict[Kind, str]) -> str:
    found = " but ".join(f"{_HOLDS[kind]} in {place}" for kind, place in places.items())
    return (
        f"column {name!r} holds {found}; give {flag('missing', typed=repr(name + '=VALUE'))} for "
        f"a word that stands for a missing value, or {flag('categorical', typed=repr(name))} if "
        "the column's values are levels"
    )
