"""Identifiers, constants and duplicates are left out by name, and limits are kept."""

import re

import numpy as np
import pandas as pd
import pytest

import mpi_impute
from mpi_impute import InputError
from mpi_impute.encoding import identifiers
from support import codes, estimate_json, simulated
from tables_support import names, said, table_of

N = 3_000
X, Y, _, _ = simulated("linear", N)
RANDOM = np.random.default_rng(1)
USEFUL = pd.DataFrame(
    {
        "score": X[:, 0],
        "salary": (40_000 + 9_000 * X[:, 1]).round(),
        "region": RANDOM.choice(["north", "south", "east"], N),
        "joined": pd.to_datetime(RANDOM.permutation(N) + 15_000, unit="D"),  # never repeats
        "bonus": np.where(np.arange(N) % 100 == 0, np.arange(N) * 7, np.nan),  # nor does this
    }
)
USELESS = {
    "case": (np.arange(N) + 1, "identifier"),
    "account": (RANDOM.permutation(N) + 2**60, "identifier"),
    "ticket": (np.where(np.arange(N) % 50, RANDOM.permutation(N), np.nan), "identifier"),
    "email": ([f"user{row}@example.org" for row in range(N)], "identifier"),
    "wave": (3, "constant"),
    "country": ("NZ", "constant"),
    "notes": (None, "empty"),
    "salary_again": (USEFUL["salary"].astype(int), "duplicates 'salary'"),
    "area": (USEFUL["region"].str.upper(), "duplicates 'region'"),
}
EXPORT = USEFUL.assign(**{name: values for name, (values, _) in USELESS.items()}, y=Y)


def left_out(result):
    found = (re.match(r"Column '(\w+)' was left out: (.*)", w.message) for w in result.warnings)
    return {match[1]: match[2] for match in found if match}


@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
def test_an_export_gives_the_result_of_its_useful_columns(tmp_path, save):
    getattr(EXPORT, save)(tmp_path / "t", index=False)
    result = mpi_impute.estimate_files(tmp_path / "t", "y")
    assert result.covariates == list(USEFUL)
    assert result.estimate == pytest.approx(mpi_impute.estimate(USEFUL, Y).estimate, rel=1e-9)
    reasons = left_out(result)
    assert list(reasons) == list(USELESS)
    assert all(reason in reasons[name] for name, (_, reason) in USELESS.items())


def test_row_names_are_no_covariate_unless_named(tmp_path):
    EXPORT[["score", "y"]].to_csv(tmp_path / "t.csv")
    assert left_out(mpi_impute.estimate_files(tmp_path / "t.csv", "y")) == {
        "row_names": "it holds row names."
    }
    named = mpi_impute.estimate_files(tmp_path / "t.csv", "y", covariates=["row_names", "score"])
    assert named.covariates == ["row_names", "score"]


def test_measurements_stored_as_text_are_pointed_out():
    table = {"weight": [f"{70 + 8 * x:.0f} kg" for x in X[:, 0]], "region": USEFUL["region"]}
    assert codes(mpi_impute.estimate(table, Y)).count("numbers_as_text") == 1
    assert "numbers_as_text" not in codes(mpi_impute.estimate(table, Y, categorical="weight"))


def test_a_named_column_is_never_an_identifier():
    result = mpi_impute.estimate(EXPORT, Y, covariates=["case", "score"], basis="linear")
    assert result.covariates == ["case", "score"]


def test_a_large_table_tells_identifiers_from_numbers_that_repeat_far_apart(monkeypatch):
    monkeypatch.setattr(identifiers, "_VALUES_COMPARED", 4_000)
    X, y, _, _ = simulated("linear", 80_000)
    rows = np.arange(len(y))
    frame = {"x": X[:, 0], "id": 3 * rows, "key": [f"k{row}" for row in rows]}
    result = mpi_impute.estimate(frame | {"person": 5 * (rows % 40_000)}, y, basis="linear")
    assert (result.covariates, list(left_out(result))) == (["x", "person"], ["id", "key"])


def test_limits_are_refusals_that_state_them():
    pairs = {"household": [f"h{row // 2}" for row in range(100_004)]}
    with pytest.raises(InputError, match=r"'household' has more levels than the limit of 50,000"):
        mpi_impute.estimate(pairs, np.resize(Y, 100_004), covariates=["household"], basis="linear")
    with pytest.raises(InputError, match="2,001 covariates are more than the limit of 2,000"):
        mpi_impute.estimate(np.zeros((10, 2_001)), Y[:10])
    with pytest.raises(InputError, match="terms is more than the limit of 4,000"):
        mpi_impute.estimate(X, Y, c=1e6)


@pytest.mark.parametrize(
    "values",
    [
        [f"Name {k}" for k in RANDOM.integers(2 * N, size=N)],
        [None if row % 3 else f"a remark, the {row % 2_000}th" for row in range(N)],
        np.arange(N) % (N - 9) * 1_001,
        2**60 + np.arange(N) % (N - 9),
    ],
    ids=["names", "remarks", "numbers", "long numbers"],
)
def test_names_and_identifiers_are_left_out_though_some_repeat(values):
    table = table_of({"x": X[:, 0], "caseId": values}, Y)
    assert names(table) == ["x"]
    assert "'caseId'" in said(table, "dropped_column")[0]


def test_measurements_that_never_repeat_are_kept():
    columns = {"population": RANDOM.choice(10**7, N, replace=False), "year": np.arange(N)}
    assert names(table_of(columns, Y)) == list(columns)


def test_thousands_of_levels_are_kept_and_only_the_rarest_pooled():
    school = np.r_[np.arange(15_000) // 5, 3_000 + np.arange(100)].astype(str)
    (category,) = table_of({"school": np.char.add("s", school)}, np.resize(Y, len(school))).inputs
    assert (len(category.labels), category.rows[category.pool]) == (3_001, 100)


def test_of_too_many_levels_to_count_the_common_ones_are_kept():
    city = [f"hamlet {row}" if row % 2 else f"city {row % 3}" for row in range(120_000)]
    table = table_of({"city": city}, np.resize(Y, len(city)))
    assert table.inputs[0].labels == ("city 0", "city 1", "city 2", "(rare levels)")
    counts = np.bincount(table.read_all().x[0].astype(int))
    assert counts.tolist() == table.inputs[0].rows.tolist() == [20_000] * 3 + [60_000]


def test_an_infinity_is_missing_unless_its_column_was_named():
    wild = np.arange(N) % 20 == 7
    columns = {"x": X[:, 0], "log": np.where(wild, -np.inf, X[:, 1])}
    table = table_of(columns, Y)
    twin = table_of(columns | {"log": np.where(wild, np.nan, X[:, 1])}, Y)
    np.testing.assert_array_equal(table.read_all().x, twin.read_all().x)
    assert "'log' has infinite values (150)" in said(table, "infinite_values")[0]
    with pytest.raises(InputError, match="row 8: column 'log' has an infinite value"):
        table_of(columns, Y, covariates=["x", "log"])


def test_a_column_that_one_file_lacks_is_used(tmp_path):
    EXPORT[["score", "salary", "y"]].to_csv(tmp_path / "a.csv", index=False)
    EXPORT[["score", "y"]].to_csv(tmp_path / "b.csv", index=False)
    result = mpi_impute.estimate_files(tmp_path, "y", basis="linear")
    assert result.covariates == ["score", "salary"]
    assert "absent_column" in [notice.code for notice in result.warnings]


def test_a_table_too_wide_for_its_rows_keeps_the_columns_that_matter():
    x = np.random.default_rng(0).normal(size=(60, 100))
    y = np.where(np.arange(60) % 3, x[:, 70] + 0.3 * x[:, 0], np.nan)
    result = mpi_impute.estimate(x, y)
    assert "too_many_columns" in codes(result)
    assert "x71" in result.covariates
    with pytest.raises(InputError, match="too few rows"):
        mpi_impute.estimate(x, y, covariates=range(100))


@pytest.mark.parametrize("drift", [0.0, 0.3])
def test_a_numbering_along_which_responses_thin_out_is_pointed_out(drift):
    lost = np.random.default_rng(0).random(N) < np.linspace(0.3, 0.3 + drift, N)
    table = table_of({"x": X[:, 0], "id": np.arange(N)}, np.where(lost, np.nan, X[:, 0]))
    assert ("depends on it" in said(table, "dropped_column")[0]) is bool(drift)


def test_ranks_agree_on_what_only_the_whole_table_shows(tmp_path):
    rows = np.arange(120_000)  # no third of it has too many levels
    city = [f"hamlet {row}" if row % 2 else f"city {row % 3}" for row in rows]
    table = pd.DataFrame({"id": rows, "city": city, "y": np.resize(Y, len(rows)) + rows % 3})
    table.to_parquet(tmp_path / "t.parquet")
    result = estimate_json(tmp_path / "t.parquet", "--response", "y", "--basis", "linear", ranks=3)
    alone = mpi_impute.estimate_files(tmp_path / "t.parquet", "y", basis="linear")
    assert result["covariates"] == alone.covariates == ["city"]
    assert result["estimate"] == pytest.approx(alone.estimate, rel=1e-10)


def test_a_category_of_very_many_levels_is_counted_and_an_identifier_is_not():
    rows = np.random.default_rng(2).permutation(208_000)
    table = {"shop": [f"s{row // 4}" for row in rows], "receipt": [f"r{row}" for row in rows]}
    result = mpi_impute.estimate(table, rows % 7)
    assert result.covariates == ["shop"]
    assert "name it in" not in left_out(result)["receipt"]
