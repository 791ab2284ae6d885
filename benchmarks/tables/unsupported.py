"""Tables that need the guards: a region without overlap, an outlier, a rare outcome, clusters.

Each returns what `awkward` does. Where a propensity is near 0 the oracle AIPW estimate is useless,
so the reference is the mean before responses were deleted, with its standard error.
"""

import numpy as np
from scipy.special import expit


def _blanked(random, X, complete, propensity, **keywords):
    y = np.where(random.random(len(complete)) < propensity, complete, np.nan)
    return X, y, complete.mean(), complete.std() / np.sqrt(len(y)), keywords


def thin_tail(random, n):
    X = random.standard_normal((n, 6))
    index = (X[:, 0] + X[:, 1]) / np.sqrt(2)
    complete = np.sin(1.6 * index) + X[:, 2] / 2 + random.standard_normal(n) / 2
    return _blanked(random, X, complete, expit(-4.5 * index))


def slanted_border(random, n):
    X = random.standard_normal((n, 6))
    index = (X[:, 0] + X[:, 1]) / np.sqrt(2)
    complete = index + X[:, 2] / 2 + random.standard_normal(n) / 2
    return _blanked(random, X, complete, 0.7 * (index <= 1.1))


def outlier(random, n):
    X = random.standard_normal((n, 2))
    complete, propensity = X.sum(axis=1) + random.standard_normal(n), expit(1 - X[:, 0])
    X[0, 1], propensity[0] = 99_999, 0
    return _blanked(random, X, complete, propensity)


def rare_outcome(random, n):
    X = random.standard_normal((n, 3))
    complete = 1.0 * (random.random(n) < expit(2 * X[:, 0] - 7))
    return _blanked(random, X, complete, expit(2 * X[:, 0]))


def weak_clusters(random, n):
    cluster, X = np.arange(n) // 10, random.standard_normal((n, 2))
    effect = random.standard_normal(cluster[-1] + 1)[cluster]
    complete = effect + X[:, 0] + random.standard_normal(n)
    return _blanked(random, X, complete, expit(0.5 + effect), cluster=cluster)


UNSUPPORTED = {
    draw.__name__.replace("_", "-"): draw
    for draw in (thin_tail, slanted_border, outlier, rare_outcome, weak_clusters)
}
