"""A design that cannot be honoured gets one error, which names the column and the cause."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from analyst_support import run_flags
from mpi_impute import InputError
from support import codes

TABLE = Path(__file__).with_name("stratified_table.csv")
REPLICATES = "--weights w --replicate-type brr --replicate-weights 'brr_*'"
LONELY = "--strata stratum --cluster alone"


def run(tmp_path, flags, **changes):
    """Each change is to the column's eighth row, or a function of the table."""
    table = pd.read_csv(TABLE)
    for column, change in changes.items():
        if callable(change):
            table[column] = change(table)
        else:
            table[column] = table[column].mask(table.index == 7, change)
    table.to_csv(tmp_path / "table.csv", index=False)
    return run_flags(tmp_path / "table.csv", f"--response full --covariates age {flags}")


@pytest.mark.parametrize(
    ("flags", "changes", "said"),
    [
        (REPLICATES, {"brr_3": -1}, "line 9: column 'brr_3' has a negative weight"),
        (REPLICATES, {"brr_3": np.nan}, "column 'brr_3' has a missing weight"),
        (REPLICATES.replace("brr_*", "rep*"), {}, r"no column matches 'rep\*'"),
        (REPLICATES.replace("brr_*", "brr_1"), {}, "two columns or more"),
        (f"{REPLICATES} w", {}, "'w' is both --weights and one of"),
        (f"{REPLICATES} --strata stratum", {}, "cannot go with --strata"),
        (f"{REPLICATES} --fay 0.5", {}, "fay and --fay RHO go together"),
        (REPLICATES.replace("brr ", "fay --fay 1 "), {}, "under 1"),
        ("--replicate-weights brr_1 brr_2 --weights w", {}, "needs --replicate-type"),
        ("--strata stratum --fpc people", {"people": 101}, "'people' varies within stratum '1'"),
        ("--strata stratum --fpc psus", {}, "'psus' gives stratum .* less than the 60 rows"),
        ("--strata stratum --fpc people", {"people": np.nan}, "'people' has a gap"),
        ("--strata stratum", {"stratum": np.nan}, "every row needs a stratum"),
        (f"{LONELY} --lonely fail", {}, "'stratum' has strata with a single cluster.*'3'"),
        ("--strata stratum --cluster stratum --lonely average", {}, "single cluster"),
        ("--lonely adjust", {}, "needs --strata"),
        ("--strata stratum --method kdi", {}, "cannot honour --strata"),
        ("--differences", {}, "needs --by"),
        ("--by zone --differences south", {}, "'zone' has no level 'south'.*east"),
        ("--regress age size", {"size": lambda t: 2 * t.age}, "singular: 'size' follows"),
        ("--regress size", {"size": lambda t: 3}, "singular: 'size' is constant"),
        ("--regress size", {"size": np.nan}, "line 9: column 'size' has a missing value.*--where"),
        ("--regress full", {}, "both the response and --regress"),
        ("--ratio-to size", {"size": np.nan}, "'size' has a missing value"),
        ("--ratio-to size", {"size": lambda t: 0}, "'size' adds up to 0"),
        ("--response zone --quantiles 0.5", {}, "'zone' holds levels"),
    ],
)
def test_refusals(tmp_path, flags, changes, said):
    with pytest.raises(InputError, match=said):
        run(tmp_path, flags, **changes)


def test_the_remedy_for_a_missing_value_works(tmp_path):
    flags = '--regress size --where "not `size` is missing"'
    assert run(tmp_path, flags, size=np.nan).n_rows == 359


def test_a_lonely_cluster_is_named_only_where_it_counts(tmp_path):
    assert "lonely_cluster" in codes(run(tmp_path, LONELY))
    outside = run(tmp_path, f"{LONELY} --lonely fail --where 'stratum != 3'")
    whole = run(tmp_path, f"{LONELY} --fpc psus", psus=lambda t: t.psus.mask(t.stratum == 3, 1))
    assert "lonely_cluster" not in codes(outside) + codes(whole)


def test_replicates_in_other_units_are_noticed(tmp_path):
    assert "replicate_scale" not in codes(run(tmp_path, REPLICATES))
    assert "replicate_scale" in codes(run(tmp_path, REPLICATES, w=lambda t: 50 * t.w))


def test_design_columns_are_no_covariates_but_for_the_strata():
    others = " ".join(name for name in pd.read_csv(TABLE) if "_" in name and "brr" not in name)
    flags = f"--response y --basis linear --exclude full {others}"
    assert not {"w", "brr_1"} & set(run_flags(TABLE, f"{flags} {REPLICATES}").covariates)
    stratified = run_flags(TABLE, f"{flags} --strata stratum --cluster psu --fpc psus")
    assert {"stratum", "psu", "psus"} & set(stratified.covariates) == {"stratum"}
