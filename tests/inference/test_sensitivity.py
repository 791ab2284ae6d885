"""Shifts of the missing responses, and tipping points."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import mpi_impute
from support import codes


def trial(n, seed=0):
    """A randomised trial in which the drug's arm loses more responses."""
    random = np.random.default_rng(seed)
    x, is_drug = random.normal(size=n), random.random(n) < 0.5
    table = pd.DataFrame({"x": x, "arm": np.where(is_drug, "drug", "control")})
    table["site"] = random.choice(["p", "q"], n)
    signal = x / 2 + 0.4 * is_drug
    table["seen"] = random.random(n) < expit(1.5 - 1.5 * is_drug + x / 2)
    table["full"] = signal + random.normal(size=n)
    table["y"] = table.full.where(table.seen)
    table["ill"] = pd.Series(1.0 * (random.random(n) < expit(signal - 0.5))).where(table.seen)
    table["count"] = pd.Series(random.poisson(np.exp(1 + signal / 2))).where(table.seen)
    return table


TRIAL = trial(3_000)
IN_DRUG = "arm == 'drug'"


def run(response, table=TRIAL, **keywords):
    return mpi_impute.estimate(table, response, covariates=["x", "arm"], **keywords)


@pytest.mark.parametrize("where", [None, IN_DRUG])
@pytest.mark.parametrize(
    ("response", "asked", "key", "place"),
    [
        ("y", {"by": "arm", "differences": True}, "differences", 0),
        ("ill", {"by": "arm", "differences": True}, "differences", 0),
        ("y", {"regress": ["x", "arm"], "cluster": np.arange(3_000) % 40}, "coefficients", 2),
        ("ill", {"regress": ["x", "arm"], "family": "binomial"}, "coefficients", 2),
        ("count", {"regress": ["x", "arm"], "family": "poisson"}, "coefficients", 2),
        ("y", {"treatment": "arm", "effect": "att"}, "effects", 0),
        ("ill", {"treatment": "arm"}, "effects", 0),
    ],
)
def test_at_its_tipping_point_an_interval_just_touches_zero(response, asked, key, place, where):
    def entry(shift):
        result = run(response, basis="linear", shift=shift, shift_where=where, **asked)
        return getattr(result, key)[place]

    tipping_point = entry(None).tipping_point
    tipped = entry(tipping_point)
    # A linear estimate is exact, but that Welch's degrees of freedom move a little with the shift.
    tolerance = 1e-3 if response == "y" else 0.03
    assert min(map(abs, tipped.ci)) < tolerance * tipped.std_error
    assert tipped.p_value == pytest.approx(0.05, abs=tolerance / 5)
    assert tipped.tipping_point == pytest.approx(tipping_point, rel=1e-3)
    assert entry(0.9 * tipping_point).ci[0] > 0


def test_every_estimate_follows_the_shift():
    """The truth is the unmasked table, with its missing responses in one arm moved."""
    table = trial(20_000)
    table["moved"] = table.full - 2 * (~table.seen & (table.arm == "drug"))
    asked = {"by": "site", "differences": True, "total": True, "regress": ["x", "arm"]}
    asked |= {"quantiles": [0.1, 0.5], "treatment": "arm"}
    found = run("y", table, shift=-2, shift_where=IN_DRUG, **asked).to_frame()
    truth, unshifted = (run(name, table, **asked).to_frame() for name in ("moved", "y"))
    assert ((found.estimate - truth.estimate).abs() < 3.5 * found.std_error).all()
    assert ((unshifted.estimate - truth.estimate).abs() > 10 * found.std_error).mean() > 0.6


def test_a_share_is_shifted_in_log_odds():
    result = mpi_impute.estimate(TRIAL[["arm"]], TRIAL.ill, shift=1.5, by="arm")
    rates = TRIAL.ill.groupby(TRIAL.arm).transform("mean")
    completed = TRIAL.ill.fillna(expit(logit(rates) + 1.5))
    assert result.estimate == pytest.approx(completed.mean())
    by_arm = completed.groupby(TRIAL.arm).mean()
    assert [group.estimate for group in result.groups] == pytest.approx(list(by_arm))
    assert "+1.5 in log odds" in repr(result)


def test_a_huge_shift_makes_every_missing_share_a_one():
    result = mpi_impute.estimate(TRIAL[["arm"]], TRIAL.ill, shift=1e6)
    completed = TRIAL.ill.fillna(1)
    assert (result.estimate, result.std_error) == pytest.approx((completed.mean(), completed.sem()))


def test_there_is_no_tipping_point_where_a_shift_moves_nothing():
    complete = run("full", by="arm", differences=True, shift=3)
    assert complete.differences[0].tipping_point is None
    assert codes(complete) == ["unused_option"]
    unmoved = run("y", by="arm", differences=True, shift_where=TRIAL.seen, basis="linear")
    assert unmoved.differences[0].tipping_point is None


def test_a_doubtful_condition_gets_its_warnings():
    table = TRIAL.assign(site=TRIAL.site.mask(TRIAL.index < 5))
    result = run("y", table, shift=1, shift_where="site in ('p', 'r')", basis="linear")
    assert codes(result) == ["unmatched_level", "undecided_rows"]


def test_the_report_plots_what_was_asked_for(tmp_path):
    result = run("y", treatment="arm", shift_where=IN_DRUG, report=tmp_path / "page.html")
    (curve,) = result.sensitivity
    assert curve.tipping_point == result.effects[0].tipping_point
    assert curve.points[0].shift <= curve.tipping_point < 0
    shifted = run("y", treatment="arm", shift_where=IN_DRUG, shift=curve.points[0].shift)
    assert curve.points[0].ci == pytest.approx(shifted.effects[0].ci)
    page = (tmp_path / "page.html").read_text()
    assert "drug − control" in page.partition("Sensitivity")[2]
    assert f"at a shift of {curve.tipping_point:+.3g}" in page
