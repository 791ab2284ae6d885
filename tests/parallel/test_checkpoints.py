"""A job that is killed resumes from its checkpoint, on any ranks, with the same result."""

import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import mpi_impute
from analyst_support import columns_of, flattened, survey_frame
from mpi_impute import InputError
from mpi_impute.io import archive, checkpoints
from mpi_impute.nuisance import learner, methods
from mpi_impute.parallel.communicator import Communicator
from parallel.job_inputs import write_rough_table
from support import estimate_json, python

# The command, but the rank that finishes the stage whose name is given first kills itself.
KILLED = """if True:
    import os, signal, sys
    from mpi_impute.cli.main import main
    from mpi_impute.io import archive
    stage, save = sys.argv.pop(1), archive.save
    def save_and_die(value, path, *others):
        save(value, path, *others)
        if stage in path.name.split(".")[-2]:
            os.kill(os.getpid(), signal.SIGKILL)
    archive.save = save_and_die
    main()"""
FRAME = survey_frame(600)
X = columns_of(FRAME)


def findings(result):
    """Every leaf of a result in its JSON form, but for the costs of the run."""
    leaves = flattened(result).items()
    costs = {"timings", "communication", "ranks"}
    return {key: value for key, value in leaves if costs.isdisjoint(key.split("."))}


def stages_of(result):
    return [stage["name"] for stage in result["timings"]["stages"]]


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    """A job that needs the learner, with its result and its draws when nothing stops it."""
    folder = tmp_path_factory.mktemp("rough")
    job = write_rough_table(folder / "table.h5"), "--response", "y", "--threads", 1, "--draws", 2
    whole = estimate_json(*job, "--imputed", folder / "whole.parquet")
    assert "training network 1" in stages_of(whole)
    return job, whole, pd.read_parquet(folder / "whole.parquet")


@pytest.mark.parametrize(
    ("kills", "last_ranks", "searches_again"),
    [
        ([("training-network-2", 2)], None, True),
        ([("boosting-trees-1", None), ("choosing-the-basis", 3)], 2, False),
        ([("fitting", 2)], 3, False),
        ([("estimating", None)], 2, False),
    ],
)
def test_a_killed_job_resumes_on_other_ranks(tmp_path, rough, kills, last_ranks, searches_again):
    job, whole, completed = rough
    job = *job, "--checkpoint", tmp_path / "kept", "--imputed", tmp_path / "y.parquet"
    for stage, ranks in kills:
        assert python("-c", KILLED, stage, "estimate", *job, ranks=ranks).returncode != 0
    assert not (tmp_path / "y.parquet").exists()
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "kept").glob("*.h5")}
    resumed = estimate_json(*job, ranks=last_ranks)
    assert findings(resumed) == {
        key: pytest.approx(value, rel=1e-10, abs=1e-10) if isinstance(value, float) else value
        for key, value in findings(whole).items()
    }
    assert resumed["communication"]["rounds"] == whole["communication"]["rounds"]
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "y.parquet"), completed, 1e-10, 1e-10)
    assert kept and kept == {path: path.stat().st_mtime_ns for path in kept}
    assert ("searching for terms" in stages_of(resumed)) == searches_again


def test_the_learners_finished_parts_are_not_trained_again(tmp_path, rough, monkeypatch):
    (table, *_), whole, _ = rough
    mpi_impute.estimate_files(table, "y", checkpoint=tmp_path, threads=2)
    for path in tmp_path.glob("*.h5"):
        if "network" not in path.name and "trees" not in path.name:
            path.unlink()
    monkeypatch.delattr(learner, "train")
    monkeypatch.delattr(learner, "boost")
    resumed = mpi_impute.estimate_files(table, "y", checkpoint=tmp_path, threads=1)
    assert resumed.estimate == pytest.approx(whole["estimate"], rel=1e-10)


@pytest.mark.parametrize(
    ("y", "keywords"),
    [
        ("y", {"weights": "w", "cluster": "school", "by": "region", "quantiles": [0.1, 0.5]}),
        ("y", {"by": "kind", "differences": True, "total": True, "ratio_to": "w", "regress": "a"}),
        ("y", {"treatment": "kind", "where": "a > -2", "shift": 1.0, "shift_where": "b > 0"}),
        ("y", {"target": X[:200], "strata": "region", "missing": {"a": 99}}),
        (["y", "full", "kind"], {}),
        ("y", {"method": "kdi", "shards": 2}),
        ("y", {"method": "kernel", "paper": True, "c": "auto", "shards": 2}),
        ("y", {"paper": True, "shards": 1}),
    ],
)
def test_every_kind_of_result_comes_back_as_it_was(tmp_path, monkeypatch, y, keywords):
    table = FRAME if isinstance(y, list) else FRAME.drop(columns="full")
    plain = mpi_impute.estimate(table, y, **keywords)
    first = mpi_impute.estimate(table, y, checkpoint=tmp_path, **keywords)
    monkeypatch.delattr(methods, "_fit")
    again = mpi_impute.estimate(table, y, checkpoint=tmp_path, **keywords)
    assert findings(plain.to_dict()) == findings(first.to_dict()) == findings(again.to_dict())
    assert str(again) == str(plain)
    if "method" not in keywords:
        np.testing.assert_allclose(again.predict(table), plain.predict(table), rtol=1e-12)


def test_a_kernel_method_resumes_and_still_writes_its_imputations(tmp_path):
    for name in "first.csv", "again.csv":
        keywords = {"method": "kdi", "checkpoint": tmp_path / "kept", "imputed": tmp_path / name}
        result = mpi_impute.estimate(X, FRAME.y, **keywords)
        assert pd.read_csv(tmp_path / name).y.mean() == pytest.approx(result.estimate)
    assert "searching for terms" not in stages_of(result.to_dict())


@pytest.fixture
def finished(tmp_path):
    """A function that runs a job again, after it has left its checkpoint."""

    def run(table=FRAME, **keywords):
        table.drop(columns="full").to_csv(tmp_path / "table.csv", index=False)
        keywords = {
            "basis": "linear",
            "where": "w > 1.1",
            "checkpoint": tmp_path / "kept",
        } | keywords
        return mpi_impute.estimate_files(tmp_path / "table.csv", "y", exclude="w", **keywords)

    run.estimate = run().estimate
    return run


@pytest.mark.parametrize("keywords", [{"seed": 1}, {"by": "kind"}, {"where": "w > 2"}])
def test_another_command_is_refused(finished, keywords):
    with pytest.raises(InputError, match=f"is of another command, whose {next(iter(keywords))}="):
        finished(**keywords)


@pytest.mark.parametrize(("column", "value"), [("y", 1.0), ("a", 0.0), ("kind", "s"), ("w", 1.0)])
def test_an_input_with_one_other_value_is_refused(finished, column, value):
    changed = FRAME.copy()
    changed.loc[300, column] = value
    with pytest.raises(InputError, match="is of an input that has since changed"):
        finished(changed)


def test_the_same_rows_in_another_order_are_refused(finished):
    with pytest.raises(InputError, match="is of an input that has since changed"):
        finished(FRAME[::-1])


def test_a_new_copy_of_the_input_and_other_outputs_resume(finished, tmp_path, monkeypatch):
    monkeypatch.delattr(methods, "_fit")
    assert finished(json=tmp_path / "result.json", threads=2).estimate == finished.estimate


def test_a_stage_that_is_damaged_or_of_another_job_is_run_again(finished, tmp_path):
    finished(checkpoint=tmp_path / "other", where="w > 3")
    shutil.copy(tmp_path / "other/fitting-1.h5", tmp_path / "kept")
    (tmp_path / "kept/estimating-1.h5").write_bytes(b"\x89HDF")
    assert finished().estimate == finished.estimate


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [("format_version", 2, "has format_version 2"), ("version", "9", "made by mpi-impute 9")],
)
def test_a_checkpoint_of_another_version_is_refused(finished, tmp_path, key, value, cause):
    manifest = tmp_path / "kept/checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {key: value}))
    with pytest.raises(InputError, match=cause):
        finished()


def test_a_folder_of_other_files_is_no_checkpoint(finished, tmp_path):
    with pytest.raises(InputError, match="holds other files"):
        finished(checkpoint=tmp_path)


def test_a_stages_file_is_plain_arrays_with_a_version(finished, tmp_path):
    with h5py.File(tmp_path / "kept/fitting-1.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == (b"mpi-impute checkpoint", 1)
        assert json.loads(file["structure"][:].tobytes())
        assert all(dataset.dtype.kind in "biuf" for dataset in file.values())


def test_a_stages_file_can_name_only_the_packages_records(tmp_path):
    class Foreign:
        def tag_of(self, kind):
            return ("collections:Counter", {}) if kind is Foreign else None

    layout = checkpoints._layout()
    archive.save(Foreign(), tmp_path / "stage.h5", layout, Foreign())
    with pytest.raises(InputError, match="does not know"):
        archive.restore(tmp_path / "stage.h5", layout, checkpoints._PackageRecords())


def test_nothing_is_kept_of_an_input_that_changed_during_the_stage(tmp_path):
    def changed():
        raise InputError("changed")

    with (
        checkpoints.keeping_in(tmp_path, {}, "", changed, Communicator()),
        pytest.raises(InputError),
    ):
        checkpoints.kept("fitting", lambda: 1.0)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.json"]
