"""Stata, SPSS and SAS files, workbooks and Arrow files: what is more than the clean table."""

import datetime
import shutil
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from io_packages import PACKAGES
from io_stores import FIXTURES
from io_support import CLEAN, clean_frame, contents, csv_text, opened, read, refusal, saved
from pyarrow import feather

from mpi_impute import estimate_files
from mpi_impute.io.columns import Kind, ReadOptions
from mpi_impute.io.partition import partition
from mpi_impute.io.readers import labelled, spool
from mpi_impute.parallel.communicator import Communicator

SCALE = {1: "never", 2: "at times", 3: "always", 9: "Don't know"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def with_labels(path, values, labels):
    frame = pd.DataFrame({"q": np.array(values, float)})
    pyreadstat.write_dta(frame, path, variable_value_labels={"q": labels})
    return path


def warnings_of(*inputs, **options):
    with opened(*inputs, **options) as dataset:
        return {notice.code: notice.message for notice in dataset.notices}


@pytest.mark.parametrize("form", ["Stata 15", "SPSS, zlib", "SAS transport 5", "SPSS portable"])
@pytest.mark.parametrize("cells", [35, 100], ids=["a short last batch", "a full one"])
def test_a_file_is_read_in_batches(tmp_path, monkeypatch, form, cells):
    monkeypatch.setattr(labelled, "BATCH_CELLS", cells)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 500)
    given, table = PACKAGES[form](tmp_path)
    assert read(given, columns=list(table)) == table


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([1, 3, np.nan, 9], SCALE, ["never", "always", None, "Don't know"]),
        ([1, 2, 3, 4], SCALE, ["never", "at times", "always", "4"]),
        ([1, 2], {1: "other", 2: "other"}, ["other (1)", "other (2)"]),
        ([0, 3, 7, 10], {0: "left", 10: "right"}, [0, 3, 7, 10]),
        ([-9, -8, -1, 2], {-9: "a", -8: "b", -1: "c"}, [-9, -8, -1, 2]),
    ],
)
def test_numbers_are_levels_if_most_have_a_label(path, values, labels, expected):
    assert read(with_labels(path, values, labels)) == {"q": expected}


def test_labels_in_a_late_batch_count(path, monkeypatch):
    monkeypatch.setattr(labelled, "BATCH_CELLS", 2)
    assert read(with_labels(path, [1, 2, 4, 5, 6], SCALE)) == {"q": [1, 2, 4, 5, 6]}


def test_the_user_has_the_last_word_on_labels(path, tmp_path):
    with_labels(path, [1, 3, 9], SCALE)
    assert read(path, missing={"q": ("9",)}) == {"q": ["never", "always", None]}
    assert read(path, missing={"q": ("don't know",)}) == {"q": ["never", "always", None]}
    assert read(path, numeric=("Q",)) == {"q": [1, 3, 9]}
    partition([path], tmp_path / "parts", Communicator(), ReadOptions(numeric=("q",)))
    assert read(tmp_path / "parts") == {"q": [1, 3, 9]}
    assert read(with_labels(path, [1, 5, 6], SCALE), categorical=("q",))["q"][0] == "never"


def test_a_labelled_code_among_numbers_is_pointed_out(path):
    with_labels(path, [1, 3, 9], SCALE)
    assert "--missing q=9" in warnings_of(path, numeric=("q",))["labelled_code"]
    assert not warnings_of(path, numeric=("q",), missing={"q": ("9",)})
    assert not warnings_of(with_labels(path, [0, 3, 7, 10], {0: "left", 10: "right"}))


@pytest.mark.parametrize(
    ("write", "shown", "stored", "kind", "days"),
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", 3654, Kind.DATE, 1),
        (pyreadstat.write_dta, "%tcDDmonCCYY_HH:MM", 3654.5 * 864e5, Kind.DATE, 1.5),
        (pyreadstat.write_dta, "%9.0g", 3654, Kind.NUMBER, 3654),
        (pyreadstat.write_sav, "EDATE10", 141_429 * 86_400, Kind.DATE, 1),
        (pyreadstat.write_sav, "TIME8", 21_600, Kind.NUMBER, 0.25),
        (pyreadstat.write_xport, "MONYY7.", 3653, Kind.DATE, 0),
        (pyreadstat.write_xport, "DATETIME20.", 3654.5 * 86_400, Kind.DATE, 1.5),
    ],
)
def test_a_display_format_makes_a_date(path, write, shown, stored, kind, days):
    write(pd.DataFrame({"t": [float(stored)]}), path, variable_format={"t": shown})
    with opened(path) as dataset:
        assert (dataset.kinds["t"], contents(dataset)["t"]) == (kind, [days])


def test_a_sas_table_takes_its_labels_from_the_catalog_beside_it(tmp_path):
    table = FIXTURES / "sas" / "survey.sas7bdat"
    assert read(table) == {"region": ["north", "south", "north"], "y": [0.5, None, 2.5]}
    assert read(shutil.copy(table, tmp_path))["region"] == [1, 2, 1]


def test_a_transport_file_of_two_tables_is_refused(tmp_path):
    given, _ = PACKAGES["SAS transport 5"](tmp_path)
    whole, library_header = given.read_bytes(), 3 * 80
    assert "several tables" in refusal(saved(given, whole + whole[library_header:]))


def test_a_response_on_a_labelled_scale_has_a_mean(path):
    frame = pd.DataFrame({"x": np.arange(60.0) % 7, "q": np.arange(60.0) % 3 + 1})
    pyreadstat.write_sav(frame, path, variable_value_labels={"q": SCALE})
    assert estimate_files(path, "q", basis="linear").estimate == pytest.approx(2)


def test_an_old_stata_file_takes_an_encoding(path):
    misspelt = "Омск".encode("cp1251").decode("latin-1")
    pd.DataFrame({"town": [misspelt]}).to_stata(path, version=114, write_index=False)
    assert read(path, encoding="cp1251") == {"town": ["Омск"]}
    assert "--delimiter" in refusal(path, delimiter=";")


def book(path, **sheets):
    workbook = openpyxl.Workbook()  # whose first sheet stays empty
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def test_the_cells_of_a_sheet(path):
    rows = [
        ["ok", "at", "took", "zip", "y"],
        [True, datetime.datetime(1970, 1, 2, 6), datetime.time(12), 'a, "b"\nc', 1.234],
        [False, datetime.date(1970, 1, 1), datetime.timedelta(hours=36), "007", "#N/A"],
        [None, None, None, "d", "2.5"],
    ]
    assert read(book(path, data=rows)) == {
        "ok": [1, 0, None], "at": [1.25, 0, None], "took": [0.5, 1.5, None],
        "zip": ['a, "b" c', "007", "d"], "y": [1.234, None, 2.5],
    }  # fmt: skip


def test_a_bad_cell_is_named_by_its_row(path):
    rows = [[], [], ["x", "y"], *([row, row / 2] for row in range(30)), [1, "oops"], [2, 3]]
    assert "line 34: column 'y'" in refusal(book(path, data=rows))


def test_notes_under_a_sheet_are_no_rows(path):
    rows = [["x", "y"], *([row, row / 2] for row in range(30)), [], ["Source: a survey"]]
    assert read(book(path, data=rows))["x"] == list(range(30))


def test_one_of_several_sheets(path, tmp_path):
    book(path, first=[["y"], [1]], second=[["y"], [2]], hidden=[["y"], [3]])
    assert f"sheets: 'first', 'second'; name one, as in {path}:first" in refusal(path)
    assert read(f"{path}:Second", f"{path}:hidden") == {"y": [3, 2]}
    assert "has no sheet 'third'" in refusal(f"{path}:third")
    assert "is empty" in refusal(book(path))
    given, _ = PACKAGES["Excel"](tmp_path)
    assert "'Data' is read, and not 'About'" in warnings_of(given)["skipped_sheets"]


def test_text_that_calls_itself_a_workbook(tmp_path):
    assert read(saved(tmp_path / "t.xls", csv_text("\t"))) == CLEAN


def test_an_arrow_file_sets_apart_its_index_and_its_lists(path):
    frame = pd.DataFrame({"tags": [[1], [2, 3], []], "y": [1, 2, 3]}, index=[5, 3, 4])
    feather.write_feather(pa.table(frame), path)
    with opened(path) as dataset:
        assert dataset.kinds == {"y": Kind.NUMBER, "__index_level_0__": Kind.ROW_NAMES}
    assert "'tags'" in warnings_of(path)["dropped_column"]


@pytest.mark.parametrize(
    "form", ["Stata 15", "SPSS", "SAS transport 5", "Excel", "Feather, LZ4", "Arrow stream"]
)
def test_a_truncated_file_is_refused(tmp_path, form):
    given, _ = PACKAGES[form](tmp_path)
    whole = given.read_bytes()
    assert "truncated" in refusal(saved(given, whole[: len(whole) * 4 // 5 + 1]))


@pytest.mark.parametrize(
    ("form", "module"),
    [("SPSS", "pyreadstat"), ("Excel", "python_calamine"), ("Delta", "deltalake")],
)
def test_without_the_extra_the_refusal_gives_the_command(tmp_path, monkeypatch, form, module):
    given, _ = PACKAGES[form](tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    assert 'pip install ".[formats]"' in refusal(given)


def test_a_folder_of_stata_files_and_a_workbook_beside_csv_files(tmp_path):
    for part, rows in enumerate([slice(20), slice(20, None)]):
        pyreadstat.write_dta(clean_frame()[rows], tmp_path / f"wave{part}.dta")
    assert read(tmp_path) == CLEAN
    (other := tmp_path / "other").mkdir()
    saved(other / "t.csv", csv_text())
    book(other / "codebook.xlsx", data=[["name"], ["age"]])
    assert "'codebook.xlsx'" in warnings_of(other)["skipped_files"]
