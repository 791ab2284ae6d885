"""Each compiled loop against a slow and obvious NumPy version."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.polynomial.legendre import Legendre

from impute_kernels import scans
from impute_kernels.product_kernel import WIDTH
from impute_kernels.windows import TILE
from mpi_impute.basis.atoms import Atom, box, hinge, ramp
from mpi_impute.basis.basis import Basis
from mpi_impute.basis.features import Direction, Features, Score
from mpi_impute.basis.fixed import Variables
from mpi_impute.estimators import paper
from mpi_impute.estimators.kernel_sums import EPANECHNIKOV, kernel_sums

ORDER_20 = sum(
    (2 * m + 1) / 2 * Legendre.basis(m)(0.0) * Legendre.basis(m) for m in range(0, 20, 2)
)
KERNELS = {"legendre": (paper.LEGENDRE, ORDER_20), "parabola": (EPANECHNIKOV, lambda u: 1 - u * u)}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("dims", "donors", "spread"),
    [
        (1, 5_000, 0.4),
        (2, 9_000, 6),
        (3, 1, 0.3),
        (5, 4_097, 1.5),
        (8, 700, 0.6),
        (15, 4_500, 0.5),
        (40, 63, 0.2),
    ],
)
@pytest.mark.parametrize("shape", ["normal", "wild", "tied"])
def test_kernel_sums(kernel, dims, donors, spread, shape):
    random = np.random.default_rng([dims, donors])
    size = dims, donors + 60
    points = random.standard_cauchy(size) / 4 if shape == "wild" else random.standard_normal(size)
    points = spread * (np.round(2 * points) * 0.437 if shape == "tied" else points)
    given, asked, values = points[:, :donors], points[:, donors:], random.standard_normal(donors)

    coefficients, function = KERNELS[kernel]
    gaps = given[:, None] - asked[:, :, None]
    weights = np.where(np.abs(gaps) <= 1, function(np.clip(gaps, -1, 1)), 0.0).prod(axis=0)
    found = kernel_sums(given, values, asked, coefficients)
    error = np.abs(found - [weights @ values, weights.sum(axis=1)])
    assert weights.any() or donors < 100
    assert (error <= 1e-8 * np.abs(weights).sum(axis=1)).all()


@pytest.mark.parametrize("donors", [WIDTH - 1, WIDTH, WIDTH + 1, 3 * WIDTH - 1, TILE + WIDTH + 5])
def test_wide_windows_count_each_donor_once(donors):
    given = np.linspace(-1, 1, donors)[None]
    asked = np.array([[-1.4321, -0.5432, 0.0001, 0.3456, 1.2345]])
    inside = np.abs(given - asked.T) <= 1
    found = kernel_sums(given, np.arange(donors, dtype=float), asked, (0.0, 1.0))
    assert found.tolist() == [(inside @ np.arange(donors)).tolist(), inside.sum(axis=1).tolist()]


def evaluated(basis, x):
    return np.hstack([chunk.copy() for _, chunk in basis.chunks(x)])


def test_monomials_come_in_the_papers_order():
    x = np.random.default_rng(0).standard_normal((3, 2_500))
    variables = Variables(Features(np.zeros(3), np.ones(3)), tuple(map(Atom, range(3))))
    powers = [p for degree in range(7) for p in combinations_with_replacement(range(3), degree)]
    expected = [x[list(p)].prod(axis=0) for p in powers[:61]]
    np.testing.assert_allclose(evaluated(variables.monomials(60), x), expected, rtol=1e-13)


def test_terms_and_features():
    x = np.random.default_rng(0).standard_normal((2, 2_500))
    knots, heights = np.array([-1.0, 0.0, 0.5]), np.array([-2.0, 0.0, 3.0])
    above, band = hinge(0, 0.2, 1.5), box(1, -0.5, 0.3)
    derived = Score(1, knots, heights), Direction((above, band), np.array([2.0, -1.0]), 0.25)
    features = Features(np.array([0.1, 0.0]), np.array([2.0, 1.0]), derived)
    terms = (), (above, band, Atom(2)), (band,), (band, ramp(3, -0.5, 1))
    rise, within = np.clip((x[0] - 0.1) / 2 - 0.2, 0, 1.3), (x[1] > -0.5) & (x[1] <= 0.3)
    expected = [
        np.ones(x.shape[1]),
        rise * within * np.interp(x[1], knots, heights),
        within,
        within * np.clip(2 * rise - within + 0.25, -0.5, 1),
    ]
    np.testing.assert_allclose(evaluated(Basis(features, terms), x), expected, atol=1e-14)


@pytest.fixture(params=range(5))
def column(request):
    """Sorted values with ties, the rows' order, and a number for each row."""
    random = np.random.default_rng(request.param)
    x = random.integers(0, 120, 200).astype(float)
    order = np.argsort(x)
    return x[order], order, random.standard_normal(200)


def test_best_interval(column):
    x, order, gain = column
    cuts = np.flatnonzero(np.diff(x, prepend=-1, append=999))
    best = max((gain[order[a:b]].sum(), a, b - 1) for a in cuts for b in cuts if a < b)
    assert scans.best_interval(x, order, gain)[:3] == pytest.approx(best)


def test_sharpest_step(column):
    x, order, residual = column
    r, found = residual[order], []
    for place in np.flatnonzero(np.diff(x)) + 1:
        side = min(20, place, len(x) - place)
        below, above = r[place - side : place], r[place : place + side]
        found.append(((above.sum() - below.sum()) ** 2 / (below @ below + above @ above), place))
    running = scans.running_sums(order, residual)
    assert scans.sharpest_step(x, running, 20) == pytest.approx(max(found))


def test_sharpest_band(column):
    x, order, residual = column
    r, cuts = residual[order], set(np.flatnonzero(np.diff(x)) + 1)
    runs = [(r[place : place + 12], place) for place in cuts if place + 12 in cuts]
    best = max((run.sum() ** 2 / (run @ run), place) for run, place in runs)
    assert scans.sharpest_band(x, scans.running_sums(order, residual), 12) == pytest.approx(best)


def test_hashed_uniforms_are_splitmix():
    def mix(key):
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            key = (key ^ key >> shift) * factor % 2**64
        return key ^ key >> 31

    keys, found = np.array([0, 1, 2, 10**12]), np.empty(4)
    scans.fill_uniform(keys, 7, found)
    mixed = [mix((int(key) * 0x9E3779B97F4A7C15 + mix(8)) % 2**64) for key in keys]
    assert found.tolist() == [(value >> 11) / 2**53 for value in mixed]
