"""What stored HDF5 values mean: masks, packing, calendars, odd types, and what was not written."""

import cftime
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import tables
from io_stores import written
from io_support import contents, opened, read, refusal

from mpi_impute.io.columns import Kind


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.h5"


def marked(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file["y"] = values
        file["y"].attrs.update(attributes)
    return path


def shorts(*values):
    return np.array(values).astype("i2")


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        ([7, 40_000, 65_533], {"_Unsigned": "true", "valid_range": shorts(0, 65_530)}, [7, 40_000]),
        ([7, 40_000, 65_535], {"_Unsigned": "true", "_FillValue": shorts(-1)}, [7, 40_000]),
        ([7, 40_000, 65_535], {"_Unsigned": "true", "missing_value": 65_535}, [7, 40_000]),
        ([7, 40_000, 50_001], {"_Unsigned": "true", "valid_max": 50_000}, [7, 40_000]),
        ([4, 40, 41], {"scale_factor": 0.25, "valid_range": shorts(0, 40)}, [1, 10]),
        ([4, 40, 41], {"scale_factor": 0.25, "valid_range": [0.0, 10.0]}, [1, 10]),
        ([4, 40, 41], {"scale_factor": 0.25, "valid_range": [0, 40]}, [1, 10]),
        ([-4, -40, -41], {"scale_factor": -0.25, "valid_max": 10.0}, [1, 10]),
        ([4, 40, 30_001], {"scale_factor": 0.25, "valid_range": [0.0, 30_000.0]}, [1, 10]),
        ([4, 40, -39], {"scale_factor": 0.25, "missing_value": -9.75}, [1, 10]),
        ([4, 40, -9], {"fill_value": -9}, [4, 40]),
    ],
)
def test_packed_shorts(path, stored, attributes, expected):
    assert read(marked(path, shorts(*stored), **attributes)) == {"y": [*expected, None]}


@pytest.mark.parametrize("calendar", ["noleap", "all_leap", "360_day", "julian"])
def test_a_model_calendar_gives_the_dates_that_cftime_names(path, calendar):
    stored, units = np.arange(-9000.0, 2e6, 9973), "hours since 1850-03-02 06:00"
    named = cftime.num2date(stored, units, calendar)
    months = pd.PeriodIndex([f"{date.year}-{date.month}" for date in named], freq="M")
    first = months.to_timestamp().to_numpy().astype("M8[D]").astype(int)
    day = np.minimum([date.day for date in named], months.days_in_month)
    expected = first + day - 1 + np.array([date.hour for date in named]) / 24
    assert read(marked(path, stored, units=units, calendar=calendar))["y"] == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    ("units", "stored", "days"),
    [
        ("hours since 1970-01-01 00:00:00 -06:00", 6, 0.5),
        ("hr since 1970-1-2 0:0:0 +530", 5.5, 1),
        ("min since 1970-1-1 3:00 -3", 0, 0.25),
        ("hours since 1970-01-01 06:00:00 06:00", 24, 1),
        ("Seconds since 1970-01-01T05:59:59.5Z", 0.5, 0.25),
        ("d since 1970-01-02 00:00:00 UTC", 1, 2),
        ("weeks since 1970", 1, 7),
        ("days since 1582-10-04", 1, -141_427),  # the next day was October 15
        ("hours since 1-1-1 00:00:0.0", 17_067_072, -8036),  # NCEP's 1948-01-01
    ],
)
def test_time_units(path, units, stored, days):
    with opened(marked(path, [stored], units=units)) as dataset:
        assert dataset.kinds["y"] is Kind.DATE
        assert contents(dataset)["y"] == pytest.approx([days], abs=1e-9)


def test_times_that_cannot_be_placed(path):
    assert read(marked(path, [3], units="months since 1960-01-01")) == {"y": [3]}
    assert "calendar 'mars'" in refusal(marked(path, [3], units="d since 1970", calendar="mars"))
    assert "units" in refusal(marked(path, [3], units="days since 1970-01-01 00:00 EST"))


def test_numpy_times_as_h5py_stores_them(path):
    times = np.array(["1970-01-02T06", "NaT"], "M8[h]")
    assert read(written(path, {"y": times.astype(h5py.opaque_dtype(times.dtype))})) == {
        "y": [1.25, None]
    }


def test_flags_are_levels_unless_taken_as_numbers(path):
    marked(path, [1, 4], flag_values=[1, 2, 4], flag_meanings="sea ice land")
    assert read(path) == {"y": ["sea", "land"]}
    assert read(path, numeric=("y",)) == {"y": [1, 4]}


def test_an_astropy_table_with_masks(path):
    types = [("y", "f8"), ("y.mask", "?"), ("g", "S1"), ("g.mask", "?"), ("b", "i4", 2)]
    rows = np.array(
        [(0, 1, b"a", 0, (1, 2), (0, 1)), (0, 0, b"b", 1, (3, 4), (0, 0))],
        [*types, ("b.mask", "?", 2)],
    )
    written(path, {"t": rows, "t.__table_column_meta__": [b"datatype:", b"- {}", b"- {}"]})
    assert read(path) == {"y": [None, 0], "g": ["a", None], "b1": [1, 3], "b2": [None, 4]}


def test_an_anndata_file_is_its_obs(path):
    datasets = {
        "X": np.eye(3),
        "var/_index": [b"p", b"q", b"r"],
        "obs/_index": [b"c1", b"c2", b"c3"],
        "obs/y": [1.5, 2, 3],
        "obs/dose/codes": np.int8([1, -1, 0]),
        "obs/dose/categories": [0.5, 2],
        "obs/name/values": [b"a", b"b", b"c"],
        "obs/name/mask": [False, True, False],
        "obs/old": np.int8([0, 0, -1]),
        "obs/__categories/old": [b"only"],
    }
    with h5py.File(written(path, datasets), "a") as file:
        file["obs"].attrs["column-order"] = ["y", "name", "dose", "old"]
        file["obs/old"].attrs["categories"] = file["obs/__categories/old"].ref
    expected = {
        "y": [1.5, 2, 3], "name": ["a", None, "c"], "dose": ["2", None, "0.5"],
        "old": ["only", "only", None],
    }  # fmt: skip
    assert list(read(path).items()) == list(read(f"{path}:/obs").items()) == list(expected.items())


def test_a_vaex_file(path):
    datasets = {
        "y/data": np.arange(10.0),
        "y/mask": np.arange(10) == 2,
        "town/data": np.frombuffer("éab".encode() + b"c" * 8, "u1"),
        "town/indices": [0, 2, *range(4, 13)],
        "town/null_bitmap": np.uint8([0b11111011, 0b01]),
        "seen/data": np.arange(10) * 86_400_000,
        "g/indices/data": np.arange(10) % 2,
        "g/dictionary/data": np.frombuffer(b"fm", "u1"),
        "g/dictionary/indices": [0, 1, 2],
    }
    written(path, {f"table/columns/{name}": values for name, values in datasets.items()})
    with h5py.File(path, "a") as file:
        columns = file["table/columns"]
        columns.attrs["column_order"] = "y,town,seen,g"
        columns["seen/data"].attrs["dtype"] = "datetime64[ms]"
        for name in "town/data", "g/dictionary/data":
            columns[name].attrs["dtype"] = "str"
    assert read(path, step=3) == {
        "y": [0, 1, None, *range(3, 10)],
        "town": ["é", "ab", None, *"cccccc", None],
        "seen": list(range(10)),
        "g": list("fm" * 5),
    }


def test_a_pytables_table_with_times_and_a_nested_column(path):
    columns = {
        "at": tables.Time64Col(pos=0),
        "day": tables.Time32Col(pos=1),
        "name": tables.StringCol(2, pos=2),
        "pair": tables.Float32Col(shape=2, pos=3),
        "z": {"inner": tables.Int8Col()},
    }
    rows = [(21_600.27, 86_400, b"a", (1, 2), (0,)), (-21_600.27, -86_400, b"b", (3, 4), (0,))]
    with tables.open_file(path, "w") as file:
        file.create_table("/", "rows", columns, filters=tables.Filters(1)).append(rows)
    with opened(f"{path}:/rows") as dataset:
        assert contents(dataset, step=1) == {
            "at": pytest.approx([0.250003125, -0.250003125], abs=1e-10),
            "day": [1, -1], "name": ["a", "b"], "pair1": [1, 3], "pair2": [2, 4],
        }  # fmt: skip
        assert "column 'z'" in dataset.notices[0].message


def test_quadruple_precision_and_integers_of_three_bytes(path):
    quad, odd = h5py.h5t.IEEE_F64BE.copy(), h5py.h5t.STD_I32LE.copy()
    quad.set_size(16)
    quad.set_precision(128)
    quad.set_fields(127, 112, 15, 0, 112)
    quad.set_ebias(16383)
    odd.set_size(3)
    stored = {b"X": (quad, [[0.1, 2, 3], [np.nan, 5, 6]]), b"y": (odd, [-7, 8, 9])}
    with h5py.File(path, "w") as file:
        for name, (datatype, values) in stored.items():
            space = h5py.h5s.create_simple(np.shape(values))
            stored = h5py.h5d.create(file.id, name, datatype, space)
            stored.write(h5py.h5s.ALL, h5py.h5s.ALL, np.array(values))
    assert read(path, step=2) == {"x1": [0.1, 2, 3], "x2": [None, 5, 6], "y": [-7, 8, 9]}


@pytest.mark.parametrize("size", [512, 8192, 1 << 20])
def test_a_user_block_of_any_size(tmp_path, size):
    with h5py.File(tmp_path / "t", "w", userblock_size=size) as file:
        file["y"] = [1]
    with (tmp_path / "t").open("r+b") as file:
        file.write(b'{"about": "a table"}')
    assert read(tmp_path / "t") == {"y": [1]}


@pytest.mark.parametrize("library", ["blosc:zstd", "blosc2", "bzip2"])
@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_the_compressors_of_pandas(path, layout, library):
    frame = pd.DataFrame({"x": np.zeros(500), "y": np.arange(500.0)})
    frame.to_hdf(path, key="t", format=layout, complib=library, complevel=5)
    assert read(path, step=500) == frame.to_dict("list")


def half_written(path, dtype=float, **settings):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", (4,), dtype, chunks=(2,), **settings)[:2] = np.ones(2, dtype)
    return path


def test_chunks_that_were_never_written(path):
    for dtype in float, bool, [("y", "i4")]:
        assert "'y' was created but only partly written" in refusal(half_written(path, dtype))
    assert "partly written" in refusal(half_written(path, compression="gzip"))
    for fill in np.nan, -1:
        assert read(half_written(path, fillvalue=fill)) == {"y": [1, 1, None, None]}
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("row", 4)
        file.createVariable("y", "i2", "row", chunksizes=(2,), fill_value=0)[:2] = 1
    assert read(path) == {"y": [1, 1, None, None]}


def virtual_over(source, n_rows, rows, fill=None):
    layout = h5py.VirtualLayout((n_rows,), float, maxshape=(None,))
    with h5py.File(source) as file:
        layout[rows] = h5py.VirtualSource(file["y"])[rows]
    with h5py.File(source.with_name("view.h5"), "w") as file:
        file.create_virtual_dataset("y", layout, fill)
    return source.with_name("view.h5")


def test_virtual_datasets_that_grow_or_have_holes(path):
    written(path, {"y": [1.0, 2, 3]}, maxshape=(None,))
    view = virtual_over(path, 3, slice(h5py.h5s.UNLIMITED))
    assert read(view) == {"y": [1, 2, 3]}
    path.unlink()
    assert "table.h5 is gone" in refusal(view)
    written(path, {"y": [1.0, 2, 3]})
    assert "partly written" in refusal(virtual_over(path, 3, slice(2)))
    assert read(virtual_over(path, 3, slice(2), fill=-1)) == {"y": [1, 2, None]}
    assert "where /y was created" in refusal(virtual_over(half_written(path), 4, slice(4)))
