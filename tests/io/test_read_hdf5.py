"""HDF5 files from their real writers give the clean table."""

import os
import pickle
import re
import subprocess
import sys

import h5py
import hdf5plugin
import hdf5storage
import numpy as np
import pandas as pd
import pytest
from io_stores import AS_MATRIX, FIXTURES, MATRIX, REGIONS, written
from io_support import CLEAN, N, clean_frame, contents, floats, only, opened, read, refusal

from mpi_impute.io.columns import Kind
from mpi_impute.io.readers import fields

pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.h5"


def test_narrow_types_enums_and_booleans(path):
    colours = h5py.enum_dtype({"red": 3, "blue": 9}, "u1")
    logical = h5py.enum_dtype({"FALSE": 0, "TRUE": 1, "NA": 2}, "u1")
    datasets = {
        "half": np.float16([0.5, np.nan]),
        "big": np.array([1, -2], ">i2"),
        "unsigned": np.uint64([1, 2**63]),
        "colour": np.array([9, 3], colours),
        "flag": [True, False],
        "logical": np.array([2, 1], logical),
        "version": 3,
    }
    assert read(written(path, datasets)) == {
        "half": [0.5, None], "big": [1, -2], "unsigned": [1, 2**63], "colour": ["blue", "red"],
        "flag": [1, 0], "logical": [None, 1],
    }  # fmt: skip


def test_columns_come_in_the_stated_order_or_else_the_natural_one(path):
    written(path, {name: [1, 2] for name in ("y", "x10", "x2")})
    assert list(read(path)) == ["x2", "x10", "y"]
    with h5py.File(path, "a") as file:
        file.attrs["columns"] = ["y", "x10", "x2"]
    assert list(read(path)) == ["y", "x10", "x2"]


@pytest.mark.parametrize("X", [MATRIX, MATRIX.T], ids=["by rows", "transposed, as from Julia"])
def test_a_matrix_with_y_and_delta(path, X, monkeypatch):
    monkeypatch.setattr(fields, "_STEP_BYTES", 100)
    assert read(written(path, {"X": X, "y": floats("y")[:, None]})) == AS_MATRIX
    delta = ~np.isnan(floats("y"))
    with opened(
        written(path, {"X": X, "y": np.nan_to_num(floats("y")), "delta": delta})
    ) as dataset:
        assert dataset.kinds["delta"] is Kind.MARKER
        assert contents(dataset, AS_MATRIX) == AS_MATRIX


def test_a_compound_dataset(path):
    columns = [floats("y"), CLEAN["age"], [region.encode() for region in REGIONS]]
    written(path, {"survey/rows": np.rec.fromarrays(columns, names="y,age,region")})
    for given in (path, f"{path}:/survey", f"{path}:/survey/rows"):
        assert list(read(given).items()) == list(only("y", "age", "region").items())


def test_one_of_several_groups_must_be_named(path):
    written(path, {"a/y": [1, 2], "b/y": [3, 4]})
    assert f"{path}:/a" in refusal(path)
    assert "'/a', '/b'" in refusal(f"{path}:/c")
    assert read(f"{path}:/b", f"{path}:/a") == {"y": [1, 2, 3, 4]}


def test_pandas_names_that_are_not_strings(path):
    for layout in ("fixed", "table"):
        pd.DataFrame(MATRIX).assign(y=floats("y")).to_hdf(path, key="t", format=layout, mode="w")
        assert read(path) == {"0": CLEAN["age"], "1": CLEAN["income"], "y": CLEAN["y"]}


def test_a_pickle_in_a_pandas_file_is_never_run(path, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    clean_frame().to_hdf(path, key="t", format="table")
    with h5py.File(path, "a") as file:
        file["t"].attrs["values_cols"] = np.bytes_(pickle.dumps(MakesAFolder(), protocol=0))
    assert "pickled" in refusal(path)
    assert not (tmp_path / "made").exists()


def test_a_square_matrix_from_matlab_or_r_is_transposed(tmp_path):
    square = {"survey": {"X": np.array([[1.0, 30], [2, 40]]), "y": np.array([[5.0], [np.nan]])}}
    hdf5storage.savemat(str(tmp_path / "t.mat"), square, store_python_metadata=False)
    for given in (tmp_path / "t.mat", f"{FIXTURES}/from_r.h5:/square"):
        assert read(given) == {"x1": [1, 2], "x2": [30, 40], "y": [5, None]}


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_the_index_of_a_pandas_frame_is_a_column_if_it_has_a_name(path, layout):
    frame = pd.DataFrame({"y": [1, 2]}, index=["a", "b"])
    frame.to_hdf(path, key="t", format=layout)
    assert read(path) == {"y": [1, 2]}
    frame.rename_axis("g").to_hdf(path, key="t", format=layout)
    assert read(path) == {"g": ["a", "b"], "y": [1, 2]}
    days = pd.date_range("1970-01-02", periods=2, name="day", tz="Europe/Lisbon")
    frame.set_index(days).to_hdf(path, key="t", format=layout)
    assert read(path)["day"] == pytest.approx([23 / 24, 47 / 24])


def test_codes_for_missing(path):
    datasets = {
        "stata": [2.0**1023, 1.5],
        "stata_float": np.float32([2.0**127, 1.5]),
        "spss": [-sys.float_info.max, 1.5],
        "single": np.float32([-9.99e30, 1.5]),
        "widened": np.float32([-9.99e30, 1.5]).astype(float),
        "text": [b"-9", b"1.5"],
    }
    codes = {"single": ("-9.99e30",), "widened": ("-9.99e30",), "text": ("-9",)}
    assert read(written(path, datasets), missing=codes) == {name: [None, 1.5] for name in datasets}
    written(path, {"y": [99_999_999, 100_000_000]})
    assert read(path, missing={"y": ("99999999",)}) == {"y": [None, 100_000_000]}


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)


def test_filters_are_loaded_when_needed_and_heavy_libraries_never(path, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # set by netCDF4, to its own filters
    written(path, {"y": np.arange(999.0)}, **hdf5plugin.Zstd())
    code = f"""
from mpi_impute.io.dataset import ReadOptions, Communicator, open_arrays, open_files
arrays = open_arrays([[1, "a"]], {{"y": [None]}}, Communicator(), ReadOptions())
arrays.read(["x1", "x2", "y"], 0, 1)
print(open_files([{str(path)!r}], Communicator(), ReadOptions()).read(["y"], 0, 999)["y"].sum())
print(sorted({{"pandas", "pyarrow"}} & set(sys.modules)))
"""
    assert run_python("import sys" + code).stdout.split() == ["498501.0", "[]"]


def test_a_virtual_dataset_needs_its_source(path, tmp_path):
    source = written(tmp_path / "source.h5", {"y": floats("y")})
    layout = h5py.VirtualLayout((N,), float)
    layout[:] = h5py.VirtualSource("source.h5", "y", (N,))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("y", layout)
    assert read(path) == only("y")
    source.unlink()
    assert "source.h5 is gone" in refusal(path)


def test_a_file_system_without_locks(path, monkeypatch):
    written(path, {"y": floats("y")})
    real = h5py.File

    def as_on_lustre(*arguments, locking=None):
        if locking is not False:
            raise OSError(524, "unable to lock file")
        return real(*arguments, locking=locking)

    monkeypatch.setattr(h5py, "File", as_on_lustre)
    assert read(path) == only("y")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ([1, 2], "has 2 rows, where the table has 3"),
        (np.ones((3, 2, 2)), r"shape \(3, 2, 2\)"),
        (h5py.ExternalLink("gone.h5", "/x"), "gone"),
        ([b"1.5", b"2.5", b"oops"], "row 3: column 'z' holds numbers, but has 'oops'"),
        (None, "never written"),
    ],
)
def test_a_bad_column_is_refused_only_if_it_is_read(path, bad, cause):
    with h5py.File(written(path, {"x": [1, 2, 3], "y": [4, 5, 6]}), "a") as file:
        if bad is None:
            file.create_dataset("z", (3,), float)
        else:
            file["z"] = bad
    assert re.search(cause, refusal(path))
    assert read(path, columns=["y"]) == {"y": [4, 5, 6]}


def test_a_column_of_another_type_is_left_out(path):
    with opened(written(path, {"y": [1], "z": [1j]})) as dataset:
        assert contents(dataset) == {"y": [1]}
        assert "'z' has the type complex" in dataset.notices[0].message
    assert "'z' has the type complex" in refusal(path, columns=["z"])


def test_bad_files_are_refused(path):
    with h5py.File(written(path, {"y": [1, 2]}), "a") as file:
        file["y"].attrs["scale_factor"] = [1, 2]
    assert "scale_factor that is not one number" in refusal(path)
    assert "no columns" in refusal(written(path, {}))
    assert "no rows" in refusal(written(path, {"x": [], "y": []}))
    assert "row 2" in refusal(written(path, {"X": np.eye(2), "y": [1, 2], "delta": [1, 2]}))
    assert "--decimal applies only to CSV" in refusal(written(path, {"y": [1]}), decimal=",")
    path.write_bytes(written(path, {"y": floats("y")}).read_bytes()[:-100])
    assert "truncated" in refusal(path)
