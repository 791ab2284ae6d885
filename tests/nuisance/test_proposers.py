"""Each proposer alone, on a table that has its kind of structure and on one that has not."""

from math import inf

import numpy as np
import pytest

from mpi_impute.basis.atoms import Atom, atom_values, box
from mpi_impute.basis.features import Phase
from mpi_impute.encoding.inputs import Category, Number
from mpi_impute.nuisance.search import candidates as proposers
from mpi_impute.nuisance.search.candidates.proposer import Candidates
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.table.blocks import Block

ROWS = 6_000
X = np.random.default_rng(0).standard_normal((4, ROWS))
LINE = X[0] - X[1]


def fitted(x, mean, levels=0):
    """A fit of the starting terms. With `levels`, the first column is a category of that many."""
    random = np.random.default_rng(1)
    observed = random.random(ROWS) < 0.7
    y = np.where(observed, mean + 0.3 * random.standard_normal(ROWS), np.nan)
    inputs = [Number(f"x{j}", column.min(), column.max()) for j, column in enumerate(x)]
    if levels:
        labels, codes = tuple(map(str, range(levels))), x[0].astype(int)
        counts = np.bincount(codes), np.bincount(codes[observed])
        inputs[0] = Category("x0", {label: int(label) for label in labels}, labels, *counts)
    fit = SampleFit.alone(inputs, Block(np.arange(ROWS), x, y, np.ones(ROWS)), 0.0)
    fit.move_to(0)
    return fit


def proposed(kind, fit, iteration=0, newest=()):
    proposer, candidates = kind(), Candidates(iteration, list(newest))
    proposer.start_sample(fit)
    proposer.propose(fit, candidates)
    return candidates.terms


def values(fit, term):
    return atom_values(term, fit.dictionary.values).prod(axis=0)


def unexplained(fit, terms, mean):
    """The fraction of what the fit's basis leaves of `mean` that these terms leave too."""

    def left(further):
        columns = np.array(
            [np.ones(ROWS), *(values(fit, t) for t in [*fit.basis.terms[1:], *further])]
        )
        return np.var(mean - np.linalg.lstsq(columns.T, mean, rcond=None)[0] @ columns)

    return left(terms) / left([])


def step_at(fit, feature, x):
    features = fit.dictionary.features
    return box(feature, (x - features.centre[feature]) / features.scale[feature], inf)


def test_directions_finds_the_index_of_a_ridge():
    index = X[0] - 2 * X[1] + X[3]
    fit = fitted(X, np.abs(index))
    proposed(proposers.Directions, fit)
    closeness = [
        abs(np.corrcoef(fit.dictionary.values[a.feature], index)[0, 1]) for a in fit.dictionary.axes
    ]
    assert max(closeness) > 0.995


def test_cycles_finds_a_period_and_none_in_noise():
    def periods(mean):
        proposed(proposers.Cycles, fit := fitted(X, mean))
        return {f.source: f.length for f in fit.dictionary.features.derived if isinstance(f, Phase)}

    assert periods(np.sin(2 * np.pi * X[2] / 0.17)) == {2: pytest.approx(0.17, rel=0.005)}
    assert not periods(LINE)


def test_slopes_gives_each_of_many_levels_its_own():
    random = np.random.default_rng(2)
    shop = random.integers(120, size=ROWS)
    x, mean = np.array([shop, X[1]]), random.standard_normal(120)[shop] * X[1]
    terms = proposed(proposers.Slopes, fit := fitted(x, mean, levels=120))
    assert len(terms) <= 4
    assert unexplained(fit, terms, mean) < 0.05
    assert not proposed(proposers.Slopes, fitted(x, X[1], levels=120))


def test_hinges_follow_a_curve_and_then_keep_to_the_axes_that_have_one():
    fit = fitted(X, mean := np.cos(1.5 * X[2]))
    terms = proposed(proposers.Hinges, fit)
    assert unexplained(fit, terms, mean) < 0.03
    fit.refit(fit.extended([term for term in terms if term[0].feature == 2]))
    later = proposed(proposers.Hinges, fit, iteration=1)
    assert {atom.feature for (atom,) in later} == {2}
    assert set(later).isdisjoint(terms)


@pytest.mark.parametrize("inside", [X[2] > 0.7, abs(X[2] - 0.5) < 0.07], ids=["step", "band"])
def test_steps_are_put_at_the_jumps(inside):
    fit = fitted(X, mean := LINE + 2 * inside)
    assert unexplained(fit, proposed(proposers.Steps, fit), mean) < 0.15


def test_steps_are_not_put_on_a_line():
    assert not proposed(proposers.Steps, fitted(X, LINE))


def test_single_values_offers_the_odd_code_first():
    x = np.array([np.random.default_rng(2).integers(40, size=ROWS), X[1]])
    fit = fitted(x, 2.0 * (x[0] == 17))
    assert (values(fit, proposed(proposers.SingleValues, fit)[0]) == (x[0] == 17)).all()
    assert not proposed(proposers.SingleValues, fitted(x, X[1]))


def test_step_products_replace_a_factor_by_the_step_of_its_axis():
    fit = fitted(X, X[0] * (X[1] > 0.4))
    step = step_at(fit, 1, 0.4)
    fit.refit(fit.extended([(step,), (Atom(0), Atom(1))]))
    assert proposed(proposers.StepProducts, fit) == [(Atom(0), step)]


def test_marginals_drop_each_factor_in_turn():
    a, b, c = map(Atom, range(3))
    terms = proposed(proposers.Marginals, fitted(X, LINE), newest=[(a, b, c)])
    assert sorted(terms) == [(a, b), (a, c), (b, c)]


def test_products_finds_the_pair_among_many():
    x = np.random.default_rng(2).standard_normal((25, ROWS))
    fit = fitted(x, mean := x[7] * x[19])
    terms = proposed(proposers.Products, fit)
    assert len(terms) < 100
    assert unexplained(fit, terms, mean) < 0.01


def test_boundaries_moves_a_step_to_the_jump():
    fit = fitted(X, 3.0 * (above := X[2] > 0.5))
    fit.refit(fit.extended([(step_at(fit, 2, 0.55),)]))
    assert (values(fit, fit.chosen[0]) != above).sum() > 80
    proposed(proposers.Boundaries, fit)
    assert (values(fit, fit.chosen[0]) != above).sum() <= 3
