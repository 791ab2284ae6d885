"""Rules of Delta, Parquet, netCDF, workbooks and text files that a plain reading would break."""

import gzip
import json
import zipfile

import deltalake
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from io_support import CLEAN, contents, csv_text, opened, read, refusal, saved


def warnings_of(path, **options):
    with opened(path, **options) as dataset:
        return {notice.code: notice.message for notice in dataset.notices}


def delta_log(folder, files, by_id=False):
    """Write a log by hand, for a table of the columns x and y in these Parquet files."""
    fields = [{"name": name, "type": "long", "nullable": True, "metadata": {}} for name in "xy"]
    for number, field in enumerate(fields if by_id else (), start=1):
        field["metadata"] = {
            "delta.columnMapping.id": number,
            "delta.columnMapping.physicalName": f"c{number}",
        }
    mapping = {"delta.columnMapping.mode": "id", "delta.columnMapping.maxColumnId": "2"}
    metadata = {
        "id": "1",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": [],
        "configuration": mapping if by_id else {},
    }
    versions = {"minReaderVersion": 1 + by_id, "minWriterVersion": 5 if by_id else 2}
    actions = [{"protocol": versions}, {"metaData": metadata}]
    for name, table in files.items():
        pq.write_table(table, folder / name)
        added = {"path": name, "size": 1, "modificationTime": 1, "dataChange": True}
        actions.append({"add": added | {"partitionValues": {}}})
    (folder / "_delta_log").mkdir()
    (folder / "_delta_log" / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))
    return folder


def test_a_delta_table_is_the_files_in_its_log_whatever_their_names(tmp_path):
    first, second = pa.table({"x": [1], "Y": [2]}), pa.table({"x": [3], "y": [4]})
    delta_log(tmp_path, {"000000_0": first, "b.parquet": second})
    pq.write_table(second, tmp_path / "stale.parquet")
    assert read(tmp_path) == read(tmp_path / "*") == {"x": [1, 3], "y": [2, 4]}


def test_delta_columns_are_found_by_their_ids(tmp_path):
    ids = {"y": "1", "old": "2"}
    schema = pa.schema(pa.field(n, pa.int64(), metadata={"PARQUET:field_id": ids[n]}) for n in ids)
    delta_log(tmp_path, {"a.parquet": pa.table([[1], [2]], schema=schema)}, by_id=True)
    assert read(tmp_path) == {"x": [1], "y": [2]}


def test_a_column_that_is_empty_in_one_file_takes_its_kind_from_the_others(tmp_path):
    day = pd.Timestamp("1970-01-03")
    pd.DataFrame({"plan": ["07"], "day": [day], "x": [1]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"plan": [np.nan], "day": [np.nan], "x": [2]}).to_parquet(tmp_path / "b.parquet")
    assert read(tmp_path) == {"plan": ["07", None], "day": [2, None], "x": [1, 2]}
    assert not warnings_of(tmp_path)


def test_spark_times_keep_their_microseconds(tmp_path):
    times = pa.table({"seen": pa.array([1_700_000_000_000_123], pa.timestamp("us"))})
    pq.write_table(times, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    with opened(tmp_path / "t") as dataset:
        assert dataset.verbatim(0, 1)["seen"].equals(times["seen"].chunk(0))


def test_a_named_range_index_is_a_column(tmp_path):
    frame = pd.DataFrame({"y": [5, 6, 7]}, index=pd.RangeIndex(10, 16, 2, name="week"))
    frame.to_parquet(tmp_path / "t")
    assert read(tmp_path / "t", step=2) == {"week": [10, 12, 14], "y": [5, 6, 7]}


def test_the_fill_value_of_an_enum_is_missing(tmp_path):
    dtype = h5py.enum_dtype({"wet": 1, "dry": 0, "unset": 255}, "u1")
    with h5py.File(tmp_path / "t", "w") as file:
        file.create_dataset("sky", data=[1, 255, 0], dtype=dtype).attrs["_FillValue"] = 255
    with opened(tmp_path / "t") as dataset:
        assert contents(dataset) == {"sky": ["wet", None, "dry"]}
        assert dataset.types["sky"].order == ("dry", "wet")


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


@pytest.mark.parametrize("decimal", [None, "comma"])
def test_a_numeric_cell_is_its_number_whatever_the_text_beside_it(tmp_path, decimal):
    rows = [["typed", "y", "both"], ["13579,99", 42.115, 0.25], ["1,5", 1.5e-7, "0,75"]]
    expected = {"typed": [13579.99, 1.5], "y": [42.115, 1.5e-7], "both": [0.25, 0.75]}
    assert read(workbook(tmp_path / "t.xlsx", rows), decimal=decimal) == expected


def test_commas_that_numeric_cells_cannot_settle_are_pointed_out(tmp_path):
    path = workbook(tmp_path / "t.xlsx", [["typed", "y"], ["1,250", 0.5], ["2,500", 1.5]])
    assert read(path)["typed"] == [1250, 2500] and "thousands" in warnings_of(path)


def test_a_merged_cell_belongs_to_all_its_rows(tmp_path):
    rows = [[], [None, "site", "y"], *([None, site, k] for k, site in enumerate("AAABB "))]
    path = workbook(tmp_path / "t.xlsx", rows, ["B3:B5", "B6:B7"])
    assert read(path) == {"site": [*"AAABB", None], "y": [*range(6)]}
    assert "row 3" in warnings_of(path)["merged_cells"]


def test_formulas_without_a_saved_value_are_pointed_out(tmp_path):
    path = workbook(tmp_path / "t.xlsx", [["x", "y"], [1, 2], [3, "=A3"], [4, "=A4"], [5, 6]])
    assert "(2, from B3)" in warnings_of(path)["unsaved_formulas"]
    assert not warnings_of(workbook(path, [["x", "y"], [1, 2], [3, None]]))


@pytest.mark.parametrize("title", ['"Survey of 2024', 'Wave 3\n"Draft, do not cite', '"A\nB"'])
@pytest.mark.parametrize("quoting", [0, 1], ids=["bare fields", "quoted fields"])
def test_a_lone_quote_in_a_title_swallows_nothing(tmp_path, title, quoting):
    assert read(saved(tmp_path / "t.csv", f"{title}\n{csv_text(quoting=quoting)}")) == CLEAN


def test_a_refusal_gives_the_true_cause(tmp_path):
    pd.DataFrame({"y": [1.0]}).to_stata(tmp_path / "t.dta")
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.write(tmp_path / "t.dta", "t.dta")
    packed = saved(tmp_path / "t.gz", gzip.compress((tmp_path / "t.dta").read_bytes()))
    for path in tmp_path / "t.zip", packed:
        assert "holds a Stata file" in refusal(path) and "unpack" in refusal(path)
    locked = b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15" + bytes(200)
    assert "password" in refusal(saved(tmp_path / "t.sav", locked))
    deltalake.DeltaTable.create(tmp_path / "new", pa.schema([("y", pa.float64())]))
    assert "Delta table that has no rows" in refusal(tmp_path / "new")
    pq.write_table(pa.table({"tags": [[1], [2]]}), tmp_path / "lists.parquet")
    assert "no column of numbers, dates or text" in refusal(tmp_path / "lists.parquet")
