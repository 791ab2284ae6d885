"""What a file declares of a column holds in `--where`, in the warnings and in what is written."""

import datetime as dt
import re
import shlex
import struct
from decimal import Decimal

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from io_support import contents, opened, read

import mpi_impute
from mpi_impute import InputError
from mpi_impute.io.columns import Kind, ReadOptions
from mpi_impute.io.partition import partition
from mpi_impute.parallel.communicator import Communicator
from support import codes, command

N = 240
ROW = np.arange(N)
X = ROW % 17 / 4
Y = np.where(ROW % 5, 2 * X + ROW % 7, np.nan)
BASE = pd.DataFrame({"x": X, "y": Y})
SCHOOL = {1: "primary", 2: "secondary", 3: "college"}
KEY = 1_700_000_000_000_000_001


def fit(source, **keywords):
    call = mpi_impute.estimate if isinstance(source, pd.DataFrame) else mpi_impute.estimate_files
    return call(source, "y", basis="linear", **keywords)


def said(result, code):
    return " ".join(notice.message for notice in result.warnings if notice.code == code)


def stata(path, labels, **columns):
    pyreadstat.write_dta(BASE.assign(**columns), path, variable_value_labels=labels)
    return path


def partitioned(source):
    out = source.with_name("parts")
    partition([source], out, Communicator(), ReadOptions(), parts=3)
    return out


# Choosing rows

MOOD, EDUCATION, WORKS = ROW % 11, ROW % 3 + 1, ROW // 7 % 2 + 1


@pytest.fixture(scope="module", params=["Stata", "its partitions"])
def survey(request, tmp_path_factory):
    labels = {
        "mood": {0: "awful", 10: "superb"} | {k: str(k) for k in range(1, 10)},
        "age": {29: "29 or older"},
        "school": SCHOOL,
        "works": {1: "Yes", 2: "No"},
    }
    columns = {"mood": MOOD, "age": ROW % 30, "school": EDUCATION, "works": WORKS}
    dose = (ROW % 3 + 1) / 10
    path = tmp_path_factory.mktemp("survey") / "t.dta"
    frame = BASE.assign(**columns, dose=dose.astype("f4"))
    frame.to_stata(path, write_index=False, value_labels=labels)
    return path if request.param == "Stata" else partitioned(path)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("mood >= 8", MOOD >= 8),
        ("mood == 'superb' or mood in (0, 1)", np.isin(MOOD, [0, 1, 10])),
        ("age == '29 or older'", ROW % 30 == 29),
        ("school != 2", EDUCATION != 2),
        ("school >= 'Secondary'", EDUCATION >= 2),
        ("school < mood", EDUCATION < MOOD),
        ("works", WORKS == 1),
        ("works == false", WORKS == 2),
        ("dose <= 0.2", ROW % 3 < 2),
        ("dose == 0.3", ROW % 3 == 2),
    ],
)
def test_a_condition_takes_codes_labels_and_single_precision(survey, where, rows):
    if rows.sum() < 20:
        where, rows = f"not ({where})", ~rows
    result = fit(survey, where=where, covariates="x")
    assert result.n_rows == rows.sum()
    assert result.complete_case_mean == pytest.approx(np.nanmean(Y[rows]))


def test_groups_are_shown_in_their_declared_order_and_listed_in_sorted_order(survey, tmp_path):
    result = fit(survey, by="school", covariates="x", report=tmp_path / "r.html")
    for text in str(result), (tmp_path / "r.html").read_text():
        assert list(dict.fromkeys(re.findall("|".join(SCHOOL.values()), text))) == [
            *SCHOOL.values()
        ]
    assert [group.group for group in result.groups] == sorted(SCHOOL.values())
    assert [group.group for group in fit(survey, by="dose").groups] == ["0.1", "0.2", "0.3"]


def test_codes_that_are_text_are_also_known_by_their_labels(tmp_path):
    frame = BASE.assign(sex=np.array(["m", "f", "f", "x"])[ROW % 4])
    labels = {"sex": {"m": "Male", "f": "Female", "x": "Refused"}}
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav", variable_value_labels=labels)
    assert fit(path, where="sex == 'female'").n_rows == fit(path, where="sex == 'f'").n_rows == 120
    assert read(path, missing={"sex": ("Refused",)})["sex"][:4] == ["m", "f", "f", None]


def test_an_ordered_category_is_compared_in_its_order():
    sizes = pd.Categorical.from_codes(ROW % 3, ["small", "medium", "large"], ordered=True)
    frame = BASE.assign(size=sizes)
    assert fit(frame, where="size >= 'medium'").n_rows == 160
    with pytest.raises(InputError, match="no such level; it has 'small', 'medium', 'large'"):
        fit(frame, where="size < 'huge'")


def test_a_word_that_has_no_size_is_named():
    result = fit(BASE.assign(kids=np.array(["0", "1", "2", "3+"])[ROW % 4]), where="kids >= 1")
    assert result.n_rows == 120 and "'3+'" in said(result, "undecided_rows")


def test_labels_that_are_other_numbers_than_their_codes_are_pointed_out(tmp_path):
    path = stata(tmp_path / "t.dta", {"q": {1: "0", 2: "1", 3: "2"}}, q=EDUCATION)
    assert "'0' has the code 1" in said(fit(path, where="q >= 2"), "compared_by_code")
    by_label = fit(path, where="q >= '2'")
    assert by_label.n_rows == 80 and "compared_by_code" not in codes(by_label)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "+09:00"])
def test_a_date_is_in_the_zone_of_its_column(zone):
    seen = pd.date_range("2024-01-01", periods=N, freq="h", tz=zone)
    assert fit(BASE.assign(seen=seen), where="seen < '2024-01-04'").n_rows == 72
    assert fit(BASE.assign(seen=seen), where="seen < '2024-01-04T00:00Z'").n_rows == 81


# Keys of more digits than a double holds


def with_keys(path, datatype, keys):
    if path.suffix == ".csv":
        BASE.assign(key=["" if key is None else str(key) for key in keys]).to_csv(path, index=False)
        return path
    values = [key and Decimal(key) for key in keys] if pa.types.is_decimal(datatype) else keys
    pq.write_table(pa.table(BASE).append_column("key", pa.array(values, datatype)), path)
    return path


@pytest.mark.parametrize(
    ("name", "datatype", "first"),
    [
        ("t.parquet", pa.decimal128(38, 0), KEY),
        ("t.parquet", pa.decimal128(38, 0), 10**30),
        ("t.parquet", pa.uint64(), 2**63 + 5),
        ("t.csv", None, 10**22),
    ],
)
def test_long_keys_keep_their_clusters_apart(tmp_path, name, datatype, first):
    path = with_keys(tmp_path / name, datatype, [first + row // 6 for row in range(N)])
    expected = fit(BASE.assign(key=ROW // 6), cluster="key", covariates="x")
    found = fit(path, cluster="key", covariates="x")
    assert found.diagnostics.n_clusters == 40
    assert found.std_error == pytest.approx(expected.std_error)


@pytest.mark.parametrize("name", ["t.parquet", "t.csv"])
def test_long_keys_beside_a_null_keep_their_digits(tmp_path, name):
    keys = [KEY + row for row in range(N - 1)] + [None]
    path = with_keys(tmp_path / name, pa.int64(), keys)
    assert fit(path, where=f"key >= {KEY + 100}", covariates="x").n_rows == N - 101
    assert read(partitioned(path))["key"] == [key and str(key) for key in keys]


# Labels


def test_a_declared_level_spelt_na_is_a_level(tmp_path):
    regions = ["EU", "NA", "SA"]
    path = stata(tmp_path / "t.dta", {"region": dict(enumerate(regions))}, region=ROW % 3)
    text = np.array(regions)[ROW % 3]
    frames = BASE.assign(region=pd.Categorical(text)), BASE.assign(region=text)
    for source in path, partitioned(path), *frames:
        assert [group.group for group in fit(source, by="region").groups] == regions
    assert read(path, missing={"region": ("NA",)})["region"][:2] == ["EU", None]


def test_levels_or_numbers_is_decided_for_all_the_files_together(tmp_path):
    labels = {"kids": {0: "none", 1: "one", 2: "two"}}
    few = stata(tmp_path / "a.dta", labels, kids=ROW % 3)
    many = stata(tmp_path / "b.dta", labels, kids=ROW % 9)
    assert read(few)["kids"][:2] == ["none", "one"]
    assert read(few, many)["kids"] == [*ROW % 3, *ROW % 9]
    fit(many, save_model=tmp_path / "m.h5")
    assert command("predict", tmp_path / "m.h5", few, "--out", tmp_path / "p.csv").returncode == 0
    expected = mpi_impute.load(tmp_path / "m.h5").predict({"x": X, "kids": ROW % 3})
    assert pd.read_csv(tmp_path / "p.csv").y.tolist() == pytest.approx(expected)


def test_files_that_code_their_labels_differently_follow_the_labels(tmp_path):
    stata(tmp_path / "a.dta", {"q": {1: "tea", 2: "milk"}}, q=WORKS)
    stata(tmp_path / "b.dta", {"q": {1: "milk", 2: "tea"}}, q=3 - WORKS)
    with opened(tmp_path) as dataset:
        assert contents(dataset)["q"] == 2 * np.where(WORKS == 1, "tea", "milk").tolist()
        assert [notice.code for notice in dataset.notices] == ["labels_differ"]


@pytest.mark.parametrize(
    ("labels", "values", "suspect"),
    [
        ({-2: "never", -1: "seldom", 0: "at times", 1: "often", 2: "always"}, range(-2, 3), None),
        ({-9: "x", -5: "left", 5: "right"}, [-9, *range(-5, 6)], "-9"),
        ({-2: "x", 0: "low", 10: "high"}, [-2, *range(11)], "-2"),
        ({99: "99 or older"}, range(90, 100), None),
    ],
)
def test_a_negative_answer_is_no_code_for_missing(tmp_path, labels, values, suspect):
    path = stata(tmp_path / "t.dta", {"y": labels}, y=np.resize(values, N))
    assert re.findall(r"(\S+) \('", said(fit(path), "labelled_code")) == [suspect] * bool(suspect)


@pytest.mark.parametrize(
    ("shown", "kind"),
    [
        ("TIMEPT", Kind.NUMBER),
        ("DATEGRP8.", Kind.NUMBER),
        ("DTYPE", Kind.NUMBER),
        ("YEAR4.", Kind.DATE),
        ("MMDDYYS10.", Kind.DATE),
    ],
)
def test_only_a_format_that_is_built_into_sas_makes_a_date(tmp_path, shown, kind):
    pyreadstat.write_xport(
        pd.DataFrame({"t": [3654.0]}), tmp_path / "t", variable_format={"t": shown}
    )
    with opened(tmp_path / "t") as dataset:
        assert dataset.kinds["t"] is kind
        assert contents(dataset)["t"] == [1 if kind is Kind.DATE else 3654]


# Readings that are in doubt


def test_not_applicable_is_named_and_counted(tmp_path):
    reasons = np.where(ROW % 15, 8, 9)
    labels = {"y": {98: "Refused", 99: "Not applicable"}}
    frame = BASE.assign(y=np.where(ROW % 5, Y, 90 + reasons))
    pyreadstat.write_sav(
        frame, tmp_path / "t.sav", variable_value_labels=labels, missing_ranges={"y": [98, 99]}
    )
    assert "'Not applicable' (16 rows)" in said(fit(tmp_path / "t.sav"), "not_applicable")
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_value_labels=labels)
    assert "which is then imputed" in said(fit(tmp_path / "t.dta"), "labelled_code")
    assert "not_applicable" in codes(fit(tmp_path / "t.dta", missing=[98, 99]))
    assert fit(tmp_path / "t.dta", missing=["refused", 99]).n_observed == 192
    tagged = BASE.assign(y=BASE.y.astype(object).fillna("r"))
    pyreadstat.write_dta(
        tagged,
        tmp_path / "u.dta",
        missing_user_values={"y": ["r", "n"]},
        variable_value_labels={"y": {"r": "Refused", "n": "Not applicable"}},
    )
    assert "not_applicable" not in codes(fit(tmp_path / "u.dta"))


@pytest.mark.parametrize(("width", "slots"), [(3, 1), (20, 3), (300, 38)])
def test_the_weight_that_spss_saved_is_named(tmp_path, width, slots):
    frame = BASE.assign(note="a" * width, wt=1.0 + ROW % 4, z=ROW % 6)
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav")
    assert "saved_weight" not in codes(fit(path))
    stored = bytearray(path.read_bytes())
    assert struct.unpack_from("<i", stored, 68) == (4 + slots,)  # the slots in a row
    struct.pack_into("<i", stored, 76, 3 + slots)
    path.write_bytes(stored)
    assert "weights='wt'" in said(fit(path), "saved_weight")
    assert "saved_weight" not in codes(fit(path, weights="wt"))


def test_a_response_coded_1_and_2_is_pointed_out_and_the_advice_works(tmp_path):
    path = stata(tmp_path / "t.dta", {"y": {1: "Yes", 2: "No"}}, y=np.where(ROW % 4, 2, 1))
    assert "categorical='y'" in said(fit(path), "coded_answers")
    shares = fit(path, categorical="y")
    assert [(s.level, s.estimate) for s in shares.shares] == [("No", 0.75), ("Yes", 0.25)]
    assert "coded_answers" not in codes(shares)
    path = stata(path, {"y": {0: "No", 1: "Yes"}}, y=ROW % 2)
    assert "coded_answers" not in codes(fit(path))


@pytest.mark.parametrize("word", ["<0.5", ">=90", "90+", "below LOD"])
def test_a_censored_value_is_never_offered_as_missing(tmp_path, word):
    BASE.assign(y=np.where(ROW % 5, Y.astype(str), word)).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match="censored") as refusal:
        fit(tmp_path / "t.csv")
    assert "missing=" not in str(refusal.value)
    assert word in said(fit(tmp_path / "t.csv", missing=f"y={word}"), "censored_values")


def test_an_offered_condition_can_be_pasted_and_keeps_the_one_given(tmp_path):
    odd = "it's $HOME `id`"
    frame = BASE.assign(
        **{odd: np.where(ROW % 9, ROW % 4, np.nan)}, b=np.where(ROW % 8, ROW % 3, np.nan)
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    words = "estimate", tmp_path / "t.csv", "--response", "y", "--basis", "linear"
    words += "--regress", odd, "b"
    offer = command(*words, "--where", "x > 0").stderr.strip().rpartition("give --where ")[2]
    assert offer.startswith("'")  # Only single quotes keep a shell from expanding it.
    (condition,) = shlex.split(offer)
    expected = np.count_nonzero((X > 0) & (ROW % 9 > 0) & (ROW % 8 > 0))
    assert f" {expected}, of which" in command(*words, "--where", condition).stdout


# Writing back


def completed(frame, out, **keywords):
    result = fit(frame, imputed=out, covariates="x", **keywords)
    return result, pq.read_table(out)


def test_a_response_of_dates_is_written_as_dates(tmp_path):
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.rint(Y), unit="D")
    BASE.assign(y=days).to_csv(tmp_path / "t.csv", index=False)
    _, written = completed(tmp_path / "t.csv", tmp_path / "o.parquet", draws=1)
    assert written["y"].type == written["y_1"].type == pa.date32() and not written["y"].null_count
    assert written["y"][1].as_py() == days[1].date()

    times = (days + pd.to_timedelta(ROW * 1_234_567, unit="us")).tz_localize("America/Lima")
    model = tmp_path / "m.h5"
    _, written = completed(BASE.assign(y=times), tmp_path / "z.parquet", save_model=model)
    assert written["y"].type.tz == "America/Lima"
    assert (written["y"].to_pandas()[times.notna()] == times.dropna()).all()
    command("predict", model, tmp_path / "t.csv", "--out", tmp_path / "p.parquet")
    assert pq.read_table(tmp_path / "p.parquet")["y"].type == written["y"].type
    in_python = mpi_impute.load(model).impute({"x": X}, times)
    assert in_python[1] == times[1].to_datetime64() and not np.isnat(in_python).any()


@pytest.mark.parametrize(("no", "yes"), [("No", "Yes"), ("n", "y"), (False, True)])
def test_yes_and_no_are_written_as_they_came(tmp_path, no, yes):
    answers = [None if row % 2 else yes if row % 5 == 0 else no for row in range(2_000)]
    frame = pd.DataFrame({"x": np.arange(2_000) % 7, "y": answers})
    result, written = completed(frame, tmp_path / "o.parquet", draws=1)
    for name in "y", "y_1":
        values = written[name].to_pylist()
        assert values[::2] == answers[::2] and set(values) == {no, yes}
        assert values.count(yes) / 2_000 == pytest.approx(0.2, abs=0.04)
    assert np.mean(written["y_probability"]) == pytest.approx(result.estimate)


def test_draws_of_integers_are_integers_and_their_means_are_not(tmp_path):
    frame = BASE.assign(y=pd.array(np.rint(Y), "Int16"))
    result, written = completed(frame, tmp_path / "o.parquet", draws=1)
    assert (written["y"].type, written["y_1"].type) == (pa.float64(), pa.int16())
    assert np.mean(written["y"]) == pytest.approx(result.estimate)


OTHERS = pa.table(
    {
        "key": [None, *range(KEY, KEY + N - 1)],
        "paid": [None, *(ROW[1:] % 2 == 0).tolist()],
        "dose": X.astype("f4") / 3,
        "money": pa.array([Decimal("0.10")] * N, pa.decimal128(9, 2)),
        "born": [dt.date(1960, 1, 2)] * N,
        "seen": pa.array(ROW * 10**9 + 123, pa.timestamp("us", "UTC")),
        "state": np.array(["01", "06"])[ROW // 120],
    }
)


@pytest.mark.parametrize("form", ["Arrow", "Delta", "frame", "folders", "a file without them"])
def test_kept_columns_have_the_types_that_they_came_with(tmp_path, form):
    table = OTHERS.append_column("x", [X]).append_column("y", [Y])
    source, expected = tmp_path / "t", OTHERS
    if form == "Arrow":
        with pa.ipc.new_file(str(source), table.schema) as file:
            file.write(table)
    elif form == "Delta":
        deltalake.write_deltalake(source, table, partition_by="state")
    elif form == "frame":
        source = table.to_pandas(types_mapper=pd.ArrowDtype)
    elif form == "folders":
        pq.write_to_dataset(table, source, partition_cols=["state"])
    else:
        source.mkdir()
        pq.write_table(table, source / "a.parquet")
        pq.write_table(table.select(["x", "y"]), source / "b.parquet")
        nulls = pa.table([pa.nulls(N, own.type) for own in OTHERS.schema], schema=OTHERS.schema)
        expected = pa.concat_tables([OTHERS, nulls])
    _, written = completed(source, tmp_path / "o.parquet", keep_columns=True)
    assert written.select(OTHERS.column_names).equals(expected)
