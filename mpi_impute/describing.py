"""One run of `describe`: what each column is taken for, what is missing, and in what patterns.

One pass over the rows gives exact counts. A sample, chosen by row number, shows the codes that may
stand for missing values. No rank holds more than a chunk of rows and its part of that sample.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import mpi_impute
from impute_kernels.tallies import row_keys
from mpi_impute import outputs, progress
from mpi_impute.arrays import Floats, Mask
from mpi_impute.diagnostics.suspect_codes import suspect_codes_as_typed, suspect_levels
from mpi_impute.encoding.identifiers import (
    is_numeric_identifier,
    is_text_identifier,
    levels_repeat,
)
from mpi_impute.encoding.inputs import Category
from mpi_impute.encoding.profile import LevelCounter, LevelSummary, NumberSummary
from mpi_impute.errors import InputError, Notice
from mpi_impute.inputs import check_codes_name_columns, read_options, resolve_columns
from mpi_impute.io.column_type import ColumnType, Kind
from mpi_impute.io.dataset import Dataset, open_arrays, open_files
from mpi_impute.io.paths import blaming_changes
from mpi_impute.io.readers.value_labels import non_answers
from mpi_impute.io.readers.values import missing_advice, spell, spell_single
from mpi_impute.io.writers import Publication
from mpi_impute.io.writers.distributed import publish_if_unchanged
from mpi_impute.options import Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.shards import share_of
from mpi_impute.parallel.threads import using_threads
from mpi_impute.phrases import abridged, flag
from mpi_impute.results.description import (
    ColumnDescription,
    Description,
    LevelCount,
    Pattern,
    TakenFor,
)
from mpi_impute.table.chunks import LARGEST, RawChunk, spell_date
from mpi_impute.table.hashing import uniform
from mpi_impute.table.patterns import PatternCounts, columns_in
from mpi_impute.table.raw_rows import RawRows, first_rows
from mpi_impute.table.roles import left_out

_SAMPLE_ROWS, _SAMPLE_CELLS = 40_000, 2**22  # The sample is within both.
_HEAD_ROWS = 50_000  # These tell a category of very many levels from an identifier.
_LEVELS_KEPT = 10
_PATTERNS_KEPT = 20
_CANDIDATE_PATTERNS = 500  # Where there are too many to count, the sample's commonest are.
_MAX_CODE_NOTICES = 5


@dataclass(slots=True)
class _Counts:
    """What a pass over some rows has found."""

    numbers: dict[str, NumberSummary]
    levels: dict[str, LevelSummary]
    n_missing: Floats  # for each column
    n_complete: int = 0
    patterns: PatternCounts = field(default_factory=PatternCounts)
    unreadable: dict[str, str] = field(default_factory=dict)  # If any is, the pass was cut short.

    def merged(self, other: _Counts) -> _Counts:
        for name, numbers in self.numbers.items():
            numbers.absorb(other.numbers[name])
        for name, levels in self.levels.items():
            levels.absorb(other.levels[name])
        self.n_missing += other.n_missing
        self.n_complete += other.n_complete
        self.patterns.merged(other.patterns)
        self.unreadable = other.unreadable | self.unreadable
        return self


@dataclass(frozen=True, slots=True)
class _Sample:
    """Some rows: the values of the numeric columns, and which columns they lack."""

    numbers: dict[str, Floats]
    missing: Mask  # (columns, rows)


def run(
    paths: Sequence[str],
    table: Any,
    options: Options,
    comm: Communicator,
    command: str,
    announce: Callable[[Description], None] | None = None,
) -> Description:
    """Describe the files, or else the `table`, and write the outputs. Every rank must call it.

    The root passes the description to `announce`. If that fails, the outputs are taken back.
    """
    check_codes_name_columns(options)
    outputs.check(options, paths, comm)
    reading = read_options(options)
    with (
        using_threads(options.threads, comm.size),
        open_files(paths, comm, reading)
        if paths
        else open_arrays(table, {}, comm, reading) as dataset,
        blaming_changes(dataset.files),
        Publication(is_guarded=True) as publication,
    ):
        outputs.check(options, dataset.paths, comm)
        found = _describe(dataset, options, comm)
        if comm.is_root:
            _write(found, options, command, dataset.paths, publication)
        publish_if_unchanged(publication, dataset.files, comm)
        if comm.is_root and announce is not None:
            announce(found)
    return found


def _describe(dataset: Dataset, options: Options, comm: Communicator) -> Description:
    categorical = resolve_columns(options, dataset, None).categorical
    dataset.tolerate([name for name in dataset.kinds if name not in categorical])
    shared = share_of(dataset.n_rows, range(comm.size), comm.rank)
    mine = shared if dataset.pinned is None else dataset.pinned[comm.rank]
    raw = RawRows(dataset, mine, comm, len(dataset.kinds) + dataset.text_bytes // 8)
    dataset.focus(mine, keep=False)  # Nearly every column is read just once.

    # A first look must not stop at a column that cannot be read, so it starts again without it.
    unreadable = dict(dataset.faults)
    while True:
        names = [name for name in dataset.kinds if name not in unreadable]
        if not names:
            raise InputError(next(iter(unreadable.values())))
        counts, samples = _count(raw, names, categorical)
        if not counts.unreadable:
            break
        unreadable |= counts.unreadable
    read_notices = dataset.read_notices(comm, names)

    suspects = comm.on_root(_suspect_numbers, samples, counts, dataset)
    readable = {
        name: _column(name, int(n_missing), counts, raw, name in categorical, suspects)
        for name, n_missing in zip(names, counts.n_missing, strict=True)
    }
    columns = [
        readable.get(name) or ColumnDescription(name, TakenFor.UNREADABLE, None)
        for name in [*dataset.kinds, *dataset.unusable]
    ]
    patterns = counts.patterns
    if patterns.overflowed:
        patterns = _count_candidates(raw, names, comm.on_root(_candidates, samples))
    return Description(
        version=mpi_impute.__version__,
        name=dataset.name,
        n_rows=dataset.n_rows,
        n_complete=counts.n_complete,
        columns=columns,
        n_patterns=None if counts.patterns.overflowed else len(patterns.rows),
        patterns=[
            Pattern(columns_in(pattern, names), patterns.rows[pattern])
            for pattern in patterns.commonest(_PATTERNS_KEPT)
        ],
        monotone=counts.patterns.is_monotone,
        warnings=[
            *dataset.notices,
            *(left_out(name, cause) for name, cause in unreadable.items()),
            *read_notices,
            *_infinite_notices(counts),
            *_code_notices(columns, dataset),
        ],
    )


def as_json(found: Description) -> str:
    return json.dumps(found.to_dict(), indent=2, allow_nan=False) + "\n"


def _count(
    raw: RawRows, names: Sequence[str], categorical: Sequence[str]
) -> tuple[_Counts, list[_Sample]]:
    """Make the pass. Every rank gets the whole table's counts, and the root the samples too."""
    kinds = raw.dataset.kinds
    counters = {
        name: LevelCounter() for name in names if kinds[name] is Kind.TEXT or name in categorical
    }
    numbers = {
        name: NumberSummary()
        for name in names
        if name not in counters and kinds[name] is not Kind.ROW_NAMES
    }
    counts = _Counts(numbers, {}, np.zeros(len(names)))
    rate = min(_SAMPLE_ROWS, _SAMPLE_CELLS / len(names)) / raw.n_rows
    samples = []
    for rows, chunk in _readable_chunks(raw, names, [*counters], counts.unreadable):
        keys, everywhere = row_keys(rows.start, len(rows)), np.ones(len(rows), bool)
        missing = np.array([chunk.is_missing(name) for name in names])
        counts.n_missing += np.count_nonzero(missing, axis=1)
        counts.n_complete += int(np.count_nonzero(~missing.any(axis=0)))
        if not counts.patterns.overflowed:
            counts.patterns.merged(PatternCounts.of(missing))
        for name, counter in counters.items():
            if not counter.overflowed:
                counter.add(chunk.labels(name), everywhere, keys)
        values = {name: chunk.numbers(name) for name in numbers}
        for name, summary in numbers.items():
            summary.absorb(NumberSummary.of(values[name], everywhere, keys))
        chosen = np.flatnonzero(uniform(np.arange(rows.start, rows.stop), 0) < rate)
        sampled = {name: own[chosen] for name, own in values.items()}
        samples.append(_Sample(sampled, missing[:, chosen]))
    counts.levels = {name: counter.summary() for name, counter in counters.items()}
    gathered = [sample for own in raw.comm.gather(samples) for sample in own]
    return raw.comm.allreduce_by(counts, _Counts.merged), gathered


def _readable_chunks(
    raw: RawRows, names: Sequence[str], levels: Sequence[str], unreadable: dict[str, str]
) -> Iterator[tuple[range, RawChunk]]:
    """Yield this rank's chunks, until one has columns that cannot be read. Those are noted."""

    def read(some: Sequence[str], rows: range) -> RawChunk:
        chunk = raw.read(some, rows)
        labels = {name: chunk.labels(name) for name in levels if name in chunk.columns}
        return replace(chunk, columns={**chunk.columns, **labels})

    with progress.task("describing", len(raw.mine)) as advance:
        for rows in raw.ranges():
            raw.comm.poll()
            try:
                chunk = read(names, rows)
            except InputError:
                for name in names:
                    try:
                        read([name], rows)
                    except InputError as refusal:
                        unreadable[name] = str(refusal)
                if not unreadable:
                    raise
                return
            yield rows, chunk
            advance(len(rows))


def _candidates(samples: Sequence[_Sample]) -> list[bytes]:
    missing = np.hstack([sample.missing for sample in samples])
    return PatternCounts.of(missing).commonest(_CANDIDATE_PATTERNS)


def _count_candidates(raw: RawRows, names: Sequence[str], wanted: list[bytes]) -> PatternCounts:
    """Count some patterns exactly, in one more pass. Every rank must call it."""
    counts = PatternCounts()
    for chunk in raw.chunks(names, "counting the patterns"):
        missing = np.array([chunk.is_missing(name) for name in names])
        counts.merged(PatternCounts.of(missing).among(wanted))
    return raw.comm.allreduce_by(counts, PatternCounts.merged)


def _suspect_numbers(
    samples: Sequence[_Sample], counts: _Counts, dataset: Dataset
) -> dict[str, list[str]]:
    """Return each numeric column's suspected codes, from the sample and the column's extremes."""
    suspects = {}
    for name, summary in counts.numbers.items():
        declared = dataset.types[name]
        if declared.kind is Kind.NUMBER and summary.present:
            values = np.concatenate([sample.numbers[name] for sample in samples])
            values = values[np.abs(values) <= LARGEST]
            extremes = np.setdiff1d([summary.low, summary.high], values)
            labelled = map(spell, non_answers(declared, dataset.missing_codes.get(name, ())))
            found = [*labelled, *suspect_codes_as_typed(np.append(values, extremes))]
            suspects[name] = list(dict.fromkeys(found))
    return suspects


def _column(
    name: str,
    n_missing: int,
    counts: _Counts,
    raw: RawRows,
    is_categorical: bool,
    suspects: dict[str, list[str]],
) -> ColumnDescription:
    """Describe one readable column. Every rank must call it."""
    declared = raw.dataset.types[name]
    column = ColumnDescription(
        name,
        TakenFor.EMPTY if n_missing == raw.n_rows else TakenFor.IDENTIFIER,
        n_missing,
        label=declared.title or None,
        stored_as=_stored_as(declared),
        declared_missing=list(declared.missing_labels),
    )
    if n_missing == raw.n_rows:
        return column
    if name in counts.levels:
        return _with_levels(column, counts.levels[name], raw, is_categorical)
    if name not in counts.numbers:  # It holds row names.
        return column
    summary = counts.numbers[name]
    if not summary.present:  # Every value is infinite.
        return replace(column, kind=TakenFor.NUMBER)
    if declared.kind is Kind.DATE:
        low, high = (spell_date(days) for days in (summary.low, summary.high))
        if declared.zone is not None:  # The times are in UTC, and should say so.
            low, high = (f"{text}Z" if "T" in text else f"{text}T00:00:00Z" for text in (low, high))
        return replace(column, kind=TakenFor.DATE, min=low, max=high)
    if is_numeric_identifier(name, summary, raw, is_adaptive=True):
        return column
    spelling = spell_single if declared.is_single else spell
    return replace(
        column,
        kind=TakenFor.NUMBER,
        min=float(spelling(summary.low)),
        max=float(spelling(summary.high)),
        suspected_codes=suspects.get(name, []),
    )


def _with_levels(
    column: ColumnDescription, summary: LevelSummary, raw: RawRows, is_categorical: bool
) -> ColumnDescription:
    name = column.name
    if summary.overflowed:
        head = first_rows(raw, [name], _HEAD_ROWS)
        repeats = is_categorical or raw.comm.on_root(levels_repeat, head, name, raw.n_rows)
        return replace(column, kind=TakenFor.CATEGORY) if repeats else column
    category = Category.of(name, summary)
    codes = np.flatnonzero(category.is_level)
    if not is_categorical and is_text_identifier(category):
        return replace(column, n_levels=len(codes))
    commonest = codes[np.argsort(-category.rows[codes], kind="stable")][:_LEVELS_KEPT]
    return replace(
        column,
        kind=TakenFor.CATEGORY,
        n_levels=len(codes),
        levels=[LevelCount(category.labels[code], int(category.rows[code])) for code in commonest],
        order=[level for level in raw.dataset.types[name].order if level in summary.rows],
        suspected_codes=suspect_levels([category.labels[code] for code in codes]),
    )


def _stored_as(declared: ColumnType) -> str | None:
    if declared.dtype is None:
        return None
    return f"{declared.dtype}, {declared.zone}" if declared.zone else str(declared.dtype)


def _infinite_notices(counts: _Counts) -> list[Notice]:
    found = [f"{name!r} ({own.infinite:,})" for name, own in counts.numbers.items() if own.infinite]
    message = f"Infinite values are in no range, and do not count as missing: {abridged(found, 5)}."
    return [Notice("infinite_values", message)] if found else []


def _code_notices(columns: Sequence[ColumnDescription], dataset: Dataset) -> list[Notice]:
    """Warn of suspected codes among numbers. Among levels, such a code is just one more level."""
    notices = []
    for column in columns:
        labels = dataset.types[column.name].labels if column.kind is TakenFor.NUMBER else None
        # The reader has warned already of the codes that have labels.
        codes = [c for c in column.suspected_codes if labels is not None and float(c) not in labels]
        if codes:
            message = (
                f"Column {column.name!r} has {abridged(codes, 3)}, which looks like a code but was "
                f"taken at face value; {missing_advice(column.name, codes[0])}."
            )
            notices.append(Notice("suspect_code", message))
    notices = notices[:_MAX_CODE_NOTICES]
    for name in (name for name, own in dataset.types.items() if own.is_weight):
        message = (
            f"{dataset.name} was saved with column {name!r} as its weight. These counts are not "
            f"weighted, and an estimate is only with {flag('weights', name)}."
        )
        notices.append(Notice("saved_weight", message))
    return notices


def _write(
    found: Description,
    options: Options,
    command: str,
    inputs: Sequence[Path],
    publication: Publication,
) -> None:
    if options.json is not None:
        with publication.writing(options.json, overwrite=True) as temporary:
            temporary.write_text(as_json(found), encoding="utf-8")
    if options.report is not None:
        from mpi_impute.report.description import render_description

        with publication.writing(options.report, overwrite=True) as temporary:
            temporary.write_text(render_description(found, command, inputs), encoding="utf-8")
