"""A cache of machine code that many ranks, on different processors, can fill at once.

Numba's own keeps a numbered index for each function, so two writers can pair one's entry with the
other's code, and it does not notice when a helper in another file changes. Here a file is named
by a digest of all that its code depends on, and appears by one rename. A lock lets one rank
compile while the rest wait. Whatever goes wrong with the cache, the kernel is simply compiled,
even if Numba has changed the private parts that the cache is built on.
"""

from __future__ import annotations

import fcntl
import hashlib
import logging
import os
import pickle
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numba
import numpy as np

_PACKAGE = Path(__file__).parent
_LOCK_SECONDS = 60.0  # A process that holds a lock for longer has been stopped, or has failed.
_log = logging.getLogger("impute_kernels")


def folders() -> Iterator[Path]:
    """Where compiled kernels are looked for, in order. They are saved in the first writable one."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "mpi-impute"
    else:
        yield _PACKAGE / "__pycache__"
        with suppress(RuntimeError):  # a user with no home
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpi-impute"
    private = Path(os.environ.get("TMPDIR") or "/tmp") / f"mpi-impute-{os.getuid()}"
    with suppress(OSError):
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()  # What is loaded from it is run, so nobody else may write there.
        is_ours = status.st_uid == os.getuid() and not status.st_mode & 0o022
        if is_ours and stat.S_ISDIR(status.st_mode):
            yield private


def is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False


class SharedCache:
    """One function's cache. Numba calls `load_overload`, and after a miss `save_overload`."""

    cache_path = None  # Numba reads this attribute, but here there may be several folders.

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._sources = _sources(function.__code__.co_filename)  # read now, as imported
        self._unsaved: dict[Any, tuple[Path, IO[bytes] | None]] = {}

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            name = self._file_name(signature, context)
        except Exception:
            _log.info("Compiling the kernels, which cannot be cached with this version of Numba.")
            return None
        for folder in folders():
            if (found := _load(folder / name, context)) is not None:
                return found
            if is_writable(folder):
                _log.info("Compiling the kernels for this machine; later runs reuse them.")
                lock = _lock(folder / name)
                if (found := _load(folder / name, context)) is None:
                    self._unsaved[signature] = folder / name, lock
                elif lock is not None:
                    lock.close()
                return found
        _log.info("Compiling the kernels. To do so only once, set NUMBA_CACHE_DIR to a folder.")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path, lock = self._unsaved.pop(signature, (None, None))
        if path is not None:
            _save(path, compiled)
        if lock is not None:
            with suppress(OSError):
                Path(lock.name).unlink()
            lock.close()

    def flush(self) -> None:
        """Nothing goes stale, since a file's name says all that its code depends on."""

    def _file_name(self, signature: Any, context: Any) -> str:
        function = self._function
        facts = (
            self._sources,
            (function.__module__, function.__qualname__, function.__code__.co_code),
            (sys.version_info, numba.__version__, np.__version__, numba.config.BOUNDSCHECK),
            (str(signature), context.codegen().magic_tuple()),  # the processor and its features
        )
        return f"{function.__name__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}.nbc"


@cache
def _sources(own_file: str) -> str:
    digest = hashlib.sha256()
    for path in [*sorted(_PACKAGE.glob("*.py")), Path(own_file)]:
        with suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _load(path: Path, context: Any) -> Any:
    with suppress(Exception):
        stored = path.read_bytes()
        from numba.core import compiler, runtime

        checksum, body = stored[:32], stored[32:]
        if hashlib.sha256(body).digest() == checksum:
            # Numba would load its whole compiler here. Running needs only its allocator.
            runtime.rtsys.initialize(context)
            return compiler.CompileResult._rebuild(context, *pickle.loads(body))
    return None


def _save(path: Path, compiled: Any) -> None:
    temporary = path.with_suffix(f".{os.urandom(6).hex()}")
    with suppress(Exception):
        from numba.core import serialize

        if not compiled.library.has_dynamic_globals:
            body = serialize.dumps(compiled._reduce())
            temporary.write_bytes(hashlib.sha256(body).digest() + body)
            temporary.replace(path)
    with suppress(OSError):
        temporary.unlink()


def _lock(path: Path) -> IO[bytes] | None:
    """Wait for whoever is compiling `path`. The lock ends with its file, or with its process."""
    deadline = time.monotonic() + _LOCK_SECONDS
    try:
        file = path.with_suffix(".lock").open("ab")
    except OSError:
        return None
    with suppress(OSError):  # some network file systems have no locks
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.05)
    return file
