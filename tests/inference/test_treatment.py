"""Treatment effects and generalised linear models, on tables whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mpi_impute
from analyst_support import estimates, run_flags
from support import codes, estimate_json


def study(n, seed=0):
    """Curved confounding, an effect that grows with a, and outcomes that go missing as well."""
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2, n))
    table = pd.DataFrame({"a": a, "b": b, "site": random.choice(["p", "q"], n)})
    table["arm"] = 1 * (random.random(n) < expit(0.8 * a + 0.7 * np.abs(b) - 0.7))
    table["gain"] = 1 + a / 2 + (table.site == "q")
    full = np.sin(a) + 1.5 * np.abs(b) + table.arm * table.gain + random.normal(size=n)
    return table.assign(y=full.where(random.random(n) < expit(1.5 - a / 2)))


STUDY = study(8_000)


def run(table=STUDY, **keywords):
    return mpi_impute.estimate(table, "y", exclude="gain", treatment="arm", **keywords)


@pytest.mark.parametrize("effect", ["ate", "att"])
def test_the_effects_are_found_under_curved_confounding(effect):
    result = run(effect=effect, by="site")
    rows = STUDY if effect == "ate" else STUDY[STUDY.arm == 1]
    truths = rows.gain.mean(), *rows.gain.groupby(rows.site).mean()
    for part, truth in zip([result, *result.groups], truths, strict=True):
        (found,) = part.effects
        assert (found.level, found.reference) == ("1", "0")
        assert abs(found.estimate - truth) < 3.5 * found.std_error < 0.25
        assert found.estimate == pytest.approx(part.arms[1].estimate - part.arms[0].estimate)
    assert result.warnings == []
    linear = run(effect=effect, basis="linear").effects[0]
    assert linear.estimate - truths[0] > 4 * linear.std_error


def test_without_covariates_an_effect_is_a_difference_of_means():
    rows = STUDY.dropna()
    (effect,) = mpi_impute.estimate(rows[["arm"]], rows.y, treatment="arm").effects
    by_arm = rows.y.groupby(rows.arm)
    assert effect.estimate == pytest.approx(by_arm.mean().diff().iloc[1])
    assert effect.std_error == pytest.approx(np.hypot(*by_arm.sem()), rel=1e-3)
    assert effect.tipping_point is None


def test_the_treated_need_no_missing_outcome():
    rows = STUDY.dropna()
    result = run(rows, effect="att")
    assert result.arms[1].estimate == pytest.approx(rows.y[rows.arm == 1].mean())
    assert result.warnings == []


def test_the_balance_shown_can_fail():
    """Linear weights match the mean of b, and leave its spread as it is."""
    random = np.random.default_rng(0)
    table = STUDY.assign(arm=1 * (random.random(len(STUDY)) < expit(2.5 * STUDY.b**2 - 2.5)))
    result = run(table, basis="linear")
    after = {own.covariate: abs(own.after) for own in result.arms[1].balance}
    assert after["b"] > 0.25 > 0.1 > after["a"]
    said = [own.message for own in result.warnings if own.code == "poor_balance"]
    assert any("'arm = 1'" in message and "'b'" in message for message in said)


def test_overlap_is_checked_for_each_arm():
    result = run(STUDY.assign(arm=STUDY.arm * (STUDY.b < 1)))
    said = [own.message for own in result.warnings if own.code == "poor_overlap"]
    assert said
    assert all("'arm = 1'" in message for message in said)
    assert result.arms[1].unsupported_share > 0.1 > result.arms[0].unsupported_share


def test_a_group_that_lacks_an_arm_has_no_effect():
    is_odd = (STUDY.arm == 0) & (STUDY.index < 100)
    result = run(STUDY.assign(site=STUDY.site.mask(is_odd, "r")), by="site", basis="linear")
    assert [group.effects[0].estimate is None for group in result.groups] == [False, False, True]
    assert "empty_group" in codes(result)


def test_a_trial_that_randomises_clusters():
    random = np.random.default_rng(0)
    school = np.arange(3_000) % 100
    table = pd.DataFrame({"school": school, "arm": school % 2, "x": random.normal(size=3_000)})
    full = table.x + table.arm + random.normal(size=100)[school] / 2 + random.normal(size=3_000)
    table["y"] = full.where(random.random(3_000) < expit(1 + table.x))
    result = mpi_impute.estimate(table, "y", treatment="arm", cluster="school")
    (effect,) = result.effects
    assert abs(effect.estimate - 1) < 3 * effect.std_error
    assert effect.std_error == pytest.approx(np.sqrt(4 * (0.25 + 1.5 / 30) / 100), rel=0.3)
    assert "poor_overlap" not in codes(result)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_column_outside_the_model_corrects_its_coefficients(family):
    random = np.random.default_rng(0)
    x, arm = random.normal(size=20_000), random.integers(2, size=20_000)
    eta = 0.6 * x - 0.5 * arm
    full = (
        random.random(len(x)) < expit(eta) if family == "binomial" else random.poisson(np.exp(eta))
    )
    marker = np.minimum(full, 2) + random.normal(size=len(x))
    table = pd.DataFrame({"x": x, "arm": arm, "marker": marker})
    table["y"] = np.where(
        random.random(len(x)) < 0.15 + 0.8 * expit(2 * arm - marker), full, np.nan
    )
    result, plain = (
        mpi_impute.estimate(rows, "y", regress=["x", "arm"], family=family)
        for rows in (table, table.dropna())
    )
    for found, truth in zip(result.coefficients, [0, 0.6, -0.5], strict=True):
        assert abs(found.estimate - truth) < 3.5 * found.std_error < 0.15
    assert plain.coefficients[0].ci[1] < -0.1
    assert {"binomial": "odds ratio", "poisson": "rate ratio"}[family] in repr(result)
    assert (
        f"{np.exp(result.coefficients[1].estimate):.2f}"[:3] in repr(result).partition("ratio")[2]
    )


def test_a_column_with_a_colon_in_its_name_is_no_product():
    table = STUDY.rename(columns={"gain": "a:b"})
    named = mpi_impute.estimate(table, "y", regress="a:b", covariates="a", basis="linear")
    plain = mpi_impute.estimate(STUDY, "y", regress="gain", covariates="a", basis="linear")
    assert named.coefficients[1].estimate == plain.coefficients[1].estimate


@pytest.mark.parametrize(
    "flags",
    [
        "--response y --treatment arm --effect att --by site --quantiles 0.3 0.6 --shift 0.5",
        "--response ill --treatment arm --regress a arm a:arm --family binomial --cluster school",
    ],
)
def test_ranks_and_streaming_change_nothing(tmp_path, flags, monkeypatch):
    table = STUDY[:1_500].assign(school=np.arange(1_500) % 50)
    table.assign(ill=(1.0 * (table.y > 2)).mask(table.y.isna())).to_parquet(tmp_path / "t.parquet")
    flags += " --covariates a b --shift-where a>0 --where b<2"
    spread = estimate_json(tmp_path / "t.parquet", *flags.split(), ranks=3)
    monkeypatch.setattr("mpi_impute.table.raw_rows._MAX_CHUNK_ROWS", 200)
    monkeypatch.setattr("mpi_impute.encoding.table._MAX_CACHED_BYTES", 0)
    alone = run_flags(tmp_path / "t.parquet", flags).to_dict()
    assert estimates(spread) == pytest.approx(estimates(alone), rel=1e-6, abs=1e-8)
