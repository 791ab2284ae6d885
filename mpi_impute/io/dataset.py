"""Any number of files, or each rank's arrays, as one table with one numbering of the rows."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from mpi_impute.errors import InputError, Notice
from mpi_impute.io import coercion, paths, sharing
from mpi_impute.io.coercion import Coercer, Vocabulary, scale_notice, tolerated_notices
from mpi_impute.io.column_type import EMPTY, ColumnType
from mpi_impute.io.columns import Column, Kind, Labels, Notation, ReadOptions
from mpi_impute.io.readers import memory, names, values
from mpi_impute.io.readers.schema import Part, Schema, agree
from mpi_impute.io.readers.sources import OpenSources
from mpi_impute.io.readers.spool import Spool
from mpi_impute.io.readers.text_parsing.string_columns import with_parsed_strings
from mpi_impute.io.readers.values import narrowed, widened
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.phrases import flag

_MAX_NOTICES_PER_CODE = 3
_PLAIN = Notation()


@dataclass(frozen=True, slots=True)
class _Reading:
    """The state of a column that is being read."""

    coercer: Coercer
    cache: ColumnCache


class Dataset:
    """The input's columns and rows. Make one with `open_files` or `open_arrays`."""

    def __init__(
        self,
        name: str,
        parts: list[Part],
        schema: Schema,
        sources: OpenSources,
        options: ReadOptions,
    ) -> None:
        self._parts = parts
        self._sources = sources
        self._starts = list(accumulate((part.n_rows for part in parts), initial=0))
        self._schema = schema
        self.name = name
        self.types = schema.types  # the description of each column, in order
        self.kinds = {column: own.kind or Kind.NUMBER for column, own in self.types.items()}
        self.faults = self._schema.faults
        self.n_rows = self._starts[-1]
        self.paths: list[Path] = [part.file.path for part in parts if part.file]
        self.files = [part.file for part in parts if part.file]
        self.file_rows = [part.n_rows for part in parts if part.file]
        self.pinned: list[range] | None = None
        self.notices = _first_of_each_code(
            [*(note for part in parts for note in part.notices), *schema.notices]
        )
        self.extras: dict[str, str] = {}
        self._tolerated: set[str] = set()
        self._scales: dict[str, bool] = {}  # numbers that became levels, and whether to say so
        self._readings: dict[str, _Reading] = {}
        self._max_levels: dict[str, int] = {}
        self._is_keeping = False

        if not self.n_rows:
            raise InputError(f"{name} has no rows of data")
        if not self.types:
            causes = "".join(f"; {cause}" for cause in [*parts[0].left_out.values()][:1])
            raise InputError(f"{name} has no column of numbers, dates or text{causes}")
        for option in "encoding", "delimiter", "decimal", "dates":
            if getattr(options, option) and not any(part.takes(option) for part in parts):
                raise InputError(f"{flag(option)} applies only to CSV files, and {name} is not one")
        self.missing_codes: dict[str, tuple[str, ...]] = {}
        for typed, codes in options.missing.items():
            self.add_missing(typed, codes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._sources.close()

    @property
    def line_bytes(self) -> int:
        """The mean length of a line in the wordiest CSV file, or 0 if there is none."""
        texts = [part for part in self._parts if part.scan and part.n_rows]
        return max((part.scan.chunks[-1].end // part.n_rows for part in texts), default=0)

    @property
    def text_bytes(self) -> int:
        """About how much text a row holds, where that is enough to matter."""
        in_prose = (sum(own.mean_length for own in part.prose.values()) for part in self._parts)
        return max(self.line_bytes, *in_prose)

    @property
    def free_text(self) -> set[str]:
        """The columns of long text that hardly ever repeats."""
        parts = self._parts
        return {name for part in parts for name, own in part.prose.items() if own.is_free_text}

    @property
    def unusable(self) -> list[str]:
        """The stored columns that hold no numbers, dates or text, such as those of lists."""
        stored = (name for part in self._parts for name in part.unusable)
        return [name for name in dict.fromkeys(stored) if name not in self.types]

    def resolve(self, name: str) -> str:
        """Return the column that the user means by `name`, or say why it cannot be used."""
        column = names.match(name, self.kinds)
        if column is None:
            for part in self._parts:
                if (unusable := names.match(name, part.left_out)) is not None:
                    raise InputError(part.left_out[unusable])
            raise names.not_found(name, self.kinds, self.name)
        if column in self._schema.faults:
            raise InputError(self._schema.faults[column])
        return column

    def add_missing(self, name: str, codes: Sequence[str]) -> None:
        """Read these codes as missing in the column."""
        column = self.resolve(name)
        self.missing_codes[column] = (*self.missing_codes.get(column, ()), *codes)
        if codes:
            self._readings.pop(column, None)

    def tolerate(self, columns: Sequence[str], levels: Set[str] | None = None) -> None:
        """Read these columns leniently, because the user did not name them. Call it before reading.

        A stray word in them is then a missing value, and an ambiguous value is read the likelier
        way. When predicting, `levels` names the columns that the fit took as categorical, since a
        few new rows cannot tell.
        """
        for column in set(columns) - self._tolerated:
            self._tolerated.add(column)
            self._readings.pop(column, None)
            notations = (each.get(column, _PLAIN) for each in self._schema.notations)
            is_scale = (
                any(n.is_answer_scale for n in notations) if levels is None else column in levels
            )
            if self.kinds[column] is Kind.NUMBER and is_scale:
                self.kinds[column] = Kind.TEXT
                self.types[column] = self.types[column].as_kind(Kind.TEXT)
                self._scales[column] = levels is None

    def allow_levels(self, column: str, limit: int) -> None:
        """Remember up to `limit` levels of a column that has proved to be no identifier."""
        self._max_levels[column] = limit
        self._readings.pop(column, None)

    def read_notices(self, comm: Communicator, columns: Sequence[str]) -> list[Notice]:
        """Return warnings about what was tolerated in these columns. Every rank must call it."""
        read = [(name, self._readings[name].coercer) for name in columns if name in self._readings]
        mine = {(name, sort): d for name, coercer in read for sort, d in coercer.tolerated.items()}
        scales = [scale_notice(name) for name in columns if self._scales.get(name)]
        return scales + tolerated_notices(mine, self.kinds, self.locate, comm)

    def focus(self, rows: range, keep: bool = True) -> None:
        """Declare that this rank will read only these rows, and whether to cache them."""
        self._is_keeping = keep
        for part, first in zip(self._parts, self._starts, strict=False):
            start, stop = max(rows.start - first, 0), min(rows.stop - first, part.n_rows)
            self._sources.keep_only(part, range(start, stop))

    def read(self, columns: Sequence[str], start: int, stop: int) -> dict[str, Column]:
        """Rows `start` to `stop` of the columns. The caller must not write to the arrays."""
        if not 0 <= start <= stop <= self.n_rows:
            raise IndexError(f"rows {start} to {stop} are not among the {self.n_rows}")
        stored = {name: self.resolve(name) for name in columns}
        pieces: dict[str, list[Column]] = {column: [] for column in stored.values()}
        while start < stop:
            chunk, start = self._read_some(list(pieces), start, stop)
            for column, piece in chunk.items():
                pieces[column].append(piece)
        return {
            name: values.join(
                pieces[column]
                or [self._reading(column).coercer.coerce(np.empty(0), EMPTY, _PLAIN, start)]
            )
            for name, column in stored.items()
        }

    def verbatim(
        self, start: int, stop: int, columns: Sequence[str] | None = None
    ) -> dict[str, Any]:
        """Return rows as Arrow arrays, just as a binary file stores them or a CSV file spells them.

        A column is left out unless all the parts that hold these rows give it in one type. Where a
        part lacks it, it is null. Labelled levels are left out, since only their codes are stored.
        """
        import pyarrow as pa

        pieces = []
        while start < stop:
            index = bisect_right(self._starts, start) - 1
            piece, start = self._verbatim_piece(index, columns, start, stop)
            pieces.append(piece)
        joined = {}
        for name in pieces[0] if pieces else ():
            arrays = [piece[name] for piece in pieces if name in piece]
            types = {array.type for array in arrays} - {pa.null()} or {pa.null()}
            if len(arrays) == len(pieces) and len(types) == 1:
                (datatype,) = types
                arrays = [a if a.type == datatype else pa.nulls(len(a), datatype) for a in arrays]
                chunks = [chunk for array in arrays for chunk in getattr(array, "chunks", [array])]
                joined[name] = pa.chunked_array(chunks, datatype).combine_chunks()
        return joined

    def _verbatim_piece(
        self, index: int, columns: Sequence[str] | None, start: int, stop: int
    ) -> tuple[dict[str, Any], int]:
        """Return `verbatim` for as many rows as one part gives at once, and where they stop."""
        import pyarrow as pa

        part, first = self._parts[index], self._starts[index]
        stop = min(stop, self._starts[index + 1])
        spelling = self._schema.spellings[index]
        wanted = columns and [spelling.get(column, column) for column in columns]
        stored = self._sources.verbatim(part, wanted, start - first, stop - first)
        n_rows = min(map(len, stored.values()), default=stop - start)
        agreed = {own: name for name, own in spelling.items()}
        piece = {agreed.get(own, own): array for own, array in stored.items()}
        for name in self.types if columns is None else columns:
            whole, own = self.types[name], self._stored_type(index, name)
            if own is None:
                piece[name] = pa.nulls(n_rows)
            elif whole.kind is Kind.TEXT and (whole.codes or own.codes):
                piece.pop(name, None)
            elif name in piece and whole.is_integer and own.dtype != whole.dtype:
                piece[name] = piece[name].cast(pa.from_numpy_dtype(whole.dtype))
        return piece, start + n_rows

    def locate(self, row: int) -> str:
        """Say where a row is, as a person would look for it: "data.csv, line 12"."""
        index = bisect_right(self._starts, row) - 1
        part, row = self._parts[index], row - self._starts[index]
        if part.scan is not None and part.file and part.file.path.exists():
            return self._sources.source(part).locate(row)
        return f"{part.name}, row {row + 1}"

    def _stored_type(self, index: int, column: str) -> ColumnType | None:
        """Return a column's type in one part, or None if it is missing in all the part's rows."""
        part, own = self._parts[index], self._schema.spellings[index].get(column, column)
        return None if own in part.blank else part.types.get(own)

    def _reading(self, column: str) -> _Reading:
        if column not in self._readings:
            coercer = Coercer(
                column,
                self.types[column],
                self.missing_codes.get(column, ()),
                is_mixed=column in self._schema.disputed or column in self._scales,
                is_tolerant=column in self._tolerated,
                max_levels=self._max_levels.get(column, coercion.MAX_LEVELS),
            )
            cache = ColumnCache(self._sources.spool, coercer.vocabulary)
            self._readings[column] = _Reading(coercer, cache)
        return self._readings[column]

    def _read_some(
        self, columns: list[str], start: int, stop: int
    ) -> tuple[dict[str, Column], int]:
        """Read from `start` as far as each column comes in one piece, and say how far that is."""
        index = bisect_right(self._starts, start) - 1
        part, first = self._parts[index], self._starts[index]
        stop = min(stop, self._starts[index + 1])
        chunk: dict[str, Column] = {}
        for column in columns:
            piece, stop = self._reading(column).cache.find(start, stop)
            if piece is not None:
                chunk[column] = piece
        spelling = self._schema.spellings[index]
        types = {name: self._stored_type(index, name) for name in columns if name not in chunk}
        wanted = [spelling.get(column, column) for column, own in types.items() if own]
        stored = self._sources.read(part, wanted, start - first, stop - first) if wanted else {}
        n_rows = min(map(len, stored.values()), default=stop - start)
        for column, own in types.items():
            reading = self._reading(column)
            piece = (
                stored[spelling.get(column, column)][:n_rows] if own else np.full(n_rows, np.nan)
            )
            notation = self._schema.notations[index].get(column, _PLAIN)
            try:
                chunk[column] = reading.coercer.coerce(piece, own or EMPTY, notation, start)
            except values.BadValue as bad:
                raise bad.at(self.locate(start + bad.row), column) from None
            is_text = isinstance(piece, Labels) or isinstance(chunk[column], Labels)
            if self._is_keeping and (is_text or not part.has_cheap_numbers):
                reading.cache.add(start, chunk[column])
        return {column: piece[:n_rows] for column, piece in chunk.items()}, start + n_rows


def open_files(
    inputs: Sequence[str | os.PathLike[str]],
    comm: Communicator,
    options: ReadOptions,
    dedicated_root: bool = False,
) -> Dataset:
    """Open files as one table, sharing the work among the ranks. Every rank must call it."""
    texts = [os.fspath(text) for text in inputs]
    if not texts:
        raise InputError("no input file is given")
    readers = range(1 if dedicated_root and comm.size > 1 else 0, comm.size)
    is_pinned = any(paths.RANK in text for text in texts)
    describe = sharing.describe_own if is_pinned else sharing.describe_shared
    with _new_sources(options) as sources:
        described = comm.allgather(describe(texts, readers, sources, options, comm))
        parts_by_rank = [parts for parts, _ in described]
        name = texts[0] if len(texts) == 1 else f"{texts[0]} (and {len(texts) - 1} more)"
        dataset = _assemble(name, parts_by_rank, sources, options, comm)
        dataset.notices += dict.fromkeys(chain.from_iterable(notes for _, notes in described))
        dataset.pinned = _rows_by_rank(parts_by_rank) if is_pinned else None
        return dataset


def open_arrays(
    X: Any, extras: Mapping[str, Any], comm: Communicator, options: ReadOptions
) -> Dataset:
    """Open each rank's rows of X, with `extras` as further columns. Every rank must call it."""
    columns = memory.split_columns(X)
    known = comm.allgather([name for name, _ in columns])
    taken = {names.trim(name) for name in chain.from_iterable(known)}
    given = {key: names.unused(key, taken) for key in extras}
    columns += [(given[key], array) for key, array in extras.items()]
    name = "the data" if comm.size == 1 else f"the data of rank {comm.rank}"
    with _new_sources(options) as sources:
        table = memory.open_table(name, columns)
        parts_by_rank = comm.allgather([with_parsed_strings(sources.hold(table), table, options)])
        dataset = _assemble("the data", parts_by_rank, sources, options, comm)
        dataset.extras, dataset.pinned = given, _rows_by_rank(parts_by_rank)
        return dataset


def _assemble(
    name: str,
    parts_by_rank: list[list[Part]],
    sources: OpenSources,
    options: ReadOptions,
    comm: Communicator,
) -> Dataset:
    """Make one table of the parts that the ranks have described. Every rank must call it.

    A writer has to give some type to a column that has no value, as pandas gives it float64. So
    where the parts disagree on a column's kind, those in which it is empty lose their say.
    """
    parts = list(chain.from_iterable(parts_by_rank))
    schema = agree(name, parts, options)
    if schema.disputed:
        mine = {
            part.name: frozenset(
                own
                for own in names.matching(schema.disputed, part.types)
                if _is_blank(sources, part, own)
            )
            for part in parts_by_rank[comm.rank]
        }
        blank = comm.allreduce_by(mine, lambda earlier, later: earlier | later)
        parts = [replace(part, blank=blank[part.name]) for part in parts]
        schema = agree(name, parts, options)
    return Dataset(name, parts, schema, sources, options)


def _is_blank(sources: OpenSources, part: Part, column: str) -> bool:
    if part.types[column].is_inferred:  # its kind was found from its values
        return False
    with suppress(InputError):  # which is raised again if the column is used
        chunks = sources.chunks(part, column)
        return all((c.codes < 0 if isinstance(c, Labels) else np.isnan(c)).all() for c in chunks)
    return False


@contextmanager
def _new_sources(options: ReadOptions) -> Iterator[OpenSources]:
    """Yield sources that are closed on failure, and otherwise left open for the dataset."""
    sources = OpenSources(options)
    try:
        yield sources
    except BaseException:
        sources.close()
        raise


def _rows_by_rank(parts_by_rank: list[list[Part]]) -> list[range]:
    counts = (sum(part.n_rows for part in parts) for parts in parts_by_rank)
    return [range(start, stop) for start, stop in pairwise(accumulate(counts, initial=0))]


def _first_of_each_code(notices: list[Notice]) -> list[Notice]:
    """Keep the first few notices of each code, since a thousand files may share one quirk."""
    by_code: dict[str, list[Notice]] = {}
    for notice in notices:
        by_code.setdefault(notice.code, []).append(notice)
    kept = []
    for code, alike in by_code.items():
        kept += alike[:_MAX_NOTICES_PER_CODE]
        if (rest := len(alike) - _MAX_NOTICES_PER_CODE) > 0:
            kept[-1] = Notice(code, f"{kept[-1].message} There are {rest} more such cases.")
    return kept


class ColumnCache:
    """The chunks of one column that have been read, stored in narrow types for later passes.

    The chunks do not overlap. Text is stored as its codes in the column's vocabulary.
    """

    def __init__(self, spool: Spool, vocabulary: Vocabulary) -> None:
        self._spool, self._vocabulary = spool, vocabulary
        self._starts: list[int] = []
        self._runs: list[tuple[int, bool]] = []  # where each stops, and whether it is text
        self._has_room = True

    def find(self, start: int, stop: int) -> tuple[Column | None, int]:
        """Return the cached rows from `start`, or None, and the row at which that answer ends."""
        later = bisect_right(self._starts, start)
        end, is_text = self._runs[later - 1] if later else (0, False)
        if start >= end:
            return None, min([stop, *self._starts[later : later + 1]])
        first = self._starts[later - 1]
        stored = self._spool.get((self, first), 0)[start - first : stop - first]
        return self._vocabulary.labels(stored) if is_text else widened(stored), min(stop, end)

    def add(self, start: int, chunk: Column) -> None:
        """Cache a chunk that `find` did not have."""
        is_text = isinstance(chunk, Labels)
        if not self._has_room or (is_text and self._vocabulary.is_full):
            return
        stored = chunk.codes if isinstance(chunk, Labels) else chunk
        narrow = narrowed(stored)
        try:  # a view would keep a whole batch alive
            self._spool.put((self, start), [narrow.copy() if narrow is stored else narrow])
        except OSError:  # the rest is read again in each pass
            self._has_room = False
            return
        place = bisect_right(self._starts, start)
        self._starts.insert(place, start)
        self._runs.insert(place, (start + len(chunk), is_text))
