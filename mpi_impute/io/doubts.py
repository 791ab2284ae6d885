"""Warnings about what was passed over in the columns that the user did not name."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from mpi_impute.errors import Notice
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers.values import missing_flag
from mpi_impute.io.tidying import Doubt
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag

ReadProblems = dict[tuple[str, str], Doubt]  # by column and sort


def word_doubts(
    mine: ReadProblems,
    kinds: Mapping[str, Kind],
    where: Callable[[int], str],
    comm: Communicator,
) -> list[Notice]:
    """One warning for each column and sort, however the rows are spread. Collective."""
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
    return earlier | {key: doubt.joined(earlier.get(key)) for key, doubt in later.items()}


def _notice(name: str, sort: str, kind: Kind, doubt: Doubt, place: str) -> Notice:
    first = f"{doubt.text[:60]!r} ({place})"
    found = first if doubt.count == 1 else f"{doubt.count:,} values such as {first}"
    if sort == "stray":
        message = (
            f"Column {name!r} holds {'dates' if kind is Kind.DATE else 'numbers'}, so {found} "
            f"{'was read as a gap' if doubt.count == 1 else 'were read as gaps'}. If the column's "
            f"values are levels, name it in {flag('categorical')}."
        )
        return Notice("stray_words", message)

    from mpi_impute.io.readers.figures.notation import advice_on_ambiguity

    reading, advice = advice_on_ambiguity(kind)
    verb = "was" if doubt.count == 1 else "were"
    return Notice(
        "ambiguous_values", f"In column {name!r}, {found} {verb} read {reading}; {advice}."
    )
