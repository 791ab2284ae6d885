"""ratings.csv and movies.csv in the layout of MovieLens 25M, read as checked streams."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpi_impute import progress
from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.errors import InputError

FILM = "Pulp Fiction"
GENRES = "Crime", "Thriller", "Comedy", "Drama"  # those of the film
_TITLE = re.compile(rf"\s*{FILM}(\s*\(1994\))?\s*", re.IGNORECASE)
_YEAR = re.compile(r"\((\d{4})\)\s*$")
_BLOCK_BYTES = 2**22


@dataclass(frozen=True, slots=True)
class Films:
    """The films of movies.csv, in the order of their ids."""

    ids: Ints
    year: Floats  # NaN where the title gives none
    genres: Mask  # (GENRES, films)
    target: int  # the index of FILM


@dataclass(frozen=True, slots=True)
class Ratings:
    user: Ints
    film: Ints  # an index into `Films`
    stars: Floats
    timestamp: Ints


def read_films(path: Path) -> Films:
    types = {"movieId": "int64", "title": "string", "genres": "string"}
    rows = sorted(row for _, b in _batches(path, types) for row in zip(*b.values(), strict=True))
    ids = np.array([row[0] for row in rows], dtype=np.int64)
    if len(repeated := ids[1:][ids[1:] == ids[:-1]]):
        raise InputError(f"{path}: column 'movieId' has {repeated[0]} more than once")
    targets = [index for index, (_, title, _) in enumerate(rows) if _TITLE.fullmatch(title)]
    if len(targets) != 1:
        raise InputError(f"{path}: column 'title' must name {FILM} once, not {len(targets)} times")
    years = [float(found[1]) if (found := _YEAR.search(row[1])) else np.nan for row in rows]
    genres = [[genre in row[2].split("|") for row in rows] for genre in GENRES]
    return Films(ids, np.array(years), np.array(genres), targets[0])


def read_ratings(path: Path, films: Films) -> Iterator[Ratings]:
    types = {"userId": "int64", "movieId": "int64", "rating": "float64", "timestamp": "int64"}
    for first, batch in _batches(path, types):
        index = np.searchsorted(films.ids, batch["movieId"]).clip(max=len(films.ids) - 1)
        on_scale = (batch["rating"] >= 0.5) & (batch["rating"] <= 5)
        for column, bad, fault in (
            ("movieId", films.ids[index] != batch["movieId"], "is not in movies.csv"),
            ("rating", ~on_scale, "is not from 0.5 to 5 stars"),
        ):
            if bad.any():
                at = int(np.argmax(bad))
                raise InputError(
                    f"{path}, row {first + at + 1:,}: {batch[column][at]} in column {column!r} "
                    f"{fault}"
                )
        yield Ratings(batch["userId"], index, batch["rating"], batch["timestamp"])


def _batches(path: Path, types: Mapping[str, str]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the number of rows before each batch, and its columns."""
    import pyarrow as pa
    import pyarrow.csv

    if not path.is_file():
        raise InputError(f"{path} does not exist; --data must be an unzipped MovieLens folder")
    reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES)
    converting = pyarrow.csv.ConvertOptions(column_types=types)
    first = 0
    try:
        with (
            pyarrow.csv.open_csv(path, reading, convert_options=converting) as stream,
            progress.task(f"reading {path.name}", path.stat().st_size) as advance,
        ):
            names = stream.schema.names
            for name in types:
                if names.count(name) != 1:
                    raise InputError(f"{path} must have one column {name!r}; it has {names}")
            for batch in stream:
                for name in types:
                    if batch[name].null_count:
                        row = first + batch[name].is_null().to_pylist().index(True) + 1
                        raise InputError(f"{path}, row {row:,}: column {name!r} is empty")
                yield first, {name: batch[name].to_numpy(zero_copy_only=False) for name in types}
                first += len(batch)
                advance(_BLOCK_BYTES)
    except (pa.ArrowInvalid, UnicodeDecodeError, OSError) as error:
        raise InputError(f"{path} cannot be read: {_with_column_name(str(error), path)}") from None


def _with_column_name(message: str, path: Path) -> str:
    """Replace the column's number in Arrow's message by its name."""
    if not (found := re.match(r"In CSV column #(\d+)", message)):
        return message
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        names = file.readline().rstrip().split(",")
    return f"in column {names[int(found[1])]!r}{message[found.end() :]}"
