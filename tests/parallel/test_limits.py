"""A job under a limit on its disk, its memory or its streams; and what a rank's result holds."""

import json
import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mpi_impute
from mpi_impute.nuisance import methods
from parallel.faulty_jobs import ours, sabotaged
from parallel.job_inputs import write_parts
from support import command, estimate_json, python, simulated

JOB = "--response", "y", "--threads", 1, "--quiet"
PEAK = """if True:
    import atexit, sys
    from pathlib import Path
    from mpi_impute.cli.main import main
    field = sys.argv.pop(1)
    status = lambda: Path("/proc/self/status").read_text().split(field)[1].split()[0]
    atexit.register(lambda: print(status()))
    main()"""


def frame(rows):
    X, y, _, _ = simulated("linear", rows)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def peak_bytes(field, *arguments):
    done = python("-c", PEAK, f"{field}:", "estimate", *arguments, *JOB)
    assert done.returncode == 0, done.stderr
    return 1024 * int(done.stdout.split()[-1])


def limited(limit, most):
    return lambda: resource.setrlimit(limit, (most, most))


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "table.parquet"
    frame(200_000).to_parquet(path)
    estimate_json(path, *JOB)  # This compiles the kernels.
    return path


@pytest.mark.parametrize(
    ("flag", "name"), [("--imputed", "y.h5"), ("--save-model", "m.h5"), ("--imputed", "y/")]
)
def test_a_file_that_cannot_grow(parquet, out, flag, name):
    words = "estimate", parquet, *JOB, flag, f"{out}/{name}"
    done = command(*words, preexec_fn=limited(resource.RLIMIT_FSIZE, 20_000))
    assert (done.returncode, ours(done.stderr)) == (1, [f"{out}/{name}: File too large"])
    assert not list(out.iterdir())


def test_a_full_temporary_folder_costs_only_time_or_is_named(tmp_path, parquet):
    program = """if True:
        from mpi_impute.cli.main import main
        from mpi_impute.io.readers import spool
        spool.MEMORY_BYTES = 0
        main()"""
    frame(20_000).to_csv(tmp_path / "table.csv", index=False)
    options = {
        "env": os.environ | {"TMPDIR": str(tmp_path)},
        "preexec_fn": limited(resource.RLIMIT_FSIZE, 20_000),
    }
    assert python("-c", program, "estimate", parquet, *JOB, **options).returncode == 0
    done = python("-c", program, "estimate", tmp_path / "table.csv", *JOB, **options)
    (message,) = ours(done.stderr)
    assert message.startswith(f"{tmp_path}: File too large")
    assert "TMPDIR" in message


@pytest.mark.parametrize("redirection", [">&-", ">/dev/full"])
def test_a_standard_output_that_takes_nothing(parquet, out, redirection):
    (out / "r.json").write_text("old")
    words = [
        sys.executable,
        "-m",
        "mpi_impute",
        "estimate",
        parquet,
        *JOB,
        "--json",
        out / "r.json",
    ]
    script = ["sh", "-c", f'"$@" {redirection}', "sh", *map(str, words)]
    done = subprocess.run(script, capture_output=True, text=True, timeout=240)
    (message,) = ours(done.stderr)
    assert (done.returncode, message.partition(":")[0]) == (1, "standard output")
    assert [path.read_text() for path in out.iterdir()] == ["old"]


def test_a_closed_standard_error_stops_nothing(parquet):
    words = [
        sys.executable,
        "-m",
        "mpi_impute",
        "estimate",
        parquet,
        *JOB,
        "--shards=2",
        "--json=-",
    ]
    script = ["sh", "-c", '"$@" 2>&- <&-', "sh", *map(str, words)]
    assert json.loads(subprocess.check_output(script, timeout=240))["n_rows"] == 200_000


def test_every_cap_on_memory_gives_a_result_or_says_so(parquet):
    enough = peak_bytes("VmPeak", parquet)
    outcomes = set()
    for share in 0.35, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.95, 1.5:
        cap = limited(resource.RLIMIT_AS, int(share * enough))
        done = command("estimate", parquet, *JOB, preexec_fn=cap, timeout=60)
        # A compiled library that runs out aborts the process, in the words of the C++ runtime.
        says_so = "memory" in done.stderr.lower() or "std::bad_alloc" in done.stderr
        assert done.returncode == 0 or says_so, done.stderr
        assert "damaged" not in done.stderr and "Traceback" not in done.stderr
        outcomes.add(done.returncode == 0)
    assert outcomes == {False, True}


@pytest.mark.parametrize(
    ("rank", "number", "name"),
    [(1, signal.SIGTERM, "y.parquet"), (1, signal.SIGTERM, "y/"), (0, signal.SIGKILL, "y.h5")],
)
def test_a_signal_to_one_rank_while_writing(tmp_path, parquet, out, rank, number, name):
    words = "estimate", parquet, *JOB, "--imputed", f"{out}/{name}", "--draws", 1000
    with sabotaged(tmp_path / "notes", "none", *words, ranks=2) as job:
        job.reach(lambda: any(files for _, _, files in os.walk(out)))
        os.kill(job.pid(rank), number)
        _, message = job.end()
        job.reach(lambda: not any(out.iterdir()))
    assert message == ("stopped by SIGTERM on rank 1." if rank else "")


def test_long_text_costs_little_memory(tmp_path, out):
    plain = frame(20_000)
    text = "".join(np.random.default_rng(0).choice(list("abcdefgh ijklmnop"), 30_000))
    plain.to_parquet(tmp_path / "plain.parquet")
    wordy = plain.assign(note=[f"n{k} {text[k : k + 10_000]}" for k in plain.index])
    wordy.to_parquet(tmp_path / "wordy.parquet")
    usual = peak_bytes("VmHWM", tmp_path / "plain.parquet")
    assert peak_bytes("VmHWM", tmp_path / "wordy.parquet") < 2 * usual
    kept = "--exclude", "note", "--imputed", out / "y.parquet", "--keep-columns"
    assert peak_bytes("VmHWM", tmp_path / "wordy.parquet", *kept) < 4 * usual
    assert pd.read_parquet(out / "y.parquet").note.tolist() == wordy.note.tolist()


def test_long_levels_that_repeat_are_still_a_covariate():
    table = frame(600)
    table["kind"] = [str(k % 3) + " and so on" * 100 for k in table.index]
    assert "kind" in mpi_impute.estimate(table, "y", basis="linear").covariates


def test_a_table_too_wide_for_memory_keeps_its_most_related_columns(monkeypatch):
    from mpi_impute.encoding import plan

    monkeypatch.setattr(plan, "_MAX_SEARCHED", 8)
    monkeypatch.setattr(plan, "_MAX_SEARCHED_CELLS", 0)
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 20))
    y = np.where(random.random(2000) < 0.7, X[:, 17] + random.normal(size=2000), np.nan)
    result = mpi_impute.estimate(X, y)
    assert len(result.covariates) == 8 and "x18" in result.covariates
    assert "too_many_columns" in [warning.code for warning in result.warnings]
    assert len(mpi_impute.estimate(X, y, covariates=range(20)).covariates) == 20


def test_too_many_groups_are_refused_before_the_fit(monkeypatch):
    monkeypatch.delattr(methods, "fit")
    table = frame(60_000)
    with pytest.raises(mpi_impute.InputError, match="groups"):
        mpi_impute.estimate(table.assign(g=table.index % 10_001), "y", by="g")


HELD = """if True:
    import gc, types
    import numpy as np
    from mpi4py.MPI import COMM_WORLD as comm
    import mpi_impute

    def numbers_in(root):
        waiting, met, arrays = [root], {}, []
        while waiting:
            item = waiting.pop()
            is_globals = isinstance(item, dict) and "__name__" in item
            if id(item) in met or is_globals or isinstance(item, type | types.ModuleType):
                continue
            met[id(item)] = item
            if isinstance(item, np.ndarray):
                arrays.append(item.ravel().astype(float))
            waiting += gc.get_referents(item)
        return np.concatenate([[], *arrays])

    random = np.random.default_rng(comm.rank)
    X = random.normal(size=(4000, 2))
    full = X[:, 0] + random.normal(size=4000)
    partial = np.where(random.random(4000) < 0.7, full, np.nan)
    shares = []
    for y, keywords in (partial, {}), (full, {}), (partial, {"method": "kdi"}):
        result = mpi_impute.estimate(X, y, comm=comm, **keywords)
        held = comm.allgather(numbers_in(result))[1 - comm.rank]
        shares += [np.isin(own, held).mean() for own in (y, X[:, 0])]
        if not keywords:
            drawn = comm.allgather(result.impute(np.eye(2), [np.nan, np.nan], draws=2))
            assert np.isfinite(drawn).all() and (drawn[0] == drawn[1]).all()
    if every := comm.gather(max(shares)):
        print(*every)"""


def test_a_result_holds_no_rows_of_another_rank():
    done = python("-m", "mpi4py", "-c", HELD, ranks=2)
    assert done.returncode == 0, done.stderr
    shares = [float(word) for word in done.stdout.split()]
    assert len(shares) == 2 and max(shares) < 0.02  # Knots and extremes are some rows' values.


def test_the_stages_account_for_the_time_and_the_waiting(tmp_path):
    parts = write_parts(tmp_path / "parts", rows=30_000)
    alone = estimate_json(parts, *JOB)["timings"]
    assert sum(stage["seconds"] for stage in alone["stages"]) == pytest.approx(alone["total"], 0.2)
    assert not any(stage["waiting"] for stage in alone["stages"])
    stages = estimate_json(parts, *JOB, ranks=2)["timings"]["stages"]
    assert [stage["name"] for stage in stages] == [stage["name"] for stage in alone["stages"]]
    assert all(0 <= stage["waiting"] <= 1 for stage in stages)
    assert any(stage["waiting"] for stage in stages)
