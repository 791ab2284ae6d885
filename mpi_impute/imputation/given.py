"""One chunk of a response as it was given, and the imputations of its missing values."""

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
from mpi_impute.options import MAX_DRAWS
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk, level_key


def check_draws(draws: object, least: int) -> None:
    is_whole = isinstance(draws, Integral) and not isinstance(draws, bool)
    if not (is_whole and least <= int(draws) <= MAX_DRAWS):  # type: ignore[call-overload]
        raise InputError(
            f"{flag('draws')} must be a whole number from {least} to {MAX_DRAWS:,}, not {draws!r}"
        )


@dataclass(frozen=True, slots=True)
class GivenResponse:
    """A response as it was given, and as numbers `y`, where a level is its index in `levels`."""

    given: Column
    y: Floats  # A missing value is NaN.
    levels: tuple[str, ...]

    @classmethod
    def of(
        cls, chunk: RawChunk, column: str, levels: tuple[str, ...], observed: str | None = None
    ) -> GivenResponse:
        if not levels:
            y = chunk.response(column, observed)
            return cls(y, y, levels)
        labels = chunk.labels(column)
        places = {level_key(text): k for k, text in enumerate(levels)}
        codes = labels.codes
        if observed is not None:
            codes = np.where(chunk.numbers(observed) == 1, codes, -1)
        # A level that the fit never saw is not missing, and comes after the known levels.
        table = [places.get(key, len(levels)) for key in labels.per_level(level_key)]
        y = np.array([*table, np.nan])[codes]
        stored = chunk.columns[column]
        if isinstance(stored, Labels) or not all(map(is_number, levels)):
            return cls(Labels(codes, labels.levels), y, levels)
        return cls(np.where(codes < 0, np.nan, stored), y, levels)

    def completed(self, missing: Mask, values: Floats) -> Column:
        """Return the response with the `values` in its `missing` rows."""
        if not isinstance(self.given, Labels):
            numbers = np.array(self.given, dtype=np.float64)
            numbers[missing] = _numbered(self.levels, values) if self.levels else values
            return numbers
        known = {text: code for code, text in enumerate(self.given.levels)}
        places = np.array([known.setdefault(text, len(known)) for text in self.levels])
        codes = self.given.codes.astype(np.int32)
        codes[missing] = places[values.astype(np.intp)]
        return Labels(codes, list(known))


def level_column(levels: Sequence[str], places: Floats, is_text: bool) -> Column:
    """Return the levels at these indices, as numbers if that is what they were."""
    if is_text or not all(map(is_number, levels)):
        return Labels(places.astype(np.int32), levels)
    return _numbered(levels, places)


def _numbered(levels: Sequence[str], places: Floats) -> Floats:
    return np.array([float(level) for level in levels])[places.astype(np.intp)]


def as_array(column: Column) -> np.ndarray:
    if not isinstance(column, Labels):
        return column
    return np.array([*column.levels, None], dtype=object)[column.codes]


def single_imputations(response: ResponseModel, inputs: Sequence[Floats], missing: Mask) -> Floats:
    """Return the fitted mean, or the likeliest level, of each missing row."""
    return response.best(response.means([x.compress(missing, axis=1) for x in inputs]))


def drawn_values(
    drawer: JointDrawer, inputs: Sequence[Sequence[Floats]], y: Floats, rows: Ints
) -> list[Floats]:
    """Return (draws, missing rows) for each response; `y` is (responses, rows)."""
    missing = np.isnan(y)
    wanted = missing.any(axis=0)
    inputs = [[x.compress(wanted, axis=1) for x in own] for own in inputs]
    drawn = drawer.draw(inputs, y[:, wanted], rows[wanted])
    return [values[:, own[wanted]] for values, own in zip(drawn, missing, strict=True)]
