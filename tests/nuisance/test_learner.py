"""The bias test and the learner: when they act, what they say, and that all works with them."""

import re

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.tables.awkward import awkward, blanked
from benchmarks.tables.families import family, unblanked
from mpi_impute import estimate, load
from mpi_impute.nuisance import wide_ridge
from support import codes, estimate_json, simulated, write_xy

ROWS = 30_000


class Hard:
    """A map of many towns, which no short list of terms can follow."""

    def __init__(self):
        random, columns, self.mean, self.chance, self.complete = unblanked("map", ROWS)
        table = blanked(random, columns[:4], self.mean, self.chance, self.complete)
        self.X, self.y, self.efficient, self.se, _ = table
        self.result = estimate(self.X, self.y, threads=1)

    def scores(self, of_complete, its_mean):
        return its_mean + ~np.isnan(self.y) * (of_complete - its_mean) / self.chance


@pytest.fixture(scope="module")
def hard():
    return Hard()


def sampling_error(result):
    return np.sqrt(result.std_error**2 - result.diagnostics.bias_error**2)


def learnt(result):
    return [term for term in result.tuning.terms if "learnt" in term]


@pytest.mark.parametrize(("design", "rows"), [("linear", 5_000), ("nonlinear", 150_000)])
def test_the_bias_test_is_quiet_on_an_easy_table(design, rows):
    result = estimate(*simulated(design, rows)[:2])
    assert result.diagnostics.residual_bias == result.diagnostics.bias_error == 0
    assert not learnt(result)
    assert not codes(result)


def test_the_learner_takes_off_the_bias_that_the_test_sees(hard, monkeypatch):
    monkeypatch.setattr("mpi_impute.nuisance.fit.learn", lambda *arguments: None)
    searched = estimate(hard.X, hard.y)
    assert not learnt(searched)
    assert codes(searched) == ["basis_limit"]
    assert searched.diagnostics.residual_bias > 0.3
    assert searched.estimate - hard.efficient > 2 * hard.se
    assert abs(hard.result.estimate - hard.efficient) < hard.se
    assert 0.97 < sampling_error(hard.result) / hard.se < 1.15


def test_the_bias_test_is_quiet_where_the_search_saw_every_observed_row():
    X, y, *_ = awkward("seldom-observed", 200_000, seed=2)
    result = estimate(X, y)
    assert abs(result.diagnostics.residual_bias) < 0.4
    assert not learnt(result)


def test_the_learnt_terms_are_summed_up_in_two_lines(hard):
    response, weights = learnt(hard.result)
    assert re.search(r"response: \d+ units of small networks, [\d,]+ leaves of \d+ trees", response)
    assert "for the weights" in weights


@pytest.mark.parametrize(("ranks", "threads"), [(3, 1), (None, 3)])
def test_ranks_and_threads_change_nothing(hard, ranks, threads, tmp_path):
    path = write_xy(tmp_path / "table.h5", hard.X, hard.y)
    found = estimate_json(path, "--response", "y", "--threads", threads, ranks=ranks)
    assert found["estimate"] == pytest.approx(hard.result.estimate, abs=1e-6 * hard.se)
    assert found["std_error"] == pytest.approx(hard.result.std_error, rel=1e-6)
    assert found["tuning"]["terms"] == hard.result.tuning.terms


def test_columns_worked_out_anew_give_the_answer_of_those_kept(hard, monkeypatch):
    monkeypatch.setattr(wide_ridge, "PARAMETERS", wide_ridge.RidgeParameters(max_cached_bytes=0))
    anew = estimate(hard.X, hard.y, threads=1)
    assert anew.estimate == pytest.approx(hard.result.estimate, abs=1e-6 * hard.se)


@pytest.mark.parametrize(("method", "gap"), [("sieve", 1e-3), ("kdi", 1.0)])
def test_the_other_methods_gain_from_the_learnt_terms(hard, method, gap):
    result = estimate(hard.X, hard.y, method=method)
    assert abs(result.estimate - hard.result.estimate) < gap * hard.se


def test_weights_groups_and_quantiles(hard):
    weights, is_east = np.exp(hard.X[:, 2].clip(-2, 2) / 2), hard.X[:, 0] > 0
    result = estimate(hard.X, hard.y, weights=weights, by=is_east, quantiles=[0.25, 0.75])
    assert learnt(result)
    scores = hard.scores(hard.complete, hard.mean)
    for found, rows in zip([result, *result.groups], [True, ~is_east, is_east], strict=True):
        shares = weights * rows / np.sum(weights * rows)
        se = np.linalg.norm(shares * (scores - shares @ scores))
        assert abs(found.estimate - shares @ scores) < 1.5 * se
        assert 0.95 * se < found.std_error < 1.2 * np.hypot(se, result.diagnostics.bias_error)
    for found in result.quantiles:
        whole = np.quantile(hard.complete, found.q, weights=weights, method="inverted_cdf")
        assert abs(found.estimate - whole) < 2.5 * found.std_error < 0.1


def test_clusters(hard):
    school = np.arange(ROWS) // 20
    luck = np.random.default_rng(0).standard_normal(ROWS // 20)[school]
    result = estimate(hard.X, hard.y + luck, cluster=school)
    scores = hard.scores(hard.complete + luck, hard.mean)
    se = np.linalg.norm(np.bincount(school, scores - scores.mean())) / ROWS
    assert learnt(result)
    assert abs(result.estimate - scores.mean()) < se
    assert sampling_error(result) == pytest.approx(se, rel=0.1)


def test_predictions_follow_the_map_and_survive_saving(hard, tmp_path):
    missing = np.isnan(hard.y)
    predicted = hard.result.predict(hard.X[missing])
    assert np.mean((predicted - hard.mean[missing]) ** 2) < 0.08 * hard.mean.var()
    imputed = (predicted.sum() + np.nansum(hard.y)) / ROWS
    assert imputed == pytest.approx(hard.result.estimate, abs=0.01 * hard.se)
    hard.result.save(tmp_path / "model.h5")
    again = load(tmp_path / "model.h5").predict(hard.X[missing][5:])
    np.testing.assert_allclose(again, predicted[5:], rtol=0, atol=1e-12)


def test_a_category_of_3000_levels():
    random = np.random.default_rng(0)
    town, x = random.integers(3_000, size=60_000).astype(np.int16), random.standard_normal(60_000)
    effect = random.standard_normal(3_000)[town]
    complete = effect + x + random.standard_normal(len(x))
    table = blanked(random, [town, x], effect + x, 0.3 + 0.65 * expit(effect + x / 2), complete)
    X, y, efficient, se, keywords = table
    result = estimate(X, y, **keywords)
    assert abs(result.estimate - efficient) < se < 0.05 * abs(np.nanmean(y) - efficient)
    assert 0.97 < result.std_error / se < 1.15


def test_two_crossed_categories_of_many_levels_on_any_ranks_and_saved(tmp_path):
    X, y, efficient, se, keywords = family("market", 60_000)
    result = estimate(X, y, threads=1, save_model=tmp_path / "model.h5", **keywords)
    assert abs(result.estimate - efficient) < 1.5 * se
    again = load(tmp_path / "model.h5").predict(X[5:500])
    np.testing.assert_allclose(again, result.predict(X)[5:500], rtol=0, atol=1e-12)
    path = write_xy(tmp_path / "table.h5", X, y)
    found = estimate_json(path, "--response", "y", "--categorical", "x1", "x2", ranks=3)
    assert found["estimate"] == pytest.approx(result.estimate, abs=1e-6 * se)


@pytest.mark.parametrize(("name", "rows"), [("history", 100_000), ("factors", 160_000)])
def test_a_rough_number_and_eighty_telling_ones(name, rows):
    X, y, efficient, se, _ = family(name, rows)
    assert abs(estimate(X, y).estimate - efficient) < 1.5 * se


def test_faint_signs_call_the_learner_in_a_small_table():
    X, y, efficient, se, _ = family("bumps", 4_000, seed=6)
    assert abs(estimate(X, y).estimate - efficient) < 1.3 * se


def test_a_table_that_is_too_hard_says_so():
    X, y, efficient, se, _ = family("forest", ROWS)
    result = estimate(X, y)
    assert result.estimate - efficient > 2 * se
    (warning,) = result.warnings
    assert warning.code == "basis_limit"
    assert "too high" in warning.message
    assert result.ci[0] < efficient
