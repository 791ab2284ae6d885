"""Generated files in the layout of MovieLens 25M, in which everyone's rating of the film is known.

python tests/study/fake_movielens.py FOLDER USERS RATINGS FILMS
"""

import csv
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from scipy.special import expit

TARGET = 296
GENRES = np.array(["Action", "Comedy", "Crime", "Drama", "Romance", "Sci-Fi", "Thriller"])


def stars(values):
    return np.clip(np.round(2 * values) / 2, 0.5, 5)


def write_movielens(folder, users, ratings, films=400, seed=0):
    """Return the mean rating of the film among all users. Generous, busy users rate it more."""
    random = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    ids = 1 + 3 * np.arange(films)  # with gaps, and never TARGET
    with (folder / "movies.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["movieId", "title", "genres"])
        writer.writerow([TARGET, "Pulp Fiction (1994)", "Comedy|Crime|Drama|Thriller"])
        for film in ids:
            year = f" ({random.integers(1930, 2020)})" if film % 50 else ""
            genres = "|".join(GENRES[random.random(len(GENRES)) < 0.3]) or "(no genres listed)"
            writer.writerow([film, f'Amélie "{film}", The{year}', genres])

    busy = random.lognormal(0, 0.9, users).clip(max=15)
    counts = 20 + random.multinomial(ratings - 20 * users - users // 2, busy / busy.sum())
    user = np.repeat(np.arange(users), counts)
    # Each user rates a run of the films, and so none of them twice.
    place = (np.arange(len(user)) + random.integers(films, size=users)[user]) % films
    given = stars(random.normal(3.5, 0.45, users)[user] + random.normal(0, 0.9, len(user)))
    generous = np.bincount(user, given) / counts - 3.5
    everyone = stars(4 + 0.8 * generous + random.normal(0, 0.6, users))
    raters = np.flatnonzero(random.random(users) < expit(1.5 * generous + 0.5 * np.log(busy)))

    user = np.concatenate([user, raters])
    order = np.argsort(user, kind="stable")
    joined = random.integers(8e8, 1.5e9, users)
    columns = {
        "userId": user + 1,
        "movieId": np.concatenate([ids[place], np.full(len(raters), TARGET)]),
        "rating": np.concatenate([given, everyone[raters]]),
        "timestamp": joined[user] + random.integers(3e7, size=len(user)),
    }
    with (folder / "ratings.csv").open("wb") as file:
        file.write(",".join(columns).encode() + b"\n")
        table = pa.table({name: column[order] for name, column in columns.items()})
        pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))
    return float(everyone.mean())


if __name__ == "__main__":
    print("true mean:", write_movielens(Path(sys.argv[1]), *map(int, sys.argv[2:])))
