"""`simulate` and `partition` as commands, and how the commands refuse."""

import re

import h5py
import numpy as np
import pytest
from io_support import CLEAN, csv_text, opened, read, saved
from io_texts import inserted

import mpi_impute
from mpi_impute import InputError
from mpi_impute.cli.main import build_parser
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.simulation import DESIGNS
from support import DATA, command, python, write_columns


def run_here(*words):
    """A command without the cost of a new process."""
    words = [str(word) for word in words]
    arguments = build_parser(words).parse_args(words)
    arguments.run(arguments, Communicator())


def succeed(*words, **options):
    done = command(*words, **options)
    assert done.returncode == 0, done.stderr
    return done


def matrix_of(given):
    with opened(given) as dataset:
        columns = dataset.read(list(dataset.kinds), 0, dataset.n_rows)
    return list(columns), np.array(list(columns.values()))


@pytest.mark.parametrize("name", DESIGNS)
def test_simulate_writes_each_design(tmp_path, name, capsys):
    run_here("simulate", tmp_path / "t.h5", "--design", name, "--rows", 9_000, "--seed", 5)
    draw = DESIGNS[name].draw(9_000, 5)
    with h5py.File(tmp_path / "t.h5") as file:
        names = [*(f"x{j + 1}" for j in range(len(draw.x))), "y"]
        assert (list(file.attrs["columns"]), file.attrs["format_version"]) == (names, 1)
        np.testing.assert_array_equal([file[name] for name in names], [*draw.x, draw.y])
    assert float(capsys.readouterr().out.split()[-1]) == DESIGNS[name].mean


def test_simulated_rows_depend_on_the_seed_alone(tmp_path):
    def flags(rows, seed=2):
        return "--design", "nonlinear", "--dim", 11, "--rows", rows, "--seed", seed

    run_here("simulate", tmp_path / "one.h5", *flags(140_000), "--threads", 1)
    names, whole = matrix_of(tmp_path / "one.h5")
    assert names == [*(f"x{j}" for j in range(1, 12)), "y"]
    done = succeed("simulate", tmp_path / "ranks", *flags(140_000), "--parts", 11, ranks=3)
    assert done.stdout.count("Wrote") == 1
    run_here("simulate", tmp_path / "threads", *flags(140_000), "--parts", 1, "--threads", 3)
    run_here("simulate", tmp_path / "short.parquet", *flags(10_001))
    for given, rows in ("ranks", 140_000), ("threads", 140_000), ("short.parquet", 10_001):
        np.testing.assert_array_equal(matrix_of(tmp_path / given)[1], whole[:, :rows])
    run_here("simulate", tmp_path / "one.h5", *flags(10, seed=3), "--overwrite")
    assert not (matrix_of(tmp_path / "one.h5")[1] == whole[:, :10]).any()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("simulate new.h5 --design lineer --rows 9", "--design must be linear"),
        ("simulate new.h5 --design linear --rows 0", "--rows"),
        ("simulate new.h5 --design linear --rows 1000000000000000", "GB free"),
        ("simulate new.h5 --design jumps --rows 9 --dim 6", "exactly 5"),
        ("simulate new.h5 --design linear --rows 9 --dim 2001", "limit of 2,000"),
        ("simulate new.h5 --design linear --rows 9 --threads 0", "--threads"),
        ("simulate new --design linear --rows 9", "must end in .h5"),
        ("simulate new --design linear --rows 9 --parts 10", "--parts must be from 1 to 9"),
        ("simulate t.csv --design linear --rows 9", "--overwrite"),
        ("partition t.csv --out new --parts 0", "--parts"),
        ("partition t.csv --out new --missing 9", "COL=9"),
        ("partition t.csv --out new --columns y --categorical age", "not among the --columns"),
        ("partition t.csv --out t.csv --overwrite", "is a file"),
    ],
)
def test_bad_usage_writes_nothing(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    source = saved(tmp_path / "t.csv", csv_text())
    with pytest.raises(InputError, match=cause):
        run_here(*words.split())
    assert (list(tmp_path.iterdir()), source.read_text()) == ([source], csv_text())


def test_partition_can_leave_out_a_column_that_cannot_be_read(tmp_path):
    source = saved(tmp_path / "t.csv", inserted("30,refused,north,,1\n", 60))
    run_here("partition", source, "--out", tmp_path / "parts", "--columns", "y", "AGE")
    expected = [("y", [*CLEAN["y"], 1]), ("age", [*CLEAN["age"], 30])]
    assert list(read(tmp_path / "parts").items()) == expected


def test_estimates_from_partitions_equal_those_from_the_source(tmp_path):
    source = DATA / "nhefs.csv"
    succeed("partition", source, "--out", tmp_path, "--parts", 5, ranks=3)
    for options in {}, {"method": "kdi", "shards": 3}, {"basis": "polynomial", "shards": 4}:
        theirs, ours = (
            mpi_impute.estimate_files(given, "wt82_71", **options) for given in (source, tmp_path)
        )
        assert (ours.estimate, ours.std_error) == (theirs.estimate, theirs.std_error)
        assert ours.warnings == theirs.warnings


def test_partition_joins_the_files_of_each_rank(tmp_path):
    header, *lines = csv_text().splitlines(keepends=True)
    for rank, own in enumerate([lines[:7], [], lines[7:]]):
        saved(tmp_path / f"{rank}.csv", header + "".join(own))
    succeed("partition", tmp_path / "{rank}.csv", "--out", tmp_path / "p", "--parts", 4, ranks=3)
    assert read(tmp_path / "p") == CLEAN


@pytest.mark.parametrize(
    ("content", "response", "ranks", "message"),
    [
        (csv_text(), "incmoe", None, r" has no column 'incmoe' \(did you mean 'income'\?\)"),
        ("", "y", 2, " is empty"),
        (inserted("30,1,north,,oops\n", 55), "y", 3, ", line 57: column 'y' holds numbers"),
        (
            inserted("3,1,a,,inf\n3,1,a,,-inf\n", 55),
            "y",
            2,
            ", line 57: column 'y' has an inf",
        ),
    ],
    ids=["misspelt", "empty", "stray word", "infinity"],
)
def test_a_refusal_is_one_line_and_status_2(tmp_path, content, response, ranks, message):
    source = saved(tmp_path / "t.csv", content)
    done = command("estimate", source, "--response", response, ranks=ranks)
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith("Compiling"))
    assert re.match(f"mpi-impute: error: {re.escape(str(source))}{message}", line)
    assert (done.returncode, done.stdout) == (2, "")


def test_a_bad_value_on_one_rank_leaves_no_partitions(tmp_path):
    source = saved(tmp_path / "t.csv", inserted("30,oops,north,,1\n", 58))
    done = command("partition", source, "--out", tmp_path / "parts", "--parts", 4, ranks=2)
    assert (done.returncode, done.stderr.count("line 60")) == (2, 1)
    assert list(tmp_path.iterdir()) == [source]


def test_the_command_reads_hdf5_without_the_heavy_libraries(tmp_path):
    draw = DESIGNS["linear"].draw(5_000)
    columns = {"x": draw.x[0], "g": np.where(draw.x[1] > 0, b"a", b"b"), "y": draw.y}
    source = write_columns(tmp_path / "t.h5", columns)
    words = "estimate", source, "--response", "y", "--imputed", tmp_path / "out.h5"
    done = python("-X", "importtime", "-m", "mpi_impute", *words)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert imported & {"h5py", "pyarrow", "pandas", "polars"} == {"h5py"}
