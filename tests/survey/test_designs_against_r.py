"""Every estimand under every design, against the values that designs_from_survey.R wrote."""

import csv
import shlex
from pathlib import Path

import pytest

from analyst_support import flattened, run_flags

HERE = Path(__file__).parent
FROM_R = {}
with (HERE / "designs_from_survey.csv").open() as file:
    for row in csv.DictReader(file):
        FROM_R.setdefault(row["flags"], {})[row["key"]] = pytest.approx(
            float(row["value"]), rel=float(row["tolerance"])
        )


@pytest.mark.parametrize("flags", FROM_R)
def test_the_result_is_that_of_r(flags):
    covariates = "" if "--covariates" in flags else " --covariates age"
    given = flags.replace("HERE", shlex.quote(str(HERE))) + covariates
    found = flattened(run_flags(HERE / "stratified_table.csv", given).to_dict())
    assert {key: found[key] for key in FROM_R[flags]} == FROM_R[flags]
