"""The weights and the clusters as covariates, and the warning of an id that repeats."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mpi_impute import estimate, load
from mpi_impute.nuisance.random_effects import response_rate_terms
from support import codes, estimate_json


def wards(count, size, seed=0, link=1.0):
    """Wards with worse outcomes record fewer of them. Returns the table and its complete mean."""
    random = np.random.default_rng(seed)
    ward = np.arange(count * size) // size
    effect, age = random.standard_normal(count)[ward], random.standard_normal(len(ward))
    complete = effect + 0.4 * age + random.standard_normal(len(ward))
    seen = random.random(len(ward)) < expit(0.8 + link * effect - 0.4 * age)
    table = pd.DataFrame({"ward": ward, "age": age, "y": np.where(seen, complete, np.nan)})
    return table, complete


def oversampled(rows=6_000):
    """A group that only its small weight gives away is higher, and responds less."""
    random = np.random.default_rng(0)
    is_rare, age = random.random(rows) < 0.5, random.standard_normal(rows)
    complete = 2.0 * is_rare + age + random.standard_normal(rows)
    seen = random.random(rows) < np.where(is_rare, 0.3, 0.9)
    weight = np.where(is_rare, 1.0, 3.0) * random.uniform(0.9, 1.1, rows)
    table = pd.DataFrame({"age": age, "w": weight, "y": np.where(seen, complete, np.nan)})
    return table, np.average(complete, weights=weight)


@pytest.mark.parametrize(("count", "size"), [(30, 300), (400, 20), (4_000, 3), (12_000, 5)])
def test_a_response_missing_at_random_given_the_cluster(count, size):
    table, complete = wards(count, size)
    errors = [
        estimate(table, "y", cluster="ward", **options).estimate - complete.mean()
        for options in ({}, {"exclude": ["ward"]}, {"covariates": ["age"]})
    ]
    assert errors[1] == pytest.approx(errors[2]) and errors[1] > 0.15
    assert abs(errors[0]) < 0.05


def test_a_response_missing_at_random_given_the_weight():
    table, truth = oversampled()
    result = estimate(table, "y", weights="w")
    assert result.covariates == ["age", "w"]
    assert abs(result.estimate - truth) < 0.06
    assert estimate(table, "y", weights="w", exclude=["w"]).estimate < truth - 0.2


def test_a_fixed_basis_leaves_the_design_out():
    table, _ = oversampled()
    assert estimate(table, "y", weights="w", basis="linear").covariates == ["age"]


def test_predictions_use_a_known_cluster_and_do_without_one(tmp_path):
    table, complete = wards(200, 30)
    result = estimate(table, "y", cluster="ward")
    missing = table.y.isna().to_numpy()
    known, unknown = result.predict(table), result.predict(table[["age"]])
    assert np.where(missing, known, table.y).mean() == pytest.approx(result.estimate, abs=1e-9)
    assert np.mean((known - complete)[missing] ** 2) < 1.3
    assert np.mean((unknown - complete)[missing] ** 2) > 1.7
    np.testing.assert_array_equal(result.predict(table.assign(ward=-1)), unknown)
    result.save(tmp_path / "model.h5")
    np.testing.assert_array_equal(load(tmp_path / "model.h5").predict(table), known)


def test_predictions_do_without_the_weight(tmp_path):
    table, _ = oversampled()
    table["w"] = np.exp(table.age / 3)  # The fit may use either column for the other.
    result = estimate(table, "y", weights="w")
    result.save(tmp_path / "model.h5")
    without = load(tmp_path / "model.h5").predict(table[["age"]])
    assert np.std(without - result.predict(table)) < 0.2


def test_draws_keep_the_variance_between_and_within_clusters():
    table, complete = wards(300, 10, link=0.0)
    result = estimate(table, "y", cluster="ward")
    for drawn in result.impute(table[["age", "ward"]], table.y, draws=2).T:
        found, true = (np.reshape(y, (300, 10)) for y in (drawn, complete))
        assert found.mean(axis=1).var() == pytest.approx(true.mean(axis=1).var(), rel=0.15)
        assert found.var(axis=1).mean() == pytest.approx(true.var(axis=1).mean(), rel=0.15)


def test_clusters_in_strata_with_weights_do_not_depend_on_the_ranks(tmp_path):
    table, _ = wards(300, 10)
    table = table.assign(region=table.ward // 100, ward=table.ward % 100, w=1 + table.ward % 7)
    table.to_csv(path := tmp_path / "wards.csv", index=False)
    flags = ["--response", "y", "--cluster", "ward", "--strata", "region", "--weights", "w"]
    one, three = (estimate_json(path, *flags, ranks=ranks) for ranks in (None, 3))
    assert one["covariates"] == ["age", "region", "w", "ward"]
    assert three["estimate"] == pytest.approx(one["estimate"], abs=1e-6 * one["std_error"])


def test_response_rates_are_shrunk_as_the_beta_binomial_posterior_is():
    random = np.random.default_rng(0)
    rows = random.integers(1, 30, 20_000)
    observed = random.binomial(rows, random.beta(3, 2, len(rows)))
    posterior = (observed + 3) / (rows + 5)
    assert (
        np.corrcoef(response_rate_terms(rows, observed)["response rate"], posterior)[0, 1] > 0.9995
    )
    assert not response_rate_terms(rows, np.rint(0.6 * rows).astype(int))


def test_whole_clusters_that_do_not_respond_are_imputed_from_the_covariates():
    table, complete = wards(300, 10, link=0.0)
    table.loc[table.ward % 3 == 0, "y"] = np.nan
    result = estimate(table, "y", cluster="ward")
    assert abs(result.estimate - complete.mean()) < 0.2
    assert result.std_error < 0.11


@pytest.mark.parametrize(
    ("name", "spell", "is_shuffled"),
    [("patient_id", int, True), ("ward", int, False), ("family", "f{}".format, False)],
)
def test_an_id_that_repeats_gets_a_warning(name, spell, is_shuffled):
    table, _ = wards(300, 6, link=0.0)
    table = table.assign(**{name: table.pop("ward").map(spell)})
    table = table.sample(frac=1, random_state=0) if is_shuffled else table
    messages = {warning.code: warning.message for warning in estimate(table, "y").warnings}
    assert f"cluster='{name}'" in messages["repeated_id"].replace('"', "'")
    assert "repeated_id" not in codes(estimate(table, "y", cluster=name))


def test_dropout_in_a_long_table_gets_a_warning():
    table, complete = wards(300, 4)
    assert "dropout" not in codes(estimate(table, "y", cluster="ward"))
    has_left = table.y.isna().groupby(table.ward).cummax()
    table["y"] = np.where(has_left, np.nan, complete)
    assert "dropout" in codes(estimate(table, "y", cluster="ward"))


def test_an_id_of_unrelated_rows_and_a_sorted_quantity_get_none():
    random = np.random.default_rng(0)
    step = np.arange(1_800) // 6
    y = np.where(random.random(1_800) < 0.7, random.standard_normal(1_800), np.nan)
    assert "repeated_id" not in codes(estimate({"id": step}, y))
    assert "repeated_id" not in codes(estimate({"dose": step}, y + step / 50))
