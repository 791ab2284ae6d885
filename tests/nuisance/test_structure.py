"""Structure that no curve in a covariate follows: calendars, cells, clusters and typing errors."""

import re

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.tables.awkward import awkward
from mpi_impute import estimate
from support import codes, estimate_json, write_xy


def observe(random, mean, propensity):
    """Return y with missing values, the oracle AIPW estimate, and its standard error."""
    noise, observed = random.standard_normal(len(mean)), random.random(len(mean)) < propensity
    scores = mean + observed * noise / propensity
    return (
        np.where(observed, mean + noise, np.nan),
        scores.mean(),
        scores.std() / np.sqrt(len(mean)),
    )


@pytest.mark.parametrize("method", ["sdi", "kdi"])
def test_the_weekday_and_hour_of_a_timestamp(method):
    random = np.random.default_rng(0)
    when = np.datetime64("2022-01-01") + random.integers(730 * 86_400, size=20_000).astype("m8[s]")
    day = when.astype("M8[D]")
    busy = ~np.is_busday(day) + 1.0 * (when - day > np.timedelta64(18, "h"))
    y, efficient, se = observe(random, 2 * busy, 0.9 - 0.3 * busy)
    result = estimate({"when": when}, y, method=method)
    assert abs(result.estimate - efficient) < 0.5 * se < 0.05 * abs(np.nanmean(y) - efficient)


def test_weekends_that_are_never_observed_are_named():
    random = np.random.default_rng(0)
    day = np.datetime64("2022-01-01") + random.integers(730, size=5_000)
    y, *_ = observe(random, np.zeros(len(day)), 0.5)
    (warning,) = estimate({"day": day}, np.where(np.is_busday(day), y, np.nan)).warnings
    assert warning.code == "poor_overlap"
    assert "day is a Saturday or Sunday" in warning.message


@pytest.mark.parametrize("unit", [1, 3_600])
def test_a_cycle_in_a_plain_number_is_found_in_any_unit(unit):
    random = np.random.default_rng(0)
    hours = random.uniform(0, 2_400, 5_000)
    wave = np.sin(2 * np.pi * hours / 24)
    y, efficient, se = observe(random, 2 * wave, 0.55 + 0.3 * wave)
    result = estimate(1.7e9 + unit * hours, y)
    assert abs(result.estimate - efficient) < 0.5 * se
    period = re.search(r"cycle of ([\d.e+]+)", " ".join(result.tuning.terms))[1]
    assert float(period) == pytest.approx(24 * unit, rel=1e-3)


@pytest.mark.parametrize(("counts", "max_error"), [((20, 12), 1.5), ((300,), 2), ((6, 6, 6), 1.5)])
def test_effects_too_weak_for_a_term_each_are_learnt(counts, max_error):
    random = np.random.default_rng(0)
    levels = [random.integers(count, size=5_000) for count in counts]
    effect = random.standard_normal(counts)[tuple(levels)]
    y, efficient, se = observe(random, effect, 0.2 + 0.75 * expit(1.5 * effect))
    result = estimate(np.transpose(levels), y, categorical=range(len(counts) * (len(counts) > 1)))
    assert abs(result.estimate - efficient) < max_error * se < 0.2 * abs(np.nanmean(y) - efficient)
    assert max_error < 2 or "basis_limit" in codes(result)  # 300 codes that pass for a number
    assert result.std_error > 0.9 * se


@pytest.mark.parametrize("design", ["weekends", "faint-cells"])
def test_cycles_and_cells_do_not_depend_on_the_ranks(design, tmp_path):
    X, y, *_, keywords = awkward(design, 30_000)
    path = write_xy(tmp_path / "table.h5", X, y)
    flags = [word for j in keywords["categorical"] for word in ("--categorical", f"x{j + 1}")]
    one, three = (estimate_json(path, "--response", "y", *flags, ranks=n) for n in (1, 3))
    assert one["estimate"] == pytest.approx(three["estimate"], abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_clusters_that_are_missing_whole_and_at_random(seed):
    random = np.random.default_rng(seed)
    school = np.repeat(np.arange(200), 30)
    (funding, luck), pupil = random.standard_normal((2, 200)), random.standard_normal(len(school))
    y = (funding + luck)[school] + pupil + random.standard_normal(len(school))
    observed = (random.random(200) < 0.7)[school]
    result = estimate(np.c_[funding[school], pupil], np.where(observed, y, np.nan), cluster=school)
    assert abs(result.estimate - y.mean()) < 0.15
    assert not codes(result)


def test_a_typing_error_in_a_missing_row_is_named():
    random = np.random.default_rng(0)
    x = random.standard_normal((2, 5_000))
    y, *_ = observe(random, x.sum(axis=0), 0.7)
    y[41] = np.nan
    assert not codes(estimate({"a": x[0], "b": x[1]}, y))
    x[1, 41] = 99_999
    messages = {w.code: w.message for w in estimate({"a": x[0], "b": x[1]}, y).warnings}
    assert messages["wild_imputation"].startswith("Row 42, where 'b' is 99999,")
