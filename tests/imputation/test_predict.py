"""`result.predict`."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mpi_impute
from analyst_support import survey_frame
from mpi_impute import InputError

NAMES = ["a", "b", "kind"]


@pytest.fixture(scope="module")
def frame():
    return survey_frame(2_000)


@pytest.fixture(scope="module")
def result(frame):
    return mpi_impute.estimate(frame[NAMES], frame.y)


def test_a_linear_basis_predicts_as_least_squares_does(frame):
    X, seen = frame[["a", "b"]].to_numpy(), frame.y.notna()
    beta = np.linalg.lstsq(np.c_[np.ones(seen.sum()), X[seen]], frame.y[seen])[0]
    fitted = mpi_impute.estimate(X, frame.y.to_numpy(), basis="linear")
    new = np.random.default_rng(0).normal(size=(40_000, 2))
    expected = beta[0] + new @ beta[1:]
    np.testing.assert_allclose(fitted.predict(new), expected, atol=1e-6)
    for form in new[:3].tolist(), pd.DataFrame(new[:3]), {"x2": new[:3, 1], "x1": new[:3, 0]}:
        np.testing.assert_allclose(fitted.predict(form), expected[:3], atol=1e-6)


def test_predictions_are_the_imputations(frame, result):
    completed = np.where(frame.y.isna(), result.predict(frame), frame.y)
    assert completed.mean() == pytest.approx(result.estimate, rel=1e-12)


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: rows[["kind", "w", "b", "a"]],
        lambda rows: rows[NAMES].to_numpy(),
        lambda rows: rows[NAMES].to_records(index=False),
        lambda rows: rows.to_dict("list"),
        lambda rows: rows.assign(kind=pd.Categorical(rows.kind.str.upper())),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_every_form_of_table(frame, result, form):
    rows = frame[frame.kind != "p"].head(5)
    np.testing.assert_allclose(result.predict(form(rows)), result.predict(frame)[rows.index])


def test_an_array_may_keep_or_drop_the_columns_that_the_fit_left_out(frame):
    X = np.c_[np.arange(len(frame)), frame.a, np.ones(len(frame)), frame.b]
    fitted = mpi_impute.estimate(X, frame.y, covariates=[3, 2, 1])
    by_name = fitted.predict({"x2": frame.a, "x4": frame.b})
    for columns in [0, 1, 2, 3], [1, 2, 3], [1, 3]:
        np.testing.assert_array_equal(fitted.predict(X[:, columns]), by_name)


def test_groups_given_as_an_array_come_last(frame):
    X, group = frame[["a", "b"]].to_numpy(), frame.school.to_numpy() % 3
    fitted = mpi_impute.estimate(X, frame.y, by=group)
    completed = np.where(frame.y.isna(), fitted.predict(np.c_[X, group]), frame.y)
    assert completed.mean() == pytest.approx(fitted.estimate)
    with pytest.raises(InputError, match=r"needs 3 columns \(x1, x2, by\), not 2"):
        fitted.predict(X)


def test_missing_values_and_codes_for_missing_are_read_as_in_the_fit(tmp_path, frame):
    coded = frame[[*NAMES, "y"]].assign(a=frame.a.mask(frame.index % 9 == 0, -999))
    coded.to_csv(tmp_path / "t.csv", index=False)
    fitted = mpi_impute.estimate_files(tmp_path / "t.csv", "y", missing="a=-999")
    predicted = fitted.predict(coded)
    np.testing.assert_array_equal(predicted, fitted.predict(coded.replace(-999, np.nan)))
    assert np.where(frame.y.isna(), predicted, frame.y).mean() == pytest.approx(fitted.estimate)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows.assign(a=[0, np.inf]), "row 2: column 'a' has an infinite"),
        (lambda rows: rows.assign(a=["big", "small"]), "column 'a' .*'big'"),
        (lambda rows: rows.drop(columns="b"), "'b'"),
        (lambda rows: rows[["a", "b"]].to_numpy(), r"needs 3 columns \(a, b, kind\), not 2"),
    ],
)
def test_what_the_fit_cannot_speak_for_is_refused(frame, result, change, cause):
    with pytest.raises(InputError, match=cause):
        result.predict(change(frame.head(2)))


def test_a_result_still_predicts_after_pickling(frame, result):
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(result)).predict(frame), result.predict(frame)
    )


def test_kernel_methods_refuse(frame):
    with pytest.raises(InputError, match="sdi and sieve"):
        mpi_impute.estimate(frame[NAMES], frame.y, method="kdi").predict(frame)
