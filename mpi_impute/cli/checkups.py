"""What `doctor` looks at. Each rank examines its own host, and like findings are shown once."""

from __future__ import annotations

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from importlib.metadata import version
from pathlib import Path

import numpy as np

from mpi_impute import __version__
from mpi_impute.parallel import launch, threads
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.selfcheck import check_collectives
from mpi_impute.phrases import abridged

_VECTOR_SETS = "avx512f", "avx2", "fma", "avx", "sse4.2", "sve2", "sve", "neon", "vsx"
_MAX_NAMES = 4


class Level(Enum):
    OK = "ok"
    NOTE = "note"  # jobs run, though not as well as they could
    PROBLEM = "PROBLEM"


@dataclass(frozen=True, slots=True)
class Finding:
    text: str
    level: Level = Level.OK
    remedy: str = ""
    topic: str = ""


def examine(comm: Communicator, asked_threads: int | None) -> list[Finding]:
    """The findings of all ranks, on the root. Every rank must call it."""
    count = threads.threads_for(asked_threads)
    mask = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    places = comm.allgather((platform.node(), mask))
    hosts = Counter(host for host, _ in places)
    masks = [mask for host, mask in places if host == platform.node()]
    versions = set(comm.allgather(_versions()))
    checks: dict[str, Callable[[], Finding]] = {
        "Versions": lambda: _same_versions(versions),
        "MPI library": _library,
        "Launcher": _launcher,
        "Ranks": lambda: _ranks(hosts),
        "Threads": lambda: _threads(count, masks),
        "BLAS": _blas,
        "Processor": _processor,
        "HDF5": _hdf5,
        "Numba cache": _cache,
        "Kernels": _kernels,
    }
    mine = [replace(_attempt(check), topic=topic) for topic, check in checks.items()]
    findings = list(_distinct(comm.gather(mine)))
    return [*findings, replace(_collectives(comm), topic="Collectives")]


def _attempt(check: Callable[[], Finding]) -> Finding:
    try:
        return check()
    except Exception as error:
        remedy = "Install mpi-impute again, in a new virtual environment."
        return Finding(f"{type(error).__name__}: {error}", Level.PROBLEM, remedy)


def _distinct(by_rank: list[list[Finding]]) -> Iterator[Finding]:
    for alike in zip(*by_rank, strict=True):
        for finding in dict.fromkeys(alike):
            ranks = [str(rank) for rank, own in enumerate(alike) if own == finding]
            where = f" (rank {abridged(ranks, _MAX_NAMES)})" if len(ranks) < len(alike) else ""
            yield replace(finding, text=finding.text + where)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _versions() -> str:
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "mpi4py"))
    return f"mpi-impute {__version__}, Python {platform.python_version()}, {', '.join(libraries)}"


def _same_versions(versions: set[str]) -> Finding:
    if len(versions) == 1:
        return Finding(_versions())
    return Finding(_versions(), Level.PROBLEM, "Use one installation on every host.")


def _library() -> Finding:
    try:
        return Finding(launch.library_name())
    except launch.LaunchError as error:
        return Finding("none, so only one process can run", Level.NOTE, f"For more: {error}")


def _launcher() -> Finding:
    if (started_by := launch.launcher()) is not None:
        return Finding(started_by.name)
    beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if (found := shutil.which("mpiexec") or beside) is None:
        remedy = "For several ranks, load your site's MPI module or run `pip install mpich`."
        return Finding("none in use, and no mpiexec on PATH", Level.NOTE, remedy)
    if _library().level is not Level.OK or _suits_library(found):
        return Finding(f"none in use; mpiexec is {found}")
    remedy = "Put the library's own mpiexec first on PATH, or name its library in MPI4PY_LIBMPI."
    if beside is not None and _suits_library(beside):
        remedy = f"Use {beside}."
    return Finding(f"none in use; {found} does not match the library", Level.NOTE, remedy)


def _suits_library(mpiexec: str) -> bool:
    try:
        said = subprocess.run([mpiexec, "--version"], capture_output=True, text=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return any(name in said.stdout for name in ("Open MPI", "OpenRTE")) == launch.is_open_mpi()


def _ranks(hosts: Counter[str]) -> Finding:
    shares = abridged((f"{count} on {host}" for host, count in hosts.items()), _MAX_NAMES)
    return Finding(f"{_counted(hosts.total(), 'rank')}, {_counted(len(hosts), 'host')}: {shares}")


def _threads(count: int, masks: list[set[int]]) -> Finding:
    """Whether the threads fit the cores. `masks` are the cores allowed to each rank here."""
    own = threads.allowed_cores()
    cores = own if all(mask == masks[0] for mask in masks) else len(set().union(*masks))
    text = f"{count} a rank; {_counted(len(masks), 'rank')} on {_counted(cores, 'core')}"
    if count * len(masks) > cores:
        remedy = f"Threads will wait for cores. Keep ranks times --threads within {cores} a host."
        return Finding(text, Level.NOTE, remedy)
    if count > own:
        remedy = "Bind a rank to more cores: srun --cpus-per-task, or mpiexec --bind-to none."
        return Finding(f"{text}, but this rank is bound to {own}", Level.NOTE, remedy)
    return Finding(text)


def _blas() -> Finding:
    from scipy.linalg.blas import dsyrk
    from threadpoolctl import threadpool_info

    names = {
        f"{found['internal_api']} {found['version']} {found.get('architecture') or ''}".strip()
        for found in threadpool_info()
        if found["user_api"] == "blas"
    }
    text = ", ".join(sorted(names)) or "not one that can be identified"
    whole = np.random.default_rng(0).integers(-9, 10, (96, 256))
    exact, real = whole @ whole.T, whole.astype(np.float64)  # NumPy multiplies integers itself
    if (dsyrk(1.0, real) != np.triu(exact)).any() or (real @ real.T.copy() != exact).any():
        remedy = "Update NumPy and SciPy, or set OPENBLAS_CORETYPE to an older processor."
        return Finding(f"{text} multiplies wrongly", Level.PROBLEM, remedy)
    return Finding(text)


def _processor() -> Finding:
    from llvmlite import binding

    name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
    features = os.environ.get("NUMBA_CPU_FEATURES", features)
    used = [feature for feature in _VECTOR_SETS if f"+{feature}" in features.split(",")]
    text = f"{platform.machine()}, {name}; vector instructions: {', '.join(used) or 'the baseline'}"
    if chosen := [v for v in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES") if v in os.environ]:
        remedy = f"Unset {' and '.join(chosen)}: the cache keeps processors apart by itself."
        return Finding(text, Level.NOTE, remedy)
    return Finding(text)


def _hdf5() -> Finding:
    import h5py

    text = f"{h5py.version.hdf5_version} (h5py {h5py.__version__})"
    try:
        with tempfile.TemporaryDirectory() as folder:
            with h5py.File(Path(folder, "trial.h5"), "w", locking=False) as file:
                file["x"] = np.arange(100_000)
            with h5py.File(Path(folder, "trial.h5"), "r", locking=False) as file:
                file["x"][:]
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        remedy = "Set TMPDIR to a folder with room; large CSV inputs need one."
        return Finding(f"{text}; a temporary file failed: {reason}", Level.NOTE, remedy)
    return Finding(text)


def _cache() -> Finding:
    from impute_kernels.cache import folders, is_writable

    folder = next(filter(is_writable, folders()), None)
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    remedy = "Set NUMBA_CACHE_DIR to a folder that you can write to."
    if folder is None:
        return Finding("no folder can be written, so every run compiles", Level.NOTE, remedy)
    if chosen and not folder.is_relative_to(chosen):
        return Finding(f"{folder}, since {chosen} cannot be written", Level.NOTE, remedy)
    return Finding(str(folder))


def _kernels() -> Finding:
    from impute_kernels.terms import fill_broken_line

    x, knots, heights = np.linspace(-1, 3, 101), np.arange(3.0), np.array([1.0, -2.0, 5.0])
    fill_broken_line(x, knots, heights, line := np.empty_like(x))
    if not np.allclose(line, np.interp(x, knots, heights)):
        remedy = "Empty the Numba cache, and update Numba."
        return Finding("a compiled kernel disagrees with NumPy", Level.PROBLEM, remedy)
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return Finding("not compiled, and so very slow", Level.PROBLEM, "Unset NUMBA_DISABLE_JIT.")
    return Finding("a compiled kernel agrees with NumPy")


def _collectives(comm: Communicator) -> Finding:
    if comm.size == 1:
        return Finding("not tried on one rank; run `mpiexec -n 2 mpi-impute doctor`")
    found = check_collectives(comm)
    if found.wrong:
        remedy = "Try another MPI library, and tell the cluster's administrators."
        return Finding(f"wrong answers from: {', '.join(found.wrong)}", Level.PROBLEM, remedy)
    return Finding(
        f"right on {comm.size:,} ranks; a sum takes {1e3 * found.sum_seconds:.2f} ms, "
        f"and the ring carries {found.ring_bytes_per_second / 1e6:,.0f} MB/s"
    )
