"""One row for each user: the rating of the film, and ten covariates from the other ratings."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.errors import InputError
from mpi_impute.study.estimators.sample import Sample
from mpi_impute.study.movielens.files import FILM, GENRES, Films, Ratings, read_films, read_ratings

_MIN_RATERS = 50
Sums = dict[str, Floats]


@dataclass(frozen=True, slots=True)
class Users:
    """The table that the study analyses, in the order of the users' ids."""

    ids: Ints
    covariates: dict[str, Floats]  # standardised
    rating: Floats  # NaN for those who did not rate the film
    constant: list[str]  # covariates that were left out for being the same for everyone
    n_ratings: int
    fingerprint: str

    @property
    def sample(self) -> Sample:
        return Sample(np.array(list(self.covariates.values())), self.rating[None])


def read_users(folder: Path) -> Users:
    """Read the ratings in one pass, in any order, holding nothing but each user's sums."""
    films, path = read_films(folder / "movies.csv"), folder / "ratings.csv"
    ids: Ints = np.empty(0, np.int64)
    sums = Sums()
    for ratings in read_ratings(path, films):
        ids, sums = _added(ids, sums, ratings.user, _terms(ratings, films))
    if (raters := np.count_nonzero(sums.get("rated", []))) < _MIN_RATERS:
        raise InputError(
            f"{path}: {raters} users rated {FILM}, and the study needs {_MIN_RATERS} or more"
        )
    if len(twice := ids[sums["rated"] > 1]):
        raise InputError(f"{path}: user {twice[0]} rated {FILM} more than once")

    raw = _covariates(sums)
    varying = {name: x for name, x in raw.items() if np.ptp(x) > 1e-9 * max(np.abs(x).max(), 1)}
    if not varying:
        raise InputError(f"{path}: the users' other ratings do not tell them apart")
    return Users(
        ids,
        {name: (x - x.mean()) / x.std(ddof=1) for name, x in varying.items()},
        np.where(sums["rated"] > 0, sums["rating"], np.nan),
        [name for name in raw if name not in varying],
        int(sums["count"].sum() + raters),
        # The sums are of halves and whole numbers, so they are exact on any machine.
        hashlib.sha256(np.array(list(sums.values())).tobytes()).hexdigest()[:16],
    )


def _terms(ratings: Ratings, films: Films) -> Sums:
    """Return what each rating adds to its user's sums. FILM's rating enters no covariate."""
    other = (ratings.film != films.target).astype(np.float64)
    stars, year = other * ratings.stars, films.year[ratings.film]
    genres = {g: other * has[ratings.film] for g, has in zip(GENRES, films.genres, strict=True)}
    return {
        "rated": 1 - other,
        "rating": ratings.stars - stars,
        "count": other,
        "stars": stars,
        "squares": stars * stars,
        "timestamp": other * ratings.timestamp,
        "dated": other * ~np.isnan(year),
        "year": other * np.nan_to_num(year),
        **genres,
        "crime stars": genres["Crime"] * stars,
    }


def _added(ids: Ints, sums: Sums, user: Ints, terms: Sums) -> tuple[Ints, Sums]:
    everyone, place = np.unique(np.concatenate([ids, user]), return_inverse=True)
    old, new = place[: len(ids)], place[len(ids) :]
    totals: Sums = {
        name: np.bincount(new, term, len(everyone)).astype(np.float64, copy=False)
        for name, term in terms.items()
    }
    for name, before in sums.items():
        totals[name][old] += before
    return everyone, totals


def _covariates(sums: Sums) -> Sums:
    def mean(name: str, count: str = "count") -> Floats:
        """A user with nothing to average gets the mean of all ratings."""
        overall = np.full(len(sums[name]), sums[name].sum() / max(sums[count].sum(), 1))
        return np.divide(sums[name], sums[count], out=overall, where=sums[count] > 0)

    stars = mean("stars")
    return {
        "mean_rating": stars,
        "log_count": np.log1p(sums["count"]),
        "rating_spread": np.sqrt(np.maximum(mean("squares") - stars**2, 0)),
        "crime_liking": (sums["crime stars"] - sums["Crime"] * stars) / (sums["Crime"] + 1),
        **{f"{genre.lower()}_share": mean(genre) for genre in GENRES},
        "film_year": mean("year", "dated"),
        "rating_date": mean("timestamp"),
    }
