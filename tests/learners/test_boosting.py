"""Boosted trees, against a plain NumPy version and against known regressions."""

import numpy as np
import pytest

from mpi_impute.basis.trees import binned
from mpi_impute.learners.boosting import BoostingParameters, Targets, boost, boosted, make_bins


def table(rows=4_000):
    random = np.random.default_rng(0)
    x = np.array([*random.standard_normal((2, rows)), random.integers(30, size=rows)])
    effect = random.standard_normal(30)[x[2].astype(int)]
    mean = 2 * (x[0] > 0.3) * (x[1] < 0) + effect
    return x, mean, mean + random.standard_normal(rows)


def one_forest(parameters):
    x, _, y = table()
    targets = Targets(np.array([y, x[1] > 1]), np.ones((2, len(y))))
    return x, targets, boost(make_bins(x, range(3), {2}, targets), x, targets, len(y), parameters)


def test_the_first_split_is_the_best_of_all():
    x, targets, forest = one_forest(BoostingParameters(1, 2, 1.0, 3.0, 1))
    scaled = targets.values / np.sqrt(targets.mean_squares)[:, None]
    scores = {
        (0, axis, cut): sum(
            (scaled[:, side].sum(axis=1) ** 2).sum() / (side.sum() + 3)
            for side in (bins <= cut, bins > cut)
        )
        for axis, bins in enumerate(binned(forest.trees.axes, x))
        for cut in range(bins.max())
    }
    assert tuple(forest.trees.splits[0, 0]) == max(scores, key=scores.get)


def test_a_full_step_gives_each_leaf_its_shrunk_mean():
    x, targets, forest = one_forest(BoostingParameters(1, 12, 1.0, 3.0, 1))
    bins, leaf = binned(forest.trees.axes, x), np.zeros(x.shape[1], int)
    for new, (old, axis, cut) in enumerate(forest.trees.splits[0], 1):
        leaf[(leaf == old) & (bins[axis] > cut)] = new
    assert (forest.trees.leaves(x)[0] == leaf).all()
    means = [np.bincount(leaf, target) / (np.bincount(leaf) + 3) for target in targets.values]
    assert forest.evaluate(x) == pytest.approx(np.array(means)[:, leaf], abs=0.01)


def test_steps_and_levels_are_learnt_and_the_fit_is_flat_beyond_the_data():
    x, mean, y = table()
    forest = boosted(x, y, np.ones(len(y)), range(3), {2}, seed=0)
    assert np.mean((forest.predict(x) - mean) ** 2) < 0.06 * mean.var()
    far = forest.predict(np.array([[10.0, 1e6], [-10, -1e6], [3, 3]]))
    assert far[0] == far[1]


def test_noise_is_not_learnt():
    x, mean, y = table()
    assert (
        boosted(x[:2], y - mean, np.ones(len(y)), range(2), (), seed=0).predict(x[:2]).std() < 0.05
    )
