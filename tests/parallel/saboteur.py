"""`saboteur.py NOTES FAULT ARGUMENTS...` is `mpi-impute ARGUMENTS...`, with FAULT as it fits.

In the folder NOTES each rank leaves `pid-R` once it is loaded, and `fit-R` as it begins to fit.
"""

import hashlib
import os
import sys
from pathlib import Path

from mpi_impute.cli.main import main
from mpi_impute.nuisance import methods as recipes
from mpi_impute.parallel.failure import Failure
from mpi_impute.parallel.launch import launcher
from mpi_impute.parallel.wire import Parcel

notes, fault = Path(sys.argv.pop(1)), sys.argv.pop(1)
rank = launcher().rank if launcher() else 0
real_fit = recipes.fit


def note(name):
    (notes / f".{rank}").write_text(str(os.getpid()))
    (notes / f".{rank}").rename(notes / f"{name}-{rank}")


def stay_in_c():
    """Minutes in one call, during which Python runs no signal handler."""
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)


def fit(table, *arguments):
    table.comm.gather(None)
    note("fit")
    match fault, rank:
        case ("bug" | "bug-while-deaf", 1) | ("bugs-while-deaf", 1 | 2):
            raise ZeroDivisionError("planted")
        case "bug-in-the-agreement", 1:
            Failure.packed = None
            raise ZeroDivisionError("planted")
        case "memory-in-a-transfer", 1:
            Parcel.blank = lambda sizes: bytearray(2**60)
        case "exit", 1:
            sys.exit(0)
        case "memory", 1:
            bytearray(2**60)
        case "deaf" | "bug-while-deaf" | "bugs-while-deaf", _:
            stay_in_c()
    return real_fit(table, *arguments)


recipes.fit = fit
note("pid")
main()
