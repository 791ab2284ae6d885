"""What Linux tells of other processes. Elsewhere nothing is known, and each function says so."""

from __future__ import annotations

import os
import select
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SHELLS = "sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh"


def ancestors() -> Iterator[tuple[str, Path]]:
    """The name and the /proc folder of this process's parent, of its parent, and so on."""
    with suppress(OSError):
        pid = os.getppid()
        while pid > 0:
            folder = Path("/proc", str(pid))
            head, _, tail = (folder / "stat").read_text(errors="replace").rpartition(")")
            yield head.partition("(")[2], folder
            pid = int(tail.split()[1])


def is_child_of_a_rank() -> bool:
    """Whether a program that has loaded mpi4py started this one, itself or through a shell."""
    parent = next((folder for name, folder in ancestors() if name not in _SHELLS), None)
    with suppress(OSError):
        return parent is not None and b"/mpi4py/MPI." in (parent / "maps").read_bytes()
    return False


def has_terminal() -> bool:
    """Whether this process has a controlling terminal, wherever its input and output go."""
    with suppress(OSError), Path("/dev/tty").open("rb"):
        return True
    return False


def wait_for_end(pid: int) -> bool:
    """Block until a process ends. False, at once, where the system cannot watch one."""
    try:
        handle = os.pidfd_open(pid)
    except ProcessLookupError:
        return True
    except (AttributeError, OSError):  # `pidfd_open` came with Linux 5.3.
        return False
    watcher = select.poll()  # `select.select` refuses descriptors from 1,024 up
    watcher.register(handle, select.POLLIN)
    watcher.poll()
    os.close(handle)
    return True
