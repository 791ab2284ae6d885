"""A response's fitted regression, at rows that the fit has not seen."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Floats
from mpi_impute.basis.basis import Model
from mpi_impute.encoding.encoder import Encoder, NewRows
from mpi_impute.errors import InputError, Notice
from mpi_impute.io.columns import Kind
from mpi_impute.io.dataset import Dataset
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.roles import Roles

_MAX_CHUNK_ROWS = 2**16  # A chunk is long enough to hide the cost of reading and writing it.
_MAX_CHUNK_CELLS = 2**21  # Wide rows get shorter chunks, of about 16 MB.


@dataclass(frozen=True, slots=True)
class Predictor:
    """One regression, with the encoder of its covariates."""

    encoding: Encoder
    model: Model


@dataclass(frozen=True, slots=True)
class FittedColumns:
    """How the fit read its table, so that another can be read alike."""

    offered: tuple[str, ...]  # These columns, in order, might have been covariates.
    chosen: tuple[str, ...]
    text: frozenset[str]
    missing_codes: dict[str, tuple[str, ...]]
    # If the response holds dates, the name of their NumPy type and their time zone.
    dates: tuple[str, str | None] | None = field(default=None, metadata={"optional": True})

    @classmethod
    def of(cls, roles: Roles, dataset: Dataset) -> FittedColumns:
        chosen = tuple(name for name in roles.offered if name in roles.covariates)
        text = frozenset(name for name, kind in dataset.kinds.items() if kind is Kind.TEXT)
        response = dataset.types[roles.response]
        dates = None
        if response.kind is Kind.DATE:
            dates = "M8[s]" if response.dtype is None else str(response.dtype), response.zone
        return cls(roles.offered, chosen, text, dict(dataset.missing_codes), dates)


@dataclass(frozen=True, slots=True)
class ResponseModel:
    """One regression for a number, or one for the probability of each of the `levels`."""

    name: str
    levels: tuple[str, ...]
    regressions: tuple[Predictor, ...]
    columns: FittedColumns

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(c for part in self.regressions for c in part.encoding.columns))

    @property
    def design_columns(self) -> set[str]:
        return {name for part in self.regressions for name in part.encoding.design_columns}

    @property
    def width(self) -> int:
        """How many numbers a row takes, once it is encoded."""
        return sum(len(part.encoding.inputs) + 1 for part in self.regressions)

    def means(self, inputs: Sequence[Floats]) -> Floats:
        """Return m̂ as (regressions, rows), from the encoded covariates of each regression."""
        pairs = zip(self.regressions, inputs, strict=True)
        means = np.array([part.model.predict(x) for part, x in pairs])
        return probabilities_of(means) if self.levels else means

    def best(self, means: Floats) -> Floats:
        """Return the mean of a number, or the index of the likeliest level."""
        return means.argmax(axis=0).astype(np.float64) if self.levels else means[0]


def probabilities_of(means: Floats) -> Floats:
    """Clip the levels' fitted means to (0, 1], and normalise them to add up to 1."""
    probabilities = np.clip(means, 1e-300, 1.0)
    return probabilities / probabilities.sum(axis=0)


def chunk_length(width: int) -> int:
    """Return how many rows to handle at a time, if each takes `width` numbers."""
    return max(1, min(_MAX_CHUNK_ROWS, _MAX_CHUNK_CELLS // width))


class NewInputs:
    """The encoded covariates of some responses, in the rows `mine` of another table.

    `extra_width` is how many numbers the caller will make for each row. If the rows come with
    responses to impute, their missing covariates are imputed exactly as in the fit's missing rows.
    """

    def __init__(
        self,
        responses: Sequence[ResponseModel],
        dataset: Dataset,
        mine: range,
        comm: Communicator,
        *,
        is_bare: bool = False,
        extra_width: int = 0,
    ) -> None:
        self._mine, self._comm = mine, comm
        self._sources = []
        self._length = chunk_length(sum(response.width for response in responses) + extra_width)
        for response in responses:
            names = _names_in(dataset, response, is_bare)
            columns = response.columns
            for name in names.keys() & columns.missing_codes:
                dataset.add_missing(names[name], columns.missing_codes[name])
            parts = response.regressions
            sources = [
                NewRows(
                    p.encoding, dataset, mine, comm, names=names, scattered=bool(dataset.extras)
                )
                for p in parts
            ]
            for source in sources:
                source.raw.chunk_rows = self._length
            self._sources.append(sources)

    def __iter__(self) -> Iterator[tuple[range, list[list[Floats]]]]:
        """Yield each chunk's row numbers, and its covariates by response and regression."""
        streams = [[iter(source.rows.blocks()) for source in own] for own in self._sources]
        with progress.task("predicting", len(self._mine)) as advance:
            for start in range(0, len(self._mine), self._length):
                self._comm.poll()
                rows = self._mine[start : start + self._length]
                yield rows, [[next(stream).x for stream in own] for own in streams]
                advance(len(rows))

    def notices(self) -> list[Notice]:
        """Warn of the values that were new to the fit. Every rank must call it, after a pass."""
        return list(dict.fromkeys(notice for own in self._sources for notice in own[0].notices()))


def _names_in(dataset: Dataset, response: ResponseModel, is_bare: bool) -> dict[str, str]:
    """Find the column of the new rows that holds each covariate, and any of the design.

    Columns are matched by name where both sides have names. Otherwise they come in the order of
    the fit's input, with or without those that the fit left out.
    """
    # Other responses that serve as covariates are passed beside X, and not in it.
    beside = {name for name, column in dataset.extras.items() if name == column}
    used = [name for name in response.covariates if name not in beside]
    offered = [name for name in response.columns.offered if name not in beside]
    chosen = [name for name in response.columns.chosen if name not in beside]
    given = [name for name in dataset.kinds if name not in dataset.extras.values()]
    was_bare = all(name == f"x{j}" for j, name in enumerate(offered, start=1))
    if not used or (not is_bare and (not was_bare or dataset.paths or set(used) & set(given))):
        design = {name: name for name in response.design_columns & dataset.kinds.keys()}
        return design | {name: dataset.resolve(name) for name in response.covariates}
    in_order = [name for name in offered if name in used]
    apart = [name for name in used if name not in offered]  # `by` may be an array of its own.
    for layout in offered, chosen, in_order:
        if len(layout) + len(apart) == len(given):
            places = dict(zip([*layout, *apart], given, strict=True))
            present = response.design_columns & {*places, *beside}
            return {name: places.get(name, name) for name in (*response.covariates, *present)}
    listed = ", ".join([*in_order, *apart])
    raise InputError(f"predict needs {len(used)} columns ({listed}), not {len(given)}")
