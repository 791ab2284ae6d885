"""Random damage to the layout of an HDF5 file, which stays a sound file for the library.

    python tests/io/hdf5_damage.py [SECONDS [FIRST_SEED]]

reads damaged copies of every HDF5 form, and prints each outcome but a table or a refusal.
"""

import itertools
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import h5py
import numpy as np
from io_packages import PACKAGES
from io_stores import STORES
from io_support import N, contents, opened

from mpi_impute import InputError

ATTRIBUTES = [
    *("columns", "column-order", "column_order", "format_version", "role", "units", "calendar"),
    *("scale_factor", "add_offset", "valid_range", "valid_min", "_FillValue", "missing_value"),
    *("_Unsigned", "flag_values", "flag_meanings", "dtype", "MATLAB_class", "MATLAB_empty"),
    *("pandas_type", "nblocks", "transposed", "value_type", "encoding", "storage.mode"),
    *("DIMENSION_LIST", "categories"),
]
MEMBERS = [
    *("X", "y", "delta", "names", "_levels", "_levels/age"),
    *("y.mask", "mask", "codes", "categories", "indices", "obs"),
]
VALUES = [
    *(0, -1, 3, 2**62, 1e300, np.nan, True, 1j, h5py.Empty("f")),
    *("", "true", "char", "cell", "frame", "frame_table", "str", "row names", "logical", "utf-16"),
    *("days since 0-0-0", "days since 1-1-1", "360_day", "datetime64[D]", "datetime64[x]"),
    *(np.bytes_(b"\xff\xfe"), np.bytes_(b"(lp0\nI1\na."), np.bytes_(b"N.")),
    *([], [1, 2], [2.5, -np.inf], [b"y", b"y"], [b"age", b"/", b""], np.ones((2, 2))),
    *(np.arange(N) - 5, np.full(N, 2**64 - 1, "u8"), np.full(N, np.inf), np.ones(N, bool)),
    *(np.ones((N, 0)), np.ones((N, 2), "S1"), np.ones((1, N)), np.ones((N, 2, 2))),
    *(np.zeros(N, "V3"), np.zeros(N, "i4,2f4"), np.zeros((N, 2), "i4,S2"), np.full(N, b"\xff")),
]


def damage(path, seed):
    """Make one to three changes: to attributes, or to what a name stands for."""
    choose = random.Random(seed).choice
    with h5py.File(path, "a") as file:
        for _ in range(choose([1, 1, 2, 3])):
            names = ["/"]
            file.visit(names.append)
            node = file[choose([name for name in names if not name.startswith("#refs#/")])]
            is_group = isinstance(node, h5py.Group)
            place = f"{(node if is_group else node.parent).name}/{choose(MEMBERS)}"
            place = choose([node.name, node.name, place]) if node.name != "/" else place
            key = choose(choose([list(node.attrs) or ATTRIBUTES, ATTRIBUTES]))
            action = choose(["set", "set", "unset", "remove", "replace", "replace", "link"])
            try:
                if action == "set":
                    node.attrs[key] = choose(VALUES)
                elif action == "unset":
                    node.attrs.pop(key, None)
                else:
                    kept = dict(node.attrs) if choose([True, False]) else {}
                    file.pop(place, None)
                    if action == "link":
                        file[place] = h5py.SoftLink(choose([*names, place, "/gone"]))
                    elif action == "replace":
                        file.create_dataset(place, data=choose(VALUES)).attrs.update(kept)
            except (KeyError, OSError, RuntimeError, TypeError, ValueError):
                continue  # HDF5 does not allow that change


def sound_files(folder):
    """Each HDF5 form, and its group."""
    found = []
    for place, write in enumerate(STORES[form] for form in STORES if form not in PACKAGES):
        (home := folder / str(place)).mkdir()
        path, _, group = str(write(home)[0]).partition(":")
        if h5py.is_hdf5(path):
            found.append((Path(shutil.copy(path, home / "sound")), group))
    return found


def read_damaged(files, seed):
    """Raises whatever the reader does, unless that is a refusal of one line."""
    sound, group = files[seed % len(files)]
    damage(path := shutil.copy(sound, sound.with_name("damaged")), seed)
    try:
        with opened(f"{path}:{group}" if group else path) as dataset:
            return {len(values) for values in contents(dataset).values()} <= {dataset.n_rows}
    except InputError as error:
        return "\n" not in str(error) and "damaged" in str(error)  # which is the file's name


def main(seconds=60, first_seed=0):
    with tempfile.TemporaryDirectory() as folder:
        files, end = sound_files(Path(folder)), time.process_time() + seconds
        warnings.simplefilter("error", RuntimeWarning)
        resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
        signal.signal(signal.SIGVTALRM, signal.default_int_handler)
        for seed in itertools.count(first_seed):
            signal.setitimer(signal.ITIMER_VIRTUAL, 5)
            try:
                assert read_damaged(files, seed)
            except (Exception, KeyboardInterrupt) as error:
                where = traceback.extract_tb(error.__traceback__)[-1]
                print(seed, Path(where.filename).name, where.lineno, repr(error)[:150], flush=True)
            if time.process_time() > end:
                break
        print(f"{seed - first_seed + 1} files")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
