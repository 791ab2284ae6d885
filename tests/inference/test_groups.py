"""Subgroup means."""

import numpy as np
import pytest
from scipy.special import expit

import mpi_impute
from analyst_support import columns_of, survey_frame
from impute_kernels.grouped import add_outer_products, fill_squared_norms
from support import codes


def with_own_slopes(count, rows):
    """Each group's slope drives its response and who responds, so a pooled fit biases them all."""
    random = np.random.default_rng(count)
    x, group = random.normal(size=(rows, 3)), random.integers(count, size=rows)
    slope, mean = random.normal(size=(2, count))
    y = mean[group] + x[:, 0] + slope[group] * x[:, 1] + random.normal(size=rows)
    observed = random.random(rows) < 0.15 + 0.8 * expit(x[:, 0] + slope[group] * x[:, 1])
    return x, np.where(observed, y, np.nan), group, mean


@pytest.mark.parametrize(("count", "rows"), [(40, 24_000), (200, 40_000), (300, 15_000)])
def test_groups_with_slopes_of_their_own_are_unbiased(count, rows):
    x, y, group, truth = with_own_slopes(count, rows)
    groups = mpi_impute.estimate(x, y, by=group).groups
    assert [g.group for g in groups] == [str(k) for k in range(count)]
    z = (np.array([g.estimate for g in groups]) - truth) / [g.std_error for g in groups]
    assert abs(z.mean()) < 0.1 + 3 / count**0.5
    assert 0.7 < z.std() < 1.25


def test_the_weights_balance_within_each_group():
    """With no noise, a group's error is the imbalance of its covariates times its slopes."""
    x, y, group, _ = with_own_slopes(40, 24_000)
    full = (x * np.random.default_rng(0).normal(size=(40, 3))[group]).sum(axis=1)
    y = np.where(np.isnan(y), np.nan, full)
    result = mpi_impute.estimate(x, y, by=group, basis="linear")
    errors = [g.estimate - full[group == k].mean() for k, g in enumerate(result.groups)]
    missing = np.array([1 - g.n_observed / g.n_rows for g in result.groups])
    assert np.ptp(errors / missing) < 1e-8  # at most the one shift that reconciles them


def test_groups_average_to_the_overall_estimate_which_is_unchanged():
    frame = survey_frame(5_000)
    result = mpi_impute.estimate(columns_of(frame), frame.y, weights="w", by="region")
    sizes = frame.w.groupby(frame.region).sum()
    average = np.average([group.estimate for group in result.groups], weights=sizes)
    assert average == pytest.approx(result.estimate, rel=1e-12)
    assert result.estimate == mpi_impute.estimate(columns_of(frame), frame.y, weights="w").estimate


def test_an_overall_fit_that_misses_the_groups_slopes_is_reported():
    x, y, group, _ = with_own_slopes(5, 20_000)
    assert "groups_disagree" in codes(mpi_impute.estimate(x, y, by=group, basis="linear"))
    assert "groups_disagree" not in codes(mpi_impute.estimate(x, y, by=group))


@pytest.mark.parametrize("basis", ["adaptive", "linear", "polynomial"])
def test_empty_small_and_complete_groups(basis):
    frame = survey_frame(4_000)
    for label, start, rows, observed in [
        ("empty", 0, 12, 0),
        ("lone", 20, 4, 1),
        ("thin", 30, 14, 8),
        ("whole", 50, 40, 40),
        (None, 100, 200, 120),
    ]:
        frame.loc[start : start + rows - 1, ["region", "y"]] = label, np.nan
        frame.loc[start : start + observed - 1, "y"] = frame.full
    result = mpi_impute.estimate(columns_of(frame), frame.y, by="region", basis=basis)
    groups = {group["group"]: group for group in result.to_dict()["groups"]}

    assert [groups["empty"][key] for key in ("estimate", "std_error", "ci")] == [None] * 3
    assert groups["lone"]["estimate"] is not None
    assert groups["lone"]["ci"] is None
    thin = groups["thin"]
    assert thin["ci"][1] - thin["estimate"] > 2.3 * thin["std_error"]  # Student's, on at most 7
    assert thin["complete_case_mean"] == pytest.approx(frame.y[30:44].mean())
    assert groups["whole"]["estimate"] == pytest.approx(frame.full[50:90].mean(), abs=1e-10)
    assert (groups["(missing)"]["n_rows"], groups["(missing)"]["n_observed"]) == (200, 120)
    messages = {notice.code: notice.message for notice in result.warnings}
    assert messages["empty_group"].endswith(": 'empty'.")
    assert messages["small_group"].endswith(": 'lone', 'thin'.")


def test_a_group_without_weight_has_no_estimate():
    frame = survey_frame(2_000)
    frame.loc[frame.region == "north", "w"] = 0.0
    result = mpi_impute.estimate(columns_of(frame), frame.y, by="region", weights="w")
    assert [group.estimate is None for group in result.groups] == [False, True, False]
    assert "empty_group" in codes(result)


def test_a_group_within_one_cluster_has_no_interval():
    frame = survey_frame(3_000)
    frame.loc[frame.school == 0, "region"] = "zero"
    result = mpi_impute.estimate(columns_of(frame), frame.y, by="region", cluster="school")
    assert [group.ci is None for group in result.groups] == [False, False, False, True]
    assert "'zero'" in next(n.message for n in result.warnings if n.code == "few_clusters")


def test_a_single_group_is_the_whole_table():
    frame = survey_frame(3_000)
    result = mpi_impute.estimate(columns_of(frame), frame.y, by=np.ones(3_000))
    assert result.groups[0].estimate == pytest.approx(result.estimate, rel=1e-12)
    assert result.groups[0].std_error == pytest.approx(result.std_error, rel=0.02)


def test_groups_as_the_only_covariate_are_post_stratification():
    frame = survey_frame(2_000)
    result = mpi_impute.estimate(frame[["region"]], frame.y, by="region")
    means = frame.y.groupby(frame.region).mean()
    assert [group.estimate for group in result.groups] == pytest.approx(list(means), abs=1e-8)


def test_kernels_against_plain_numpy():
    random = np.random.default_rng(0)
    terms, slot, weight = (
        random.normal(size=(50, 4)),
        random.integers(3, size=50),
        random.random(50),
    )
    grams, norms = np.zeros((3, 4, 4)), np.empty(50)
    add_outer_products(terms, slot, weight, grams)
    whole = [(terms.T * weight * (slot == k)) @ terms for k in range(3)]
    np.testing.assert_allclose(grams, np.tril(whole), atol=1e-12)
    fill_squared_norms(terms, slot, grams, norms)
    np.testing.assert_allclose(
        norms, (np.einsum("ijk,ik->ij", grams[slot], terms) ** 2).sum(axis=1)
    )


def test_a_small_group_without_overlap_is_named():
    random = np.random.default_rng(0)
    x, group = random.normal(size=40_000), np.where(np.arange(40_000) < 300, "small", "big")
    seen = np.where(group == "small", x < 0, random.random(len(x)) < 0.5)
    y = np.where(seen, x + random.normal(size=len(x)), np.nan)
    (warning,) = mpi_impute.estimate({"x": x}, y, by=group).warnings
    assert warning.code == "poor_overlap"
    assert "where by = small and x > " in warning.message
    assert "'big'" not in warning.message


def test_a_group_that_shows_only_zeros_has_no_error():
    random = np.random.default_rng(0)
    x, group, event = random.normal(size=3_000), np.arange(3_000) % 30, random.random(3_000) < 0.02
    y = np.where(random.random(3_000) < 0.7, event, np.nan)
    for share in mpi_impute.estimate(x, y, by=group).groups:
        if share.complete_case_mean == 0:  # Clopper and Pearson's interval for no ones
            assert share.std_error is None
            assert share.ci == pytest.approx((0, 1 - 0.025 ** (1 / share.n_observed)), abs=0.005)
    result = mpi_impute.estimate(x, 2 * y, by=group)
    zeros = [group for group in result.groups if group.complete_case_mean == 0]
    assert zeros
    assert all(abs(group.estimate) < 1e-12 and group.ci is None for group in zeros)
    assert sum(group.ci is None for group in result.groups) == len(zeros)
    assert codes(result) == ["constant_response"]


def test_groups_are_named_as_they_are_written(tmp_path):
    random = np.random.default_rng(0)
    x, y, place = *random.normal(size=(2, 300)), np.arange(300) % 3
    for labels in ["1.1", "1.10", "1.2"], ["01", "02", "10"], ["1", "2", "10"]:
        rows = (f"{labels[k]},{a},{b}" for k, a, b in zip(place, x, y, strict=True))
        (path := tmp_path / "table.csv").write_text("\n".join(["label,x,y", *rows]))
        by_label = mpi_impute.estimate_files(path, "y", by="label")
        assert [group.group for group in by_label.groups] == labels
        assert mpi_impute.estimate_files(path, "y", cluster="label").diagnostics.n_clusters == 3
    for start, names in [
        (np.datetime64("2024-02-28"), ["2024-02-28", "2024-02-29", "2024-03-01"]),
        (np.timedelta64(1, "D"), ["1", "2", "3"]),
    ]:
        by_day = mpi_impute.estimate(x, y, by=start + place.astype("m8[D]"))
        assert [group.group for group in by_day.groups] == names


def test_rows_of_no_weight_are_counted_in_their_groups():
    frame = survey_frame(1_000)
    frame.loc[:99, "w"] = 0.0
    result = mpi_impute.estimate(columns_of(frame), frame.y, by="region", weights="w")
    counts = frame.y.groupby(frame.region).agg(["size", "count"]).to_numpy().tolist()
    assert [[group.n_rows, group.n_observed] for group in result.groups] == counts
