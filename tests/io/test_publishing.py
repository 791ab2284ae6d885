"""A run's outputs appear together or not at all, come from one table, and never pass for input."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import mpi_impute
import mpi_impute.report
from mpi_impute import InputError, outputs
from mpi_impute.cli.main import build_parser
from mpi_impute.io.writers import Publication, remove_unfinished
from mpi_impute.nuisance import methods
from mpi_impute.parallel.communicator import Communicator
from support import codes, command


def table(n=400, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    y = np.where(random.random(n) < 0.6, 10 + x + random.normal(size=n), np.nan)
    return pd.DataFrame({"x": x, "kind": random.choice(["p", "q"], n), "y": y})


def contents(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def estimate(source, **keywords):
    return mpi_impute.estimate_files(source, "y", basis="linear", **keywords)


def run_here(*words):
    words = [str(word) for word in words]
    arguments = build_parser(words).parse_args(words)
    arguments.run(arguments, Communicator())


def before(monkeypatch, module, name, action):
    """Have `action` happen just before the function of that name is called."""
    real = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **named: (action(), real(*given, **named))[1])


@pytest.fixture
def parts(tmp_path):
    (tmp_path / "parts").mkdir()
    for part in range(6):
        table(seed=part).to_parquet(tmp_path / f"parts/p{part}.parquet")
    return tmp_path / "parts"


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def replace_file(path):
    table(seed=9).to_parquet(path.with_suffix(".new"))
    path.with_suffix(".new").replace(path)


CHANGES = {
    "replaced": replace_file,
    "rewritten": lambda path: table(500).to_parquet(path),
    "truncated": lambda path: os.truncate(path, 100),
    "removed": os.unlink,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("moment", ["fit", "write_completed", "write_result"])
def test_an_input_that_changes_ends_the_run(monkeypatch, parts, out, change, moment):
    module = methods if moment == "fit" else outputs
    before(monkeypatch, module, moment, lambda: CHANGES[change](parts / "p1.parquet"))
    with pytest.raises(InputError, match=r"p1\.parquet has changed while it was being read"):
        estimate(parts, imputed=out / "y.csv", keep_columns=True, json=out / "result.json")
    assert not contents(out)


def test_a_target_that_changes_ends_the_run(monkeypatch, parts, tmp_path):
    table().to_parquet(target := tmp_path / "target.parquet")
    before(monkeypatch, methods, "fit", lambda: replace_file(target))
    with pytest.raises(InputError, match=r"target\.parquet has changed"):
        estimate(parts, target=target)


@pytest.mark.parametrize("name", ["predict", "partition"])
def test_other_commands_notice_a_change_too(monkeypatch, parts, out, tmp_path, name):
    estimate(parts, save_model=tmp_path / "model.h5")
    before(monkeypatch, Communicator, "poll", lambda: os.utime(parts / "p0.parquet"))
    model = [tmp_path / "model.h5"] if name == "predict" else []
    with pytest.raises(InputError, match=r"p0\.parquet has changed"):
        run_here(name, *model, parts, "--out", out / "new.h5")
    assert not contents(out)


@pytest.mark.parametrize("imputed", ["y.h5", "y/"])
def test_a_failed_run_leaves_all_the_old_outputs(monkeypatch, parts, out, imputed):
    names = {"imputed": imputed, "save_model": "m.h5", "json": "r.json", "report": "r.html"}
    keywords = {keyword: f"{out}/{name}" for keyword, name in names.items()}
    estimate(parts / "p0.parquet", **keywords)
    old = contents(out)
    before(monkeypatch, mpi_impute.report, "render_report", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        estimate(parts, **keywords, overwrite=True)
    assert contents(out) == old


@pytest.mark.parametrize("imputed", ["y.parquet", "y/"])
@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_jobs_only_the_first_to_finish_writes(monkeypatch, parts, out, imputed, has_links):
    keywords = {"imputed": f"{out}/{imputed}", "json": out / "result.json"}

    def other_job():
        monkeypatch.setattr(outputs, "write_result", write_result)
        estimate(parts / "p0.parquet", **keywords)

    def refuse(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    write_result = outputs.write_result
    before(monkeypatch, outputs, "write_result", other_job)
    with pytest.raises(InputError, match="was written by another job"):
        estimate(parts, **keywords)
    assert len(pd.read_parquet(keywords["imputed"])) == 400
    assert json.loads((out / "result.json").read_text())["n_rows"] == 400
    assert len(list(out.iterdir())) == 2


@pytest.mark.parametrize("exists", [False, True])
def test_of_two_jobs_only_one_writes_partitions(monkeypatch, parts, out, exists):
    def other_job():
        monkeypatch.undo()
        run_here("partition", parts, "--out", out / "new", "--parts", 2)

    if exists:
        (out / "new").mkdir()
    before(monkeypatch, Communicator, "gather", lambda: any(out.rglob("*.h5")) and other_job())
    with pytest.raises(InputError, match="was written by another job"):
        run_here("partition", parts, "--out", out / "new", "--parts", 3)
    assert sorted(path.name for path in out.rglob("*")) == ["new", "part-00000.h5", "part-00001.h5"]


def test_a_signal_in_the_midst_of_publishing_brings_the_old_outputs_back(out):
    (out / "old").write_text("old")
    with Publication() as publication:
        for name in "old", "new":
            with publication.writing(out / name, overwrite=True) as temporary:
                temporary.write_text("new")
        publication.publish()
        assert (out / "old").read_text() == "new"
        remove_unfinished()
        assert contents(out) == {out / "old": b"old"}


@pytest.mark.parametrize(
    ("source", "keyword", "name"),
    [
        ("parts", "imputed", "parts/filled.parquet"),
        ("parts", "imputed", "parts/filled.csv"),
        ("parts", "imputed", "parts/year=1/"),
        ("parts", "save_model", "parts/model.h5"),
        ("parts/*.parquet", "imputed", "out/../parts/filled.parquet"),
        ("parts/*", "json", "parts/result.json"),
        ("parts/*", "imputed", "parts/filled/"),
        ("**/*.parquet", "imputed", "out/filled/"),
    ],
)
def test_an_output_that_the_next_run_would_read_is_refused(parts, out, source, keyword, name):
    with pytest.raises(InputError, match="would be read as part of the input"):
        estimate(f"{parts.parent}/{source}", **{keyword: f"{parts.parent}/{name}"})


@pytest.mark.parametrize(
    ("source", "name"),
    [("parts", "parts/filled/"), ("parts", "parts/_filled.parquet"), ("parts/p*", "parts/y.csv")],
)
def test_an_output_that_the_next_run_would_pass_over_is_written(parts, source, name):
    estimate(f"{parts.parent}/{source}", imputed=f"{parts.parent}/{name}")
    assert estimate(f"{parts.parent}/{source}").n_rows == 2400


def test_an_output_of_another_run_is_passed_over_unless_it_is_named(parts):
    try:
        os.setxattr(parts, "user.trial", b"1")
    except (AttributeError, OSError):
        pytest.skip("this file system has no extended attributes")
    filled = parts / "filled.parquet"
    estimate(parts / "p0.parquet", imputed=filled, keep_columns=True)
    found = estimate(parts)
    assert (found.n_rows, codes(found)) == (2400, ["output_among_inputs"])
    named = estimate([parts / "p0.parquet", filled], covariates="x")
    assert named.n_rows == 800 and "output_among_inputs" in codes(named)
    assert not codes(estimate(filled, covariates="x"))
    table(300).to_parquet(filled)  # The user's own table now has that name.
    assert estimate(parts).n_rows == 2700


@pytest.mark.parametrize("flags", [[], ["--dedicated-root", "--where", "x > -1"]])
def test_a_folder_and_a_file_hold_the_same_rows_on_any_ranks(parts, out, flags):
    job = "estimate", parts, "--response", "y", "--basis", "linear", *flags
    extras = "--draws", 3, "--keep-columns", "--with-weights"
    run_here(*job, *extras, "--imputed", out / "serial.parquet", "--save-model", out / "m.h5")
    for name in "folder/", "file.parquet":
        done = command(*job, *extras, "--imputed", f"{out}/{name}", ranks=3)
        assert done.returncode == 0, done.stderr
        pd.testing.assert_frame_equal(*map(pd.read_parquet, (out / name, out / "serial.parquet")))
    assert len(list((out / "folder").iterdir())) == (2 if flags else 3)
    assert estimate(out / "folder", covariates="x").n_rows == 2400

    # Fewer ranks replace the folder whole, and leave none of its old files.
    run_here("predict", out / "m.h5", parts, "--out", f"{out}/folder/", "--overwrite")
    assert pd.read_parquet(out / "folder").shape == (2400, 1)
    assert len(list(out.iterdir())) == 4


def test_a_folder_is_replaced_only_if_it_holds_nothing_but_a_table(parts, out):
    estimate(parts, imputed=f"{out}/")
    for keywords, cause in [
        ({}, "already exists"),
        ({"overwrite": True, "json": out / "r.json"}, "lies inside"),
    ]:
        with pytest.raises(InputError, match=cause):
            estimate(parts, imputed=f"{out}/", **keywords)
    with pytest.raises(InputError, match=r"would replace the input|would be read"):
        estimate(out, imputed=f"{out}/", overwrite=True)
    shutil.copy(parts / "p0.parquet", out / "mine.parquet")
    with pytest.raises(InputError, match=r"holds 'mine\.parquet'"):
        estimate(parts, imputed=f"{out}/", overwrite=True)
