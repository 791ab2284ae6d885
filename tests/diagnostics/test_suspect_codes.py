"""A code for missing among the responses is pointed out, and an ordinary value is not."""

import re

import numpy as np
import pytest

import mpi_impute
from mpi_impute.diagnostics.suspect_codes import suspect_codes
from support import codes, simulated

RANDOM, N = np.random.default_rng(0), 5_000
RESPONSES = {
    "normal": RANDOM.normal(size=N),
    "wide": RANDOM.normal(0, 700, N).round(),
    "incomes": RANDOM.lognormal(10, 1.2, N).round(-2),
    "ages": RANDOM.triangular(18, 30, 101, N).round(),
    "counts": RANDOM.poisson(6, N),
    "few counts": RANDOM.poisson(2.2, N),
    "changes": RANDOM.poisson(7, N) - 3,
    "0 or 1": RANDOM.integers(2, size=N),
    "-1 or 1": RANDOM.choice([-1, 1], N, p=[0.97, 0.03]),
    "1 to 5": RANDOM.integers(1, 6, N),
    "1 to 9": RANDOM.integers(1, 10, N),
    "-3 to 3": RANDOM.integers(-3, 4, N),
    "bytes": RANDOM.integers(256, size=N),
    "-4 to 6": RANDOM.integers(-4, 7, N),
    "rounded wages": np.array([round(w, 2 * (k % 3)) for k, w in enumerate(RANDOM.gamma(9, 1, N))]),
    "constant": np.full(N, 99),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_an_ordinary_response_has_no_suspect(name):
    assert suspect_codes(RESPONSES[name].astype(float)) == []


@pytest.mark.parametrize(
    ("name", "suspects", "count"),
    [
        ("normal", [-999], 1),
        ("normal", [-9.99, 1e20], 20),
        ("wide", [-999, 9999], 100),
        ("incomes", [-1], 5),
        ("incomes", [999_999], 50),
        ("ages", [99], 400),
        ("counts", [-1], 30),
        ("counts", [-9, -8, 77], 30),
        ("-4 to 6", [-9], 200),
        ("incomes", [-666_666_666], 200),
        ("rounded wages", [99], 40),
        ("0 or 1", [9], 3),
        ("1 to 5", [8, 9], 40),
    ],
)
def test_a_code_is_suspect(name, suspects, count):
    assert suspect_codes(np.append(RESPONSES[name], suspects * count).astype(float)) == suspects


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("code", ["-999", "999.9", "-9.99e+30"])
def test_the_warning_gives_the_flag_that_restores_the_clean_result(code, dtype):
    X, y, _, _ = simulated("linear", 2_000)
    y = y.astype(dtype)
    coded = np.nan_to_num(y, nan=float(code))
    (warning,) = (w for w in mpi_impute.estimate(X, coded).warnings if w.code == "suspect_code")
    assert re.search(r"missing=(\S+)\.$", warning.message)[1] == code
    restored = mpi_impute.estimate(X, coded, missing=code, basis="linear")
    assert restored.estimate == mpi_impute.estimate(X, y, basis="linear").estimate
    assert restored.warnings == []


def test_a_row_of_totals_is_pointed_out():
    X, y, _, _ = simulated("linear", 500)
    assert "total_row" not in codes(mpi_impute.estimate(X, y))
    X, y = np.vstack([X, X.sum(axis=0)]), np.append(y, np.nansum(y))
    assert "total_row" in codes(mpi_impute.estimate(X, y))


def test_placeholders_beside_a_flag_that_was_not_named_are_pointed_out():
    X, y, _, _ = simulated("linear", 500)
    table, filled = {"x": X[:, 0], "delta": ~np.isnan(y)}, np.nan_to_num(y)
    assert "unused_flag" in codes(mpi_impute.estimate(table, filled))
    assert "unused_flag" not in codes(mpi_impute.estimate(table, filled, observed="delta"))


def test_a_single_code_is_found_in_a_table_far_larger_than_the_pilot():
    X, y, _, _ = simulated("linear", 300_000)
    y[123_456] = 9999
    warnings = mpi_impute.estimate(X, y, basis="linear").warnings
    assert any("missing=9999" in warning.message for warning in warnings)


@pytest.mark.parametrize("codes", [[-5.0, -4.0], [-5.0, -4.0, -3.0, -2.0, -1.0]])
def test_small_negative_codes_below_amounts_are_found(codes):
    amounts = np.append(np.zeros(300), np.random.default_rng(1).lognormal(9, 1, 3_000).round())
    assert suspect_codes(np.append(amounts, np.repeat(codes, 60))) == codes


def test_the_negative_tail_of_whole_numbers_is_no_code():
    changes = np.random.default_rng(1).normal(6, 3, 5_000).round().clip(-6, None)
    assert suspect_codes(changes) == []


@pytest.mark.parametrize(
    "others", [np.linspace(1, 30, 900).round(2), np.repeat([0.99, 1.99, 2.99, 3.99], 200)]
)
def test_prices_that_heap_are_no_code(others):
    assert suspect_codes(np.append(others, np.full(300, 9.99))) == []
