"""The survey options against R's `survey` 4.x; from_survey.R wrote the table and the values."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpi_impute

HERE = Path(__file__).parent
TABLE = HERE / "survey_table.csv"
COVARIATES = ["age", "score", "sex", "region"]
pytestmark = [
    pytest.mark.parametrize("weights", [None, "w", "w0"]),
    pytest.mark.parametrize("cluster", [None, "school"]),
    pytest.mark.parametrize("method", ["sdi", "sieve"]),
]


def from_r(what, weights, cluster):
    with (HERE / "from_survey.csv").open() as file:
        return {
            row["key"]: (float(row["estimate"]), float(row["std_error"] or "nan"))
            for row in csv.DictReader(file)
            if (row["what"], row["weights"], row["cluster"]) == (what, weights or "", cluster or "")
        }


def run(response, **keywords):
    return mpi_impute.estimate_files(TABLE, response, covariates=COVARIATES, **keywords)


def exactly(value):
    return pytest.approx(value, abs=1e-8, rel=0)


def test_means_and_errors_with_nothing_missing(weights, cluster, method):
    result = run("full", weights=weights, cluster=cluster, by="region", method=method)
    assert (result.estimate, result.std_error) == exactly(from_r("mean", weights, cluster)[""])
    expected = from_r("group", weights, cluster)
    assert [group.group for group in result.groups] == list(expected)
    for group in result.groups:
        assert (group.estimate, group.std_error) == exactly(expected[group.group])


def test_quantiles_with_nothing_missing(weights, cluster, method):
    expected = from_r("quantile", weights, cluster)
    shares = [float(share) for share in expected]
    result = run("full", weights=weights, cluster=cluster, quantiles=shares, method=method)
    points, errors = zip(*expected.values(), strict=True)
    assert [quantile.estimate for quantile in result.quantiles] == exactly(points)
    # R centres the interval on the share that the quantile reaches, which is up to a row further.
    assert [quantile.std_error for quantile in result.quantiles] == pytest.approx(errors, rel=0.15)


def test_linear_basis_is_linear_calibration(weights, cluster, method):
    result = run("y", weights=weights, cluster=cluster, basis="linear", method=method)
    expected = from_r("calibrated", weights, cluster)[""]
    assert (result.estimate, result.std_error) == exactly(expected)


def test_each_group_is_calibrated_to_itself(weights, cluster, method):
    result = run("y", weights=weights, cluster=cluster, by="region", basis="linear", method=method)
    table = pd.read_csv(TABLE).assign(weight=lambda table: table[weights] if weights else 1.0)
    size = table.weight.groupby(table.region).sum().to_numpy()
    missing = (table.weight * table.y.isna()).groupby(table.region).sum().to_numpy()
    means = np.array([mean for mean, _ in from_r("calibrated group", weights, cluster).values()])
    # One constant, added to every imputation, makes the groups average to the overall estimate.
    shift = (result.estimate * size.sum() - means @ size) / missing.sum()
    assert [group.estimate for group in result.groups] == exactly(means + shift * missing / size)
