"""Finding out whether a launcher started this process, and joining its world if so."""

from __future__ import annotations

import os
import re
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi_impute.errors import InputError

OPEN_MPI = "Open MPI's mpiexec"
HYDRA = "an MPICH-style mpiexec"
SRUN = "srun"
PMIX = "a PMIx launcher"


class LaunchError(InputError):
    """The ranks cannot reach each other, so each one raises this for itself."""


@dataclass(frozen=True, slots=True)
class Launcher:
    """What the environment says of how this process was started."""

    name: str
    rank: int
    size: int | None  # PMIx does not say
    protocol: str  # by which it tells a library of the other ranks: "pmi", "pmix" or "none"

    @property
    def speaks(self) -> bool:
        """Whether this is the one rank to report a `LaunchError`."""
        return self.rank == (0 if self.size else 1)


def launcher() -> Launcher | None:
    """An mpiexec in a batch job starts its helpers by srun, so its own variables come first.

    SLURM_NTASKS is no evidence: a plain command in a batch script sees it too.
    """
    has_pmi = any(name in os.environ for name in ("PMI_FD", "PMI_PORT", "PMI_RANK"))
    protocol = "pmix" if "PMIX_RANK" in os.environ else "pmi" if has_pmi else "none"
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    if size := _number("OMPI_COMM_WORLD_SIZE"):
        return Launcher(OPEN_MPI, _number("OMPI_COMM_WORLD_RANK") or 0, size, "pmix")
    if has_pmi or "PMI_SIZE" in os.environ:
        name = SRUN if in_step and "MPI_LOCALNRANKS" not in os.environ else HYDRA
        return Launcher(name, _number("PMI_RANK", "PMI_ID") or 0, _number("PMI_SIZE"), protocol)
    if in_step:
        rank = _number("PMIX_RANK", "SLURM_PROCID") or 0
        return Launcher(SRUN, rank, _number("SLURM_STEP_NUM_TASKS"), protocol)
    if protocol == "pmix":
        return Launcher(PMIX, _number("PMIX_RANK") or 0, None, protocol)
    return None


def under_launcher() -> bool:
    return launcher() is not None


def load_mpi() -> Any:
    """mpi4py's MPI module, with the library loaded but not started."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"]
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    with warnings.catch_warnings():  # of a mismatch, on every rank; we say it once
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
    """As in "Open MPI v4.1.4"."""
    title = load_mpi().Get_library_version().strip("\0 \n").splitlines()[0].split(",")[0]
    name = " ".join(word for word in title.split() if word != "Version:")
    return f"{name} from the mpich wheel" if _is_wheel() else name


def is_open_mpi() -> bool:
    """The other family is MPICH, with Intel MPI, MVAPICH and Cray's."""
    return bool(load_mpi().get_vendor()[0] == "Open MPI")


def world() -> Any:
    """MPI_COMM_WORLD under a launcher. A lone process gets None, and needs no MPI library."""
    started_by = launcher()
    if started_by is None or started_by.size == 1:
        return None
    mpi = load_mpi()
    if not mpi.Is_initialized():
        if _cannot_start(started_by):
            raise _mismatch(started_by)
        mpi.Init_thread(mpi.THREAD_SERIALIZED)  # another thread may have to end the job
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
    if started_by.rank > 0 or (started_by.size or 1) > 1:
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
    """MPI_Finalize, if MPI is running. Collective."""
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


def _cannot_start(started_by: Launcher) -> bool:
    """The pairs whose MPI_Init would end the process before we could say why."""
    if not is_open_mpi():
        return started_by.protocol == "pmix" and _is_wheel()
    if started_by.name == SRUN and started_by.protocol == "pmi":
        return _open_mpi_lacks_pmi()
    return started_by.protocol != "pmix"


def _open_mpi_lacks_pmi() -> bool:
    """Up to version 4 it could be built with SLURM's PMI, as the components s1 and s2."""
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
    return "/p/mpich/" in load_mpi().Get_library_version()  # it gives its own address there


def _mismatch(started_by: Launcher) -> LaunchError:
    if started_by.name == SRUN:
        plugin = "pmix" if is_open_mpi() else "pmi2"
        remedy = f"Run `srun --mpi={plugin}` (see `srun --mpi=list`), or the library's own mpiexec."
    elif started_by.name == HYDRA:
        remedy = "Use the library's own mpiexec, or set MPI4PY_LIBMPI to this one's libmpi.so.12."
    else:
        remedy = "Use the library's own mpiexec, or for Open MPI set MPI4PY_LIBMPI=libmpi.so.40."
    return LaunchError(
        f"the launcher, {started_by.name}, does not match the MPI library, {library_name()}, so "
        f"its {started_by.size or 'several'} processes cannot work as one job. {remedy}"
    )


def _number(*names: str) -> int | None:
    """The first of these environment variables that holds a whole number."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
