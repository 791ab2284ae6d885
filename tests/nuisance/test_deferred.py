"""Predicting a response that was never missing."""

import pickle

import numpy as np

from mpi_impute import estimate
from mpi_impute.nuisance import deferred
from support import python

GRID = np.linspace(0.5, 23.5, 47)[:, None]


def demand(hour):
    return 30 * np.exp(-((hour - 8) ** 2) / 4) + 50 * np.exp(-((hour - 18) ** 2) / 8)


def a_day(rows=4_000):
    random = np.random.default_rng(0)
    hour = random.uniform(0, 24, rows)
    return hour[:, None], random.poisson(demand(hour)).astype(float)


def test_predictions_follow_the_curve_and_keep_to_the_bounds():
    predicted = pickle.loads(pickle.dumps(estimate(*a_day()))).predict(GRID)
    assert np.sqrt(np.mean((predicted - demand(GRID[:, 0])) ** 2)) < 1.5
    assert predicted.min() >= 0


def test_the_search_waits_for_the_first_prediction_and_runs_once(monkeypatch):
    searches, search = [], deferred.search_block
    monkeypatch.setattr(deferred, "search_block", lambda *a: searches.append(a) or search(*a))
    result = estimate(*a_day())
    assert not searches
    result.predict(GRID)
    result.predict(GRID)
    assert len(searches) == 1


def test_any_one_rank_can_predict_alone():
    program = """
import numpy as np
from mpi4py import MPI
from mpi_impute import estimate

x = np.linspace(-2, 2, 1000)[MPI.COMM_WORLD.rank :: 2, None]
result = estimate(x, x[:, 0] ** 2, comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 1:
    print(*result.predict(np.array([[0.0], [1.5]])))
"""
    done = python("-c", program, ranks=2)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose([float(word) for word in done.stdout.split()], [0, 2.25], atol=0.05)
