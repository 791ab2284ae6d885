"""A response as it was given, and the values for its gaps, in one run of rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.errors import InputError
from mpi_impute.imputation.joint import JointDrawer
from mpi_impute.imputation.prediction import ResponseModel
from mpi_impute.io.columns import Column, Labels
from mpi_impute.io.readers.values import is_number
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk, level_key

MAX_DRAWS = 1_000


def check_draws(draws: object, least: int) -> None:
    is_whole = isinstance(draws, Integral) and not isinstance(draws, bool)
    if not (is_whole and least <= int(draws) <= MAX_DRAWS):  # type: ignore[call-overload]
        raise InputError(
            f"{flag('draws')} must be a whole number from {least} to {MAX_DRAWS:,}, not {draws!r}"
        )


@dataclass(frozen=True, slots=True)
class GivenResponse:
    """A response as it was given, and as numbers: a level is its place among the model's levels."""

    given: Column
    y: Floats  # NaN for a gap
    levels: tuple[str, ...]

    @classmethod
    def of(
        cls, chunk: RawChunk, column: str, levels: tuple[str, ...], observed: str | None = None
    ) -> GivenResponse:
        if not levels:
            y = chunk.response(column, observed)
            return cls(y, y, levels)
        labels, places = chunk.labels(column), {level_key(text): k for k, text in enumerate(levels)}
        codes = labels.codes
        if observed is not None:
            codes = np.where(chunk.numbers(observed) == 1, codes, -1)
        # A level that the fit never saw is no gap, and comes after those that it did see.
        table = [places.get(key, len(levels)) for key in labels.per_level(level_key)]
        y, stored = np.array([*table, np.nan])[codes], chunk.columns[column]
        if isinstance(stored, Labels) or not all(map(is_number, levels)):
            return cls(Labels(codes, labels.levels), y, levels)
        return cls(np.where(codes < 0, np.nan, stored), y, levels)

    def filled(self, gaps: Mask, values: Floats) -> Column:
        """The response, with one of the `values` in each of the `gaps`."""
        if not isinstance(self.given, Labels):
            numbers = np.array(self.given, dtype=np.float64)
            numbers[gaps] = _numbered(self.levels, values) if self.levels else values
            return numbers
        known = {text: code for code, text in enumerate(self.given.levels)}
        places = np.array([known.setdefault(text, len(known)) for text in self.levels])
        codes = self.given.codes.astype(np.int32)
        codes[gaps] = places[values.astype(np.intp)]
        return Labels(codes, list(known))


def level_column(levels: Sequence[str], places: Floats, is_text: bool) -> Column:
    """The levels at these places; as numbers if that is what they were."""
    if is_text or not all(map(is_number, levels)):
        return Labels(places.astype(np.int32), levels)
    return _numbered(levels, places)


def _numbered(levels: Sequence[str], places: Floats) -> Floats:
    return np.array([float(level) for level in levels])[places.astype(np.intp)]


def as_array(column: Column) -> np.ndarray:
    if not isinstance(column, Labels):
        return column
    return np.array([*column.levels, None], dtype=object)[column.codes]


def best_values(response: ResponseModel, inputs: Sequence[Floats], gaps: Mask) -> Floats:
    """The single imputation of each gap."""
    return response.best(response.means([x.compress(gaps, axis=1) for x in inputs]))


def drawn_values(
    drawer: JointDrawer, inputs: Sequence[Sequence[Floats]], y: Floats, rows: Ints
) -> list[Floats]:
    """For each row of `y`, which is a response, the draws for its gaps as (draws, gaps)."""
    gaps = np.isnan(y)
    wanted = gaps.any(axis=0)
    inputs = [[x.compress(wanted, axis=1) for x in own] for own in inputs]
    drawn = drawer.draw(inputs, y[:, wanted], rows[wanted])
    return [values[:, own[wanted]] for values, own in zip(drawn, gaps, strict=True)]
