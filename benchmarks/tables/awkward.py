"""Designs beyond the seven that `simulate` knows, each awkward in one way that real tables are.

A design returns its columns, m(X), π(X) and, unless the noise is N(0, 1), the response.
"""

import numpy as np
from scipy.special import expit

AWKWARD = {}


def design(function):
    AWKWARD[function.__name__.replace("_", "-")] = function
    return function


def awkward(name, rows, seed=0):
    """Return X, y, the oracle AIPW estimate, its standard error, and keywords for `estimate`."""
    random = np.random.default_rng([seed, 7])
    columns, regression, propensity, *rest = AWKWARD[name](random, rows)
    complete = rest[0] if rest else regression + random.standard_normal(rows)
    return blanked(random, columns, regression, propensity, complete)


def blanked(random, columns, regression, propensity, complete):
    """Delete responses by the propensity, and return what `awkward` does.

    The oracle estimate uses the true regression and propensity. Columns of type int16 are
    categories.
    """
    rows = len(complete)
    observed = random.random(rows) < propensity
    scores = regression + observed * (complete - regression) / propensity
    levels = [j for j, column in enumerate(columns) if np.asarray(column).dtype == np.int16]
    X, y = np.array(columns, dtype=float).T, np.where(observed, complete, np.nan)
    return X, y, scores.mean(), scores.std() / np.sqrt(rows), {"categorical": levels}


def _levels(random, n, count, skew):
    """Return codes with Zipf frequencies, and each row's effect. No seed changes the effects."""
    shares = np.arange(1, count + 1) ** -float(skew)
    codes = random.choice(count, n, p=shares / shares.sum()).astype(np.int16)
    return codes, np.random.default_rng(count).standard_normal(count)[codes]


@design
def many_levels(random, n):
    (town, effect), x = _levels(random, n, 400, 1), random.standard_normal((2, n))
    return [town, *x], 2 * effect + x[0] ** 2, 0.15 + 0.8 * expit(effect + x[0])


@design
def slopes_by_level(random, n):
    (shop, effect), x = _levels(random, n, 25, 0.5), random.standard_normal((3, n))
    return [shop, *x], effect * x[0] + x[1], 0.15 + 0.8 * expit(effect * x[0])


@design
def many_slopes(random, n):
    (shop, effect), x = _levels(random, n, 300, 0), random.standard_normal((2, n))
    return [shop, *x], x[0] + 0.7 * effect * x[1], 0.15 + 0.8 * expit(x[0] + effect * x[1])


@design
def crossed_levels(random, n):
    (a, _), (b, _) = _levels(random, n, 9, 0.3), _levels(random, n, 12, 0.3)
    effect = np.random.default_rng(1).standard_normal((9, 12))[a, b]
    return [a, b, random.standard_normal(n)], effect, 0.15 + 0.8 * expit(effect)


@design
def undeclared_codes(random, n):
    (region, effect), x = _levels(random, n, 50, 0.3), random.standard_normal(n)
    return [region.astype(float), x], effect + x, 0.15 + 0.8 * expit(effect + x / 2)


@design
def wide(random, n):
    x = random.standard_normal((100, n))
    signal = x[7] * x[61] + np.abs(x[30]) + (x[88] > 0.5)
    return x, signal + x[2], 0.15 + 0.8 * expit(signal - 1)


@design
def binary(random, n):
    x = random.standard_normal((6, n))
    probability = expit(2 * x[0] * x[1] + x[2] ** 2 - x[3] - 1.5)
    return x, probability, 0.1 + 0.85 * expit(x[0] * x[1] - x[3]), random.random(n) < probability


@design
def counts(random, n):
    x = np.array([*random.standard_normal((3, n)), random.exponential(size=n)])
    rate = np.exp(0.6 * x[0] - 0.5 * x[1] + 0.3 * x[2]) * (0.2 + x[3])
    return x, rate, 0.2 + 0.75 / (1 + rate / 2), random.poisson(rate)


@design
def wild_tails(random, n):
    x = [random.standard_cauchy(n), random.pareto(0.8, n), random.lognormal(8, 3, n)]
    signal = np.arctan(x[0]) * np.log1p(x[1]) / 2 + np.log(x[2]) / 3
    propensity = 0.15 + 0.8 * expit(signal - 2.5)
    return x, signal, propensity, signal + random.standard_t(3, n)


@design
def incomes(random, n):
    age, school = random.integers(18, 90, n), random.integers(6, 21, n)
    hours = np.where(random.random(n) < 0.5, 40, random.integers(0, 70, n)) * (age < 67)
    mean = 900 * np.exp(0.09 * school - ((age - 48) / 30) ** 2) * (5 + hours)
    propensity = 0.25 + 0.7 * expit(2 - mean / 50_000)
    return [age, school, hours], mean, propensity, mean * random.lognormal(-0.18, 0.6, n)


@design
def rings(random, n):
    x = random.standard_normal((5, n))
    wave = np.cos(2 * np.sqrt((x[:3] ** 2).sum(0)))
    return x, 2 * wave, 0.55 + 0.35 * wave


@design
def chequers(random, n):
    x = random.uniform(-1, 1, (6, n))
    sign = np.sign((x[0] - 0.2) * (x[1] + 0.3) * x[2])
    return x, sign, 0.55 + 0.3 * sign


@design
def seasons(random, n):
    day, hour, x = random.uniform(0, 5 * 365, n), random.integers(0, 24, n), random.random(n)
    wave = np.sin(2 * np.pi * day / 365) + np.cos(4 * np.pi * hour / 24)
    return [day, hour, x], wave + x, 0.15 + 0.8 * expit(wave)


@design
def ratio(random, n):
    height = random.normal(1.7, 0.1, n)
    weight = height**2 * random.lognormal(3.25, 0.18, n)
    obese = weight / height**2 > 30
    x = [height, weight, random.uniform(18, 80, n)]
    return x, 2 * obese + x[2] / 30, 0.85 - 0.5 * obese


@design
def slanted_step(random, n):
    x = random.standard_normal((8, n))
    above = x[0] - x[3] + 0.5 * x[5] > 0.4
    return x, 2 * above + x[1], 0.85 - 0.5 * above


@design
def maximum(random, n):
    x = random.standard_normal((6, n))
    top = x[:4].max(0)
    return x, 2 * top, 0.15 + 0.8 * expit(2 - 2 * top)


@design
def three_way(random, n):
    x = random.standard_normal((10, n))
    product = x[1] * x[4] * x[8]
    return x, product + x[0], 0.15 + 0.8 * expit(product)


@design
def friedman(random, n):
    """The regression of Friedman (1991)."""
    x = random.random((10, n))
    mean = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return x, mean, 0.1 + 0.85 * expit((14 - mean) / 3)


@design
def seldom_observed(random, n):
    x = random.standard_normal((4, n))
    signal = x[0] + x[1] ** 2 / 2 + (x[2] > 1)
    return x, signal, 0.01 + 0.06 * expit(signal)


@design
def weekends(random, n):
    day, x = random.integers(0, 730, n), random.standard_normal(n)
    weekend = day % 7 >= 5
    return [day, x], 2 * weekend + x, 0.85 - 0.45 * weekend


@design
def hot_spots(random, n):
    place, centres = random.random((2, n)), np.random.default_rng(25).random((25, 2, 1))
    heat = np.exp(-((place - centres) ** 2).sum(axis=1).min(axis=0) / 0.005)
    return [*place, random.standard_normal(n)], 2 * heat, 0.9 - 0.6 * heat


@design
def start_and_end(random, n):
    start, minutes = 1.7e9 + random.uniform(0, 3e7, n), random.exponential(size=n)
    return [start, start + 60 * minutes], minutes, 0.25 + 0.7 * np.exp(-minutes)


@design
def faint_cells(random, n):
    first, second = (random.integers(0, count, n).astype(np.int16) for count in (40, 25))
    effect = np.random.default_rng(40).standard_normal((40, 25))[first, second]
    return [first, second, random.standard_normal(n)], effect, 0.2 + 0.75 * expit(1.5 * effect)
