"""Matching against the donors' quantiles, against plain twins."""

import numpy as np
import pytest

from mpi_impute.imputation.matching import DonorQuantiles, Matcher, Residuals, summarise_donors
from mpi_impute.imputation.possible_values import PossibleValues


@pytest.mark.parametrize("seed", range(5))
def test_a_quantile_is_interpolated_between_the_bins_of_its_band(seed):
    random = np.random.default_rng(seed)
    inner = [[np.sort(random.random(n)) for n in random.integers(1, 9, k)] for k in (4, 1, 7)]
    bands = [[np.zeros(1), *bins, np.ones(1)] for bins in inner]
    bins = [one for band in bands for one in band]
    numbers = np.repeat(range(3), [len(band) for band in bands])
    values, sizes = np.hstack(bins), np.array([len(one) for one in bins])
    donor_quantiles = DonorQuantiles(
        PossibleValues(0, 1, np.empty(0), 0, 1), numbers, sizes, values, values * 0 + 1
    )
    means, quantiles, band_of = *random.random((2, 200)), random.integers(3, size=200)
    means[:2] = 0, 1

    def twin(mean, quantile, band):
        ordered = sorted(bands[band], key=np.mean)
        heights = [one[int(quantile * len(one))] for one in ordered]
        return np.interp(mean, [one.mean() for one in ordered], heights)

    found = Matcher(donor_quantiles, donor_quantiles.counts).values(
        means, band_of, quantiles, np.zeros((2, 200))
    )
    np.testing.assert_allclose(found, [*map(twin, means, quantiles, band_of)], atol=1e-12)


@pytest.mark.parametrize("mean", [0.01, 0.7, 3.0, 25.0])
def test_draws_have_the_rows_own_mean_even_beyond_the_donors(mean):
    random = np.random.default_rng(0)
    fitted = random.uniform(1, 6, 900)
    y = np.rint(fitted * random.exponential(2, 900)) * (random.random(900) < 0.5)
    donors = Residuals(y, fitted, y - fitted, random.uniform(1, 3, 900))
    donor_quantiles = summarise_donors(PossibleValues.of(y, 0, y.max()), donors, np.zeros(900, int))
    matcher, n = Matcher(donor_quantiles, random.gamma(donor_quantiles.counts) + 1e-300), 200_000
    drawn = matcher.values(
        np.full(n, mean), np.zeros(n, int), random.random(n), random.random((2, n))
    )
    assert drawn.mean() == pytest.approx(mean, abs=4 * drawn.std() / np.sqrt(n))
    assert (drawn % 1 == 0).all()
