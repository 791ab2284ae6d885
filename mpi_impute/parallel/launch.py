"""Finding out whether a launcher started this process, and joining its world if so."""

from __future__ import annotations

import os
import re
import stat
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi_impute.errors import InputError
from mpi_impute.parallel.processes import has_terminal, is_child_of_a_rank

OPEN_MPI = "Open MPI's mpiexec"
HYDRA = "an MPICH-style mpiexec"
SRUN = "srun"
FLUX = "Flux"
CRAY = "Cray's launcher"
PMIX = "a PMIx launcher"
ALONE = "MPI_IMPUTE_ALONE"  # the variable by which a user says that this process is no rank
_TO_RUN_ALONE = f"For separate copies on purpose, set {ALONE}=1."


class LaunchError(InputError):
    """The ranks cannot reach each other, so each one raises this for itself."""


@dataclass(frozen=True, slots=True)
class Launcher:
    """What the environment says of how this process was started."""

    name: str
    rank: int
    size: int | None  # Not every launcher gives it.
    offers_pmi: bool  # PMI and PMIx are the protocols by which it may introduce the ranks.
    offers_pmix: bool

    @property
    def speaks(self) -> bool:
        """Whether this is the one rank to report a `LaunchError`."""
        return self.rank == (0 if self.size else 1)

    @property
    def shows_others(self) -> bool:
        """Whether there is proof that it started more processes than this one."""
        return self.rank > 0 or (self.size or 1) > 1


def launcher() -> Launcher | None:
    """What started this process as a rank. None too if it has only inherited a rank's variables."""
    found = _named_by_environment()
    if found is None or os.environ.get(ALONE, "0") not in ("", "0"):
        return None
    return None if _is_typed_in_a_step(found) or is_child_of_a_rank() else found


def _named_by_environment() -> Launcher | None:
    """The launcher that the environment's variables show, if any.

    Other launchers start their helpers by srun, so their own variables come first.
    SLURM_NTASKS is no evidence: a plain command in a batch script sees it too.
    """
    given = os.environ
    pmi = any(name in given for name in ("PMI_FD", "PMI_PORT", "PMI_RANK", "PMI_SIZE"))
    pmix = "PMIX_RANK" in given and "PMIX_NAMESPACE" in given

    def named(name: str, ranks: list[str], *sizes: str) -> Launcher:
        return Launcher(name, _number(*ranks) or 0, _number(*sizes), pmi, pmix)

    if "OMPI_COMM_WORLD_SIZE" in given:
        return named(OPEN_MPI, ["OMPI_COMM_WORLD_RANK"], "OMPI_COMM_WORLD_SIZE")
    if pmi and "MPI_LOCALNRANKS" in given:
        return named(HYDRA, ["PMI_RANK", "PMI_ID"], "PMI_SIZE")
    if "FLUX_TASK_RANK" in given:
        return named(FLUX, ["FLUX_TASK_RANK"], "FLUX_JOB_SIZE")
    if "SLURM_STEP_NUM_TASKS" in given:
        ranks = ["PMI_RANK", "PMIX_RANK", "SLURM_PROCID"]
        return named(SRUN, ranks, "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
    if "PALS_RANKID" in given or "ALPS_APP_PE" in given:
        return named(CRAY, ["PALS_RANKID", "ALPS_APP_PE"], "PMI_SIZE")
    if pmi:
        return named(HYDRA, ["PMI_RANK", "PMI_ID"], "PMI_SIZE")
    return named(PMIX, ["PMIX_RANK"]) if pmix else None


def _is_typed_in_a_step(started_by: Launcher) -> bool:
    """Whether this runs at the prompt of `srun --pty bash`, which no other task will join.

    Only that task has a terminal, and its shell gives each command a process group of its own.
    """
    is_interactive = started_by.name == SRUN and "SLURM_PTY_PORT" in os.environ
    return is_interactive and has_terminal() and os.getpgrp() != _number("SLURM_TASK_PID")


def under_launcher() -> bool:
    return launcher() is not None


def load_mpi() -> Any:
    """mpi4py's MPI module, with the library loaded but not started."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"]
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    with warnings.catch_warnings():  # Every rank would warn of a mismatch that we report once.
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            named = os.environ.get("MPI4PY_LIBMPI")
            raise LaunchError(
                f"no MPI library can be loaded from MPI4PY_LIBMPI={named}. Correct it, or unset it."
                if named
                else f"no MPI library can be loaded ({str(error).splitlines()[0]}). Load your "
                "site's MPI module, or run `pip install mpich` and use its mpiexec."
            ) from None
    return MPI


def library_name() -> str:
    """The MPI library's name and version, such as "Open MPI v4.1.4"."""
    title = load_mpi().Get_library_version().strip("\0 \n").splitlines()[0].split(",")[0]
    name = " ".join(word for word in title.split() if word != "Version:")
    return f"{name} from the mpich wheel" if _is_wheel() else name


def is_open_mpi() -> bool:
    """Whether the library is Open MPI, and not of MPICH's family (Intel MPI, MVAPICH, Cray)."""
    return bool(load_mpi().get_vendor()[0] == "Open MPI")


def world() -> Any:
    """MPI_COMM_WORLD under a launcher. A lone process gets None, and needs no MPI library."""
    started_by = launcher()
    if started_by is None or started_by.size == 1:
        return None
    try:
        mpi = load_mpi()
        if not mpi.Is_initialized():
            _start(mpi, started_by)
    except LaunchError:
        if started_by.shows_others:
            raise
        return None  # If there are other ranks after all, one of them ends the job.
    check_communicator(mpi.COMM_WORLD)
    return mpi.COMM_WORLD


def check_communicator(comm: Any) -> None:
    """Refuse what is no group of ranks, and a world of one where the launcher started several."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator that holds this rank, not {comm!r}")
    started_by = launcher()
    if started_by is None or mpi.COMM_WORLD.Get_size() > 1 or comm == mpi.COMM_SELF:
        return
    if started_by.shows_others:
        raise _mismatch(started_by)


def unlink_shared_memory() -> None:
    """Let MPICH's shared memory end with its processes. Call it once all ranks have joined.

    MPICH 5 names the memory after the job, and removes the name only in MPI_Finalize. A killed job
    would leave it behind, and the same job, requeued, would find it and fail in MPI_Init.
    """
    with suppress(OSError):
        mapped = Path("/proc/self/maps").read_text(errors="replace")
        for name in set(re.findall(r"/dev/shm/mpich_\w+$", mapped, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)


def leave_world() -> None:
    """MPI_Finalize, if MPI is running. Every rank must call it."""
    if (mpi := _running_mpi()) is not None:
        mpi.Finalize()


def abort_world(status: int) -> None:
    """MPI_Abort, if MPI is running: the launcher ends every rank and exits with `status`."""
    if (mpi := _running_mpi()) is not None and mpi.COMM_WORLD.Get_size() > 1:
        mpi.COMM_WORLD.Abort(status)


def _running_mpi() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    is_loaded = hasattr(mpi, "COMM_WORLD") and hasattr(mpi, "Is_finalized")
    return mpi if mpi and is_loaded and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _start(mpi: Any, started_by: Launcher) -> None:
    """MPI_Init, unless it would end the process before we could say why."""
    if _cannot_start(started_by):
        raise _mismatch(started_by)
    if (channel := _number("PMI_FD")) is not None and not _is_socket(channel):
        raise LaunchError(
            f"a program between {started_by.name} and this one has closed their connection "
            f"(PMI_FD). Keep it open, as with close_fds=False. {_TO_RUN_ALONE}"
        )
    if _is_wheel():  # It knows only PMI, and gives up if it is offered PMIx as well.
        for name in [name for name in os.environ if name.startswith("PMIX_")]:
            del os.environ[name]
    mpi.Init_thread(mpi.THREAD_SERIALIZED)  # Another thread may have to end the job.


def _cannot_start(started_by: Launcher) -> bool:
    """Whether this launcher and library are known to fail together. Any other pair is tried."""
    if not is_open_mpi():
        needs_pmix = started_by.name == OPEN_MPI or started_by.offers_pmix
        return _is_wheel() and needs_pmix and not started_by.offers_pmi
    if started_by.name == SRUN and not started_by.offers_pmix:
        return not started_by.offers_pmi or _open_mpi_lacks_pmi()
    return started_by.name == HYDRA


def _is_socket(descriptor: int) -> bool:
    with suppress(OSError):
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    return False


def _open_mpi_lacks_pmi() -> bool:
    """Whether Open MPI lacks SLURM's PMI, which up to version 4 was its components s1 and s2."""
    import subprocess

    _, version = load_mpi().get_vendor()
    if version[0] > 4:
        return True
    try:
        built = subprocess.check_output(["ompi_info", "--parsable"], text=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return False
    is_same = f"ompi:version:full:{'.'.join(map(str, version))}" in built
    return is_same and "mca:pmix:s1" not in built and "mca:pmix:s2" not in built


def _is_wheel() -> bool:
    """Whether the library is that of the mpich wheel, which gives its own address as a version."""
    return "/p/mpich/" in load_mpi().Get_library_version()


def _mismatch(started_by: Launcher) -> LaunchError:
    if started_by.name == SRUN:
        plugin = "pmix" if is_open_mpi() else "pmi2"
        remedy = f"Run `srun --mpi={plugin}` (see `srun --mpi=list`), or the library's own mpiexec."
    elif started_by.name == HYDRA:
        remedy = "Use the library's own mpiexec, or set MPI4PY_LIBMPI to this one's libmpi.so.12."
    elif started_by.name in (FLUX, CRAY):
        remedy = "Use the site's MPI: load its module, and uninstall the mpich wheel if any."
    else:
        remedy = "Use the library's own mpiexec, or for Open MPI set MPI4PY_LIBMPI=libmpi.so.40."
    return LaunchError(
        f"the launcher, {started_by.name}, does not match the MPI library, {library_name()}, so "
        f"its {started_by.size or 'several'} processes cannot work as one job. {remedy} "
        f"{_TO_RUN_ALONE}"
    )


def _number(*names: str) -> int | None:
    """The first of these environment variables that holds a whole number."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
