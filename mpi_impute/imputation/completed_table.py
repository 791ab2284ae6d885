"""The file of `--imputed`: one row for each input row, made and written a chunk at a time."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.imputation.comparison import Comparison, HistogramPair
from mpi_impute.imputation.fitted import Fitted, FittedResponse
from mpi_impute.imputation.fitted_model import FittedModel
from mpi_impute.imputation.given import GivenResponse, drawn_values, single_imputations
from mpi_impute.imputation.joint import JointDrawer
from mpi_impute.imputation.prediction import chunk_length
from mpi_impute.imputation.response_type import ResponseType
from mpi_impute.io.dataset import Dataset
from mpi_impute.io.readers.names import unused
from mpi_impute.io.writers.atomic import PathLike, Publication
from mpi_impute.io.writers.distributed import format_of, write_rows
from mpi_impute.parallel.threads import ordered_map
from mpi_impute.phrases import flag
from mpi_impute.results.completing import Draws
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk


@dataclass(frozen=True, slots=True)
class Extras:
    """What the file holds besides the completed responses and their indicators."""

    draws: int = 0
    keep_columns: bool = False
    with_weights: bool = False


@dataclass(frozen=True, slots=True)
class _Piece:
    """A chunk of input rows. Its blocks lack the rows that --where leaves out."""

    rows: range
    places: Ints  # These are the positions of the blocks' rows within `rows`.
    copied: dict[str, Any]
    given: list[GivenResponse]
    blocks: list[list[Block]]  # There is one for each response and regression.
    smoothed: list[list[Floats]]  # These are a kernel method's imputations, indexed likewise.


class CompletedTable:
    """Writes the input with its responses imputed. Every rank must construct and write it."""

    def __init__(
        self,
        dataset: Dataset,
        responses: Sequence[FittedResponse],
        model: FittedModel,
        extras: Extras,
        path: PathLike,
    ) -> None:
        self._dataset, self._responses, self._extras = dataset, responses, extras
        table = responses[0].parts[0].table
        self._comm = table.comm
        mine = table.raw.mine  # A target's rows come after the input's, and are not written.
        self._mine = range(min(mine.start, dataset.n_rows), min(mine.stop, dataset.n_rows))
        self._observed = table.roles.observed
        self._models = model.models()
        own = [response.name for response in responses]
        self._path = path
        self._order = own
        self._copied = None
        if extras.keep_columns:
            from mpi_impute.io.writers.copying import CopiedColumns

            self._copied = CopiedColumns(dataset, own, format_of(path), self._mine, self._comm)
            self._order = self._copied.order
        self._types = [None if r.levels else ResponseType.of(r.parts[0].table) for r in responses]
        yes_or_no = [name for name, t in zip(own, self._types, strict=True) if t and t.is_yes_or_no]
        self._names = _added_names(own, self._order, extras, yes_or_no)
        self._drawer = None
        self._comparisons = []
        if extras.draws:
            joint = model.sampler()
            self._drawer = JointDrawer(self._models, joint, extras.draws)
            pairs = zip(self._models, joint.samplers, strict=True)
            self._comparisons = [Comparison(*pair, extras.draws) for pair in pairs]
        self._smoothed = [
            [
                KernelImputations(part.table, part.imputations)
                for part in response.parts
                if part.imputations
            ]
            for response in responses
        ]

    def write(
        self, publication: Publication, overwrite: bool
    ) -> tuple[dict[str, Draws], list[Notice]]:
        """Write the file; return each response's observed and drawn histograms, and warnings."""
        write_rows(self._path, self._blocks(), self._dataset, self._comm, publication, overwrite)
        summaries = {}
        notices = [*(self._copied.notices if self._copied else ()), *self._renamed()]
        for response, comparison in zip(self._responses, self._comparisons, strict=False):
            n_observed = response.parts[0].table.n_observed
            summaries[response.name], more = comparison.summary(self._comm, n_observed)
            notices += more
        return summaries, notices

    def _blocks(self) -> Iterator[dict[str, Any]]:
        width = sum(model.width + 3 * self._extras.draws for model in self._models)
        length = chunk_length(width + (self._copied.width if self._copied else 0))
        chunks = [self._mine[at : at + length] for at in range(0, len(self._mine), length)]
        with progress.task("imputing", len(self._mine)) as advance:
            completed = ordered_map(self._completed, map(self._read, chunks))
            for rows, (columns, counts) in zip(chunks, completed, strict=True):
                self._comm.poll()
                for comparison, count in zip(self._comparisons, counts, strict=True):
                    comparison.sum += count
                yield columns
                advance(len(rows))

    def _read(self, rows: range) -> _Piece:
        responses, indicator = self._responses, self._observed
        names = [*(response.name for response in responses), *([indicator] if indicator else [])]
        chunk = RawChunk(
            self._dataset, rows.start, self._dataset.read(names, rows.start, rows.stop)
        )
        fitted, places = _fitted_among(responses[0].parts[0].table, rows)
        return _Piece(
            rows,
            places,
            self._copied.read(rows) if self._copied else {},
            [
                GivenResponse.of(chunk, response.name, response.levels, indicator)
                for response in responses
            ],
            [[part.table.read(fitted) for part in response.parts] for response in responses],
            [[source.take(fitted) for source in own] for own in self._smoothed],
        )

    def _completed(self, piece: _Piece) -> tuple[dict[str, Any], list[HistogramPair]]:
        places = piece.places
        rows = places + piece.rows.start
        inputs = [[b.x for b in own] for own in piece.blocks]
        y = np.array([given.y[places] for given in piece.given])
        drawn = drawn_values(self._drawer, inputs, y, rows) if self._drawer else []
        columns = piece.copied
        added: dict[str, Any] = {}
        counts = []
        for k, (model, given) in enumerate(zip(self._models, piece.given, strict=True)):
            missing = np.isnan(y[k])
            block = piece.blocks[k][0]
            if piece.smoothed[k]:
                best = model.best(np.array(piece.smoothed[k])[:, missing])
            else:
                best = single_imputations(model, inputs[k], missing)
            is_imputed: Mask = np.zeros(len(piece.rows), bool)
            is_imputed[places[missing]] = True
            own_type = self._types[k]
            single: Any = given.completed(is_imputed, best)
            columns[model.name] = own_type.of_means(single, piece.rows) if own_type else single
            new: list[Any] = [is_imputed.astype(np.int8)]
            if self._extras.with_weights:
                new.append(np.zeros(len(piece.rows)))
                new[-1][places[~missing]] = _weights(
                    self._responses[k].parts[0], block.take(~missing)
                )
            if drawn:
                draws: list[Any] = [given.completed(is_imputed, values) for values in drawn[k]]
                new += map(own_type.of_draws, draws) if own_type else draws
                counts.append(self._comparisons[k].count(y[k], block.weight, best, drawn[k]))
            if own_type and own_type.is_yes_or_no:
                new.append(single)
            added |= dict(zip(self._names[k].values(), new, strict=True))
        return {name: columns[name] for name in self._order} | added, counts

    def _renamed(self) -> list[Notice]:
        pairs = [pair for own in self._names for pair in own.items() if pair[0] != pair[1]]
        if not pairs:
            return []
        listed = ", ".join(f"{wanted!r} as {given!r}" for wanted, given in pairs)
        message = (
            f"The input has columns of the same names, so {flag('imputed')} wrote its own {listed}."
        )
        return [Notice("renamed_column", message)]


def _fitted_among(table: Table, rows: range) -> tuple[range, Ints]:
    """Find which of the input's `rows` were fitted; return their table numbers and positions."""
    mine = range(table.first_row, table.first_row + table.rows.count)

    def in_input(row: int) -> int:
        return int(table.input_rows(np.array([row]))[0])

    start, stop = (bisect_left(mine, row, key=in_input) for row in (rows.start, rows.stop))
    held = mine[start:stop]
    return held, table.input_rows(np.arange(held.start, held.stop)) - rows.start


def _weights(fitted: Fitted, observed: Block) -> Floats:
    """Return ŵ times the sampling weight, in the units of the user's weights.

    A row stands for a target's rows alone and not for itself, and so has ŵ − 1 in its place.
    """
    factors = fitted.model.evaluate(observed.x)[1] - fitted.table.roles.has_target
    return factors * observed.weight * fitted.table.weight_unit


def _added_names(
    responses: Sequence[str], present: Sequence[str], extras: Extras, yes_or_no: Sequence[str]
) -> list[dict[str, str]]:
    """For each response, map the usual names of its added columns to names that are free."""
    taken = {name.casefold() for name in present}
    names = []
    for response in responses:
        prefix = f"{response}_" if len(responses) > 1 else ""
        wanted = [f"{prefix}imputed" if prefix or "imputed" not in taken else "imputed_flag"]
        wanted += [f"{prefix}weight"] if extras.with_weights else []
        wanted += [f"{response}_{draw}" for draw in range(1, extras.draws + 1)]
        wanted += [f"{response}_probability"] if response in yes_or_no else []
        own = {}
        for name in wanted:
            free = unused(name.casefold(), taken)
            taken.add(free)
            own[name] = name + free.removeprefix(name.casefold())
        names.append(own)
    return names


class KernelImputations:
    """Serves a kernel method's imputations in row order. Every rank must construct it."""

    def __init__(
        self, table: Table, imputations: Callable[[], Iterator[tuple[Block, Floats]]]
    ) -> None:
        early: list[tuple[Ints, Floats]] = []
        if table.dataset.pinned is not None and table.comm.size > 1:
            # A shard may run on into the rows of later ranks.
            beyond = [
                (block.row[late], values[late])
                for block, values in imputations()
                if (late := block.row >= table.first_row + table.rows.count).any()
            ]
            early = list(chain(*table.comm.allgather(beyond)[: table.comm.rank]))
        head = (values[rows >= table.first_row] for rows, values in early)
        self._pieces = chain(head, (values for _, values in imputations()))
        self._waiting: Floats = np.empty(0)

    def take(self, rows: range) -> Floats:
        """Return the imputations of this rank's next rows."""
        pieces, count = [self._waiting], len(self._waiting)
        while count < len(rows):
            pieces.append(next(self._pieces))
            count += len(pieces[-1])
        joined = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        taken, self._waiting = np.split(joined, [len(rows)])
        return taken
