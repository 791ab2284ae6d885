"""Every estimand under every design and every guard, against the table before it was masked."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mpi_impute
from mpi_impute.nuisance import methods

N, N_CLUSTERS = 2_400, 60
REPLICATES = [f"r{k}" for k in range(N_CLUSTERS)]
ESTIMANDS = {
    "covariates": ["a", "b", "c"],
    "by": "side",
    "differences": True,
    "total": True,
    "ratio_to": "size",
    "regress": ["c", "side", "c:side"],
    "quantiles": [0.25, 0.5, 0.75],
}
DESIGNS = {
    "none": {},
    "strata": {"weights": "w", "strata": "stratum", "cluster": "school", "fpc": "schools"},
    "census": {"fpc": "people"},
    "replicates": {"weights": "w", "replicate_weights": REPLICATES, "replicate_type": "jk1"},
    "where": {"cluster": "school", "where": "size > 1.5"},
    "target": {"target_weights": "w"},
}
KEYS = ["estimand", "group", "reference", "term"]


def table_for(guard, seed):
    """Return a table whose `y` is masked, and whose `full` is not."""
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(3, N))
    school = np.arange(N) % N_CLUSTERS
    table = pd.DataFrame({"a": a, "b": b, "c": c, "school": school, "stratum": school % 3})
    table["side"] = random.choice(["east", "west"], N)
    table["arm"] = np.where(random.random(N) < expit(c / 2), "drug", "control")
    table = table.assign(w=random.uniform(1, 3, N), size=random.uniform(1, 3, N))
    index = (a + b) / np.sqrt(2)
    full = index + c / 2 + (table.side == "west") + random.normal(size=N) / 2
    if guard == "bounds":
        full = np.maximum(full, 0.0)
    propensity = 0.7 * (index < 1.1) if guard == "no overlap" else expit(0.5 - a)
    table["full"], table["y"] = full, full.where(random.random(N) < propensity)
    if guard == "wild cell":
        table.loc[table.y.isna() & (table["size"] > 1.5).cumsum().lt(9), "b"] = 999_999
    dropped = table.w.to_numpy()[:, None] * (school[:, None] != np.arange(N_CLUSTERS))
    replicates = pd.DataFrame(dropped * N_CLUSTERS / (N_CLUSTERS - 1), columns=REPLICATES)
    return table.assign(schools=25, people=N).join(replicates)


def frame_of(table, response, **keywords):
    return mpi_impute.estimate(table, response, **keywords).to_frame().set_index(KEYS)


@pytest.mark.parametrize("guard", ["none", "wild cell", "no overlap", "bounds"])
@pytest.mark.parametrize("design", DESIGNS)
def test_each_estimate_is_near_that_of_the_unmasked_table(design, guard):
    table = table_for(guard, seed=list(DESIGNS).index(design))
    asked = ESTIMANDS | DESIGNS[design]
    if design == "target":  # The observed rows are the sample, and all rows are the target.
        found = frame_of(table.dropna(), "y", target=table.drop(columns="y"), **asked)
        truth = frame_of(table, "full", weights="w", **ESTIMANDS)
    else:
        found = frame_of(table, "y", treatment="arm", **asked)
        truth = frame_of(table.assign(b=table.b.clip(-9, 9)), "full", treatment="arm", **asked)
    assert found.index.equals(truth.index)
    assert ((found.ci_low <= found.estimate) & (found.estimate <= found.ci_high)).all()

    is_total = found.index.get_level_values("estimand") == "total"
    unit = np.where(is_total, 2.0 * N, 1.0)  # The response has a standard deviation of about 1.
    miss = (found.estimate - truth.estimate).abs()
    assert list(found.index[miss > 4 * found.std_error + 0.02 * unit]) == []
    assert list(found.index[(found.std_error > 0.3 * unit) | (miss > 0.45 * unit)]) == []
    if guard != "bounds":  # A quantile at the bound is known exactly.
        assert (found.std_error > 0.002 * unit).all()


def test_a_census_keeps_the_variance_of_nonresponse_in_every_estimand():
    """Over many maskings of one population, each error must match the spread of its estimate."""
    table = table_for("none", seed=0)[:900].assign(people=900)
    random = np.random.default_rng(1)
    asked = ESTIMANDS | {"fpc": "people", "basis": "linear"}
    frames = [
        frame_of(table.assign(y=table.full.where(random.random(900) < 0.6)), "y", **asked)
        for _ in range(60)
    ]
    spread = np.std([frame.estimate for frame in frames], axis=0)
    ratios = np.mean([frame.std_error for frame in frames], axis=0) / spread
    assert ratios == pytest.approx(1.05, abs=0.4)
    assert np.median(ratios) == pytest.approx(1.0, abs=0.2)


def test_the_allowance_for_bias_reaches_every_estimand(monkeypatch):
    table = table_for("none", seed=0)
    fit = methods.fit

    def with_bias(size):
        monkeypatch.setattr(methods, "fit", lambda *given: replace(fit(*given), bias_error=size))
        return mpi_impute.estimate(table, "y", treatment="arm", **ESTIMANDS)

    plain, widened = with_bias(0.0), with_bias(0.1)
    assert widened.diagnostics.bias_error == 0.1
    assert "0.100 for bias" in repr(widened)
    added = np.sqrt(widened.to_frame().std_error ** 2 - plain.to_frame().std_error ** 2)
    assert (added > 0.02).all()
    assert added[0] == pytest.approx(0.1)
    shares = [1 - own.n_observed / own.n_rows for own in (plain, *plain.groups)]
    assert list(added[1:3]) == pytest.approx(list(0.1 * np.array(shares[1:]) / shares[0]))


def test_only_the_group_without_overlap_gets_the_allowance_for_extrapolation():
    table = table_for("no overlap", seed=0)
    table["side"] = np.where(table.a + table.b > 0, "high", "low")
    result = mpi_impute.estimate(table, "y", covariates=["a", "b", "c"], by="side")
    high, low = result.groups
    allowance = result.diagnostics.extrapolation_error
    assert high.std_error > 1.5 * allowance > 0
    assert low.std_error < 0.6 * high.std_error


def test_a_slope_under_strong_selection_stays_near_and_knows_its_error():
    slopes = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        x, noise = random.normal(size=(2, 1_000))
        y = np.where(random.random(1_000) < expit(2.2 * x), x + noise / 2, np.nan)
        slopes.append(mpi_impute.estimate(x, y, regress="x1").coefficients[1])
    assert np.sqrt(np.mean([(slope.estimate - 1) ** 2 for slope in slopes])) < 0.15
    assert np.mean([slope.ci[0] < 1 < slope.ci[1] for slope in slopes]) > 0.8


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_reaches_further_into_the_long_tail(sign):
    def lopsidedness(noise, **keywords):
        found = []
        for seed in range(9):
            random = np.random.default_rng(seed)
            x = random.normal(size=1_000)
            y = np.where(random.random(1_000) < expit(-1.5 * x), sign * noise(x, random), np.nan)
            result = mpi_impute.estimate(x, y, **keywords)
            found.append((sum(result.ci) - 2 * result.estimate) / result.std_error)
        return sign * np.median(found)

    def lognormal(x, random):
        return np.exp(0.7 * x + 0.7 * random.normal(size=len(x)))

    assert lopsidedness(lognormal) > 0.2
    assert lopsidedness(lognormal, basis="linear") == pytest.approx(0, abs=1e-9)
    assert lopsidedness(lambda x, random: x + random.normal(size=len(x))) == pytest.approx(
        0, abs=0.1
    )
