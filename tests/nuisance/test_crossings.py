"""Bias that shows only among rows that are alike in one column or two."""

from itertools import permutations

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.tables.awkward import awkward, blanked
from benchmarks.tables.families import family
from impute_kernels.grouped import mean_cross_products
from mpi_impute import estimate
from mpi_impute.nuisance import bias_test, fit
from mpi_impute.nuisance.bias_test import Column, cells_of
from support import codes, simulated


@pytest.fixture
def crossings(monkeypatch):
    found, look = [], bias_test.clearest_crossing

    def watched(*arguments):
        found.append(look(*arguments))
        return found[-1]

    monkeypatch.setattr(bias_test, "clearest_crossing", watched)
    return found


def test_the_kernel_is_a_loop_over_pairs():
    random = np.random.default_rng(0)
    slot, (a, b) = random.integers(40, size=100), random.standard_normal((2, 100))
    weight = random.choice([0, 0.5, 3], 100)
    expected = np.zeros(41)
    for group in range(41):
        if pairs := list(permutations(np.flatnonzero((slot == group) & (weight > 0)), 2)):
            i, j = np.transpose(pairs)
            mean = np.average(a[i] * b[j], weights=weight[i] * weight[j])
            expected[group] = weight[slot == group].sum() * mean
    assert 0 < np.count_nonzero(expected) < 35
    found = mean_cross_products(slot, 41, weight * a, weight * b, weight)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_cells_keep_levels_and_ties_and_hold_about_a_dozen_rows():
    random = np.random.default_rng(0)
    level, number = random.integers(10, size=6_000), random.lognormal(size=6_000).round(3)
    cells = cells_of([Column.of(number, False), Column.of(level, True)])
    assert len(set(cells)) == len(set(zip(cells, level, strict=True))) == 500
    assert len(set(zip(level, number, strict=True))) == len(
        set(zip(cells, level, number, strict=True))
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("draw", "name", "rows"),
    [(awkward, "faint-cells", 4_000), (family, "history", 4_000), (family, "market", 12_000)],
)
def test_a_small_table_of_fine_structure_is_right_or_says_so(draw, name, rows, seed):
    X, y, efficient, _, keywords = draw(name, rows, seed)
    result = estimate(X, y, **keywords)
    assert abs(result.estimate - efficient) < result.std_error or "basis_limit" in codes(result)


def test_what_a_crossing_sees_is_the_bias_of_the_search(crossings, monkeypatch):
    monkeypatch.setattr(fit, "learn", lambda *arguments: None)
    X, y, efficient, se, keywords = awkward("faint-cells", 10_000)
    result = estimate(X, y, **keywords)
    assert len(crossings[0].sources) == 2
    assert codes(result) == ["basis_limit"]
    bias = (result.estimate - efficient) / se
    assert bias > 4
    assert result.diagnostics.residual_bias == pytest.approx(bias, rel=0.35)


def test_the_learner_is_shown_two_categories_that_matter_only_together():
    random = np.random.default_rng(0)
    (a, b), x = random.integers(30, size=(2, 20_000)), random.standard_normal((20, 20_000))
    effect = random.choice([-1.0, 1.0], 30)
    effect = (effect - effect.mean())[(a + b) % 30]
    mean, chance = effect + x[0] + x[1], 0.2 + 0.75 * expit(1.5 * effect)
    columns = [a.astype(np.int16), b.astype(np.int16), *x]
    X, y, efficient, se, keywords = blanked(
        random, columns, mean, chance, mean + random.standard_normal(len(mean))
    )
    result = estimate(X, y, **keywords)
    assert np.nanmean(y) - efficient > 20 * se
    assert abs(result.estimate - efficient) < 2 * se or "basis_limit" in codes(result)


def test_noise_seldom_passes_even_where_rows_come_in_like_runs(crossings):
    for seed in range(20):
        estimate(*simulated("linear", 1_000, seed)[:2])
        random, person = np.random.default_rng(seed), np.arange(2_000) // 8
        X, luck = random.standard_normal((250, 3))[person], random.standard_normal(250)[person]
        y = X[:, 0] + luck + 0.3 * random.standard_normal(2_000)
        estimate(X, np.where((random.random(250) < 0.7)[person], y, np.nan))
    assert len(crossings) == 40
    assert sum(crossing is not None for crossing in crossings) <= 1
