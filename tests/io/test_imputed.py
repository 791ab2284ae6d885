"""`--imputed` gives back every row, in order, with the observed values as they were."""

import h5py
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import mpi_impute
from mpi_impute import InputError
from mpi_impute.imputation import prediction
from support import DATA, estimate_json, python, simulated, write_columns, write_xy

X, Y, _, _ = simulated("nonlinear", 1_500, seed=3)
METHODS = [
    {"method": method, "paper": paper, "shards": 7 if method in ("sdi", "kdi") else None}
    for method in ("sdi", "kdi", "sieve", "kernel")
    for paper in (False, True)
]
ON_RANKS = f"""
import sys
from mpi4py import MPI
import mpi_impute
from mpi_impute.imputation import prediction

prediction._MAX_CHUNK_ROWS = 200
for place, options in enumerate({METHODS}):
    for name, given in ("whole", "whole.h5"), ("own", "own-{{rank}}.h5"):
        out = f"{{name}}-{{place}}.out.h5"
        mpi_impute.estimate_files(given, "y", imputed=out, comm=MPI.COMM_WORLD, **options)
"""


def loaded(path):
    if path.suffix == ".csv":
        return pd.read_csv(path, engine="pyarrow")
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    with h5py.File(path) as file:
        return pd.DataFrame({name: file[name][:] for name in file.attrs["columns"]})


def assert_completes(path, y, name="y"):
    frame, missing = loaded(path), np.isnan(y)
    assert list(frame) == [name, "imputed"]
    assert frame["imputed"].tolist() == missing.astype(int).tolist()
    assert frame[name][~missing].tolist() == y[~missing].tolist()
    assert np.isfinite(frame[name]).all()
    return frame[name].to_numpy()


@pytest.fixture(scope="module")
def from_three_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    write_xy(folder / "whole.h5", X, Y)
    for rank, rows in enumerate([slice(500), slice(500, 500), slice(500, None)]):
        write_xy(folder / f"own-{rank}.h5", X[rows], Y[rows])
    done = python("-c", ON_RANKS, ranks=3, cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize("place", range(len(METHODS)), ids=map(str, METHODS))
def test_each_method_completes_the_column_alike_on_any_ranks(tmp_path, from_three_ranks, place):
    result = mpi_impute.estimate(X, Y, imputed=tmp_path / "out.h5", **METHODS[place])
    completed = assert_completes(tmp_path / "out.h5", Y)
    assert completed.mean() == pytest.approx(result.estimate, rel=1e-9)
    for name in "whole", "own":
        spread = assert_completes(from_three_ranks / f"{name}-{place}.out.h5", Y)
        assert spread == pytest.approx(completed, abs=1e-6)


def test_imputations_are_those_of_least_squares_for_a_linear_basis(tmp_path):
    mpi_impute.estimate(X, Y, basis="linear", imputed=tmp_path / "out.csv")
    design, seen = np.column_stack([np.ones(len(Y)), X]), ~np.isnan(Y)
    fitted = design @ np.linalg.lstsq(design[seen], Y[seen])[0]
    assert assert_completes(tmp_path / "out.csv", Y)[~seen] == pytest.approx(fitted[~seen])


@pytest.mark.parametrize(
    ("suffix", "ranks", "flags"),
    [(".csv", None, []), (".parquet", 2, []), (".h5", 3, ["--dedicated-root"])],
)
def test_the_command_completes_a_real_table(tmp_path, suffix, ranks, flags):
    source, out = DATA / "nhefs.csv", tmp_path / f"out{suffix}"
    result = estimate_json(source, "--response", "wt82_71", "--imputed", out, *flags, ranks=ranks)
    completed = assert_completes(out, loaded(source)["wt82_71"].to_numpy(), "wt82_71")
    assert completed.mean() == pytest.approx(result["estimate"], rel=1e-9)
    assert list(tmp_path.iterdir()) == [out]


def test_rows_that_a_code_or_a_flag_hides_are_imputed_and_weights_give_the_mean(tmp_path):
    hidden, weights = np.arange(len(Y)) % 9 == 0, 1 + np.arange(len(Y)) % 4
    result = mpi_impute.estimate(
        X,
        np.nan_to_num(Y, nan=-999),
        missing=-999,
        observed=~hidden,
        weights=weights,
        imputed=tmp_path / "out.h5",
    )
    completed = assert_completes(tmp_path / "out.h5", np.where(hidden, np.nan, Y))
    assert np.average(completed, weights=weights) == pytest.approx(result.estimate, rel=1e-9)


def test_tiny_shards_do_not_make_tiny_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(prediction, "_MAX_CHUNK_ROWS", 400)
    mpi_impute.estimate(X, Y, method="kdi", shards=100, imputed=tmp_path / "out.parquet")
    assert_completes(tmp_path / "out.parquet", Y)
    assert pq.read_metadata(tmp_path / "out.parquet").num_row_groups == 4


@pytest.mark.parametrize(
    ("name", "header"),
    [("=SUM(A1)", ["'=SUM(A1)", "imputed"]), ("Imputed", ["Imputed", "imputed_flag"])],
)
def test_an_awkward_name_stays_text_and_stays_apart(tmp_path, name, header):
    source = write_columns(tmp_path / "t.h5", {"x": X[:, 0], name: Y})
    mpi_impute.estimate_files(source, name, basis="linear", imputed=tmp_path / "out.csv")
    assert list(loaded(tmp_path / "out.csv")) == header


def test_data_is_replaced_only_when_asked_and_an_input_never(tmp_path):
    source, old = write_xy(tmp_path / "t.h5", X, Y), tmp_path / "old.csv"
    old.write_text("mine")
    before = source.read_bytes()
    for keywords, cause in [
        ({"imputed": old}, "overwrite"),
        ({"imputed": source, "overwrite": True}, "would replace the input"),
        ({"json": source}, "would replace the input"),
        ({"imputed": tmp_path / "a.csv", "json": tmp_path / "a.csv"}, "same name"),
        ({"imputed": tmp_path / "out.xlsx"}, "must end in"),
        ({"imputed": tmp_path / "no" / "out.csv"}, "no folder"),
    ]:
        with pytest.raises(InputError, match=cause):
            mpi_impute.estimate_files(tmp_path / "*.h5", "y", **keywords)
    assert (source.read_bytes(), old.read_text()) == (before, "mine")
    mpi_impute.estimate_files(source, "y", basis="linear", imputed=old, overwrite=True)
    assert_completes(old, Y)
