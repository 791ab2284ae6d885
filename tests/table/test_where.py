"""--where chooses the rows that pandas would, and the answer is that of the filtered table."""

import numpy as np
import pandas as pd
import pytest

from mpi_impute import InputError, estimate
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.dataset import open_arrays
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.table import raw_rows as raw
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.conditions import TRUE
from mpi_impute.table.where import parse_where, quote_name, quote_text
from support import codes, estimate_json

RANDOM, N = np.random.default_rng(0), 2_000
T = pd.DataFrame(
    {
        "age": RANDOM.integers(18, 90, N),
        "pay": np.where(RANDOM.random(N) < 0.1, np.nan, RANDOM.normal(50, 20, N)),
        "town": RANDOM.choice(["Ayr", "St John's", "Rye", None], N),
        "in work": RANDOM.random(N) < 0.6,
        "born": pd.to_datetime(RANDOM.integers(9_000, size=N), unit="D"),
        "key": 2**60 + np.arange(N),
    }
)
Y = np.where(RANDOM.random(N) < 0.7, T.age + RANDOM.normal(size=N), np.nan)


def chosen(text, table=T):
    with open_arrays(table, {}, Communicator(), ReadOptions()) as dataset:
        where = parse_where(text, dataset)
        chunk = RawChunk(dataset, 0, dataset.read(where.columns, 0, len(table)))
        return where.condition.truth(chunk) == TRUE


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("age >= 65", T.age >= 65),
        ("30 <= AGE < 4e1", T.age.between(30, 39)),
        ("pay>-1.5 AND age<>20", (T.pay > -1.5) & (T.age != 20)),
        ("not pay > 50", T.pay <= 50),
        ("pay > 50 or age = 20", (T.pay > 50) | (T.age == 20)),
        ("pay > age", T.pay > T.age),
        ("pay is missing or town is not missing", T.pay.isna() | T.town.notna()),
        ("town == 'st john''s'", T.town == "St John's"),
        ("town not in ('Ayr', 'Rye')", T.town == "St John's"),
        ("age in (20, 21) or age > 80 and `in work`", T.eval("19<age<22 | age>80 & `in work`")),
        ("(age < 20 or age > 80) and `in work` == false", T.eval("~(19<age<81) & ~`in work`")),
        ("born < '1980-02-29'", T.born < "1980-02-29"),
        (f"key == {2**60 + 1}", T.index == 1),
    ],
)
def test_a_condition_chooses_the_rows_that_pandas_does(text, rows):
    assert rows.any()
    np.testing.assert_array_equal(chosen(text), rows)


@pytest.mark.parametrize(
    ("text", "fault", "cause"),
    [
        ("age > 3 and ", "", "it ends where a column or a value"),
        ("(age > 3", "", "closing bracket"),
        ("age > 3 & pay < 2", "& pay < 2", "write 'and'"),
        ("age > 3 pay", "pay", "'and' or 'or'"),
        ("pay > 1 or agee > 3", "agee > 3", "did you mean 'age'"),
        ("town == Ayr", "Ayr", "single quotes"),
        ('town == "Ayr"', '"Ayr"', "single quotes"),
        ("town == 'Ayr", "'Ayr", "never closed"),
        ("age == 'old'", "'old'", "holds numbers"),
        ("born > 1980", "1980", "holds dates"),
        ("pay == missing", "missing", "is missing"),
        ("1 < 2", "1 < 2", "compared with a column"),
        ("len(town) > 2", "len(town) > 2", "no column 'len'"),
    ],
)
def test_an_error_points_at_the_place(text, fault, cause):
    with pytest.raises(InputError, match=cause) as caught:
        chosen(text)
    _, line, pointer = str(caught.value).split("\n")
    assert line[pointer.index("^") :] == fault


def test_deep_brackets_are_an_error_and_no_crash():
    with pytest.raises(InputError, match="nested"):
        chosen("(" * 5_000 + "age > 3" + ")" * 5_000)


@pytest.mark.parametrize("word", ["in", "a b", "a`b", "it's", "2nd", "größe", "a.b"])
def test_what_is_quoted_reads_back(word):
    table = pd.DataFrame({word: [word, "other"]})
    assert chosen(f"{quote_name(word)} == {quote_text(word)}", table).tolist() == [True, False]


@pytest.mark.parametrize("options", [{}, {"basis": "linear"}, {"method": "kdi", "shards": 2}])
def test_the_answer_is_that_of_the_filtered_table(options, monkeypatch):
    monkeypatch.setattr(raw, "_MAX_CHUNK_ROWS", 300)
    table = T.sort_values("age")  # so that some chunks have no chosen row
    y, rows = Y[table.index], ((table.age > 50) & table["in work"]).to_numpy()
    expected = estimate(table[rows], y[rows], **options)
    for where in "age > 50 and `in work`", rows:
        result = estimate(table, y, where=where, **options)
        assert (result.n_rows, result.covariates) == (rows.sum(), expected.covariates)
        assert result.estimate == pytest.approx(expected.estimate, rel=1e-10)


def test_a_rank_may_have_none_of_the_rows(tmp_path):
    table = T.assign(y=Y).sort_values("age")
    table.to_csv(tmp_path / "t.csv", index=False)
    flags = "--response", "y", "--where", "age > 60", "--exclude", "born", "pay"
    result = estimate_json(tmp_path / "t.csv", *flags, ranks=2)
    old = table[table.age > 60]
    assert result["covariates"] == ["age", "town", "in work"]
    assert result["estimate"] == pytest.approx(estimate(old[result["covariates"]], old.y).estimate)


def test_a_misspelt_level_and_undecided_rows_are_pointed_out():
    result = estimate(T[["age", "town"]], Y, where="town in ('Ayr', 'Rey')", basis="linear")
    assert codes(result) == ["unmatched_level", "undecided_rows"]
    assert f"({T.town.isna().sum()})" in result.warnings[1].message


@pytest.mark.parametrize(
    ("where", "cause"),
    [("age > 99", "no row meets"), ("y > 0", "the response"), ("age", "row 1: .* not 0 or 1")],
)
def test_a_useless_condition_is_refused(where, cause):
    with pytest.raises(InputError, match=cause):
        estimate(T, Y, where=where)
