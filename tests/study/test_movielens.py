"""The MovieLens study on generated files. The real ones may not be redistributed."""

import shutil

import numpy as np
import pandas as pd
import pytest
from fake_movielens import TARGET, write_movielens
from study_support import read_rows, refusal, study, without_times

import mpi_impute
from mpi_impute.errors import InputError
from mpi_impute.study.movielens import files
from mpi_impute.study.movielens.users import read_users


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ml")
    return folder, write_movielens(folder, users=6_000, ratings=200_000)


@pytest.fixture
def small(tmp_path):
    write_movielens(tmp_path / "ml", users=300, ratings=9_000)
    return tmp_path / "ml"


@pytest.fixture(scope="module")
def out(generated, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    study("movielens", "--data", generated[0], "--out", out, "--quick", "--replicates", 1, ranks=2)
    return out


def test_the_covariates_against_pandas(small, monkeypatch):
    ratings = pd.read_csv(small / "ratings.csv").sample(frac=1, random_state=0)
    ratings.to_csv(small / "ratings.csv", index=False)
    monkeypatch.setattr(files, "_BLOCK_BYTES", 20_000)  # every user is spread over many batches
    users = read_users(small)

    others = ratings[ratings.movieId != TARGET].merge(pd.read_csv(small / "movies.csv"))
    others["year"] = others.title.str.extract(r"\((\d{4})\)$").astype(float)
    by_user = others.groupby("userId")
    above = others.rating - by_user.rating.transform("mean")
    crime = others.genres.str.contains("Crime")
    expected = {
        "mean_rating": by_user.rating.mean(),
        "log_count": np.log(1 + by_user.size()),
        "rating_spread": by_user.rating.std(ddof=0),
        "crime_liking": (above * crime).groupby(others.userId).sum()
        / (crime.groupby(others.userId).sum() + 1),
        **{
            f"{genre.lower()}_share": others.genres.str.contains(genre)
            .groupby(others.userId)
            .mean()
            for genre in ("Crime", "Thriller", "Comedy", "Drama")
        },
        "film_year": by_user.year.mean(),
        "rating_date": by_user.timestamp.mean(),
    }
    assert list(users.covariates) == list(expected)
    for name, column in expected.items():
        standardised = ((column - column.mean()) / column.std()).to_numpy()
        assert users.covariates[name] == pytest.approx(standardised, abs=1e-9), name
    own = ratings[ratings.movieId == TARGET].set_index("userId").rating.reindex(users.ids)
    np.testing.assert_array_equal(users.rating, own)
    assert users.n_ratings == len(ratings)


def test_a_user_with_no_other_rating_still_counts(small):
    with (small / "ratings.csv").open("a") as file:
        file.write(f"{2**40},{TARGET},1.5,1000000000\n")
    users = read_users(small)
    assert (users.ids[-1], users.rating[-1]) == (2**40, 1.5)
    assert np.isfinite(users.sample.x).all()


def test_the_known_mean_is_recovered(generated, out):
    truth = generated[1]
    rows = read_rows(out / "movielens.csv")
    first = {row["method"]: row for row in reversed(rows)}
    assert float(first["complete-cases"]["estimate"]) > truth + 0.08
    for method in "sieve", "sdi", "sdi-dwcv", "default":
        assert float(first[method]["estimate"]) == pytest.approx(truth, abs=0.03), method
    assert float(first["default"]["low"]) < truth < float(first["default"]["high"])
    paper = [first[method]["paper_estimate"] for method in ("complete-cases", "kernel", "sieve")]
    assert paper == ["4.19", "4.12", "4.04"]
    assert all((out / name).stat().st_size for name in ("movielens.png", "movielens_tuning.png"))


@pytest.mark.parametrize(("method", "classical"), [("kdi", "kernel"), ("sdi", "sieve")])
def test_the_cells_are_those_of_estimate_on_the_users_table(out, method, classical):
    def alone(method, **options):
        path = out / "movielens_users.h5"
        return mpi_impute.estimate_files(path, "rating", method=method, paper=True, **options)

    first = {row["method"]: row for row in reversed(read_rows(out / "movielens.csv"))}
    c = {"kdi": 1.3, "sdi": 0.9}[method]
    benchmark = alone(classical, c=c).estimate
    assert float(first[classical]["estimate"]) == pytest.approx(benchmark)
    for name, constant in (method, c), (f"{method}-dwcv", "auto"):
        estimate = alone(method, c=constant, shards=10).estimate
        assert float(first[name]["estimate"]) == pytest.approx(estimate)
        assert float(first[name]["difference"]) == pytest.approx(
            abs(estimate - benchmark), abs=1e-8
        )


def test_one_rank_gives_the_numbers_of_two(generated, out, tmp_path):
    study("movielens", "--data", generated[0], "--out", tmp_path, "--quick", "--replicates", 1)
    alone, spread = (without_times(read_rows(o / "movielens.csv")) for o in (tmp_path, out))
    assert alone == spread


def test_other_ratings_do_not_resume_the_study(small, out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    assert "holds a study with data" in refusal(
        "movielens", "--data", small, "--out", copy, "--quick"
    )


def test_shards_too_small_to_fit_are_marked_and_the_rest_is_reported(small, tmp_path):
    study("movielens", "--data", small, "--out", tmp_path / "out", "--replicates", 1)
    page = (tmp_path / "out" / "movielens.md").read_text("utf-8")
    assert "| 500 | failed |" in page
    assert "| Classical sieve | 0.9 | failed" not in page


@pytest.mark.parametrize(
    ("name", "line", "message"),
    [
        ("ratings.csv", "1,1,good,5", "in column 'rating'.*good"),
        ("ratings.csv", "1,1,,5", r"row [89],\d+: column 'rating' is empty"),
        ("ratings.csv", "1,1,7,5", "7.0 in column 'rating' is not from 0.5 to 5"),
        ("ratings.csv", "1,2,4,5", "2 in column 'movieId' is not in movies.csv"),
        ("ratings.csv", "1,1", "Expected 4 columns"),
        ("ratings.csv", f"9,{TARGET},4,5\n9,{TARGET},3,6", "user 9 rated Pulp Fiction more than"),
        ("movies.csv", "1,Again (2000),Drama", "'movieId' has 1 more than once"),
        ("movies.csv", "2,Pulp Fiction (1994),Drama", "Pulp Fiction once, not 2 times"),
    ],
)
def test_a_bad_line_is_named(small, name, line, message):
    with (small / name).open("a") as file:
        file.write(line + "\n")
    with pytest.raises(InputError, match=f"{name}.*({message})"):
        read_users(small)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "does not exist"),
        ("", "cannot be read"),
        ("userId,movieId,rating,timestamp\n", "0 users rated"),
        ("userId,movieId,stars,timestamp\n1,1,4,5\n", "must have one column 'rating'"),
    ],
)
def test_a_wrong_file_is_refused(small, text, message):
    (small / "ratings.csv").unlink()
    if text is not None:
        (small / "ratings.csv").write_text(text)
    with pytest.raises(InputError, match=f"ratings.csv.*{message}"):
        read_users(small)
