"""`--c auto`, against the weights' defining problem and a plain version of Algorithms 3 and 4."""

from itertools import combinations_with_replacement, count, islice
from math import ceil

import numpy as np
import pytest
from numpy.polynomial.legendre import legval
from scipy.optimize import minimize

import mpi_impute
from mpi_impute.errors import InputError
from mpi_impute.estimators.dwcv import first_without_gain, moment_weights
from mpi_impute.table.hashing import uniform
from support import estimate_json, simulated, write_xy

CANDIDATES = [0.1, 0.5, 0.9, 1.3, 1.7, 2.1]


def moments(X):
    pairs = combinations_with_replacement(range(X.shape[1]), 2)
    return np.column_stack([np.ones(len(X)), X, *(X[:, i] * X[:, j] for i, j in pairs)])


def printed_weights(observed, missing):
    """The paper's closed form, with the generalised inverse."""
    U, equal = moments(observed), np.full(len(observed), 1 / len(observed))
    S = U @ U.T
    inverse = np.linalg.pinv(S, rcond=1e-11)  # S (S S)⁻ is S⁻, without squaring its condition
    return equal - inverse @ (S @ equal - U @ moments(missing).mean(axis=0))


def test_the_weights_solve_their_optimisation_problem():
    random = np.random.default_rng(0)
    observed, missing = random.normal(size=(40, 2)), random.normal(0.4, 0.8, size=(25, 2))
    U, wanted = moments(observed), moments(missing).mean(axis=0)
    solved = minimize(
        lambda w: ((w - 1 / 40) ** 2).sum(),
        np.zeros(40),
        jac=lambda w: 2 * (w - 1 / 40),
        constraints={"type": "eq", "fun": lambda w: w @ U - wanted, "jac": lambda w: U.T},
        method="SLSQP",
        tol=1e-14,
    )
    assert solved.success
    assert moment_weights(observed.T, missing.T) == pytest.approx(solved.x, abs=1e-7)


@pytest.mark.parametrize("fault", ["few rows", "a dummy", "a copied column", "an unseen level"])
def test_a_singular_system_takes_the_generalised_inverse(fault):
    random = np.random.default_rng(1)
    observed = random.normal(size=(7 if fault == "few rows" else 50, 3))
    missing = random.normal(0.3, size=(30, 3))
    for X in observed, missing:
        if fault == "a copied column":
            X[:, 2] = X[:, 0]
        elif fault != "few rows":
            X[:, 2] = X[:, 2] > 0
    if fault == "an unseen level":
        observed[:, 2] = 0
    U = moments(observed)
    assert np.linalg.matrix_rank(U) < U.shape[1]

    weights = moment_weights(observed.T, missing.T)
    assert weights == pytest.approx(printed_weights(observed, missing), abs=1e-8)
    # No weights match the moments better, and no others that do as well are nearer to uniform.
    assert U @ (weights @ U - moments(missing).mean(axis=0)) == pytest.approx(0, abs=1e-8)
    change = weights - 1 / len(U)
    assert U @ np.linalg.lstsq(U, change)[0] == pytest.approx(change, abs=1e-10)


def test_with_no_missing_row_the_weights_are_equal():
    assert moment_weights(np.arange(8.0).reshape(2, 4), np.empty((2, 0))).tolist() == [0.25] * 4


@pytest.mark.parametrize(
    ("errors", "chosen", "tried"),
    [
        ([9, 4, 3.97, 1, 1, 1], 0.5, 3),  # a gain of 0.75% ends the search, whatever lies beyond
        ([9, 4, 3.95, 5, 1, 1], 0.9, 4),
        ([1, 2, 0, 0, 0, 0], 0.1, 2),
        ([0, 0, 0, 0, 0, 0], 0.1, 2),
        ([6, 5, 4, 3, 2, 1], 2.1, 6),
    ],
)
def test_the_sieve_search_stops_at_a_gain_under_one_percent(errors, chosen, tried):
    choice = first_without_gain(dict(zip(CANDIDATES, errors, strict=True)).get)
    assert choice.c == chosen
    assert choice.errors == errors[:tried] + [None] * (6 - tried)


def plain_errors(X, y, shards, seed, residuals):
    """The mean over the shards of the weighted squared `residuals(rows, train, test, c)`."""
    errors = []
    for rows in np.array_split(np.arange(len(y)), shards):
        training = np.argsort(np.argsort(uniform(rows, seed + 1))) < len(rows) // 2
        seen = ~np.isnan(y[rows])
        train, test = rows[training & seen], rows[~training & seen]
        weights = printed_weights(X[test], X[rows[~training & ~seen]])
        errors.append([weights @ residuals(rows, train, test, c) ** 2 for c in CANDIDATES])
    return np.mean(errors, axis=0)


def small_table():
    X, y, _, _ = simulated("nonlinear", 1_200, seed=4)
    return X[:, [0, 3, 4]], y


def test_algorithm_3_against_a_plain_version():
    X, y = small_table()
    series = [(m + 0.5) * legval(0, np.eye(19)[m]) for m in range(19)]

    def residuals(rows, train, test, c):
        u = (X[test, None] - X[train]) / (c * (2 / 400) ** (1 / 7) * X[rows].std(axis=0, ddof=1))
        kernel = np.where(np.abs(u) <= 1, legval(u, series), 0).prod(axis=2)
        total = kernel.sum(axis=1)
        error = y[test] - kernel @ y[train] / np.where(total == 0, np.inf, total)
        low, high = np.quantile(error, [0.25, 0.75])
        return error * (np.abs(error - (low + high) / 2) <= 2 * (high - low))

    expected = plain_errors(X, y, 3, 5, residuals)
    tuning = mpi_impute.estimate(X, y, method="kdi", paper=True, shards=3, c="auto", seed=5).tuning
    assert [candidate.c for candidate in tuning.candidates] == CANDIDATES
    assert [candidate.error for candidate in tuning.candidates] == pytest.approx(expected, rel=1e-7)
    assert tuning.c == CANDIDATES[np.argmin(expected)]


def test_algorithm_4_against_a_plain_version():
    X, y = small_table()
    Z = X.clip(-0.4 * np.log(1_200), 0.4 * np.log(1_200))
    Z = 2 * (Z - Z.min(axis=0)) / np.ptp(Z, axis=0) - 1

    def residuals(rows, train, test, c):
        powers = (p for degree in count() for p in combinations_with_replacement(range(3), degree))
        terms = islice(powers, ceil(c * 200 ** (3 / 7)) + 1)
        V = np.column_stack([Z[:, list(p)].prod(axis=1) for p in terms])
        gram = V[train].T @ V[train] / 200 + 1e-7 * np.eye(V.shape[1])
        return y[test] - V[test] @ np.linalg.solve(gram, V[train].T @ y[train] / 200)

    expected = plain_errors(Z, y, 3, 5, residuals)
    stop = np.flatnonzero(-np.diff(expected) / expected[:-1] < 0.01)[0] + 1
    tuning = mpi_impute.estimate(X, y, method="sdi", paper=True, shards=3, c="auto", seed=5).tuning
    errors = [candidate.error for candidate in tuning.candidates]
    assert errors[: stop + 1] == pytest.approx(expected[: stop + 1], rel=1e-6)
    assert errors[stop + 1 :] == [None] * (5 - stop)
    assert tuning.c == CANDIDATES[stop - 1] > 0.1


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("method", ["kdi", "kernel", "sdi", "sieve"])
def test_the_estimate_is_that_of_the_chosen_constant(method, paper):
    X, y, efficient, std_error = simulated("linear", 8_000)
    options = {"method": method, "paper": paper, "shards": 4}
    tuned = mpi_impute.estimate(X, y, c="auto", **options)
    fixed = mpi_impute.estimate(X, y, c=tuned.tuning.c, **options)
    assert tuned.estimate == pytest.approx(fixed.estimate, abs=1e-12)
    assert abs(tuned.estimate - efficient) < 2 * std_error


@pytest.mark.parametrize(
    "flags",
    [["kdi", "--paper"], ["sdi", "--paper"], ["kernel"], ["sdi", "--dedicated-root"]],
    ids=" ".join,
)
def test_the_choice_does_not_depend_on_the_ranks(tmp_path, flags):
    X, y, _, _ = simulated("nonlinear", 4_001)
    path = write_xy(tmp_path / "table.h5", X, y)
    words = path, "--response", "y", "--c", "auto", "--shards", 2, "--method", *flags
    spread = estimate_json(*words, ranks=3)
    alone = mpi_impute.estimate(X, y, c="auto", shards=2, method=flags[0], paper="--paper" in flags)
    errors = [candidate["error"] for candidate in spread["tuning"]["candidates"]]
    assert errors == pytest.approx([candidate.error for candidate in alone.tuning.candidates])
    assert spread["tuning"]["c"] == alone.tuning.c
    assert spread["estimate"] == pytest.approx(alone.estimate, abs=1e-9)


def test_the_seed_sets_the_split():
    X, y = small_table()
    first, again, other = (
        mpi_impute.estimate(X, y, c="auto", shards=2, seed=seed).tuning.candidates
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_shards_with_nothing_to_test_on_are_passed_over():
    X, y = small_table()
    y[:400] = np.nan
    tuning = mpi_impute.estimate(X, y, c="auto", shards=3).tuning
    assert tuning.candidates[1].error < tuning.candidates[0].error < 3 * np.nanvar(y)


def test_what_cannot_be_cross_validated_is_refused():
    X, y = small_table()
    with pytest.raises(InputError, match="use fewer shards="):
        mpi_impute.estimate(X, y, c="auto", shards=len(y))
    wide = np.random.default_rng(0).normal(size=(len(y), 61))
    with pytest.raises(InputError, match="at most 60 covariates"):
        mpi_impute.estimate(wide, y, c="auto")
