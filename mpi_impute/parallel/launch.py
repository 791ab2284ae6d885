"""Finding out whether a launcher started this process, and joining its world if so."""

from __future__ import annotations

import os
from typing import Any

_RANK_VARIABLES = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_STEP_NUM_TASKS"


def under_launcher() -> bool:
    return any(name in os.environ for name in _RANK_VARIABLES)


def world() -> Any:
    """MPI_COMM_WORLD under a launcher. A lone process gets None, and needs no MPI library."""
    if not under_launcher():
        return None
    import mpi4py

    mpi4py.rc.thread_level = "funneled"
    from mpi4py import MPI

    return MPI.COMM_WORLD
