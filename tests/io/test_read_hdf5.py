"""HDF5 files from their real writers give the clean table."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import hdf5storage
import netCDF4
import numpy as np
import pandas as pd
import pytest
from io_support import CLEAN, N, clean_frame, contents, floats, only, opened, read, refusal

from mpi_impute.data.columns import Kind
from mpi_impute.data.readers import fields

FROM_R = Path(__file__).parent / "fixtures" / "from_r.h5"
MATRIX = np.column_stack([floats("age"), floats("income")])
AS_MATRIX = {"x1": CLEAN["age"], "x2": CLEAN["income"], "y": CLEAN["y"]}
REGIONS = [region or "" for region in CLEAN["region"]]

pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.h5"


def written(path, datasets, **settings):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **settings)
    return path


@pytest.mark.parametrize("settings", [{}, {"compression": "gzip", "chunks": (7,)}])
@pytest.mark.parametrize("strings", [h5py.string_dtype(), "S20"])
@pytest.mark.parametrize("numbers", ["<f8", ">f8", "<f4"])
def test_one_dataset_a_column(path, numbers, strings, settings):
    datasets = {name: floats(name).astype(numbers) for name in CLEAN if name != "region"}
    datasets["region"] = np.array([region.encode() for region in REGIONS], dtype=strings)
    assert read(written(path, datasets, **settings)) == CLEAN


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
    ) as catalog:
        assert catalog.kinds["delta"] is Kind.MARKER
        assert contents(catalog, AS_MATRIX) == AS_MATRIX


def test_names_stored_beside_the_matrix(path):
    written(path, {"X": MATRIX, "y": floats("y"), "feature_names": [b"age", b"income"]})
    assert read(path) == only("age", "income", "y")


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


@pytest.mark.parametrize(
    ("region_type", "settings"),
    [
        (object, {}),
        ("str", {"complevel": 5, "complib": "blosc"}),
        ("string", {}),
        (object, {"format": "table"}),
        ("category", {"format": "table"}),
        ("category", {"format": "table", "data_columns": True, "complevel": 1}),
    ],
)
def test_pandas(path, region_type, settings):
    frame = clean_frame().astype({"region": region_type})
    frame["seen"] = frame["seen"].dt.tz_localize("UTC") if settings else frame["seen"]
    frame.to_hdf(path, key="survey", **settings)
    assert list(read(path).items()) == list(CLEAN.items())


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


def test_netcdf(tmp_path):
    with netCDF4.Dataset(tmp_path / "table.nc", "w") as file:
        file.createDimension("row", None)
        file.createDimension("letter", 12)

        def store(name, dtype, values, fill=None, **marks):
            variable = file.createVariable(name, dtype, ("row",), fill_value=fill, zlib=True)
            variable.setncatts(marks)
            variable[:] = np.ma.masked_array(np.nan_to_num(values), np.isnan(values))

        store("age", "f4", floats("age"), missing_value=np.float32(-9.99e30))
        store("income", "i4", floats("income"), -9, scale_factor=0.25, add_offset=100.0)
        store("seen", "i4", 24 * (floats("seen") - 10_957), units="hours since 2000-1-1 00:00:00")
        store("y", "f4", floats("y"))  # the default fill, which no attribute declares
        store("ranged", "i2", np.nan_to_num(8 * floats("y"), nan=999), valid_range=[0, 99])
        file.createVariable("region", str, ("row",))[:] = np.array(REGIONS, dtype=object)
        letters = np.array([region.encode() for region in REGIONS], "S12").view("S1")
        file.createVariable("place", "S1", ("row", "letter"))[:] = letters.reshape(N, 12)
    ranged = [None if y is None else 8 * y for y in CLEAN["y"]]
    assert read(tmp_path / "table.nc") == {**CLEAN, "place": CLEAN["region"], "ranged": ranged}


def test_matlab(tmp_path):
    path = tmp_path / "table.mat"
    variables = {
        "X": MATRIX,
        "y": np.nan_to_num(floats("y"))[:, None],
        "delta": ~np.isnan(floats("y"))[:, None],
        "region": np.array(REGIONS, dtype=object)[:, None],
        "sex": np.array(["f", "m"] * (N // 2))[:, None],
        "title": "A survey",
        "rate": 0.5,
    }
    hdf5storage.savemat(str(path), variables, store_python_metadata=False)
    table = read(path)
    del table["delta"]
    assert table == {**AS_MATRIX, "region": CLEAN["region"], "sex": ["f", "m"] * (N // 2)}

    square = {"survey": {"X": np.array([[1.0, 30], [2, 40]]), "y": np.array([[5.0], [6]])}}
    hdf5storage.savemat(str(path), square, store_python_metadata=False, truncate_existing=True)
    assert read(path) == {"x1": [1, 2], "x2": [30, 40], "y": [5, 6]}


def test_r():
    high = [None if y is None else y > 2 for y in CLEAN["y"]]
    assert read(f"{FROM_R}:/compound") == CLEAN
    assert read(f"{FROM_R}:/columns") == {**CLEAN, "high": high}
    assert read(f"{FROM_R}:/matrix") == AS_MATRIX
    assert read(f"{FROM_R}:/square") == {"x1": [1, 2], "x2": [30, 40], "y": [5, None]}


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
from mpi_impute.data.catalog import ReadOptions, Team, open_arrays, open_files
open_arrays([[1, "a"]], {{"y": [None]}}, Team(), ReadOptions()).read(["x1", "x2", "y"], 0, 1)
print(open_files([{str(path)!r}], Team(), ReadOptions()).read(["y"], 0, 999)["y"].sum())
print(sorted({{"pandas", "pyarrow"}} & set(sys.modules)))
"""
    assert run_python("import sys" + code).stdout.split() == ["498501.0", "[]"]
    without = run_python("import sys; sys.modules['hdf5plugin'] = None" + code)
    assert "pip install hdf5plugin" in without.stderr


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
        ([1j, 2j, 3j], "type complex"),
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


def test_bad_files_are_refused(path):
    assert "no columns" in refusal(written(path, {}))
    assert "no rows" in refusal(written(path, {"x": [], "y": []}))
    assert "row 2" in refusal(written(path, {"X": np.eye(2), "y": [1, 2], "delta": [1, 2]}))
    assert "--decimal applies only to CSV" in refusal(written(path, {"y": [1]}), decimal=",")
    path.write_bytes(written(path, {"y": floats("y")}).read_bytes()[:-100])
    assert "truncated" in refusal(path)
