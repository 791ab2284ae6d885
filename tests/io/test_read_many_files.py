"""Folders, globs and partitions that differ."""

import os

import h5py
import pytest
import scipy.io
from io_support import CLEAN, N, clean_frame, contents, csv_text, opened, read, refusal, saved

from mpi_impute import InputError


def test_partitions_may_differ_in_order_type_spelling_levels_and_length(tmp_path):
    frame = clean_frame()
    frame[:1].to_csv(tmp_path / "p1.csv", index=False)
    frame[1:2].rename(columns=lambda name: f" {name.upper()}").to_csv(
        tmp_path / "p2.csv", index=False
    )
    frame[2:2].to_csv(tmp_path / "p3.csv", index=False)
    frame[2:8].iloc[:, ::-1].astype({"age": "float32"}).to_parquet(tmp_path / "p9.parquet")
    frame[8:9].to_csv(tmp_path / "p10.csv", index=False)  # its only region is missing
    frame[9:9].to_hdf(tmp_path / "p11.h5", key="t")
    frame[9:].astype({"age": "int8"}).to_hdf(tmp_path / "p12.h5", key="t")
    with opened(tmp_path / "p*") as dataset:
        assert dataset.file_rows == [1, 1, 0, 6, 1, 0, N - 9]
        assert list(contents(dataset).items()) == list(CLEAN.items())
        assert dataset.locate(1).endswith("p2.csv, line 2")
        assert dataset.locate(10).endswith("p12.h5, row 2")


def test_a_column_that_a_partition_lacks_is_missing_there(tmp_path):
    saved(tmp_path / "a.csv", "x,k,y\n1,a,2\n")
    saved(tmp_path / "b.csv", "y\n3\n")
    with opened(tmp_path) as dataset:
        assert contents(dataset) == {"x": [1, None], "k": ["a", None], "y": [2, 3]}
        (notice,) = dataset.notices
    assert notice.code == "absent_column" and f"'x' in {tmp_path}/b.csv" in notice.message


def test_numbers_in_one_partition_and_text_in_another(tmp_path):
    saved(tmp_path / "a.csv", "x,y\n7,1\n2,1\n2,1\n2,1\n")
    saved(tmp_path / "b.csv", "x,y\nmany,1\nmany,1\n07,1\n")
    assert f"numbers in {tmp_path}/a.csv but text in {tmp_path}/b.csv" in refusal(tmp_path)
    assert read(tmp_path, categorical=("x",))["x"] == ["7", "2", "2", "2", "many", "many", "7"]
    assert read(tmp_path, missing={"x": ("many",)})["x"] == [7, 2, 2, 2, None, None, 7]


def test_a_small_partition_follows_the_kind_of_the_others(tmp_path):
    saved(tmp_path / "a.csv", "x,k\n" + "7,flat\n" * 20)
    saved(tmp_path / "b.csv", "x,k\nmany,12\n")
    with opened(tmp_path) as dataset:
        dataset.tolerate(["x"])
        assert contents(dataset) == {"x": [7] * 20 + [None], "k": ["flat"] * 20 + ["12"]}
    assert "b.csv, line 2: column 'x' holds numbers, but has 'many'" in refusal(tmp_path)


def test_the_same_file_twice_is_refused(tmp_path):
    table = saved(tmp_path / "a.csv", csv_text())
    assert "given twice" in refusal(table, tmp_path)
    (tmp_path / "b.csv").symlink_to(table)
    assert "given twice" in refusal(tmp_path)


def test_a_folder_says_what_it_leaves_out(tmp_path):
    folder = tmp_path / "files [copy 2]: é"
    folder.mkdir()
    assert "holds no" in refusal(folder)
    for name in ("a.CSV", "notes.md", ".hidden.csv"):
        saved(folder / name, csv_text())
    with opened(folder) as dataset:
        assert contents(dataset) == CLEAN
        assert "'notes.md'" in dataset.notices[0].message
    clean_frame().to_parquet(folder / "a.parquet")
    assert "both CSV and Parquet" in refusal(folder)


def test_few_files_are_open_at_once(tmp_path):
    for part in range(40):
        with h5py.File(tmp_path / f"{part}.h5", "w") as file:
            file["y"] = [part]

    def open_files():
        return h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)

    before = open_files()
    with opened(tmp_path) as dataset:
        assert contents(dataset) == {"y": list(range(40))}
        assert open_files() <= before + 4
    assert open_files() <= before


def test_a_misspelt_column_gets_the_nearest(tmp_path):
    table = saved(tmp_path / "a.csv", csv_text())
    with opened(table) as dataset, pytest.raises(InputError, match="did you mean 'income'"):
        dataset.resolve("incmoe")
    assert "did you mean 'age'" in refusal(table, missing={"aeg": ("9",)})
    with opened(table) as dataset, pytest.raises(InputError, match="without commas"):
        dataset.resolve("age,income")


def test_what_is_not_a_file(tmp_path):
    assert "no such file" in refusal(tmp_path / "gone.csv")
    assert "no file matches" in refusal(tmp_path / "*.h5")
    os.mkfifo(tmp_path / "pipe")
    assert "pipe" in refusal(tmp_path / "pipe")


@pytest.mark.parametrize(
    ("name", "write", "remedy"),
    [
        ("t.txt", lambda path: clean_frame()[["y"]].to_json(path), "read_json"),
        ("t.mat", lambda path: scipy.io.savemat(path, {"y": [1]}), "-v7.3"),
        ("t.nc", lambda path: scipy.io.netcdf_file(path, "w").close(), "nccopy"),
        ("t.xlsx", lambda path: saved(path, "PK\3\4"), "truncated"),
        ("t.h5", lambda path: saved(path, csv_text()), "misnamed"),
    ],
)
def test_a_format_that_is_not_read_says_how_to_convert_it(tmp_path, name, write, remedy):
    write(tmp_path / name)
    assert remedy in refusal(tmp_path / name)
