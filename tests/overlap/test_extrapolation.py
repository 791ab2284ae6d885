"""Rows that no observed row is like: thin regions, and single wild rows."""

import numpy as np
import pytest
from scipy.special import expit

from mpi_impute import estimate, load
from support import codes, estimate_json, simulated, write_xy


def thin_tail(curve, seed, rows=4_000, noise=0.5):
    """A fifth of the rows, at one end of an index, have under a 2% chance of being observed."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, 6))
    index = (X[:, 0] + X[:, 1]) / np.sqrt(2)
    mean = curve(index) + 0.5 * X[:, 2]
    seen = random.random(rows) < expit(-4.5 * index)
    return X, np.where(seen, mean + noise * random.standard_normal(rows), np.nan), mean.mean()


def misses(curve, **keywords):
    tables = [thin_tail(curve, seed) for seed in range(3)]
    results = [(estimate(X, y, **keywords), truth) for X, y, truth in tables]
    return [(r.estimate - truth, r.ci[0] <= truth <= r.ci[1]) for r, truth in results]


def rmse(pairs):
    return np.sqrt(np.mean([error**2 for error, _ in pairs]))


def test_a_trend_is_followed_into_a_thin_tail():
    # Staying flat from the edge of the data on would be about 0.2 off.
    assert rmse(misses(lambda index: index)) < 0.04


def test_a_curve_that_turns_back_is_not_followed_and_the_interval_allows_for_it():
    pairs = misses(lambda index: np.sin(1.6 * index))
    assert rmse(pairs) < 0.08  # the sieve's own fit is about 0.2 off
    assert all(covers for _, covers in pairs)


@pytest.mark.parametrize("seed", [4, 7, 13])
def test_a_slanting_region_with_no_response_does_not_throw_the_mean(seed):
    # The terms that trace its border rest on a few rows, and the bare sieve is 0.8 to 5.7 off.
    random = np.random.default_rng(seed)
    X = random.standard_normal((4_000, 6))
    index = (X[:, 0] + X[:, 1]) / np.sqrt(2)
    mean = index + 0.5 * X[:, 2]
    y = mean + 0.5 * random.standard_normal(4_000)
    y[random.random(4_000) >= 0.7 * (index <= 1.1)] = np.nan
    assert estimate(X, y).estimate == pytest.approx(mean.mean(), abs=0.05)


def test_the_interval_widens_with_what_the_data_cannot_say():
    X, y, _ = thin_tail(lambda index: index, 0)
    linear, adaptive = estimate(X, y, basis="linear"), estimate(X, y)
    assert linear.diagnostics.extrapolation_error == 0
    assert adaptive.std_error > adaptive.diagnostics.extrapolation_error > linear.std_error


def test_an_exact_relation_is_kept_beyond_the_data():
    X, y, truth = thin_tail(lambda index: index, 1, noise=0.0)
    assert estimate(X, y).estimate == pytest.approx(truth, abs=1e-4)


def test_a_level_that_is_never_observed_widens_the_interval():
    random = np.random.default_rng(0)
    region, x = random.integers(0, 8, 3_000), random.standard_normal(3_000)
    y = np.where((region < 7) & (random.random(3_000) < 0.8), region + x, np.nan)
    noisy = y + random.standard_normal(3_000)
    result = estimate({"region": np.array(list("abcdefgh"))[region], "x": x}, noisy)
    assert result.ci[0] < (region + x).mean() < result.ci[1]


@pytest.mark.parametrize("rows", [4_000, 60_000])
def test_extrapolated_imputations_average_to_the_estimate(rows):
    X, y, _ = thin_tail(np.exp, 2, rows)
    y = np.abs(y)
    result = estimate(X, y)
    assert result.diagnostics.extrapolation_error > 0
    completed = np.where(np.isnan(y), result.predict(X), y)
    assert completed.min() >= 0
    assert completed.mean() == pytest.approx(result.estimate, abs=1e-9)


def test_extrapolation_does_not_depend_on_the_ranks(tmp_path):
    X, y, _ = thin_tail(np.exp, 3, 30_000)
    X[np.flatnonzero(np.isnan(y))[-1], 2] = 1e7
    path = write_xy(tmp_path / "thin.h5", X, np.abs(y))
    one, two = (estimate_json(path, "--response", "y", ranks=ranks) for ranks in (None, 2))
    assert one["diagnostics"]["extrapolation_error"] > 0
    # Taking the wild row's fit back out of the sums magnifies their rounding by its size.
    assert two["estimate"] == pytest.approx(one["estimate"], abs=1e-4 * one["std_error"])
    assert two["std_error"] == pytest.approx(one["std_error"], rel=1e-4)


@pytest.mark.parametrize("design", ["polynomial-propensity", "kang-schafer"])
def test_small_chances_with_many_observed_rows_are_left_to_the_sieve(design):
    X, y, *_ = simulated(design, 20_000)
    assert estimate(X, y).diagnostics.extrapolation_error == 0


@pytest.mark.parametrize("rows", [2_000, 100_000])
def test_a_wild_row_sways_neither_the_mean_nor_its_error(rows):
    random = np.random.default_rng(4)
    X = random.standard_normal((rows, 2))
    y = X.sum(axis=1) + random.standard_normal(rows)
    y[random.random(rows) < expit(X[:, 0] - 1)] = np.nan
    y[41] = np.nan
    clean = estimate(X, y)
    X[41, 1] = 999_999
    wild = estimate(X, y)
    assert "wild_imputation" in codes(wild)
    assert abs(wild.estimate - clean.estimate) < 0.3 * clean.std_error
    assert wild.std_error == pytest.approx(clean.std_error, rel=0.05)
    assert "wild_imputation" in codes(estimate(X, y, basis="linear"))


def test_a_wild_row_is_named_by_its_own_value_and_not_by_a_fill():
    random = np.random.default_rng(5)
    a, noise, other = random.standard_normal((3, 2_000))
    b = a + 0.1 * noise
    y = np.where(random.random(2_000) < 0.7, a + b + other, np.nan)
    b[::10] = y[40] = np.nan
    a[40] = 99_999
    messages = {w.code: w.message for w in estimate({"a": a, "b": b}, y).warnings}
    assert messages["wild_imputation"].startswith("Row 41, where 'a' is 99999,")


def test_a_saved_model_keeps_its_guards(tmp_path):
    X, y, _ = thin_tail(np.sin, 0, 1_500)
    result = estimate(X, y, bounds=(-6, 6))
    assert result.diagnostics.extrapolation_error > 0
    result.save(tmp_path / "model.h5")
    np.testing.assert_array_equal(load(tmp_path / "model.h5").predict(9 * X), result.predict(9 * X))
