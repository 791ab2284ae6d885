"""Numbers and dates in text, and what is tolerated in a column that nobody named."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from io_support import CLEAN, EPOCH, contents, opened, read, saved

import mpi_impute
from mpi_impute import InputError
from mpi_impute.io.columns import Kind, ReadOptions
from mpi_impute.io.dataset import open_arrays
from mpi_impute.io.readers.text_parsing import string_columns
from mpi_impute.parallel.communicator import Communicator


@pytest.fixture(params=["csv", "parquet", "frame", "lists"])
def dataset_of(request, tmp_path):
    """Opens a column `x` of these strings, beside a `y`."""

    def dataset_of(strings, **options):
        frame = pd.DataFrame({"x": strings, "y": 1})
        if request.param in ("frame", "lists"):
            table = frame if request.param == "frame" else frame.to_dict("list")
            return open_arrays(table, {}, Communicator(), ReadOptions(**options))
        path = tmp_path / f"t.{request.param}"
        frame.to_csv(path, sep=";", index=False) if request.param == "csv" else frame.to_parquet(
            path
        )
        return opened(path, **options)

    return dataset_of


def tolerated(dataset):
    """The column and its warnings, after two passes."""
    with dataset:
        dataset.tolerate(["x"])
        dataset.focus(range(dataset.n_rows))
        values = contents(dataset)["x"]
        assert contents(dataset, step=7)["x"] == values
        return values, [(n.code, n.message) for n in dataset.read_notices(Communicator(), ["x"])]


def written(form):
    return [day and f"{EPOCH + datetime.timedelta(day):{form}}" for day in CLEAN["seen"]]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%dT00:00Z"]
)
def test_dates_in_text_are_dates(dataset_of, form):
    with dataset_of(written(form)) as dataset:
        assert (dataset.kinds["x"], contents(dataset)["x"]) == (Kind.DATE, CLEAN["seen"])


def test_a_late_date_settles_the_order(dataset_of, monkeypatch):
    monkeypatch.setattr(string_columns, "_SAMPLE_ROWS", 10)
    values, warnings = tolerated(dataset_of(["01/02/1970"] * 40 + ["01/13/1970"]))
    assert (values, warnings) == ([1] * 40 + [12], [])


def test_one_file_settles_the_order_for_the_others(tmp_path):
    saved(tmp_path / "a.csv", "x,y\n01/02/1970,1\n")
    saved(tmp_path / "b.csv", "x,y\n01/13/1970,1\n")
    assert read(tmp_path)["x"] == [1, 12]


def test_a_stray_word_is_missing_with_one_warning_unless_the_column_is_named(dataset_of):
    strings = [f"{row}.5" for row in range(60)]
    strings[31], strings[50] = "refused", "?"
    values, [(code, message)] = tolerated(dataset_of(strings))
    assert values == [None if row in (31, 50) else row + 0.5 for row in range(60)]
    assert code == "stray_words"
    assert "'x' holds numbers, so 2 values such as 'refused'" in message
    assert "line 33" in message or "row 32" in message
    with dataset_of(strings) as dataset, pytest.raises(InputError, match="--missing x=refused"):
        contents(dataset)
    assert tolerated(dataset_of(strings, missing={"x": ("refused", "?")})) == (values, [])


def test_a_date_that_does_not_exist_is_missing(dataset_of):
    values, [(_, message)] = tolerated(dataset_of([*written("%Y-%m-%d"), "2022-02-30"]))
    assert values == [*CLEAN["seen"], None]
    assert "'2022-02-30'" in message


def test_an_ambiguous_order_is_announced(dataset_of):
    strings = ["01/02/1970", "03/01/1970"]
    values, [(code, message)] = tolerated(dataset_of(strings))
    assert (values, code) == ([31, 2], "ambiguous_values")
    assert "--dates mdy" in message
    assert tolerated(dataset_of(strings, dates="mdy")) == ([1, 59], [])


def test_an_ambiguous_mark_is_announced(tmp_path):
    values, [(_, message)] = tolerated(opened(saved(tmp_path / "t.csv", "x;y\n1,250;1\n3;2\n")))
    assert values == [1.25, 3]
    assert "--decimal comma" in message


def test_a_few_numbers_and_common_words_are_one_scale(dataset_of):
    strings = ["0", "1", "2", "3 or more"] * 10
    values, [(_, message)] = tolerated(dataset_of(strings))
    assert values == strings
    assert "taken as levels" in message


def test_a_few_new_rows_are_read_as_the_fitted_table_was():
    random = np.random.default_rng(0)
    children = ["3+", "0", "1", "2", *random.choice(["0", "1", "2", "3+"], 296)]
    rooms = ["1.5", "refused", "refused", *(f"{room}.5" for room in random.integers(9, size=297))]
    X = pd.DataFrame({"children": children, "rooms": rooms})
    y = np.where(random.random(300) < 0.3, np.nan, random.normal(5.0 * (X.children == "3+")))
    result = mpi_impute.estimate(X, y, basis="linear")
    np.testing.assert_allclose(result.predict(X[:6]), result.predict(X)[:6])


def test_a_column_that_no_reading_suits_is_known_before_it_is_read(dataset_of):
    with dataset_of(["$1", "€2"]) as dataset:
        assert "mixes $ and €" in dataset.faults["x"]


def test_parquet_times_of_96_bits_do_not_wrap_round(tmp_path):
    times = np.array(["1550-01-01", "2400-06-01"], "M8[s]")
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pa.table({"x": times}), tmp_path / "t.parquet", **options)
    assert read(tmp_path / "t.parquet")["x"] == times.astype("M8[D]").astype(int).tolist()


def test_a_category_of_numbers_in_parquet_is_levels(tmp_path):
    pd.DataFrame({"x": pd.Categorical([10, None, 30])}).to_parquet(tmp_path / "t.parquet")
    assert read(tmp_path / "t.parquet")["x"] == ["10", None, "30"]
