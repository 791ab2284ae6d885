"""Creating an HDF5 file on a disk that may fill.

After a failed write the HDF5 library cannot close its file, and crashes the process when it tries.
So it writes through a Python object that never reports a failure to it, but keeps the error for us.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield a new file, and a function that raises if a write has failed, as the block's end does.

    The file takes no lock, which would fail on NFS and Lustre. Its format is that of HDF5 1.8, the
    oldest with room for thousands of names in an attribute.
    """
    with _Storage(path, "w+") as storage:
        try:
            with h5py.File(storage, "w", libver=("v108", "v108"), rdcc_nbytes=0) as file:
                yield file, storage.check
        finally:
            storage.check()


class _Storage(io.FileIO):
    _failure: OSError | None = None

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
        return size or 0
