"""`mpi-impute describe` and `mpi_impute.describe`, against pandas."""

import json

import h5py
import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mpi_impute
from mpi_impute.table import patterns
from support import command

N = 3_000
RANDOM = np.random.default_rng(3)


def blanked(values, share):
    return pd.Series(values).mask(RANDOM.random(N) < share)


TABLE = pd.DataFrame(
    {
        "id": np.arange(N),
        "name": [f"person {row}" for row in range(N)],
        "pay": blanked(np.where(np.arange(N) % 50, RANDOM.lognormal(7, 0.3, N).round(), -999), 0.2),
        "town": blanked(RANDOM.choice(["Ayr", "Rye", "Refused"], N, p=[0.6, 0.3, 0.1]), 0.1),
        "seen": blanked(pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(N) % 31, "D"), 0.05),
    }
)


def pattern_counts(frame):
    rows = frame.isna().value_counts()
    return {tuple(frame.columns[list(lacks)]): count for lacks, count in rows.items()}


def found_counts(found):
    return {tuple(pattern.columns): pattern.n_rows for pattern in found.patterns}


def test_columns_and_patterns_are_those_that_pandas_finds():
    found = mpi_impute.describe(TABLE.assign(void=np.nan, tags=[[1]] * N))
    kinds = ["identifier", "identifier", "number", "category", "date", "empty", "unreadable"]
    assert [column.kind for column in found.columns] == kinds
    assert [column.n_missing for column in found.columns] == [*TABLE.isna().sum(), N, None]
    pay, town, seen = found.columns[2:5]
    assert (pay.min, pay.max, pay.suspected_codes) == (-999, TABLE.pay.max(), ["-999"])
    assert [(own.level, own.n_rows) for own in town.levels] == [*TABLE.town.value_counts().items()]
    assert (town.suspected_codes, seen.min, seen.max) == (["Refused"], "2024-01-01", "2024-01-31")
    assert found_counts(found) == pattern_counts(TABLE.assign(void=np.nan))
    assert not found.monotone and found.n_complete == 0


def test_the_advice_on_a_code_works():
    assert "missing='pay=-999'" in mpi_impute.describe(TABLE).warnings[0].message
    found = mpi_impute.describe(TABLE, missing="pay=-999", categorical="id")
    assert found.columns[2].n_missing == TABLE.pay.replace(-999, np.nan).isna().sum()
    assert not found.warnings and found.columns[0].kind == "category"


def test_dropout_is_monotone_in_any_order_of_the_columns():
    last_wave = RANDOM.integers(0, 70, N)
    waves = {f"w{k}": np.where(last_wave >= k, 1.5, np.nan) for k in RANDOM.permutation(70)}
    assert mpi_impute.describe(waves).monotone
    waves["w3"][np.argmax(last_wave)] = np.nan
    assert not mpi_impute.describe(waves).monotone


def test_too_many_patterns_to_hold_still_give_exact_counts(monkeypatch):
    monkeypatch.setattr(patterns, "MAX_PATTERNS", 600)
    frame = pd.DataFrame({f"q{k}": blanked(np.full(N, 0.5), 0.08) for k in range(25)})
    found = mpi_impute.describe(frame)
    expected = pattern_counts(frame)
    assert found.n_patterns is None and not found.monotone and found.n_complete == expected[()]
    assert len(found.patterns) == 20 and found_counts(found).items() <= expected.items()


def test_a_column_that_cannot_be_read_does_not_stop_it(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.update({"x": [1.5, np.nan, 2.5], "y": [1.5, 2.5, 3.5], "z": [1, 2]})
    found = mpi_impute.describe(tmp_path / "t.h5")
    assert [column.n_missing for column in found.columns] == [1, 0, None]
    assert "unequal length" in found.warnings[0].message


def test_what_a_file_declares_is_shown(tmp_path):
    frame = pd.DataFrame({"q": [1.0, 2, 2, 9] * 5})
    labels = {"q": {1: "low", 2: "high", 9: "Refused"}}
    declared = {"variable_value_labels": labels, "missing_ranges": {"q": [9]}}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", column_labels=["How much?"], **declared)
    (column,) = mpi_impute.describe(tmp_path / "t.sav").columns
    assert (column.label, column.n_missing, column.declared_missing) == (
        "How much?",
        5,
        ["Refused"],
    )
    assert column.order == ["low", "high"]


def test_the_command_gives_the_same_on_any_ranks(tmp_path):
    TABLE.to_csv(path := tmp_path / "t.csv", index=False)
    alone = command("describe", path, "--json", "-")
    in_python = mpi_impute.describe(path).to_dict()
    assert json.loads(alone.stdout) | {"warnings": []} == in_python | {"warnings": []}
    assert "--missing pay=-999" in alone.stderr
    shared = command("describe", path, "--json", tmp_path / "d.json", ranks=3)
    assert (tmp_path / "d.json").read_text() == alone.stdout
    assert shared.stdout.strip() == mpi_impute.describe(path).summary()


def test_the_report_has_a_cell_for_each_pattern_and_keeps_text_inert(tmp_path):
    frame = TABLE.rename(columns={"town": '"><script>x</script>'})
    found = mpi_impute.describe(frame, report=tmp_path / "d.html")
    page = (tmp_path / "d.html").read_text()
    assert page.count('<td class="missing"') == sum(len(own.columns) for own in found.patterns)
    assert "<script" not in page and "&lt;script&gt;" in page


def test_an_output_cannot_replace_the_input(tmp_path):
    TABLE.to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(mpi_impute.InputError, match="would replace the input"):
        mpi_impute.describe(tmp_path, json=path)
