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


def test_a_column_without_a_model_gets_its_mean():
    with pytest.warns(UserWarning, match="unseen_values"):
        completed = Imputer().fit(TABLE).transform(TABLE.assign(a=np.nan))
    assert completed[:, 0] == pytest.approx(A.mean())
    with pytest.warns(UserWarning, match=r"'x1' is filled with 3\.0 alone"):
        assert Imputer().fit_transform([[1, 2], [2, np.nan], [5, 4]])[1, 1] == 3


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
    with pytest.warns(UserWarning, match="keeps its gaps"):
        completed = Imputer(["day", "name"]).fit_transform(table)
    pd.testing.assert_frame_equal(completed, table)
