"""What has been read once is not read again, and its levels keep their codes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import sampled_from
from io_support import CLEAN, N, clean_frame, contents, opened, plain

from mpi_impute.io import coercion
from mpi_impute.io.readers import parquet, spool
from mpi_impute.io.readers.values import narrowed, widened


@pytest.fixture
def table(tmp_path):
    clean_frame().to_parquet(tmp_path / "t.parquet", row_group_size=25)
    return tmp_path / "t.parquet"


@pytest.mark.parametrize("memory", [0, 200, 10**6])
def test_later_passes_do_not_touch_the_file(table, monkeypatch, memory):
    monkeypatch.setattr(spool, "MEMORY_BYTES", memory)
    with opened(table) as dataset:
        dataset.focus(range(N))
        assert plain(dataset.read(["region"], 30, 35)["region"]) == CLEAN["region"][30:35]
        assert contents(dataset) == CLEAN
        monkeypatch.setattr(parquet.ParquetTable, "read", None)
        assert contents(dataset, step=7) == contents(dataset, step=N) == CLEAN


def test_with_no_room_for_a_spool_the_file_is_read_again(table, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 200)
    monkeypatch.setattr(spool.tempfile, "tempdir", str(table.parent / "absent"))
    with opened(table) as dataset:
        dataset.focus(range(N))
        assert contents(dataset) == contents(dataset) == CLEAN


def test_each_level_is_worked_on_once(table):
    seen = []

    def length(level):
        seen.append(level)
        return len(level)

    with opened(table) as dataset:
        for row in range(N):
            labels = dataset.read(["region"], row, row + 1)["region"]
            if CLEAN["region"][row]:
                assert labels.per_level(length)[labels.codes] == [len(CLEAN["region"][row])]
    assert sorted(seen) == ["São Paulo", "north", "south"]


def test_the_levels_of_an_identifier_are_not_hoarded(tmp_path, monkeypatch):
    monkeypatch.setattr(coercion, "MAX_LEVELS", 30)
    ids = [f"id {row}" for row in range(200)]
    pd.DataFrame({"id": ids}).to_parquet(tmp_path / "t.parquet")
    with opened(tmp_path / "t.parquet") as dataset:
        dataset.focus(range(200))
        assert contents(dataset) == contents(dataset, step=9) == {"id": ids}
        assert list(dataset.read(["id"], 198, 200)["id"].levels) == ids[198:]


@settings(derandomize=True, max_examples=200, database=None, deadline=None)
@given(arrays(sampled_from([np.int64, np.float64]), 3))
def test_narrowing_loses_nothing(numbers):
    np.testing.assert_array_equal(widened(narrowed(numbers)), numbers, strict=True)


def test_narrowing_takes_the_smallest_type():
    cases = [-128, 127], [128], [-(2**15) - 1], [2**31], [0.5, np.nan], [0.1]
    assert [narrowed(np.array(case)).itemsize for case in cases] == [1, 2, 4, 8, 4, 8]
