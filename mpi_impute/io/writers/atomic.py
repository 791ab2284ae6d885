"""Output paths: checked before the work starts, and never left half written."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi_impute.errors import InputError
from mpi_impute.phrases import flag

_PARTITION = re.compile(r"part-\d+\.h5")
_unfinished: set[Path] = set()


def check_output(
    path: str | os.PathLike[str],
    *,
    inputs: Iterable[Path] = (),
    overwrite: bool,
    folder: bool = False,
) -> None:
    """Refuse an output that is an input, would replace data unasked, or cannot be written."""
    path = Path(path)
    try:
        if _is_stream(path) and not folder:
            return
        if path.exists() and path.is_dir() != folder:
            found, wanted = ("file", "folder") if folder else ("folder", "file")
            raise InputError(f"{path} is a {found}, and the output is a {wanted}")
        replaced = partitions_in(path) if folder else [path] if path.exists() else []
        _refuse_inputs(path, replaced, inputs)
        if replaced and not overwrite:
            state = "already holds partitions" if folder else "already exists"
            raise InputError(f"{path} {state}; give {flag('overwrite', True)}, or another name")
        if any(not os.access(old, os.W_OK) for old in replaced):
            raise InputError(f"{path} cannot be written: it is read-only")
        _try_writing(path, folder)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None


def check_room(path: Path, n_bytes: int) -> None:
    """Refuse an output that the disk cannot hold."""
    free = shutil.disk_usage(_nearest_existing(path)).free
    if n_bytes > free > 0:  # some network file systems report no size at all
        raise InputError(
            f"{path} would take {n_bytes / 1e9:,.1f} GB, and its disk has {free / 1e9:,.1f} GB free"
        )


def partitions_in(folder: Path) -> list[Path]:
    found = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in found if _PARTITION.fullmatch(path.name))


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds."""
    if _is_stream(Path(path)):  # /dev/stdout is written to, not replaced
        yield Path(path)
        return
    target = Path(path).resolve()  # a link stays a link
    with scratch(target.parent, target.suffix) as temporary, naming(path, temporary):
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


@contextmanager
def scratch(folder: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a hidden, unused path in `folder`, and remove whatever is left there afterwards."""
    path = folder / f".mpi-impute-{os.urandom(6).hex()}{suffix[:16]}"
    _unfinished.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _unfinished.discard(path)


@contextmanager
def naming(path: str | os.PathLike[str], temporary: Path) -> Iterator[None]:
    """Make a failure to write, such as a full disk, name the output and not its stand-in."""
    try:
        yield
    except OSError as error:
        if error.filename is not None and not str(error.filename).startswith(str(temporary)):
            raise
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, os.fspath(path)) from None


def remove_unfinished() -> None:
    """Delete this process's temporary outputs. For a signal handler, which unwinds nothing."""
    for path in list(_unfinished):
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo() or path == Path("/dev/stdout")


def _refuse_inputs(path: Path, replaced: list[Path], inputs: Iterable[Path]) -> None:
    def identity(file: Path) -> tuple[int, int]:
        status = file.stat()
        return status.st_dev, status.st_ino

    doomed = {identity(old) for old in replaced if old.exists()}
    for source in map(Path, inputs) if doomed else ():
        if source.exists() and identity(source) in doomed:
            raise InputError(f"{path} would replace the input {source}; give another name")


def _nearest_existing(path: Path) -> Path:
    target = path.resolve()
    return next(place for place in (target, *target.parents) if place.exists())


def _try_writing(path: Path, folder: bool) -> None:
    """Make a file where the output will go. Permissions do not show read-only mounts or quotas."""
    home = _nearest_existing(path) if folder else path.resolve().parent
    if not home.exists():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}")
    with scratch(home) as probe:
        probe.touch()
