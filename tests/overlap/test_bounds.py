"""Imputations and predictions keep to the response's possible values."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mpi_impute import InputError, estimate


def masked(make, rows=3_000):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, 2))
    y = make(X[:, 0] + 0.5 * X[:, 1], random)
    return X, np.where(random.random(rows) < expit(0.5 + 0.8 * X[:, 0]), y, np.nan)


def yes_or_no(index, random):
    return random.random(len(index)) < expit(3 * index)


def spending(index, random):
    return np.exp(1.2 * index + 0.7 * random.standard_normal(len(index)))


def rating(index, random):
    return np.clip(np.rint(4 - 2 * index + random.standard_normal(len(index))), 1, 5)


@pytest.mark.parametrize("method", ["sdi", "sieve", "kdi", "kernel"])
@pytest.mark.parametrize(
    ("make", "given", "low", "high"),
    [(yes_or_no, None, 0, 1), (spending, None, 0, np.inf), (rating, (1, 5), 1, 5)],
)
def test_imputations_are_possible_and_average_to_the_estimate(
    tmp_path, method, make, given, low, high
):
    X, y = masked(make)
    result = estimate(X, y, method=method, bounds=given, imputed=tmp_path / "out.csv")
    completed = pd.read_csv(tmp_path / "out.csv")["y"]
    assert completed.between(low, high).all()
    assert completed.mean() == pytest.approx(result.estimate, rel=1e-9)
    free = estimate(X, y, method=method, bounds=(-np.inf, np.inf), imputed=tmp_path / "free.csv")
    assert not pd.read_csv(tmp_path / "free.csv")["y"].between(low, high).all()
    assert result.estimate == pytest.approx(free.estimate, rel=1e-9)


@pytest.mark.parametrize("rows", [3_000, 60_000])
def test_predictions_are_the_imputations_under_sampling_weights(rows):
    X, y = masked(yes_or_no, rows)
    weights = np.exp(0.5 * X[:, 1])
    table = {**{f"c{j}": column for j, column in enumerate(X.T)}, "w": weights}
    result = estimate(table, y, weights="w")
    completed = np.where(np.isnan(y), result.predict(table), y)
    assert np.average(completed, weights=weights) == pytest.approx(result.estimate, rel=1e-9)
    far = result.predict({name: 50 * column for name, column in table.items()})
    assert 0 <= far.min() < 0.05
    assert 0.95 < far.max() <= 1


@pytest.mark.parametrize("method", ["sdi", "kdi"])
def test_a_rare_outcome_never_gets_fewer_cases_than_were_seen(method):
    x, random = np.linspace(0, 1, 400), np.random.default_rng(0)
    y = np.where(random.random(400) < np.where(x > 0.5, 1.0, 0.3), 0.0, np.nan)
    y[-3:] = 1.0
    assert estimate(x[:, None], y, basis="linear").estimate < 3 / 400
    assert estimate(x[:, None], y, method=method).estimate >= 3 / 400 - 1e-12


def test_a_fixed_basis_is_not_bounded():
    X, y = masked(yes_or_no)
    assert estimate(X, y, basis="linear").predict(X).min() < 0


def test_an_observed_response_outside_the_bounds_is_refused():
    X, y = masked(rating)
    with pytest.raises(InputError, match=r"'y' runs from 1 to 5, outside .*bounds"):
        estimate(X, y, bounds=(1, 4))
