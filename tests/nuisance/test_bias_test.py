"""The test for bias that a fit has left, and what the interval allows for it."""

from itertools import permutations

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.tables.awkward import awkward, blanked
from benchmarks.tables.families import family
from impute_kernels.grouped import mean_cross_products
from impute_kernels.neighbours import fill_neighbour_means
from mpi_impute import estimate
from mpi_impute.nuisance import fit
from mpi_impute.nuisance.bias_test import RankedColumn, cells_of
from support import codes, simulated


def test_neighbours_are_averaged_as_a_plain_kernel_would():
    random = np.random.default_rng(0)
    queries, donors = (random.standard_normal((3, n), np.float32) for n in (30, 96))
    query_units, donor_units = (random.integers(40, size=n, dtype=np.int32) for n in (30, 96))
    multipliers, values = (random.standard_normal(n, np.float32) for n in (30, 96))
    weights, counts = random.uniform(1, 2, 96).astype(np.float32), np.array([4, 16])
    means, influence = np.empty((2, 30)), np.zeros((2, 96), np.float32)
    sums = np.array([weights * values, weights])
    fill_neighbour_means(
        queries, query_units, multipliers, donors, donor_units, sums, counts, means, influence
    )

    distances = ((queries[:, :, None] - donors[:, None]) ** 2).sum(axis=0)
    distances[query_units[:, None] == donor_units] = np.inf
    for k, count in enumerate(counts):
        bandwidths = distances.reshape(30, -1, count).min(axis=1).mean(axis=1) + 1e-4
        kernel = np.maximum(bandwidths[:, None] - distances, 0)
        kernel /= (kernel @ weights)[:, None]
        np.testing.assert_allclose(means[k], kernel @ sums[0], atol=1e-4)
        np.testing.assert_allclose(influence[k], multipliers @ kernel, atol=1e-4)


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
    cells = cells_of([RankedColumn.of(number, False), RankedColumn.of(level, True)])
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


def test_the_interval_allows_for_the_bias_that_the_search_leaves(monkeypatch):
    monkeypatch.setattr(fit, "learn", lambda *arguments: None)
    X, y, efficient, se, keywords = awkward("faint-cells", 10_000)
    result = estimate(X, y, **keywords)
    assert codes(result) == ["basis_limit"]
    assert "too high" in result.warnings[0].message
    assert result.estimate - efficient > 4 * se
    assert result.ci[0] < efficient
    sampling = np.sqrt(result.std_error**2 - result.diagnostics.bias_error**2)
    assert sampling == pytest.approx(se, rel=0.3)


def test_many_columns_that_each_matter_a_little_are_seen():
    random = np.random.default_rng(0)
    x = random.standard_normal((100, 20_000))
    shared = np.cos(2 * x).sum(axis=0) / 7
    shared -= shared.mean()
    complete, chance = shared + random.standard_normal(20_000), 0.1 + 0.85 * expit(1.5 * shared)
    X, y, efficient, se, _ = blanked(random, list(x), shared, chance, complete)
    result = estimate(X, y)
    assert np.nanmean(y) - efficient > 20 * se
    assert result.estimate - efficient > 4 * se
    assert result.diagnostics.residual_bias > 1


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


def test_noise_seldom_widens_the_interval_even_where_rows_come_in_like_runs():
    results = []
    for seed in range(20):
        results.append(estimate(*simulated("linear", 1_000, seed)[:2]))
        random, person = np.random.default_rng(seed), np.arange(2_000) // 8
        X, luck = random.standard_normal((250, 3))[person], random.standard_normal(250)[person]
        y = X[:, 0] + luck + 0.3 * random.standard_normal(2_000)
        results.append(estimate(X, np.where((random.random(250) < 0.7)[person], y, np.nan)))
    widened = [result.diagnostics.bias_error > 0 for result in results]
    assert widened == ["basis_limit" in codes(result) for result in results]
    assert sum(widened) <= 6
