"""CSV files as people save them give the clean table, or a message that names the cause."""

import csv
import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from io_support import CLEAN, N, clean_frame, contents, csv_text, opened, read, refusal, saved
from io_texts import BODY, FORMS, HEADER, LINES, TEXT, inserted

from mpi_impute.io.columns import Kind
from mpi_impute.io.readers import spool
from mpi_impute.io.readers.delimited import chunks


@pytest.fixture(params=["one chunk", "many chunks, spooled"])
def path(request, tmp_path, monkeypatch):
    if request.param != "one chunk":
        monkeypatch.setattr(chunks, "CHUNK_BYTES", 301)
        monkeypatch.setattr(spool, "MEMORY_BYTES", 500)
    return tmp_path / "table.csv"


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_table(path, form):
    with opened(saved(path, FORMS[form])) as dataset:
        assert list(contents(dataset).items()) == list(CLEAN.items())
        assert [kind.value for kind in dataset.kinds.values()] == [
            "number", "number", "text", "date", "number",
        ]  # fmt: skip


@pytest.mark.parametrize("form", ["clean", "utf-16", "gzip", "thousands points", "bare delimiters"])
def test_rows_that_were_not_spooled_are_parsed_when_asked_for(path, form):
    with opened(saved(path, FORMS[form])) as dataset:
        dataset.focus(range(0))
        dataset.read(["y"], N - 5, N)
        assert contents(dataset) == CLEAN


@pytest.mark.parametrize(
    ("form", "codes"),
    [("clean", []), ("cp1252", ["encoding"]), ("title", ["skipped_lines"]),
     ("bare delimiters", ["empty_rows"]), ("dates %m/%d/%y", ["two_digit_years"]),
     ("units", ["skipped_lines"]), ("joined exports", ["repeated_header"]), ("blank lines", []),
     ("commented row", ["commented_rows"]), ("footnotes", ["footnotes"]), ("flags", ["flags"]),
     ("aligned", [])],
)  # fmt: skip
def test_a_guess_is_announced(path, form, codes):
    with opened(saved(path, FORMS[form])) as dataset:
        assert [notice.code for notice in dataset.notices] == codes


@pytest.mark.parametrize("header", ["," + HEADER, '"",' + HEADER, HEADER, "Unnamed: 0," + HEADER])
def test_row_names_are_set_apart(path, header):
    saved(path, header + "".join(f'"{row}",{line}' for row, line in enumerate(LINES)))
    with opened(path) as dataset:
        assert dataset.kinds["row_names"] is Kind.ROW_NAMES
        assert contents(dataset) == {"row_names": list(range(N)), **CLEAN}


def test_what_pandas_writes(path):
    clean_frame().to_csv(path)
    assert read(path, columns=list(CLEAN)) == CLEAN


def test_years_may_be_the_names_of_columns(path):
    saved(path, "place,2019,2020\na,1.5,2\nb,3,\nc,2,1\n")
    assert read(path) == {"place": ["a", "b", "c"], "2019": [1.5, 3, 2], "2020": [2, None, 1]}


def test_times_in_iso_form_equal_the_same_times_in_another(path):
    times = [datetime(2020, 1, 13) + row * timedelta(seconds=3_701) for row in range(100)]
    days = [(time - datetime(1970, 1, 1)) / timedelta(1) for time in times]
    found = [
        read(saved(path, "t,y\n" + "".join(f"{time:{form}},1\n" for time in times)))["t"]
        for form in ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M:%S")
    ]
    assert found[0] == found[1] == found[2] == pytest.approx(days, abs=1e-9)


def test_a_run_of_dates_among_numbers_or_text_is_not_taken_for_days(path):
    dates = "t,y\n" + "2020-01-01,1\n" * 60
    assert "line 2: column 't' holds numbers" in refusal(saved(path, dates + "5,1\n" * 200))
    assert read(saved(path, dates + "soon,1\n" * 200))["t"] == ["2020-01-01"] * 60 + ["soon"] * 200


def test_names_match_whatever_their_case(path):
    assert read(saved(path, HEADER.upper() + BODY), columns=list(CLEAN)) == CLEAN


@pytest.mark.parametrize("at", [0, 1, 20, N])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_stray_word_is_an_error_with_its_line(path, at, line_end):
    text = "A title\n\n" + inserted('\n30,1.5,"two\nlines",,1\n30,refused,north,,1\n', at)
    saved(path, text.replace("\n", line_end))
    message = refusal(path)
    assert f"table.csv, line {at + 7}: column 'income'" in message
    assert "--missing income=refused" in message
    assert len(read(path, columns=["age", "y"])["y"]) == N + 2
    assert read(path, missing={"Income": ("refused",)})["income"][at + 1] is None
    assert read(path, categorical=("income",))["income"][at + 1] == "refused"


def test_a_word_that_outnumbers_the_numbers_is_still_stray(tmp_path):
    rows = "".join(f"{row},{'?' if row % 3 else row / 2}\n" for row in range(200))
    assert "line 3: column 'y'" in refusal(saved(tmp_path / "t.csv", "x,y\n" + rows))


def test_text_that_begins_like_numbers_keeps_its_spelling(path):
    codes = ["007", "7", "7.0"] * 30 + [f"A{row}" for row in range(200)]
    saved(path, "code,y\n" + "".join(f"{code},1\n" for code in codes))
    assert read(path)["code"] == codes


def test_quotes_hold_line_ends_and_inch_marks_open_nothing(path):
    rows = ['"a\n""b"", c",1\n', '5" pipe,2\n', "plain,3\n"] * 40
    assert read(saved(path, "x,y\n" + "".join(rows[0::3]))) == {
        "x": ['a\n"b", c'] * 40,
        "y": [1] * 40,
    }
    assert read(saved(path, "x,y\n" + "".join(rows[1::3])))["x"] == ['5" pipe'] * 40
    assert read(saved(path, "x,y\n" + "".join(rows)))["y"] == [1, 2, 3] * 40


def warnings_of(path):
    with opened(path) as dataset:
        return {notice.code: notice.message for notice in dataset.notices}


@pytest.mark.parametrize("notes", [('"call', '"call'), ('"call', '5"'), ('"call', "web")])
@pytest.mark.parametrize("delimiter", ",\t")
def test_stray_quotes_swallow_no_rows(path, notes, delimiter):
    expected = {"x": list(range(40)), "note": ["web"] * 40, "y": [1] * 40}
    expected["note"][5], expected["note"][30] = notes
    rows = [expected, *zip(*expected.values(), strict=True)]
    saved(path, "".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    assert read(path) == expected
    assert "line 7" in warnings_of(path)["stray_quotes"]


def test_an_address_of_two_lines_is_one_value(path):
    saved(path, "x,y,address\n" + '1,2,"1 High St\nLeeds, Yorkshire, UK"\n' * 30)
    assert read(path)["address"] == ["1 High St\nLeeds, Yorkshire, UK"] * 30


@pytest.mark.parametrize("plain_rows", [0, 300])
def test_a_backslash_may_escape_a_quote(path, plain_rows):
    lines = ["web,1\n"] * plain_rows + ['"said \\"no\\", then yes",2\n', '"5\\"",3\n'] * 20
    notes = ["web"] * plain_rows + ['said "no", then yes', '5"'] * 20
    assert read(saved(path, "note,y\n" + "".join(lines)))["note"] == notes


def test_a_hash_is_no_comment_where_it_may_be_data(path):
    colours = [f"#{row:06x}" for row in range(40)]
    saved(path, "colour,y\n" + "".join(f"{colour},1\n" for colour in colours))
    assert (read(path)["colour"], warnings_of(path)) == (colours, {})
    saved(path, "name,y\n" + "".join(f"shop {row},1\n" for row in range(40)) + "#1 shop,2\n")
    assert read(path)["name"][-1] == "#1 shop"
    assert "line 42" in warnings_of(path)["commented_data"]
    assert read(saved(path, "x,y\n1,1\n#N/A,2\n3,3\n")) == {"x": [1, None, 3], "y": [1, 2, 3]}


def test_percentages_among_fractions_are_put_on_their_scale(path):
    assert read(saved(path, "x,y\n" + "1,0.5\n" * 100 + "1,12%\n"))["y"][-2:] == [0.5, 0.12]
    assert "0.12" in warnings_of(path)["mixed_percent"]
    assert read(saved(path, "x,y\n1,50\n1,12%\n"))["y"] == [50, 12]
    assert "mixed_percent" in warnings_of(path)
    assert read(saved(path, "x,y\n1,0\n1,12%\n"))["y"] == [0, 12]
    assert not warnings_of(path)


def test_columns_of_one_name_are_numbered(path):
    saved(path, TEXT.replace("income", "age"))
    assert read(path, columns=["age_1", "age_2"]) == {
        "age_1": CLEAN["age"],
        "age_2": CLEAN["income"],
    }
    assert "more than one column named 'age'" in refusal(path, columns=["age"])


def test_a_header_of_numbers_is_known_by_its_years_or_by_a_name_that_is_asked_for(path):
    assert read(saved(path, ",2021,2020\n0,1,2\n1,3,4\n"))["2020"] == [2, 4]
    saved(path, "10,50,90\n1,2,3\n4,5,6\n")
    assert "no header" in refusal(path)
    assert read(path, numeric=("50",))["50"] == [2, 5]


def test_of_two_header_lines_the_one_with_the_response_gives_the_names(path):
    saved(path, "colours,,y\nRed,Blue,Response\n" + "Red,,1\n,Blue,2\n" * 9)
    assert list(read(path)) == ["Red", "Blue", "Response"]
    assert read(path, numeric=("y",))["y"] == [1, 2] * 9


def test_what_numpy_writes(path):
    np.savetxt(path, [[1, 2.5], [3, np.nan]], header="x y")
    assert read(path) == {"x": [1, 3], "y": [2.5, None]}


def test_a_long_value_leaves_the_limit_of_the_csv_module_alone(tmp_path):
    limit = csv.field_size_limit()
    text = "word " * limit + "end"
    assert read(saved(tmp_path / "t.csv", f'x,y\n"{text}",1\n'))["x"] == [text]
    assert csv.field_size_limit() == limit


def test_fields_can_be_had_as_they_are_written(path):
    saved(path, "x,y\n" + "007,1.50\n,,\nrefused,NA\n" * 40)
    with opened(path) as dataset:
        fields = {name: array.to_pylist() for name, array in dataset.verbatim(1, 79).items()}
    assert fields == {"x": ["refused", "007"] * 39, "y": ["NA", "1.50"] * 39}


def test_numbers_are_exact(path):
    values = (np.random.default_rng(0).normal(size=99) * 10.0 ** np.arange(-49, 50)).tolist()
    ids = [2**53 + row for row in range(99)]
    text = "id;x\n" + "".join(f"{i};{x!r}\n" for i, x in zip(ids, values, strict=True))
    for spelling in (text, text.replace(".", ","), text.replace("-", "−")):
        assert read(saved(path, spelling)) == {"id": ids, "x": values}


def test_a_row_of_na_is_kept_and_truth_values_are_numbers(path):
    saved(path, "flag,y\nTRUE,1\nNA,NA\nfalse,2\n")
    assert read(path) == {"flag": [1, None, 0], "y": [1, None, 2]}
    assert read(saved(path, "y\n1\n\n2\n")) == {"y": [1, None, 2]}


@pytest.mark.parametrize(
    ("content", "flag", "option", "expected"),
    [
        ("x;y\n1.234;1\n2.500;2\n", "--decimal", {"decimal": "comma"}, [1234, 2500]),
        ("x\ty\n1,234\t1\n2,500\t2\n", "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("x,y\n01/02/1970,1\n02/01/1970,2\n", "--dates", {"dates": "mdy"}, [1, 31]),
        (
            "x,y\nюг,1\nсевер,2\n".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
            ["юг", "север"],
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(path, content, flag, option, expected):
    message = refusal(saved(path, content))
    assert "line 2: column 'x'" in message
    assert flag in message
    assert read(path, **option)["x"] == expected
    assert read(path, columns=["y"]) == {"y": [1, 2]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\n\n", "is empty"),
        (HEADER, "no rows"),
        (BODY, "no header"),
        ("1.5,2\n2.5,3\n", "no header"),
        (TEXT + "31,12", f"line {N + 2}: 2 fields where.*truncated"),
        (inserted("1,2,north,,4,5\n"), "line 22: 6 fields where"),
        (TEXT + '1,2,"nor', f"line {N + 2}: a quote opens.*truncated"),
        (inserted('1,2,"north, east,,4\n'), "line 22: a quote opens"),
        (inserted("1,2,north,2022-02-30,4\n"), "line 22: column 'seen' holds dates"),
        (inserted('1,"2,5",north,,4\n'), "line 22: column 'income'.*--decimal"),
        (inserted("1,refused,north,,4\n", 0), "line 2: column 'income'"),
        (TEXT + TEXT.upper(), f"line {N + 2}: column 'age'.*repeated header"),
        ("x,y\n$1,1\n€2,2\n", r"mixes \$ and €"),
        (FORMS["gzip"][:-40], "truncated"),
        (FORMS["utf-16"][:-1], "truncated"),
        (bytes(range(256)) * 20, "binary file"),
        (",".join(f"x{k}" for k in range(20_001)), "limit is 20,000"),
    ],
    ids=lambda value: "" if len(value) > 45 else None,
)
def test_refusals_name_their_cause(path, content, cause):
    assert re.search(cause, refusal(saved(path, content)))


@pytest.mark.parametrize(
    "option", [{"encoding": "klingon"}, {"delimiter": "::"}, {"decimal": "x"}, {"dates": "ymd"}]
)
def test_a_bad_option_is_refused(tmp_path, option):
    assert f"--{next(iter(option))}" in refusal(saved(tmp_path / "t.csv", TEXT), **option)


def test_a_delimiter_can_be_given(path):
    assert read(saved(path, csv_text("^")), delimiter="^") == CLEAN


def test_a_code_with_a_decimal_comma_is_found_in_every_chunk(path):
    saved(path, "x;y\n" + "1;2,5\n" * 200 + "1;-9,99\n")
    assert read(path, missing={"y": ("-9,99",)})["y"] == [2.5] * 200 + [None]
