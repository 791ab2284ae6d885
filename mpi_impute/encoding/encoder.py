"""Turning raw covariates into `Block.x`, for the fitted table and for new rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.inputs import (
    Category,
    Clusters,
    DesignInput,
    Input,
    MissingIndicator,
    Number,
    SamplingWeight,
    values_of,
)
from mpi_impute.encoding.normal_imputer import NormalImputer, fit_normal_imputer
from mpi_impute.errors import Notice
from mpi_impute.io.dataset import Dataset
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.blocks import Block, Rows
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.raw_rows import RawRows


@dataclass(frozen=True, slots=True)
class Encoder:
    """Encodes raw rows. A missing value that `imputer` does not impute gets a typical value."""

    inputs: tuple[Input, ...]
    imputer: NormalImputer | None = None
    # In these columns, a stray word or an infinity counts as missing.
    tolerated: tuple[str, ...] = ()
    # This imputes the sampling weight, for new rows that come without one.
    weight_imputer: NormalImputer | None = field(default=None, metadata={"optional": True})

    @property
    def columns(self) -> list[str]:
        """The columns that new rows must have."""
        own = (c.column for c in self.inputs if not isinstance(c, DesignInput))
        return list(dict.fromkeys(own))

    @property
    def design_columns(self) -> list[str]:
        """The columns of the sampling design that it reads, which new rows may lack."""
        return [name for c in self.inputs if isinstance(c, DesignInput) for name in _columns_of(c)]

    def for_new_rows(self, pilot: Block) -> Encoder:
        """Learn to impute the sampling weight, if it is an input."""
        if not (weight := [c.column for c in self.inputs if isinstance(c, SamplingWeight)]):
            return self
        return replace(self, weight_imputer=fit_normal_imputer(self.inputs, pilot.x, weight))

    def encode(self, chunk: RawChunk, rows: Ints, y: Floats) -> tuple[Floats, Mask | None]:
        """Return `Block.x` and `Block.imputed` for rows of the table that was fitted."""
        x = values_of(self.inputs, chunk, len(rows))
        if not any(covariate.n_missing for covariate in self.inputs):
            return x, None
        return x, self._impute(x, rows, np.isnan(y))

    def encode_new(
        self, chunk: RawChunk, rows: Ints, unseen: Counter[str], scattered: bool
    ) -> Floats:
        """Return `Block.x` for rows of another table.

        `unseen` counts, by column, the levels and missing values of a kind that the fit never met.
        """
        x = np.full((len(self.inputs), len(rows)), np.nan)
        for values, covariate in zip(x, self.inputs, strict=True):
            name = covariate.column
            if chunk.columns.keys() >= set(_columns_of(covariate)):
                values[:] = covariate.values(chunk)
            if isinstance(covariate, DesignInput):
                values[np.isinf(values)] = np.nan
                continue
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
        missing = self._impute(x, rows, np.full(len(rows), scattered))
        if self.weight_imputer is not None:
            missing[[not isinstance(c, SamplingWeight) for c in self.inputs]] = False
            x[missing] = np.nan
            self.weight_imputer.fill(self.inputs, x, missing, rows, np.zeros(len(rows), bool))
            self._impute(x, rows, np.zeros(len(rows), bool))
        return x

    def blanked(self, x: Floats, hidden: Mapping[str, Mask]) -> Floats:
        """Return encoded rows as they would be if the `hidden` cells had been missing."""
        x = x.copy()
        for values, covariate in zip(x, self.inputs, strict=True):
            if (cells := hidden.get(covariate.column)) is None:
                continue
            if isinstance(covariate, Category):
                values[cells] = covariate.codes.get(None, np.nan)
            else:
                values[cells] = 1.0 if isinstance(covariate, MissingIndicator) else np.nan
        self._impute(x, np.arange(x.shape[1]), np.zeros(x.shape[1], bool))
        return x

    def _impute(self, x: Floats, rows: Ints, scattered: Mask) -> Mask:
        """Impute every NaN of x in place, and return where they were."""
        missing = np.isnan(x)
        if self.imputer is not None:
            self.imputer.fill(self.inputs, x, missing, rows, scattered)
        for j in np.flatnonzero(missing.any(axis=1)):
            x[j, np.isnan(x[j])] = self.inputs[j].typical
        return missing


def _columns_of(covariate: Input) -> tuple[str, ...]:
    return covariate.columns if isinstance(covariate, Clusters) else (covariate.column,)


class NewRows:
    """The rows `mine` of another dataset that has the covariates. Every response is missing.

    `names` gives that dataset's name for each covariate that it calls otherwise, and for each
    column of the design that it has.

    With `scattered`, covariates are imputed as in the fitted rows that lack the response, and
    otherwise by conditional means, as suits a prediction.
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
        self._encoder, self._scattered = encoding, scattered
        self._names = {c: dataset.resolve((names or {}).get(c, c)) for c in encoding.columns}
        self._names |= {c: names[c] for c in encoding.design_columns if names and c in names}
        levels = {self._names[c.column] for c in encoding.inputs if isinstance(c, Category)}
        dataset.tolerate([self._names[column] for column in encoding.tolerated], levels)
        self._weights = None if weights is None else dataset.resolve(weights)
        # The key is a chunk's first row, so that a second pass counts nothing twice.
        self._unseen: dict[int, Counter[str]] = {}
        self.raw = RawRows(dataset, mine, comm, len(self._names))
        nothing = np.empty(0)
        no_rows = Block(
            np.empty(0, np.int64), np.empty((len(encoding.inputs), 0)), nothing, nothing
        )
        self.rows = Rows(comm, len(mine), self._blocks, no_rows)

    def columns(self, block: Block, names: Sequence[str]) -> RawChunk:
        """Read any raw columns for the rows of a block."""
        return self.raw.pick(names, block.row)

    def notices(self) -> list[Notice]:
        """Warn of the values that were new to the fit. Every rank must call it, after a pass."""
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
            self._encoder.encode_new(renamed, numbers, unseen, self._scattered),
            np.full(len(rows), np.nan),
            np.ones(len(rows)) if weights is None else chunk.weights(weights),
        )
