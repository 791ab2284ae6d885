"""Families of random designs. Each seed draws a new regression and a new propensity, so that no
fixed list of shapes can be tuned to them.

A family returns its columns and three functions of them: a confounder that enters both the
regression and the propensity, one of the regression alone, and one of the propensity alone. The
generator `shapes` draws the functions and `rows` the rows, so a seed means the same design at every
size. The `HELD_OUT` families are for measuring the finished estimator: no test runs them, and
nothing is to be tuned on them.
"""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import expit, softmax
from scipy.stats import ortho_group

from benchmarks.tables.awkward import blanked


def forest(shapes, rows, n):
    """Sums of 40 trees of depth 4."""
    x = rows.standard_normal((10, n))

    def tree(inside, depth):
        if not depth:
            return shapes.standard_normal() * inside
        above = x[shapes.integers(len(x))] > 0.6 * shapes.standard_normal()
        return tree(inside & above, depth - 1) + tree(inside & ~above, depth - 1)

    return x, *(sum(tree(np.ones(n, bool), 4) for _ in range(40)) for _ in range(3))


def network(shapes, rows, n):
    """Two layers of 16 rectified units."""
    x = rows.standard_normal((10, n))

    def layer(inputs, bias):
        weights = shapes.normal(scale=len(inputs) ** -0.5, size=(16, len(inputs)))
        return (weights @ inputs + bias * shapes.standard_normal((16, 1))).clip(0)

    return x, *(shapes.standard_normal(16) @ layer(layer(x, 0.5), 0) for _ in range(3))


def bumps(shapes, rows, n):
    """Sums of 20 tilted Gaussian bumps in a few columns each, as in Friedman (2001)."""
    x = rows.standard_normal((10, n))

    def bump():
        count = min(len(x), int(shapes.exponential(2) + 1.5))
        offsets = x[shapes.choice(len(x), count, replace=False)] - shapes.normal(size=(count, 1))
        rotation = ortho_group.rvs(count, random_state=shapes) if count > 1 else np.eye(1)
        stretched = shapes.uniform(0.1, 2, (count, 1)) * (rotation @ offsets)
        return shapes.uniform(-1, 1) * np.exp(-(stretched**2).sum(axis=0) / 2)

    return x, *(sum(bump() for _ in range(20)) for _ in range(3))


def towns(shapes, rows, n):
    """A map of 150 towns of all sizes, each with an effect that fades with distance."""
    centres, radii = shapes.uniform(-2, 2, (2, 150)), np.exp(shapes.normal(-2, 0.5, 150))
    home, x = rows.choice(150, n, p=radii / radii.sum()), rows.standard_normal((10, n))
    x[:2] = x[:2] * radii[home] + centres[:, home]
    effects = (
        shapes.standard_normal() * np.exp(-((np.hypot(x[0] - east, x[1] - north) / r) ** 2) / 2)
        for east, north, r in zip(*centres, radii, strict=True)
    )
    return x, sum(effects), x[2], x[3]


def rules(shapes, rows, n):
    """Forty flags: six rules that any of five flags sets off, and one that counts them."""
    flags = rows.standard_normal((40, n)) > shapes.uniform(0.3, 1.5, (40, 1))
    fired = [flags[shapes.choice(40, 5, replace=False)].any(axis=0) for _ in range(6)]
    score = shapes.standard_normal(6) @ np.array(fired) + (flags[:20].sum(axis=0) > 4)
    return flags, score, flags[2], flags[3]


def segments(shapes, rows, n):
    """Twelve kinds of customer, by the nearest prototype in five correlated columns, each kind
    with a plane of its own."""
    x = (np.eye(8) + 0.3 * shapes.standard_normal((8, 8))) @ rows.standard_normal((8, n))
    kind = cKDTree(shapes.standard_normal((12, 5))).query(x[:5].T)[1]
    slopes = 0.25 * shapes.standard_normal((8, 12))
    return x, shapes.standard_normal(12)[kind] + (slopes[:, kind] * x).sum(axis=0), x[6], x[7]


def waves(shapes, rows, n):
    """Sums of 30 plane waves, each across three of eight bounded columns."""
    x = rows.uniform(-1, 1, (8, n))

    def wave():
        phase = shapes.normal(scale=2, size=3) @ x[shapes.choice(8, 3, replace=False)]
        return shapes.standard_normal() * np.cos(phase + shapes.uniform(0, 2 * np.pi))

    return x, *(sum(wave() for _ in range(30)) for _ in range(3))


def market(shapes, rows, n):
    """Sales by 60 shops of 200 products: tastes of rank 3, and each product's answer to price."""
    shop, product = (
        rows.choice(count, n, p=shapes.dirichlet(np.ones(count))).astype(np.int16)
        for count in (60, 200)
    )
    log_price = shapes.normal(3, 0.7, 200)[product]
    markup, others = rows.standard_normal(n), rows.standard_normal((3, n))
    taste = (shapes.normal(size=(60, 3)) @ shapes.normal(size=(3, 200)))[shop, product] / 2
    demand = taste + log_price - shapes.gamma(2, 0.4, 200)[product] * np.tanh(markup)
    return [shop, product, np.exp(log_price + 0.3 * markup), *others], demand, *others[:2]


def history(shapes, rows, n):
    """A thousand days, over which a level and a slope both wander."""
    x = rows.standard_normal((5, n))
    x[0] = rows.uniform(0, 1_000, n)
    paths = (np.convolve(shapes.standard_normal(1_008), np.ones(8), "valid") for _ in range(2))
    level, slope = (np.interp(x[0], np.arange(1_001), path) for path in paths)
    return x, level + slope * np.tanh(x[1]), x[2], x[3]


def factors(shapes, rows, n):
    """Eighty correlated columns, which all act through six indices."""
    x = shapes.normal(size=(80, 5)) @ rows.standard_normal((5, n)) + rows.standard_normal((80, n))
    u = shapes.normal(size=(6, 80)) @ x
    u /= u.std(axis=1, keepdims=True)
    return x, np.sin(2 * u[0]) + u[1] * u[2] + np.abs(u[3]), u[4], u[5]


def products(shapes, rows, n):
    """Sums of 60 products of two to four of twenty columns."""
    x = rows.uniform(-1.7, 1.7, (20, n))

    def product():
        return shapes.standard_normal() * x[shapes.choice(20, shapes.integers(2, 5))].prod(axis=0)

    return x, *(sum(product() for _ in range(60)) for _ in range(3))


def experts(shapes, rows, n):
    """Six planes in twelve columns, blended by a soft gate."""
    x = rows.standard_normal((12, n))

    def blend():
        gates = softmax(shapes.normal(scale=0.6, size=(6, 12)) @ x, axis=0)
        planes = shapes.normal(scale=0.3, size=(6, 12)) @ x + shapes.normal(size=(6, 1))
        return (gates * planes).sum(axis=0)

    return x, blend(), blend(), blend()


def tariffs(shapes, rows, n):
    """Fifteen allowances, each a capped sum of three skewed incomes, for some kinds of home."""
    incomes, home = np.exp(0.8 * rows.standard_normal((8, n))), rows.integers(7, size=n)

    def allowance():
        means = shapes.dirichlet(np.ones(3)) @ incomes[shapes.choice(8, 3, replace=False)]
        floor, is_entitled = shapes.uniform(0.4, 1.8), shapes.random(7) < 0.5
        return shapes.standard_normal() * means.clip(floor, floor + 0.8) * is_entitled[home]

    shared = sum(allowance() for _ in range(15))
    return [home.astype(np.int16), *incomes], shared, *np.log(incomes[:2])


def districts(shapes, rows, n):
    """Twenty regions of twenty districts: each region has a curve, and each district a level."""
    district, x = rows.choice(400, n, p=shapes.dirichlet(np.full(400, 2))), rows.normal(size=(5, n))
    frequency, phase, tilt = shapes.normal(size=(3, 20))[:, district // 20]
    shared = np.sin(frequency * x[0] + tilt * x[1] + phase) + shapes.normal(0, 0.5, 400)[district]
    return [*np.int16([district // 20, district]), *x], shared, x[2], x[3]


def ripples(shapes, rows, n):
    """Sums of eight ripples, each spreading from a point in three of eight columns."""
    x = rows.standard_normal((8, n))

    def ripple():
        offsets = x[shapes.choice(8, 3, replace=False)] - shapes.normal(size=(3, 1))
        distance = np.linalg.norm(offsets, axis=0)
        return shapes.standard_normal() * np.cos(shapes.uniform(1, 3) * distance) / (1 + distance)

    return x, *(sum(ripple() for _ in range(8)) for _ in range(3))


FAMILIES = {"forest": forest, "network": network, "bumps": bumps, "map": towns, "rules": rules}
FURTHER = {kind.__name__: kind for kind in (market, history, factors, products, segments)}
HELD_OUT = {kind.__name__: kind for kind in (waves, experts, tariffs, districts, ripples)}
EVERY_FAMILY = FAMILIES | FURTHER | HELD_OUT


def unblanked(name, n_rows, seed=0, noise=1.0, idle=0):
    """Return the arguments of `blanked`, with noise of SD `noise` and `idle` irrelevant columns."""
    shapes, rows = (np.random.default_rng([seed, stream, *name.encode()]) for stream in range(2))
    columns, *parts = EVERY_FAMILY[name](shapes, rows, n_rows)
    shared, of_response, of_propensity = ((part - part.mean()) / part.std() for part in parts)
    regression = 1.5 * shared + of_response
    propensity = 0.1 + 0.85 * expit(shared + of_propensity / 2 + 0.4)
    complete = regression + noise * rows.standard_normal(n_rows)
    columns = [*columns, *shapes.standard_normal((idle, n_rows))]
    return rows, columns, regression, propensity, complete


def family(name, n_rows, seed=0, **changes):
    """Return a table of this family, in the form that `awkward` does."""
    return blanked(*unblanked(name, n_rows, seed, **changes))
