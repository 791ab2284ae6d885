"""The clean table in binary files, made by their real writers.

Each function of STORES takes an empty folder, and returns the input to give and what it holds.
"""

import sys
from functools import partial
from pathlib import Path

import h5py
import hdf5plugin
import hdf5storage
import netCDF4
import numpy as np
import polars as pl
from io_packages import PACKAGES
from io_support import CLEAN, N, clean_frame, floats, only

FIXTURES = Path(__file__).parent / "fixtures"
MATRIX = np.column_stack([floats("age"), floats("income")])
AS_MATRIX = {"x1": CLEAN["age"], "x2": CLEAN["income"], "y": CLEAN["y"]}
REGIONS = [region or "" for region in CLEAN["region"]]
ENCODED = [region.encode() for region in REGIONS]
OBSERVED = ~np.isnan(floats("y"))
WITH_LOGICAL = CLEAN | {"high": [None if y is None else y > 2 for y in CLEAN["y"]]}


def written(path, datasets, **settings):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **settings)
    return path


def vectors(folder, numbers="<f8", strings="S20", missing=np.nan, **settings):
    datasets = {
        name: np.nan_to_num(floats(name), nan=missing).astype(numbers)
        for name in CLEAN.keys() - {"region"}
    }
    datasets["region"] = np.array(ENCODED, dtype=strings)
    return written(folder / "t.h5", datasets, **settings), CLEAN


def narrow_types(folder):
    levels = {"NA": 0, "north": 3, "São Paulo": 9, "south": 4}
    region = np.array([levels[name or "NA"] for name in REGIONS], h5py.enum_dtype(levels, "u1"))
    datasets = {"age": floats("age").astype(">i2"), "region": region, "y": np.float16(floats("y"))}
    return written(folder / "t.h5", datasets), only("age", "region", "y")


def matrix(folder, X=MATRIX):
    datasets = {"X": X, "y": np.nan_to_num(floats("y")), "delta": OBSERVED}
    return written(folder / "t.h5", datasets), AS_MATRIX


def matrix_in_other_case(folder):
    datasets = {"x": MATRIX, "Y": np.nan_to_num(floats("y")), "Delta": OBSERVED}
    return written(folder / "t.h5", datasets), AS_MATRIX


def named_matrix(folder):
    datasets = {"X": MATRIX, "y": floats("y"), "feature_names": [b"age", b"income"]}
    return written(folder / "t.h5", datasets), only("age", "income", "y")


def compound(folder):
    rows = np.rec.fromarrays([floats("y"), CLEAN["age"], ENCODED], names="y,age,region")
    path = written(folder / "t.h5", {"survey/rows": rows, "other/y": [1, 2]})
    return f"{path}:/survey", only("y", "age", "region")


def virtual(folder):
    written(folder / "source.h5", {"X": MATRIX, "y": floats("y")})
    with h5py.File(folder / "t.h5", "w") as file:
        for name, shape in ("X", MATRIX.shape), ("y", (N,)):
            layout = h5py.VirtualLayout(shape, float)
            layout[:] = h5py.VirtualSource("source.h5", name, shape)
            file.create_virtual_dataset(name, layout)
    return folder / "t.h5", AS_MATRIX


def from_pandas(folder, region_type, **settings):
    frame = clean_frame().astype({"region": region_type})
    frame["seen"] = frame["seen"].dt.tz_localize("UTC") if settings else frame["seen"]
    frame.to_hdf(folder / "t.h5", key="survey", **settings)
    return folder / "t.h5", CLEAN


def indexed(folder, index, layout):
    frame = clean_frame().assign(seen=lambda f: f["seen"].dt.tz_localize("UTC")).set_index(index)
    if layout == "parquet":
        frame.to_parquet(folder / "t")
    else:
        frame.to_hdf(folder / "t", key="survey", format=layout)
    return folder / "t", CLEAN


def from_netcdf(folder):
    with netCDF4.Dataset(folder / "t.nc", "w") as file:
        file.createDimension("row", None)
        file.createDimension("letter", 12)

        def store(name, dtype, values, fill=None, **marks):
            variable = file.createVariable(name, dtype, ("row",), fill_value=fill, zlib=True)
            variable.setncatts(marks)
            variable[:] = np.ma.masked_array(np.nan_to_num(values), np.isnan(values))

        store("age", "i2", floats("age"), valid_range=[0, 63])
        store("income", "i4", floats("income"), -9, scale_factor=0.25, add_offset=100.0)
        store("seen", "i4", 24 * (floats("seen") - 10_957), units="hours since 2000-1-1 00:00:00")
        store("y", "f4", floats("y"))  # the default fill, which no attribute declares
        store("debt", "f4", -floats("income"), missing_value=np.float32(-9.99e30))
        file.createVariable("region", str, ("row",))[:] = np.array(REGIONS, dtype=object)
        letters = np.array(ENCODED, "S12").view("S1")
        file.createVariable("place", "S1", ("row", "letter"))[:] = letters.reshape(N, 12)
    return folder / "t.nc", CLEAN | {
        "age": [age if age <= 63 else None for age in CLEAN["age"]],
        "debt": [income and -income for income in CLEAN["income"]],
        "place": CLEAN["region"],
    }


def from_matlab(folder):
    sex = ["f", "f", "m", "f", "m"] * (N // 5)
    variables = {
        "X": MATRIX,
        "y": np.nan_to_num(floats("y"))[:, None],
        "delta": OBSERVED[:, None],
        "region": np.array(REGIONS, dtype=object)[:, None],
        "sex": np.array(sex)[:, None],
        "title": "A survey",
        "rate": 0.5,
    }
    hdf5storage.savemat(str(folder / "t.mat"), variables, store_python_metadata=False)
    return folder / "t.mat", AS_MATRIX | {"region": CLEAN["region"], "sex": sex}


def grouped_columns(folder):
    """Each of the ways in which AnnData and vaex store a column as a group."""
    levels = sorted(set(ENCODED) - {b""})
    datasets = {
        "age/data": CLEAN["age"],
        "income/values": np.nan_to_num(floats("income")),
        "income/mask": np.isnan(floats("income")),
        "region/codes": [levels.index(name) if name else -1 for name in ENCODED],
        "region/categories/data": np.frombuffer(b"".join(levels), "u1"),
        "region/categories/indices": np.cumsum([0, *map(len, levels)]),
        "y/data": np.nan_to_num(floats("y")),
        "y/null_bitmap": np.packbits(OBSERVED, bitorder="little"),
    }
    path = written(folder / "t.h5", {f"frame/{name}": v for name, v in datasets.items()})
    with h5py.File(path, "a") as file:
        file["frame"].attrs["column-order"] = ["y", "age"]
        file["frame/region/categories/data"].attrs["dtype"] = "str"
    return path, only("age", "income", "region", "y")


def from_r(folder, place, table):
    return f"{FIXTURES}/{place}", table


def parquet_file(folder):
    pl.from_pandas(clean_frame()).write_parquet(folder / "t.parquet", row_group_size=7)
    return folder / "t.parquet", CLEAN


def parquet_folder(folder):
    frame = clean_frame().astype({"region": "category", "y": "Float32"})
    for part, rows in enumerate([slice(9), slice(9, 9), slice(9, 31), slice(31, N)]):
        frame[rows].to_parquet(folder / f"part-{5 * part}.parquet", index=False)
    return folder, CLEAN


def unlike_partitions(folder):
    frame = clean_frame()
    frame[:2].rename(columns=lambda name: f" {name.upper()}").to_csv(folder / "p2.csv", index=False)
    frame[2:2].to_csv(folder / "p3.csv", index=False)
    frame[2:8].iloc[:, ::-1].astype({"age": "float32"}).to_parquet(folder / "p9.parquet")
    frame[8:9].to_csv(folder / "p10.csv", index=False)
    frame[9:].astype({"age": "int8"}).to_hdf(folder / "p12.h5", key="t")
    return folder / "p*", CLEAN


STORES = {
    "vectors": vectors,
    "big-endian, gzip": partial(vectors, numbers=">f8", compression="gzip", chunks=(7,)),
    "float32, strings of any length": partial(vectors, numbers="f4", strings=h5py.string_dtype()),
    "Zstandard": partial(vectors, **hdf5plugin.Zstd()),
    "Blosc": partial(vectors, **hdf5plugin.Blosc()),
    "Stata's missing double": partial(vectors, missing=2.0**1023),
    "Stata's missing float": partial(vectors, numbers="f4", missing=2.0**127),
    "SPSS's missing double": partial(vectors, missing=-sys.float_info.max),
    "float16 and enum": narrow_types,
    "X, y and delta": matrix,
    "X transposed, as from Julia": partial(matrix, X=MATRIX.T),
    "x, Y and Delta": matrix_in_other_case,
    "X with names": named_matrix,
    "compound, in a group": compound,
    "virtual": virtual,
    "pandas fixed": partial(from_pandas, region_type=object),
    "pandas fixed, Blosc": partial(from_pandas, region_type="str", complevel=5, complib="blosc"),
    "pandas fixed, nullable text": partial(from_pandas, region_type="string"),
    "pandas table": partial(from_pandas, region_type=object, format="table"),
    "pandas table, categories": partial(from_pandas, region_type="category", format="table"),
    "pandas table, data columns": partial(
        from_pandas, region_type="category", format="table", data_columns=True, complevel=1
    ),
    **{
        f"pandas {layout}, indexed by {index}": partial(indexed, index=index, layout=layout)
        for layout in ("fixed", "table", "parquet")
        for index in ("seen", ["region", "income"])
    },
    "columns in groups": grouped_columns,
    "netCDF-4": from_netcdf,
    "MATLAB": from_matlab,
    "rhdf5 compound": partial(from_r, place="from_r.h5:/compound", table=CLEAN),
    "rhdf5 columns": partial(from_r, place="from_r.h5:/columns", table=WITH_LOGICAL),
    "rhdf5 matrix": partial(from_r, place="from_r.h5:/matrix", table=AS_MATRIX),
    "hdf5r compound": partial(from_r, place="from_hdf5r.h5:/compound", table=WITH_LOGICAL),
    "hdf5r matrix": partial(from_r, place="from_hdf5r.h5:/matrix", table=AS_MATRIX),
    "Parquet": parquet_file,
    "Parquet folder": parquet_folder,
    "unlike partitions": unlike_partitions,
    **PACKAGES,
}
