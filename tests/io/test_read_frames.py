"""Arrays, frames and Parquet files give the clean table."""

import datetime
from decimal import Decimal

import arro3.core
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from io_support import (
    CLEAN,
    EPOCH,
    clean_frame,
    contents,
    floats,
    only,
    opened,
    plain,
    read,
    read_arrays,
    refusal,
)

from mpi_impute import InputError
from mpi_impute.io.columns import Kind, ReadOptions
from mpi_impute.io.dataset import open_arrays
from mpi_impute.io.readers import parquet
from mpi_impute.parallel.communicator import Communicator

DATES = [day and EPOCH + datetime.timedelta(day) for day in CLEAN["seen"]]
LISTS = CLEAN | {"seen": DATES}
TABLE = pa.table(LISTS)
FRAMES = {
    "lists": lambda: LISTS,
    "decimals": lambda: LISTS | {"y": [y and Decimal(y) for y in CLEAN["y"]]},
    "pandas": clean_frame,
    "pandas objects": lambda: clean_frame().astype(object),
    "pandas nullable": lambda: clean_frame().convert_dtypes(),
    "pandas on Arrow": lambda: clean_frame().convert_dtypes(dtype_backend="pyarrow"),
    "pandas categories": lambda: clean_frame().astype({"region": "category"}),
    "pandas sparse": lambda: clean_frame().astype({"y": "Sparse[float]"}),
    "pandas zoned": lambda: clean_frame().assign(seen=lambda f: f.seen.dt.tz_localize("UTC")),
    "structured": lambda: clean_frame().to_records(index=False),
    "polars": lambda: pl.DataFrame(LISTS),
    "polars categories": lambda: pl.DataFrame(LISTS).cast({"region": pl.Categorical}),
    "polars enum": lambda: pl.DataFrame(LISTS).cast(
        {"region": pl.Enum(["unused", "south", "north", "São Paulo"]), "y": pl.Decimal(9, 3)}
    ),
    "arrow stream": TABLE.to_reader,
    "another library's stream": lambda: arro3.core.Table.from_arrow(TABLE),
    "arrow in pieces": lambda: pa.concat_tables([TABLE[:9], TABLE[9:9], TABLE[9:]]),
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_frame_gives_the_clean_table(form):
    assert list(read_arrays(FRAMES[form]()).items()) == list(CLEAN.items())


def test_arrays_are_numbered_and_extras_follow():
    expected = {"x1": CLEAN["age"], "x2": CLEAN["region"], "y": CLEAN["y"]}
    rows = [[age, region or ""] for age, region in zip(CLEAN["age"], CLEAN["region"], strict=True)]
    masked = np.ma.masked_array(np.nan_to_num(floats("y")), np.isnan(floats("y")))
    for X in (rows, np.array(rows), np.array(rows, dtype=object)):
        for y in (
            masked,
            CLEAN["y"],
            floats("y")[:, None],
            pl.Series(CLEAN["y"]),
            clean_frame()[["y"]],
        ):
            assert read_arrays(X, {"y": y}) == expected
    assert read_arrays(floats("age")) == {"x1": CLEAN["age"]}
    assert read_arrays(clean_frame()["age"]) == only("age")
    assert read_arrays({"b": pd.array([True, None, False])}) == {"b": [1, None, 0]}


def test_float64_is_neither_copied_nor_changed():
    X, y = np.ones((5, 2)), np.array([1, -9, 3, 4, 5.0])
    options = ReadOptions(missing={"y": ("-9",)})
    chunk = open_arrays(X, {"y": y}, Communicator(), options).read(["x2", "y"], 1, 3)
    assert np.shares_memory(chunk["x2"], X)
    assert plain(chunk["y"]) == [None, 3]
    assert y[1] == -9


def test_an_extra_does_not_hide_a_column_of_its_name():
    dataset = open_arrays({"y": [1]}, {"y": [2]}, Communicator(), ReadOptions())
    assert contents(dataset) == {"y": [1], dataset.extras["y"]: [2]}


def test_a_repeated_name_is_numbered_and_cannot_be_asked_for():
    frame = pd.DataFrame([[1, 2, 3]], columns=["a", "a_1", "a"])
    dataset = open_arrays(frame, {}, Communicator(), ReadOptions())
    assert contents(dataset) == {"a_1_": [1], "a_1": [2], "a_2": [3]}
    with pytest.raises(InputError, match="more than one column named 'a'"):
        dataset.resolve("a")


def test_a_column_of_lists_is_left_out():
    dataset = open_arrays(
        pd.DataFrame({"a": [1], "tags": [[1, 2]]}), {}, Communicator(), ReadOptions()
    )
    assert contents(dataset) == {"a": [1]}
    assert "'tags' holds values of type list" in dataset.notices[0].message


def test_digits_stored_as_text_stay_levels():
    assert read_arrays(pd.DataFrame({"zip": ["01002", "10001"]})) == {"zip": ["01002", "10001"]}


@pytest.mark.parametrize(
    ("X", "y", "cause"),
    [
        (np.ones((3, 2)), [1, 2], "unequal length"),
        (np.ones((2, 2, 2)), [1, 2], "3 dimensions"),
        ([[1, 2], [3]], [1, 2], "type list"),
        (np.ones((2, 2)), "y", "one value a row"),
        (np.ones((0, 2)), [], "no rows"),
        (np.ones((1, 20_001)), [1], "limit is 20,000"),
        ([1, 2, "oops"], [1, 2, 3], "row 3: column 'x1' holds numbers"),
        (pd.DataFrame({"a": [1, 2]}), pd.Series([1, 2], index=[1, 0]), "another order"),
        (pl.LazyFrame({"a": [1]}), [1], "collect"),
    ],
)
def test_bad_arrays_are_refused(X, y, cause):
    with pytest.raises(InputError, match=cause):
        read_arrays(X, {"y": y})


@pytest.mark.parametrize("form", ["pandas", "pandas nullable", "pandas categories", "polars enum"])
def test_parquet(tmp_path, form, monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 7)
    frame, path = FRAMES[form](), tmp_path / "table.parquet"
    (frame.write_parquet if "polars" in form else frame.to_parquet)(path, row_group_size=25)
    with opened(path) as dataset:
        assert plain(dataset.read(["y"], 52, 58)["y"]) == CLEAN["y"][52:58]
        assert list(contents(dataset).items()) == list(CLEAN.items())


def test_the_nameless_index_of_a_parquet_file_is_set_apart(tmp_path):
    clean_frame().iloc[[3, 1, 2]].to_parquet(tmp_path / "t.parquet")
    with opened(tmp_path / "t.parquet") as dataset:
        assert dataset.kinds["__index_level_0__"] is Kind.ROW_NAMES


def test_columns_in_the_names_of_folders(tmp_path):
    pq.write_to_dataset(TABLE, tmp_path, partition_cols=["region", "age"])
    (tmp_path / "_SUCCESS").touch()

    def rows(table):
        return sorted(
            zip(*(table[name] for name in CLEAN), strict=True), key=lambda row: row[3] or 0
        )

    assert rows(read(tmp_path)) == rows(CLEAN)


def test_bad_parquet(tmp_path):
    path = tmp_path / "table.parquet"
    pq.write_table(pa.table({"y": [1.5], "tags": [[1, 2]]}), path)
    assert "'tags' has the type list" in refusal(path, columns=["tags"])
    assert read(path) == {"y": [1.5]}
    path.write_bytes(path.read_bytes()[:-20])
    assert "truncated" in refusal(path)
