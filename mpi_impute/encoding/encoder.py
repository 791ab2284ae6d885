"""Turning raw covariates into `Block.x`, for the fitted table and for new rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.inputs import Category, Input, MissingIndicator, Number, values_of
from mpi_impute.encoding.normal_imputer import NormalImputer
from mpi_impute.errors import Notice
from mpi_impute.io.dataset import Dataset
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.blocks import Block, Rows
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows


@dataclass(frozen=True, slots=True)
class Encoder:
    """All that it takes to encode a row. A gap that the filler leaves gets a typical value."""

    inputs: tuple[Input, ...]
    filler: NormalImputer | None = None
    tolerated: tuple[str, ...] = ()  # columns in which a stray word or an infinity is a gap

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(covariate.column for covariate in self.inputs))

    def encode(self, chunk: RawChunk, rows: Ints, y: Floats) -> tuple[Floats, Mask | None]:
        """`Block.x` and `Block.imputed`, for rows of the table that this encoding is made for."""
        x = values_of(self.inputs, chunk, len(rows))
        return x, self._fill(x, rows, np.isnan(y)) if any(
            c.n_missing for c in self.inputs
        ) else None

    def encode_new(
        self, chunk: RawChunk, rows: Ints, unseen: Counter[str], scattered: bool
    ) -> Floats:
        """`Block.x` for another table. `unseen` counts, by column, new levels and new gaps."""
        x = values_of(self.inputs, chunk, len(rows))
        for values, covariate in zip(x, self.inputs, strict=True):
            name = covariate.column
            if isinstance(covariate, Number) and not (
                covariate.n_missing and name in self.tolerated
            ):
                chunk.check_finite(name, chunk.numbers(name))
            unknown = np.isnan(values)
            if isinstance(covariate, Category) and unknown.any():
                new_levels = unknown & ~chunk.is_missing(name)
                values[new_levels] = covariate.pool_or(covariate.typical)
                unseen[name] += int((new_levels if covariate.n_missing else unknown).sum())
            elif not covariate.n_missing:
                unseen[name] += int(unknown.sum())
        self._fill(x, rows, np.full(len(rows), scattered))
        return x

    def blanked(self, x: Floats, hidden: Mapping[str, Mask]) -> Floats:
        """Encoded rows as they would be if, in each column, the hidden cells had been gaps."""
        x = x.copy()
        for values, covariate in zip(x, self.inputs, strict=True):
            if (cells := hidden.get(covariate.column)) is None:
                continue
            if isinstance(covariate, Category):
                values[cells] = covariate.codes.get(None, np.nan)
            else:
                values[cells] = 1.0 if isinstance(covariate, MissingIndicator) else np.nan
        self._fill(x, np.arange(x.shape[1]), np.zeros(x.shape[1], bool))
        return x

    def _fill(self, x: Floats, rows: Ints, scattered: Mask) -> Mask:
        gaps = np.isnan(x)
        if self.filler is not None:
            self.filler.fill(self.inputs, x, gaps, rows, scattered)
        for j in np.flatnonzero(gaps.any(axis=1)):
            x[j, np.isnan(x[j])] = self.inputs[j].typical
        return gaps


class NewRows:
    """The rows `mine` of a catalog that has the covariates. Every response is missing.

    `names` gives the catalog's name for each covariate that it calls otherwise. With `scattered`,
    gaps are filled as in the fit's own missing rows, and otherwise as suits a prediction.
    """

    def __init__(
        self,
        encoding: Encoder,
        dataset: Dataset,
        mine: range,
        comm: Communicator,
        *,
        weights: str | None = None,
        names: Mapping[str, str] | None = None,
        scattered: bool = False,
    ) -> None:
        self._encoding, self._scattered = encoding, scattered
        self._names = {c: dataset.resolve((names or {}).get(c, c)) for c in encoding.columns}
        levels = {self._names[c.column] for c in encoding.inputs if isinstance(c, Category)}
        dataset.tolerate([self._names[column] for column in encoding.tolerated], levels)
        self._weights = None if weights is None else dataset.resolve(weights)
        self._unseen: dict[int, Counter[str]] = {}  # by first row, so that passes may be repeated
        self.raw = RawRows(dataset, mine, comm, len(self._names))
        nothing = np.empty(0)
        no_rows = Block(
            np.empty(0, np.int64), np.empty((len(encoding.inputs), 0)), nothing, nothing
        )
        self.rows = Rows(comm, len(mine), self._blocks, no_rows)

    def columns(self, block: Block, names: Sequence[str]) -> RawChunk:
        """Any raw columns, for the rows of a block."""
        return self.raw.pick(names, block.row)

    def notices(self) -> list[Notice]:
        """What a pass over the rows met that the fit had not. Collective."""
        unseen = self.raw.comm.allreduce_by(
            sum(self._unseen.values(), Counter[str]()), Counter.__add__
        )
        if not unseen:
            return []
        listed = ", ".join(f"{name!r} ({unseen[name]:,})" for name in self._names if unseen[name])
        message = (
            f"{self.raw.dataset.name} has levels or gaps that the fit never saw: {listed}. "
            "Each was given a typical value in its place."
        )
        return [Notice("unseen_values", message)]

    def _blocks(self) -> Iterator[Block]:
        return map(self._block, self.raw.ranges())

    def _block(self, rows: range) -> Block:
        weights = self._weights
        chunk = self.raw.read(
            [*self._names.values(), *([] if weights is None else [weights])], rows
        )
        renamed = replace(
            chunk, columns={c: chunk.columns[name] for c, name in self._names.items()}
        )
        unseen = self._unseen[rows.start] = Counter()
        numbers = np.arange(rows.start, rows.stop)
        return Block(
            numbers,
            self._encoding.encode_new(renamed, numbers, unseen, self._scattered),
            np.full(len(rows), np.nan),
            np.ones(len(rows)) if weights is None else chunk.weights(weights),
        )
