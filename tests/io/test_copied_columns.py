"""`--keep-columns` gives the other columns back unchanged, and users' text stays text."""

import csv
import datetime as dt
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mpi_impute
from mpi_impute.imputation import prediction
from mpi_impute.io.writers import partitions, write_table
from support import codes

N = 60
X = np.arange(N) % 13 / 4
Y = np.where(np.arange(N) % 5, 2 * X + np.arange(N) % 3, np.nan)


def ending(usual, *last):
    """What sets a column apart comes only in its last chunk."""
    return [usual] * (N - len(last)) + list(last)


FIELDS = {
    "postcode": ending("12345", "00501"),
    "price": ending("3", "1.50", ""),
    "code": ending("4", "-999"),
    "serial": ending("9007199254740993", ""),
    "note": ending("plain", ' say "no", twice\nplease ', ""),
    "answer": ending("7", "refused"),
    "flag": ending("TRUE", "FALSE", "NA"),
    "day": ending("31/01/2024", ""),
    "moment": ending("2024-01-31 00:00:00", "2024-01-31 12:30:15"),
}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(prediction, "_MAX_CHUNK_ROWS", 25)
    monkeypatch.setattr(partitions, "_BLOCK_ROWS", 20)


def keep(source, out, **keywords):
    options = {"covariates": "x", "basis": "linear", "keep_columns": True}
    return mpi_impute.estimate_files(source, "y", imputed=out, **options, **keywords)


@pytest.fixture
def text_file(tmp_path):
    pd.DataFrame({"x": X, "y": Y, **FIELDS}).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


def test_csv_fields_keep_their_spelling(tmp_path, text_file):
    keep(text_file, tmp_path / "out.csv", missing="code=-999")
    written = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert list(written) == ["x", "y", *FIELDS, "imputed"]
    assert written[list(FIELDS)].to_dict("list") == FIELDS


def test_csv_fields_get_a_type_only_if_it_loses_nothing(tmp_path, text_file):
    keep(text_file, tmp_path / "out.parquet", missing="code=-999")
    assert pq.read_table(tmp_path / "out.parquet", columns=list(FIELDS)).to_pydict() == {
        "postcode": FIELDS["postcode"],
        "price": ending(3.0, 1.5, None),
        "code": ending(4, -999),
        "serial": ending(2**53 + 1, None),
        "note": [*FIELDS["note"][:-1], None],
        "answer": FIELDS["answer"],
        "flag": ending(True, False, None),
        "day": ending(dt.date(2024, 1, 31), None),
        "moment": ending(dt.datetime(2024, 1, 31), dt.datetime(2024, 1, 31, 12, 30, 15)),
    }
    keep(text_file, tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        for name in "postcode", "serial":
            levels = [*file[f"_levels/{name}"].asstr()[:], ""]
            assert [levels[code] for code in file[name][:]] == FIELDS[name]
        assert file["day"][0] == 19_753 and file["day"].attrs["units"] == "days since 1970-01-01"


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_decimal_comma_becomes_a_point(tmp_path, suffix):
    frame = pd.DataFrame({"x": X, "y": Y})
    frame.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    keep(tmp_path / "t.csv", out := tmp_path / f"out{suffix}")
    assert (pd.read_csv if suffix == ".csv" else pd.read_parquet)(out).x.tolist() == X.tolist()


def test_parquet_columns_keep_their_types(tmp_path):
    others = pa.table(
        {
            "small": pa.array(ending(1, None), pa.int8()),
            "single": pa.array(X, pa.float32()),
            "country": ending("NA", " padded", "", None),
            "kind": pa.array(ending("a", "b")).dictionary_encode(),
            "money": ending(Decimal("0.10"), None),
            "when": pa.array(ending(1, 2), pa.timestamp("ns", "Asia/Tokyo")),
            "tags": ending([1, 2], None),
        }
    )
    pq.write_table(others.append_column("x", [X]).append_column("y", [Y]), tmp_path / "t.parquet")
    keep(tmp_path / "t.parquet", tmp_path / "out.parquet")
    written = pq.read_table(tmp_path / "out.parquet", columns=others.column_names)
    assert written.schema.types == others.schema.types
    assert written.drop(["when"]).to_pydict() == others.drop(["when"]).to_pydict()
    assert written["when"].equals(others["when"])
    for suffix in ".csv", ".h5":
        assert "column_not_kept" in codes(keep(tmp_path / "t.parquet", tmp_path / f"out{suffix}"))


def test_a_frame_keeps_its_integers_dates_and_text(tmp_path):
    days = pd.to_datetime(ending("2024-01-31 00:00", "2024-02-01 06:00")).as_unit("us")
    frame = pd.DataFrame({"x": X, "count": pd.array(ending(1, None)), "day": days, "kind": "a"})
    mpi_impute.estimate(frame, Y, covariates="x", imputed=tmp_path / "o.parquet", keep_columns=True)
    written = pq.read_table(tmp_path / "o.parquet", columns=list(frame))
    assert written.equals(pa.table(frame).cast(written.schema))
    assert written.schema.types == pa.table(frame).schema.types


def test_no_cell_is_a_formula_at_any_delimiter(tmp_path):
    texts = ["=1+1", "+x", "-2+3", "@SUM(A1)", "a;=1", "a\t=1", "a\n=1", 'a;"=1"', "a,=1", "-1.5"]
    write_table(tmp_path / "t.csv", [{"n": np.arange(10), "b;=1": pa.array(texts)}], 10)
    for mark in ",;\t":
        with (tmp_path / "t.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=mark) for cell in row]
        assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} <= {"-1.5"}
    assert pd.read_csv(tmp_path / "t.csv").iloc[:, 1].str.replace("'", "").tolist() == texts
