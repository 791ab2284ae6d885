"""The mean over a second table, against least squares worked by hand and against the truth."""

import numpy as np
import pandas as pd
import pytest

import mpi_impute
from mpi_impute import InputError
from support import codes


def people(n, shift, seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2, n)) + np.array([[shift], [0]])
    kind = random.choice(["p", "q"], n, p=[0.5 + shift / 2, 0.5 - shift / 2])
    y = 5 + a + a**2 + (kind == "q") * (1 + b) + random.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "kind": kind, "w": random.uniform(1, 9, n), "y": y})


SAMPLE, TARGET = people(900, 0.4, 1), people(1_500, 0.0, 2)


def over(target=TARGET, sample=SAMPLE, **keywords):
    keywords = {"target_weights": "w", "weights": "w", "basis": "linear"} | keywords
    return mpi_impute.estimate(sample, "y", target=target.drop(columns="y"), **keywords)


def by_hand(sample):
    own, other = (np.array([t.a**0, t.a, t.b, t.kind == "q"]).T for t in (sample, TARGET))
    inverse = np.linalg.inv(own.T * sample.w.to_numpy() @ own)
    beta, share = inverse @ own.T @ (sample.w * sample.y), TARGET.w / TARGET.w.sum()
    mean = share @ other @ beta
    of_fit = sample.w * (sample.y - own @ beta) * (own @ inverse @ (share @ other))
    of_target = share * (other @ beta - mean)
    return mean, of_fit, len(TARGET) * of_target.var()


def test_the_error_has_both_sources():
    mean, of_fit, of_target = by_hand(SAMPLE)
    result = over(total=True)
    assert result.estimate == pytest.approx(mean, rel=1e-8)
    assert result.std_error**2 == pytest.approx(len(SAMPLE) * of_fit.var() + of_target, rel=1e-7)
    assert result.total.estimate == pytest.approx(mean * TARGET.w.sum())
    assert (result.n_rows, result.n_observed, result.target.n_rows) == (900, 900, 1_500)


def test_the_samples_design_serves_its_own_part():
    _, of_fit, of_target = by_hand(SAMPLE)
    school = np.arange(900) % 30
    expected = 30 * of_fit.groupby(school).sum().var() + of_target
    assert over(cluster=school).std_error ** 2 == pytest.approx(expected, rel=1e-7)
    dropped = SAMPLE.w.to_numpy()[:, None] * (school[:, None] != np.arange(30)) * 30 / 29
    jackknife = over(replicate_weights=dropped, replicate_type="jk1")
    assert jackknife.std_error**2 == pytest.approx(expected, rel=1e-7)
    assert jackknife.degrees_of_freedom == 29


def test_the_samples_missing_responses_say_nothing():
    gappy = SAMPLE.assign(y=SAMPLE.y.mask(SAMPLE.b > 1))
    assert over(sample=gappy).estimate == pytest.approx(by_hand(gappy.dropna())[0], rel=1e-8)


def test_a_curve_is_followed_in_the_mean_the_groups_and_the_regression():
    result = over(basis=None, by="kind", regress="a")
    groups = [np.average(rows.y, weights=rows.w) for _, rows in TARGET.groupby("kind")]
    slope, constant = np.polyfit(TARGET.a, TARGET.y, 1, w=np.sqrt(TARGET.w))
    truths = np.average(TARGET.y, weights=TARGET.w), *groups, constant, slope
    for found, truth in zip([result, *result.groups, *result.coefficients], truths, strict=True):
        assert abs(found.estimate - truth) < 2.5 * found.std_error < 0.35
    assert not result.ci[0] < result.complete_case_mean < result.ci[1]


def test_an_exact_target_adds_no_variance():
    _, of_fit, _ = by_hand(SAMPLE)
    assert over(target_exact=True).std_error ** 2 == pytest.approx(900 * of_fit.var(), rel=1e-7)


def test_the_quantiles_are_the_targets():
    for found in over(basis=None, quantiles=[0.25, 0.5, 0.75]).quantiles:
        truth = np.quantile(TARGET.y, found.q, weights=TARGET.w, method="inverted_cdf")
        assert abs(found.estimate - truth) < 3 * found.std_error < 0.5
    assert np.quantile(SAMPLE.y, 0.75) > found.estimate + 2 * found.std_error


def test_the_written_weights_make_the_sample_stand_for_the_target(tmp_path):
    sample = SAMPLE.assign(y=SAMPLE.y.mask(SAMPLE.b > 1))
    result = over(sample=sample, imputed=tmp_path / "out.csv", with_weights=True)
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written.weight == 0) == list(sample.y.isna())
    assert written.weight @ sample.a == pytest.approx(TARGET.w @ TARGET.a)
    assert written.weight.sum() == pytest.approx(TARGET.w.sum())
    assert np.average(written.y, weights=written.weight) == pytest.approx(result.estimate)


def test_a_level_that_only_the_target_has_is_named():
    result = over(TARGET.assign(kind=TARGET.kind.mask(TARGET.index < 150, "r")))
    assert "poor_overlap" in codes(result)
    said = {warning.code: warning.message for warning in result.warnings}
    assert "of the target's rows" in said["poor_overlap"]
    assert "'kind'" in said["target_level"]
    assert "'r'" in said["target_level"]


def test_columns_that_the_target_lacks():
    result = over(TARGET.drop(columns="b"))
    assert result.covariates == ["a", "kind"]
    assert any("lacks" in warning.message for warning in result.warnings)
    with pytest.raises(InputError, match=r"the target.*'b'"):
        over(TARGET.drop(columns="b"), covariates=["a", "b"])


@pytest.mark.parametrize(
    "keywords", [{"treatment": "kind"}, {"imputed": "out.csv"}, {"paper": True}]
)
def test_what_a_target_cannot_honour(keywords):
    with pytest.raises(InputError, match="target="):
        over(weights=None, basis=None, **keywords)
