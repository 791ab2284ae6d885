"""Run on several ranks by traffic.py: a fit with clusters, and what it asks of MPI, as JSON."""

import json
from collections import Counter

import numpy as np
from mpi4py import MPI

import mpi_impute
from mpi_impute.simulation import DESIGNS

ROWS, CLUSTERS = 48_000, 3_000
COLLECTIVES = "Iallreduce", "Ireduce", "Ibcast", "Iallgather", "Ialltoall", "Ialltoallv"
calls: Counter[str] = Counter()


def counted(name: str):
    def call(comm, *arguments, **keywords):
        calls[name] += 1
        return getattr(MPI.Intracomm, name)(comm, *arguments, **keywords)

    return call


# A copy of a communicator keeps its class, so the library's private one is counted too.
Counting = type("Counting", (MPI.Intracomm,), {n: counted(n) for n in ("Isend", *COLLECTIVES)})

if __name__ == "__main__":
    world = MPI.COMM_WORLD
    rows = np.array_split(np.arange(ROWS), world.size)[world.rank]
    draw = DESIGNS["nonlinear"].draw(ROWS)
    X, y = draw.x.T[rows], draw.y[rows]
    mpi_impute.estimate(X, y, cluster=rows % CLUSTERS, comm=Counting(world))
    messages = world.reduce(calls.pop("Isend", 0))
    if world.rank == 0:
        print(json.dumps({"messages": messages, "collectives": calls}))
