"""`mpi_impute.sklearn.Imputer`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from mpi_impute import InputError
from mpi_impute.sklearn import Imputer

RANDOM = np.random.default_rng(5)
A, NOISE = RANDOM.normal(size=(2, 600))
WHOLE = pd.DataFrame({"a": A, "b": A**2 + NOISE / 4, "y": 3 * A - NOISE}, index=range(600, 0, -1))
TABLE = WHOLE.assign(**{c: WHOLE[c].mask(RANDOM.random(600) < 0.25) for c in ("b", "y")})


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    estimator_checks.check_estimator(Imputer())
    for check in (
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_set_output_transform_polars,
    ):
        check("Imputer", Imputer())


def test_missing_values_are_imputed_from_the_other_columns_and_nothing_else_changes():
    completed = Imputer().set_output(transform="pandas").fit_transform(TABLE)
    pd.testing.assert_frame_equal(completed.mask(TABLE.isna()), TABLE)
    errors = (completed - WHOLE)[TABLE.isna()]
    assert (errors[["b", "y"]].std() < 0.4 * WHOLE[["b", "y"]].std()).all()
    np.testing.assert_array_equal(Imputer().fit_transform(TABLE.to_numpy()), completed)


def test_columns_chooses_what_is_imputed():
    for columns in ["b"], [1], "b":
        missing = np.isnan(Imputer(columns).fit_transform(TABLE))
        assert missing.any(axis=0).tolist() == [False, False, True]
    with pytest.raises(InputError, match="'c' is no name"):
        Imputer(["c"]).fit(TABLE)


def test_a_draw_keeps_the_spread_that_a_mean_loses():
    table = np.column_stack([A, np.where(TABLE.b.isna(), np.nan, NOISE)])
    means, draws = (Imputer(draw=d).fit_transform(table)[TABLE.b.isna(), 1] for d in (False, True))
    assert means.std() < 0.3 and draws.std() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:.*unseen_values")
def test_a_column_without_a_model_gets_a_linear_prediction():
    table = WHOLE.assign(twin=A + NOISE / 10, side=np.where(A > 0, "up", "down"))
    new = table.assign(a=np.nan, side=None)
    new.loc[:300, "twin"] = np.nan
    completed = Imputer().fit(table).transform(new)
    assert (completed.a - A).std() < 0.35 and (completed.side == table.side).mean() > 0.85
    assert completed.side.dtype == table.side.dtype
    with pytest.warns(UserWarning, match="'a' has no model to draw from; name it in columns="):
        Imputer(draw=True).fit(WHOLE).transform(WHOLE.assign(a=np.nan))
    with pytest.warns(UserWarning, match="'x1' gets only a linear prediction"):
        assert 2 < Imputer().fit_transform([[1, 2], [2, np.nan], [5, 4]])[1, 1] < 3


def typed_frame():
    rows = np.arange(600)
    size = np.digitize(A + NOISE / 4, [-0.5, 0.5])
    columns = {
        "size": pd.Categorical.from_codes(size, ["small", "medium", "large"], ordered=True),
        "grade": pd.Categorical(10 * size + 10),
        "zone": np.array(["01", "02", "NA"])[size],
        "count": pd.array(np.rint(5 + 2 * A), "Int16"),
        "flag": pd.array(A > 0, "boolean"),
        "dose": A.astype("f4"),
    }
    frame = pd.DataFrame(columns)
    frame = frame.assign(**{c: frame[c].mask(rows % 11 == k) for k, c in enumerate(frame)})
    return frame.assign(a=A + NOISE / 2, key=2**62 + rows)


def test_types_and_values_are_kept_in_any_batch():
    table = typed_frame()
    imputer = Imputer().fit(table)
    completed = imputer.transform(table)
    pd.testing.assert_frame_equal(completed.mask(table.isna()), table)
    assert not completed.isna().any(axis=None) and set(completed.zone) == {"01", "02", "NA"}
    for rows in slice(None, None, -1), slice(2, 3), slice(7, 10):
        pd.testing.assert_frame_equal(imputer.transform(table[rows]), completed[rows])


def test_a_polars_frame_keeps_its_types():
    table = pl.from_pandas(typed_frame().drop(columns="grade"))
    table = table.with_columns(pl.col("size").cast(pl.Enum(["small", "medium", "large"])))
    completed = Imputer(draw=True).fit_transform(table)
    assert completed.schema == table.schema and completed["key"].equals(table["key"])
    assert completed.null_count().sum_horizontal().item() == 0


def test_a_frame_of_numbers_keeps_its_digits_if_a_frame_is_asked_for():
    table = TABLE.assign(key=2**62 + np.arange(600), job=np.arange(600) % 3)
    imputer = Imputer(categorical=table.columns[-1:]).set_output(transform="pandas")
    assert imputer.fit_transform(table).key.equals(table.key)


def test_it_works_in_a_pipeline():
    pipeline = make_pipeline(Imputer(), LinearRegression())
    assert cross_val_score(pipeline, TABLE, WHOLE.b + WHOLE.y, cv=2).min() > 0.9


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_levels_are_imputed_with_levels(library):
    sign, code = pd.Series(np.where(A > 0, "yes", "no")), pd.Series(np.where(A > 1, 7.0, 2.0))
    missing = np.arange(600) % 4 == 0
    table = pd.DataFrame(
        {"a": A, "sign": sign.mask(missing), "code": code.mask(np.roll(missing, 1))}
    )
    imputer = Imputer(categorical=["code"]).set_output(transform=library)
    completed = imputer.fit_transform(table if library == "pandas" else pl.from_pandas(table))
    assert set(completed["code"]) == {2, 7} and list(completed["a"]) == list(A)
    assert np.mean(np.array(completed["sign"]) == sign) > 0.97


def test_dates_and_identifiers_keep_their_missing_values():
    extra = {"day": pd.date_range("2020", periods=600), "name": [f"p{k}" for k in range(600)]}
    table = TABLE.assign(**extra).mask(TABLE.b.isna(), axis=0)
    with pytest.warns(UserWarning, match="keeps its missing values"):
        completed = Imputer(["day", "name"]).fit_transform(table)
    pd.testing.assert_frame_equal(completed, table)
