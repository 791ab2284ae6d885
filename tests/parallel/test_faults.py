"""Each fault ends every rank within ten seconds, with one message and no partial output."""

import os
import re
import signal
import subprocess
import time
from pathlib import Path

import h5py
import pytest

from parallel.faulty_jobs import as_plain_user, sabotaged
from parallel.job_inputs import ENDLESS, write_long_table, write_parts
from support import estimate_json, python


@pytest.fixture(scope="module", autouse=True)
def compiled(tmp_path_factory):
    """Ten seconds are not for compiling."""
    estimate_json(write_parts(tmp_path_factory.mktemp("warm") / "parts"), "--response", "y")


@pytest.fixture(scope="module")
def long_table(tmp_path_factory):
    return write_long_table(tmp_path_factory.mktemp("long") / "table.h5")


@pytest.fixture
def parts(tmp_path):
    return write_parts(tmp_path / "parts")


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def estimating(tmp_path, out):
    def start(fault, *arguments, **options):
        outputs = "--json", out / "result.json", "--imputed", out / "y.h5"
        return sabotaged(tmp_path / "notes", fault, "estimate", *arguments, *outputs, **options)

    return start


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def spoil_a_chunk(path):
    """The file opens as ever, and fails only when one rank reads its rows."""
    with h5py.File(path, "r+") as file:
        column = file.create_dataset("x2", data=file.pop("x2")[:], chunks=(500,), compression=1)
        offset = column.id.get_chunk_info(2).byte_offset
    with path.open("r+b") as file:
        file.seek(offset + 20)
        file.write(bytes(200))


@pytest.mark.parametrize(
    "damage",
    [os.unlink, lambda path: path.chmod(0), truncate, spoil_a_chunk],
    ids=["missing", "unreadable", "truncated", "corrupt"],
)
def test_a_bad_partition_on_one_rank(estimating, parts, out, damage):
    damage(parts / "part-1.h5")
    own = parts / "part-{rank}.h5"
    with estimating("none", own, "--response", "y", prefix=as_plain_user()) as job:
        job.reach_stage("pid")
        status, message = job.end()
    assert status == 2
    assert "part-1.h5" in message
    assert not list(out.iterdir())


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("bug", "unexpected ZeroDivisionError on rank 1, at saboteur.py"),
        ("bugs-while-deaf", "unexpected ZeroDivisionError on rank"),
        ("bug-in-the-agreement", "unexpected ZeroDivisionError on rank 1"),
        ("memory-in-a-transfer", "out of memory on rank 1"),
        ("exit", "unexpected SystemExit on rank 1"),
        ("memory", "out of memory on rank 1"),
    ],
)
def test_an_unexpected_exception(estimating, parts, out, fault, words):
    with estimating(fault, parts, "--response", "y") as job:
        job.reach_stage("fit")
        status, message = job.end()
    assert status == 1
    assert words in message
    assert not list(out.iterdir())


@pytest.mark.parametrize("broken", ["Failure.packed", "Parcel.blank"])
def test_the_python_call_aborts_where_it_could_only_wait(parts, broken):
    program = f"""if True:
        import sys, mpi_impute
        from mpi4py.MPI import COMM_WORLD as comm
        from mpi_impute.parallel.communicator import Failure, Parcel
        if comm.rank == 1:
            {broken} = None
        mpi_impute.estimate_files(sys.argv[1], "absent", comm=comm)"""
    done = python("-c", program, parts, ranks=2, timeout=60)
    assert done.returncode != 0
    assert " aborts: " in done.stderr


def test_a_signal_that_follows_a_failure_is_not_blamed(estimating, parts):
    with estimating("bug-while-deaf", parts, "--response", "y", ranks=2) as job:
        job.reach_stage("fit")
        time.sleep(2)  # rank 1 has raised the alarm by now, and has not yet given up
        os.kill(job.pid(0), signal.SIGTERM)
        _, message = job.end()
    assert "SIGTERM" not in message


def test_the_failed_ranks_traceback_is_shown_on_request(estimating, parts):
    env = os.environ | {"MPI_IMPUTE_TRACEBACK": "1"}
    with estimating("bug", parts, "--response", "y", ranks=2, env=env) as job:
        job.reach_stage("fit")
        job.end()
    assert job.log.count('raise ZeroDivisionError("planted")') == 1


@pytest.mark.parametrize(("rank", "number"), [(0, signal.SIGKILL), (2, signal.SIGTERM)])
def test_a_rank_is_killed(estimating, long_table, out, rank, number):
    with estimating("none", long_table, *ENDLESS) as job:
        job.reach_stage("fit")
        memory = re.findall(r"/dev/shm/mpich\w+", Path(f"/proc/{job.pid(1)}/maps").read_text())
        os.kill(job.pid(rank), number)
        job.end()
    assert not any(map(os.path.exists, memory)), "the job, if requeued, would fail on this"
    assert not list(out.iterdir())


@pytest.mark.parametrize(
    ("fault", "ranks", "number"),
    [("none", 3, signal.SIGINT), ("deaf", 2, signal.SIGTERM), ("deaf", None, signal.SIGINT)],
)
def test_a_signal_while_fitting(estimating, long_table, out, fault, ranks, number):
    with estimating(fault, long_table, *ENDLESS, ranks=ranks) as job:
        job.reach_stage("fit")
        job.process.send_signal(number)
        _, message = job.end()
    assert message.startswith("stopped by SIG")
    assert not list(out.iterdir())


@pytest.mark.parametrize(("ranks", "number"), [(2, signal.SIGTERM), (None, signal.SIGINT)])
def test_a_signal_while_writing_leaves_not_even_a_temporary(tmp_path, out, ranks, number):
    table = "simulate", out / "table", "--design", "linear", "--rows", 40_000_000, "--parts", 40
    with sabotaged(tmp_path / "notes", "none", *table, ranks=ranks) as job:
        job.reach(lambda: any(out.glob(".*/*.h5")))
        job.process.send_signal(number)
        status, _ = job.end()
    assert ranks or status == -number
    assert not list(out.iterdir())


@pytest.fixture
def small_disk(tmp_path, out):
    """The words that run a command with 64 kB at `out`, and list what it leaves there."""
    script = (
        'mount -t tmpfs -o size=64k none "$0" && "$@"; code=$?; ls -A "$0" >"$0.left"; exit $code'
    )
    words = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, out]
    try:
        subprocess.run([*words, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system does not let a user mount a private tmpfs")
    return words


@pytest.mark.parametrize("name", ["y.h5", "y.csv", "y.parquet", "parts"])
def test_a_full_disk(tmp_path, out, small_disk, name):
    parts = write_parts(tmp_path / "parts", rows=18_000)
    arguments = ["estimate", parts, "--response", "y", "--basis", "linear", "--imputed", out / name]
    if name == "parts":
        arguments = ["partition", parts, "--out", out / name, "--parts", 2]
    with sabotaged(tmp_path / "notes", "none", *arguments, ranks=2, prefix=small_disk) as job:
        job.reach_stage("pid" if name == "parts" else "fit")
        _, message = job.end()
    assert str(out / name) in message
    assert "space" in message
    assert out.with_suffix(".left").read_text() == ""
