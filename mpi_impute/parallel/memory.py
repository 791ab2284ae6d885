"""Running under a cap on memory, such as `ulimit -v` or a scheduler's limit on virtual memory.

At a cap, whichever library allocates next fails in its own way: a reader calls its file damaged,
an import fails, and OpenBLAS tries again for ever. These functions give all of that one meaning.
"""

from __future__ import annotations

import ctypes
import errno
import mmap
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi_impute.errors import EstimationError, InputError

# The largest single request of ours is for a library, or a block of rows, of about this size. So a
# process that has stayed further below its cap than this cannot have been stopped by it.
_NEAR_BYTES = 256 * 2**20
_BLAS_BUFFER_BYTES = 33 * 2**20  # OpenBLAS takes one for each thread that calls it.
_BLAS_LOADING_BYTES = 128 * 2**20  # SciPy's linear algebra maps about this much as it loads.
_LIMITS = {resource.RLIMIT_AS: "VmPeak", resource.RLIMIT_DATA: "VmData"}


def is_capped() -> bool:
    return any(_cap(limit) is not None for limit in _LIMITS)


@contextmanager
def blaming_the_cap() -> Iterator[None]:
    """Turn an error of the block into a MemoryError, if want of memory is its likely cause."""
    try:
        yield
    except Exception as error:
        # A refusal of our own has no error behind it, and a failed system call says its own cause.
        is_our_own = isinstance(error, InputError | EstimationError) and error.__context__ is None
        is_explained = isinstance(error, OSError) and error.errno not in (None, errno.ENOMEM)
        cap = None if is_our_own or is_explained else _cap_reached()
        if cap is None:
            raise
        raise MemoryError(f"The process may use {cap / 1e6:,.0f} MB (see `ulimit -a`).") from error


def check_room_for_blas() -> None:
    """Raise MemoryError if OpenBLAS could not be loaded, as it may hang in the attempt."""
    _check_room(_BLAS_LOADING_BYTES)


def reserve_blas_buffers(library: Any, count: int) -> None:
    """Have an OpenBLAS take its buffers now, while we can check that there is room. It keeps them.

    `library` is loaded by ctypes. One that does not export its allocator is left alone.
    """
    with suppress(AttributeError):
        allocate, free = library.blas_memory_alloc, library.blas_memory_free
        allocate.restype = ctypes.c_void_p
        buffers = []
        try:
            for _ in range(count):
                _check_room(_BLAS_BUFFER_BYTES)
                buffers.append(allocate(0))
        finally:
            for buffer in buffers:
                free(ctypes.c_void_p(buffer))


def _check_room(n_bytes: int) -> None:
    try:
        mmap.mmap(-1, n_bytes, flags=mmap.MAP_PRIVATE).close()
    except OSError:
        raise MemoryError("There is no room for the linear algebra library.") from None


def _cap(limit: int) -> int | None:
    soft, _ = resource.getrlimit(limit)
    return None if soft == resource.RLIM_INFINITY else soft


def _cap_reached() -> int | None:
    """The cap, in bytes, that this process has come near, if there is one."""
    for limit, key in _LIMITS.items():
        cap = _cap(limit)
        with suppress(OSError, IndexError):  # Only Linux tells a process its size.
            if cap is not None:
                used = Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]
                if cap - 1024 * int(used) < _NEAR_BYTES:
                    return cap
    return None
