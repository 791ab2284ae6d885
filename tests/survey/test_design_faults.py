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
OTHER = REPLICATES.replace("brr ", "other ") + " --replicate-scale"
LOGISTIC = "--regress age zone --family binomial"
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
        (REPLICATES, {"brr_3": np.inf}, "line 9: column 'brr_3' has an infinite value"),
        (REPLICATES.replace("brr ", "other "), {}, "other and --replicate-scale S go together"),
        (f"{REPLICATES} --replicate-scale 1", {}, "other and --replicate-scale S go together"),
        (f"{OTHER} 1 2 3", {}, "has 3 scales, but --replicate-weights has 8 columns"),
        (f"{OTHER} -1", {}, "must be 0 or more"),
        (f"{REPLICATES} --where 'stratum == 1 and half == 1'", {}, "show a single cluster"),
        ("--degrees-of-freedom 0", {}, "at least 1"),
        ("--target-exact", {}, "needs --target"),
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
        ("--regress age:height", {}, "'height'"),
        ("--regress age:full", {}, "both the response and --regress"),
        ("--regress sex:zone", {}, "singular: 'sex = m:zone = west' follows"),
        ("--regress zone --reference zone=south", {}, "'zone' has no level 'south'.*east"),
        ("--regress size --reference size=2", {}, "'size', which holds numbers.*--categorical"),
        ("--regress age --reference zone=east", {}, "'zone', which is neither in --regress"),
        ("--regress zone --reference east", {}, "takes COL=LEVEL"),
        ("--family poisson", {}, "needs --regress"),
        (LOGISTIC, {}, "'full' runs from .* between 0 and 1"),
        ("--regress age --family poisson", {"full": -1}, "'full' runs from -1 .* 0 or more"),
        (LOGISTIC, {"full": lambda t: 0}, "'full' is always 0"),
        (LOGISTIC, {"full": lambda t: 1 * (t.age > 40)}, "separation: 'age'"),
        (LOGISTIC, {"full": lambda t: t.ill * (t.zone != "west")}, "separation: 'zone = west'"),
        (LOGISTIC, {"full": lambda t: t.ill | (t.zone == "north")}, "separation: 'zone = north'"),
        (
            "--regress zone --family poisson",
            {"full": lambda t: (t["size"] * (t.zone != "east")).mask(t.y.isna())},
            "separation: 'zone = ",
        ),
        ("--treatment arm", {"arm": np.nan}, "line 9: column 'arm' has a missing value.*--where"),
        ("--treatment arm", {"arm": lambda t: "drug"}, "'arm' has the single level 'drug'"),
        ("--treatment age", {}, "'age' has more levels than the limit of 20 arms"),
        ("--treatment zone --effect att", {}, "'zone' has the levels.*needs just two"),
        ("--treatment arm --by arm", {}, "'arm' is both --treatment and --by"),
        ("--treatment arm", {"arm": "other"}, "'arm = other'.*too few rows"),
        ("--effect att", {}, "needs --treatment"),
        ("--shift nan", {}, "must be a finite number"),
        ("--shift 1 --imputed out.csv", {}, "cannot go with --imputed"),
        ("--shift 1 --shift-where 'age >'", {}, "--shift-where, at character"),
        ("--shift 1 --shift-where 'age > 200'", {}, "no row meets --shift-where"),
        ("--shift-where 'full > 2'", {}, "cannot use the response"),
        ("--shift 1 --quantiles 0.5", {"full": lambda t: t.ill}, "log odds"),
        ("--response zone --shift 1", {}, "'zone' holds levels"),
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


def test_a_flag_among_the_replicates_is_named(tmp_path):
    (warning,) = run(tmp_path, REPLICATES, brr_flag=lambda table: 1).warnings
    assert (warning.code, warning.message[:17]) == ("replicate_scale", "Column 'brr_flag'")


@pytest.mark.parametrize("kind", ["brr", "fay --fay 0.5", "bootstrap"])
def test_a_group_that_the_replicates_never_split_has_no_interval(tmp_path, kind):
    flags = f"--by town --weights w --replicate-type {kind} --replicate-weights {kind.split()[0]}_*"
    result = run(tmp_path, flags, town=lambda table: (table.stratum == 1) & (table.half == 1))
    assert [group.ci is None for group in result.groups] == [False, True]
    assert "few_clusters" in codes(result)


def test_design_columns_are_no_covariates_but_for_the_strata():
    others = " ".join(name for name in pd.read_csv(TABLE) if "_" in name and "brr" not in name)
    flags = f"--response y --basis linear --exclude full {others}"
    assert not {"w", "brr_1"} & set(run_flags(TABLE, f"{flags} {REPLICATES}").covariates)
    stratified = run_flags(TABLE, f"{flags} --strata stratum --cluster psu --fpc psus")
    assert {"stratum", "psu", "psus"} & set(stratified.covariates) == {"stratum"}
