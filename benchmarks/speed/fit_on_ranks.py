"""Time the default `estimate` on a saved table, split among the ranks, and print JSON."""

import json
import sys
import time
from functools import partial

import numpy as np
from mpi4py import MPI

import mpi_impute

comm = MPI.COMM_WORLD
with np.load(sys.argv[1]) as table:
    X, y = (np.array_split(table[name], comm.size)[comm.rank].copy() for name in "Xy")
    categorical = table["categorical"].tolist()
fit = partial(mpi_impute.estimate, X, y, categorical=categorical, comm=comm, threads=1)

fit()  # imports, and loads the compiled kernels
comm.Barrier()
start = time.perf_counter()
result = fit()
comm.Barrier()
if comm.rank == 0:
    print(json.dumps({"seconds": time.perf_counter() - start, "estimate": result.estimate}))
