"""Copies of rows, which must not pass for signal, and rows that are alike by nature."""

import numpy as np
import pytest

from mpi_impute import estimate
from support import codes, simulated


@pytest.mark.parametrize("design", ["nonlinear", "kang-schafer"])
def test_a_table_stacked_100_times_gets_its_own_answer(design):
    X, y, *_ = simulated(design, 2_000)
    once, stacked = estimate(X, y), estimate(np.tile(X, (100, 1)), np.tile(y, 100))
    assert abs(stacked.estimate - once.estimate) < 0.5 * once.std_error
    assert codes(stacked) == [*codes(once), "repeated_rows"]
    imputed = stacked.predict(X[np.isnan(y)])
    assert np.abs(imputed - once.estimate).max() < 5 * np.nanstd(y)


def test_pairs_of_copies_are_noticed_in_a_sample_of_the_table():
    X, y, *_ = simulated("linear", 60_000)
    assert "repeated_rows" in codes(estimate(np.tile(X, (2, 1)), np.tile(y, 2)))


@pytest.mark.parametrize("response", ["continuous", "binary", "fixed by the cell"])
def test_few_discrete_cells_are_not_copies(response):
    random = np.random.default_rng(0)
    X = random.integers(3, size=(20_000, 3))
    total = X.sum(axis=1)
    y = {
        "continuous": total + random.standard_normal(len(X)),
        "binary": random.random(len(X)) < 0.02 + total / 100,
        "fixed by the cell": total,
    }[response]
    result = estimate(X, np.where(random.random(len(X)) < 0.4 + total / 12, y, np.nan))
    assert not codes(result)
    assert abs(result.estimate - y.mean()) < 2 * result.std_error
