"""How the command starts: which launcher, how many threads, and what it loads."""

import os
import shlex
import subprocess
import sys

import pytest

from mpi_impute import errors
from mpi_impute.parallel import launch, threads
from parallel.faulty_jobs import ours
from parallel.job_inputs import write_parts
from support import command, estimate_json, python

NO_MPI = os.environ | {"MPI4PY_LIBMPI": "/no/libmpi.so"}
STEP = {"SLURM_NTASKS": "8", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}
PMI = {"PMI_RANK": "5", "PMI_SIZE": "8"}
PMIX = {"PMIX_RANK": "1", "PMIX_NAMESPACE": "job"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_RANK": "5"}
FLUX = {"FLUX_TASK_RANK": "5", "FLUX_JOB_SIZE": "8"}
IS_ALONE = "from mpi_impute.parallel import launch; print(launch.world() is None, flush=True)"


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, None),
        (STEP, (launch.SRUN, 1, 2, False, False)),
        (STEP | {launch.ALONE: "1"}, None),
        (STEP | PMIX, (launch.SRUN, 1, 2, False, True)),
        (STEP | PMI, (launch.SRUN, 5, 8, True, False)),
        (STEP | PMI | {"MPI_LOCALNRANKS": "4"}, (launch.HYDRA, 5, 8, True, False)),
        (STEP | PMIX | OPEN_MPI, (launch.OPEN_MPI, 5, 8, False, True)),
        (STEP | PMI | FLUX, (launch.FLUX, 5, 8, True, False)),
        (PMI | {"PALS_RANKID": "5"}, (launch.CRAY, 5, 8, True, False)),
        ({"ALPS_APP_PE": "3"}, (launch.CRAY, 3, None, False, False)),
        (PMIX, (launch.PMIX, 1, None, False, True)),
        ({"PMIX_RANK": "3"}, None),
    ],
)
def test_the_innermost_launcher_is_recognised(monkeypatch, env, expected):
    monkeypatch.setattr(os, "environ", env)
    assert launch.launcher() == (expected and launch.Launcher(*expected))


def test_a_world_of_one_under_a_launcher_of_several_is_refused():
    env = os.environ | STEP | {"SLURM_PROCID": "0"}
    done = command("estimate", "unread.h5", "--response", "y", env=env)
    (message,) = ours(done.stderr)
    assert (done.returncode, done.stdout) == (2, "")
    assert "srun --mpi=pmi" in message


@pytest.mark.parametrize("variable", ["PALS_RANKID", "ALPS_APP_PE"])
def test_copies_that_a_cray_launcher_starts_are_refused(variable):
    done = command("doctor", env=os.environ | {variable: "1"})
    (message,) = ours(done.stderr)
    assert done.returncode == 2
    assert "Cray" in message


def test_variables_that_prove_no_other_rank_are_no_reason_to_refuse():
    done = command("doctor", env=NO_MPI | PMIX | {"PMIX_RANK": "0"})
    assert done.returncode == 0, done.stderr


def test_ranks_join_when_offered_both_protocols_as_under_flux():
    done = python("-c", IS_ALONE, ranks=2, env=os.environ | PMIX)
    assert done.stdout.count("False") == 2, done.stderr


@pytest.mark.parametrize("shell", [False, True])
def test_the_child_of_a_rank_runs_alone(shell):
    child = [sys.executable, "-c", IS_ALONE]
    words = f"{shlex.join(child)}; true" if shell else child
    program = f"import subprocess, mpi4py.MPI; subprocess.run({words!r}, shell={shell})"
    done = python("-c", program, ranks=2, timeout=60)
    assert done.stdout.count("True") == 2, done.stderr


def test_a_closed_connection_to_the_launcher_is_explained():
    env = os.environ | FLUX | {"FLUX_TASK_RANK": "0", "PMI_FD": "77"}
    (message,) = ours(command("doctor", env=env).stderr)
    assert "PMI_FD" in message


def test_a_process_is_watched_past_1024_open_files():
    program = """if True:
        import os, resource, subprocess
        from mpi_impute.parallel.processes import wait_for_end
        resource.setrlimit(resource.RLIMIT_NOFILE, (2048, 2048))
        held = [os.dup(0) for _ in range(1100)]
        child = subprocess.Popen(["sleep", "0.2"])
        print(wait_for_end(child.pid) or "unable", child.poll())"""
    assert python("-c", program).stdout in ("True 0\n", "unable None\n")


def test_windows_is_told_what_to_do():
    program = "import sys; sys.platform = 'win32'; import mpi_impute.cli.main"
    done = python("-c", f"import dataclasses, importlib; {program}")
    assert (done.returncode, done.stderr) == (1, errors.NEEDS_POSIX + "\n")


def test_one_process_needs_no_mpi_and_several_say_so_once(tmp_path):
    parts = write_parts(tmp_path / "parts")
    assert estimate_json(parts, "--response", "y", env=NO_MPI)["n_rows"] == 6000
    done = command("estimate", parts, "--response", "y", ranks=2, env=NO_MPI)
    (message,) = ours(done.stderr)
    assert done.returncode == 2
    assert "no MPI library" in message


def test_help_is_printed_once_and_loads_nothing_heavy():
    done = python("-X", "importtime", "-m", "mpi_impute", "--help", ranks=2)
    assert (done.returncode, done.stdout.count("usage:")) == (0, 1)
    assert "argparse" in done.stderr
    assert not [name for name in ("numba", "mpi4py", "numpy", "h5py") if name in done.stderr]


def test_bad_usage_is_reported_once():
    done = command("doctor", "--threads", "0", ranks=3)
    (message,) = ours(done.stderr)
    assert done.returncode == 2
    assert "--threads" in message


def test_output_that_cannot_be_written_is_a_failure(tmp_path):
    words = "simulate", tmp_path / "t.h5", "--design", "linear", "--rows", "10"
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        [sys.executable, "-m", "mpi_impute", *words], stdout=writing, stderr=subprocess.PIPE
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (
        1,
        b"mpi-impute: error: standard output: Broken pipe\n",
    )


@pytest.mark.parametrize(
    ("files", "env", "cores"),
    [
        ({}, {}, 12),
        ({"cpu.max": "max 100000"}, {}, 12),
        ({"cpu.max": "250000 100000"}, {}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, {}, 12),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, {}, 1),
        ({}, {"SLURM_CPUS_ON_NODE": "4"}, 4),
    ],
)
def test_a_lone_process_takes_the_cores_it_is_allowed(monkeypatch, tmp_path, files, env, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "environ", env)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(12)), raising=False)
    assert threads.threads_for(None) == cores


def test_the_libraries_of_a_rank_start_one_thread_each(tmp_path):
    program = """if True:
        import atexit, sys, threadpoolctl
        from mpi_impute.cli.main import main
        def report():
            import pyarrow
            pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
            sys.stderr.write(f"<{max(pools)} {pyarrow.cpu_count()}>")
        atexit.register(report)
        main()"""
    done = python("-c", program, "estimate", write_parts(tmp_path / "p"), "--response=y", ranks=2)
    assert done.stderr.count("<1 1>") == 2, done.stderr
