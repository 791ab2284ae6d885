"""The solvers that form no K × K matrix, against those that do."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.tables.awkward import awkward
from benchmarks.tables.families import family
from mpi_impute import estimate
from mpi_impute.basis.atoms import Atom, box, level, singly
from mpi_impute.basis.basis import Basis
from mpi_impute.basis.features import Features
from mpi_impute.estimators import sdi as sieve
from mpi_impute.estimators.sdi import matrix_free, with_matrix
from mpi_impute.estimators.solvers import conjugate_gradients
from mpi_impute.nuisance import fit, learner, wide_ridge
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table.blocks import Block, Rows

ROWS = 3_000


@pytest.fixture
def coded():
    """A basis with two categories of many levels, some of which have no term, and its rows."""
    random = np.random.default_rng(0)
    x = np.array([random.normal(size=ROWS), *random.integers([[60], [25]], size=(2, ROWS))])
    levels = [level(1, k) for k in range(1, 50) if k % 7] + [level(2, k) for k in range(25)]
    atoms = [*levels[:30], Atom(0), box(0, 0.2, inf), *levels[30:]]
    terms = (*singly(atoms), (Atom(0), level(1, 3)), (level(1, 2), level(2, 4)))
    basis = Basis(Features(np.zeros(3), np.ones(3)), terms)
    assert basis.n_dense == 5
    y = np.where(random.random(ROWS) < 0.6, random.normal(size=ROWS), np.nan)
    return basis, Block(np.arange(ROWS), x, y, random.random(ROWS))


def matrix_of(basis, x):
    return np.hstack([chunk.copy() for _, chunk in basis.chunks(x)])


@pytest.mark.parametrize("functions", [1, 2, 3])
def test_levels_as_codes_add_up_as_their_columns_do(coded, functions):
    basis, rows = coded
    matrix = matrix_of(basis, rows.x)
    coefficients = np.random.default_rng(1).normal(size=(functions, len(basis)))
    assert_allclose(basis.combine(coefficients, rows.x), coefficients @ matrix, atol=1e-12)
    assert_allclose(basis.total(rows.x, rows.weight), matrix @ rows.weight, atol=1e-10)


def test_matrix_free_passes_give_the_totals_and_products_of_the_matrix(coded):
    basis, block = coded
    blocks = [block.take(block.observed), block.take(~block.observed), *block.split(1_100)]
    rows = Rows(Communicator(), 2 * ROWS, lambda: blocks, block.take(slice(0)))
    vectors = np.random.default_rng(1).normal(size=(2, len(basis)))
    ours, by_pass = matrix_free(basis, rows, 0.3, vectors)
    theirs, by_gram = with_matrix(basis, rows, 0.3)
    assert_allclose(ours.packed, np.vstack([theirs.packed, by_gram(vectors)]), atol=1e-9)
    for some in vectors, vectors[1:]:
        assert_allclose(by_pass(some), by_gram(some), atol=1e-9)


def spy(monkeypatch, module, name):
    """Return a list that records the arguments and the result of each call."""
    calls, function = [], getattr(module, name)

    def watched(*arguments):
        calls.append((arguments, function(*arguments)))
        return calls[-1][1]

    monkeypatch.setattr(module, name, watched)
    return calls


def test_matrix_free_sdi_is_sdi_with_the_matrix(monkeypatch):
    X, y, _, se, keywords = awkward("many-levels", 150_000)
    built = estimate(X, y, **keywords)
    calls = spy(monkeypatch, sieve, "matrix_free")
    monkeypatch.setattr(sieve, "_MATRIX_FREE_ROWS", 0)
    unbuilt = estimate(X, y, **keywords)
    assert len(calls) == 1
    assert unbuilt.estimate == pytest.approx(built.estimate, abs=0.05 * se)
    assert unbuilt.std_error == pytest.approx(built.std_error, rel=0.01)


@pytest.mark.parametrize(("move", "rounds"), [(0.5, 1), (0.05, 0)])
def test_only_a_small_last_step_is_taken_unverified(move, rounds):
    """The sample saw half of the last term's sum of squares, so its step goes twice too far."""
    gram, rhs = np.diag([1.0, 1.0, 2.0]), np.array([[0, 1, move], [1, 1, 1.0]])
    guess = np.array([0, 1.0, 0])
    found = conjugate_gradients(
        lambda vectors: vectors @ gram, rhs, np.copy, gram[0], [(guess, guess)], 0.6
    )
    assert found.rounds == rounds
    total = rhs[1] @ np.linalg.solve(gram, rhs[0])
    assert rhs[1] @ found.coefficients[0] == pytest.approx(total, abs=0.03)


def test_the_wide_sdi_solves_the_ridge_regressions(monkeypatch):
    X, y, *_ = family("forest", 5_000)
    monkeypatch.setattr(fit, "needs_learner", lambda *evidence: True)
    few_trees = replace(learner.PARAMETERS.boosting, max_trees=12)
    monkeypatch.setattr(learner, "PARAMETERS", replace(learner.PARAMETERS, boosting=few_trees))
    monkeypatch.setattr(wide_ridge, "PARAMETERS", replace(wide_ridge.PARAMETERS, tolerance=0.0))
    calls = spy(monkeypatch, fit, "add_learnt_terms")
    estimate(X, y)
    ((*_, searched, learnt), folded), observed = calls[0], ~np.isnan(y)

    terms, count, features = learnt.terms, len(searched.basis), folded.basis.features.values(X.T)
    sources = features[list(terms.sources)]
    units = [network.units(sources) for network in terms.networks]
    leaves = [np.eye(t.n_leaves)[:, own] for t in terms.trees for own in t.leaves(sources)]
    assert units and leaves
    V = np.vstack([matrix_of(searched.basis, X.T), *units, *leaves])
    gram = V[:, observed] @ V[:, observed].T + np.diag(wide_ridge._penalties(count, terms))
    rhs = np.c_[V[:, observed] @ (y[observed] - searched.offset), V.sum(axis=1)]
    expected = np.linalg.solve(gram, rhs)[count:].T @ V[count:]
    assert ((features[-2:] - expected).std(axis=1) < 1e-3 * expected.std(axis=1)).all()
