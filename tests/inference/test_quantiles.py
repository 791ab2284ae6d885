"""Quantiles of the full response."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import norm

import mpi_impute
from analyst_support import ALL_OPTIONS, columns_of, estimates, numbers, survey_frame
from mpi_impute.encoding import table
from mpi_impute.inference import quantiles
from mpi_impute.parallel import order_statistics as ranking
from mpi_impute.parallel.communicator import Communicator
from support import codes

SHARES = [0.05, 0.25, 0.5, 0.75, 0.95]


def blanked(y, chance, random):
    return np.where(random.random(len(y)) < chance, y, np.nan)


def test_quantiles_are_of_the_response_and_not_of_the_imputed_column():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 30_000))
    y = blanked(x + 2 * noise, 0.1 + 0.6 * expit(2 * x), random)
    result = mpi_impute.estimate(x, y, quantiles=SHARES)
    truth = norm.ppf(SHARES, scale=5**0.5)
    for found, true in zip(result.quantiles, truth, strict=True):
        assert abs(found.estimate - true) < 3 * found.std_error < 0.3
    imputed = np.where(np.isnan(y), result.predict(x), y)
    assert np.quantile(imputed, 0.05) > truth[0] + 0.5


def test_the_tails_follow_a_spread_that_varies_with_who_responds():
    random = np.random.default_rng(1)
    x = random.normal(size=(200_000, 3))
    wave = np.sin(2 * x[:, 1]) + 0.35 * x[:, 2]
    full = x[:, 0] + np.exp(0.8 * wave) * random.normal(size=len(x))
    y = blanked(full, 0.1 + 0.85 * expit(x[:, 0] + 1.5 * wave), random)
    result = mpi_impute.estimate(x, y, quantiles=SHARES)
    for found, true in zip(result.quantiles, np.quantile(full, SHARES), strict=True):
        assert abs(found.estimate - true) < 2.5 * found.std_error


def test_the_error_of_a_normal_median():
    y = np.random.default_rng(2).normal(size=200_000)
    (median,) = mpi_impute.estimate(None, y, quantiles=0.5).quantiles
    assert median.estimate == np.sort(y)[99_999]
    assert median.std_error == pytest.approx((np.pi / 2 / len(y)) ** 0.5, rel=0.1)


def test_ties():
    """The largest value has everything at or below it, which must not pass for certainty."""
    y = np.repeat([0.0, 1.0], [895, 105])
    found = mpi_impute.estimate(None, y, quantiles=[0.5, 0.89, 0.9, 0.97]).quantiles
    assert [q.estimate for q in found] == [0, 0, 1, 1]
    assert [q.ci for q in found] == [(0, 0), (0, 1), (0, 1), (1, 1)]


def test_a_quantile_beyond_the_data_has_no_interval():
    frame = survey_frame(1_000)
    result = mpi_impute.estimate(columns_of(frame), frame.y, quantiles=[0.9999, 0.5, 0.0001])
    assert [(q.q, q.ci is None) for q in result.quantiles] == [
        (0.9999, True),
        (0.5, False),
        (0.0001, True),
    ]
    assert "extreme_quantile" in codes(result)


def test_a_quantile_does_not_depend_on_the_others_asked_for():
    frame = survey_frame(3_000)
    many, one = (
        mpi_impute.estimate(columns_of(frame), frame.y, quantiles=shares).quantiles
        for shares in (SHARES, 0.5)
    )
    assert many[2] == one[0]


@pytest.mark.parametrize("response", ["constant", "steps"])
def test_responses_with_no_noise(response):
    random = np.random.default_rng(3)
    x = random.integers(3, size=2_000)
    y = blanked(7.0 + x * (response == "steps"), 0.3 + 0.2 * x, random)
    result = mpi_impute.estimate(x, y, quantiles=[0.2, 0.5, 0.8], by=x)
    expected = [7, 8, 9] if response == "steps" else [7, 7, 7]
    assert [q.estimate for q in result.quantiles] == expected
    assert [g.estimate for g in result.groups] == pytest.approx(expected)
    assert {warning.code for warning in result.warnings} == {"constant_response"}


def test_streaming_gives_what_memory_gives(monkeypatch):
    frame = survey_frame(3_000)
    held = mpi_impute.estimate(columns_of(frame), frame.y, **ALL_OPTIONS)
    monkeypatch.setattr("mpi_impute.table.raw_rows._MAX_CHUNK_ROWS", 256)
    monkeypatch.setattr(table, "_MAX_CACHED_BYTES", 0)
    monkeypatch.setattr(quantiles, "_KEPT_ROWS", 0)
    monkeypatch.setattr(ranking, "_KEPT_VALUES", 100)
    monkeypatch.setattr("mpi_impute.survey.clusters._MAX_PENDING", 50)
    streamed = mpi_impute.estimate(columns_of(frame), frame.y, **ALL_OPTIONS)
    assert numbers(streamed.to_dict()) == pytest.approx(numbers(held.to_dict()), rel=1e-8)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(st.floats(-1e100, 1e100), st.integers(1, 5)), min_size=1, max_size=40),
    st.lists(st.integers(0, 200), min_size=1, max_size=4),
)
def test_ranking_against_sorting(pairs, places):
    values, weights = np.array(pairs).T
    masses, expanded = np.array(places) + 0.5, np.sort(np.repeat(values, weights.astype(int)))
    pieces = [ranking.Weighted(values[part], weights[part]) for part in (slice(3), slice(3, None))]
    found = ranking.smallest_reaching(Communicator(), lambda: pieces, masses)
    assert found.tolist() == expanded[np.minimum(places, len(expanded) - 1)].tolist()


def test_ranking_within_many_domains_against_sorting():
    random = np.random.default_rng(0)
    values = random.normal(size=60_000).round(2) * 10.0 ** random.integers(-3, 4, 60_000) + 0.0
    domain, wanted = np.arange(60_000) % 6_000, np.repeat(np.arange(6_000), 2)
    pieces = [ranking.Weighted(values, np.ones(60_000), domain)]
    masses = np.tile([2.5, 7.5], 6_000)
    found = ranking.smallest_reaching(Communicator(), lambda: pieces, masses, wanted)
    assert found.tolist() == np.sort(values.reshape(10, -1), axis=0)[[2, 7]].T.ravel().tolist()


def test_each_group_has_its_own_quantiles():
    frame = survey_frame(12_000)
    frame.loc[:9, ["region", "y"]] = "void", np.nan
    result = mpi_impute.estimate(columns_of(frame), frame.y, by="region", quantiles=SHARES)
    for group in result.groups:
        assert (group.quantiles is None) == (group.group == "void")
        for found in group.quantiles or ():
            truth = frame.full[frame.region == group.group].quantile(found.q)
            assert abs(found.estimate - truth) < 3 * found.std_error < 0.7


def test_scoring_in_batches_changes_nothing(monkeypatch):
    frame = survey_frame(2_000)
    together = mpi_impute.estimate(columns_of(frame), frame.y, **ALL_OPTIONS)
    monkeypatch.setattr(quantiles, "_BATCH_CELLS", 1)
    apart = mpi_impute.estimate(columns_of(frame), frame.y, **ALL_OPTIONS)
    assert estimates(apart.to_dict()) == pytest.approx(estimates(together.to_dict()), rel=1e-9)
