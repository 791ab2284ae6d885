"""Outputs are read back by other libraries, and are never left half written."""

import errno
import os
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_support import CLEAN, N, contents, csv_text, opened, read, saved

from mpi_impute import InputError
from mpi_impute.io.column_type import NUMBERS
from mpi_impute.io.columns import Kind, ReadOptions
from mpi_impute.io.partition import partition
from mpi_impute.io.writers import (
    atomic_path,
    check_output,
    hdf5,
    partitions,
    remove_unfinished,
    write_partitions,
    write_table,
)
from mpi_impute.parallel.communicator import Communicator

BLOCKS = [
    {"y": np.array([1.0, 2.0]), "flag": np.int8([1, 0])},
    {"y": np.array([1 / 3, np.nan]), "flag": np.int8([1, 1])},
]


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def split(source, out, parts=None, overwrite=False, **options):
    return partition([source], out, Communicator(), ReadOptions(**options), parts, overwrite)


@pytest.mark.parametrize("suffix", [".h5", ".parquet", ".csv"])
def test_a_table_is_read_by_other_libraries(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    write_table(path, iter(BLOCKS), 4)
    if suffix == ".h5":
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == 1
            frame = pd.DataFrame({name: file[name][:] for name in file.attrs["columns"]})
    else:
        frame = pd.read_csv(path) if suffix == ".csv" else pd.read_parquet(path)
    expected = {"y": [1, 2, 1 / 3, None], "flag": [1, 0, 1, 1]}
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == expected
    assert read(path) == expected
    assert names_in(tmp_path) == [path.name]


def test_a_spreadsheet_finds_no_formula(tmp_path):
    write_table(tmp_path / "t.csv", [{"=1+1": np.array([-1.5]), "a,b": np.array([2])}], 1)
    assert pd.read_csv(tmp_path / "t.csv").to_dict("list") == {"'=1+1": [-1.5], "a,b": [2]}


@pytest.mark.parametrize("suffix", [".h5", ".parquet", ".csv"])
def test_an_interrupted_write_leaves_the_old_file(tmp_path, suffix):
    def blocks():
        yield BLOCKS[0]
        raise KeyboardInterrupt

    path = saved(tmp_path / f"out{suffix}", "old")
    with pytest.raises(KeyboardInterrupt):
        write_table(path, blocks(), 4)
    assert (names_in(tmp_path), path.read_text()) == ([path.name], "old")


def test_a_failure_names_the_output_and_a_signal_handler_can_clean_up(tmp_path):
    with (
        pytest.raises(OSError, match=r"No space.*result\.json"),
        atomic_path(tmp_path / "result.json") as part,
    ):
        part.write_text("{")
        remove_unfinished()
        assert names_in(tmp_path) == []
        raise OSError(errno.ENOSPC, "driver write request failed")


def test_a_link_and_a_pipe_are_not_replaced(tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to(saved(tmp_path / "real", "old"))
    with atomic_path(link) as part:
        part.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    os.mkfifo(pipe)
    with atomic_path(pipe) as part:
        assert part == pipe


def test_bad_outputs_are_refused(tmp_path):
    old = saved(tmp_path / "old.csv", "data")
    (tmp_path / "alias.csv").hardlink_to(old)
    for path, rules, cause in [
        (old, {"overwrite": False}, "--overwrite"),
        (tmp_path / "alias.csv", {"overwrite": True, "inputs": [old]}, "replace the input"),
        (tmp_path / "no" / "out.csv", {"overwrite": True}, "no folder"),
        (old / "out", {"overwrite": True, "folder": True}, "cannot be written"),
        (tmp_path, {"overwrite": True}, "is a folder"),
        (old, {"overwrite": True, "folder": True}, "is a file"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_output(path, **rules)
    with pytest.raises(InputError, match=r"must end in \.h5"):
        write_table(tmp_path / "out.xlsx", BLOCKS, 4)
    check_output(old, overwrite=True)
    assert names_in(tmp_path) == ["alias.csv", "old.csv"]


def test_overwriting_replaces_partitions_and_nothing_else(tmp_path):
    source, out = saved(tmp_path / "t.csv", csv_text()), tmp_path / "new" / "parts"
    split(source, out, 7)
    saved(out / "notes.md", "mine")
    with pytest.raises(InputError, match="--overwrite"):
        split(source, out, 2)
    with pytest.raises(InputError, match="replace the input"):
        split(out, out, 2, overwrite=True)
    split(source, out, 2, overwrite=True)
    assert names_in(out) == ["notes.md", "part-00000.h5", "part-00001.h5"]
    assert read(out) == CLEAN


def test_a_failure_leaves_no_new_folder_and_an_old_one_as_it_was(tmp_path):
    def failing(rows):
        if rows.start:
            raise InputError("bad row")
        return {"y": np.zeros(len(rows))}

    split(saved(tmp_path / "t.csv", csv_text()), tmp_path / "old", 1)
    for name in ("new", "old"):
        with pytest.raises(InputError, match="bad row"):
            write_partitions(tmp_path / name, Communicator(), 9, 3, {"y": NUMBERS}, failing, True)
    assert names_in(tmp_path) == ["old", "t.csv"]
    assert names_in(tmp_path / "old") == ["part-00000.h5"]
    assert read(tmp_path / "old") == CLEAN


def test_partitions_keep_kinds_and_take_codes_and_categories(tmp_path):
    lines = csv_text().splitlines()
    source = saved(
        tmp_path / "t.csv", "\n".join(f"{k or ''},{line}" for k, line in enumerate(lines))
    )
    split(source, tmp_path / "parts", 7, missing={"age": ("20",)}, categorical=("AGE",))
    with opened(tmp_path / "parts") as dataset:
        assert dataset.file_rows == [9, 9, 9, 9, 8, 8, 8]
        assert (dataset.kinds["row_names"], dataset.kinds["seen"]) == (Kind.ROW_NAMES, Kind.DATE)
        ages = [None if age == 20 else str(age) for age in CLEAN["age"]]
        assert contents(dataset) == {**CLEAN, "age": ages, "row_names": list(range(1, N + 1))}


def test_an_identifier_with_more_levels_than_are_remembered_survives(tmp_path):
    ids = [f"P-{row:x}" for row in range(250_000)]
    split(saved(tmp_path / "t.csv", "id,y\n" + ",1\n".join([*ids, ""])), tmp_path / "parts")
    assert read(tmp_path / "parts", step=99_999)["id"] == ids


WORDS = st.text("abAB /%._,;\"'é北\n", min_size=1, max_size=5).filter(
    lambda word: word == word.strip() != "."
)
VALUES = [st.floats(-1e30, 1e30), st.integers(1 - 2**53, 2**53 - 1), WORDS]


@st.composite
def tables(draw):
    n_rows = draw(st.integers(1, 25))
    names = draw(
        st.lists(WORDS | st.sampled_from([".", "_levels"]), min_size=1, max_size=4, unique=True)
    )
    cells = [st.none() | draw(st.sampled_from(VALUES)) for _ in names]
    columns = [draw(st.lists(cell, min_size=n_rows, max_size=n_rows)) for cell in cells]
    return dict(zip(names, columns, strict=True)) | {"row": list(range(n_rows))}


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(tables(), st.data())
def test_a_table_survives_being_partitioned_twice(table, data):
    n_rows = len(table["row"])
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(partitions, "_BLOCK_ROWS", 4)
        patch.setattr(hdf5, "REMEMBERED_LEVELS", 3)
        source = Path(folder, "table")
        frame, options = pd.DataFrame(table, dtype=object), {}
        if data.draw(st.booleans()):
            frame.to_parquet(source)
        else:
            frame.to_csv(source, index=False)
            options = {"delimiter": ","}  # a semicolon in every line would do as well
        for out in (Path(folder, "once"), Path(folder, "twice")):
            parts = data.draw(st.integers(1, min(n_rows, 5)))
            split(source, out, parts, **options)
            with opened(out) as dataset:
                assert list(contents(dataset, step=7).items()) == list(table.items())
                assert dataset.file_rows == [
                    len(run) for run in np.array_split(range(n_rows), parts)
                ]
            source, options = out, {}
