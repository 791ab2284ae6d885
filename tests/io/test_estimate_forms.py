"""Every form of the clean table gives its estimate: alone, on three ranks, and from partitions."""

import json

import pandas as pd
import polars as pl
import pytest
from io_stores import STORES
from io_support import CLEAN, clean_frame, read, regression_mean, saved
from io_texts import FORMS, TEXT

import mpi_impute
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.partition import partition
from mpi_impute.parallel.communicator import Communicator
from support import codes, python

pytestmark = pytest.mark.filterwarnings(
    "ignore::pandas.errors.PerformanceWarning", "error::RuntimeWarning"
)

ON_RANKS = """
import json, sys
from mpi4py import MPI
import mpi_impute

found = [
    mpi_impute.estimate_files(given, "y", covariates=names, basis="linear", comm=MPI.COMM_WORLD)
    for given, names in json.loads(sys.argv[1])
]
if MPI.COMM_WORLD.rank == 2:
    print(json.dumps([result.estimate for result in found]))
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    made = {name: write(tmp_path_factory.mktemp("store")) for name, write in STORES.items()}
    folder = tmp_path_factory.mktemp("texts")
    for place, (name, content) in enumerate(FORMS.items()):
        made[name] = saved(folder / f"{place}.csv", content), CLEAN
    return made


def covariates(table):
    """`high` is made from y, so as a covariate it would be refused for having no overlap."""
    return [name for name in table if name not in ("y", "high")]


def linear(given, table):
    return mpi_impute.estimate_files(given, "y", covariates=covariates(table), basis="linear")


def expected(table):
    used = {name: table[name] for name in [*covariates(table), "y"]}
    return pytest.approx(regression_mean(used), rel=1e-8)


@pytest.mark.parametrize("form", STORES)
def test_a_binary_file_holds_the_clean_values(files, form):
    given, table = files[form]
    assert read(given, columns=list(table)) == table


@pytest.mark.parametrize("form", [*STORES, *FORMS])
def test_a_form_and_its_partitions_give_the_clean_estimate(files, form, tmp_path):
    given, table = files[form]
    result = linear(given, table)
    assert (result.n_rows, result.n_observed, result.estimate) == (60, 45, expected(table))
    partition([given], tmp_path, Communicator(), ReadOptions(), parts=2)
    assert linear(tmp_path, table).estimate == result.estimate


def test_forms_give_the_clean_estimate_on_three_ranks(files):
    texts = "clean", "utf-16", "cp1252", "gzip", "thousands points", "title", "bare delimiters"
    files = {form: files[form] for form in (*STORES, *texts)}
    jobs = [(str(given), covariates(table)) for given, table in files.values()]
    done = python("-c", ON_RANKS, json.dumps(jobs), ranks=3)
    assert done.returncode == 0, done.stderr
    assert dict(zip(files, json.loads(done.stdout), strict=True)) == {
        form: expected(table) for form, (_, table) in files.items()
    }


@pytest.mark.parametrize(
    "frame",
    [
        clean_frame(),
        clean_frame().convert_dtypes(),
        clean_frame().astype({"region": "category", "y": "category"}),
        pl.from_pandas(clean_frame()).cast({"region": pl.Categorical}),
    ],
    ids=["pandas", "nullable", "categories", "polars"],
)
def test_a_frame_gives_the_clean_estimate(frame):
    result = mpi_impute.estimate(frame[covariates(CLEAN)], frame["y"], basis="linear")
    assert result.estimate == expected(CLEAN)


@pytest.mark.parametrize(
    ("level", "spelling"),
    [
        ("north", "NORTH"),
        ("south", "south."),
        ("north", "ｎｏｒｔｈ"),
        ("São Paulo", "São\xa0Paulo"),
    ],
)
def test_a_level_that_is_spelt_loosely_is_merged_and_named(tmp_path, level, spelling):
    result = linear(saved(tmp_path / "t.csv", TEXT.replace(level, spelling, 2)), CLEAN)
    assert result.estimate == expected(CLEAN)
    merged = result.warnings[codes(result).index("merged_levels")]
    assert f"{spelling!r} as {level!r}" in merged.message


@pytest.mark.parametrize("words", [("no", "Yes"), ("FALSE", "TRUE"), ("N", "Y"), ("0", "1")])
@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
def test_a_response_of_words_is_0_and_1(tmp_path, words, save):
    table = CLEAN | {"y": [None if y is None else int(y > 2) for y in CLEAN["y"]]}
    spelt = [None if y is None else words[y] for y in table["y"]]
    getattr(clean_frame().assign(y=spelt), save)(tmp_path / "t")
    assert linear(tmp_path / "t", table).estimate == expected(table)


def test_a_response_of_digits_stored_as_text_is_numbers_and_a_word_among_them_is_not(tmp_path):
    x, y = range(2_000), [str(row % 7) for row in range(2_000)]
    pd.DataFrame({"x": x, "y": y}).to_parquet(tmp_path / "t")
    assert mpi_impute.estimate_files(tmp_path / "t", "y").estimate == pytest.approx(2.9975)
    pd.DataFrame({"x": x, "y": [*y[:-1], "n"]}).to_parquet(tmp_path / "t")
    with pytest.raises(mpi_impute.InputError, match=r"row 2000: column 'y'.*missing='y=n'"):
        mpi_impute.estimate_files(tmp_path / "t", "y")
