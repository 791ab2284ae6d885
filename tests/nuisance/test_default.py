"""The default estimate is near the oracle's, and invariant to row order, units and origins."""

import numpy as np
import pytest

from benchmarks.tables.awkward import AWKWARD, awkward
from mpi_impute import estimate
from mpi_impute.simulation import DESIGNS
from support import codes, simulated


@pytest.mark.parametrize("design", DESIGNS)
def test_the_seven_designs(design):
    X, y, efficient, se = simulated(design, 50_000)
    sdi = estimate(X, y)
    assert abs(sdi.estimate - efficient) < 0.6 * se
    assert sdi.std_error == pytest.approx(se, rel=0.1)
    assert sdi.tuning.iterations <= 20
    assert not codes(sdi)
    assert max(abs(row.after) for row in sdi.diagnostics.balance) < 1e-4
    kdi = estimate(X, y, method="kdi", shards=125)
    assert abs(kdi.estimate - efficient) < se


@pytest.mark.parametrize("design", AWKWARD)
def test_awkward_tables(design):
    X, y, efficient, se, keywords = awkward(design, 40_000)
    result = estimate(X, y, **keywords)
    assert abs(result.complete_case_mean - efficient) > 5 * se
    # The creases of a maximum leave about one standard error, which the bias test often misses.
    assert abs(result.estimate - efficient) < (2.0 if design == "maximum" else 0.5) * se
    sampling_error = np.sqrt(result.std_error**2 - result.diagnostics.bias_error**2)
    assert sampling_error == pytest.approx(se, rel=0.12)


def orders(X, y):
    return {
        "covariate": np.argsort(X[:, 0]),
        "response": np.argsort(y),
        "missing last": np.argsort(np.isnan(y), kind="stable"),
    }


@pytest.mark.parametrize("design", ["nonlinear", "skewed", "jumps"])
@pytest.mark.parametrize("method", ["sdi", "kdi"])
def test_sorting_the_rows(design, method):
    X, y, _, se = simulated(design, 40_000, seed=1)
    shuffled = estimate(X, y, method=method)
    for name, order in orders(X, y).items():
        result = estimate(X[order], y[order], method=method)
        assert abs(result.estimate - shuffled.estimate) < 0.5 * se, name
        assert not codes(result), name


def test_sdi_is_the_classical_sieve_on_sorted_rows():
    X, y, _, se = simulated("oblique", 100_000)
    order = orders(X, y)["response"]
    sdi, sieve = (estimate(X[order], y[order], method=method) for method in ("sdi", "sieve"))
    assert 1 < sdi.tuning.iterations <= 20
    assert abs(sdi.estimate - sieve.estimate) < 1e-3 * se


@pytest.mark.parametrize("design", ["kang-schafer", "skewed", "jumps", "oblique"])
@pytest.mark.parametrize("method", ["sdi", "kdi"])
def test_units_and_origins(design, method):
    X, y, _, se = simulated(design, 30_000, seed=2)
    random = np.random.default_rng(0)
    units = 10 ** random.uniform(-6, 6, X.shape[1])
    moved = (X + random.uniform(-2_000, 2_000, X.shape[1])) * units
    plain, rescaled = estimate(X, y, method=method), estimate(moved, 1.8 * y + 32, method=method)
    assert abs((rescaled.estimate - 32) / 1.8 - plain.estimate) < 0.01 * se
    assert rescaled.std_error / 1.8 == pytest.approx(plain.std_error, rel=1e-3)


def test_the_basis_grows_with_the_table():
    sizes = [
        estimate(*simulated("oblique", rows)[:2]).tuning.basis_size for rows in (2_000, 200_000)
    ]
    assert sizes[1] > 1.5 * sizes[0]


def test_a_step_is_found_where_it_is():
    X, y, *_ = simulated("jumps", 60_000)
    terms = " ".join(estimate(X, y).tuning.terms)
    assert "[x2 = 0]" in terms
    assert "[x1 > 37.0" in terms or "[x1 > 36.9" in terms


def test_a_search_cut_short_says_so():
    random = np.random.default_rng(0)
    X = random.uniform(size=(20_000, 2))
    wave = np.sin(40 * X[:, 0] * X[:, 1]) * np.sin(55 * X[:, 0] ** 2) * np.sin(50 * X[:, 1])
    observed = random.random(len(X)) < 0.55 + 0.4 * wave
    y = np.where(observed, wave + 0.1 * random.standard_normal(len(X)), np.nan)
    assert "basis_limit" in codes(estimate(X, y))


@pytest.mark.parametrize("method", ["sdi", "kdi"])
def test_rows_and_samples_read_anew_give_the_answer_of_those_in_memory(method, monkeypatch):
    X, y, *_ = simulated("jumps", 150_000)
    in_memory = estimate(X, y, method=method)
    monkeypatch.setattr("mpi_impute.encoding.table._MAX_CACHED_BYTES", 0)
    monkeypatch.setattr("mpi_impute.encoding.samples._MAX_CELLS_IN_MEMORY", 0)
    assert estimate(X, y, method=method).estimate == pytest.approx(in_memory.estimate, abs=1e-10)
