"""Totals, ratios, differences, coefficients, shares and several responses, with missing values."""

import numpy as np
import pandas as pd
import pytest

import mpi_impute
from analyst_support import columns_of, estimates, run_flags, survey_frame
from mpi_impute import InputError
from mpi_impute.errors import Notice
from mpi_impute.inference.estimand import PartialResult
from mpi_impute.inference.shares import as_shares
from support import estimate_json

FRAME = survey_frame(3_000)
BAND = pd.cut(FRAME.full, [-np.inf, 9, 13.5, np.inf], labels=["low", "mid", "top"]).astype(object)


def test_each_estimate_is_near_that_of_the_full_response():
    asked = {"weights": "w", "by": ["region", "kind"], "regress": ["a", "region"], "ratio_to": "w"}
    found, full, plain = (
        mpi_impute.estimate(columns_of(rows), rows[y], total=True, differences=True, **asked)
        .to_frame()
        .set_index(["estimand", "group", "term"])
        for rows, y in [(FRAME, "y"), (FRAME, "full"), (FRAME.dropna(), "y")]
    )
    assert found.index.equals(full.index)
    assert ((found.estimate - full.estimate).abs() < 2.5 * found.std_error).all()
    assert ((plain.estimate - full.estimate).abs() > 4 * found.std_error).any()


def test_coefficients_rest_on_the_weights_where_the_regression_is_wrong():
    """The linear basis misses y's curve, but 1/π is linear, and so the slope must come right."""
    random = np.random.default_rng(3)
    x = random.uniform(0, 2, 40_000)
    full = x**4 + random.normal(size=len(x))
    y = np.where(random.random(len(x)) < 1 / (1 + 2 * x), full, np.nan)
    slope = mpi_impute.estimate(x, y, basis="linear", regress="x1").coefficients[1]
    assert abs(slope.estimate - np.polyfit(x, full, 1)[0]) < 3 * slope.std_error
    assert abs(slope.estimate - np.polyfit(x[y == y], y[y == y], 1)[0]) > 10 * slope.std_error


def test_a_huge_constant_moves_no_error_of_a_total_or_a_slope():
    X = FRAME.assign(w=FRAME.kind.map({"p": 1.1, "q": 2.3, "r": 7.7}))[["a", "w", "kind"]]
    near, far = (
        mpi_impute.estimate(
            X, FRAME.y + shift, basis="linear", weights="w", strata="kind", total=True, regress="a"
        ).to_frame()
        for shift in (0, 1e9)
    )
    assert list(far.std_error) == pytest.approx(list(near.std_error), rel=1e-5)


def test_shares_sum_to_one_and_hold_the_truth():
    keywords = {"by": "region", "differences": "west", "total": True}
    result = mpi_impute.estimate(columns_of(FRAME), BAND.mask(FRAME.y.isna()), **keywords)
    assert result.estimate is None
    for part, rows in [
        (result, BAND),
        *((g, BAND[FRAME.region == g.group]) for g in result.groups),
    ]:
        assert sum(share.estimate for share in part.shares) == pytest.approx(1)
        assert sum(share.total.estimate for share in part.shares) == pytest.approx(len(rows))
        for share in part.shares:
            assert 0 <= share.ci[0] <= share.estimate <= share.ci[1] <= 1
            assert share.ci[0] - 0.01 < (rows == share.level).mean() < share.ci[1] + 0.01
    assert [gap.level for gap in result.differences] == ["low", "mid", "top"] * 2
    assert sum(gap.estimate for gap in result.differences) == pytest.approx(0, abs=1e-12)


def test_a_level_outside_the_subpopulation_has_no_share():
    result = mpi_impute.estimate(FRAME[["full"]], BAND, where="full > 9")
    assert [share.level for share in result.shares] == ["mid", "top"]
    assert result.warnings == []


def test_text_that_is_a_quantity_is_not_taken_for_levels():
    assert mpi_impute.estimate(None, ["yes", "no", "no", "No"]).estimate == pytest.approx(0.25)
    with pytest.raises(InputError, match="refused"):
        mpi_impute.estimate(None, ["1", "2", "3", "refused"])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("survey"), np.random.default_rng(1)
    table = (
        FRAME[:1_200].drop(columns="full").assign(band=BAND.mask(FRAME.index % 7 == 0), count=500)
    )
    for k in range(4):
        table[f"r{k}"] = table.w * random.uniform(0.5, 1.5, len(table))
    table.to_parquet(folder / "sample.parquet")
    columns_of(FRAME[1_200:]).to_csv(folder / "target.csv", index=False)
    return folder


def test_each_of_several_responses_is_its_own_run(files):
    flags = "--basis linear --weights w --exclude r0 r1 r2 r3 --by region"
    both = run_flags(files / "sample.parquet", f"--response y --response band {flags}")
    assert both.estimate == both.responses[0].estimate
    for found in both.responses:
        alone = run_flags(files / "sample.parquet", f"--response {found.response} {flags}")
        costs = {"timings": None, "communication": None}
        assert found.to_dict() | costs == alone.to_dict() | costs


def test_a_stray_word_in_a_second_response_is_refused(tmp_path):
    table = FRAME[["a", "y", "full"]].astype(object)
    table.loc[2_000, "full"] = "refused"
    table.to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises(InputError, match=r"'full'.*refused"):
        mpi_impute.estimate_files(tmp_path / "table.csv", ["y", "full"], basis="linear")


@pytest.mark.parametrize(
    "design",
    [
        "--strata kind --cluster school --fpc count --where b>-1 --response band",
        "--weights w --replicate-type sdr --replicate-weights r? --regress a --ratio-to w",
        "--cluster school --target FOLDER/target.csv --target-weights w --regress a region",
    ],
)
def test_ranks_and_streaming_change_nothing(files, design, monkeypatch):
    flags = "--response y --covariates a b --total --by region --by kind --differences"
    flags += " --basis linear " + design.replace("FOLDER", str(files))
    spread = estimate_json(files / "sample.parquet", *flags.split(), ranks=3)
    monkeypatch.setattr("mpi_impute.table.raw_rows._MAX_CHUNK_ROWS", 100)
    monkeypatch.setattr("mpi_impute.encoding.table._MAX_CACHED_BYTES", 0)
    alone = run_flags(files / "sample.parquet", flags).to_dict()
    assert estimates(spread) == pytest.approx(estimates(alone), rel=1e-7, abs=1e-9)


def test_a_warning_comes_once_for_all_levels_or_names_its_own():
    shared, own = Notice("dropped_column", "Dropped."), Notice("small_sample", "Few.")
    entries = {"estimate": 1 / 3, "std_error": 0.1, "ci": (0.1, 0.5), "complete_case_mean": 0.3}
    notices = {"low": [shared, own], "mid": [shared], "top": [own, shared]}
    found = as_shares({level: PartialResult(entries, said) for level, said in notices.items()})
    assert found.notices == [shared, Notice("small_sample", "For the share of 'low', 'top': Few.")]


def test_several_responses_share_one_table_and_one_list_of_warnings(tmp_path):
    table = FRAME[:900].assign(band=BAND.mask(FRAME.y.isna()), twin=FRAME.a)
    result = mpi_impute.estimate(
        table, ["y", "band"], covariates=["a", "twin"], by="region", report=tmp_path / "page.html"
    )
    _, header, first, *levels = repr(result).split("\n")[:6]
    assert header.split()[-3:] == ["east", "north", "west"]
    assert [line.split()[1] for line in levels] == ["low", "mid", "top"]
    shown = [float(word.strip("()")) for word in first.split()[-6:]]
    expected = [value for own in result.groups for value in (own.estimate, own.std_error)]
    assert shown == pytest.approx(expected, abs=1e-3)
    for text in repr(result), (tmp_path / "page.html").read_text():
        assert text.count("twin&#x27; ") + text.count("twin' ") == 1
