"""Tables at the edge of what can be estimated, and what the paper's rules do with them."""

import numpy as np
import pandas as pd
import pytest

from mpi_impute import EstimationError, InputError, estimate
from support import codes, command, simulated

METHODS = ["sdi", "kdi", "sieve", "kernel"]


def messages(result, code):
    return " ".join(warning.message for warning in result.warnings if warning.code == code)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("paper", [False, True])
def test_nothing_missing_gives_the_plain_mean(method, paper):
    random = np.random.default_rng(0)
    X = random.standard_normal((3_000, 3))
    y = X[:, 0] ** 2 + random.standard_normal(len(X))
    has_shards = method == "kdi" or (method == "sdi" and paper)
    result = estimate(X, y, method=method, paper=paper, shards=3 if has_shards else None)
    assert result.estimate == pytest.approx(y.mean(), abs=1e-12)
    assert result.std_error == pytest.approx(y.std(ddof=1) / np.sqrt(len(y)), rel=1e-9)
    assert not codes(result)


@pytest.mark.parametrize(("observed", "cause"), [(0, "no observed value"), (4, "too few rows")])
def test_too_little_observed_is_refused(observed, cause):
    X = np.random.default_rng(0).standard_normal((500, 3))
    with pytest.raises(InputError, match=cause):
        estimate(X, np.where(np.arange(500) < observed, X[:, 0], np.nan))


@pytest.mark.parametrize("method", METHODS)
def test_useless_columns_are_dropped_by_name(method):
    X, y, *_ = simulated("linear", 4_000)
    frame = pd.DataFrame(X, columns=list("abcde"))
    padded = frame.assign(site=7.0, again=frame.b, id=np.arange(len(y)) + 100)
    clean, result = estimate(frame, y, method=method), estimate(padded, y, method=method)
    assert result.estimate == pytest.approx(clean.estimate, abs=1e-12)
    for name in "site", "again", "id":
        assert repr(name) in messages(result, "dropped_column")


@pytest.mark.parametrize("basis", ["adaptive", "linear", "polynomial"])
def test_collinear_columns_do_no_harm(basis):
    X, y, efficient, se = simulated("linear", 8_000)
    result = estimate(np.c_[X, X[:, 0] - 2 * X[:, 1], 1_000 * X[:, 2]], y, basis=basis)
    assert abs(result.estimate - efficient) < 0.5 * se
    assert "not_converged" not in codes(result)


@pytest.mark.parametrize("method", METHODS)
def test_a_large_response_keeps_its_digits(method):
    X, y, _, se = simulated("nonlinear", 6_000)
    small, large = (estimate(X, origin + y / 100, method=method) for origin in (0, 1e9))
    assert abs(large.estimate - 1e9 - small.estimate) < 0.01 * se / 100
    assert large.std_error == pytest.approx(small.std_error, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_response_without_noise(method):
    X, y, *_ = simulated("linear", 3_000)
    for complete in np.full(len(y), 5.0), 3 + X @ np.arange(5):
        result = estimate(X, np.where(np.isnan(y), np.nan, complete), method=method)
        assert result.estimate == pytest.approx(complete.mean(), abs=1e-7)


def test_a_level_that_the_sample_never_saw():
    random = np.random.default_rng(0)
    level = np.zeros(300_000)
    level[random.choice(len(level), 400, replace=False)] = np.arange(400) % 40 + 1
    X = np.c_[level, random.standard_normal(len(level))]
    y = np.where(random.random(len(level)) < 0.8, 100 * level + X[:, 1], np.nan)
    sdi, sieve = (estimate(X, y, categorical=[0], method=method) for method in ("sdi", "sieve"))
    assert sdi.estimate == pytest.approx(sieve.estimate, abs=1e-3 * sdi.std_error)
    assert sdi.estimate == pytest.approx(np.mean(100 * level + X[:, 1]), abs=0.1 * sdi.std_error)
    assert "not_converged" not in codes(sdi)


@pytest.mark.parametrize("basis", ["linear", "polynomial"])
def test_fixed_bases_converge_on_sorted_rows(basis):
    X, y, _, se = simulated("nonlinear", 50_000)
    order = np.argsort(X[:, 0])
    direct = estimate(X, y, basis=basis, method="sieve")
    assert abs(estimate(X[order], y[order], basis=basis).estimate - direct.estimate) < 1e-3 * se


def test_the_papers_iteration_raises_an_error_on_sorted_rows():
    X, y, *_ = simulated("nonlinear", 50_000)
    order = np.argsort(X[:, 0])
    with pytest.raises(EstimationError, match=r"diverged.*drop paper=True"):
        estimate(X[order], y[order], paper=True, shards=50)


def test_the_papers_clipping_is_refused_or_named():
    X, y, *_ = simulated("linear", 5_000)
    with pytest.raises(InputError, match=r"'x2'.*constant.*drop paper=True"):
        estimate(X + np.array([0, 40, 0, 0, 0]), y, paper=True, method="sieve")
    result = estimate(X * np.array([1, 1, 5, 1, 1]), y, paper=True, method="sieve")
    assert "'x3'" in messages(result, "clipped")


def test_the_papers_empty_windows_are_named():
    X, y, *_ = simulated("linear", 8_000, dim=15)
    result = estimate(X, y, paper=True, method="kdi", shards=20)
    assert result.diagnostics.empty_window_share > 0.3
    assert "empty_windows" in codes(result)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"method": "kdi", "basis": "linear"}, "basis= is for"),
        ({"paper": True, "basis": "adaptive"}, "polynomial basis"),
        ({"paper": True}, "shards="),
        ({"c": -1.0}, "positive"),
        ({"level": 95}, "between 0 and 1"),
        ({"shards": 5_000}, "more than its"),
    ],
)
def test_options_that_cannot_be_honoured(keywords, cause):
    with pytest.raises(InputError, match=cause):
        estimate(*simulated("linear", 1_000)[:2], **keywords)


def test_the_arguments_are_left_as_they_were():
    X, y, *_ = simulated("skewed", 2_000)
    X, y = np.ascontiguousarray(X.T).T, y.copy()
    X.flags.writeable = y.flags.writeable = False
    for method in METHODS:
        assert np.isfinite(estimate(X, y, method=method).estimate)


def test_a_column_too_small_to_square_is_refused():
    X, y, *_ = simulated("linear", 500)
    with pytest.raises(InputError, match="'x2' spans only"):
        estimate(X * [1, 1e-200, 1, 1, 1], y, covariates=[0, 1])
    with pytest.raises(InputError, match="'y' spans only"):
        estimate(X, y * 1e-200)


def test_a_constant_response_does_not_pass_for_certainty():
    X, y, *_ = simulated("linear", 500)
    result = estimate(X, 0 * y + 3)
    assert result.estimate == 3
    assert codes(result) == ["constant_response"]


def test_no_option_is_silently_ignored():
    X, y, *_ = simulated("linear", 500)
    assert codes(estimate(X, y, dedicated_root=True, quiet=True)) == ["unused_option"]
    with pytest.raises(InputError, match="paper must be True or False"):
        estimate(X, y, paper="no")
    done = command("estimate", "table.h5", "--response", "y", "--cluster", "a", "--cluster", "b")
    assert done.returncode == 2
    assert "--cluster takes one column, but was given 'a' and 'b'" in done.stderr
