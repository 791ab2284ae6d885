"""Which numbers the network takes a cell at a time."""

import numpy as np
import pytest

from mpi_impute.nuisance.roughness import rough_cuts

ROWS = 40_000


@pytest.mark.parametrize("curve", [np.zeros_like, np.exp, np.sign, lambda x: np.sin(3 * x)])
def test_a_curve_or_a_jump_in_wild_noise_is_not_rough(curve):
    random = np.random.default_rng(0)
    x = random.standard_normal(ROWS)
    assert rough_cuts(x, 3 * curve(x) + np.exp(x / 2) * random.standard_t(3, ROWS)) is None


def test_codes_get_a_cell_each():
    random = np.random.default_rng(0)
    code = random.integers(40, size=ROWS)
    cuts = rough_cuts(7.0 * code, random.standard_normal(40)[code] + random.standard_normal(ROWS))
    assert (cuts.searchsorted(7.0 * code) == code).all()


@pytest.mark.parametrize("turns", [50, 1_000])
def test_the_cells_are_about_as_fine_as_the_history(turns):
    random = np.random.default_rng(0)
    day = random.uniform(0, turns, ROWS)
    y = np.interp(day, np.arange(turns + 1), random.standard_normal(turns + 1))
    assert turns < len(rough_cuts(day, y + random.standard_normal(ROWS))) < 10 * turns
