"""Missing covariates are imputed from the rest of the row, with an indicator where one helps."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from impute_kernels.conditional import fill_expected
from mpi_impute import estimate
from mpi_impute.encoding import plan as planning
from mpi_impute.table import raw_rows as raw
from support import codes, estimate_json
from tables_support import names, said, table_of


def visits(rows=4_000, seed=0):
    """A panel in which a low reading makes people drop out; and the last visit, unblanked."""
    random = np.random.default_rng(seed)
    readings = np.cumsum(random.normal(size=(rows, 4)), axis=1)
    stays = np.cumprod(random.random((rows, 3)) < expit(2 + 0.6 * readings[:, :3]), axis=1) > 0
    seen = np.c_[np.ones(rows, bool), stays]
    table = pd.DataFrame(np.where(seen, readings, np.nan), columns=["v1", "v2", "v3", "y"])
    return table, table.pop("y").to_numpy(), readings[:, 3]


def test_the_kernel_gives_the_textbook_conditional_mean_and_covariance():
    random = np.random.default_rng(0)
    covariance, z = np.cov(random.normal(size=(6, 12))), random.normal(size=(40, 6))
    missing = random.random(z.shape) < np.linspace(0, 1, 40)[:, None]
    completed, spread, expected = np.where(missing, np.nan, z), np.zeros((6, 6)), np.zeros((6, 6))
    fill_expected(completed, np.linalg.inv(covariance), spread)
    for row, got, absent in zip(z, completed, missing, strict=True):
        across = covariance[absent][:, ~absent]
        slopes = across @ np.linalg.inv(covariance[~absent][:, ~absent])
        np.testing.assert_allclose(got[absent], slopes @ row[~absent], atol=1e-10)
        expected[np.ix_(absent, absent)] += covariance[absent][:, absent] - slopes @ across.T
    np.testing.assert_allclose(spread, expected, atol=1e-9)


def test_dropouts_get_a_sound_answer_and_one_warning_that_names_the_columns():
    table, y, whole = visits(12_000)
    result = estimate(table, y)
    assert abs(result.estimate - whole.mean()) < 2 * result.std_error
    assert abs(np.nanmean(y) - whole.mean()) > 10 * result.std_error
    assert codes(result) == ["missing_together"]
    assert "'v2', 'v3'" in result.warnings[0].message


def test_stray_missing_values_get_an_indicator_and_get_their_conditional_mean():
    random = np.random.default_rng(0)
    a, noise, absent, lost = random.normal(size=(4, 3_000))
    absent = absent + a > 1.5  # the recorded values are no fair sample
    columns = {"a": a, "b": np.where(absent, np.nan, 2 * a + noise)}
    y = np.where(lost > 0.5, np.nan, a)
    table = table_of(columns, y)
    block = table.read_all()
    assert names(table) == ["a", "b", "b (missing)"]
    np.testing.assert_allclose(block.x[1, absent], 2 * a[absent], atol=0.25)
    np.testing.assert_array_equal(block.imputed, [0 * absent, absent, 0 * absent])
    fixed = table_of(columns, y, basis="linear").read_all()
    np.testing.assert_allclose(fixed.x[1, absent], np.nanmean(columns["b"]), atol=1e-6)


def test_imputations_that_no_observed_row_has_look_like_real_values_and_keep_the_mean():
    random = np.random.default_rng(0)
    a = random.normal(size=20_000)
    score = np.clip(np.rint(3 + a + random.normal(size=len(a))), 1, 5)
    grade = np.array(["low", "mid", "top"])[np.digitize(a + random.normal(size=len(a)), [-1, 1])]
    absent = random.random(len(a)) < 0.4 * expit(2 * a)
    y = np.where(absent | (random.random(len(a)) < 0.2), np.nan, a)
    columns = {
        "a": a,
        "score": np.where(absent, np.nan, score),
        "grade": np.where(absent, None, grade),
    }
    table = table_of(columns, y, covariates=list(columns))
    assert (names(table), table.inputs[2].labels) == (list(columns), ("low", "mid", "top"))
    _, scores, grades = table.read_all().x[:, absent]
    assert set(scores) == {1, 2, 3, 4, 5}
    assert scores.mean() == pytest.approx(score[absent].mean(), abs=0.06)
    assert np.mean(grades == 2) == pytest.approx(np.mean(grade[absent] == "top"), abs=0.04)


@pytest.mark.parametrize("basis", [None, "linear"])
def test_a_column_that_is_missing_wherever_the_response_is_changes_nothing(basis):
    table, y, _ = visits()
    result = estimate({"v1": table.v1, "log": np.log(y + 20)}, y, basis=basis)
    assert result.estimate == estimate(table[["v1"]], y, basis=basis).estimate
    assert "'log'" in said(result, "missing_together")[0]


def test_a_column_that_only_missing_rows_have_is_left_out():
    table, y, _ = visits()
    excuse = np.where(np.isnan(y), np.resize(["ill", "away"], len(y)), None)
    made = table_of({"v1": table.v1, "excuse": excuse}, y)
    assert names(made) == ["v1"]
    assert "'excuse'" in said(made, "missing_together")[0]


@pytest.mark.parametrize(("effect", "has_indicator"), [(0, False), (1, True)])
def test_a_costly_indicator_is_kept_if_the_observed_rows_show_that_it_matters(
    effect, has_indicator
):
    random = np.random.default_rng(0)
    a, b, noise = random.normal(size=(3, 4_000))
    absent = random.random(len(a)) < 0.25
    lost = random.random(len(a)) < np.where(absent, 0.9, 0.2)
    y = np.where(lost, np.nan, a + b + effect * absent + noise)
    table = table_of({"a": a, "b": np.where(absent, np.nan, b)}, y)
    assert ("b (missing)" in names(table)) is has_indicator
    assert said(table, "missing_together")


def test_imputations_are_the_same_to_the_last_bit_however_the_rows_are_cut(monkeypatch):
    monkeypatch.setattr(planning, "_SAMPLE_ROWS", 1_000)
    table, y, _ = visits()
    table["sign"] = np.sign(table.v3).map({-1: "down", 1: "up"})
    whole = table_of(table, y, covariates=list(table)).read_all().x
    monkeypatch.setattr(raw, "_MAX_CHUNK_ROWS", 37)
    np.testing.assert_array_equal(table_of(table, y, covariates=list(table)).read_all().x, whole)


def test_three_ranks_give_the_answer_of_one(tmp_path):
    table, y, _ = visits()
    table.assign(y=y).to_parquet(tmp_path / "t.parquet")
    result = estimate_json(tmp_path / "t.parquet", "--response", "y", ranks=3)
    assert result["estimate"] == pytest.approx(estimate(table, y).estimate, abs=1e-9)


def test_a_column_that_adds_nothing_to_the_others_is_not_imputed_unless_named():
    table, y, _ = visits()
    columns = {"v1": table.v1, "v3": table.v3, "inches": (table.v1 / 2.54).mask(table.v3.isna())}
    assert names(table_of(columns, y)) == ["v1", "v3"]
    assert names(table_of(columns, y, covariates=list(columns))) == list(columns)
