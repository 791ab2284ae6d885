"""Multiple imputations have the distribution that the missing values had."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import mpi_impute
from mpi_impute import InputError
from support import codes

N = 6_000
RANDOM = np.random.default_rng(17)
X = RANDOM.normal(size=(N, 3))
NOISE, CHANCE = RANDOM.normal(size=N), RANDOM.random(N)
INDEX = X[:, 0] + X[:, 1] / 2
GAPS = RANDOM.random(N) > 0.25 + 0.6 * expit(-X[:, 0])
RESPONSES = {
    "normal": INDEX + NOISE,
    "nearly exact": INDEX + NOISE / 50,
    "far from 0": 1e9 + INDEX + NOISE,
    "skewed": np.exp(0.4 * INDEX + 0.6 * NOISE),
    "0 or 1": 1.0 * (expit(INDEX) > CHANCE),
    "count": stats.poisson.ppf(CHANCE, np.exp(2 + INDEX / 2)),
    "tens": 10 * np.round(5 * (INDEX + NOISE)) + 5,
    "uneven scale": np.array([0, 10, 25, 99.9])[np.digitize(INDEX + NOISE, [-1, 0, 1.5])],
    "logs of counts": np.log1p(stats.poisson.ppf(CHANCE, np.exp(3 + INDEX / 3))),
    "none, or cents": np.where(expit(INDEX) > CHANCE, np.round(500 + np.exp(5 + NOISE / 2), 2), 0),
}


def drawn(whole, draws=10, rows=slice(None), **keywords):
    y = np.where(GAPS, np.nan, whole)[rows]
    return mpi_impute.estimate(X[rows], y, **keywords).impute(X[rows], y, draws=draws)


@pytest.mark.parametrize("kind", RESPONSES)
def test_draws_look_like_the_hidden_values(kind):
    whole = RESPONSES[kind]
    values, hidden, seen = drawn(whole), whole[GAPS], whole[~GAPS]
    assert (values[~GAPS] == seen[:, None]).all()
    values = values[GAPS]
    assert stats.ks_2samp(values.ravel(), hidden).statistic < 0.035
    assert stats.ks_2samp(seen, hidden).statistic > 0.07
    assert values.std() == pytest.approx(hidden.std(), rel=0.12 if kind == "skewed" else 0.06)
    assert seen.min() <= values.min() and values.max() <= seen.max()
    possible = {
        "0 or 1": np.isin(values, [0, 1]),
        "count": values % 1 == 0,
        "tens": values % 10 == 5,
        "uneven scale": np.isin(values, [0, 10, 25, 99.9]),
        "logs of counts": np.isin(values, seen),
        "none, or cents": (values == 0) | ((values > 500) & (values == values.round(2))),
    }
    assert np.all(possible.get(kind, True))


def test_a_small_noise_stays_small():
    errors = (drawn(RESPONSES["nearly exact"]) - INDEX[:, None])[GAPS]
    assert np.median(np.abs(errors)) == pytest.approx(np.median(np.abs(NOISE)) / 50, rel=0.15)


def test_a_scale_that_the_covariates_give_away_is_drawn_right():
    x = np.clip(np.rint(3 * X[:300, 0]), -6, 6)
    y = np.where(GAPS[:300], np.nan, 2 * x)
    values = mpi_impute.estimate(x, y, basis="linear").impute(x, y, draws=5)
    assert np.mean(values[GAPS[:300]] == 2 * x[GAPS[:300], None]) > 0.9


@pytest.mark.parametrize(
    "spread",
    [0.3 + np.abs(X[:, 2]), np.where(X[:, 2] > 1, 3.0, 1.0), np.exp(INDEX / 3)],
    ids=["both ways", "a step", "with the mean"],
)
def test_the_spread_follows_the_covariates(spread):
    noise = drawn(INDEX + spread * NOISE) - INDEX[:, None]
    for part in spread <= np.quantile(spread, 0.25), spread >= np.quantile(spread, 0.85):
        expected = np.sqrt(np.mean(spread[part & GAPS] ** 2))
        assert noise[part & GAPS].std() == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("cluster_sd", [0, 1])
def test_the_draws_vary_as_much_as_the_fit_is_uncertain(cluster_sd):
    """The twin is the sandwich variance of a least-squares prediction."""
    school = np.arange(N) % 100
    y = INDEX + NOISE + cluster_sd * np.random.default_rng(1).normal(size=100)[school]
    values = drawn(y, 600, basis="linear", **({"cluster": school} if cluster_sd else {}))[GAPS]
    design = np.column_stack([np.ones(N), X])
    seen = design[~GAPS]
    residuals = y[~GAPS] - seen @ np.linalg.lstsq(seen, y[~GAPS])[0]
    pulls = residuals * (seen @ np.linalg.solve(seen.T @ seen, design[GAPS].mean(axis=0)))
    of_fit = (np.bincount(school[~GAPS], pulls) if cluster_sd else pulls) ** 2
    of_noise = residuals.var() / GAPS.sum()
    assert values.mean(axis=0).var() == pytest.approx(of_fit.sum() + of_noise, rel=0.3)


def test_a_fit_is_as_certain_as_all_the_rows_make_it_and_not_just_the_donors():
    random = np.random.default_rng(2)
    x, y = random.normal(size=(2, 120_000))
    y[10_000:110_000:2] = np.nan
    missing, result = np.isnan(y), mpi_impute.estimate(x, y, basis="linear")
    means = result.impute(x[missing], y[missing], draws=100).mean(axis=0)
    assert means.var() == pytest.approx(1 / 50_000 + 1 / 70_000, rel=0.4)


def test_weights_decide_what_the_noise_looks_like():
    is_heavy = CHANCE < 0.2
    weights, y = np.where(is_heavy, 16.0, 1.0), INDEX + np.where(is_heavy, 3, 1) * NOISE
    noise = (
        drawn(y, weights=weights, covariates=[f"x{j + 1}" for j in range(X.shape[1])])
        - INDEX[:, None]
    )[GAPS]
    assert noise.var() == pytest.approx(0.8 * 9 + 0.2, rel=0.2)


def test_a_draw_depends_on_the_seed_and_its_row_alone():
    y = np.where(GAPS, np.nan, RESPONSES["count"])
    result = mpi_impute.estimate(X, y, basis="linear")
    values = result.impute(X, y, draws=4)
    np.testing.assert_array_equal(result.impute(X[:99], y[:99], draws=2), values[:99, :2])
    all_hidden = result.impute(X, np.full(N, np.nan), draws=4)
    np.testing.assert_array_equal(all_hidden[GAPS], values[GAPS])
    other = drawn(RESPONSES["count"], 4, basis="linear", seed=1)
    assert (other != values)[GAPS].mean() > 0.7


@pytest.mark.parametrize("whole", [np.full(N, 7.5), 2 * X[:, 0], RESPONSES["0 or 1"]])
def test_a_tiny_table_or_one_without_noise_still_gets_draws(whole):
    values = drawn(whole, rows=slice(30))
    assert whole[:30].min() <= values.min() and values.max() <= whole[:30].max()


def test_draws_that_cannot_follow_the_fit_say_so(tmp_path):
    y, keywords = INDEX + NOISE, {"basis": "linear", "draws": 2}
    beyond = np.where(GAPS, np.nan, np.minimum(INDEX, 0))
    held = mpi_impute.estimate(X, beyond, imputed=tmp_path / "a.h5", **keywords)
    free = mpi_impute.estimate(X, np.where(GAPS, np.nan, y), imputed=tmp_path / "b.h5", **keywords)
    assert "draws_held_in_range" in set(codes(held)) - set(codes(free))


@pytest.mark.parametrize("draws", [-1, 2.5, True, "3", 1_001])
def test_the_number_of_draws_is_checked(draws):
    with pytest.raises(InputError, match="whole number from 0 to 1,000"):
        drawn(INDEX, draws, rows=slice(99), basis="linear")


def test_draws_carry_the_error_of_extrapolation_as_far_as_the_range_allows():
    y = np.where((X[:, 0] > 1.2) | (CHANCE < 0.3), np.nan, 2 * np.sin(1.5 * X[:, 0]) + NOISE)
    result = mpi_impute.estimate(X, y)
    values = result.impute(X, y, draws=100)
    by_rubin = np.sqrt(values.var(axis=0).mean() / N + values.mean(axis=0).var())
    of_sampling = np.sqrt(result.std_error**2 - result.diagnostics.extrapolation_error**2)
    assert 2 * of_sampling < by_rubin < 1.25 * result.std_error
