"""Every estimand under every design, against the values that designs_from_survey.R wrote."""

import csv
from pathlib import Path

import pytest

from analyst_support import flattened, run_flags

HERE = Path(__file__).parent
FROM_R = {}
with (HERE / "designs_from_survey.csv").open() as file:
    for row in csv.DictReader(file):
        FROM_R.setdefault(row["flags"], {})[row["key"]] = float(row["value"])


@pytest.mark.parametrize("flags", FROM_R)
def test_the_result_is_that_of_r(flags):
    covariates = "" if "--covariates" in flags else " --covariates age"
    found = flattened(run_flags(HERE / "stratified_table.csv", flags + covariates).to_dict())
    assert {key: found[key] for key in FROM_R[flags]} == pytest.approx(FROM_R[flags], rel=1e-7)
