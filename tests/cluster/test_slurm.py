"""The scripts of jobs/, and srun itself, on a real SLURM."""

import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cluster.private_slurm import cancel_all, private_slurm
from parallel.faulty_jobs import LIMIT_SECONDS, START_SECONDS, is_alive, ours, sabotaged, wait_for
from parallel.job_inputs import ENDLESS, assert_same_answer, write_long_table, write_rough_table
from support import DATA, command, estimate_json

JOBS = Path(__file__).parents[2] / "jobs"
ON_OPEN_MPI = Path(__file__).with_name("on_open_mpi.sh")


@pytest.fixture(scope="module")
def running_slurm():
    with private_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(running_slurm):
    yield running_slurm
    cancel_all(running_slurm)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "my job").mkdir()
    return tmp_path / "my job"


@pytest.mark.parametrize(
    ("flags", "env", "ranks"),
    [
        ([], {}, 1),
        (["--nodes=1", "--ntasks-per-node=3"], {}, 3),
        (["--ntasks=2", "--cpus-per-task=2"], {}, 2),
        (["--ntasks=3"], {"SLURM_MPI_TYPE": "pmix", "MPI4PY_LIBMPI": "libmpi.so.40"}, 3),
    ],
    ids=["as it stands", "tasks per node", "threads", "Open MPI"],
)
def test_the_estimate_script(slurm, folder, parts, serial, flags, env, ranks):
    arguments = parts, "--response", "y", "--json", "the result.json"
    job = slurm.submit(*flags, JOBS / "estimate.sbatch", *arguments, cwd=folder, env=env)
    assert job.wait() == "COMPLETED", job.log
    result = json.loads((folder / "the result.json").read_text())
    assert_same_answer(result, serial)
    assert result["ranks"] == ranks
    assert job.log.count("Mean of y") == 1
    assert not list(folder.glob("checkpoint-*"))


def test_the_estimate_script_requeues_and_resumes_on_other_ranks(slurm, folder, tmp_path):
    arguments = write_rough_table(tmp_path / "rough.h5", rows=200_000), "--response", "y"
    outputs = "--json", "result.json", "--imputed", "rows/", "--draws", 100
    job = slurm.submit("--ntasks=2", JOBS / "estimate.sbatch", *arguments, *outputs, cwd=folder)
    checkpoint = folder / f"checkpoint-{job.id}"

    def saved():
        return {path: path.stat().st_mtime_ns for path in checkpoint.glob("*.h5")}

    # The time limit nears once a network is trained, and the job returns to the queue.
    wait_for(saved, START_SECONDS)
    slurm.run("scancel", "--batch", "--signal=USR1", job.id, check=True)
    wait_for(lambda: job["JobState"] == "PENDING", 60, every=0.25)
    first = saved()
    assert {path.name for path in folder.iterdir()} == {f"slurm-{job.id}.out", checkpoint.name}

    # It starts again, and is cancelled when it has got further.
    slurm.run("scontrol", "update", f"JobId={job.id}", "StartTime=now", check=True)
    wait_for(lambda: len(saved()) > len(first), START_SECONDS)
    slurm.run("scancel", job.id, check=True)
    assert (job.wait(60), job["Restarts"]) == ("CANCELLED", "1"), job.log
    second = saved()

    last = "--ntasks=3", JOBS / "estimate.sbatch", *arguments, *outputs, "--checkpoint", checkpoint
    resumed = slurm.submit(*last, cwd=folder)
    assert resumed.wait() == "COMPLETED", resumed.log
    assert first.items() < second.items() <= saved().items()
    result = json.loads((folder / "result.json").read_text())
    assert_same_answer(result, estimate_json(*arguments))
    assert result["ranks"] == len(list((folder / "rows").iterdir())) == 3


def test_the_partition_script(slurm, folder):
    table = DATA / "diamonds_masked.csv.gz"
    job = slurm.submit(
        "-n2", JOBS / "partition.sbatch", table, "--out=a b", "--parts=6", cwd=folder
    )
    assert job.wait() == "COMPLETED", job.log
    assert len(list((folder / "a b").iterdir())) == 6
    assert_same_answer(*(estimate_json(t, "--response", "price") for t in (folder / "a b", table)))


def test_the_study_script_requeues_at_its_time_limit_and_resumes(slurm, folder):
    study, out = ("kernel", "--quick", "--replicates", 24, "--out"), folder / "a study"
    job = slurm.submit("--ntasks=2", JOBS / "study.sbatch", *study, out, cwd=folder)

    def saved():
        return {path: path.stat().st_mtime_ns for path in out.rglob("[0-9]*.json")}

    wait_for(saved, START_SECONDS)
    slurm.run("scancel", "--batch", "--signal=USR1", job.id, check=True)  # as the limit nears
    wait_for(lambda: job["JobState"] == "PENDING", 60, every=0.25)
    before = saved()
    slurm.run("scontrol", "update", f"JobId={job.id}", "StartTime=now", check=True)
    assert job.wait(900) == "COMPLETED", job.log
    assert job["Restarts"] == "1"
    assert before.items() < saved().items()

    assert command("study", *study, folder / "serial", timeout=900).returncode == 0
    assert (out / "kernel.csv").read_text() == (folder / "serial/kernel.csv").read_text()


@pytest.mark.parametrize(
    "words", [["estimate.sbatch", "gone.h5", "--response=y"], ["study.sbatch", "gone", "--out=o"]]
)
def test_bad_input_fails_the_job_with_status_2(slurm, folder, words):
    job = slurm.submit("--ntasks=2", JOBS / words[0], *words[1:], cwd=folder)
    assert (job.wait(), job["ExitCode"]) == ("FAILED", "2:0"), job.log
    (message,) = ours(job.log)
    assert "gone" in message


def test_a_cancelled_job_ends_at_once_and_leaves_nothing(slurm, folder, tmp_path):
    arguments = write_long_table(tmp_path / "long.h5"), *ENDLESS, "--imputed", "y.h5"
    job = slurm.submit("--ntasks=2", JOBS / "estimate.sbatch", *arguments, cwd=folder)
    wait_for(lambda: any(folder.iterdir()) and " left\n" in job.log, START_SECONDS)
    listed = slurm.run("scontrol", "listpids", job.id).stdout.splitlines()[1:]
    started = time.monotonic()
    slurm.run("scancel", job.id, check=True)
    assert job.wait(LIMIT_SECONDS) == "CANCELLED"
    assert time.monotonic() - started < LIMIT_SECONDS
    assert listed
    assert not [line for line in listed if is_alive(line.split()[0])]
    assert [path.name for path in folder.iterdir()] == [f"slurm-{job.id}.out"]
    assert ours(job.log) == ["stopped by SIGTERM."]


@pytest.mark.parametrize("plugin", ["pmi2", "pmix"])
def test_a_killed_rank_ends_a_plain_srun(slurm, tmp_path, plugin):
    """With no --kill-on-bad-exit, which leaves it to the ranks."""
    arguments = "estimate", write_long_table(tmp_path / "long.h5"), *ENDLESS
    options = {"launcher": ["srun", f"--mpi={plugin}"], "env": slurm.env}
    prefix = [ON_OPEN_MPI] if plugin == "pmix" else []
    with sabotaged(tmp_path / "notes", "none", *arguments, prefix=prefix, **options) as job:
        job.reach_stage("fit")
        os.kill(job.pid(1), signal.SIGKILL)
        job.end()


@pytest.mark.parametrize(
    ("prefix", "plugin", "remedy"),
    [
        ([], "none", "pmi2"),
        ([], "pmix", "pmi2"),
        ([ON_OPEN_MPI], "none", "pmix"),
        ([ON_OPEN_MPI], "pmi2", "pmix"),
    ],
)
def test_the_wrong_plugin_is_refused(slurm, parts, prefix, plugin, remedy):
    srun = *prefix, "srun", f"--mpi={plugin}", "--ntasks=3"
    done = slurm.run(*srun, "mpi-impute", "estimate", parts, "--response=y")
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    (message,) = ours(done.stderr)
    assert f"srun --mpi={remedy}" in message


@pytest.mark.parametrize(("launcher", "ranks"), [("", 1), ("mpiexec", 3)])
def test_a_batch_script_without_srun(slurm, folder, parts, serial, launcher, ranks):
    line = f"{launcher} mpi-impute estimate '{parts}' --response y --json r.json"
    job = slurm.submit("--ntasks=3", "--wrap", line, cwd=folder)
    assert job.wait() == "COMPLETED", job.log
    result = json.loads((folder / "r.json").read_text())
    assert_same_answer(result, serial)
    assert result["ranks"] == ranks


@pytest.mark.parametrize(("launcher", "ranks"), [("", 1), ("srun --overlap --mpi=pmi2 -n2", 2)])
def test_a_command_typed_in_an_interactive_step(slurm, folder, parts, launcher, ranks):
    keyboard, terminal = pty.openpty()
    line = f"{launcher} mpi-impute estimate '{parts}' --response y --json r.json &>log; exit\n"
    shell = ["srun", "-n2", "--mpi=pmi2", "--pty", "bash", "--norc"]
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
    with subprocess.Popen(shell, env=slurm.env, cwd=folder, **streams) as step:
        try:
            os.read(keyboard, 1)  # the prompt
            os.write(keyboard, line.encode())
            assert step.wait(START_SECONDS) == 0, (folder / "log").read_text()
        finally:
            step.kill()
    assert json.loads((folder / "r.json").read_text())["ranks"] == ranks


def test_doctor_under_srun(slurm):
    done = slurm.run(
        "srun", "--mpi=pmi2", "-K1", "-n3", sys.executable, "-m", "mpi_impute", "doctor"
    )
    assert done.returncode == 0, done.stderr
    assert "ok      Launcher     srun" in done.stdout
    assert "right on 3 ranks" in done.stdout
